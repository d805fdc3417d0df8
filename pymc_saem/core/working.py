"""The conditions under which array work on a problem runs."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_saem.compiler.native.jit import MAY_COMPILE
from pymc_saem.core.problem import Problem


@contextmanager
def working_on(problem: Problem) -> Iterator[None]:
    """For the calling thread. A bad candidate is rejected by its value, so NumPy need not warn of it."""
    _keep_freed_memory()
    token = MAY_COMPILE.set(problem.density.name == "numba")
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        MAY_COMPILE.reset(token)


@cache
def _keep_freed_memory() -> None:
    """Spare the page faults of temporary arrays, which can take a fifth of a fit.

    glibc hands freed memory back to the system once it exceeds twice the largest block yet freed, up to blocks of
    32 MiB: see M_MMAP_THRESHOLD in mallopt(3). This block is never touched, and other allocators ignore it.
    """
    np.empty(31 * 2**20, np.uint8)


class _OneBlasThread:
    """Holds BLAS to one thread while any thread is inside this context.

    BLAS rounds differently on several threads. They gain nothing on our small products, and spin on the cores that our
    own threads need. The setting belongs to the whole process, so the first to enter makes it and the last to leave
    undoes it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._undo.enter_context(_blas().limit(limits=1))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._undo.close()


one_blas_thread = _OneBlasThread()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
