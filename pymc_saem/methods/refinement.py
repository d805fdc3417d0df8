"""Newton steps on the importance-sampling likelihood, which remove the Monte Carlo error that SAEM leaves.

Lengths and distances are in standard errors, unless they are said to be of a logarithm.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shards
from pymc_saem.integrate.allocation import LARGE_STUDY, operations
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.covariance import BOUNDARY, ESTIMATED, Information
from pymc_saem.integrate.importance import BySubject, Plan
from pymc_saem.integrate.metric import Metric, longest_step
from pymc_saem.methods.aims import Aims
from pymc_saem.methods.interface import Estimate, Marginal
from pymc_saem.methods.probing import Shape, probed
from pymc_saem.methods.profiles import Point, Profiler
from pymc_saem.methods.rounds import Round
from pymc_saem.methods.survey import Survey

_ROUNDS = 30  # at most; one is usual
_HURRIED_ROUNDS = 8  # at most, in which a step that cannot be the last is taken from fewer points:
_COARSE_REACH = 2  # one longer than this...
_COARSE = 16  # ...with the aims loosened so many times...
_LOOSE = 4  # ...and a shorter one so many
_HEADING_LOG = 0.5  # a step that changes a logarithm by so much counts as a long one
# After a step that is no longer than this, and changes no logarithm by more, the proposals are not learnt again.
_NEARBY = 1.5
_NEARBY_LOG = 0.25
_BACKTRACK = 4  # a step that went downhill is divided by this
_LONGEST = 3  # a step is no longer than this and √n, which is about one subject's standard error

# The last step is taken on trust. What it misses by goes as its square over √n, so a large study trusts a longer one.
_TRUSTED = 0.35
_MOST_TRUST = 2.5  # times that
_TRUST_IN_DEAR = 2  # times as long, if the score has had half the work that it may, which another round would double
_TRUSTED_LOG = 0.2  # the most that it may change a logarithm
# The information is taken where the step is expected to end, which usually spares a second round.
_GUESS_SLACK = 0.05  # a guess may be this much longer than a trusted step...
_GUESSED_LOG = 0.15  # ...and change a logarithm by this much, over which the points can be carried
_GUESS_MISS = 0.07  # the step must end this near to the guess

_AT_BOUND = 0.01  # an sd whose logarithm has this information is 0.07 standard errors from zero
_SURE_RISE = 3  # Monte Carlo errors
_FAR_ABOVE_AIM = 5  # the weights are poor if an error is so many times its aim, and above its limit here:
_POOR_LIKELIHOOD = 0.15
_POOR_ESTIMATE = 0.1
_NEAR_EACH = 0.6  # an estimate that was not refined is near enough within this for each parameter...
_NEAR = 0.5  # ...and this


@frozen
class Approach:
    """What a method that has come near the optimum hands over."""

    theta: np.ndarray
    scale: np.ndarray  # as in `Estimate`
    widening: np.ndarray
    curvature: np.ndarray  # a first guess of the information
    shards: Shards[Conditionals]
    restart: bool  # whether to search for the modes from the prior's centre too
    correct_transport: bool  # if not, only the subjects that prove hard get a better one than the stencil's


@frozen
class Refinement:
    problem: Problem
    aims: Aims
    move: bool  # if not, the estimate is only described
    probe: bool  # whether to check its weak directions and its bounds
    guesses: bool = True  # whether the information may be taken a short step ahead of the scores

    def estimates(self, estimate: Estimate, approach: Approach) -> Iterator[Estimate]:
        """Those that follow a method's own: one after each round, and the last with its `Marginal`."""
        for last in self.rounds(approach):
            estimate = replace(estimate, theta=last.survey.theta, done=(1 + estimate.done) / 2)
            yield estimate
        theta, marginal = self.conclusion(last, approach)
        yield replace(estimate, theta=theta, done=1.0, marginal=marginal)

    def rounds(self, approach: Approach) -> Iterator[Round]:
        """Each lies higher than the one before, and the last is as near to the optimum as can be."""
        problem = self.problem
        plan = Plan(self.aims.level, approach.restart, approach.correct_transport)
        survey = Survey.at(problem, approach.shards, approach.theta, approach.scale, plan)
        plan = replace(plan, restart=False)
        last = None
        for number in range(1, _ROUNDS + 1):
            if last is not None and survey.is_below(last.survey):
                theta = last.survey.theta + (survey.theta - last.survey.theta) / _BACKTRACK
                survey = Survey.at(problem, last.survey.shards, theta, approach.scale, plan)
                continue
            last = self._round(survey, approach, last, hurry=self.move and number <= _HURRIED_ROUNDS)
            problem = last.survey.problem
            yield last
            if last.settled or not self.move or number == _ROUNDS or not np.isfinite(last.distance + survey.height):
                return
            longest = _LONGEST + np.sqrt(problem.n_subjects)
            step = last.step * (longest / max(last.distance, longest))
            if self._is_nearby(last.distance, step[problem.bounded]):
                survey = last.survey.nearby(survey.theta + step, approach.scale, plan.level)
            else:
                survey = Survey.at(problem, last.survey.shards, survey.theta + step, approach.scale, plan)

    def _sharpened(
        self, survey: Survey, metric: Metric, moving: np.ndarray, scale: np.ndarray, first: bool
    ) -> tuple[Survey, float]:
        """Only as far as the step needs. Also returns the factor by which the aims stay loosened."""
        bounded = survey.problem.bounded
        high = longest_step(bounded)
        responses = metric.responses * moving
        for looseness, reach in (_COARSE, _COARSE_REACH), (_LOOSE, self._trusted(survey)):
            survey = survey.sharpened(responses, self.aims.estimate.times(looseness))
            step = metric.step(survey.score, -high, high) * moving
            length = metric.length(step)
            blur = np.sqrt(np.sum(metric.root * (survey.score_noise @ metric.root)))
            heading = np.any(np.abs(step[bounded]) > _HEADING_LOG)
            if not length < reach + blur or (heading and looseness == _LOOSE):
                return survey, looseness

        error = np.sqrt(np.sum(responses * (survey.score_noise @ responses), axis=0).max())
        needs_more = error > self.aims.estimate.limit
        if needs_more and first:  # before any information has been found, the step may be longer than it seems
            return survey, _LOOSE
        # New points are spent where these say that the optimum is, less what may be noise.
        if needs_more and length > blur and self._is_nearby(length, step[bounded]):
            ahead = survey.theta + step * (1 - (blur / length) ** 2)
            return survey.sharpened_at(ahead, scale, responses, self.aims.estimate), 1
        return survey.sharpened(responses, self.aims.estimate), 1

    def _round(self, survey: Survey, approach: Approach, last: Round | None, hurry: bool) -> Round:
        """In a ``hurry``, the score and the information get their full points only if the step may be the last."""
        bounded = survey.problem.bounded
        high = longest_step(bounded)
        metric = last.metric if last else Metric.of(approach.curvature, bounded, approach.scale)
        moving = last.moving if last else np.ones(len(bounded), bool)

        looseness = 1.0
        if len(bounded) and hurry:
            survey, looseness = self._sharpened(survey, metric, moving, approach.scale, first=last is None)
        elif len(bounded):
            survey = survey.sharpened(metric.responses * moving, self.aims.estimate)
        coarse = looseness > 1
        rough, cheap = (last.rough, last.cheap) if last and coarse else survey.roughness(metric)
        survey = replace(survey, kinks=survey.kinks or rough.kinks or bool(last and last.survey.kinks))

        def judged(survey: Survey, metric: Metric, guess: np.ndarray, looseness: float) -> Round:
            evidence = survey.evidence(survey.theta + guess, metric, self.aims, survey.kinks, cheap, looseness)
            survey = survey.with_logarithms(evidence.matrix, approach.scale, self.aims.glance)
            found = Round.of(survey, evidence, approach.scale, last, coarse, rough, cheap)
            trusted = found.information.definite and self._is_last(found, guess, approach.scale)
            return replace(found, settled=bool(self.move and not coarse and not evidence.provisional and trusted))

        guess = self._guess(survey, metric, metric.step(survey.score, -high, high) * moving)
        found = judged(survey, metric, guess, max(looseness, _LOOSE) if hurry else 1)
        if found.settled or coarse or not hurry:
            return found
        better = self._guess(found.survey, found.metric, found.step)
        promising = self._is_last(found, better, approach.scale)
        improvable = found.evidence.provisional or not self._is_last(found, guess, approach.scale)
        return judged(found.survey, found.metric, better, 1) if promising and improvable else found

    def _trusted(self, survey: Survey) -> float:
        budget = self.aims.estimate.budget
        dear = 2 * survey.totals.points * operations(self.problem) > budget.most * budget.comfortable
        least = _TRUST_IN_DEAR if dear else 1
        return _TRUSTED * float(np.clip((self.problem.n_subjects / LARGE_STUDY) ** 0.25, least, _MOST_TRUST))

    def _guess(self, survey: Survey, metric: Metric, step: np.ndarray) -> np.ndarray:
        """The step, if it may prove to be the last; and otherwise none."""
        short = metric.length(step) < self._trusted(survey) + _GUESS_SLACK
        bounded = survey.problem.bounded
        return step * (self.move and self.guesses and short and np.all(np.abs(step[bounded]) < _GUESSED_LOG))

    def _is_last(self, found: Round, guess: np.ndarray, scale: np.ndarray) -> bool:
        """Whether a round's step can be taken on trust, with the information taken at this guess of it."""
        survey = found.survey
        blur = found.error * np.sqrt(len(guess))
        miss = found.metric.length((found.step - guess) * found.moving)
        # Along a plateau, a fraction of a standard error can lead anywhere.
        reach = np.where(survey.problem.bounded, _TRUSTED_LOG, np.maximum(np.abs(survey.theta), scale))
        short = found.distance < self._trusted(survey) + 2 * blur and np.all(np.abs(found.step) < reach)
        return bool(short and miss < _GUESS_MISS * self.aims.precision + blur)

    @staticmethod
    def _is_nearby(distance: float, logarithms: np.ndarray) -> bool:
        return bool(distance < _NEARBY and np.all(np.abs(logarithms) < _NEARBY_LOG))

    def conclusion(self, last: Round, approach: Approach) -> tuple[np.ndarray, Marginal]:
        """The estimate, after the last round's step if that is trusted, and the likelihood there."""
        survey = last.survey
        scale = approach.scale
        information = last.information
        bounded = survey.problem.bounded
        faint = bounded & last.moving & (np.abs(information.matrix.diagonal()) < _AT_BOUND)
        if faint.any():
            information = Information.of(last.evidence, bounded, _AT_BOUND)
        shards, found = survey.likelihoods(self.aims.likelihood)
        mcse = float(np.sqrt(found.variance.sum()))

        step = np.zeros(len(last.step))
        heights = found.log_likelihood
        if last.settled:
            step = last.step
            bend = step @ (information.matrix - survey.prior_curvature) @ step / 2
            heights = heights + found.score @ step - bend / len(heights)

        fault = self._fault(last, information, mcse)
        shape = Shape(information, approach.widening)
        if self.probe and fault is None:
            moving = information.status == ESTIMATED
            top = Point(survey.theta + last.step * moving, 0.0, survey.error)
            height = survey.height + last.distance**2 / 2
            profiler = Profiler(survey, top, height, information.matrix, scale, self.aims, moving)
            shape = probed(profiler, shape, last.evidence.outer)
        if shape.higher is not None and not self._rises(last, scale, shape.higher, found):
            shape = replace(shape, higher=None)
        return survey.theta + step, Marginal(
            log_likelihoods=heights,
            mcse=mcse,
            scores=found.score,
            effective_shares=found.effective_share,
            shape=shape,
            towards_bound=self._towards_bound(survey, scale, information.status == BOUNDARY),
            distance=0.0 if last.settled else last.distance,
            estimate_error=last.error,
            fault=fault if shape.higher is None else "saddle",
            subjects=shards,
        )

    def _rises(self, last: Round, scale: np.ndarray, theta: np.ndarray, here: BySubject) -> bool:
        """Whether the likelihood at θ, found with full care, bears out a profile's hasty look."""
        plan = Plan(self.aims.level, restart=True, correct_transport=True)
        _, there = Survey.at(self.problem, last.survey.shards, theta, scale, plan).likelihoods(self.aims.likelihood)
        priors = self.problem.log_prior(np.stack([last.survey.theta, theta], axis=1))
        rise = np.sum(there.log_likelihood - here.log_likelihood) + priors[1] - priors[0] - last.distance**2 / 2
        return bool(rise > _SURE_RISE * np.sqrt(np.sum(there.variance + here.variance)))

    def _towards_bound(self, survey: Survey, scale: np.ndarray, at_bound: np.ndarray) -> np.ndarray:
        """The subjects' scores for a logarithm fade on the way to its bound."""
        if not (self.probe and at_bound.any()):
            return np.zeros(len(at_bound))
        above = Survey.at(self.problem, survey.shards, survey.theta + at_bound, scale, self.aims.glance)
        fading = np.nan_to_num(np.sign(survey.totals.outer.diagonal() - above.totals.outer.diagonal()))
        # A logarithm that the user wrote was known by its heading away from zero.
        return at_bound * np.where(self.problem.bounded, fading, np.sign(survey.theta))

    def _fault(self, last: Round, information: Information, mcse: float) -> str | None:
        if last.rough.jumps:
            return "jumps"
        likelihood_limit = max(_POOR_LIKELIHOOD, _FAR_ABOVE_AIM * self.aims.likelihood.error)
        estimate_limit = max(_POOR_ESTIMATE, _FAR_ABOVE_AIM * self.aims.estimate.error)
        if not (mcse < likelihood_limit and last.error < estimate_limit):
            return "weights"
        near = last.distance < _NEAR_EACH * np.sqrt(len(last.step)) + _NEAR
        if not (last.settled if self.move else near):
            return "distance"
        return None if information.definite else "saddle"
