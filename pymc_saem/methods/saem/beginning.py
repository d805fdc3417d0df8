"""The first state of a run. A large study travels to it on a random part of its subjects, which is cheap."""

from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem._util.seeds import child
from pymc_saem.compiler.native.lanes import FEWEST_LANES
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shard, Shards, split, summed
from pymc_saem.integrate.conditionals import Conditionals, feasible_start, widening
from pymc_saem.methods.interface import History, InfeasibleStart
from pymc_saem.methods.saem.closed_form import ClosedForm
from pymc_saem.methods.saem.curvature import Curvature
from pymc_saem.methods.saem.iteration import Run, iteration, kernels_at
from pymc_saem.methods.saem.newton import Newton
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.methods.saem.simulation import Chains, start_chains
from pymc_saem.methods.saem.stopping import Phases

# Chains come in sets that fill the compiled kernels' lanes. Few subjects get more sets, so that the score is as
# precise as that of a larger study, unless the density is costly.
_MOST_SETS = 16  # for a subject
_SETS = 128  # for all the subjects together
_SETS_WORK = 1e6  # operations in one evaluation of them all

_WIDENS = 1e-3  # a slower change of all the priors' log volume is rounding

_PILOT_STREAM = 2**21  # a child of the fit's seed, clear of its shards' and of its other starts'
_PILOT_SHARE = 16  # one subject in so many takes part...
_PILOT_FEWEST = 64  # ...at least so many in all...
_PILOT_EACH = 8  # ...and so many for each parameter
_PILOT_SAVING = 8  # the study must be so many times as large as its pilot
_PILOT_ITERATIONS = 30
_PILOT_ARRIVED = 1.5  # a step of so many of its standard errors is lost in the pilot's own sampling error
_CLEAR_MOVE = 2  # standard errors


@frozen
class Beginning:
    method: str
    schedule: Schedule
    accuracy: float  # the Monte Carlo error to stop at, in standard errors

    def run(
        self, problem: Problem, shards: Shards[Shard], seed: np.random.SeedSequence, history: History | None = None
    ) -> tuple[Run, Shards[Chains]]:
        """At the problem's θ, or at the end of a history."""
        history = history or History((problem.theta,))
        found, failed = self._feasible(problem, shards, history.thetas[-1])
        if failed.any():
            raise InfeasibleStart(np.flatnonzero(failed))
        pilot = None if history.iterations else self._pilot(problem, shards, child(seed, _PILOT_STREAM))
        if pilot is not None:
            there, failed = self._feasible(problem, found, pilot.thetas[-1])
            if not failed.any():
                return self._chains(problem, there, pilot)
        return self._chains(problem, found, history)

    def _feasible(
        self, problem: Problem, shards: Shards[Shard], theta: np.ndarray
    ) -> tuple[Shards[Conditionals], np.ndarray]:
        linearised = problem.gaussian_rows and self.schedule.proposal != "laplace"
        found, failed = shards.advance(feasible_start, theta, linearised)
        return found, np.concatenate(failed)

    def _chains(self, problem: Problem, shards: Shards[Conditionals], history: History) -> tuple[Run, Shards[Chains]]:
        schedule = self.schedule
        n = problem.n_subjects
        sets = np.clip(min(_SETS, _SETS_WORK / (problem.cost + 1)) // n, 1, _MOST_SETS)
        kernels = kernels_at(self.method, schedule, 0)
        at_modes = schedule.m_step == "newton" or kernels is None or "imh" in kernels
        chains, squares = shards.advance(start_chains, schedule.chains or FEWEST_LANES * int(sets), at_modes)

        ceiling = np.where(problem.bounded, 1, np.maximum(np.abs(history.thetas[-1]), 1))
        scale = np.fmin(np.sqrt(n / (summed(squares)[0] + np.finfo(float).tiny * n)), ceiling)
        [rates] = chains.total(widening)
        run = Run(
            phases=Phases.after(schedule, self.accuracy, history),
            scale=scale,
            widening=np.where(np.abs(rates) > _WIDENS, rates, 0) / n,
            curvature=Curvature.of(np.diag(n / scale**2)),
            newton=Newton(),
            closed_form=ClosedForm.of(problem, chains, scale) if schedule.m_step == "em" else None,
        )
        return run, chains

    def _pilot(self, problem: Problem, shards: Shards[Shard], seed: np.random.SeedSequence) -> History | None:
        """Explore until the steps are lost in the pilot's sampling error. None if the start was about as good."""
        n = problem.n_subjects
        start = problem.theta
        size = max(n // _PILOT_SHARE, _PILOT_FEWEST, _PILOT_EACH * len(start))
        if n < _PILOT_SAVING * size or self.schedule != Schedule() or not len(start):
            return None
        some = problem.take(np.sort(np.random.default_rng(seed).choice(n, size, replace=False)))
        try:
            run, chains = self.run(some, shards.beside(split(some, seed)), seed)
        except InfeasibleStart:
            return None
        for _ in range(_PILOT_ITERATIONS):
            run, chains = iteration(some, self.method, run, chains)
            if not run.phases.last_step > _PILOT_ARRIVED or not run.phases.exploring:
                break

        # A few subjects may say nothing of a parameter, or may send it to a bound that all of them would not.
        metric = run.curvature.complete(problem.bounded, run.scale)
        theta = np.where(np.abs(run.phases.theta - start) > _CLEAR_MOVE * metric.unit, run.phases.theta, start)
        if not metric.length(theta - start) > _CLEAR_MOVE * np.sqrt(len(start)):
            return None
        history = run.phases.history
        return replace(history, thetas=(*history.thetas[:-1], theta), explored=None, piloted=history.iterations)
