"""One iteration of SAEM (Kuhn and Lavielle, section 2). SAEM and f-SAEM differ only in their kernels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shards, summed
from pymc_saem.integrate.metric import Metric
from pymc_saem.mcmc.sweep import KERNELS
from pymc_saem.methods.saem import simulation
from pymc_saem.methods.saem.closed_form import ClosedForm, with_statistics
from pymc_saem.methods.saem.curvature import Curvature
from pymc_saem.methods.saem.newton import Newton, with_transport
from pymc_saem.methods.saem.pools import with_pools
from pymc_saem.methods.saem.schedule import REFERENCE_KERNELS, Schedule
from pymc_saem.methods.saem.scores import complete_curvature, complete_scores
from pymc_saem.methods.saem.simulation import Chains
from pymc_saem.methods.saem.stopping import Phases

_EM_ADAPTATION = 0.4  # of the random walks' steps while exploring, as in the papers; with the carried M-step it is 1
_SMOOTHING_ADAPTATION = 0.1  # times the step size, so that adaptation dies away
_RESTART_EVERY = 5  # iterations, while exploring
_CURVATURE_EVERY = 8  # iterations, at least
_CURVATURE_WEIGHT = 0.5  # the most that a new curvature gets while smoothing with the carried M-step
_SCALE_GROWTH = 10  # in an iteration, at most, so that one flat curvature does not make the differences too long


@frozen
class Run:
    """The state of the loop. With the shards it is all that a checkpoint needs."""

    phases: Phases
    scale: np.ndarray  # as in `Estimate`
    widening: np.ndarray
    curvature: Curvature
    newton: Newton
    closed_form: ClosedForm | None  # if the M-step is the papers'


@frozen
class Plan:
    """What one iteration does on each shard."""

    moves: simulation.Plan
    renewal: str | None  # of the transport
    thorough: bool  # as in `with_pools`
    curvature: bool  # whether to measure it
    step_size: float | None  # with which to average the sufficient statistics, if they are needed


class Expectation(NamedTuple):
    """Sums over subjects, at the states that the chains have reached."""

    counts: np.ndarray  # the moves accepted and tried by each of KERNELS
    scores: np.ndarray  # (groups of chains, parameters)
    within: np.ndarray  # as in `Scores`
    between: np.ndarray
    curvature: np.ndarray


def iteration(problem: Problem, method: str, run: Run, shards: Shards[Chains]) -> tuple[Run, Shards[Chains]]:
    theta = run.phases.theta
    run, plan = _plan(method, run)

    # Simulation: draw each subject's φ given θ and the data.
    shards, parts = shards.advance(_expectation, theta, run.scale, plan)
    drawn = Expectation(*summed(parts))

    # Stochastic approximation: of the complete-data log-likelihood, by its slope and curvature.
    prior_slope, prior_curvature = problem.prior_terms(theta, run.scale)
    score = drawn.scores.mean(0) + prior_slope
    curvature = _averaged(run, plan, _measured(problem, run, drawn, prior_curvature))
    metric = curvature.complete(problem.bounded, run.scale)
    scale = _rescaled(problem, metric, run.scale)

    # Maximisation: move θ uphill by this iteration's step size.
    if run.closed_form is None:
        # The spread of these very draws would bias the step: a large score would shorten its own.
        known = curvature if run.phases.step_size == 1 or plan.renewal else run.curvature
        observed = known.observed(run.phases.step_size, problem.bounded, run.scale)
        newton, step = run.newton.step(problem, shards, run.phases, run.widening > 0, observed, score)
    else:
        newton = run.newton
        step = run.closed_form.step(problem, shards, run.phases, scale, curvature.differenced, score)

    phases = run.phases.recorded(theta + step, _figures(run, drawn), metric, score, drawn.scores)
    return replace(run, phases=phases, scale=scale, curvature=curvature, newton=newton), shards


def _expectation(state: Chains, theta: np.ndarray, scale: np.ndarray, plan: Plan) -> tuple[Chains, Expectation]:
    state, counts = simulation.simulate(state, theta, plan.moves)
    if plan.renewal == "learnt" and plan.moves.kernels is None:
        state = with_pools(state, scale, plan.thorough)
    else:
        state = with_transport(state, plan.renewal, scale)
    state, scores = complete_scores(state)
    if plan.step_size is not None:
        state = with_statistics(state, plan.step_size)
    curvature = complete_curvature(state, scale) if plan.curvature else np.zeros((len(theta), len(theta)))
    return state, Expectation(counts, *scores, curvature)


def kernels_at(method: str, schedule: Schedule, iteration: int) -> tuple[str, ...] | None:
    """None stands for nlme-IMH, with others for the subjects that need them."""
    if schedule.kernel_iterations is not None and iteration >= schedule.kernel_iterations:
        return REFERENCE_KERNELS
    if schedule.kernels is None and method == "saem":
        return REFERENCE_KERNELS
    return schedule.kernels


def _plan(method: str, run: Run) -> tuple[Run, Plan]:
    phases = run.phases
    due = phases.iterations % _CURVATURE_EVERY == 0
    if run.closed_form is not None:
        moves = _moves(method, phases, _EM_ADAPTATION, rescue=False, needs_modes=False)
        return run, Plan(moves, None, False, due or bool(run.closed_form.rest.any()), phases.step_size)
    newton, renewal = run.newton.renewal(phases, run.scale)
    changing = phases.exploring or renewal is not None
    moves = _moves(method, phases, 1, rescue=phases.exploring, needs_modes=changing)
    return replace(run, newton=newton), Plan(moves, renewal, phases.alone, due or changing, None)


def _moves(method: str, phases: Phases, adaptation: float, rescue: bool, needs_modes: bool) -> simulation.Plan:
    kernels = kernels_at(method, phases.schedule, phases.iterations)
    since_pilot = phases.iterations - phases.history.piloted
    return simulation.Plan(
        kernels=kernels,
        transitions=phases.schedule.transitions or (2 if kernels else 1),
        adaptation=adaptation if phases.exploring else _SMOOTHING_ADAPTATION * phases.step_size,
        needs_modes=needs_modes or kernels is None or "imh" in kernels,
        rescue=rescue,
        restart=rescue and (since_pilot + 1) % _RESTART_EVERY == 0,
    )


def _averaged(run: Run, plan: Plan, measured: Curvature) -> Curvature:
    """While θ travels, or with a new transport, the old curvature says nothing."""
    phases = run.phases
    if phases.exploring or plan.renewal or phases.iterations == 0:
        return measured
    weight = phases.step_size if run.closed_form else min(phases.step_size, _CURVATURE_WEIGHT)
    if not plan.curvature:
        measured = replace(measured, differenced=run.curvature.differenced)
    return run.curvature.towards(measured, weight)


def _measured(problem: Problem, run: Run, drawn: Expectation, prior_curvature: np.ndarray) -> Curvature:
    measured = Curvature.of(drawn.curvature + prior_curvature)
    if run.closed_form is not None or run.phases.travelling:
        return measured
    total = drawn.scores.mean(0)
    return replace(measured, within=drawn.within, between=drawn.between - np.outer(total, total) / problem.n_subjects)


def _rescaled(problem: Problem, metric: Metric, scale: np.ndarray) -> np.ndarray:
    return np.minimum(metric.unit * np.sqrt(problem.n_subjects), np.where(problem.bounded, 1, _SCALE_GROWTH * scale))


def _figures(run: Run, drawn: Expectation) -> dict[str, float]:
    figures = {"step_size": run.phases.step_size}
    for kernel, accepted, tried in zip(KERNELS, *drawn.counts, strict=True):
        if tried:
            figures[f"acceptance_{kernel}"] = float(accepted / tried)
    return figures
