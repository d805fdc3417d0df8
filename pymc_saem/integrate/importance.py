"""Importance sampling on one shard. Independent replicates of the points give every figure its Monte Carlo error."""

from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.classes import Pool
from pymc_saem.integrate import other_modes, points
from pymc_saem.integrate.allocation import Allocation, Budget
from pymc_saem.integrate.coarsening import coarsest
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.other_modes import Spanning
from pymc_saem.integrate.proposal import Proposals, learn
from pymc_saem.integrate.roughness import along_effects
from pymc_saem.integrate.transport import Transport

REPLICATES = 4
_LEAST_LEFT = 1e-3  # of the weight, when the jackknife leaves out the replicate that holds nearly all of it
_SPANNING_LEVELS = 2  # more for a subject with several modes, and one for each effect: most points fall between them
_MOST_SPANNING_LEVEL = 11
_UNEVEN_SHARE = 0.3  # of a subject's variance that is judged by its weights: four replicates can agree by chance
_HARD_LEVELS = 3  # above the least, from which a subject can afford a second, larger pilot
_LARGEST_PILOT_LEVEL = 12
_POOR_LEVEL = 8  # a subject that passes it, and its forecast by two, has a poor proposal and starts again
_SLACK = 1.5  # a final pass may miss its aim's variance by this factor, since the estimate of that is rough
_MOST_GAIN = 8  # a variance that seems to fall by more at one doubling has been lucky
_MOST_MIXED = 20  # effects: with more, no pilot could fit a mixture
_MOST_SPANNED = 9  # effects, up to which one Gaussian over several modes covers them better than a mixture does
# A subject gets a mixture if too small a share of its points is effective. With few effects a lattice copes with a
# poorer proposal, and with many a trial of this level comes before any other use of it.
_MANY = 5
_TRIAL_LEVEL = 6
_POOR_SHARE = 0.2
_POOR_SHARE_OF_FEW = 0.12
_STALE_SHARE = 0.03  # of a mixture's points
_THOROUGH_LEVEL = 8  # from which a mixture's tails matter
_UNKNOWN_VARIANCE = 1e6  # of a figure that could not be computed, so that its subject gets points first

P = TypeVar("P", bound=Proposals)


@frozen
class Integrals:
    """Sums of weights and of weighted scores. Subject i has 2 ** level[i] points in each replicate."""

    shifts: np.ndarray  # (subjects, effects, replicates)
    offset: np.ndarray  # (subjects,): weights are relative to exp(offset)
    level: np.ndarray
    weight: np.ndarray  # (subjects, replicates)
    normal: np.ndarray  # the same sums for a standard normal target
    square: np.ndarray  # (subjects,)
    score: np.ndarray  # (subjects, replicates, parameters)
    owners: np.ndarray | None  # as in `Problem`

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's log-likelihood and score, (subjects, 1 + parameters), and the jackknife's errors of them.

        The logarithm and the ratio both have a bias, which would add up over subjects. The jackknife removes it.
        """
        weights = whole_and_rest(self.weight[:, :, None], positive=True)
        heights = np.log(weights / whole_and_rest(self.normal[:, :, None])) + self.offset[:, None, None]
        return jackknife(np.concatenate([heights, whole_and_rest(self.score) / weights], axis=2))

    def pooled(self) -> tuple[Pool, np.ndarray, np.ndarray]:
        """The `estimates` of the real subjects, and what each member adds to their errors."""
        values, errors = self.estimates()
        pool = Pool.of(self.owners, values[:, 0])
        if self.owners is None:
            return pool, values, errors
        # An error in one class's likelihood moves the shares, and so the score.
        errors[:, :, 1:] += errors[:, :, :1] * pool.deviations(values[:, None, 1:])
        return pool, np.column_stack([pool.log_likelihoods, pool.mean(values[:, 1:])]), pool.weighted(errors)

    def variances(self, units: np.ndarray) -> np.ndarray:
        """Of the figures that the columns of ``units`` make of the estimates: (subjects, figures)."""
        errors = self.pooled()[2]
        variances = np.square(errors @ units[: errors.shape[2]]).sum(1)
        return np.nan_to_num(variances, nan=_UNKNOWN_VARIANCE, posinf=_UNKNOWN_VARIANCE)

    @property
    def effective_share(self) -> np.ndarray:
        """Each subject's effective sample size, as a fraction of its points."""
        return self.weight.sum(1) ** 2 / self.square / (REPLICATES * 2.0**self.level)


def whole_and_rest(sums: np.ndarray, positive: bool = False) -> np.ndarray:
    """From (subjects, replicates, ...): the sum over the replicates, and then the sum without each of them."""
    whole = sums.sum(1, keepdims=True)
    rest = np.maximum(whole - sums, _LEAST_LEFT * whole) if positive else whole - sums
    return np.concatenate([whole, rest], axis=1)


