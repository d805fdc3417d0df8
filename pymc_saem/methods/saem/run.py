"""The SAEM loop (Kuhn and Lavielle, section 2). SAEM and f-SAEM differ only in their kernels."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shard, Shards
from pymc_saem.integrate.modes import prior_gaussian
from pymc_saem.methods.saem import newton
from pymc_saem.methods.saem.closed_form import ClosedForm
from pymc_saem.methods.saem.newton import Metric
from pymc_saem.methods.saem.schedule import REFERENCE_KERNELS, Schedule
from pymc_saem.methods.saem.simulation import Plan, start_chains
from pymc_saem.methods.saem.stopping import Phases


@dataclass
class Run:
    """The state of the loop. With the shards it is all that a checkpoint needs."""

    phases: Phases
    scale: np.ndarray  # of each parameter: about how far it must move to change one subject's density
    spread: np.ndarray  # whether each is the logarithm of a random effect's sd
    curvature: np.ndarray
    closed_form: ClosedForm | None
    damping: float = 0.0
    fitted: int | None = None  # the iteration at which the stencil was last used
    learnt: int | None = None  # the iteration at which the transport in use was fitted to a pilot sample
    step_sizes: list[float] = field(default_factory=list)
    acceptance: list[np.ndarray] = field(default_factory=list)  # of each of KERNELS; NaN where it did not run


def begin(
    shards: Shards, problem: Problem, method: str, schedule: Schedule, accuracy: float, pilot: Run | None = None
) -> Run:
    """Start the chains. ``accuracy`` is the Monte Carlo error to stop at, in standard errors.

    The iterations of a ``pilot``, which led to the problem's θ, count as the first of this run.
    """
    theta, bounded = problem.theta, problem.bounded
    linearised = problem.gaussian_rows and schedule.proposal != "laplace"
    chains = schedule.chains or 4 * int(np.clip(min(128, 1e6 / (problem.cost + 1)) // problem.n_subjects, 1, 16))
    at_modes = schedule.m_step == "newton" or "imh" in (_kernels(method, schedule, 0) or ["imh"])
    [squares] = shards.total(start_chains, chains, linearised, at_modes)
    ceiling = np.where(bounded, 1, np.maximum(np.abs(theta), 1))
    scale = np.fmin(np.sqrt(problem.n_subjects / np.maximum(squares, 1e-300)), ceiling)
    if pilot is not None:
        phases = Phases(schedule, accuracy, pilot.phases.thetas, piloted=pilot.phases.iterations)
        return replace(pilot, phases=phases, scale=scale, fitted=None, learnt=None)
    spread = bounded & (shards.total(_widening, bounded)[0] > 1e-3)
    closed_form = ClosedForm.of(shards, problem, scale) if schedule.m_step == "em" else None
    return Run(Phases(schedule, accuracy, [theta]), scale, spread, np.zeros((len(theta),) * 2), closed_form)


def iterate(
    shards: Shards, problem: Problem, method: str, schedule: Schedule, run: Run, observe: Callable[[], None]
) -> None:
    while not run.phases.finished:
        iteration(shards, problem, method, schedule, run)
        observe()


def _kernels(method: str, schedule: Schedule, k: int) -> tuple[str, ...] | None:
    if schedule.kernel_iterations is not None and k >= schedule.kernel_iterations:
        return REFERENCE_KERNELS
    return schedule.kernels or (REFERENCE_KERNELS if method == "saem" else None)


def _renew_transport(run: Run) -> str | None:
    """The stencil is cheap, and serves while θ travels. A run that is slow to settle learns a better field."""
    phases, k = run.phases, run.phases.iterations
    travelling = k < 8 or phases.last_step > 4
    if travelling or (run.learnt is None and phases.noise < 0.1):
        if run.fitted is not None and run.learnt is None:
            moved = np.any(np.abs(phases.thetas[-1] - phases.thetas[run.fitted]) > 0.15 * run.scale)
            if not (phases.exploring and moved):
                return None
        run.learnt, run.fitted = None, k
        return "stencil"
    if run.learnt is None or k - run.learnt >= (5 if phases.exploring else 50):
        run.learnt = k
        return "learnt"
    return None


def iteration(shards: Shards, problem: Problem, method: str, schedule: Schedule, run: Run) -> None:
    phases, bounded, em = run.phases, problem.bounded, run.closed_form
    theta, k, size = phases.thetas[-1], phases.iterations, phases.step_size
    kernels, exploring = _kernels(method, schedule, k), phases.exploring
    imh = kernels is None or "imh" in kernels
    rescue, transport = exploring and not em, None if em else _renew_transport(run)
    plan = Plan(
        kernels=kernels,
        transitions=schedule.transitions or (2 if kernels else 1),
        adaptation=(0.4 if em else 1) if exploring else 0.1 * size,
        needs_modes=imh or rescue or transport is not None,
        rescue=rescue,
        restart=rescue and (k - phases.piloted) % 5 == 4,
    )
    renew_curvature = (em.rest.any() if em else exploring) or transport is not None or k % 8 == 0
    counts, scores, curvature = shards.total(newton.expectation, theta, plan, run.scale, transport, renew_curvature)
    prior_slope, prior_curvature = problem.prior_terms(theta, run.scale)
    if renew_curvature:
        weight = 1 if exploring or transport or k == 0 else min(size, 1 if em else 0.5)
        run.curvature = (1 - weight) * run.curvature + weight * (curvature + prior_curvature)
    score = scores.mean(0) + prior_slope
    metric = Metric.of(run.curvature, bounded, run.scale)
    run.scale = np.minimum(metric.unit * np.sqrt(problem.n_subjects), np.where(bounded, 1, 10 * run.scale))

    # One parameter must not absorb a poor start by running off to a plateau, so each at most doubles in a step. A start
    # of zero says nothing of its size.
    first = np.abs(phases.thetas[0])
    high = np.where(bounded, 1.0, np.where(first > 1e-8, np.maximum(np.abs(theta), first), np.inf))
    annealing = schedule.annealing if phases.annealing else 0
    low = np.where(run.spread & (annealing > 0), np.log(max(annealing, 0.1)) / 2, -high)
    if em:
        step = em.step(shards, problem, theta, score, run.curvature, run.scale, size, annealing)
    else:
        step = size * metric.step(score, low, high, run.damping)
        if metric.length(step) > (1 if exploring else 3):
            length = newton.best_length(shards, problem, theta, step)
            run.damping = min(max(10 * run.damping, 1e-3), 10) if length < 0.3 else run.damping / 10
            step *= length
        else:
            run.damping /= 10
    run.step_sizes.append(size)
    run.acceptance.append(counts[0] / np.where(counts[1], counts[1], np.nan))
    phases.record(theta + step, metric, score, scores)


def _widening(shard: Shard, candidates: np.ndarray) -> tuple[np.ndarray]:
    """How fast the volume of the prior grows with each candidate parameter."""
    rates = np.zeros(len(candidates))
    for k in np.flatnonzero(candidates):
        law = prior_gaussian(shard.problem, shard.theta + 0.1 * np.eye(len(rates))[k], shard.prior)
        rates[k] = np.nansum(law.log_volume - shard.prior.log_volume) / 0.1
    return (rates,)
