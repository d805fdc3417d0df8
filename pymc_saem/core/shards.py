"""Subjects in groups that are worked on independently, by threads or by a cluster's workers.

The groups and their random streams depend on the problem and the seed alone, and their results are added in order. The
answer is therefore the same however many cores share the work.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem
from pymc_saem.core.working import working_on
from pymc_saem.integrate.transport import Transport
from pymc_saem.mcmc.metropolis import State

T = TypeVar("T")
_LARGEST = 5000  # subjects in a shard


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


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def apply(work: Callable[..., T], shard: Shard, *args: Any) -> T:
    with working_on(shard.problem):
        return work(shard, *args)


class Shards:
    """Runs a function on every shard, in threads."""

    def __init__(self, shards: list[Shard], cores: int = 1) -> None:
        self._shards, self._cores = shards, cores
        self._threads = ThreadPoolExecutor(cores) if min(cores, len(shards)) > 1 else None

    def beside(self, shards: list[Shard]) -> "Shards":
        """Other shards of the same density, whose work is shared out in the same way."""
        return Shards(shards, self._cores)

    def map(self, work: Callable[..., T], *args: Any) -> list[T]:
        # BLAS's own threads gain nothing on these products, and they spin on the cores that ours need.
        small = len(self._shards) == 1 and self._shards[0].problem.n_subjects < 200  # not worth finding BLAS for
        with nullcontext() if small else _blas().limit(limits=1):
            if self._threads is None:
                return [apply(work, shard, *args) for shard in self._shards]
            return list(self._threads.map(lambda shard: apply(work, shard, *args), self._shards))

    def each(self, work: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """Work that needs all subjects at once, in this process. Making an item may itself call `map`."""
        return (map if self._threads is None else self._threads.map)(work, items)

    def total(self, work: Callable[..., tuple[Any, ...]], *args: Any) -> list[Any]:
        """The sum over shards of each of the function's results."""
        return [sum(parts[1:], parts[0]) for parts in zip(*self.map(work, *args), strict=True)]

    def joined(self, work: Callable[..., tuple[np.ndarray, ...]], *args: Any) -> list[np.ndarray]:
        """Each of the function's results, for all subjects."""
        return [np.concatenate(parts) for parts in zip(*self.map(work, *args), strict=True)]

    def close(self) -> None:
        if self._threads is not None:
            self._threads.shutdown(cancel_futures=True)
