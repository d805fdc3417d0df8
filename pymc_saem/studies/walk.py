"""Follows a profile likelihood from the estimate, in one direction, to the limit of an interval.

The quantity may be any function of θ. A stiff quadratic penalty pulls it towards a target. Wherever the penalised fit
ends, it has the highest likelihood of all θ with that value of the quantity, so it is exactly a point of the profile.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_saem.model.evaluation import Evaluation
from pymc_saem.results.scales import Scales
from pymc_saem.studies.refit import CONVERGED, Fitter

_FITS = 30
_POINTS = 2.8  # steps to the limit, if the profile is a parabola
_STRIDE = 1.5  # the longest step in a logarithm or logit
_TOLERANCE = 0.03  # of the root of the deviance, within which the limit is interpolated


@dataclass(frozen=True)
class Axis:
    """One quantity, on a scale without bounds: itself, a logarithm or a logit."""

    evaluation: Evaluation
    position: int
    scale: Scales

    @property
    def bounded(self) -> bool:
        return not self.scale.linear

    def __call__(self, full_theta: np.ndarray) -> np.ndarray:
        """For (parameters, draws)."""
        return self.scale.forward(self.evaluation(full_theta)[0][self.position])

    def natural(self, u: float) -> float:
        if np.isinf(u):
            return float(self.scale.low if u < 0 else self.scale.high)
        return float(self.scale.backward(np.array(u)))

    def at(self, full_theta: np.ndarray) -> float:
        return float(self(full_theta[:, None])[0])

    def slope(self, full_theta: np.ndarray, free: np.ndarray, sd: np.ndarray) -> np.ndarray:
        steps = np.eye(len(full_theta))[:, free] * 1e-4 * sd
        return np.asarray(self(full_theta[:, None] + steps) - self(full_theta[:, None] - steps)) / (2e-4 * sd)


@dataclass(frozen=True)
class _Pull:
    axis: Axis
    target: float
    width: float
    log_prior: Callable[[np.ndarray], np.ndarray] | None

    def __call__(self, full_theta: np.ndarray) -> np.ndarray:
        penalty = np.square((self.axis(full_theta) - self.target) / self.width) / 2
        return np.asarray((self.log_prior(full_theta) if self.log_prior else 0) - penalty)


@dataclass(frozen=True)
class Peak:
    """The maximum that profiles start from."""

    full_theta: np.ndarray
    restart: np.ndarray
    log_likelihood: float
    covariance: np.ndarray  # of the free parameters; positive on its diagonal


class _Point(NamedTuple):
    distance: float  # from the estimate, along the axis
    deviance: float
    restart: np.ndarray

    @property
    def root(self) -> float:
        return float(np.sqrt(max(self.deviance, 0)))


def walk(axis: Axis, side: int, peak: Peak, z: float, seed: np.random.SeedSequence, fitter: Fitter) -> dict[str, Any]:
    """The limit is where the deviance is z². It is the quantity's bound if there is none, and NaN if fits fail."""
    problem = fitter.problem

    def objective(full_theta: np.ndarray, log_likelihood: float) -> float:
        return log_likelihood + float(problem.log_prior(full_theta[problem.free, None])[0])

    with np.errstate(all="ignore"):
        origin, top = axis.at(peak.full_theta), objective(peak.full_theta, peak.log_likelihood)
        slope = axis.slope(peak.full_theta, problem.free, np.sqrt(peak.covariance.diagonal()))
        sd = float(np.sqrt(slope @ peak.covariance @ slope))
        scale = axis.scale
        to_bound = bool(scale.estimate - scale.low < scale.high - scale.estimate) == (side < 0) and axis.bounded
        points, limit, failures = [_Point(0.0, 0.0, peak.restart)], np.nan, list[str]()
        for stream in seed.spawn(_FITS):
            distance, unit = _next(points, z, sd, _STRIDE if axis.bounded else np.inf)
            near = min(points, key=lambda point: abs(point.distance - distance))
            distance = near.distance + (distance - near.distance) / 2 ** len(failures)
            # The likelihood pulls back with about this force, so the target is set further out.
            width, force = (
                min(0.25 * unit, 0.1 if axis.bounded else np.inf),
                near.root + (distance - near.distance) / unit,
            )
            pull = _Pull(axis, origin + side * (distance + width**2 * force / unit), width, problem.full_log_prior)
            theta = _moved(axis, near.restart, problem.free, peak.covariance, origin + side * distance)
            found = fitter.fit(stream, replace(problem, full_theta=theta, full_log_prior=pull))
            reached = side * (axis.at(found.full_theta) - origin) if found.maximised else np.nan
            if not reached > 0:
                failures.append(found.status if not found.maximised else "not converged")
                if len(failures) > 3:
                    break
                continue
            deviance = 2 * (top - objective(found.full_theta, found.log_likelihood))
            points = sorted(
                [*points, _Point(reached, deviance, fitter.restart(found, problem.free))], key=lambda p: p[0]
            )
            limit = _limit(points, z, axis.bounded, to_bound)
            if not np.isnan(limit):
                break
        return {
            "limit": axis.natural(origin + side * limit),
            "values": [axis.natural(origin + side * point.distance) for point in points[1:]],
            "deviances": [point.deviance for point in points[1:]],
            "status": CONVERGED if not np.isnan(limit) else failures[-1] if failures else "not converged",
        }


