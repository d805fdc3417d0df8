"""Shards that live on the workers of a Dask cluster.

Each step is a pure task from a shard to a new one. When a worker dies, Dask repeats the steps that made the shards it
held, with the same random numbers, and the fit goes on to the same answer.
"""

import copy
import operator
import pickle
import uuid
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import cloudpickle

from pymc_saem.core.problem import Density
from pymc_saem.core.shards import Shard, Shards, apply

T = TypeVar("T")


def require_client(client: Any) -> None:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("client= needs Dask: pip install 'pymc-saem[dask]'.") from None
    if not isinstance(client, Client):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client.asynchronous or client.status != "running":
        raise ValueError("The Dask client must be open, and not asynchronous. Make a new one with Client(cluster).")


def send(client: Any, value: Any) -> Any:
    """A future of the value. Unlike scattered data it is kept by the scheduler, so it outlives every worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pickle.loads, cloudpickle.dumps(value), key=f"pymc_saem-data-{uuid.uuid4().hex}")


class ClusterShards(Shards):
    """Runs a function on every shard, where the shard is. The data go out once, and only results come back."""

    def __init__(self, shards: list[Shard], client: Any, density: Any = None) -> None:
        require_client(client)
        super().__init__([])
        self._client = client
        self._density = send(client, shards[0].problem.density) if density is None else density
        self._states: list[Any] = [send(client, (_with_density(shard, None), None)) for shard in shards]

    def beside(self, shards: list[Shard]) -> Shards:
        return ClusterShards(shards, self._client, self._density)

    def map(self, work: Callable[..., T], *args: Any) -> list[T]:
        client, name = self._client, f"pymc_saem-{uuid.uuid4().hex}"
        step = partial(_step, work, args)  # Dask would search bare arguments for tasks
        threads = [worker for worker, count in sorted(client.nthreads().items()) for _ in range(count)]
        states = []
        for k, state in enumerate(self._states):
            # Left to itself, Dask would keep all shards on the worker that first held the data.
            home = threads[k * len(threads) // len(self._states)] if threads else None
            place = {"workers": [home], "allow_other_workers": True} if home else {}
            states.append(client.submit(step, self._density, state, key=(name, k), **place))
        values = client.gather(client.map(operator.itemgetter(1), states, key=f"{name}-result"))
        self._states = states
        return list(values)

    def close(self) -> None:
        self._states, self._density = [], None  # Dask frees what no future refers to


def _with_density(shard: Shard, density: Any) -> Shard:
    """A copy that can be worked on, since work replaces a shard's attributes and only advances its Generator."""
    shard = copy.copy(shard)
    shard.problem, shard.rng = replace(shard.problem, density=density), copy.deepcopy(shard.rng)
    return shard


def _step(work: Callable[..., T], args: tuple[Any, ...], density: Density, state: tuple[Shard, Any]) -> tuple[Shard, T]:
    shard = _with_density(state[0], density)
    result = apply(work, shard, *args)
    return _with_density(shard, None), result  # without the data, a shard is cheap to move to another worker
