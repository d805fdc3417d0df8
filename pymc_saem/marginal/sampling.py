"""Importance sampling on one shard. Independent replicates of the points give every figure its Monte Carlo error."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.marginal import other_modes, points
from pymc_saem.marginal.proposal import BLOCK, blocks, first_level, fit_moments, fit_transport, learn
from pymc_saem.marginal.roughness import along_effects
from pymc_saem.saem.simulation import find_modes, move_to
from pymc_saem.shards import Shard
from pymc_saem.transport import Transport

REPLICATES = 4


@dataclass
class Integrals:
    """Sums of weights and of weighted scores. Subject i has 2 ** level[i] points in each replicate."""

    shifts: np.ndarray  # (subjects, effects, replicates)
    offset: np.ndarray  # (subjects,): weights are relative to exp(offset)
    level: np.ndarray
    weight: np.ndarray  # (subjects, replicates)
    normal: np.ndarray  # the same sums for a standard normal target
    square: np.ndarray  # (subjects,)
    score: np.ndarray  # (subjects, replicates, parameters)

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's log-likelihood and score, (subjects, 1 + parameters), and the jackknife's errors of them.

        The logarithm and the ratio both have a bias, which would add up over subjects. The jackknife removes it.
        """
        weight, score = self.weight.sum(1, keepdims=True), self.score.sum(1, keepdims=True)
        weights = np.concatenate([weight, np.maximum(weight - self.weight, 1e-3 * weight)], axis=1)[:, :, None]
        normal = self.normal.sum(1, keepdims=True)
        counts = np.concatenate([normal, normal - self.normal], axis=1)[:, :, None]
        scores = np.concatenate([score, score - self.score], axis=1)
        values = np.concatenate([np.log(weights / counts) + self.offset[:, None, None], scores / weights], axis=2)
        mean = values[:, 1:].mean(1)
        errors = (values[:, 1:] - mean[:, None]) * np.sqrt((REPLICATES - 1) / REPLICATES)
        return REPLICATES * values[:, 0] - (REPLICATES - 1) * mean, errors

    @property
    def effective_size(self) -> np.ndarray:
        return self.weight.sum(1) ** 2 / self.square


def adapt(shard: Shard, theta: np.ndarray, scale: np.ndarray, first: bool, level: int) -> tuple[int]:
    """Move to θ, fit the proposals, and integrate with 2 ** level points a replicate. Returns whether it is rough."""
    move_to(shard, theta)
    find_modes(shard, first)
    spanning = other_modes.search(shard) if first or len(shard.several_modes) else None
    learn(shard, scale, spanning)
    kinks, jumps = along_effects(shard, shard.proposal)
    if jumps and not shard.jumps:
        shard.jumps, shard.transport = True, Transport.still(shard.proposal.mean, len(theta))
    levels = np.full(shard.problem.n_subjects, level + 2 * kinks)
    levels[shard.several_modes] = min(level + 2 + shard.problem.n_effects, 11)
    _integrate(shard, levels)
    return (int(kinks),)


def _integrate(shard: Shard, level: np.ndarray) -> None:
    """Start the sums again, with new points."""
    n, d = shard.law.mean.shape
    sums = *np.zeros((2, n, REPLICATES)), np.zeros(n), np.zeros((n, REPLICATES, len(shard.theta)))
    shard.integrals = Integrals(points.random_cells(shard.rng, (n, d, REPLICATES)), shard.offset.copy(), level, *sums)
    for each in np.unique(level):
        _accumulate(shard, np.flatnonzero(level == each), 0, 2**each)