def _bracket(points: list[_Point], z: float) -> tuple[_Point, _Point] | None:
    return next(((a, b) for a, b in itertools.pairwise(points) if b.root >= z), None)


def _next(points: list[_Point], z: float, sd: float, stride: float) -> tuple[float, float]:
    """Where to fit next, and the distance over which the root of the deviance rises by one there."""
    if bracket := _bracket(points, z):
        a, b = bracket
        unit = (b.distance - a.distance) / (b.root - a.root)
        return a.distance + float(np.clip((z - a.root) / (b.root - a.root), 0.05, 0.95)) * (
            b.distance - a.distance
        ), unit
    if len(points) == 1:
        return min(sd * z / _POINTS, stride), sd
    a, b = points[-2:]
    last = b.distance - a.distance
    unit = last / max(b.root - a.root, z / _POINTS / 4)
    return b.distance + min(unit * z / _POINTS, stride), unit


def _limit(points: list[_Point], z: float, bounded: bool, to_bound: bool) -> float:
    """NaN while more fits are needed. ``to_bound`` is whether the walk heads for the bound nearest the estimate."""
    if bracket := _bracket(points, z):
        a, b = bracket
        if min(z - a.root, b.root - z) < _TOLERANCE:
            return a.distance + (z - a.root) / (b.root - a.root) * (b.distance - a.distance)
        return np.nan
    level = len(points) > 4 and np.ptp([point.deviance for point in points[-4:]]) < 0.15
    # An estimate at a bound has a level stretch to cross before the deviance begins to rise.
    far = to_bound or points[-1].deviance > 0.3 or len(points) > (20 if bounded else 10)
    long = points[-1].distance - points[-4].distance > 2 * _STRIDE if level and bounded else True
    return np.inf if level and far and long else np.nan


def _moved(axis: Axis, full_theta: np.ndarray, free: np.ndarray, covariance: np.ndarray, target: float) -> np.ndarray:
    """The start for a target: Newton steps along the regression of the parameters on the quantity."""
    theta, sd = full_theta.copy(), np.sqrt(covariance.diagonal())
    for _ in range(8):
        slope, gap = axis.slope(theta, free, sd), target - axis.at(theta)
        step = covariance @ slope / (slope @ covariance @ slope) * gap
        for length in (1, 0.25, 0.06):
            trial = theta.copy()
            trial[free] += length * step
            if abs(target - axis.at(trial)) < abs(gap):
                theta = trial
                break
    return theta
