"""The observed information, on one shard: how the importance-sampling score falls as θ moves.

That derivative is Louis's formula: the mean complete-data curvature, less the variance of the complete-data score.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.native.products import matmul
from pymc_saem.core.classes import Pool
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.integrate import points
from pymc_saem.integrate.allocation import Allocation, Budget
from pymc_saem.integrate.importance import Sampled
from pymc_saem.integrate.integrals import REPLICATES, jackknife, whole_and_rest

_SPANNING_SAVING = 3  # a subject with several modes starts this many levels below its score's
# The information needs about as many points as the score. A subject may have twice as many, or so many levels more
# than it began with: an aim that asks for more rests on a poor guess of the information.
_MOST_LEVELS = 4
_PRIOR_ROW_LEVELS = 1  # more for the prior's rows, whose points cost little


class _Sums(Protocol):
    evaluations: int  # of the gradient, for each point

    def add(self, which: np.ndarray, start: int, stop: int) -> None:
        """Points ``start:stop`` of each replicate."""

    def falls(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's fall of the score along each step, and the jackknife's errors of it."""


@frozen
class Request:
    theta: np.ndarray  # near the shard's own
    steps: np.ndarray  # (parameters, steps)
    units: np.ndarray  # maps the errors of the falls, flat, to errors that should each have a variance of at most one
    level: int  # each replicate starts with 2 ** level points
    budget: Budget
    looseness: float  # the factor by which the errors may be larger for now


class Falls(NamedTuple):
    total: np.ndarray  # (steps, parameters)
    errors: np.ndarray  # replicates of its error
    wanting: int  # subjects that would have had more points, but for the looseness


def carried_falls(state: Sampled, request: Request) -> Falls:
    """How the score falls over each step.

    The points are carried along, so each step costs an evaluation of them. A long one sees the curvature at a kink.
    """
    return _meet(state, _Carried(state.shifted(request.theta), request.steps), request)


def prior_falls(state: Sampled, request: Request) -> Falls:
    """The same for short steps that change only a Gaussian prior. One evaluation of the points serves them all."""
    sums = _Reweighted(state.shifted(request.theta), request.steps)
    return _meet(state, sums, replace(request, level=request.level + _PRIOR_ROW_LEVELS))


def _meet(state: Sampled, sums: _Sums, request: Request) -> Falls:
    n = state.problem.n_subjects
    allocation = Allocation.of(state.problem, request.budget, REPLICATES * sums.evaluations)
    loosened = replace(allocation, most_spent=allocation.most_spent / request.looseness)
    level = np.full(n, request.level)
    several = state.several_modes
    level[several] = np.maximum(state.integrals.level[several] - _SPANNING_SAVING, request.level)
    for each in np.unique(level):
        sums.add(np.flatnonzero(level == each), 0, 2**each)
    fall, errors = sums.falls(np.arange(n))
    highest = np.maximum(level + _MOST_LEVELS, state.integrals.level + 1)
    values = state.integrals.estimates()[0]
    pool = Pool.of(state.problem.owners, values[:, 0])
    while True:
        variance = np.nan_to_num(np.square(pool.weighted(errors).reshape(n, REPLICATES, -1) @ request.units).sum(1))
        chosen = loosened.neediest(variance / request.looseness**2, level, highest=highest)
        if not len(chosen):
            break
        for each in np.unique(level[chosen]):
            sums.add(chosen[level[chosen] == each], 2**each, 2 ** (each + 1))
        level[chosen] += 1
        fall[chosen], errors[chosen] = sums.falls(chosen)
    # Not to know a subject's latent class loses the variance of its score across the classes.
    deviations = np.nan_to_num(pool.deviations(values[:, 1:]))
    lost = (deviations @ request.steps).T @ pool.weighted(deviations)
    wanting = len(allocation.neediest(variance, level, highest=highest))
    return Falls(pool.weighted(fall).sum(0) - lost, pool.weighted(errors).sum(0) * np.sqrt(REPLICATES), wanting)


