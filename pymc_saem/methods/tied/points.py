"""The likelihood of tied effects as the objective of an ascent: by Laplace's approximation, and with its correction."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_saem.core.problem import Problem
from pymc_saem.integrate.covariance import Evidence
from pymc_saem.integrate.metric import Metric
from pymc_saem.integrate.tied.expansion import Expansion
from pymc_saem.integrate.tied.factor import Factor
from pymc_saem.integrate.tied.joint import Joint
from pymc_saem.integrate.tied.mode import find_mode
from pymc_saem.integrate.tied.sample import Sample
from pymc_saem.integrate.tied.weighing import Moved, Weighed, weigh
from pymc_saem.methods.ascent import Ascent

_DIFFERENCE = 1e-4  # standard errors. The score is so precise that a step to one side will do
_COARSE = 300  # times as long, to difference the correction's score, which comes from differences itself
_LONGEST_LOG = 0.4  # a direction is shortened until one standard error along it moves no logarithm by more...
_LONGEST_UNITS = 30  # ...and no other parameter by more of its conditional standard errors


class Differences(NamedTuple):
    """Derivatives by the free θ."""

    falls: np.ndarray  # of the score over each of `Laplace.steps`, as rows
    drift: np.ndarray  # this and the next are as in `Conditional`
    widening: np.ndarray


class Laplace:
    """A `Point` of an ascent. Where no mode is found, its height is -inf and its score is NaN."""

    def __init__(
        self, problem: Problem, joint: Joint, theta: np.ndarray, x: np.ndarray, factor: Factor | None = None
    ) -> None:
        """``x`` and ``factor`` are those with which to look for the mode."""
        self.problem = problem
        self.joint = joint
        self.theta = theta
        self._mode = find_mode(joint, problem.expand(theta), x, factor)

    def at(self, theta: np.ndarray) -> "Laplace":
        mode = self.expansion.mode
        return Laplace(self.problem, self.joint, theta, mode.local.x, mode.factor)

    @cached_property
    def expansion(self) -> Expansion:
        assert self._mode is not None
        return Expansion(self.joint, self._mode)

    @cached_property
    def height(self) -> float:
        if self._mode is None:
            return -np.inf
        return float(self.expansion.log_likelihoods.sum() + self.problem.log_prior(self.theta[:, None])[0])

    @property
    def scores(self) -> np.ndarray:
        """(subjects, parameters), without the log prior."""
        return self.expansion.scores[:, self.problem.free]

    @cached_property
    def score(self) -> np.ndarray:
        return np.full(len(self.theta), np.nan) if self._mode is None else self.scores.sum(0) + self._prior[0]

    @cached_property
    def outer(self) -> np.ndarray:
        if self._mode is None:
            return np.full((len(self.theta),) * 2, np.nan)
        return self._guess + self._prior[1]

    @cached_property
    def scale(self) -> np.ndarray:
        """As in `Estimate`, with an effect in the place of a subject."""
        felt = self._guess.diagonal() / self.joint.pattern.n_effects
        return np.where(self.problem.bounded | ~(felt > 0), 1, felt**-0.5)

    @cached_property
    def steps(self) -> np.ndarray:
        """Short ones in independent directions, as columns."""
        metric = Metric.of(self.outer, self.problem.bounded, self.scale)
        longest = np.where(self.problem.bounded, _LONGEST_LOG, _LONGEST_UNITS * metric.unit)
        return _DIFFERENCE * metric.root / (np.abs(metric.root) / longest[:, None]).max(0, initial=1)

    def neighbours(self) -> Iterator["Laplace"]:
        return (self.at(self.theta + step) for step in self.steps.T)

    @cached_property
    def differences(self) -> Differences:
        size = len(self.theta)
        falls = np.full((size, size), np.nan)
        moves = np.zeros((2, self.joint.pattern.length, size))
        for k, neighbour in enumerate(self.neighbours()):
            if np.isfinite(neighbour.height):
                falls[k] = self.score - neighbour.score
                moves[0, :, k] = (neighbour.expansion.mode.local.x - self.expansion.mode.local.x)[:, 0]
                moves[1, :-1, k] = np.log(neighbour.expansion.variances / self.expansion.variances)[:-1] / 2
        return Differences(falls, *moves @ np.linalg.inv(self.steps))

    @property
    def evidence(self) -> Evidence:
        return _evidence(self, self.score, self.differences.falls)

    @property
    def _guess(self) -> np.ndarray:
        return self.expansion.guess[np.ix_(self.problem.free, self.problem.free)]

    @cached_property
    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.theta)
        if self.problem.full_log_prior is None:  # which spares the guess
            return np.zeros(size), np.zeros((size, size))
        return self.problem.prior_terms(self.theta, np.minimum(self.scale, 1 + np.abs(self.theta)))


class Corrected:
    """A `Point` of an ascent of the likelihood, as one sample estimates it."""

    def __init__(self, laplace: Laplace, sample: Sample) -> None:
        self.laplace = laplace
        self.sample = sample
        self.theta = laplace.theta

    def at(self, theta: np.ndarray) -> "Corrected":
        return Corrected(self.laplace.at(theta), self.sample)

    @cached_property
    def weighed(self) -> Weighed | None:
        """None where Laplace's approximation fails, at this θ or beside it."""
        laplace = self.laplace
        if not np.isfinite(laplace.height):
            return None
        moves = []
        for neighbour in laplace.neighbours():
            if not np.isfinite(neighbour.height):
                return None
            step = np.zeros(len(laplace.problem.full_theta))
            step[laplace.problem.free] = neighbour.theta - self.theta
            mode = neighbour.expansion.mode
            moves.append(Moved(step, mode.local.x, mode.factor, neighbour.expansion.volumes))
        return weigh(laplace.expansion, self.sample, moves)

    @property
    def height(self) -> float:
        if self.weighed is None:
            return -np.inf
        return self.laplace.height + float(
            (self.weighed.log_likelihoods - self.laplace.expansion.log_likelihoods).sum()
        )

    @cached_property
    def scores(self) -> np.ndarray:
        assert self.weighed is not None
        return self.weighed.mean_rises @ np.linalg.inv(self.laplace.steps)

    @property
    def noise(self) -> np.ndarray:
        """The covariance of the score's Monte Carlo error."""
        assert self.weighed is not None
        back = np.linalg.inv(self.laplace.steps)
        return back.T @ self.weighed.noise @ back

    @property
    def correction(self) -> np.ndarray:
        """Of the score."""
        return np.full(len(self.theta), np.nan) if self.weighed is None else (self.scores - self.laplace.scores).sum(0)

    @property
    def score(self) -> np.ndarray:
        return self.laplace.score + self.correction

    @property
    def outer(self) -> np.ndarray:
        return self.laplace.outer

    @cached_property
    def evidence(self) -> Evidence:
        laplace = self.laplace
        falls = laplace.differences.falls.copy()
        for k, step in enumerate(laplace.steps.T):
            falls[k] += (self.correction - self.at(self.theta + _COARSE * step).correction) / _COARSE
        return _evidence(laplace, self.score, falls)


