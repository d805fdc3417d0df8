"""Each subject's independence proposal. Nothing here sees the state of a chain."""

from dataclasses import replace

import numpy as np

from pymc_saem._util.checks import one_of
from pymc_saem.compiler.native.formula import exp
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem
from pymc_saem.errors import ModelError
from pymc_saem.integrate.modes import conditional_gaussian
from pymc_saem.integrate.variational import standard_points
from pymc_saem.mcmc.mixture import Mixture

_STARTS = 7  # of the search for modes: the prior's centre, and three opposite pairs
_NEGLIGIBLE = 1e-3  # a second mode's mass, against the first's
_UNDERCOVERED = 3.0  # target over proposal, beyond which a second Gaussian is fitted


def is_linearised(proposal: str, problem: Problem) -> bool:
    if one_of("proposal", proposal, ("auto", "linearised", "laplace")) == "linearised" and not problem.gaussian_rows:
        raise ModelError(
            "The linearised proposal needs Normal or LogNormal observations, in a model that can be compiled. "
            "Use proposal='laplace'."
        )
    return proposal != "laplace" and problem.gaussian_rows


def explore(problem: Problem, theta: np.ndarray, prior: Gaussian, linearised: bool) -> Mixture:
    """Search from several points of the prior, and keep the two modes with the most mass."""
    n, d = prior.mean.shape
    everyone, spread = np.arange(n), standard_points(d, 128)[:, :62]
    points = prior.place(np.broadcast_to(np.hstack([np.zeros((d, 1)), 1.5 * spread, np.zeros((d, 1))]), (n, d, 64)))
    points[:, :, -1] = problem.phi
    heights = problem.value(theta, points)
    feasible = np.argsort(~np.isfinite(heights), axis=1, kind="stable")[:, :_STARTS]
    owner = np.repeat(everyone, _STARTS)
    starts = replace(prior[owner], mean=points[owner, :, feasible.ravel()])
    found, mass = _search(problem.take(owner), theta, starts, linearised)

    mass = mass.reshape(n, _STARTS)
    height = mass - found.log_volume.reshape(n, _STARTS)
    law = found[everyone * _STARTS + height.argmax(1)]
    apart = np.square(law.whiten(found.mean.reshape(n, _STARTS, d).transpose(0, 2, 1))).sum(1) > 4
    others, first = np.where(apart, mass, -np.inf), mass[everyone, height.argmax(1)]
    rival, second = found[everyone * _STARTS + others.argmax(1)], others.max(1)
    rival_share = np.where(second - first > np.log(_NEGLIGIBLE), _share(first, second), 0)

    # Where the target is this very Gaussian, near the mode and across the prior, every move is accepted as it is.
    near = law.place(np.broadcast_to(2 * spread[:, :8], (n, d, 8)))
    square = np.square(law.whiten(np.concatenate([near, points], axis=2))).sum(1)
    gap = np.hstack([problem.value(theta, near), heights]) + square / 2 - height.max(1, keepdims=True)
    exact = np.all(np.abs(gap) < 0.01 + 1e-4 * square, axis=1)
    return Mixture(law, ~exact, rival, rival_share)


def follow(problem: Problem, theta: np.ndarray, anchor: Mixture, linearised: bool) -> Mixture:
    """The same modes at another θ."""
    law, first = _search(problem, theta, anchor.main, linearised)
    if not len(some := np.flatnonzero(anchor.rival_share)):
        return replace(anchor, main=law)
    rival, second = _search(problem.take(some), theta, anchor.rival[some], linearised)
    rival_share = anchor.rival_share.copy()
    rival_share[some] = _share(first[some], second)
    return Mixture(law, anchor.heavy, anchor.rival.updated(some, rival), rival_share)


def with_moments(rng: np.random.Generator, problem: Problem, theta: np.ndarray, proposal: Mixture) -> Mixture:
    """Move each Gaussian to its target's mean and covariance, by importance sampling: they suit a skewed law better.

    If it then covers part of the target too thinly, as along a curved ridge, a second one is fitted to that part.
    """
    which, size = np.flatnonzero(proposal.heavy & (proposal.rival_share == 0)), 128 * (1 + problem.n_effects)
    for pilot in range(4):
        if not len(which):
            break
        old = proposal[which]
        wide = replace(old, main=_widened(old.main), rival=_widened(old.rival))
        phi = wide.draw(rng, size << min(pilot, 2))
        log_pilot, log_target = wide.log_density(phi), problem.value(theta, phi, which)
        log_target -= np.maximum((log_target - log_pilot).max(1, keepdims=True), -1e300)
        weight = exp(log_target - log_pilot) + 1e-100
        law, unsettled = _moments(phi, weight, old.main)
        ratio = exp(log_target - Mixture.around(law, True).log_density(phi)) / weight.mean(1, keepdims=True)
        thin = ratio.max(1) > _UNDERCOVERED
        rival = _moments(phi[thin], weight[thin] * (1 - 1 / np.maximum(ratio[thin], 1)), law[thin])[0]
        share = proposal.rival_share.copy()
        share[which] = 0.25 * thin
        laws = proposal.main.updated(which, law), proposal.rival.updated(which[thin], rival)
        proposal = Mixture(laws[0], proposal.heavy, laws[1], share)
        which = which[unsettled | (thin & (pilot == 0))]
    return proposal


def _widened(law: Gaussian) -> Gaussian:
    width = 1 + 0.7 / np.sqrt(law.mean.shape[1])
    return Gaussian(law.mean, law.root * width, law.inverse / width)


def _moments(phi: np.ndarray, weight: np.ndarray, old: Gaussian) -> tuple[Gaussian, np.ndarray]:
    """The Gaussian of weighted points, shrunk towards the old one by the part of the change that noise explains."""
    d, weight = phi.shape[1], weight / weight.sum(1, keepdims=True)
    u, effective = old.whiten(phi), 1 / np.square(weight).sum(1)
    weighted = u * weight[:, None]
    mean = weighted.sum(2)
    excess = weighted @ u.transpose(0, 2, 1) - mean[:, :, None] * mean[:, None] - np.eye(d)
    change = np.square(excess).sum((1, 2)) / 2 + np.square(mean).sum(1)
    trust = change / (change + d * (d + 3) / 2 / effective) * effective / (effective + d)
    white = Gaussian.from_covariance(trust[:, None] * mean, np.eye(d) + trust[:, None, None] * excess)
    new = Gaussian(old.place(white.mean[:, :, None])[:, :, 0], old.root @ white.root, white.inverse @ old.inverse)
    return new, (trust * change > 0.15) | (effective < 0.15 * phi.shape[2])


def _search(problem: Problem, theta: np.ndarray, start: Gaussian, linearised: bool) -> tuple[Gaussian, np.ndarray]:
    """The Gaussians at the modes, and their log masses. A search that fails keeps its start."""
    law, peak = conditional_gaussian(problem, theta, start, linearised)
    mass = peak + law.log_volume
    failed = ~np.isfinite(mass + law.mean.sum(1))
    return (law.updated(failed, start[failed]), np.where(failed, -np.inf, mass)) if failed.any() else (law, mass)


def _share(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(1 / (1 + np.exp(first - second)), nan=0.5), 0.05, 0.95)
