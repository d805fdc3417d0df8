"""Sums over a proposal's points. Independent replicates of them give every figure its Monte Carlo error."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.classes import Pool
from pymc_saem.integrate import points
from pymc_saem.integrate.proposal import Proposals

REPLICATES = 4
_LEAST_LEFT = 1e-3  # of the weight, when the jackknife leaves out the replicate that holds nearly all of it
_UNKNOWN_VARIANCE = 1e6  # of a figure that could not be computed, so that its subject gets points first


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
    top: np.ndarray  # (subjects,): the largest weight under a mixture...
    heaviest: np.ndarray  # ...and its φ
    owners: np.ndarray | None  # as in `Problem`

    def forget(self, which: np.ndarray, offset: np.ndarray) -> None:
        """Some subjects' points, since they have a new proposal. ``offset`` is that of all the proposals."""
        self.offset[which] = offset[which]
        for array in (self.weight, self.normal, self.square, self.score, self.top):
            array[which] = 0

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


def integrate(state: Proposals, level: np.ndarray, n_scores: int) -> Integrals:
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
        top=np.zeros(n),
        heaviest=state.proposal.mean.copy(),
        owners=state.problem.owners,
    )
    fill(state, sums, np.arange(n))
    return sums


def fill(state: Proposals, sums: Integrals, which: np.ndarray) -> None:
    """Add all the points of their levels to some subjects' empty sums."""
    for level in np.unique(sums.level[which]):
        accumulate(state, sums, which[sums.level[which] == level], 0, 2**level)


def accumulate(state: Proposals, sums: Integrals, which: np.ndarray, start: int, stop: int) -> None:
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
            if state.mixed[part].any():
                _note_heaviest(sums, part, phi, weight)
            if n_scores:
                transport = state.transport[part]
                sums.score[part] += transport.scores(out, transport.offsets(phi), REPLICATES, weight)


def _note_heaviest(sums: Integrals, part: np.ndarray, phi: np.ndarray, weight: np.ndarray) -> None:
    heavier = np.flatnonzero(weight.max(1) > sums.top[part])
    draw = weight[heavier].argmax(1)
    sums.top[part[heavier]] = weight[heavier, draw]
    sums.heaviest[part[heavier]] = phi[heavier, :, draw]


def doubled(state: Proposals, first: Integrals) -> Integrals:
    """The likelihood's sums with twice the points, if new ones would cost too much. All get them, so none is biased."""
    sums = replace(deepcopy(first), score=first.score[:, :, :0])
    sums.level[first.level < points.MAX_LEVEL] += 1
    for each in np.unique(first.level[first.level < points.MAX_LEVEL]):
        accumulate(state, sums, np.flatnonzero(first.level == each), 2**each, 2 ** (each + 1))
    return sums
