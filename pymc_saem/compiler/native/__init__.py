"""The Numba back end: fused kernels, compiled by Numba's LLVM binding.

The kernels go straight to LLVM, without Numba's type inference, which would cost more than the fit.
"""

import ctypes
import math
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_saem._util.garbage import uncollected
from pymc_saem.compiler.graph import ROW, Node
from pymc_saem.compiler.native.jit import COMPILING, compile_function, scalar_function
from pymc_saem.compiler.native.lanes import LANES
from pymc_saem.compiler.native.loops import Kernel
from pymc_saem.compiler.native.recurrence import compile_recurrence, row_width
from pymc_saem.compiler.program import Program

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 8)
_SELDOM_RUN = ("prior", "declared")  # so that to optimise them would take longer than it saves
_VECTOR_BYTES = 8 * LANES  # a vector that lies at a multiple of this is in one line of the cache


class _Linked(NamedTuple):
    """A `Kernel`, ready to call."""

    function: Callable[..., None]
    n_outputs: int
    n_shared: int
    room: int  # doubles, for the runs of recurrences
    calls: np.ndarray


class _Data(NamedTuple):
    arrays: list[np.ndarray]  # which must outlive their addresses
    addresses: np.ndarray

    @classmethod
    def of(cls, program: Program, coarseness: float) -> "_Data":
        rows = (a for table in program.tables for a in (table.offsets, table.columns))
        arrays = [np.ascontiguousarray(a) for a in (program.columns_for(coarseness), *rows)]
        return cls(arrays, np.array([a.ctypes.data for a in arrays], np.uintp))


@lru_cache(maxsize=64)
def _kernels_of(structure: Hashable) -> dict[str, _Linked]:
    """Shared between programs, so that a further fit does not even differentiate its graph again."""
    return {}


def _side_by_side(subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Repeats of a subject, as in a search from several starts, can share a vector.

    Gives the position that begins each vector, and each position's vector and lane.
    """
    position = np.arange(len(subjects))
    is_new = np.append(True, subjects[1:] != subjects[:-1])
    lane = (position - np.maximum.accumulate(position * is_new)) % LANES
    return np.flatnonzero(lane == 0), np.cumsum(lane == 0) - 1, lane


class Compiled:
    """A `pymc_saem.core.problem.Density` whose kernels are compiled when first used. They release the GIL."""

    name = "numba"

    def __init__(self, program: Program) -> None:
        self.program = program
        structure = program.structure
        self._kernels = {} if structure is None else _kernels_of(structure)
        self._data = {1.0: _Data.of(program, 1)}  # for each coarseness

    def __reduce__(self) -> tuple[type, tuple[Program]]:
        return Compiled, (self.program,)

    def __call__(
        self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray, coarseness: float = 1
    ) -> np.ndarray:
        n, d, draws = phi.shape
        # Machine code checks no bounds.
        expected = (self.program.n_population, draws)[: theta.ndim]
        if d != len(self.program.declared) or n != len(subjects) or theta.shape != expected:
            raise ValueError(f"theta {theta.shape}, phi {phi.shape} and {len(subjects)} subjects do not fit the model")
        if draws == theta.ndim == 1 and np.any(subjects[1:] == subjects[:-1]):
            first, vector, lane = _side_by_side(subjects)
            packed = phi[first].repeat(LANES, axis=2)
            packed[vector, :, lane] = phi[:, :, 0]
            return self(kernel, theta, packed, subjects[first], coarseness)[vector, :, lane][:, :, None]
        linked = self._kernels.get(kernel) or self._compile(kernel)
        data = self._data.get(coarseness) or self._data.setdefault(coarseness, _Data.of(self.program, coarseness))
        theta_draws = draws if theta.ndim > 1 else 1
        out = np.empty((n, linked.n_outputs, draws))
        arrays = (
            np.ascontiguousarray(subjects, np.int64),
            np.ascontiguousarray(theta, float),
            np.ascontiguousarray(phi, float),
            out,
        )
        space = np.empty(LANES + linked.room + linked.n_shared * (theta_draws + LANES))
        room = math.ceil(space.ctypes.data / _VECTOR_BYTES) * _VECTOR_BYTES
        shared = room + linked.room * space.itemsize
        addresses = *(a.ctypes.data for a in arrays), room, shared, data.addresses.ctypes.data, linked.calls.ctypes.data
        linked.function(n, draws, theta_draws, *addresses)
        return out

    def _compile(self, name: str) -> _Linked:
        with COMPILING, uncollected():
            if name not in self._kernels:
                outputs = self.program.kernel(name)
                kernel = Kernel(self.program, outputs)
                function = _SIGNATURE(compile_function(kernel.code.text(), optimise=name not in _SELDOM_RUN))
                links, room = self._link(kernel.runs)
                calls = np.array([links[x] if x in links else scalar_function(x) for x in kernel.code.links], np.uintp)
                self._kernels[name] = _Linked(function, len(outputs), len(kernel.shared), room, calls)
            return self._kernels[name]

    def _link(self, runs: list[Node]) -> tuple[dict[str, int], int]:
        """Each run's function and its places in the room for the longest subject; and the size of that room."""
        links: dict[str, int] = {}
        room = 0
        for k, run in enumerate(runs):
            recurrence, level = run.key
            function, calls = compile_recurrence(recurrence)
            links |= {f"run {k} function": function, f"run {k} calls": calls.ctypes.data}
            rows = int(np.diff(self.program.tables[level - ROW].offsets).max())
            sizes = {
                "steady": len(run.args),
                "rows": rows * row_width(recurrence),
                "out": rows * len(recurrence.outputs),
            }
            for part, size in sizes.items():
                links[f"run {k} {part}"] = room
                room += size * LANES
        return links, room
