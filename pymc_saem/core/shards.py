"""Subjects in groups that are worked on independently, by threads or by a cluster's workers.

The groups and their random streams depend on the problem and the seed alone, and their results are added in order. The
answer is therefore the same however many cores share the work.
"""

import copy
import operator
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem._util.seeds import child
from pymc_saem._util.stages import counted
from pymc_saem.core.executors import Cluster, Executor
from pymc_saem.core.problem import Density, Problem
from pymc_saem.core.working import one_blas_thread, working_on

if TYPE_CHECKING:
    from distributed import Future

T = TypeVar("T")
S = TypeVar("S", bound="Shard", covariant=True)
Next = TypeVar("Next", bound="Shard")

_LARGEST = 5000  # subjects in a shard
_STENCIL_VALUES = 3e6  # in a shard's largest array, which is the transport's stencil
# Each shard adds work under the GIL, so only a costly density can keep many threads busy.
_TWO_SHARDS = 1e5  # operations of all subjects' densities, from which a second thread gains
_SHARD_WORK = 75_000  # the number of shards goes as the root of the operations over this
_SUBJECT_WORK = 100  # operations of one subject's density for each shard
_FEWEST = 8  # subjects in a shard that is made only for speed
_MOST_SHARDS = 16  # that are made only for speed
_WORTH_FINDING_BLAS = 200  # subjects; with fewer, finding the library takes longer than its threads waste


@frozen
class Shard:
    """Some subjects, and their random stream. Each stage of a method has a subclass, with what it knows of them.

    Work returns a new state, and never writes into the arrays of the one that it was given.
    """

    problem: Problem
    rng: np.random.Generator

    def becoming(self, stage: type[Next], **known: Any) -> Next:
        """The state of another stage, which keeps the fields that the two share."""
        kept = {field.name: getattr(self, field.name) for field in fields(stage) if field.name not in known}
        return stage(**kept | known)


def split(problem: Problem, seed: np.random.SeedSequence, count: int | None = None) -> list[Shard]:
    count = count or shard_count(problem)
    edges = np.arange(count + 1) * problem.n_subjects // count
    return [
        Shard(problem.take(slice(start, stop)), np.random.Generator(np.random.SFC64(child(seed, k))))
        for k, (start, stop) in enumerate(pairwise(edges))
    ]


