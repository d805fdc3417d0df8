"""Runs jobs in this process, in a pool of local processes, or on a Dask cluster.

A small fit is bound by Python's own overhead, so threads would not help.
"""

import itertools
import pickle
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from functools import cache, lru_cache
from typing import Any

import cloudpickle
from threadpoolctl import ThreadpoolController

from pymc_saem._util.checks import whole_number
from pymc_saem.core.cluster import require_client, send
from pymc_saem.core.shards import available_cores

Job = Callable[[Any], Any]  # takes what all jobs share

_IDLE_SECONDS = 120  # for which local workers wait for another study
_RESTARTS = 2  # of the local pool, with no job finished in between
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


class Workers:
    """Every job is pickled, wherever it runs, so that its result cannot depend on the place."""

    def __init__(self, shared: Any, cores: int | None, client: Any) -> None:
        self._cores = available_cores() if cores is None else whole_number("cores", cores, 1)
        self._client, self._shared = client, cloudpickle.dumps(shared)
        if client is not None:
            require_client(client)
            self._shared = send(client, self._shared)

    def run(self, jobs: Iterable[tuple[str, Job]]) -> Generator[tuple[str, Any], None, None]:
        """Each key with its job's result, as they finish. Jobs are drawn only a little ahead of the workers."""
        packed = ((key, cloudpickle.dumps(job)) for key, job in jobs)
        if self._client is None and self._cores == 1:
            yield from ((key, _run(self._shared, job)) for key, job in packed)
            return
        unfinished: dict[str, bytes] = {}
        deaths = 0
        while True:
            try:
                for finished in self._spread(itertools.chain(list(unfinished.items()), packed), unfinished):
                    deaths = 0
                    yield finished
                return
            except BrokenExecutor as error:
                if (deaths := deaths + 1) > _RESTARTS:
                    raise RuntimeError(
                        "The worker processes keep dying, most likely for lack of memory. Use fewer cores; "
                        "cores=1 starts no process."
                    ) from error

    def _spread(self, jobs: Any, unfinished: dict[str, bytes]) -> Generator[tuple[str, Any], None, None]:
        running: dict[Future[Any], str] = {}
        executor = None
        try:
            while True:
                for key, job in itertools.islice(jobs, max(self._room() - len(running), 0)):
                    unfinished[key], executor = job, executor or self._executor()
                    running[executor.submit(_run, self._shared, job)] = key
                if not running:
                    return
                # The timeout lets a cluster that is still growing be given more work.
                for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                    result, key = future.result(), running.pop(future)
                    del unfinished[key]
                    yield key, result
        finally:
            if running and executor and self._client is None:
                executor.shutdown(kill_workers=True)
            elif running:
                for future in running:
                    future.cancel()

    def _room(self) -> int:
        return 3 * self._cores if self._client is None else 3 * sum(self._client.nthreads().values()) + 4

    def _executor(self) -> Any:
        if self._client is not None:
            return self._client.get_executor(pure=False)
        # loky starts fresh interpreters that do not run the user's script again, so no __main__ guard is needed.
        from loky import get_reusable_executor

        return get_reusable_executor(self._cores, timeout=_IDLE_SECONDS, env=_ONE_THREAD)


@lru_cache(maxsize=1)
def _unpacked(shared: bytes) -> Any:
    """A worker keeps the problem between jobs, and with it the compiled kernels."""
    return pickle.loads(shared)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _run(shared: bytes, job: bytes) -> Any:
    with _libraries().limit(limits=1):  # BLAS rounds differently on several threads
        return pickle.loads(job)(_unpacked(shared))