def _relearn(shard: Shard, which: np.ndarray, level: np.ndarray) -> None:
    """Subjects that need many points can afford a larger pilot, which sees further into their tails."""
    sizes = 2 ** np.minimum(level[which] // 2 * 2, 12)
    for size in np.unique(sizes):
        if len(single := np.setdiff1d(which[sizes == size], shard.several_modes)):
            fit_moments(shard, single, 2 * size, 1.3)
        fit_transport(shard, which[sizes == size], size)


def _accumulate(shard: Shard, which: np.ndarray, start: int, stop: int) -> None:
    problem, sums = shard.problem, shard.integrals
    width = REPLICATES * (1 + problem.n_effects + len(shard.theta))
    most = 2 ** max(4, int(np.log2(BLOCK / width)))
    for first in range(start, stop, most):
        last = min(first + most, stop)
        for part in blocks(which, (last - first) * width):
            law = shard.proposal[part]
            cells = points.lattice(sums.shifts[part], first, last)
            u, log_q = points.locate(cells)
            sums.normal[part] += points.normal_weights(cells).reshape(len(part), REPLICATES, -1).sum(2)
            phi = law.place(u)
            out = problem.evaluate("gradient", shard.theta, phi, part)
            log_q += (sums.offset[part] - law.log_volume)[:, None]
            weight = np.exp(np.minimum(out[:, 0] - log_q, 300))
            sums.weight[part] += weight.reshape(len(part), REPLICATES, -1).sum(2)
            sums.square[part] += np.einsum("nm,nm->n", weight, weight)
            transport = shard.transport[part]
            sums.score[part] += transport.scores(out, transport.offsets(phi), REPLICATES, weight)


def add_points(shard: Shard, units: np.ndarray, n_subjects: int) -> None:
    """Give more points to the subjects with most error for their cost, until this shard meets its share of the aim.

    ``units`` maps errors of (log-likelihood, score) to errors that should each have a variance of at most one.
    """
    allowed, first = shard.problem.n_subjects / n_subjects, shard.integrals
    variance = _variances(first, units)
    if variance.sum(0).max() <= allowed:
        return
    # Four replicates can agree by chance. Uneven weights show more steadily which subjects are hard.
    uneven = np.square(REPLICATES * 2.0**first.level / first.effective_size)
    variance = 0.7 * variance + 0.3 * variance.sum(0) * (uneven / uneven.sum())[:, None]
    level = first.level.copy()
    while len(chosen := _neediest(variance, level, allowed)) and (level - first.level).max() < 5:
        level[chosen] += 1
        variance[chosen] /= {1: 16, 2: 6, 3: 3.5}.get(shard.problem.n_effects, 2.5)
    _relearn(shard, np.flatnonzero(level > np.maximum(first.level, first_level(shard.problem.n_effects) + 3)), level)
    # Keeping the points that chose the levels would bias every subject in one direction.
    _integrate(shard, level.copy())
    sums = shard.integrals
    variance = _variances(sums, units)
    while len(chosen := _neediest(variance, sums.level, 1.5 * allowed)):
        for each in np.unique(sums.level[chosen]):
            _accumulate(shard, chosen[sums.level[chosen] == each], 2**each, 2 ** (each + 1))
        sums.level[chosen] += 1
        # A subject that needs far more than was foreseen has a poor proposal.
        if len(again := chosen[(sums.level[chosen] > level[chosen] + 1) & (sums.level[chosen] > 8)]):
            _relearn(shard, again, sums.level)
            level[again], sums.offset[again] = sums.level[again], shard.offset[again]
            sums.weight[again] = sums.normal[again] = sums.square[again] = sums.score[again] = variance[again] = 0
            for each in np.unique(level[again]):
                _accumulate(shard, again[level[again] == each], 0, 2**each)
        variance[chosen] = np.maximum(_variances(sums, units)[chosen], variance[chosen] / 8)


def _variances(sums: Integrals, units: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.square(sums.estimates()[1] @ units).sum(1), nan=1e6, posinf=1e6)


def _neediest(variance: np.ndarray, level: np.ndarray, allowed: float) -> np.ndarray:
    """The subjects whose points to double next: none if the aim is met, or if those at the limit put it out of reach."""
    total = variance.sum(0)
    share = variance[:, total > allowed].sum(1) * (level < points.MAX_LEVEL)
    if share.sum() <= 0.3 * max(allowed, total.max() - share.sum()):
        return np.zeros(0, int)
    order = np.argsort(-share / 2.0**level, kind="stable")
    wanted = min(0.8, 1.6 * (1 - allowed / total.max()) + 0.1) * share.sum()
    return order[: np.searchsorted(np.cumsum(share[order]), wanted) + 1]


def totals(shard: Shard) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihood and score as one vector; its Monte Carlo covariance; the scores' outer product."""
    values, errors = shard.integrals.estimates()
    errors = errors.reshape(-1, values.shape[1])
    return values.sum(0), errors.T @ errors, values[:, 1:].T @ values[:, 1:]


def by_subject(shard: Shard) -> tuple[np.ndarray, np.ndarray]:
    sums = shard.integrals
    return sums.estimates()[0], sums.effective_size / (REPLICATES * 2.0**sums.level)


def information(
    shard: Shard, theta: np.ndarray, steps: np.ndarray, units: np.ndarray, n_subjects: int
) -> tuple[np.ndarray, np.ndarray]:
    """How the score falls along each of the ``steps``, (steps, parameters), and replicates of that figure's error.

    With the points carried along, this derivative is Louis's formula: the mean complete-data curvature, less the
    variance of the complete-data score. Differencing over a finite step also sees the curvature at a kink.
    ``units`` maps its errors to errors that should each have a variance of at most one.
    """
    problem, sums, (n, d), p = shard.problem, shard.integrals, shard.law.mean.shape, len(theta)
    flow = shard.transport.flows(theta - shard.theta)[0]
    law, carried = shard.transport.carry_law(flow, shard.proposal), Transport(flow[0], shard.transport.field)
    steps = np.hstack([np.zeros((p, 1)), steps])
    weight, score = np.zeros((n, p + 1, REPLICATES, 1)), np.zeros((n, p + 1, REPLICATES, p))
    width = REPLICATES * (p + 1) * (1 + d + p)

    def accumulate(which: np.ndarray, start: int, stop: int) -> None:
        size = min(stop - start, 2 ** max(3, int(np.log2(BLOCK / width))))
        thetas = np.repeat(theta[:, None] + steps, REPLICATES * size, axis=1)
        for part in blocks(which, size * width):
            transport, here = carried[part], law[part]
            for first in range(start, stop, size):
                u, log_q = points.locate(points.lattice(sums.shifts[part], first, first + size))
                phi, offsets = transport.nudged(here.place(u), steps)
                out = problem.evaluate("gradient", thetas, phi, part)
                log_q += (sums.offset[part] - here.log_volume)[:, None]
                w = np.exp(np.minimum(out[:, 0].reshape(len(part), p + 1, -1) - log_q[:, None], 300))
                weight[part] += w.reshape(len(part), p + 1, REPLICATES, 1, -1).sum(4)
                each = transport.scores(out, offsets, (p + 1) * REPLICATES, w.reshape(len(part), -1))
                score[part] += each.reshape(len(part), p + 1, REPLICATES, p)

    # Errors average out over subjects, so a large study needs fewer points for each.
    fewer = 1 if n_subjects <= 64 else 2 if n_subjects <= 400 else 3
    level = np.maximum(sums.level - fewer, first_level(d) - (2 if n_subjects > 400 and d > 1 else 1))
    for each in np.unique(level):
        accumulate(np.flatnonzero(level == each), 0, 2**each)
    ceiling = np.minimum(sums.level + 4, points.MAX_LEVEL)
    while True:
        all_weight, all_score = weight.sum(2, keepdims=True), score.sum(2, keepdims=True)
        whole = all_score / all_weight
        without = (all_score - score) / np.maximum(all_weight - weight, 1e-3 * all_weight)
        whole, without = (whole[:, :1] - whole[:, 1:])[:, :, 0], (without[:, :1] - without[:, 1:]).transpose(0, 2, 1, 3)
        mean = without.mean(1)
        errors = (without - mean[:, None]) * np.sqrt(REPLICATES - 1)
        variance = np.nan_to_num(np.square(errors.reshape(n, REPLICATES, -1) @ units).mean(1))
        chosen = _neediest(variance, np.where(level < ceiling, level, points.MAX_LEVEL), n / n_subjects)
        if not len(chosen):
            return (REPLICATES * whole - (REPLICATES - 1) * mean).sum(0), errors.sum(0)
        for each in np.unique(level[chosen]):
            accumulate(chosen[level[chosen] == each], 2**each, 2 ** (each + 1))
        level[chosen] += 1
