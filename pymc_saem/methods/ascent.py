"""Maximises an objective that has no Monte Carlo error: quasi-Newton steps, checked by a Hessian from differences.

Lengths and distances are in standard errors, unless they are said to be of a logarithm.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.covariance import BOUNDARY, Evidence, Information
from pymc_saem.integrate.metric import Metric, longest_step

_ARRIVED = 0.002  # quasi-Newton steps end this near to where they take the optimum to be
_CONFIRMED = 0.01  # the Hessian must then put it this near...
_NEAR_ENOUGH = 0.2  # ...or this near, if no step gains: at most 0.02 of log-likelihood is then left
_ROUNDS = 8  # each of quasi-Newton steps and a Hessian; one is usual
_STEPS = 40  # in a round, and...
_STEPS_EACH = 2  # ...so many more for each parameter
_MEMORY = 30  # secants; older ones were taken too far away
_RECENT = 2  # secants that are kept after a step that is longer than...
_FAR = 10  # ...this, over which the curvature changes
_LEAST_BEND = 0.2  # Powell's damping: one secant lowers the curvature along it to no less than this share
_LONGEST = 3  # a step is no longer than this and twice √n, which is about one subject's standard error
_TRIALS = 12  # of a step's length
_SHORTENING = (0.1, 0.5)  # the range of the factor from one trial to the next
_ENOUGH_RISE = 1e-4  # Armijo's share of the rise that the slope promises
_LEAST_RISE = 1e-7  # a step that promises less is lost in the error of the heights
# A logarithm rests once its score has fallen so low, and the subjects' squared scores too. It is then as good as at its
# bound, and further on its derivatives would be rounding.
_SPENT_SCORE = 3e-4
_SPENT_OUTER = 1e-4
_STRIDE = 1.2  # of a logarithm that is on its way to or from a bound
_LONGEST_LOG = 0.4  # a direction is shortened until one standard error along it moves no logarithm by more...
_LONGEST_UNITS = 30  # ...and no other parameter by more of its conditional standard errors


class Point(Protocol):
    """The objective at one θ, with the log prior's part. All but the height may be computed when first asked for."""

    @property
    def theta(self) -> np.ndarray: ...

    @property
    def height(self) -> float:
        """Not finite where the objective cannot be computed."""

    @property
    def score(self) -> np.ndarray: ...

    @property
    def outer(self) -> np.ndarray:
        """A cheap guess of the information that is never indefinite, such as the outer product of subjects' scores."""


P = TypeVar("P", bound=Point)


class Objective(Protocol[P]):
    def at(self, theta: np.ndarray, near: P) -> P:
        """``near`` is a point from which inner searches may begin."""

    def rechecked(self, point: P) -> P:
        """The point itself, unless searches from afar find better inner modes than those that were followed to it."""


@frozen
class Memory:
    """What the steps of a round have learnt of the curvature."""

    steps: tuple[np.ndarray, ...] = ()
    falls: tuple[np.ndarray, ...] = ()  # of the score, over each step
    hessian: np.ndarray | None = None  # the information by differences, at the end of the last round
    taken: int = 0  # steps in this round
    rounds: int = 0  # that are over
    resting: np.ndarray | None = None  # the sign of the score with which each logarithm came to rest, or zero

    def after(self, step: np.ndarray, fall: np.ndarray) -> "Memory":
        kept = _RECENT if step @ fall > _FAR**2 else _MEMORY
        steps = (*self.steps, step)[-kept:]
        falls = (*self.falls, fall)[-kept:]
        return replace(self, steps=steps, falls=falls, taken=self.taken + 1)

    def updated(self, curvature: np.ndarray) -> np.ndarray:
        """A positive definite matrix after the BFGS update for each secant."""
        for step, fall in zip(self.steps, self.falls, strict=True):
            foreseen = curvature @ step
            bend = step @ foreseen
            if not bend > 0:
                continue
            if step @ fall < _LEAST_BEND * bend:
                weight = (1 - _LEAST_BEND) * bend / (bend - step @ fall)
                fall = weight * fall + (1 - weight) * foreseen
            curvature = curvature + np.outer(fall, fall) / (step @ fall) - np.outer(foreseen, foreseen) / bend
        return curvature


@frozen
class Summit:
    """What is known of the objective where an ascent has ended."""

    information: Information
    metric: Metric
    towards_bound: np.ndarray  # this and the rest are as in `Marginal`
    distance: float
    fault: str | None


@frozen
class Stage(Generic[P]):
    """Where an ascent has got to. It can go on from any stage's point and memory."""

    point: P
    memory: Memory
    moved: bool  # whether the point is a new one
    summit: Summit | None = None  # in the last stage alone


