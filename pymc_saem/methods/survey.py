"""What importance sampling finds at one θ, over all the shards: the likelihood, its score and its information."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shards, joined, summed
from pymc_saem.integrate import importance, louis
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.covariance import Evidence
from pymc_saem.integrate.importance import BySubject, Sampled, Totals
from pymc_saem.integrate.metric import Metric
from pymc_saem.integrate.roughness import Roughness, along_parameters
from pymc_saem.methods.aims import Aims

_NOISE_MARGIN = 4  # Monte Carlo errors...
_LEAST_MARGIN = 0.06  # ...and this much, by which one height may lie below another and still be its equal
# Lengths of differences, in standard errors. Only a long one crosses a kink often enough to measure it, and a long one
# must be central.
_SMOOTH_LENGTHS = (0.003,)
_KINKED_LENGTHS = (0.25, -0.25)
_ROUGHNESS_LENGTH = 0.5
_LONGEST_LOG = 0.4  # a direction is shortened until one standard error along it moves no logarithm by more...
_LONGEST_UNITS = 30  # ...and no other parameter by more of its conditional standard errors
_BOUNDLESS = 10  # the standard error of a logarithm that is as good as at its bound, and is not worth any points


@dataclass(frozen=True)
class Survey:
    """Heights, scores and curvatures include the log prior's."""

    problem: Problem
    theta: np.ndarray
    shards: Shards[Sampled]
    totals: Totals
    kinks: bool  # whether the density has any in φ
    prior_slope: np.ndarray
    prior_curvature: np.ndarray

    @classmethod
    def at(
        cls, problem: Problem, shards: Shards[Conditionals], theta: np.ndarray, scale: np.ndarray, plan: importance.Plan
    ) -> "Survey":
        """A first, coarse pass."""
        sampled, kinks = shards.advance(importance.sample, theta, scale, plan)
        totals = Totals(*sampled.total(importance.totals))
        return cls(problem, theta, sampled, totals, any(kinks), *problem.prior_terms(theta, scale))

    @property
    def height(self) -> float:
        return float(self.totals.values[0] + self.problem.log_prior(self.theta[:, None])[0])

    @property
    def error(self) -> float:
        """The Monte Carlo error of the height."""
        return float(np.sqrt(self.totals.noise[0, 0]))

    @property
    def score(self) -> np.ndarray:
        return self.totals.values[1:] + self.prior_slope

    @property
    def score_noise(self) -> np.ndarray:
        return self.totals.noise[1:, 1:]

    def is_below(self, other: "Survey") -> bool:
        """By more than the noise of both. A height that could not be computed is below any."""
        return not self.height > other.height - _NOISE_MARGIN * (self.error + other.error) - _LEAST_MARGIN

    def sharpened(self, units: np.ndarray) -> "Survey":
        """``units`` maps errors of the score to errors that should each have a variance of at most one."""
        shards, totals = self.shards.advance(importance.sharpen_score, units, self.problem.n_subjects)
        return replace(self, shards=shards, totals=Totals(*summed(totals)))

    def likelihoods(self, aim: float) -> tuple[Shards[Sampled], BySubject]:
        """With the Monte Carlo error of their sum brought down to its aim."""
        shards, parts = self.shards.advance(importance.sharpen_likelihood, aim, self.problem.n_subjects)
        return shards, BySubject(*joined(parts))

    def roughness(self, metric: Metric) -> Roughness:
        """In θ."""
        if self.problem.smooth:
            return Roughness()
        found = self.shards.map(_roughness, self._directions(metric, _ROUGHNESS_LENGTH))
        return Roughness(*map(any, zip(*found, strict=True)))

    def evidence(self, near: np.ndarray, metric: Metric, aims: Aims, kinks: bool) -> Evidence:
        """With the information at a θ ``near`` this one, to which the points are carried."""
        n = self.problem.n_subjects
        outer = self.totals.outer + self.prior_curvature
        if not len(near):
            return Evidence(self.score, np.zeros((0, 0)), np.zeros((1, 0, 0)), outer, n)
        lengths = _KINKED_LENGTHS if kinks else _SMOOTH_LENGTHS
        # A variance's error is c'Ec, where c is its column of the covariance and E the error of the information.
        columns = metric.responses
        wanted = ~(self.problem.bounded & (metric.sd > _BOUNDLESS)) / (aims.std_error * len(lengths))
        found = []
        for length in lengths:
            steps = self._directions(metric, length)
            units = (np.linalg.solve(steps, columns)[:, None] * columns).reshape(-1, len(near)) / 2 * wanted
            fall, errors = self.shards.total(louis.information, near, steps, units, aims.information_level, n)
            found.append(np.linalg.solve(steps.T, np.concatenate([fall[None], errors])))
        matrices = np.mean(found, axis=0)
        matrices = (matrices + matrices.mT) / 2
        return Evidence(self.score, matrices[0] + self.prior_curvature, matrices[1:], outer, n)

    def _directions(self, metric: Metric, length: float) -> np.ndarray:
        """Independent ones, along which the error of differencing does not grow with the parameters' correlation."""
        longest = np.where(self.problem.bounded, _LONGEST_LOG, _LONGEST_UNITS * metric.unit)
        reach = np.abs(metric.root) / longest[:, None]
        return length * metric.root / reach.max(0, initial=1)


def _roughness(state: Sampled, directions: np.ndarray) -> Roughness:
    return along_parameters(state.problem, state.theta, state.proposal.mean, directions)
