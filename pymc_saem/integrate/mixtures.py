"""Mixture proposals, for subjects with many effects whose conditional distribution no one ellipsoid covers.

Each is fitted by rounds of importance sampling and weighted EM (Cappé, Douc, Guillin, Marin and Robert, 2008).
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.gaussian import Gaussian, updated
from pymc_saem.core.problem import Problem, Which
from pymc_saem.integrate import points
from pymc_saem.integrate.moments import Fitted
from pymc_saem.integrate.other_modes import Candidates

_PARTS = 4  # that follow the distribution. One more, the guard, is wide, and finds and bounds what they miss
_GUARD_SHARE = 0.15
_GUARD_WIDTH = 0.6  # its covariance, against the sum of the prior's and the distribution's
_FREEDOM = 12  # of each part's Student t distribution
_PILOTS = (512, 512, 512, 512, 1024, 1024, 2048, 2048)
_KEPT = 3  # pilots, to which each fit is made
_LEAST_EFFECTIVE = 0.15  # share of the points: weights are flattened until so many count, or a few would decide the fit
_FLATTENINGS = 8  # bisections for that
_EM_STEPS = 3
_FIRST_SPREAD = 0.3  # of the parts' means, in standard deviations, so that EM can tell them apart
_LEAST_SHARE = 0.02  # of a part, so that none dies
_MATTERS = 0.02  # the least mass of a mode, against the largest
_LOST = 30  # times the largest weight: so much more would be met too seldom to show in the Monte Carlo error


@frozen
class Mixtures:
    """The arrays are (subjects, parts, ...), with the guard first."""

    mean: np.ndarray
    root: np.ndarray  # this and its inverse are as in `Gaussian`
    inverse: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray, share: np.ndarray) -> "Mixtures":
        d = mean.shape[2]
        flat = Gaussian.from_covariance(mean.reshape(-1, d), covariance.reshape(-1, d, d))
        return cls(mean, flat.root.reshape(covariance.shape), flat.inverse.reshape(covariance.shape), share)

    @classmethod
    def unused(cls, n: int, d: int) -> "Mixtures":
        count = 1 + _PARTS
        roots = np.zeros((n, count, d, d))
        return cls(np.zeros((n, count, d)), roots, roots, np.zeros((n, count)))

    @property
    def used(self) -> np.ndarray:
        return self.share[:, 0] > 0

    def __getitem__(self, which: Which) -> "Mixtures":
        return Mixtures(*(x[which] for x in vars(self).values()))

    def updated(self, which: Which, other: "Mixtures") -> "Mixtures":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Mixtures(*(updated(ours, which, theirs) for ours, theirs in pairs))

    def locate(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `points.locate`."""
        pick, radial = points.further_cells(cells)
        part = (points.uniform(pick)[:, None] > np.cumsum(self.share, axis=1)[:, :-1, None]).sum(1)
        stretch = np.sqrt(_FREEDOM / (2 * points.quantiles(_gamma_quantile, radial)))
        standard = points.quantiles(_normal_quantile, cells) * stretch[:, None]
        each = self.mean[..., None] + self.root @ standard[:, None]
        u = np.take_along_axis(each, part[:, None, None], axis=1)[:, 0]
        return u, _log_sum(self.log_parts(u))

    def log_parts(self, u: np.ndarray) -> np.ndarray:
        """The logarithm of each part's share times its density: (subjects, parts, points)."""
        d = u.shape[1]
        white = self.inverse @ u[:, None] - self.inverse @ self.mean[..., None]
        constant = math.lgamma((_FREEDOM + d) / 2) - math.lgamma(_FREEDOM / 2) - d * np.log(_FREEDOM * np.pi) / 2
        level = constant + np.log(self.share) - np.log(self.root.diagonal(axis1=2, axis2=3)).sum(2)
        return level[..., None] - (_FREEDOM + d) / 2 * np.log1p(np.einsum("nkdm,nkdm->nkm", white, white) / _FREEDOM)

    def within(self, gaussian: Gaussian) -> "Mixtures":
        """In a Gaussian's standard coordinates."""
        mean = gaussian.whiten(self.mean.mT).mT
        return Mixtures(mean, gaussian.inverse[:, None] @ self.root, self.inverse @ gaussian.root[:, None], self.share)


class _Pilot(NamedTuple):
    u: np.ndarray
    log_weight: np.ndarray


