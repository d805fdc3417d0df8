"""The conditions under which array work on a problem runs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_saem.compiler.native.jit import MAY_COMPILE
from pymc_saem.core.problem import Problem

_LIMITING_BLAS = threading.Lock()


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


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's threads gain nothing on our small products, spin on the cores that ours need, and round differently.

    Some libraries keep this setting for the process, and others for each thread. So that either kind gets back what it
    had, one thread at a time makes the setting and undoes it, and any that overlaps leaves it alone.
    """
    if not _LIMITING_BLAS.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _LIMITING_BLAS.release()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
