"""Checks, with the likelihood itself, each direction in which the information of an estimate is weak.

Where a curvature is small, it cannot tell a maximum from a ridge, a shoulder or a slope that never ends, and a normal
distribution is a poor picture of what the data allow.
"""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from pymc_saem.core.problem import Problem
from pymc_saem.integrate.covariance import Information, given
from pymc_saem.methods.profiles import STRIDE, Point, Profiler

# A parameter is weak if any of these holds.
_WEAK_INFLATION = 30  # not knowing the others multiplies its variance by more than this
_WEAK_LOG = 0.75  # it is a logarithm whose standard error, times the root of that factor, is above this
_WEAK_DROP = 10  # it is a logarithm, and if that of an sd, a normal draw would fall so far below the maximum...
_RARE_DRAW = 2.6  # ...at this many standard errors, which is once in 200
_WEAK_SCORES = 0.15  # the subjects' scores give it less than this share of the variance that the information does...
_FEW_SUBJECTS = 20  # ...or a smaller share with fewer subjects than this, among whom that can be chance

_AS_FORESEEN = 0.2  # a profile is a quadratic if its first points are a stride away, to within this share
_ENOUGH_QUADRATICS = 3  # after so many in a row, the less weak directions are taken on trust
_LEVEL = 0.05  # a point whose drop is surely less is level with the estimate
_LEVEL_ERRORS = 2
_HIGHER = 0.1  # a point that rises by this, beyond...
_HIGHER_ERRORS = 4  # ...so many of its errors, shows that the estimate is no maximum
_FARTHEST_LOG = 30  # of a draw from its estimate, so that its exponential is finite


@dataclass(frozen=True)
class Curve:
    """A profile that is no quadratic, from its lowest point to its highest."""

    pivot: int
    roots: np.ndarray  # the signed root of each point's deviance
    steps: np.ndarray  # (points, parameters) from the estimate

    @classmethod
    def through(cls, pivot: int, top: Point, below: list[Point], above: list[Point]) -> "Curve":
        outwards = [np.maximum.accumulate([0, *(point.root for point in side)]) for side in (below, above)]
        thetas = np.array([point.theta for point in (*below[::-1], top, *above)])
        return cls(pivot, np.concatenate([-outwards[0][:0:-1], outwards[1]]), thetas - top.theta)

    def at(self, roots: np.ndarray) -> np.ndarray:
        """The steps that have these signed roots, (parameters, draws). Beyond its ends the curve stays there."""
        from scipy.interpolate import CubicSpline

        own = self.steps[:, self.pivot]
        if len(own) == 1:
            return np.zeros((self.steps.shape[1], len(roots)))
        return CubicSpline(own, self.steps)(np.interp(roots, self.roots, own)).T


@dataclass(frozen=True)
class Shape:
    """What is known of the likelihood about an estimate."""

    information: Information
    curves: tuple[Curve, ...] = ()  # each with the pivots of the earlier ones held
    higher: np.ndarray | None = None  # a θ with a higher likelihood, if one was found

    def steps(self, rng: np.random.Generator, bounded: np.ndarray, count: int) -> np.ndarray:
        """Draws of θ less the estimate: along the curves, and otherwise from the asymptotic normal distribution.

        What is at a bound, or along a flat direction, stays at the estimate.
        """
        covariance = np.nan_to_num(self.information.covariance)
        for curve in self.curves:
            covariance = given(covariance, curve.pivot)
        sd = np.sqrt(covariance.diagonal())
        unit = np.where(sd > 0, sd, 1)
        values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
        steps = sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ rng.standard_normal((len(sd), count))
        for curve in self.curves:
            steps += curve.at(rng.standard_normal(count))
        return np.where(bounded[:, None], np.clip(steps, -_FARTHEST_LOG, _FARTHEST_LOG), steps)


