"""Follows a profile likelihood from the estimate, in one direction, to the limit of an interval.

The quantity may be any function of θ. A stiff quadratic penalty pulls it towards a target. Wherever the penalised fit
ends, it has the highest likelihood of all θ with that value of the quantity, so it is exactly a point of the profile.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_saem.core.problem import Problem
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.results.scales import Scales
from pymc_saem.studies.journal import Record
from pymc_saem.studies.refit import CONVERGED, Fitter

_MOST_FITS = 30  # for one limit, which usually takes four
_MOST_FAILURES = 3  # each of which halves the steps
_STEPS = 2.8  # to the limit, if the profile is a parabola
_STRIDE = 1.5  # the longest step in a logarithm or logit
_GROWTH = 4  # the most by which a step exceeds the last, where the profile is level
_INSIDE = 0.05  # of a bracket: a fit nearer to an end would teach nothing
_TOLERANCE = 0.03  # of the root of the deviance, within which the limit is interpolated
_DIFFERENCE = 1e-4  # in standard errors, for the slope of a quantity

# The width of the penalty: narrow enough to hold the fit near its target, and wide enough to be maximised easily.
_WIDTH = 0.25  # of the distance over which the root of the deviance rises by one
_WIDEST = 0.1  # in a logarithm or logit

# There is no limit once the profile has levelled off. But an estimate at a bound has a level stretch to cross first.
_LEVEL_POINTS = 4
_LEVEL_RANGE = 0.15  # of their deviances: about the error of the fits
_RISEN = 0.3  # a deviance which shows that the stretch has been crossed
_PATIENCE = 10  # points, after which it never will be; twice as many where steps are limited to a stride

# The start of a fit is moved to its target by damped Newton steps.
_NEWTON_STEPS = 8
_NEWTON_LENGTHS = (1, 0.25, 0.06)


@dataclass(frozen=True)
class Axis:
    """One quantity, on a scale without bounds: itself, a logarithm or a logit."""

    evaluation: Evaluation
    position: int
    scale: Scales
    at_bound: int = 0  # the side on which the estimate is at its bound, if it is

    @property
    def bounded(self) -> bool:
        return not self.scale.linear

    def heads_for_bound(self, side: int) -> bool:
        """Whether a walk to that side nears the bound that is closest to the estimate."""
        if self.at_bound:
            return side == self.at_bound
        scale = self.scale
        lower_is_closer = bool(scale.estimate - scale.low < scale.high - scale.estimate)
        return self.bounded and lower_is_closer == (side < 0)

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
        steps = np.eye(len(full_theta))[:, free] * _DIFFERENCE * sd
        change = self(full_theta[:, None] + steps) - self(full_theta[:, None] - steps)
        return np.asarray(change / (2 * _DIFFERENCE * sd))


@dataclass(frozen=True)
class _Pull:
    """The penalty, in the place of a log prior."""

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
    restart: np.ndarray  # the same, off any bound
    log_likelihood: float
    covariance: np.ndarray  # of the free parameters; positive on its diagonal


class _Point(NamedTuple):
    distance: float  # from the estimate, along the axis
    deviance: float
    restart: np.ndarray  # a full θ, to start nearby fits from

    @property
    def root(self) -> float:
        return float(np.sqrt(max(self.deviance, 0)))


@np.errstate(all="ignore")  # a quantity may overflow on the way to its bound
def walk(axis: Axis, side: int, peak: Peak, z: float, seed: np.random.SeedSequence, fitter: Fitter) -> Record:
    """The limit is where the deviance is z². It is the quantity's bound if there is none, and NaN if fits fail."""
    if side == axis.at_bound:  # further on, a density would only lose its digits
        return {"limit": axis.natural(side * np.inf), "values": [], "deviances": [], "status": CONVERGED}
    problem = fitter.problem
    origin = axis.at(peak.full_theta)
    top = _objective(problem, peak.full_theta, peak.log_likelihood)
    slope = axis.slope(peak.full_theta, problem.free, np.sqrt(peak.covariance.diagonal()))
    sd = float(np.sqrt(slope @ peak.covariance @ slope))
    points = [_Point(0.0, 0.0, peak.restart)]
    failures: list[str] = []
    limit = np.nan
    for stream in seed.spawn(_MOST_FITS):
        distance, unit = _next(points, z, sd, _STRIDE if axis.bounded else np.inf)
        near = min(points, key=lambda point: abs(point.distance - distance))
        distance = near.distance + (distance - near.distance) / 2 ** len(failures)

        # The likelihood pulls back with about this force, so the target is set further out.
        force = near.root + (distance - near.distance) / unit
        width = min(_WIDTH * unit, _WIDEST if axis.bounded else np.inf)
        pull = _Pull(axis, origin + side * (distance + width**2 * force / unit), width, problem.full_log_prior)
        start = _moved(axis, near.restart, problem.free, peak.covariance, origin + side * distance)
        found = fitter.fit(stream, replace(problem, full_theta=start, full_log_prior=pull))

        reached = side * (axis.at(found.full_theta) - origin) if found.maximised else np.nan
        if reached > 0:
            deviance = 2 * (top - _objective(problem, found.full_theta, found.log_likelihood))
            points.append(_Point(reached, deviance, fitter.restart(found, problem.free)))
            points.sort(key=lambda point: point.distance)
            limit = _limit(points, z, axis, side)
        else:
            failures.append("not converged" if found.maximised else found.status)
        if not np.isnan(limit) or len(failures) > _MOST_FAILURES:
            break
    failure = failures[-1] if failures else "not converged"
    return {
        "limit": axis.natural(origin + side * limit),
        "values": [axis.natural(origin + side * point.distance) for point in points[1:]],
        "deviances": [point.deviance for point in points[1:]],
        "status": failure if np.isnan(limit) else CONVERGED,
    }


