"""Importance sampling on one shard: a coarse first pass, and then as many points as each aim needs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate import mixing, other_modes, points
from pymc_saem.integrate.allocation import Allocation, Budget
from pymc_saem.integrate.coarsening import coarsest
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.integrals import REPLICATES, Integrals, accumulate, doubled, integrate
from pymc_saem.integrate.other_modes import Spanning
from pymc_saem.integrate.proposal import Proposals, learn
from pymc_saem.integrate.roughness import along_effects
from pymc_saem.integrate.transport import Transport

_SPANNING_LEVELS = 2  # more for a subject with several modes, and one for each effect: most points fall between them
_MOST_SPANNING_LEVEL = 11
_UNEVEN_SHARE = 0.3  # of a subject's variance that is judged by its weights: four replicates can agree by chance
_HARD_LEVELS = 3  # above the least, from which a subject can afford a second, larger pilot
_LARGEST_PILOT_LEVEL = 12
_POOR_LEVEL = 8  # a subject that passes it, and its forecast by two, has a poor proposal and starts again
_SLACK = 1.5  # a final pass may miss its aim's variance by this factor, since the estimate of that is rough
_MOST_GAIN = 8  # a variance that seems to fall by more at one doubling has been lucky


@frozen
class Sampled(Proposals):
    integrals: Integrals  # with the score


@frozen
class Plan:
    """What `sample` does."""

    level: int  # each replicate gets 2 ** level points
    restart: bool  # search for the modes from the prior's centre too
    correct_transport: bool
    hasty: bool = False  # one pilot and no search for further modes, for a rough look


class Totals(NamedTuple):
    """Sums over subjects."""

    values: np.ndarray  # the log-likelihood, and then the score
    noise: np.ndarray  # their Monte Carlo covariance
    outer: np.ndarray  # the outer product of the subjects' scores
    points: np.ndarray  # their number


class BySubject(NamedTuple):
    log_likelihood: np.ndarray
    variance: np.ndarray  # its Monte Carlo variance
    score: np.ndarray
    effective_share: np.ndarray


def sample(
    state: Conditionals, theta: np.ndarray, scale: np.ndarray, plan: Plan, n_subjects: int
) -> tuple[Sampled, bool]:
    """Move to θ, fit the proposals, and integrate, in a study of this size. Also says whether there are kinks."""
    known_single = isinstance(state, Proposals) and not len(state.several_modes)
    carried = state.shifted(theta) if isinstance(state, Proposals) and state.mixtures is not None else None
    state = state.moved(theta).at_modes(plan.restart)
    if not plan.hasty:
        state = replace(state, problem=coarsest(state, n_subjects))
    spanning = None
    if not (known_single or plan.hasty):
        state, spanning = other_modes.search(state)
    if carried is not None:
        spanning = Spanning.over(spanning, carried.proposal, carried.mixed)
    found = learn(state, scale, spanning, plan.correct_transport, plan.hasty)
    if carried is not None:
        found = found.keeping_mixtures(carried.mixtures, carried.transport, carried.offset)

    rough = along_effects(found.rng, found.problem, theta, found.proposal)
    if rough.jumps and not found.jumps:
        found = replace(found, jumps=True, transport=Transport.still(found.proposal.mean, len(theta)))
    if not plan.hasty:
        found = mixing.after_trial(found)
    levels = _first_levels(found, plan.level)
    return found.becoming(Sampled, integrals=integrate(found, levels, len(theta))), rough.kinks


def resample(state: Sampled, theta: np.ndarray, level: int) -> tuple[Sampled, None]:
    """Integrate again at a θ so near that the proposals and the transport still serve."""
    state = state.shifted(theta)
    return replace(state, integrals=integrate(state, _first_levels(state, level), len(theta))), None


def _first_levels(state: Proposals, level: int) -> np.ndarray:
    levels = np.full(state.problem.n_subjects, level)
    levels[state.several_modes] = min(level + _SPANNING_LEVELS + state.problem.n_effects, _MOST_SPANNING_LEVEL)
    return levels


def totals(state: Sampled) -> Totals:
    _, values, errors = state.integrals.pooled()
    errors = errors.reshape(-1, values.shape[1])
    count = REPLICATES * np.sum(2.0**state.integrals.level)
    return Totals(values.sum(0), errors.T @ errors, values[:, 1:].T @ values[:, 1:], count)


def scores(state: Sampled) -> tuple[np.ndarray]:
    return (state.integrals.pooled()[1][:, 1:],)


def sharpen_score(
    state: Sampled, units: np.ndarray, budget: Budget, theta: np.ndarray | None = None
) -> tuple[Sampled, Totals]:
    """``units`` maps errors of the score to errors that should each have a variance of at most one.

    With ``theta``, the score is found there.
    """
    units = np.vstack([np.zeros(units.shape[1]), units])
    state, sums = _meet(state, units, budget, len(state.theta), theta)
    state = replace(state, integrals=sums)
    return state, totals(state)


def sharpen_likelihood(state: Sampled, aim: float, budget: Budget) -> tuple[Sampled, BySubject]:
    """Bring the log-likelihood's Monte Carlo error down to its aim. The scores stay as they were."""
    state, sums = _meet(state, np.eye(1 + len(state.theta), 1) / aim, budget, 0)
    pool, values, errors = sums.pooled()
    [subject_scores] = scores(state)
    variances = pool.sum(np.square(errors[:, :, 0]).sum(1))
    return state, BySubject(values[:, 0], variances, subject_scores, pool.mean(sums.effective_share))


