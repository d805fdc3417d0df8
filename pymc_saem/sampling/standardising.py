"""The posterior as a scalar program in θ and u, where φ = mean(θ) + root(θ) u for each subject.

The mean and the root are those of the prior times the subject's `Site`. So a move of θ at fixed u carries the effects
along: they stay where they are if the data pin them down, and follow the prior if not, which undoes a funnel. The
program has the Jacobian, and is exact whatever the sites are.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from pymc_saem.compiler.graph import SUBJECT, Graph, Node
from pymc_saem.compiler.program import Program
from pymc_saem.core.problem import symmetric_index
from pymc_saem.sampling.sites import Site, Sites


class _Parabola(NamedTuple):
    """At the anchor, as arrays of nodes."""

    gradient: np.ndarray
    curvature: np.ndarray


def standardised(program: Program, log_prior: Node) -> Program:
    """Its effects are u, and ``declared`` is still the model's own. It needs the subjects' columns of `with_sites`.

    Each subject holds an equal share of ``log_prior``, which is a node of θ alone in any graph.
    """
    # A graph of its own, so that the order of its nodes owes nothing to the kernels that have been derived so far.
    g = Graph()
    prior, log_prior = (g.copied([node])[0] for node in (program.prior, log_prior))
    d = len(program.declared)
    columns = (g.column(SUBJECT, k) for k in count(program.subject_columns.shape[1]))
    [share] = _take(columns, 1)
    anchor = _take(columns, d)
    theta = np.array([*map(g.theta, range(program.n_population)), g.const(1)])
    parts = [_site(columns, d, theta)]
    if program.gaussian_prior:
        parts.append(_gaussian_prior(replace(program, graph=g, prior=prior), anchor))
    else:
        parts.append(_site(columns, d, theta))

    u = np.array([g.phi(slot) for slot in range(d)])
    offset, log_volume = _placed(_Parabola(*map(np.add, *parts)), u)
    phi = list(anchor + offset)
    [prior] = g.substitute([prior], dict(zip(u, phi, strict=True)))
    nodes = g.copied(program.declared + program.row_nodes, lambda node: phi[node.key] if node.op == "phi" else None)
    prior += log_volume + share * log_prior
    return replace(program.with_row_nodes(nodes[d:]), graph=g, prior=prior, declared=nodes[:d])


def with_sites(program: Program, sites: Sites) -> Program:
    """A `standardised` program with its numbers, in the order in which it takes them."""
    n = len(sites.anchor.mean)
    parts = [program.subject_columns, np.full(n, 1 / n), sites.anchor.mean, *_numbers(sites.likelihood)]
    if sites.prior is not None:
        parts += _numbers(sites.prior)
    return replace(program, subject_columns=np.hstack([x.reshape(n, x.size // n) for x in parts]))


def _take(columns: Iterator[Node], *shape: int) -> np.ndarray:
    return np.array([next(columns) for _ in np.ndindex(shape)]).reshape(shape)


def _numbers(site: Site) -> list[np.ndarray]:
    rows, columns = np.tril_indices(site.curvature.shape[1])
    return [site.curvature[:, rows, columns], site.slope, site.stretch]


def _site(columns: Iterator[Node], d: int, theta: np.ndarray) -> _Parabola:
    g = theta[0].graph
    curvature = _take(columns, d * (d + 1) // 2)[symmetric_index(d)]
    slope = _take(columns, d, len(theta)) @ theta
    stretch = np.array([g("exp", x) for x in _take(columns, d, len(theta)) @ theta])
    products = np.outer(stretch, stretch)
    return _Parabola(products.diagonal() * slope, products * curvature)


def _gaussian_prior(program: Program, anchor: np.ndarray) -> _Parabola:
    d = len(anchor)
    nodes = program.graph.substitute(program.kernel("prior")[1:], dict(zip(program.phi, anchor, strict=True)))
    return _Parabola(np.array(nodes[:d]), np.array(nodes[d:])[symmetric_index(d)])


def _placed(parabola: _Parabola, u: np.ndarray) -> tuple[np.ndarray, Node]:
    """φ less the anchor, and the log Jacobian. With L L' the curvature, that is L'⁻¹ (L⁻¹ gradient + u)."""
    g = u[0].graph
    d = len(u)
    lower = np.empty((d, d), object)
    reciprocal = np.empty(d, object)  # of L's diagonal
    white = np.empty(d, object)
    log_volume = g.const(0)
    for j in range(d):
        pivot = parabola.curvature[j, j] - g.sum(lower[j, :j] * lower[j, :j])
        reciprocal[j] = 1 / g("sqrt", pivot)
        log_volume -= 0.5 * g("log", pivot)
        white[j] = (parabola.gradient[j] - g.sum(lower[j, :j] * white[:j])) * reciprocal[j]
        for i in range(j + 1, d):
            lower[i, j] = (parabola.curvature[i, j] - g.sum(lower[i, :j] * lower[j, :j])) * reciprocal[j]
    offset = np.empty(d, object)
    for j in reversed(range(d)):
        offset[j] = (white[j] + u[j] - g.sum(lower[j + 1 :, j] * offset[j + 1 :])) * reciprocal[j]
    return offset, log_volume
