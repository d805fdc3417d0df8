"""The complete-data score with φ carried along by the transport, its spread and its derivative, on one shard."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pymc_saem.core.problem import EVERYONE, Problem
from pymc_saem.core.shards import summed
from pymc_saem.integrate.transport import Transport, difference_step
from pymc_saem.methods.saem.pools import pooled
from pymc_saem.methods.saem.simulation import Chains

_GROUPS = (4, 3, 2, 1)  # of chains, whose scores' spread gives the noise: the first that divides them evenly
_DIFFERENCE = 1e-5  # of a parameter's scale, or an effect's standard deviation: the step that differences a score
_CURVATURE_SHARE = 4  # one chain in so many gives the curvature, which need only be rough


class Scores(NamedTuple):
    """Sums over subjects."""

    groups: np.ndarray  # (groups of chains, parameters)
    within: np.ndarray  # the covariance of a subject's score over its draws
    between: np.ndarray  # the outer product of a subject's mean score


def complete_scores(state: Chains) -> tuple[Chains, Scores]:
    """The chains of pooled subjects move on, since their score comes from the candidates of a move."""
    parts = []
    for size, mixed in product(np.unique(state.pool_size), np.unique(state.mixed)):
        which = np.flatnonzero((state.pool_size == size) & (state.mixed == mixed))
        if not len(which):
            continue
        if size > 1:
            state, drawn = pooled(state, which, size)
            parts.append(_summed(state.transport[which], drawn.slopes, drawn.phi, drawn.weight))
            continue
        some = EVERYONE if len(which) == state.problem.n_subjects else which  # a slice copies nothing
        phi = state.chains.phi[some]
        out = state.problem.evaluate("gradient", state.theta, phi, some)
        parts.append(_summed(state.transport[some], out, phi, np.ones((len(phi), phi.shape[2], 1))))
    return state, Scores(*summed(parts))


def _summed(transport: Transport, out: np.ndarray, phi: np.ndarray, weight: np.ndarray) -> Scores:
    """From the gradient kernel's result at φ. ``weight`` is (subjects, chains, points of a chain)."""
    n, chains, _ = weight.shape
    groups = next(count for count in _GROUPS if chains % count == 0)
    weight = weight.reshape(n, -1) / chains
    score = transport.each_score(out, phi).transpose(1, 0, 2)  # (parameters, subjects, draws)
    p = len(score)
    if not (np.isfinite(score.sum()) and weight.all()):  # a point with no density may have no gradient either
        score = np.where(np.isfinite(score) & (weight > 0), score, 0)
    weighted = score * weight
    mean = weighted.sum(2)
    deviation = ((score - mean[:, :, None]) * np.sqrt(weight)).reshape(p, weight.size)
    mean += transport.divergence.T
    of_groups = groups * weighted.sum(1).reshape(p, groups, -1).sum(2).T + transport.divergence.sum(0)
    return Scores(of_groups, deviation @ deviation.T, mean @ mean.T)


def complete_curvature(state: Chains, scale: np.ndarray) -> np.ndarray:
    """Minus the derivative of the score."""
    problem = state.problem
    p = len(state.theta)
    few = -(-state.chains.phi.shape[2] // _CURVATURE_SHARE)
    step = difference_step(state.theta, scale, problem.resolvable(_DIFFERENCE))
    steps = step[:, None] * np.eye(p, p + 1, 1)
    moved, offsets = state.transport.nudged(state.chains.phi[:, :, :few], steps)
    thetas = np.repeat(state.theta[:, None] + steps, few, axis=1)
    if problem.prior_only.sum() > problem.n_effects:
        out = problem.evaluate("prior_gradient", thetas, moved) + _rows_gradient(state, steps, moved)
    else:
        out = problem.evaluate("gradient", thetas, moved)
    scores = state.transport.total_scores(out, offsets, p + 1)
    bend = (scores[0] - scores[1:]) / step[:, None]
    return (bend + bend.T) / 2


def _rows_gradient(state: Chains, steps: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """The gradient of log p(y | φ; θ) after each small step of θ, the first of which is zero, and of φ with it.

    A parameter of the prior changes it only through φ. So one difference for each effect serves them all.
    """
    problem = state.problem
    n, d, _ = moved.shape
    moved = moved.reshape(n, d, steps.shape[1], -1)
    start = moved[:, :, :1]
    length = difference_step(start, state.modes.sd[:, :, None, None], problem.resolvable(_DIFFERENCE))
    direct = np.append(True, ~problem.prior_only)

    points = np.concatenate([start + length * np.eye(d)[:, :, None], moved[:, :, direct]], axis=2)
    thetas = state.theta[:, None] + np.hstack([np.zeros((len(steps), d)), steps[:, direct]])
    found = _without_prior(problem, np.repeat(thetas, moved.shape[3], axis=1), points.reshape(n, d, -1))
    found = found.reshape(n, -1, *points.shape[2:])

    base = found[:, :, d : d + 1]
    out = base + np.einsum("noic,nikc->nokc", found[:, :, :d] - base, (moved - start) / length)
    out[:, :, direct] = found[:, :, d:]
    return out.reshape(n, found.shape[1], -1)


def _without_prior(problem: Problem, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return problem.evaluate("gradient", theta, phi) - problem.evaluate("prior_gradient", theta, phi)
