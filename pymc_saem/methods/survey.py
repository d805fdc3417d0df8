"""What importance sampling finds at one θ, over all the shards: the likelihood, its score and its information."""

from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem._util.stages import stage
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shards, joined, summed
from pymc_saem.integrate import importance, louis
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.covariance import Evidence
from pymc_saem.integrate.importance import BySubject, Sampled, Totals
from pymc_saem.integrate.integrals import REPLICATES
from pymc_saem.integrate.metric import Metric
from pymc_saem.integrate.roughness import Roughness, along_parameters
from pymc_saem.integrate.transport import difference_step
from pymc_saem.methods.aims import Aim, Aims

_NOISE_MARGIN = 4  # Monte Carlo errors...
_LEAST_MARGIN = 0.06  # ...and this much, by which one height may lie below another and still be its equal
# Lengths of differences, in standard errors. Only a long one crosses a kink often enough to measure it, and a long one
# must be central.
_SMOOTH_LENGTH = 0.003
_KINKED_LENGTHS = (0.25, -0.25)
_PRIOR_LENGTH = 1e-6  # of a parameter's standard error with the others held: a prior is computed to all its digits
_ROUGHNESS_LENGTH = 0.5
_LONGEST_LOG = 0.4  # a direction is shortened until one standard error along it moves no logarithm by more...
_LONGEST_UNITS = 30  # ...and no other parameter by more of its conditional standard errors
# A parameter fades away if it is so far from zero and heading on, with so little information, of which the subjects'
# squared scores are so small a share. At a true maximum the two are about equal.
_FAR_OUT = 5
_TOO_FAR = 50  # for a logarithm, whose scores would be lost in rounding
_FADED = 0.5
_UNFELT = 0.1
_ONE_WAY = 0.99  # the sum of the subjects' scores, against the sum of their sizes
# A parameter in large units has little information too. But so much further out only a logarithm's squared scores...
_FURTHER = 2
_FALL = 5  # ...fall by this factor: by e⁴, or by e² if it counts half
# From here on they are lost in their noise, so they are compared with those further back, which are this much larger.
_SPENT = 9
_BACK = -4
_RISE = 40