def _located(state: Sampled, part: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Some subjects' points in standard coordinates, and what to take from a log density to get its log weight."""
    u, log_q = state.locate(part, points.lattice(state.integrals.shifts[part], start, stop))
    log_q += (state.integrals.offset[part] - state.proposal[part].log_volume)[:, None]
    return u, log_q


class _Carried:
    """Sums of weights and weighted scores, at θ and after each step from it."""

    def __init__(self, state: Sampled, steps: np.ndarray) -> None:
        p = len(state.theta)
        self._state = state
        self._steps = np.hstack([np.zeros((p, 1)), steps])
        self.evaluations = self._steps.shape[1]
        self._weight = np.zeros((state.problem.n_subjects, REPLICATES, self.evaluations, 1))
        self._score = np.zeros((state.problem.n_subjects, REPLICATES, self.evaluations, p))

    def add(self, which: np.ndarray, start: int, stop: int) -> None:
        state = self._state
        p, count = self._steps.shape
        width = REPLICATES * count * (1 + state.problem.n_effects + p)
        size = min(stop - start, points.span(width))
        thetas = np.repeat(state.theta[:, None] + self._steps, REPLICATES * size, axis=1)
        for part in points.blocks(which, size * width):
            transport = state.transport[part]
            proposal = state.proposal[part]
            for first in range(start, stop, size):
                u, log_q = _located(state, part, first, first + size)
                phi, offsets = transport.nudged(proposal.place(u), self._steps)
                out = state.problem.evaluate("gradient", thetas, phi, part)
                weight = points.weights(out[:, 0].reshape(len(part), count, -1) - log_q[:, None])
                scores = transport.scores(out, offsets, count * REPLICATES, weight.reshape(len(part), -1))
                self._weight[part] += weight.reshape(len(part), count, REPLICATES, 1, -1).sum(4).swapaxes(1, 2)
                self._score[part] += scores.reshape(len(part), count, REPLICATES, p).swapaxes(1, 2)

    def falls(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = whole_and_rest(self._score[which]) / whole_and_rest(self._weight[which], positive=True)
        return jackknife(scores[:, :, :1] - scores[:, :, 1:])


class _Reweighted:
    """With the points held still, such a step changes the mean of the carried score s in two ways.

    It changes the weights, which adds the covariance of s with the plain score along the step. That has little noise,
    because s hardly varies. And it changes s by a quadratic in φ, whose mean needs only φ's first two moments.
    """

    evaluations = 1

    def __init__(self, state: Sampled, steps: np.ndarray) -> None:
        n, d = state.proposal.mean.shape
        self._state = state
        self._steps = steps
        # Weighted sums of products. In standard coordinates u, where the density has the gradient g: of (1, u, g).
        self._moments = np.zeros((n, REPLICATES, 1 + 2 * d, 1 + 2 * d))
        # And of (1, the plain score along each step) with (1, s).
        self._scores = np.zeros((n, REPLICATES, 1 + steps.shape[1], 1 + len(steps)))

    def add(self, which: np.ndarray, start: int, stop: int) -> None:
        state = self._state
        d = state.problem.n_effects
        width = REPLICATES * (d * (d + 1) + len(state.theta))
        size = min(stop - start, points.span(width))
        for part in points.blocks(which, size * width):
            transport = state.transport[part]
            proposal = state.proposal[part]
            for first in range(start, stop, size):
                u, log_q = _located(state, part, first, first + size)
                phi = proposal.place(u)
                out = state.problem.evaluate("gradient", state.theta, phi, part)
                weight = points.weights(out[:, 0] - log_q)[:, None]
                out = points.without_holes(out, weight)
                ones = np.ones_like(weight)
                standard = np.concatenate([ones, u, matmul(proposal.root.mT, out[:, 1 : 1 + d])], axis=1)
                plain = np.concatenate([ones, self._steps.T @ out[:, 1 + d :]], axis=1)
                carried = np.concatenate([ones, transport.each_score(out, phi)], axis=1)
                self._moments[part] += _products(standard * weight, standard)
                self._scores[part] += _products(plain * weight, carried)

    def falls(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = whole_and_rest(self._moments[which, :, :1, :1], positive=True)
        scores = whole_and_rest(self._scores[which]) / total
        covariance = scores[:, :, 1:, 1:] - scores[:, :, 1:, :1] * scores[:, :, :1, 1:]
        moments = whole_and_rest(self._moments[which]) / total
        d = self._state.problem.n_effects
        width = (1 + REPLICATES) * 2 * d * (1 + self._steps.shape[1]) * (1 + d + len(self._steps))
        change = [self._change(which[part], moments[part]) for part in points.blocks(np.arange(len(which)), width)]
        return jackknife(-covariance - np.concatenate(change))

    def _change(self, which: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """The mean change of s, over 2d points that have φ's moments: (subjects, estimates, steps, parameters)."""
        state = self._state
        n, estimates = moments.shape[:2]
        p, count = self._steps.shape
        d = state.problem.n_effects
        white = _gaussian(moments.reshape(n * estimates, 1 + 2 * d, -1), trust_gradient=not state.jumps)
        u = white.place(np.broadcast_to(np.sqrt(d) * np.hstack([np.eye(d), -np.eye(d)]), (n * estimates, d, 2 * d)))
        u = u.reshape(n, estimates, d, 2 * d).swapaxes(1, 2).reshape(n, d, -1)
        phi = np.tile(state.proposal[which].place(u), 1 + count)
        thetas = state.theta[:, None] + np.hstack([np.zeros((p, 1)), self._steps])
        out = state.problem.evaluate("prior_gradient", np.repeat(thetas, u.shape[2], axis=1), phi, which)
        transport = state.transport[which]
        equal = np.full((n, phi.shape[2]), 1 / (2 * d))
        means = transport.scores(out, transport.offsets(phi), (1 + count) * estimates, equal)
        means = means.reshape(n, 1 + count, estimates, p).swapaxes(1, 2)
        return means[:, :, 1:] - means[:, :, :1]


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of each row of the one with each of the other, summed over each replicate's points."""
    left, right = (x.reshape(*x.shape[:2], REPLICATES, -1).swapaxes(1, 2) for x in (left, right))
    return matmul(left, right.mT)


def _gaussian(moments: np.ndarray, trust_gradient: bool) -> Gaussian:
    """With the mean and covariance of u, from the mean products of (1, u, g).

    Unless the density jumps, g has mean zero and g u' has mean -I (Stein). What they miss that by is noise, which the
    moments share. Taking it out by regression makes those exact for a Gaussian.
    """
    d = moments.shape[1] // 2
    u = slice(1, 1 + d)
    g = slice(1 + d, None)
    mean = moments[:, u, :1]
    covariance = moments[:, u, u] - mean * mean.mT
    plain = Gaussian.from_covariance(mean[:, :, 0], covariance)
    if not trust_gradient:
        return plain
    slope = moments[:, g, :1]
    cross = moments[:, g, u] - slope * mean.mT
    whitening = Gaussian.from_covariance(slope[:, :, 0], moments[:, g, g] - slope * slope.mT).inverse
    gain = -matmul(matmul(whitening, cross).mT, whitening)
    missed = matmul(gain, cross + np.eye(d))
    better_mean = mean + matmul(gain, slope)
    better = Gaussian.from_covariance(better_mean[:, :, 0], covariance + (missed + missed.mT) / 2)
    failed = ~np.isfinite(better.root.sum((1, 2)))
    return better.updated(failed, plain[failed])