def fit_mixtures(
    rng: np.random.Generator, problem: Problem, theta: np.ndarray, start: Gaussian, prior: Gaussian
) -> tuple[Fitted, Mixtures]:
    """Gaussians at the conditional moments, and mixtures in their standard coordinates."""
    n, d = start.mean.shape
    prior_root = start.inverse @ prior.root
    prior_covariance = prior_root @ prior_root.mT
    centres = _FIRST_SPREAD * rng.standard_normal((n, _PARTS, d))
    shapes = np.broadcast_to(np.eye(d), (n, _PARTS, d, d))
    guard = start.whiten(prior.mean[:, :, None])[:, :, 0], _GUARD_WIDTH * (prior_covariance + np.eye(d))
    mixtures = _with_guard(guard, centres, shapes, np.ones((n, _PARTS)))

    pilots: deque[_Pilot] = deque(maxlen=_KEPT)
    for size in _PILOTS:
        u, log_q = mixtures.locate(points.pilot_cells(rng, n, d, size))
        pilots.append(_Pilot(u, problem.value(theta, start.place(u)) - log_q))
        u, log_weight = (np.concatenate(each, axis=-1) for each in zip(*pilots, strict=True))
        weight = _flattened(log_weight)
        mean, covariance = (x[:, 0] for x in _moments(u, weight[:, None], np.eye(d)))
        guard = mean, _GUARD_WIDTH * (prior_covariance + covariance)
        for _ in range(_EM_STEPS):
            mixtures = _improved(mixtures, u, weight, guard, covariance)

    moments = Gaussian.from_covariance(mean, covariance)
    offset = log_weight.max(1) + start.log_volume
    return Fitted(start.compose(moments), offset, np.zeros(n, bool)), mixtures.within(moments)


def loses_a_mode(fitted: Fitted, mixtures: Mixtures, modes: Candidates) -> np.ndarray:
    """Whether a point at some mode that matters would have far more weight than any that the pilots saw."""
    n, count = modes.peak.shape
    log_mass = modes.peak + modes.flat.log_volume.reshape(n, count)
    matters = log_mass > log_mass.max(1, keepdims=True) + np.log(_MATTERS)
    log_q = _log_sum(mixtures.log_parts(fitted.gaussian.whiten(modes.flat.mean.reshape(n, count, -1).mT)))
    excess = modes.peak - log_q + (fitted.gaussian.log_volume - fitted.offset)[:, None]
    return np.asarray((matters & (excess > np.log(_LOST))).any(1))


def _with_guard(
    guard: tuple[np.ndarray, np.ndarray], mean: np.ndarray, covariance: np.ndarray, share: np.ndarray
) -> Mixtures:
    share = (1 - _GUARD_SHARE) * share / share.sum(1, keepdims=True)
    return Mixtures.of(
        np.concatenate([guard[0][:, None], mean], axis=1),
        np.concatenate([guard[1][:, None], covariance], axis=1),
        np.column_stack([np.full(len(share), _GUARD_SHARE), share]),
    )


def _improved(
    old: Mixtures, u: np.ndarray, weight: np.ndarray, guard: tuple[np.ndarray, np.ndarray], whole: np.ndarray
) -> Mixtures:
    """One step of EM, in which the parts share all the points. ``whole`` is their covariance."""
    logs = old.log_parts(u)[:, 1:]
    held = weight[:, None] * np.exp(logs - _log_sum(logs)[:, None]) + np.finfo(float).tiny
    share = held.sum(2)
    mean, covariance = _moments(u, held / share[..., None], whole[:, None])
    return _with_guard(guard, mean, covariance, np.maximum(share, _LEAST_SHARE))


def _moments(u: np.ndarray, weight: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each set of weights, (subjects, sets, points). Few effective points leave it partly ``usual``."""
    weighted = u[:, None] * weight[:, :, None]
    mean = weighted.sum(3)
    covariance = weighted @ u[:, None].mT - mean[..., None] * mean[:, :, None]
    effective = 1 / np.square(weight).sum(2)[..., None, None]
    trust = effective / (effective + u.shape[1])
    return mean, trust * covariance + (1 - trust) * usual


def _flattened(log_weight: np.ndarray) -> np.ndarray:
    """The highest power of the weights, up to one, at which enough points count. They add up to one."""
    low = np.zeros((len(log_weight), 1))
    high = np.full_like(low, 2)
    for _ in range(_FLATTENINGS):
        power = (low + high) / 2
        weight = points.normalised(np.minimum(power, 1) * log_weight)[0]
        enough = np.square(weight).sum(1, keepdims=True) * weight.shape[1] < 1 / _LEAST_EFFECTIVE
        low = np.where(enough, power, low)
        high = np.where(enough, high, power)
    return points.normalised(np.minimum((low + high) / 2, 1) * log_weight)[0]


def _log_sum(logs: np.ndarray) -> np.ndarray:
    """Over the parts."""
    top = logs.max(1)
    return top + np.log(np.exp(logs - top[:, None]).sum(1))


def _normal_quantile(level: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri  # its import takes as long as a small fit

    return ndtri(level)


def _gamma_quantile(level: np.ndarray) -> np.ndarray:
    from scipy.special import gammaincinv

    return gammaincinv(_FREEDOM / 2, level)
