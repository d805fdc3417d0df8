"""SAEM as a method: iterate until θ has settled, and then hand over to importance sampling."""

from collections.abc import Iterator
from dataclasses import field, replace
from functools import partial

from pymc_saem._util.checks import one_of
from pymc_saem._util.frozen import frozen
from pymc_saem._util.records import Changed, Tree, from_tree, to_tree
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shard, Shards, placed, split
from pymc_saem.integrate.coarsening import SEARCHING
from pymc_saem.methods.aims import Aims
from pymc_saem.methods.interface import Estimate, Start
from pymc_saem.methods.refinement import Approach, Refinement
from pymc_saem.methods.saem.beginning import Beginning
from pymc_saem.methods.saem.iteration import Run, iteration
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.methods.saem.simulation import Chains, rechecked_for_jumps
from pymc_saem.methods.saem.stopping import Phases

# The Monte Carlo error at which SAEM stops, in standard errors. Refinement removes it, so then it need only come near.
_ACCURACY = {True: 0.15, False: 0.02}
_SAEM_SHARE = 0.5  # of the work of a fit, for its progress
# The stencil's transport has served if a study of so many subjects had steps of so small a variance with it.
_MANY_SUBJECTS = 200
_QUIET = 0.02


@frozen
class Saem:
    """The fields are recorded in a result, as the arguments of `fit`."""

    method: str = "fsaem"
    schedule: Schedule = field(default_factory=Schedule)
    refine: bool = True
    precision: float = 1.0  # multiplies the aims for Monte Carlo error
    probe: bool = True  # whether to check the weak directions of the estimate

    def __post_init__(self) -> None:
        one_of("method", self.method, ("fsaem", "saem"))
        if not isinstance(self.schedule, Schedule):
            raise TypeError(f"schedule must be a pymc_saem.Schedule, not {type(self.schedule).__name__}.")

    def estimates(self, problem: Problem, start: Start) -> Iterator[Estimate]:
        if self.refine and problem.adaptive:
            problem = replace(problem, coarseness=SEARCHING)
        run, shards = self.begin(problem, start, split(problem, start.seed))
        yield reached(run, shards)
        while not run.phases.finished:
            run, shards = iteration(problem, self.method, run, shards)
            yield reached(run, shards)
        yield from self.finish(problem, run, shards)

    def begin(self, problem: Problem, start: Start, parts: list[Shard]) -> tuple[Run, Shards[Chains]]:
        """New chains for these parts of the problem, or the stored ones."""
        if start.state is None:
            beginning = Beginning(self.method, self.schedule, _ACCURACY[self.refine])
            return beginning.run(problem, placed(parts, start.executor), start.seed, start.history)
        stored = start.state
        if stored.keys() != {"phases", "run", "shards"} or len(stored["shards"]) != len(parts):
            raise Changed("SAEM's state")
        phases = from_tree(Phases, stored["phases"], schedule=self.schedule, history=start.history)
        pairs = zip(parts, stored["shards"], strict=True)
        states = [from_tree(Chains, tree, problem=part.problem) for part, tree in pairs]
        return from_tree(Run, stored["run"], phases=phases), placed(states, start.executor)

    def finish(self, problem: Problem, run: Run, shards: Shards[Chains]) -> Iterator[Estimate]:
        """The likelihood and the information, and with them the refined estimate."""
        phases = run.phases
        phase = "refining" if self.refine else "likelihood"
        estimate = replace(reached(run, shards), phase=phase, state=None)
        yield estimate

        shards, _ = shards.advance(rechecked_for_jumps)
        quiet = phases.iterations > 0 and run.newton.learnt is None and phases.noise.max() < _QUIET
        approach = Approach(
            theta=phases.estimate,
            scale=run.scale,
            widening=run.widening,
            curvature=run.curvature.differenced,
            shards=shards,
            restart=not phases.history.piloted,  # after a pilot, the first search began there with θ already near
            correct_transport=not (quiet and problem.n_subjects >= _MANY_SUBJECTS),
        )
        refinement = Refinement(problem, Aims.of(problem, self.precision), self.refine, self.probe)
        yield from refinement.estimates(estimate, approach)


def reached(run: Run, shards: Shards[Chains]) -> Estimate:
    phases = run.phases
    phase = "exploring" if phases.exploring else "smoothing"
    state = partial(_state, run, shards)
    return Estimate(phases.estimate, phases.history, phase, _SAEM_SHARE * phases.done, run.scale, run.widening, state)


def _state(run: Run, shards: Shards[Chains]) -> Tree:
    """Without what the caller of `Saem.begin` has anyway."""
    return {
        "phases": to_tree(run.phases, without=("schedule", "history")),
        "run": to_tree(run, without=("phases",)),
        "shards": shards.map(to_tree, ("problem",)),
    }