def jackknife(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a figure of `whole_and_rest`: that figure less its bias, and errors whose squares add to its variance."""
    mean = values[:, 1:].mean(1)
    errors = (values[:, 1:] - mean[:, None]) * np.sqrt((REPLICATES - 1) / REPLICATES)
    return REPLICATES * values[:, 0] - (REPLICATES - 1) * mean, errors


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
    points: float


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
        found = after_trial(found)
    levels = _first_levels(found, plan.level)
    return found.becoming(Sampled, integrals=_integrate(found, levels, len(theta))), rough.kinks


def after_trial(state: P) -> P:
    """With mixtures for the subjects of many effects whose proposal proves poor."""
    if not _MANY <= state.problem.n_effects <= _MOST_MIXED:
        return state
    return _mixed_where_poor(state, _integrate(state, np.full(state.problem.n_subjects, _TRIAL_LEVEL), 0))


def _mixed_where_poor(state: P, sums: Integrals) -> P:
    """A mixture that has been carried far from where it was fitted is fitted again."""
    d = state.problem.n_effects
    poor = np.flatnonzero(
        sums.effective_share < np.where(state.mixed, _STALE_SHARE, _POOR_SHARE if d >= _MANY else _POOR_SHARE_OF_FEW)
    )
    if d <= _MOST_SPANNED:
        poor = np.setdiff1d(poor, state.several_modes)
    if not 1 < d <= _MOST_MIXED:
        return state
    at_risk = state.mixed[poor] | np.isin(poor, state.several_modes)
    return state.with_quick_mixtures(poor[~at_risk]).with_thorough_mixtures(poor[at_risk])


def resample(state: Sampled, theta: np.ndarray, level: int) -> tuple[Sampled, None]:
    """Integrate again at a θ so near that the proposals and the transport still serve."""
    state = state.shifted(theta)
    return replace(state, integrals=_integrate(state, _first_levels(state, level), len(theta))), None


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
    variance = first.variances(units)
    uneven = np.square(first.pooled()[0].weighted(1 / first.effective_share))
    by_weights = variance.sum(0) * (uneven / uneven.sum())[:, None]
    level = allocation.plan((1 - _UNEVEN_SHARE) * variance + _UNEVEN_SHARE * by_weights, first.level, d)
    if theta is not None:
        state = state.shifted(theta)
    elif np.array_equal(level, first.level):
        return state, first
    elif allocation.spent(first.level + 1) > allocation.most_spent and not n_scores:
        return state, _doubled(state, first)

    hard = level > np.maximum(first.level, points.first_level(d) + _HARD_LEVELS)
    state = _mixed_where_poor(state, first)
    state = state.with_thorough_mixtures(np.flatnonzero(state.mixed & ~state.thorough & (level >= _THOROUGH_LEVEL)))
    state = _relearn(state, np.flatnonzero(hard), level, n_scores)
    # Keeping the points that chose the levels would bias every subject in one direction.
    return _top_up(state, _integrate(state, level, n_scores), units, allocation)


def _doubled(state: Sampled, first: Integrals) -> Integrals:
    """The likelihood's sums with twice the points, if new ones would cost too much. All get them, so none is biased."""
    sums = replace(deepcopy(first), score=first.score[:, :, :0])
    sums.level[first.level < points.MAX_LEVEL] += 1
    for each in np.unique(first.level[first.level < points.MAX_LEVEL]):
        _accumulate(state, sums, np.flatnonzero(first.level == each), 2**each, 2 ** (each + 1))
    return sums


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
        sums.offset[again] = state.offset[again]
        for array in (sums.weight, sums.normal, sums.square, sums.score, variance):
            array[again] = 0

        for each in np.unique(level):
            _accumulate(state, sums, chosen[(level == each) & poor], 0, 2**each)
            _accumulate(state, sums, chosen[(level == each) & ~poor], 2 ** (each - 1), 2**each)
        variance[chosen] = np.maximum(sums.variances(units)[chosen], variance[chosen] / _MOST_GAIN)


def _relearn(state: Sampled, which: np.ndarray, level: np.ndarray, n_scores: int) -> Sampled:
    """Subjects that need many points can afford a larger pilot, which sees further into their tails."""
    sizes = 2 ** np.minimum(level[which] // 2 * 2, _LARGEST_PILOT_LEVEL)
    for size in np.unique(sizes):
        state = state.relearnt(which[sizes == size], 2 * size)
        if n_scores:
            state = state.corrected(which[(sizes == size) & ~state.mixed[which]], size)
    return state


def _integrate(state: Proposals, level: np.ndarray, n_scores: int) -> Integrals:
    """Sums over new points."""
    n, d = state.proposal.mean.shape
    sums = Integrals(
        shifts=points.random_cells(state.rng, (n, d, REPLICATES)),
        offset=state.offset.copy(),
        level=level.copy(),
        weight=np.zeros((n, REPLICATES)),
        normal=np.zeros((n, REPLICATES)),
        square=np.zeros(n),
        score=np.zeros((n, REPLICATES, n_scores)),
        owners=state.problem.owners,
    )
    for each in np.unique(level):
        _accumulate(state, sums, np.flatnonzero(level == each), 0, 2**each)
    return sums


def _accumulate(state: Proposals, sums: Integrals, which: np.ndarray, start: int, stop: int) -> None:
    """Add points ``start:stop`` of each replicate to some subjects' sums."""
    n_scores = sums.score.shape[2]
    width = REPLICATES * (1 + state.problem.n_effects + n_scores)
    most = points.span(width)
    for first in range(start, stop, most):
        last = min(first + most, stop)
        for part in points.blocks(which, (last - first) * width):
            proposal = state.proposal[part]
            cells = points.lattice(sums.shifts[part], first, last)
            u, log_q = state.locate(part, cells)
            phi = proposal.place(u)
            out = state.problem.evaluate("gradient" if n_scores else "value", state.theta, phi, part)
            log_q += (sums.offset[part] - proposal.log_volume)[:, None]
            weight = points.weights(out[:, 0] - log_q)
            sums.weight[part] += weight.reshape(len(part), REPLICATES, -1).sum(2)
            normal = np.where(state.mixed[part, None], 1, points.normal_weights(cells))
            sums.normal[part] += normal.reshape(len(part), REPLICATES, -1).sum(2)
            sums.square[part] += np.einsum("nm,nm->n", weight, weight)
            if n_scores:
                transport = state.transport[part]
                sums.score[part] += transport.scores(out, transport.offsets(phi), REPLICATES, weight)
