"""Importance sampling on one shard. Independent replicates of the points give every figure its Monte Carlo error."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.compiler.native.formula import exp
from pymc_saem.core.shards import Shard
from pymc_saem.integrate import other_modes, points
from pymc_saem.integrate.allocation import Allocation
from pymc_saem.integrate.proposal import BLOCK, blocks, first_level, fit_moments, fit_transport, learn
from pymc_saem.integrate.roughness import along_effects
from pymc_saem.integrate.transport import Transport
from pymc_saem.methods.saem.simulation import find_modes, move_to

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


@dataclass(frozen=True)
class Plan:
    """What `adapt` does."""

    restart: bool  # search for the modes from the prior's centre too
    explore: bool  # look for further modes
    correct_transport: bool
    level: int  # each replicate gets 2 ** level points


def adapt(shard: Shard, theta: np.ndarray, scale: np.ndarray, plan: Plan) -> tuple[int]:
    """Move to θ, fit the proposals, and integrate. Returns whether the density has kinks."""
    move_to(shard, theta)
    find_modes(shard, plan.restart)
    spanning = other_modes.search(shard) if plan.explore or len(shard.several_modes) else None
    learn(shard, scale, spanning, plan.correct_transport)
    kinks, jumps = along_effects(shard, shard.proposal)
    if jumps and not shard.jumps:
        shard.jumps, shard.transport = True, Transport.still(shard.proposal.mean, len(theta))
    levels = np.full(shard.problem.n_subjects, plan.level + 2 * kinks)
    levels[shard.several_modes] = min(plan.level + 2 + shard.problem.n_effects, 11)
    shard.integrals = shard.likelihoods = _integrate(shard, levels, len(theta))
    return (int(kinks),)


def _integrate(shard: Shard, level: np.ndarray, n_scores: int) -> Integrals:
    """Sums over new points. With no scores the density's value is enough, which costs a third as much."""
    n, d = shard.law.mean.shape
    zeros = *np.zeros((2, n, REPLICATES)), np.zeros(n), np.zeros((n, REPLICATES, n_scores))
    sums = Integrals(points.random_cells(shard.rng, (n, d, REPLICATES)), shard.offset.copy(), level.copy(), *zeros)
    for each in np.unique(level):
        _accumulate(shard, sums, np.flatnonzero(level == each), 0, 2**each)
    return sums


def _relearn(shard: Shard, which: np.ndarray, level: np.ndarray, scores: bool) -> None:
    """Subjects that need many points can afford a larger pilot, which sees further into their tails."""
    sizes = 2 ** np.minimum(level[which] // 2 * 2, 12)
    for size in np.unique(sizes):
        if len(single := np.setdiff1d(which[sizes == size], shard.several_modes)):
            fit_moments(shard, single, 2 * size, 1.3)
        if scores:
            fit_transport(shard, which[sizes == size], size)


def _accumulate(shard: Shard, sums: Integrals, which: np.ndarray, start: int, stop: int) -> None:
    problem, n_scores = shard.problem, sums.score.shape[2]
    width = REPLICATES * (1 + problem.n_effects + n_scores)
    most = 2 ** max(4, int(np.log2(BLOCK / width)))
    for first in range(start, stop, most):
        last = min(first + most, stop)
        for part in blocks(which, (last - first) * width):
            law, cells = shard.proposal[part], points.lattice(sums.shifts[part], first, last)
            u, log_q = points.locate(cells)
            phi = law.place(u)
            out = problem.evaluate("gradient" if n_scores else "value", shard.theta, phi, part)
            log_q += (sums.offset[part] - law.log_volume)[:, None]
            weight = exp(np.minimum(out[:, 0] - log_q, 300))
            sums.weight[part] += weight.reshape(len(part), REPLICATES, -1).sum(2)
            sums.normal[part] += points.normal_weights(cells).reshape(len(part), REPLICATES, -1).sum(2)
            sums.square[part] += np.einsum("nm,nm->n", weight, weight)
            if n_scores:
                transport = shard.transport[part]
                sums.score[part] += transport.scores(out, transport.offsets(phi), REPLICATES, weight)


def sharpen_score(shard: Shard, units: np.ndarray, n_subjects: int) -> None:
    """``units`` maps errors of the score to errors that should each have a variance of at most one."""
    units = np.vstack([np.zeros(units.shape[1]), units])
    shard.integrals = shard.likelihoods = _meet(shard, units, n_subjects, len(shard.theta))


def sharpen_likelihood(shard: Shard, aim: float, n_subjects: int) -> None:
    shard.likelihoods = _meet(shard, np.eye(1 + len(shard.theta), 1) / aim, n_subjects, 0)


def _meet(shard: Shard, units: np.ndarray, n_subjects: int, n_scores: int) -> Integrals:
    """Sums that meet this shard's share of an aim."""

    def variances(sums: Integrals) -> np.ndarray:
        errors = sums.estimates()[1]
        return np.nan_to_num(np.square(errors @ units[: errors.shape[2]]).sum(1), nan=1e6, posinf=1e6)

    first, d = shard.integrals, shard.problem.n_effects
    allocation = Allocation.of(shard.problem, n_subjects, REPLICATES if n_scores else REPLICATES // 2)
    variance = variances(first)
    # Four replicates can agree by chance. Uneven weights show more steadily which subjects are hard.
    uneven = np.square(REPLICATES * 2.0**first.level / first.effective_size)
    level = allocation.plan(0.7 * variance + 0.3 * variance.sum(0) * (uneven / uneven.sum())[:, None], first.level, d)
    if np.array_equal(level, first.level):
        return first
    _relearn(shard, np.flatnonzero(level > np.maximum(first.level, first_level(d) + 3)), level, n_scores > 0)
    # Keeping the points that chose the levels would bias every subject in one direction.
    sums = _integrate(shard, level, n_scores)
    variance = variances(sums)
    while len(chosen := allocation.neediest(variance, sums.level, slack=1.5)):
        sums.level[chosen] += 1
        # A subject that needs far more than was foreseen has a poor proposal, and starts again.
        poor = (sums.level[chosen] > level[chosen] + 1) & (sums.level[chosen] > 8)
        poor &= ~np.isin(chosen, shard.several_modes)
        again = chosen[poor]
        _relearn(shard, again, sums.level, n_scores > 0)
        level[again], sums.offset[again] = sums.level[again], shard.offset[again]
        sums.weight[again] = sums.normal[again] = sums.square[again] = sums.score[again] = variance[again] = 0
        for each in np.unique(sums.level[chosen]):
            _accumulate(shard, sums, chosen[(sums.level[chosen] == each) & poor], 0, 2**each)
            _accumulate(shard, sums, chosen[(sums.level[chosen] == each) & ~poor], 2 ** (each - 1), 2**each)
        variance[chosen] = np.maximum(variances(sums)[chosen], variance[chosen] / 8)
    return sums


def totals(shard: Shard) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihood and score as one vector; its Monte Carlo covariance; the scores' outer product."""
    values, errors = shard.integrals.estimates()
    errors = errors.reshape(-1, values.shape[1])
    return values.sum(0), errors.T @ errors, values[:, 1:].T @ values[:, 1:]


def by_subject(shard: Shard) -> tuple[np.ndarray, ...]:
    """Each subject's log-likelihood, its variance, the score, and the effective share of its points."""
    sums = shard.likelihoods
    values, errors = sums.estimates()
    share = sums.effective_size / (REPLICATES * 2.0**sums.level)
    return values[:, 0], np.square(errors[:, :, 0]).sum(1), shard.integrals.estimates()[0][:, 1:], share