def _meet(
    state: Sampled, units: np.ndarray, budget: Budget, n_scores: int, theta: np.ndarray | None = None
) -> tuple[Sampled, Integrals]:
    """Sums that meet this shard's share of an aim. With no scores the density's value is enough, and costs less."""
    first = state.integrals
    d = state.problem.n_effects
    allocation = Allocation.of(state.problem, budget, REPLICATES if n_scores else REPLICATES // 2)
    level = allocation.plan(_steadied_variances(state, units), first.level, d)
    if theta is not None:
        state = state.shifted(theta)
    elif np.array_equal(level, first.level):
        return state, first
    elif allocation.spent(first.level + 1) > allocation.most_spent and not n_scores:
        return mixing.mended(state, doubled(state, first))

    hard = level > np.maximum(first.level, points.first_level(d) + _HARD_LEVELS)
    state = mixing.ready_for(state, level, first)
    state = _relearn(state, np.flatnonzero(hard), level, n_scores)
    # Keeping the points that chose the levels would bias every subject in one direction.
    return _top_up(*mixing.mended(state, integrate(state, level, n_scores)), units, allocation)


def _steadied_variances(state: Sampled, units: np.ndarray) -> np.ndarray:
    """As `Integrals.variances`, with less of the chance that is in four replicates."""
    sums = state.integrals
    variance = sums.variances(units)
    uneven = np.square(sums.pooled()[0].weighted(1 / sums.effective_share))
    by_weights = variance.sum(0) * (uneven / uneven.sum())[:, None]
    variance = (1 - _UNEVEN_SHARE) * variance + _UNEVEN_SHARE * by_weights
    if state.mixed.any():
        # A mixture's variance comes from rare points, which any subject may meet next. So each is drawn to their mean.
        count = 2.0 ** sums.level[state.mixed, None]
        own = variance[state.mixed] * count
        variance[state.mixed] = np.sqrt(own * own.mean(0)) / count
    return variance


def _top_up(state: Sampled, sums: Integrals, units: np.ndarray, allocation: Allocation) -> tuple[Sampled, Integrals]:
    """Add to new sums, in place, for the subjects that prove to need more points than was forecast."""
    forecast = sums.level.copy()
    variance = sums.variances(units)
    while True:
        chosen = allocation.neediest(variance, sums.level, _SLACK)
        if not len(chosen):
            return state, sums
        sums.level[chosen] += 1
        level = sums.level[chosen]
        poor = (level > forecast[chosen] + 1) & (level > _POOR_LEVEL) & ~np.isin(chosen, state.several_modes)
        poor &= ~state.mixed[chosen]

        again = chosen[poor]
        state = _relearn(state, again, sums.level, sums.score.shape[2])
        forecast[again] = sums.level[again]
        sums.forget(again, state.offset)
        variance[again] = 0

        for each in np.unique(level):
            accumulate(state, sums, chosen[(level == each) & poor], 0, 2**each)
            accumulate(state, sums, chosen[(level == each) & ~poor], 2 ** (each - 1), 2**each)
        variance[chosen] = np.maximum(sums.variances(units)[chosen], variance[chosen] / _MOST_GAIN)


def _relearn(state: Sampled, which: np.ndarray, level: np.ndarray, n_scores: int) -> Sampled:
    """Subjects that need many points can afford a larger pilot, which sees further into their tails."""
    sizes = 2 ** np.minimum(level[which] // 2 * 2, _LARGEST_PILOT_LEVEL)
    for size in np.unique(sizes):
        state = state.relearnt(which[sizes == size], 2 * size)
        if n_scores:
            state = state.corrected(which[(sizes == size) & ~state.mixed[which]], size)
    return state
