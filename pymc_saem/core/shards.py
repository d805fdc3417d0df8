"""Subjects in groups that are worked on independently, by threads or by a cluster's workers.

The groups and their random streams depend on the problem and the seed alone, and their results are added in order. The
answer is therefore the same however many cores share the work.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from pymc_saem.core.executors import Executor, Threads
from pymc_saem.core.executors import available_cores as available_cores
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem
from pymc_saem.core.working import one_blas_thread, working_on
from pymc_saem.integrate.transport import Transport
from pymc_saem.mcmc.metropolis import State

T = TypeVar("T")
_LARGEST = 5000  # subjects in a shard
_WORTH_FINDING_BLAS = 200  # subjects; with fewer, finding the library takes longer than its threads waste


@dataclass
class Shard:
    """Some subjects and all that is known of them. Work replaces these attributes, and never writes into them."""

    problem: Problem
    rng: np.random.Generator
    theta: np.ndarray = field(init=False)  # what the rest is conditional on
    prior: Gaussian = field(init=False)
    law: Gaussian = field(init=False)  # at the conditional modes
    peak: np.ndarray = field(init=False)  # the log density there
    linearised: bool = field(init=False)
    jumps: bool = field(init=False)  # whether the density jumps with φ, which rules the transport out
    transport: Transport = field(init=False)
    chains: State = field(init=False)
    acceptance: np.ndarray = field(init=False)  # nlme-IMH's recent rate, for each subject
    lowest_acceptance: np.ndarray = field(init=False)
    walk_scale: np.ndarray = field(init=False)  # (subjects, effects + 1): each component's, then the block's
    statistics: tuple[np.ndarray, np.ndarray] = field(init=False)  # the running mean and covariance of φ
    proposal: Gaussian = field(init=False)  # at the conditional moments, for importance sampling
    offset: np.ndarray = field(init=False)  # about the largest log weight under that proposal
    several_modes: np.ndarray = field(init=False)  # the subjects whose proposal spans more than one
    integrals: Any = field(init=False)  # the sums of importance sampling, with the score
    likelihoods: Any = field(init=False)  # the same, or sums over more points without it


def split(problem: Problem, seed: np.random.SeedSequence) -> list[Shard]:
    n, d, p = problem.n_subjects, problem.n_effects, len(problem.free)
    size = np.clip(3e6 / ((1 + d + p) * 2 * d * (p + 1)), 1, _LARGEST)  # the transport's stencil is the largest array
    # Each shard adds work under the GIL, so only a costly density can keep many threads busy.
    busy = min(np.sqrt(n * problem.cost / 75_000), problem.cost / 100, n // 8, 16) // 1
    count = max(np.ceil(n / size), busy, 1)
    count = int(min(count + count % 2 if count > 1 or n * problem.cost > 1e5 else 1, n))
    edges = np.arange(count + 1) * n // count
    streams = (np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, k)) for k in range(count))
    return [
        Shard(problem.take(slice(a, b)), np.random.Generator(np.random.SFC64(stream)))
        for a, b, stream in zip(edges, edges[1:], streams, strict=False)
    ]


class HasSubjects(Protocol):
    """The state of a shard: a frozen dataclass with at least these fields."""

    @property
    def problem(self) -> Problem: ...

    @property
    def rng(self) -> np.random.Generator: ...


S = TypeVar("S", bound=HasSubjects, covariant=True)
Next = TypeVar("Next", bound=HasSubjects)


def apply(work: Callable[..., T], args: tuple[object, ...], state: HasSubjects) -> T:
    with working_on(state.problem):
        return work(state, *args)


class Shards(Generic[S]):
    """Runs ``work(state, *args)`` on the state of every shard, in threads. ``cores=None`` stands for all of them."""

    def __init__(self, states: Sequence[S], cores: int | None = 1) -> None:
        self._states = list(states)
        self._cores = cores
        self._executor = Threads(cores) if len(states) > 1 else Executor()

    def beside(self, states: Sequence[Next]) -> "Shards[Next]":
        """Other shards of the same density, whose work is shared out in the same way. They are closed separately."""
        return Shards(states, self._cores)

    def map(self, work: Callable[..., T], *args: object) -> list[T]:
        """The result for each shard, of work that only reads its state."""
        small = len(self._states) == 1 and self._states[0].problem.n_subjects < _WORTH_FINDING_BLAS
        with nullcontext() if small else one_blas_thread():
            return list(self._executor.map(partial(apply, work, args), self._states))

    def advance(self, work: Callable[..., tuple[Next, T]], *args: object) -> tuple["Shards[Next]", list[T]]:
        """The next shards and each one's result, of work that returns both and may draw from the state's ``rng``.

        The new shards take the place of these, and share their threads: closing either closes both.
        """
        pairs = self.map(work, *args)
        return self._holding([state for state, _ in pairs]), [result for _, result in pairs]

    def _holding(self, states: list[Any]) -> "Shards[Any]":
        successor = copy.copy(self)
        successor._states = states
        return successor

    def total(self, work: Callable[..., tuple[Any, ...]], *args: object) -> list[Any]:
        """The sum over shards of each of the function's results."""
        return [sum(parts[1:], parts[0]) for parts in zip(*self.map(work, *args), strict=True)]

    def joined(self, work: Callable[..., tuple[np.ndarray, ...]], *args: object) -> list[np.ndarray]:
        """Each of the function's results, for all subjects."""
        return [np.concatenate(parts) for parts in zip(*self.map(work, *args), strict=True)]

    def each(self, work: Callable[[Any], T], items: Iterable[object]) -> Iterator[T]:
        """Work that needs all subjects at once, in this process. Making an item may itself call `map`."""
        return self._executor.map(work, items)

    def close(self) -> None:
        self._executor.close()
