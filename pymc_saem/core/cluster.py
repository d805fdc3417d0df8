"""Shards that live on the workers of a Dask cluster.

Each step is a pure task from a shard to a new one. When a worker dies, Dask repeats the steps that made the shards it
held, with the same random numbers, and the fit goes on to the same answer.
"""

import copy
import operator
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from pymc_saem.core.executors import Cluster
from pymc_saem.core.problem import Density
from pymc_saem.core.shards import HasSubjects, Shards, apply
from pymc_saem.core.working import one_blas_thread

if TYPE_CHECKING:
    from distributed import Future

T = TypeVar("T")
S = TypeVar("S", bound=HasSubjects, covariant=True)
Next = TypeVar("Next", bound=HasSubjects)


class ClusterShards(Shards[S]):
    """Runs a function on every shard, where the shard is. The data go out once, and only results come back.

    In place of each state it holds a future of a pair: the state without its density, and the last step's result.
    """

    _states: "list[Future]"

    def __init__(self, states: Sequence[S], cluster: Cluster, density: "Future | None" = None) -> None:
        super().__init__([])
        self._cluster = cluster
        self._density = cluster.send(states[0].problem.density) if density is None else density
        self._states = [cluster.send((_with_density(state, None), None)) for state in states]

    def beside(self, states: Sequence[Next]) -> Shards[Next]:
        return ClusterShards(states, self._cluster, self._density)

    def map(self, work: Callable[..., T], *args: object) -> list[T]:
        # The worker's copy of each state is kept, so that work which does touch it behaves as it does in threads.
        self._states, results = self._submit(partial(_keeping_state, work), args)
        return results

    def advance(self, work: Callable[..., tuple[Next, T]], *args: object) -> tuple[Shards[Next], list[T]]:
        states, results = self._submit(work, args)
        return self._holding(states), results

    def _submit(self, work: Callable[..., tuple[Next, T]], args: tuple[object, ...]) -> "tuple[list[Future], list[T]]":
        client = self._cluster.client
        name = f"pymc_saem-{uuid.uuid4().hex}"
        step = partial(_step, work, args)  # Dask would search bare arguments for tasks
        threads = self._cluster.threads()
        states = []
        for k, state in enumerate(self._states):
            # Left to itself, Dask would keep all shards on the worker that first held the data.
            place = {}
            if threads:
                place = {"workers": [threads[k * len(threads) // len(self._states)]], "allow_other_workers": True}
            states.append(client.submit(step, self._density, state, key=(name, k), **place))
        results = client.map(operator.itemgetter(1), states, key=f"{name}-result")
        return states, list(client.gather(results))

    def close(self) -> None:
        # Dask frees what no future refers to.
        self._states = []
        self._density = None


def _with_density(state: Next, density: Density | None) -> Next:
    """A copy with a Generator of its own, so that a step can be repeated from the same state."""
    state = copy.copy(state)
    problem = replace(state.problem, density=density)  # type: ignore[arg-type]
    object.__setattr__(state, "problem", problem)
    object.__setattr__(state, "rng", copy.deepcopy(state.rng))
    return state


def _keeping_state(work: Callable[..., T], state: Next, *args: object) -> tuple[Next, T]:
    return state, work(state, *args)


def _step(
    work: Callable[..., tuple[Next, T]], args: tuple[object, ...], density: Density, held: tuple[HasSubjects, object]
) -> tuple[Next, T]:
    with one_blas_thread():
        state, result = apply(work, args, _with_density(held[0], density))
    return _with_density(state, None), result  # without the data, a state is cheap to move to another worker