def shard_count(problem: Problem) -> int:
    n = problem.n_subjects
    d = problem.n_effects
    p = len(problem.free)
    work = n * problem.cost
    size = np.clip(_STENCIL_VALUES / ((1 + d + p) * 2 * d * (p + 1)), 1, _LARGEST)
    for_memory = int(np.ceil(n / size))
    for_speed = int(min(np.sqrt(work / _SHARD_WORK), problem.cost / _SUBJECT_WORK, n // _FEWEST, _MOST_SHARDS))
    count = max(for_memory, for_speed)
    if count == 1 and work <= _TWO_SHARDS:
        return 1
    return min(count + count % 2, n)  # an even number keeps two cores busy to the end


def placed(states: Sequence[Next], executor: Executor) -> "Shards[Next]":
    """Shards whose work runs where the executor's does."""
    return ClusterShards(states, executor) if isinstance(executor, Cluster) else Shards(states, executor)


class Shards(Generic[S]):
    """Runs ``work(state, *args)`` on the state of every shard, in this process."""

    def __init__(self, states: Sequence[S], executor: Executor | None = None) -> None:
        self._states: list[Any] = list(states)
        self._shared = executor or Executor()
        self._executor = self._shared if len(states) > 1 else Executor()

    def beside(self, states: Sequence[Next]) -> "Shards[Next]":
        """Other shards of the same density, whose work is shared out in the same way."""
        return Shards(states, self._shared)

    def map(self, work: Callable[..., T], *args: object) -> list[T]:
        """The result for each shard, of work that only reads its state."""
        small = len(self._states) == 1 and self._states[0].problem.n_subjects < _WORTH_FINDING_BLAS
        with nullcontext() if small else one_blas_thread():
            return list(counted(self._executor.map(partial(_apply, work, args), self._states), len(self._states)))

    def advance(self, work: Callable[..., tuple[Next, T]], *args: object) -> tuple["Shards[Next]", list[T]]:
        """The next shards and each one's result, of work that returns both and may draw from the state's ``rng``.

        These shards stay as they are, with their random streams, so a search can go back to them.
        """
        pairs = self.map(partial(_on_own_stream, work), *args)
        return self._holding([state for state, _ in pairs]), [result for _, result in pairs]

    def _holding(self, states: list[Any]) -> "Shards[Any]":
        successor = copy.copy(self)
        successor._states = states
        return successor

    def total(self, work: Callable[..., tuple[Any, ...]], *args: object) -> list[np.ndarray]:
        return summed(self.map(work, *args))

    def joined(self, work: Callable[..., tuple[np.ndarray, ...]], *args: object) -> list[np.ndarray]:
        return joined(self.map(work, *args))

    def each(self, work: Callable[..., T], items: Iterable[object]) -> Iterator[T]:
        """Work that needs all subjects at once, in this process. Making an item may itself call `map`."""
        return self._executor.map(work, items)


def summed(results: Iterable[tuple[Any, ...]]) -> list[np.ndarray]:
    """The sum over shards of each part of their results."""
    return [sum(parts[1:], parts[0]) for parts in zip(*results, strict=True)]


def joined(results: Iterable[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """Each part of the shards' results, for all subjects."""
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]


class ClusterShards(Shards[S]):
    """Shards on the workers of a Dask cluster. The data go out once, and only results come back.

    In place of each state it holds a future of a pair: the state without its density, and the last step's result.
    Each step is a pure task. When a worker dies, Dask repeats the steps that made the shards it held, with the same
    random numbers, and the fit goes on to the same answer.
    """

    def __init__(self, states: Sequence[S], cluster: Cluster, density: "Future | None" = None) -> None:
        super().__init__([])
        self._cluster = cluster
        self._density = cluster.send(states[0].problem.density) if density is None else density
        self._states = [cluster.send((_with_density(state, None), None)) for state in states]

    def beside(self, states: Sequence[Next]) -> Shards[Next]:
        return ClusterShards(states, self._cluster, self._density)

    def map(self, work: Callable[..., T], *args: object) -> list[T]:
        return self.advance(partial(_keeping_state, work), *args)[1]

    def advance(self, work: Callable[..., tuple[Next, T]], *args: object) -> tuple[Shards[Next], list[T]]:
        client = self._cluster.client
        name = f"pymc_saem-{uuid.uuid4().hex}"
        step = partial(_remote_step, partial(_on_own_stream, work), args)  # Dask would search bare arguments for tasks
        threads = self._cluster.threads()
        states = []
        for k, state in enumerate(self._states):
            # Left to itself, Dask would keep all shards on the worker that first held the data.
            place = {}
            if threads:
                place = {"workers": [threads[k * len(threads) // len(self._states)]], "allow_other_workers": True}
            states.append(client.submit(step, self._density, state, key=(name, k), **place))
        results = client.map(operator.itemgetter(1), states, key=f"{name}-result")
        return self._holding(states), list(counted((result.result() for result in results), len(results)))


def _apply(work: Callable[..., T], args: tuple[object, ...], state: Shard) -> T:
    with working_on(state.problem):
        return work(state, *args)


def _on_own_stream(work: Callable[..., T], state: Shard, *args: object) -> T:
    return work(replace(state, rng=np.random.Generator(copy.copy(state.rng.bit_generator))), *args)


def _keeping_state(work: Callable[..., T], state: Next, *args: object) -> tuple[Next, T]:
    return state, work(state, *args)


def _with_density(state: Next, density: Density | None) -> Next:
    return replace(state, problem=replace(state.problem, density=density))  # type: ignore[arg-type]


def _remote_step(
    work: Callable[..., tuple[Next, T]], args: tuple[object, ...], density: Density, held: tuple[Shard, object]
) -> tuple[Next, T]:
    with one_blas_thread():
        state, result = _apply(work, args, _with_density(held[0], density))
    return _with_density(state, None), result  # without the data, a state is cheap to move to another worker
