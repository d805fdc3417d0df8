"""SAEM with the censored values among the missing data (Samson, Lavielle and Mentré, section 3)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.executors import Executor
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import split
from pymc_saem.mcmc.metropolis import State
from pymc_saem.methods.interface import Estimate, Start
from pymc_saem.methods.saem.iteration import iteration
from pymc_saem.methods.saem.method import Saem, reached
from pymc_saem.methods.saem.simulation import Chains, carried
from pymc_saem.model.imputation import Imputation
from pymc_saem.model.reading import Reading

# What the censored values leave unknown slows θ down in a way that the automatic stopping rule cannot see.
_LENGTHS = {True: (100, 50), False: (3000, 1000)}  # with refinement; and without, the paper's


@frozen
class Gibbs:
    """A `Method`. The imputation holds one set of values, so there is one chain for each subject, in this process."""

    saem: Saem
    imputation: Imputation

    @classmethod
    def of(cls, saem: Saem, reading: Reading) -> "Gibbs":
        given = saem.schedule
        exploration, smoothing = _LENGTHS[saem.refine]
        schedule = replace(
            given,
            chains=1,
            exploration=exploration if given.exploration is None else given.exploration,
            smoothing=smoothing if given.smoothing is None else given.smoothing,
        )
        return cls(replace(saem, schedule=schedule), Imputation(reading))

    def estimates(self, problem: Problem, start: Start) -> Iterator[Estimate]:
        self.imputation.set_to_limits()
        complete = self.imputation.problem.starting_at(problem.theta)
        run, shards = self.saem.begin(complete, replace(start, executor=Executor()), split(complete, start.seed, 1))
        yield reached(run, shards)
        while not run.phases.finished:
            # Each iteration begins with its draw, so a checkpoint need not hold the values.
            shards, _ = shards.advance(self._redraw, run.phases.theta)
            run, shards = iteration(complete, self.saem.method, run, shards)
            yield reached(run, shards)

        # The likelihood, and the refinement, integrate the censored values out.
        problem = problem.starting_at(run.phases.estimate)
        _, shards = self.saem.begin(problem, Start(start.seed, start.executor), split(problem, start.seed))
        yield from self.saem.finish(problem, run, shards)

    def _redraw(self, state: Chains, theta: np.ndarray) -> tuple[Chains, None]:
        state = carried(state, theta)
        phi = state.chains.phi
        self.imputation.redraw(state.rng, theta, phi)
        return replace(state, chains=State(phi, state.problem.value(theta, phi))), None
