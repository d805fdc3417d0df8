"""Where jobs run: in the calling thread, in threads, in local processes, or on a Dask cluster.

Threads suit work that releases the GIL, such as a kernel on many subjects. A whole small fit is bound by Python's own
overhead, and needs processes.
"""

import itertools
import os
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import closing
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, Self, TypeVar

import cloudpickle

from pymc_saem._util.checks import whole_number
from pymc_saem.core.working import one_blas_thread

if TYPE_CHECKING:
    import distributed
    import loky

T = TypeVar("T")
Job = Callable[[Any], Any]  # takes the value that all jobs share

_JOBS_AHEAD = 3  # for each worker: enough that none waits, and few enough that their data take little memory
_POLL_SECONDS = 1  # after which a cluster that is still growing is given more work
_RESTARTS = 2  # of the local processes, with no job finished in between
_IDLE_SECONDS = 120  # for which local processes wait for another study
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
_PIECE_BYTES = 4_000_000  # Dask warns of a task that holds more than 10 MB


def available_cores() -> int:
    """Those that this process may use, given its affinity and its container's CPU quota."""
    from loky import cpu_count  # 20 ms, which is spent only when there is work to share

    return int(cpu_count())


def in_threads(cores: int | None, client: "distributed.Client | None" = None) -> "Executor":
    """The executor that a user's ``cores`` and ``client`` ask for, for work that releases the GIL."""
    threads = Threads(cores)
    return threads if client is None else Cluster(client)


def in_processes(cores: int | None, client: "distributed.Client | None" = None) -> "Executor":
    """The same, for work that holds the GIL."""
    import multiprocessing

    processes = Processes(cores)
    if client is not None:
        return Cluster(client)
    # A daemon, such as a worker of multiprocessing.Pool or of Dask, may start no process.
    if processes.cores == 1 or multiprocessing.current_process().daemon:
        return Executor()
    return processes


class Executor:
    """Runs jobs in the calling thread. Its subclasses run them elsewhere, with the same results.

    Close it after use, or use it in a ``with`` statement.
    """

    def map(self, work: Callable[..., T], *iterables: Iterable[object]) -> Iterator[T]:
        """Like the built-in ``map``: the results come in order."""
        return map(work, *iterables)

    def share(self, value: object) -> object:
        """Prepare a value that many jobs need, for `as_finished`."""
        return cloudpickle.dumps(value)

    def as_finished(self, jobs: Iterable[tuple[str, Job]], shared: object) -> Generator[tuple[str, Any], None, None]:
        """Each key with the result of its job, which is called with the value that was given to `share`.

        Every job is pickled, wherever it runs, so that its result cannot depend on the place.
        """
        for key, job in jobs:
            yield key, _run(shared, cloudpickle.dumps(job))

    def close(self) -> None:
        """Let the workers go."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Pooled(Executor):
    """Hands its jobs to a pool with the interface of `concurrent.futures`, which it opens at first need."""

    def __init__(self, cores: int | None) -> None:
        self._asked = None if cores is None else whole_number("cores", cores, 1)
        self._opened: futures.Executor | None = None

    @cached_property
    def cores(self) -> int:
        return self._asked or available_cores()

    def _open(self) -> futures.Executor:
        raise NotImplementedError

    def _pool(self) -> futures.Executor:
        if self._opened is None:
            self._opened = self._open()
        return self._opened

    def _room(self) -> int:
        """How many jobs may be under way at once."""
        return _JOBS_AHEAD * self.cores

    def _abandon(self, running: Iterable[futures.Future[T]]) -> None:
        for future in running:
            future.cancel()

    def map(self, work: Callable[..., T], *iterables: Iterable[object]) -> Iterator[T]:
        return self._pool().map(work, *iterables)

    def as_finished(self, jobs: Iterable[tuple[str, Job]], shared: object) -> Generator[tuple[str, Any], None, None]:
        packed = ((key, cloudpickle.dumps(job)) for key, job in jobs)
        unfinished: dict[str, bytes] = {}
        deaths = 0
        while True:
            waiting = itertools.chain(list(unfinished.items()), packed)
            try:
                with closing(self._spread(waiting, shared, unfinished)) as results:
                    for key, result in results:
                        deaths = 0
                        yield key, result
                return
            except futures.BrokenExecutor as error:
                deaths += 1
                if deaths > _RESTARTS:
                    raise RuntimeError(
                        "The worker processes keep dying, most likely for lack of memory. Use fewer cores; "
                        "cores=1 starts no process."
                    ) from error

    def _spread(
        self, waiting: Iterator[tuple[str, bytes]], shared: object, unfinished: dict[str, bytes]
    ) -> Generator[tuple[str, Any], None, None]:
        """Draws jobs only a little ahead of the workers. ``unfinished`` keeps those drawn, in case the pool breaks."""
        running: dict[futures.Future[Any], str] = {}
        try:
            while True:
                for key, job in itertools.islice(waiting, max(self._room() - len(running), 0)):
                    unfinished[key] = job
                    running[self._pool().submit(_run, shared, job)] = key
                if not running:
                    return
                for future in futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done:
                    result = future.result()
                    key = running.pop(future)
                    del unfinished[key]
                    yield key, result
        except BaseException:
            self._abandon(running)
            raise


class Threads(_Pooled):
    """One core needs no thread but the caller's."""

    def _open(self) -> futures.Executor:
        return futures.ThreadPoolExecutor(self.cores)

    def map(self, work: Callable[..., T], *iterables: Iterable[object]) -> Iterator[T]:
        if self.cores == 1:
            return map(work, *iterables)
        return super().map(work, *iterables)

    def close(self) -> None:
        if self._opened is not None:
            self._opened.shutdown(cancel_futures=True)
            self._opened = None


