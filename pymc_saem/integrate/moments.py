"""Moves a Gaussian to the mean and covariance of a subject's conditional distribution, by importance sampling."""

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.native.products import matmul
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem
from pymc_saem.integrate import points

WIDER = 1.3  # the width of a pilot that must see further into the tails than the Gaussian does
_PILOTS = 4  # at most, each four times the size of the last
_LARGEST_PILOT = 2048
_PILOT_WORK = 6e7  # operations for one subject, beyond which a third pilot would cost more than it saves
_MOVED_FAR = 0.15  # the divergence between the old and the new Gaussian, beyond its noise, that calls for another pilot
_UNEVEN = 0.4  # so does an effective size below this share of what a Gaussian target would have


@frozen
class Fitted:
    gaussian: Gaussian
    offset: np.ndarray  # the largest log weight that was seen
    unsettled: np.ndarray  # whether another pilot would still move the Gaussian


def settled_moments(
    rng: np.random.Generator, problem: Problem, theta: np.ndarray, start: Gaussian, size: int
) -> Fitted:
    """`fit_moments`, again with more points for the subjects whose moments prove far from the start's."""
    first = fit_moments(rng, problem, theta, start, size, 1.0)
    gaussian = first.gaussian
    for pilot in range(1, _PILOTS):
        which = np.flatnonzero(first.unsettled)
        larger = min(size * 4**pilot, _LARGEST_PILOT)
        if not len(which) or (pilot > 1 and larger * problem.cost > _PILOT_WORK):
            break
        again = fit_moments(rng, problem.take(which), theta, gaussian[which], larger, WIDER)
        gaussian = gaussian.updated(which, again.gaussian)
        first.offset[which] = again.offset
        first.unsettled[which] = again.unsettled
    return Fitted(gaussian, first.offset, first.unsettled)


def fit_moments(
    rng: np.random.Generator, problem: Problem, theta: np.ndarray, old: Gaussian, size: int, width: float
) -> Fitted:
    """From one pilot of ``size`` points, ``width`` times as wide as the old Gaussian's proposal.

    The same points also give the moments of a standard normal. Those are known, and share most of the error.
    """
    n, d = old.mean.shape
    target = _Moments.empty(n, d)
    normal = _Moments.empty(n, d)
    for part in points.blocks(np.arange(n), size * d):
        u, log_q = points.pilot(rng, len(part), d, size)
        u *= width
        target.fill(part, u, problem.value(theta, old[part].place(u), part) - log_q)
        normal.fill(part, u, -np.einsum("nim,nim->nm", u, u) / 2 - log_q)

    error = Gaussian.from_covariance(normal.mean, normal.covariance)
    mean = error.whiten(target.mean[:, :, None])[:, :, 0]
    covariance = matmul(matmul(error.inverse, target.covariance), error.inverse.mT)
    change = np.square(covariance - np.eye(d)).sum((1, 2)) / 2 + np.square(mean).sum(1)
    unsettled = (change > _MOVED_FAR + d * d / size) | (target.effective < _UNEVEN * normal.effective)
    return Fitted(old.compose(Gaussian.from_covariance(mean, covariance)), target.top + old.log_volume, unsettled)


@frozen
class _Moments:
    """Of weighted points in standard coordinates."""

    mean: np.ndarray
    second: np.ndarray
    effective: np.ndarray  # the effective number of points
    top: np.ndarray  # the largest log weight

    @classmethod
    def empty(cls, n: int, d: int) -> "_Moments":
        return cls(np.empty((n, d)), np.empty((n, d, d)), np.empty(n), np.empty(n))

    def fill(self, part: np.ndarray, u: np.ndarray, log_weight: np.ndarray) -> None:
        weight, self.top[part] = points.normalised(log_weight)
        weighted = u * weight[:, None]
        self.effective[part] = 1 / np.einsum("nm,nm->n", weight, weight)
        self.mean[part] = weighted.sum(2)
        self.second[part] = matmul(weighted, u.mT)

    @property
    def covariance(self) -> np.ndarray:
        """With few effective points, it keeps part of the old one."""
        d = self.mean.shape[1]
        trust = (self.effective / (self.effective + d))[:, None, None]
        return trust * (self.second - self.mean[:, :, None] * self.mean[:, None]) + (1 - trust) * np.eye(d)