@frozen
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
    @stage("proposals")
    def at(
        cls, problem: Problem, shards: Shards[Conditionals], theta: np.ndarray, scale: np.ndarray, plan: importance.Plan
    ) -> "Survey":
        """A first, coarse pass."""
        sampled, kinks = shards.advance(importance.sample, theta, scale, plan, problem.n_subjects)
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

    @stage("score")
    def nearby(self, theta: np.ndarray, scale: np.ndarray, level: int) -> "Survey":
        """A coarse pass at a θ so near that what has been learnt of the subjects still serves."""
        shards, _ = self.shards.advance(importance.resample, theta, level)
        totals = Totals(*shards.total(importance.totals))
        return Survey(self.problem, theta, shards, totals, self.kinks, *self.problem.prior_terms(theta, scale))

    @stage("score")
    def sharpened(self, responses: np.ndarray, aim: Aim) -> "Survey":
        """``responses`` maps errors of the score to those that should each meet the aim."""
        shards, totals = self.shards.advance(importance.sharpen_score, responses / aim.error, aim.budget)
        return replace(self, shards=shards, totals=Totals(*summed(totals)))

    @stage("score")
    def sharpened_at(self, theta: np.ndarray, scale: np.ndarray, responses: np.ndarray, aim: Aim) -> "Survey":
        """The same at a θ as near as for `nearby`, where these points still tell how many each subject needs."""
        shards, totals = self.shards.advance(importance.sharpen_score, responses / aim.error, aim.budget, theta)
        priors = self.problem.prior_terms(theta, scale)
        return Survey(self.problem, theta, shards, Totals(*summed(totals)), self.kinks, *priors)

    @stage("likelihood")
    def likelihoods(self, aim: Aim) -> tuple[Shards[Sampled], BySubject]:
        """With the Monte Carlo error of their sum brought down to its aim."""
        shards, parts = self.shards.advance(importance.sharpen_likelihood, aim.error, aim.budget)
        return shards, BySubject(*joined(parts))

    def with_logarithms(self, information: np.ndarray, scale: np.ndarray, plan: importance.Plan) -> "Survey":
        """Takes for bounded each parameter that is fading away like a logarithm or logit that the user wrote.

        Its optimum is then at infinity, as that of logit(Emax) is when Emax is one. If all the subjects pull one way,
        the parameter separates their outcomes instead, and has no estimate.
        """
        curvature = np.abs(information.diagonal())
        unfelt = self.totals.outer.diagonal() < _UNFELT * curvature
        far_out = (self.theta * np.sign(self.score) > _FAR_OUT) & (np.abs(self.theta) < _TOO_FAR)
        fading = ~self.problem.bounded & far_out & (curvature < _FADED) & unfelt
        if not fading.any():
            return self
        [scores] = self.shards.joined(importance.scores)
        fading &= np.abs(scores.sum(0)) < _ONE_WAY * np.abs(scores).sum(0)
        if fading.any():
            spent = np.abs(self.theta) > _SPENT
            outwards = np.sign(self.theta) * fading * np.where(spent, _BACK, _FURTHER)
            there = Survey.at(self.problem, self.shards, self.theta + outwards, scale, plan).totals.outer.diagonal()
            here = self.totals.outer.diagonal()
            fading &= np.where(spent, there > _RISE * here, here > _FALL * there)
        bounded = self.problem.full_bounded.copy()
        bounded[self.problem.free[fading]] = True
        return replace(self, problem=replace(self.problem, full_bounded=bounded))

    def roughness(self, metric: Metric) -> tuple[Roughness, np.ndarray]:
        """In θ; and which parameters change nothing but a Gaussian prior that is smooth in them."""
        cheap = self.problem.prior_only
        if any(self._roughness("prior_gradient", metric, cheap)):
            cheap = np.zeros_like(cheap)
        return self._roughness("gradient", metric, ~cheap), cheap

    def _roughness(self, kernel: str, metric: Metric, which: np.ndarray) -> Roughness:
        if self.problem.smooth or not which.any():
            return Roughness()
        found = self.shards.map(_roughness, kernel, self._directions(metric, which, _ROUGHNESS_LENGTH))
        return Roughness(*map(any, zip(*found, strict=True)))

    @stage("information")
    def evidence(
        self, near: np.ndarray, metric: Metric, aims: Aims, kinks: bool, cheap: np.ndarray, looseness: float = 1
    ) -> Evidence:
        """With the information at a θ ``near`` this one, to which the points are carried.

        The rows of the ``cheap`` parameters come from one evaluation, and give their columns too.
        """
        p = len(near)
        matrices = np.zeros((1 + REPLICATES, p, p))  # the information, and then replicates of its error
        parts = []
        if cheap.any():
            steps = np.diag(difference_step(near, metric.unit, _PRIOR_LENGTH))[:, cheap]
            parts.append((louis.prior_falls, cheap, steps, np.where(cheap, 1, 2)))
        lengths = _KINKED_LENGTHS if kinks else (self.problem.resolvable(_SMOOTH_LENGTH),)
        for length in lengths if not cheap.all() else ():
            parts.append((louis.carried_falls, ~cheap, self._directions(metric, ~cheap, length), ~cheap / len(lengths)))

        # A variance's error is c'Ec, where c is its column of the covariance and E the error of the information.
        columns = metric.responses
        # A logarithm whose standard error is above one is near its bound, where that figure says little.
        wanted = 1 / np.maximum(self.problem.bounded * metric.sd, 1) ** 2 / aims.std_error.error
        provisional = False
        for falls, rows, steps, weight in parts:
            units = np.linalg.solve(steps[rows], columns[rows])[:, None] * weight[:, None] * columns * wanted / 2
            budget = aims.std_error.budget
            request = louis.Request(near, steps, units.reshape(-1, p), aims.information_level, budget, looseness)
            fall, errors, wanting = self.shards.total(falls, request)
            provisional |= bool(wanting)
            matrices[:, rows] += weight * np.linalg.solve(steps[rows].T, np.concatenate([fall[None], errors]))
        matrices = (matrices + matrices.mT) / 2
        outer = self.totals.outer + self.prior_curvature
        matrix = matrices[0] + self.prior_curvature
        return Evidence(self.score, matrix, matrices[1:], outer, self.problem.n_subjects, provisional)

    def _directions(self, metric: Metric, which: np.ndarray, length: float) -> np.ndarray:
        """Independent ones for some parameters, so that the error of differencing does not grow with correlation."""
        root = np.zeros((len(which), which.sum()))
        root[which] = metric.block(which).root
        longest = np.where(self.problem.bounded, _LONGEST_LOG, _LONGEST_UNITS * metric.unit)
        return length * root / (np.abs(root) / longest[:, None]).max(0, initial=1)


def _roughness(state: Sampled, kernel: str, directions: np.ndarray) -> Roughness:
    return along_parameters(state.problem, kernel, state.theta, state.proposal.mean, directions)