def _objective(problem: Problem, full_theta: np.ndarray, log_likelihood: float) -> float:
    """What the base fit maximised."""
    return log_likelihood + float(problem.log_prior(full_theta[problem.free, None])[0])


def _bracket(points: list[_Point], z: float) -> tuple[_Point, _Point] | None:
    """The first two neighbours between which the limit lies."""
    return next(((a, b) for a, b in itertools.pairwise(points) if b.root >= z), None)


def _next(points: list[_Point], z: float, sd: float, stride: float) -> tuple[float, float]:
    """Where to fit next, and the distance over which the root of the deviance rises by one there."""
    if len(points) == 1:
        return min(sd * z / _STEPS, stride), sd
    bracket = _bracket(points, z)
    a, b = bracket or points[-2:]
    gap = b.distance - a.distance
    rise = b.root - a.root
    if bracket:
        share = float(np.clip((z - a.root) / rise, _INSIDE, 1 - _INSIDE))
        return a.distance + share * gap, gap / rise
    unit = gap / max(rise, z / _STEPS / _GROWTH)
    return b.distance + min(unit * z / _STEPS, stride), unit


def _limit(points: list[_Point], z: float, axis: Axis, side: int) -> float:
    """Its distance from the estimate. NaN while more fits are needed."""
    bracket = _bracket(points, z)
    if bracket is None:
        return np.inf if _has_levelled_off(points, axis, side) else np.nan
    a, b = bracket
    if min(z - a.root, b.root - z) >= _TOLERANCE:
        return np.nan
    return a.distance + (z - a.root) / (b.root - a.root) * (b.distance - a.distance)


def _has_levelled_off(points: list[_Point], axis: Axis, side: int) -> bool:
    last = points[-_LEVEL_POINTS:]
    if len(points) <= _LEVEL_POINTS or not np.ptp([point.deviance for point in last]) < _LEVEL_RANGE:
        return False
    if axis.bounded and last[-1].distance - last[0].distance <= 2 * _STRIDE:
        return False  # short steps would look level on any slope
    patience = 2 * _PATIENCE if axis.bounded else _PATIENCE
    return axis.heads_for_bound(side) or last[-1].deviance > _RISEN or len(points) > patience


def _moved(axis: Axis, full_theta: np.ndarray, free: np.ndarray, covariance: np.ndarray, target: float) -> np.ndarray:
    """The start for a target: Newton steps along the regression of the parameters on the quantity."""
    theta = full_theta.copy()
    sd = np.sqrt(covariance.diagonal())
    for _ in range(_NEWTON_STEPS):
        slope = axis.slope(theta, free, sd)
        gap = target - axis.at(theta)
        step = covariance @ slope / (slope @ covariance @ slope) * gap
        for length in _NEWTON_LENGTHS:
            trial = theta.copy()
            trial[free] += length * step
            if abs(target - axis.at(trial)) < abs(gap):
                theta = trial
                break
    return theta
