"""The Numba back end: fused kernels, compiled by Numba's LLVM binding.

The kernels go straight to LLVM, without Numba's type inference, which would cost more than the fit.
"""

import ctypes
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from pymc_saem.compiler.graph import ROW, Node
from pymc_saem.compiler.native.jit import COMPILING, compile_function, scalar_function
from pymc_saem.compiler.native.lanes import LANES
from pymc_saem.compiler.native.loops import KernelWriter, row_width
from pymc_saem.compiler.native.recurrence import compile_recurrence
from pymc_saem.compiler.program import Program

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 7)


@lru_cache(maxsize=64)
def _kernels_of(structure: tuple[Any, ...]) -> dict[str, tuple[Callable[..., None], int, int, int, np.ndarray]]:
    """Shared between programs, so that a further fit does not even differentiate its graph again."""
    return {}


class Compiled:
    """A `pymc_saem.core.problem.Density` whose kernels are compiled when first used. They release the GIL."""

    name = "numba"

    def __init__(self, program: Program) -> None:
        self.program = program
        structure = program.structure
        self._kernels = {} if structure is None else _kernels_of(structure)
        arrays = [program.subject_columns, *(a for table in program.tables for a in (table.offsets, table.columns))]
        self._arrays = [np.ascontiguousarray(a) for a in arrays]
        self._data = np.array([a.ctypes.data for a in self._arrays], np.uintp)

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.program,)

    def _prepare(self, kernel: str) -> None:
        with COMPILING:
            if kernel not in self._kernels:
                outputs = self.program.kernel(kernel)
                writer = KernelWriter(self.program, outputs)
                function = _SIGNATURE(compile_function(writer.text()))
                links, room = self._link(writer.runs)
                calls = np.array([links[x] if x in links else scalar_function(x) for x in writer.code.calls], np.uintp)
                self._kernels[kernel] = function, len(outputs), len(writer.shared), room, calls

    def _link(self, runs: list[Node]) -> tuple[dict[str, int], int]:
        """Each run's function and its places in the room for the longest subject; and the size of that room."""
        links: dict[str, int] = {}
        room = 0
        for k, run in enumerate(runs):
            recurrence, level = run.key
            address, calls = compile_recurrence(recurrence)
            links |= {f"run {k} function": address, f"run {k} calls": calls.ctypes.data}
            rows = int(np.diff(self.program.tables[level - ROW].offsets).max())
            sizes = len(run.args), rows * row_width(recurrence), rows * len(recurrence.outputs)
            for part, size in zip(("steady", "rows", "out"), sizes, strict=True):
                links[f"run {k} {part}"], room = room, room + size * LANES
        return links, room

    def __call__(self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        n, d, draws = phi.shape
        if draws % LANES:
            padded = np.minimum(np.arange(draws + -draws % LANES), draws - 1)
            return self(kernel, theta if theta.ndim == 1 else theta[:, padded], phi[..., padded], subjects)[..., :draws]
        if kernel not in self._kernels:
            self._prepare(kernel)
        function, n_outputs, n_shared, room, calls = self._kernels[kernel]
        # Machine code checks no bounds.
        expected = (self.program.n_population, draws)[: theta.ndim]
        if d != len(self.program.declared) or n != len(subjects) or theta.shape != expected:
            raise ValueError(f"theta {theta.shape}, phi {phi.shape} and {len(subjects)} subjects do not fit the model")
        theta = np.ascontiguousarray(theta, float) if theta.ndim == 2 else np.repeat(theta, LANES).astype(float)
        theta_draws = draws if theta.ndim == 2 else LANES
        arrays = (
            np.ascontiguousarray(subjects, np.int64),
            theta,
            np.ascontiguousarray(phi, float),
            out := np.empty((n, n_outputs, draws)),
            np.empty(n_shared * theta_draws + room),
            self._data,
            calls,
        )
        function(n, draws, theta_draws, *(a.ctypes.data for a in arrays))
        return out
