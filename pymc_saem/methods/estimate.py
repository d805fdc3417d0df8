"""From a `Problem` to an estimate, in arrays alone. `fit` and the studies that refit many times both come here."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_saem._util.checks import one_of
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shards, split
from pymc_saem.integrate.covariance import UNIDENTIFIED
from pymc_saem.methods.refinement import Marginal, refine
from pymc_saem.methods.saem.pilot import begin_after_pilot
from pymc_saem.methods.saem.run import Run, iterate
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.methods.saem.simulation import feasible_start

Observer = Callable[[str, Run, np.ndarray], None]  # called with the phase's name, the loop's state and the present θ


@dataclass(frozen=True)
class Settings:
    method: str = "fsaem"
    schedule: Schedule = field(default_factory=Schedule)
    refine: bool = True
    precision: float = 1.0  # multiplies the aims for Monte Carlo error

    def __post_init__(self) -> None:
        one_of("method", self.method, ("fsaem", "saem"))
        if not isinstance(self.schedule, Schedule):
            raise TypeError(f"schedule must be a pymc_saem.Schedule, not {type(self.schedule).__name__}.")


class InfeasibleStart(ValueError):
    """No φ was found with a finite density, for the subjects at these positions."""

    def __init__(self, subjects: np.ndarray) -> None:
        super().__init__(subjects)
        self.subjects = subjects


@dataclass(frozen=True)
class Estimate:
    run: Run
    marginal: Marginal | None  # None if the fit was interrupted

    @property
    def theta(self) -> np.ndarray:
        return self.run.phases.estimate if self.marginal is None else self.marginal.theta

    @property
    def doubtful(self) -> bool:
        """A start on the wrong side of a pole ends on a plateau, where parameters look unidentified."""
        return self.marginal is None or self.fault is not None or UNIDENTIFIED in self.marginal.information.status

    @property
    def fault(self) -> str | None:
        """Why the numbers cannot be trusted: interrupted, jumps, weights, distance or saddle."""
        found = self.marginal
        if found is None:
            return "interrupted"
        if found.jumps:
            return "jumps"
        if found.poor_weights:
            return "weights"
        if not found.distance < 0.6 * np.sqrt(len(found.theta)) + 0.5 or not found.settled:
            return "distance"
        return None if found.information.definite else "saddle"


def start(shards: Shards, problem: Problem, settings: Settings, seed: np.random.SeedSequence) -> Run:
    [failed] = shards.joined(feasible_start, problem.theta)
    if failed.any():
        raise InfeasibleStart(np.flatnonzero(failed))
    # Refinement removes the Monte Carlo error, so SAEM need only come near.
    accuracy = 0.15 if settings.refine else 0.02
    return begin_after_pilot(shards, problem, settings.method, settings.schedule, accuracy, seed)


def finish(shards: Shards, problem: Problem, settings: Settings, run: Run, observe: Observer) -> Estimate:
    """Run SAEM to its end from any state, and then the importance sampling."""

    def each_iteration() -> None:
        observe("exploring" if run.phases.exploring else "smoothing", run, run.phases.thetas[-1])

    def each_round(theta: np.ndarray) -> None:
        observe("refining" if settings.refine else "likelihood", run, theta)

    with np.errstate(all="ignore"):
        iterate(shards, problem, settings.method, settings.schedule, run, each_iteration)
        each_round(run.phases.estimate)
        found = refine(shards, problem, run, settings.refine, settings.precision, each_round)
    return Estimate(run, found)


def solve(problem: Problem, settings: Settings, seed: np.random.SeedSequence) -> Estimate:
    """A whole fit, on the calling thread."""
    shards = Shards(split(problem, seed))
    return finish(shards, problem, settings, start(shards, problem, settings, seed), lambda *_: None)