# The processes of the last study, with its kernels still compiled. loky's own reusable pool would be shared with the
# user's code and with studies in other threads, which would resize it and kill each other's jobs. The key is the id of
# the process that owns the pool, since a forked one cannot use it, and its size.
_idle: dict[tuple[int, int], "loky.ProcessPoolExecutor"] = {}


class Processes(_Pooled):
    """Fresh interpreters that do not run the user's script again, so that it needs no ``__main__`` guard."""

    _opened: "loky.ProcessPoolExecutor | None"

    def _open(self) -> futures.Executor:
        from loky import ProcessPoolExecutor

        kept = _idle.pop((os.getpid(), self.cores), None)
        return kept or ProcessPoolExecutor(self.cores, timeout=_IDLE_SECONDS, env=_ONE_THREAD)

    def _abandon(self, running: Iterable[futures.Future[T]]) -> None:
        if self._opened is not None:
            self._opened.shutdown(kill_workers=True)
            self._opened = None

    def close(self) -> None:
        import multiprocessing

        if self._opened is None:
            return
        if multiprocessing.parent_process() is None:
            _idle.clear()  # a pool that nothing refers to stops its processes
            _idle[os.getpid(), self.cores] = self._opened
        else:
            self._opened.shutdown()  # a child process cannot end before its own children
        self._opened = None


class Cluster(_Pooled):
    """The workers of a Dask cluster, which repeats the jobs of any that dies."""

    def __init__(self, client: "distributed.Client") -> None:
        try:
            from distributed import Client
        except ImportError:
            raise ImportError("client= needs Dask: pip install 'pymc-saem[dask]'.") from None
        if not isinstance(client, Client):
            raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
        if client.asynchronous or client.status != "running":
            raise ValueError("The Dask client must be open, and not asynchronous. Make a new one with Client(cluster).")
        super().__init__(None)
        self.client = client

    def threads(self) -> list[str]:
        """The address of each worker, once for each of its threads."""
        return [worker for worker, count in sorted(self.client.nthreads().items()) for _ in range(count)]

    def send(self, value: object) -> "distributed.Future":
        """A future of the value. Unlike scattered data it is kept by the scheduler, so it outlives every worker."""
        name = f"pymc_saem-data-{uuid.uuid4().hex}"
        pickled = cloudpickle.dumps(value)
        pieces = [
            self.client.submit(bytes, pickled[start : start + _PIECE_BYTES], key=(f"{name}-piece", start))
            for start in range(0, len(pickled), _PIECE_BYTES)
        ]
        return self.client.submit(_assembled, *pieces, key=name)

    def share(self, value: object) -> object:
        return self.send(super().share(value))

    def map(self, work: Callable[..., T], *iterables: Iterable[object]) -> Iterator[T]:
        sent = self.send(work)
        submitted = deque(
            self.client.submit(_call, sent, cloudpickle.dumps(arguments), pure=False)
            for arguments in zip(*iterables, strict=False)
        )
        while submitted:
            yield submitted.popleft().result()  # Dask frees a result that no future refers to

    def _open(self) -> futures.Executor:
        return self.client.get_executor(pure=False)

    def _room(self) -> int:
        return _JOBS_AHEAD * (len(self.threads()) + 1)  # a cluster with no worker yet needs work in order to grow


def _assembled(*pieces: bytes) -> object:
    return pickle.loads(b"".join(pieces))


def _call(work: Callable[..., T], arguments: bytes) -> T:
    return work(*pickle.loads(arguments))  # Dask would search bare arguments for tasks


@lru_cache(maxsize=1)
def _unpacked(shared: bytes) -> object:
    """A worker keeps the shared value between jobs, and with it a problem's compiled kernels."""
    return pickle.loads(shared)


def _run(shared: Any, job: bytes) -> Any:
    with one_blas_thread():
        return pickle.loads(job)(_unpacked(shared))
