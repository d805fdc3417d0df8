"""Follows the profile likelihood of one parameter away from an estimate, to see what the information cannot."""

from collections.abc import Iterator

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.metric import Metric, longest_step
from pymc_saem.methods.aims import Aims
from pymc_saem.methods.survey import Survey

STRIDE = 1.5  # standard errors: the first step, unless that would take some parameter far...
_LOG_STRIDE = 0.75  # ...which for a logarithm is this...
_SHARE_STRIDE = 0.5  # ...and for another parameter this share of its value, or...
_UNITS_STRIDE = 30  # ...so many of the standard errors that it would have if the others were known
_GROWTH = 1.5  # of the step, from one point to the next
_STEPS = 7  # on each side, at most: they take a logarithm far enough to stand for its bound
_FARTHEST_LOG = 6  # beyond, a density may lose its digits
_RULED_OUT = 3  # the signed root of the deviance at which a side ends
_LEAP = 3  # a step over which that grows by more may have leapt over something, and is halved
_PLATEAU = 0.02  # a side also ends once a step of a logarithm, at least 1 long, changes the height by less

_CORRECTIONS = 6  # Newton steps of the other parameters at one point, at most
_LEAST_GAIN = 0.05  # they end when the next would gain less than this, and...
_GAIN_SHARE = 0.1  # ...this share of the drop
_NOISY = 0.1  # the Monte Carlo error of a drop beyond which the score, which has less, is the better guide
_TRAPEZOID = 0.2  # about the relative error of that rule over a step


@frozen
class Point:
    theta: np.ndarray
    drop: float  # of the log-likelihood, below the estimate's
    error: float  # the Monte Carlo error of that
    slope: float = 0.0  # of the profile

    @property
    def root(self) -> float:
        """Of the deviance: the distance in standard errors, if the likelihood is a quadratic."""
        return float(np.sqrt(2 * max(self.drop, 0)))


@frozen
class Profiler:
    """About the maximum near a survey. The parameters that are not ``moving`` stay as they are."""

    survey: Survey
    top: Point
    height: float  # at the top
    matrix: np.ndarray  # the information there
    scale: np.ndarray
    aims: Aims
    moving: np.ndarray

    def blur(self) -> float:
        """The Monte Carlo error of a point's height, as it is at the top."""
        return Survey.at(self.survey.problem, self.survey.shards, self.top.theta, self.scale, self.aims.glance).error

    def first_step(self, column: np.ndarray, pivot: int) -> np.ndarray:
        """Along the pivot's ``column`` of the covariance, which is the profile's tangent."""
        step = STRIDE * column / np.sqrt(column[pivot])
        unit = 1 / np.sqrt(np.abs(self.matrix.diagonal()))
        far = np.maximum(_SHARE_STRIDE * np.abs(self.top.theta), _UNITS_STRIDE * unit)
        far[self.survey.problem.bounded] = _LOG_STRIDE
        return step / np.max(np.abs(step) / far, initial=1)

    def whole_stride(self, column: np.ndarray, pivot: int) -> Iterator[Point | None]:
        """The points a stride below and above, where `first_step` falls short of them, but for no logarithm's sake."""
        step = STRIDE * column / np.sqrt(column[pivot])
        shortened = not np.array_equal(step, self.first_step(column, pivot))
        if not shortened or np.any(np.abs(step[self.survey.problem.bounded]) > _LOG_STRIDE):
            yield None
            return
        for sign in (-1, 1):
            yield self._highest(self.survey, self.top, sign * step, pivot)[1]

    def side(self, pivot: int, step: np.ndarray) -> Iterator[Point]:
        """Points further and further out, until the likelihood rules the pivot out or no longer changes."""
        logarithm = self.survey.problem.bounded[pivot]
        survey = self.survey
        last = self.top
        for _ in range(_STEPS):
            there, point = self._highest(survey, last, step, pivot)
            if point is None or point.root > last.root + _LEAP:
                step = step / 2
                continue
            yield point
            level = abs(point.drop - last.drop) < _PLATEAU and abs(step[pivot]) >= 1 and point.drop > _PLATEAU
            far = abs(point.theta[pivot] - self.top.theta[pivot]) > _FARTHEST_LOG
            if point.root > _RULED_OUT or (logarithm and (level or far)):
                return
            step = _GROWTH * (point.theta - last.theta)
            survey = there
            last = point

    def _highest(self, near: Survey, last: Point, ahead: np.ndarray, pivot: int) -> tuple[Survey, Point | None]:
        """Maximise over the other parameters, from a step ``ahead`` of the last point. No point if that fails."""
        problem = near.problem
        theta = last.theta + ahead
        rest = self.moving & (np.arange(len(theta)) != pivot)
        high = longest_step(problem.bounded[rest])
        block = np.ix_(rest, rest)
        matrix = self.matrix
        best = None
        for correction in range(_CORRECTIONS):
            survey = Survey.at(problem, (best or near).shards, theta, self.scale, self.aims.glance)
            if not np.isfinite(survey.height + survey.score.sum()):
                break
            if best is not None and survey.is_below(best):
                theta = (theta + best.theta) / 2
                continue
            best = survey
            if correction:  # the information at the top has not served
                metric = Metric.of(matrix, problem.bounded, self.scale)
                matrix = survey.evidence(theta, metric, self.aims, survey.kinks, problem.prior_only, np.inf).matrix
            metric = Metric.of(matrix[block], problem.bounded[rest], self.scale[rest])
            step = np.zeros(len(theta))
            step[rest] = metric.step(survey.score[rest], -high, high)
            noise = np.sum(metric.root * (survey.score_noise[block] @ metric.root)) / 2
            gain = max(step @ survey.score / 2 - noise, 0)
            theta = theta + step
            point = self._point(survey, last, theta, gain, pivot, survey.score[pivot] - matrix[pivot] @ step)
            if gain < _LEAST_GAIN + _GAIN_SHARE * abs(point.drop) + noise + self.top.error:
                return survey, point
        return near, None

    def _point(self, survey: Survey, last: Point, theta: np.ndarray, gain: float, pivot: int, slope: float) -> Point:
        """Its drop comes from the heights or, if those are noisy, from the slopes by the trapezoid rule."""
        error = float(np.hypot(self.top.error, survey.error))
        if error < _NOISY:
            return Point(theta, self.height - survey.height - gain, error, slope)
        length = theta[pivot] - last.theta[pivot]
        change = -length * (last.slope + slope) / 2
        errors = last.error, _TRAPEZOID * change, length * np.sqrt(survey.score_noise[pivot, pivot]) / 2
        return Point(theta, last.drop + change, float(np.linalg.norm(errors)), slope)