def probed(profiler: Profiler, information: Information, outer: np.ndarray) -> Shape:
    """Profile the weakest parameter, hold it, and go on until none is weak. ``outer`` is that of the scores."""
    problem = profiler.survey.problem
    shape = Shape(information)
    covariance = information.covariance
    quadratics = 0
    while quadratics < _ENOUGH_QUADRATICS and shape.higher is None:
        weakness = np.where(profiler.moving, _weakness(problem, information.matrix, covariance, outer), 0)
        if not weakness.max(initial=0) > 1:
            break
        pivot = int(weakness.argmax())
        sides = _sides(profiler, covariance[:, pivot], pivot)
        quadratics = quadratics + 1 if sides is None else 0
        if sides is not None:
            shape = _with_profile(shape, profiler, pivot, *sides)
        covariance = given(covariance, pivot)
        profiler = replace(profiler, moving=profiler.moving & (np.arange(len(weakness)) != pivot))
    return shape


def _weakness(problem: Problem, matrix: np.ndarray, covariance: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Of each parameter: above one if it is weak."""
    n = problem.n_subjects
    variance = covariance.diagonal()
    inflation = variance * matrix.diagonal()
    by_scores = np.einsum("ki,ij,kj->k", covariance, outer, covariance)
    of_logs = np.fmax(variance * inflation / _WEAK_LOG**2, _rare_drop(np.sqrt(variance), n) / _WEAK_DROP)
    unfelt = _WEAK_SCORES * min(1, n / _FEW_SUBJECTS) * variance / by_scores
    return np.fmax.reduce([inflation / _WEAK_INFLATION, np.where(problem.bounded, of_logs, 0), unfelt])


def _rare_drop(error: np.ndarray, n: int) -> np.ndarray:
    """Of a rare, high draw of a log sd with this standard error, if the model were n groups with a random level."""
    share = np.minimum(1 / (error * np.sqrt(2 * n)), 1)  # of the levels' variance, in that of a group's mean
    ratio = 1 + share * np.expm1(2 * _RARE_DRAW * np.minimum(error, 1))
    return n / 2 * (np.log(ratio) + 1 / ratio - 1)


def _sides(profiler: Profiler, column: np.ndarray, pivot: int) -> tuple[list[Point], list[Point]] | None:
    """The points of a profile below the estimate and above it. None if its first ones show it to be a quadratic."""
    step = profiler.first_step(column, pivot)
    downwards = profiler.side(pivot, -step)
    upwards = profiler.side(pivot, step)
    below = list(islice(downwards, 1))
    above = list(islice(upwards, 1))

    def is_as_foreseen(point: Point) -> bool:
        moved = point.theta - profiler.top.theta
        foreseen = abs(moved[pivot]) / np.sqrt(column[pivot])
        bend = moved - moved[pivot] * column / column[pivot]
        misses = abs(foreseen - STRIDE), abs(point.root - foreseen) - point.error
        return bool(max(misses) < _AS_FORESEEN * STRIDE and bend @ profiler.matrix @ bend < 1)

    if below and above and all(map(is_as_foreseen, below + above)):
        return None
    return [*below, *downwards], [*above, *upwards]


def _with_profile(shape: Shape, profiler: Profiler, pivot: int, below: list[Point], above: list[Point]) -> Shape:
    points = below + above
    higher = [point for point in points if -point.drop > _HIGHER + _HIGHER_ERRORS * point.error]
    if higher:
        return replace(shape, higher=min(higher, key=lambda point: point.drop).theta)
    if not points or _is_a_ridge(profiler, shape.information, pivot, points):
        return replace(shape, information=shape.information.flat_along(pivot))
    return replace(shape, curves=(*shape.curves, Curve.through(pivot, profiler.top, below, above)))


def _is_a_ridge(profiler: Profiler, information: Information, pivot: int, points: list[Point]) -> bool:
    """Whether a point is level with the estimate, though some parameter alone could not have moved so far unfelt.

    Every likelihood is level near a bound, so a logarithm's own move counts only if the others make up for it.
    """
    felt = np.sqrt(np.abs(information.matrix.diagonal()))
    inflation = information.covariance[pivot, pivot] * felt[pivot] ** 2
    if profiler.survey.problem.bounded[pivot] and inflation < _WEAK_INFLATION:
        felt[pivot] = 0
    level = (point for point in points if point.drop + _LEVEL_ERRORS * point.error < _LEVEL)
    return any(np.max(felt * np.abs(point.theta - profiler.top.theta)) > 1 for point in level)
