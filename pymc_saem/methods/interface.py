"""What a method is: a way from a problem and a start to an estimate, by steps that can be watched and stored."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import field
from typing import TYPE_CHECKING, Protocol

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem._util.records import Tree
from pymc_saem.core.executors import Executor
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shards
from pymc_saem.integrate.covariance import UNIDENTIFIED, Information
from pymc_saem.integrate.importance import Sampled
from pymc_saem.methods.kinds import SAMPLED
from pymc_saem.methods.probing import Shape

if TYPE_CHECKING:  # a fit of independent subjects does not import it
    from pymc_saem.integrate.tied.conditional import Conditional


class InfeasibleStart(ValueError):
    """No φ was found with a finite density, for the subjects at these positions."""

    def __init__(self, subjects: np.ndarray) -> None:
        super().__init__(subjects)
        self.subjects = subjects


@frozen
class History:
    """The path of a fit."""

    thetas: tuple[np.ndarray, ...]  # the start, and then each iterate
    figures: tuple[dict[str, float], ...] = ()  # of each iteration, by name, such as its step size
    explored: int | None = None  # the iterations of the first phase, once it is over
    piloted: int = 0  # how many of the iterations were made on some of the subjects only

    @property
    def iterations(self) -> int:
        return len(self.thetas) - 1


@frozen
class Start:
    """All but the first θ, which is the problem's."""

    seed: np.random.SeedSequence
    executor: Executor = field(default_factory=Executor)
    history: History | None = None  # of an earlier run, to go on from its last iterate
    state: Tree = None  # that run's `Estimate.state`. If a method cannot use it, it raises `records.Changed`


@frozen
class Marginal:
    """The likelihood at an estimate, and its derivatives."""

    log_likelihoods: np.ndarray  # each subject's
    mcse: float  # of their sum
    scores: np.ndarray  # (subjects, parameters)
    effective_shares: np.ndarray  # each subject's effective sample size, as a fraction of its points
    shape: Shape
    towards_bound: np.ndarray  # for each parameter that is at a bound, the sign of the way there; otherwise zero
    distance: float  # to the optimum, at most, in standard errors; zero once refined
    estimate_error: float  # the largest Monte Carlo error of an estimate, in standard errors
    fault: str | None  # why the numbers cannot be trusted: jumps, weights, distance or saddle
    subjects: Shards[Sampled]  # from which the random effects are drawn
    kind: str = SAMPLED  # of the likelihood: one of `methods.kinds`
    sampled: tuple[float, float] | None = None  # beside an approximation: the likelihood itself, and its error
    conditional: "Conditional | None" = None  # of effects that are tied, in place of the subjects'

    @property
    def information(self) -> Information:
        return self.shape.information


@frozen
class Estimate:
    """Where a method has got to."""

    theta: np.ndarray
    history: History
    phase: str  # what the method is doing
    done: float  # about what share of its work lies behind it
    scale: np.ndarray  # of each parameter: about how far it must move to change one subject's density
    widening: np.ndarray  # how fast each widens a subject's prior: 1 for the logarithm of one effect's sd
    state: Callable[[], Tree] | None = None  # gathers what a checkpoint needs, if the method can go on from here
    marginal: Marginal | None = None  # in the last estimate alone

    @property
    def spread(self) -> np.ndarray:
        """Whether each parameter is the logarithm of an sd or a variance."""
        return self.widening > 0

    @property
    def information(self) -> Information | None:
        return None if self.marginal is None else self.marginal.information

    @property
    def fault(self) -> str | None:
        return "interrupted" if self.marginal is None else self.marginal.fault

    @property
    def doubtful(self) -> bool:
        """A start on the wrong side of a pole ends on a plateau, where parameters look unidentified."""
        return self.marginal is None or self.fault is not None or UNIDENTIFIED in self.marginal.information.status


class Method(Protocol):
    def estimates(self, problem: Problem, start: Start) -> Iterator[Estimate]:
        """One after each step, the last with its `Marginal`. The caller may stop asking at any time."""


def solve(method: Method, problem: Problem, start: Start) -> Estimate:
    """A whole fit that nobody watches."""
    with np.errstate(all="ignore"):
        return deque(method.estimates(problem, start), maxlen=1)[0]
