"""The methods that maximise an approximation of the likelihood: Laplace's, and FOCE with interaction."""

from collections.abc import Iterator
from dataclasses import field, replace
from functools import partial

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem._util.records import Changed, Tree, from_tree, to_tree
from pymc_saem.core.classes import Pool, n_classes
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shard, Shards, placed, split
from pymc_saem.integrate import laplace
from pymc_saem.integrate.classes import possible
from pymc_saem.integrate.conditionals import Conditionals, feasible_start, widening
from pymc_saem.integrate.covariance import Evidence
from pymc_saem.integrate.importance import Plan
from pymc_saem.integrate.laplace import Expanded
from pymc_saem.methods.aims import Aims
from pymc_saem.methods.ascent import Ascent, Memory, Stage, Summit
from pymc_saem.methods.interface import Estimate, History, InfeasibleStart, Marginal, Start
from pymc_saem.methods.kinds import FOCEI
from pymc_saem.methods.probing import Shape
from pymc_saem.methods.survey import Survey

# The steps by which the score is differenced, in standard errors. Only a long one sees through kinks.
_SMOOTH_DIFFERENCE = 0.01
_KINKED_DIFFERENCE = 0.1
_WIDENS = 1e-3  # a slower change of all the priors' log volume is rounding
_CLIMBING_SHARE = 0.7  # of the work of a fit, for its progress
_USUAL_STEPS = 15  # after which half of that is taken to be done
_PARTING = 0.1  # of each parameter's scale
_CHECK_PRECISION = 5.0  # importance sampling only has to show how far off the approximation is


@frozen
class Approximated:
    """The approximation at one θ: a `Point` of an ascent."""

    theta: np.ndarray
    shards: Shards[Expanded]
    log_likelihoods: np.ndarray
    scores: np.ndarray  # (subjects, parameters)
    height: float  # this and the rest have the log prior's part
    score: np.ndarray
    outer: np.ndarray


@frozen
class Approximation:
    """The `Objective` of an ascent."""

    problem: Problem
    scale: np.ndarray

    def point(self, theta: np.ndarray, shards: Shards[Expanded]) -> Approximated:
        heights, scores = shards.joined(laplace.figures)
        slope, curvature = self.problem.prior_terms(theta, self.scale)
        height = float(heights.sum() + self.problem.log_prior(theta[:, None])[0])
        outer = scores.T @ scores + curvature
        return Approximated(theta, shards, heights, scores, height, scores.sum(0) + slope, outer)

    def at(self, theta: np.ndarray, near: Approximated) -> Approximated:
        return self.point(theta, near.shards.advance(laplace.move, theta)[0])

    def rechecked(self, point: Approximated) -> Approximated:
        shards, changed = point.shards.advance(laplace.recheck)
        other = self.point(point.theta, shards) if any(changed) else point
        return other if np.isfinite(other.height + other.score.sum()) else point


