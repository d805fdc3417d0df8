"""Checks, with the likelihood itself, each direction in which the information of an estimate is weak.

Where a curvature is small, it cannot tell a maximum from a ridge, a shoulder or a slope that never ends, and a normal
distribution is a poor picture of what the data allow.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem._util.stages import stage
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.covariance import Information, given
from pymc_saem.methods.profiles import STRIDE, Point, Profiler

# A parameter is weak if any of these holds.
_WEAK_INFLATION = 30  # not knowing the others multiplies its variance by more than this
_WEAK_LOG = 0.75  # it is a logarithm whose standard error, times the root of that factor, is above this
_WEAK_SCORES = 0.15  # the subjects' scores give it less than this share of the variance that the information does...
_FEW_SUBJECTS = 20  # ...or a smaller share with fewer subjects than this, among whom that can be chance

# Beyond so many operations of all subjects' densities, a whole profile would take longer than the fit. Only a ridge or
# a shoulder is then looked for, from one point on each side, and the variance must be inflated this much more.
_COSTLY = 3e5
_COSTLY_INFLATION = 10
_BLURRED = 0.5  # the same holds if a point's height has such an error: each would need the points of a whole fit
_SURE_WIDENING = 0.2  # a logarithm that widens or narrows the prior at this rate is that of a variance, or of its like

_AS_FORESEEN = 0.2  # a profile is a quadratic if its first points are a stride away, to within this share
_ENOUGH_QUADRATICS = 3  # after so many in a row, the less weak directions are taken on trust
_LEVEL = 0.05  # a point whose drop is surely less is level with the estimate
_LEVEL_ERRORS = 2
_HIGHER = 0.1  # a point that rises by this, beyond...
_HIGHER_ERRORS = 4  # ...so many of its errors, shows that the estimate is no maximum
_FARTHEST_LOG = 30  # of a draw from its estimate, so that its exponential is finite


@frozen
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
        return CubicSpline(own, self.steps)(np.interp(roots, self.roots, own)).T


@frozen
class Shape:
    """What is known of the likelihood about an estimate."""

    information: Information
    widening: np.ndarray  # as in `Estimate`
    curves: tuple[Curve, ...] = ()  # each with the pivots of the earlier ones held
    higher: np.ndarray | None = None  # a θ with a higher likelihood, if one was found

    @property
    def powers(self) -> np.ndarray:
        """The power of each positive parameter that is an sd, if one is: 1/2 for a variance, -1/2 for a precision."""
        return np.where(np.abs(self.widening) > _SURE_WIDENING, np.clip(self.widening, -1, 1), 1)

    def steps(self, rng: np.random.Generator, problem: Problem, count: int) -> np.ndarray:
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
        steps = self._reined_in(steps, sd, problem.n_subjects)
        for curve in self.curves:
            steps += curve.at(rng.standard_normal(count))
        return np.where(problem.bounded[:, None], np.clip(steps, -_FARTHEST_LOG, _FARTHEST_LOG), steps)

    def _reined_in(self, steps: np.ndarray, error: np.ndarray, n: int) -> np.ndarray:
        """Shorten the steps that widen a variance, where a normal logarithm would go much too far.

        What is nearly normal is the logarithm of the variance plus the noise with which each effect is seen. The
        standard error says what share of that sum the variance is.
        """
        which = (np.abs(self.widening) > _SURE_WIDENING) & (error > 0)
        power = self.powers[which, None]
        effects = n * np.maximum(np.abs(self.widening[which, None]), 1)
        share = np.minimum(1 / (np.abs(power) * error[which, None] * np.sqrt(2 * effects)), 1)
        wider = np.maximum(2 * power * steps[which], 0)
        steps[which] += (np.log1p(np.expm1(share * wider) / share) - wider) / (2 * power)
        return steps


@stage("weak directions")
def probed(profiler: Profiler, shape: Shape, outer: np.ndarray) -> Shape:
    """Profile the weakest parameter, hold it, and go on until none is weak. ``outer`` is that of the scores."""
    problem = profiler.survey.problem
    covariance = shape.information.covariance
    costly = not 0 < problem.n_subjects * problem.cost < _COSTLY

    def weaknesses() -> np.ndarray:
        return np.where(profiler.moving, _weakness(problem, shape, covariance, outer, costly), 0)

    if not costly and np.any(weaknesses() > 1):
        costly = profiler.blur() > _BLURRED
    quadratics = 0
    while quadratics < _ENOUGH_QUADRATICS and shape.higher is None:
        weakness = weaknesses()
        if not weakness.max(initial=0) > 1:
            break
        pivot = int(weakness.argmax())
        sides = _sides(profiler, covariance[:, pivot], pivot, costly)
        quadratics = quadratics + 1 if sides is None else 0
        if sides is not None:
            shape = _with_profile(shape, profiler, pivot, *sides, costly)
        covariance = given(covariance, pivot)
        profiler = replace(profiler, moving=profiler.moving & (np.arange(len(weakness)) != pivot))
    return shape


def _weakness(problem: Problem, shape: Shape, covariance: np.ndarray, outer: np.ndarray, costly: bool) -> np.ndarray:
    """Of each parameter: above one if it is weak."""
    variance = covariance.diagonal()
    inflation = variance * shape.information.matrix.diagonal()
    by_scores = np.einsum("ki,ij,kj->k", covariance, outer, covariance)
    unfelt = _WEAK_SCORES * min(1, problem.n_subjects / _FEW_SUBJECTS) * variance / by_scores
    if costly:
        return np.fmax(inflation / (_WEAK_INFLATION * _COSTLY_INFLATION), unfelt)
    of_logs = problem.bounded * shape.powers**2 * variance * inflation / _WEAK_LOG**2
    return np.fmax.reduce([inflation / _WEAK_INFLATION, of_logs, unfelt])


def _sides(profiler: Profiler, column: np.ndarray, pivot: int, costly: bool) -> tuple[list[Point], list[Point]] | None:
    """The points of a profile below the estimate and above it. None if its first ones show it to be a quadratic."""

    def is_as_foreseen(point: Point | None) -> bool:
        if point is None:
            return False
        moved = point.theta - profiler.top.theta
        foreseen = abs(moved[pivot]) / np.sqrt(column[pivot])
        bend = moved - moved[pivot] * column / column[pivot]
        misses = abs(foreseen - STRIDE), abs(point.root - foreseen) - point.error
        return bool(max(misses) < _AS_FORESEEN * STRIDE and bend @ profiler.matrix @ bend < 1)

    # An intercept and the slope of a calendar year are tied so closely that a short step would look level.
    if all(map(is_as_foreseen, profiler.whole_stride(column, pivot))):
        return None
    step = profiler.first_step(column, pivot)
    downwards = profiler.side(pivot, -step)
    upwards = profiler.side(pivot, step)
    below = list(islice(downwards, 1))
    above = list(islice(upwards, 1))
    if below and above and all(map(is_as_foreseen, below + above)):
        return None
    if costly:
        return below, above
    return [*below, *downwards], [*above, *upwards]


def _with_profile(
    shape: Shape, profiler: Profiler, pivot: int, below: list[Point], above: list[Point], costly: bool
) -> Shape:
    points = below + above
    higher = [point for point in points if -point.drop > _HIGHER + _HIGHER_ERRORS * point.error]
    if higher:
        return replace(shape, higher=min(higher, key=lambda point: point.drop).theta)
    if _is_a_ridge(profiler, shape.information, pivot, points):
        return replace(shape, information=shape.information.flat_along(pivot))
    if not (below and above) or costly:
        return shape
    return replace(shape, curves=(*shape.curves, Curve.through(pivot, profiler.top, below, above)))


def _is_a_ridge(profiler: Profiler, information: Information, pivot: int, points: list[Point]) -> bool:
    """Whether a point is level with the estimate, though some parameter alone could not have moved so far unfelt.

    Every likelihood is level near a bound, so a logarithm's own move counts only if the others make up for it.
    """
    felt = np.sqrt(np.abs(information.matrix.diagonal()))
    inflation = information.covariance[pivot, pivot] * felt[pivot] ** 2
    if profiler.survey.problem.bounded[pivot] and inflation < _WEAK_INFLATION:
        felt[pivot] = 0
    level = [x.theta - profiler.top.theta for x in points if max(x.drop, -_HIGHER) + _LEVEL_ERRORS * x.error < _LEVEL]
    if not points:  # the profile could not be followed, which leaves the information's own word
        step = profiler.first_step(information.covariance[:, pivot], pivot)
        level = [step] if step @ information.matrix @ step / 2 < _LEVEL else []
    return any(np.max(felt * np.abs(step)) > 1 for step in level)