@frozen
class Ascent(Generic[P]):
    objective: Objective[P]
    bounded: np.ndarray  # whether each parameter is a logarithm or logit
    scale: np.ndarray  # as in `Estimate`
    n_subjects: int  # whose scores make up `Point.outer`
    difference: float  # the step by which the score is differenced

    def stages(self, point: P, memory: Memory) -> Iterator[Stage[P]]:
        """One after each step, and one before each Hessian. The point must have a finite height."""
        while True:
            stage = self._quasi_newton(point, memory)
            if stage is not None:
                point = stage.point
                memory = stage.memory
                yield stage
                continue
            last = memory.rounds + 1 >= _ROUNDS
            rechecked = self.objective.rechecked(point)
            if rechecked is not point and not last:
                point = rechecked
                memory = replace(memory, taken=0, rounds=memory.rounds + 1)
                continue
            point = rechecked
            yield Stage(point, memory, moved=False)

            information = Information.of(self.evidence(point, self.metric(point, memory)), self.bounded)
            distance = _distance(point, information)
            confirmed = distance < _CONFIRMED and information.definite
            step = information.step(point.score, self.bounded, np.full(len(self.bounded), _STRIDE))
            higher = None if confirmed or last else self._along(point, step)
            if higher is None:
                yield Stage(point, memory, moved=False, summit=self._summit(point, information))
                return
            point = higher
            memory = Memory(hessian=information.matrix, rounds=memory.rounds + 1)
            yield Stage(point, memory, moved=True)

    def metric(self, point: P, memory: Memory) -> Metric:
        """The best that is known of the information."""
        base = Metric.of(self._guess(point) if memory.hessian is None else memory.hessian, self.bounded, self.scale)
        half = base.vectors * np.sqrt(base.values) / base.unit[:, None]
        return Metric.of(memory.updated(half @ half.T), self.bounded, self.scale)

    def _guess(self, point: P) -> np.ndarray:
        """An outer product of few scores is singular, or nearly so, and leans on its diagonal."""
        outer = point.outer
        lean = min(len(outer) / self.n_subjects, 1) ** 4
        return outer + lean * np.diag(outer.diagonal())

    def _quasi_newton(self, point: P, memory: Memory) -> Stage[P] | None:
        """None when the round is over."""
        if memory.taken >= _STEPS + _STEPS_EACH * len(self.bounded) or not len(self.bounded):
            return None
        metric = self.metric(point, memory)
        resting = self._resting(point, memory)
        moving = resting == 0
        high = longest_step(self.bounded[moving])
        step = np.zeros(len(moving))
        step[moving] = metric.block(moving).step(point.score[moving], -high, high)
        length = metric.length(step)
        if not length > _ARRIVED:
            return None
        longest = _LONGEST + 2 * np.sqrt(self.n_subjects)
        higher = self._along(point, step * min(1, longest / length))
        if higher is None:
            return None
        memory = memory.after(higher.theta - point.theta, point.score - higher.score)
        return Stage(higher, replace(memory, resting=resting), moved=True)

    def _resting(self, point: P, memory: Memory) -> np.ndarray:
        """As in `Memory`. A logarithm moves again if its score turns, or grows."""
        if memory.resting is None:
            return np.zeros(len(self.bounded))
        size = np.abs(point.score)
        sign = np.sign(point.score)
        spent = self.bounded & (size < _SPENT_SCORE) & (point.outer.diagonal() < _SPENT_OUTER)
        fading = (sign * memory.steps[-1] > 0) & (sign * memory.falls[-1] > 0)
        return sign * (spent & (fading | (sign == memory.resting)))

    def _along(self, point: P, step: np.ndarray) -> P | None:
        """A higher point along a step, which is shortened until it has one."""
        for _ in range(_TRIALS):
            promised = point.score @ step
            if not promised > _LEAST_RISE:
                break
            trial = self.objective.at(point.theta + step, point)
            rise = trial.height - point.height
            if _ENOUGH_RISE * promised < rise < np.inf and np.isfinite(trial.score.sum()):
                return trial
            top_of_parabola = promised / (2 * (promised - rise)) if rise < promised else 0
            step = step * np.clip(top_of_parabola, *_SHORTENING)
        return None

    def evidence(self, point: P, metric: Metric) -> Evidence:
        """With the information, by central differences of the score along independent directions."""
        p = len(point.theta)
        longest = np.where(self.bounded, _LONGEST_LOG, _LONGEST_UNITS * metric.unit)
        steps = self.difference * metric.root / (np.abs(metric.root) / longest[:, None]).max(0, initial=1)
        falls = np.reshape([self._fall(point, step) for step in steps.T], (p, p))
        # In the steps' own coordinates every entry has about the same error, which the lack of symmetry shows.
        white = falls @ steps
        error = np.triu(white - white.T) / 2
        back = np.linalg.inv(steps)
        matrix, errors = (back.T @ x @ back for x in ((white + white.T) / 2, (error + error.T)[None]))
        return Evidence(point.score, matrix, errors, point.outer, self.n_subjects)

    def _fall(self, point: P, step: np.ndarray) -> np.ndarray:
        """Of the score over a step. Beside a θ that has no density, one side must do."""
        before = self.objective.at(point.theta - step, point).score
        after = self.objective.at(point.theta + step, point).score
        if not np.isfinite(before.sum()):
            return point.score - after
        return (before - after) / 2 if np.isfinite(after.sum()) else before - point.score

    def _summit(self, point: P, information: Information) -> Summit:
        distance = _distance(point, information)
        fault = None if information.definite else "saddle"
        if not distance < _NEAR_ENOUGH:
            fault = "distance"
        # The subjects' scores for a logarithm fade on the way to its bound.
        at_bound = information.status == BOUNDARY
        towards_bound = np.zeros(len(at_bound))
        if at_bound.any():
            above = self.objective.at(point.theta + at_bound, point)
            towards_bound = at_bound * np.nan_to_num(np.sign(point.outer.diagonal() - above.outer.diagonal()))
        metric = Metric.of(information.matrix, self.bounded, self.scale)
        return Summit(information, metric, towards_bound, distance, fault)


def _distance(point: Point, information: Information) -> float:
    """To the optimum, as Newton's step has it."""
    return float(np.sqrt(np.abs(point.score @ information.covariance @ point.score)))