@frozen
class Approximate:
    """The fields are recorded in a result, as the arguments of `fit`."""

    method: str  # one of `kinds.APPROXIMATE`
    refine: bool = field(default=True, init=False)  # the estimate is always an optimum
    probe: bool = True  # whether to check the estimate by importance sampling, which the subjects' draws need

    def estimates(self, problem: Problem, start: Start) -> Iterator[Estimate]:
        for estimate, stage in self.climb(problem, start):  # noqa: B007 - the last stage is used
            yield estimate
        assert stage.summit is not None
        yield replace(estimate, done=1.0, marginal=self._marginal(problem, stage.point, stage.summit, estimate))

    def climb(self, problem: Problem, start: Start) -> Iterator[tuple[Estimate, Stage[Approximated]]]:
        """Each step to the approximation's maximum."""
        history = start.history or History((problem.theta,))
        theta = history.thetas[-1]
        shards, memory, scale = self._begin(problem, start, theta)
        objective = Approximation(problem, scale)
        point = objective.point(theta, shards)
        if n_classes(problem) > 1 and not history.iterations:
            point = _parted(objective, point)
        lacking = ~np.isfinite(point.log_likelihoods + point.scores.sum(1))
        if lacking.any():
            raise InfeasibleStart(np.flatnonzero(lacking))

        estimate = Estimate(theta, history, "climbing", 0.0, scale, _widening(problem, shards))
        stage = Stage(point, memory, moved=False)
        yield replace(estimate, state=partial(_state, stage, scale)), stage
        for stage in _ascent(objective).stages(point, memory):
            estimate = _after(estimate, stage)
            yield estimate, stage
        # A class that some subject could not be in at the start may have become possible.
        there = problem.starting_at(stage.point.theta)
        if n_classes(problem) > 1 and possible(there).n_subjects > possible(problem).n_subjects:
            yield from self.climb(there, replace(start, history=estimate.history, state=None))

    def evidence(self, problem: Problem, start: Start) -> Evidence:
        """The score and the information at the problem's θ, which need not be an optimum."""
        shards, memory, scale = self._begin(problem, start, problem.theta)
        objective = Approximation(problem, scale)
        point = objective.point(problem.theta, shards)
        ascent = _ascent(objective)
        return ascent.evidence(point, ascent.metric(point, memory))

    def _begin(self, problem: Problem, start: Start, theta: np.ndarray) -> tuple[Shards[Expanded], Memory, np.ndarray]:
        """The subjects at θ, the memory of the ascent and the parameters' scale: new ones, or the stored ones."""
        parts = [replace(part, problem=possible(part.problem)) for part in split(problem, start.seed)]
        stored = start.state
        if stored is not None:
            if stored.keys() != {"memory", "scale", "shards"} or len(stored["shards"]) != len(parts):
                raise Changed("the state of an ascent")
            pairs = zip(parts, stored["shards"], strict=True)
            states = [from_tree(Expanded, tree, problem=part.problem) for part, tree in pairs]
            if any(len(state.peak) != state.problem.n_subjects for state in states):
                raise Changed("the possible classes")
            return placed(states, start.executor), from_tree(Memory, stored["memory"]), stored["scale"]

        feasible, missing = placed(parts, start.executor).advance(_feasible, theta)
        infeasible = np.flatnonzero(np.concatenate(missing))
        if len(infeasible):
            raise InfeasibleStart(infeasible)
        shards, _ = feasible.advance(laplace.begin, self.method == FOCEI)
        return shards, Memory(), _scale(problem, theta, shards)

    def _marginal(self, problem: Problem, point: Approximated, summit: Summit, estimate: Estimate) -> Marginal:
        smooth_peaks = self.method == FOCEI or point.shards.joined(laplace.regular)[0].all()
        found = Marginal(
            log_likelihoods=point.log_likelihoods,
            mcse=0.0,
            scores=point.scores,
            effective_shares=np.ones(problem.n_subjects),
            shape=Shape(summit.information, estimate.widening),
            towards_bound=summit.towards_bound,
            distance=summit.distance,
            estimate_error=0.0,
            fault=summit.fault if smooth_peaks else "modes",
            subjects=Shards([]),
            kind=self.method,
        )
        if not self.probe:
            return found
        aims = Aims.of(problem, _CHECK_PRECISION)
        plan = Plan(aims.level, restart=False, correct_transport=False)
        survey = Survey.at(problem, point.shards, point.theta, _scale(problem, point.theta, point.shards), plan)
        shards, sampled = survey.likelihoods(aims.likelihood)
        rough, _ = survey.roughness(summit.metric)
        return replace(
            found,
            effective_shares=sampled.effective_share,
            fault="jumps" if rough.jumps else found.fault,
            subjects=shards,
            sampled=(float(sampled.log_likelihood.sum()), float(np.sqrt(sampled.variance.sum()))),
        )


def _feasible(shard: Shard, theta: np.ndarray) -> tuple[Conditionals, np.ndarray]:
    """As `feasible_start`, which says it of each real subject."""
    state, _ = feasible_start(shard, theta, shard.problem.gaussian_rows)
    return state, ~np.isfinite(Pool.of(shard.problem.owners, state.peak).log_likelihoods)


def _parted(objective: Approximation, point: Approximated) -> Approximated:
    """Latent classes that start alike would stay alike, on a saddle."""
    nudge = _PARTING * objective.scale * np.cos(np.arange(len(point.theta)))
    other = objective.at(point.theta + nudge, point)
    return other if np.isfinite(other.height + other.score.sum()) else point


def _ascent(objective: Approximation) -> Ascent[Approximated]:
    problem = objective.problem
    difference = _SMOOTH_DIFFERENCE if problem.smooth else _KINKED_DIFFERENCE
    return Ascent(objective, problem.bounded, objective.scale, problem.n_subjects, difference)


def _scale(problem: Problem, theta: np.ndarray, shards: Shards[Expanded]) -> np.ndarray:
    return laplace.parameter_scale(problem, theta, shards.total(laplace.squares)[0])


def _widening(problem: Problem, shards: Shards[Expanded]) -> np.ndarray:
    [rates] = shards.total(_rates)
    return np.where(np.abs(rates) > _WIDENS, rates, 0) / problem.n_subjects


def _rates(state: Expanded) -> tuple[np.ndarray]:
    [rates] = widening(state.with_prior())
    return (rates * state.problem.n_real_subjects / state.problem.n_subjects,)


def _after(estimate: Estimate, stage: Stage[Approximated]) -> Estimate:
    if not stage.moved:
        return replace(estimate, phase="standard errors", done=max(estimate.done, _CLIMBING_SHARE), state=None)
    point = stage.point
    before = estimate.history
    figures = {"log_likelihood": float(point.log_likelihoods.sum())}
    history = replace(before, thetas=(*before.thetas, point.theta), figures=(*before.figures, figures))
    done = max(estimate.done, _CLIMBING_SHARE * history.iterations / (history.iterations + _USUAL_STEPS))
    state = partial(_state, stage, estimate.scale)
    return replace(estimate, theta=point.theta, history=history, phase="climbing", done=done, state=state)


def _state(stage: Stage[Approximated], scale: np.ndarray) -> Tree:
    return {"memory": to_tree(stage.memory), "scale": scale, "shards": stage.point.shards.map(to_tree, ("problem",))}