def _evidence(point: Laplace, score: np.ndarray, falls: np.ndarray) -> Evidence:
    """In the steps' own coordinates every entry has about the same error, which the lack of symmetry shows."""
    white = falls @ point.steps
    error = np.triu(white - white.T) / 2
    back = np.linalg.inv(point.steps)
    matrix, errors = (back.T @ x @ back for x in ((white + white.T) / 2, error + error.T))
    # A ridge that is straight in the variances is bent in their logarithms, by about what is left of the score.
    bend = np.diag(2 * np.abs(score) * point.problem.bounded)
    return Evidence(score, matrix, np.stack([errors, bend]), point.outer, point.joint.n_rows)


P = TypeVar("P", Laplace, Corrected)


class _Following:
    """An `Objective` whose points each know the way to the next."""

    def at(self, theta: np.ndarray, near: P) -> P:
        return near.at(theta)

    def rechecked(self, point: P) -> P:
        return point


class TiedAscent(Ascent[P]):
    @classmethod
    def near(cls, point: Laplace) -> "TiedAscent[P]":
        ascent = cls(_Following(), point.problem.bounded, point.scale, point.joint.n_rows, _DIFFERENCE)
        # With Gaussian rows the guess is right for the mean however far off that is, and no step need be cut short.
        return replace(ascent, n_subjects=np.iinfo(np.int64).max) if point.joint.gaussian else ascent

    def evidence(self, point: P, metric: Metric) -> Evidence:
        return point.evidence
