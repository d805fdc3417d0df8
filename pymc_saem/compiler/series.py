"""A recurrence with its series, run compiled on plain arrays: for the tape, and for PyTensor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_saem.compiler.native.lanes import LANES
from pymc_saem.compiler.native.recurrence import SIGNATURE, compile_recurrence, row_width
from pymc_saem.compiler.recurrence import Recurrence
from pymc_saem.compiler.tangent import with_row_jacobians, with_tangents


@dataclass(frozen=True, eq=False)
class Series:
    """Series k has rows ``offsets[k]:offsets[k + 1]``, and at least one.

    Every input has a value for each row; a steady one is the same throughout a series. A series' first row must wipe
    the recurrence's memory and its keys must follow those of the series before, so that several can run end to end.
    """

    recurrence: Recurrence
    offsets: np.ndarray
    observed: np.ndarray  # the rows whose outputs are wanted
    adaptive: bool = False  # whether the last input, which is steady and one, multiplies a solver's tolerance
    _derived: dict[tuple[int, ...], Recurrence] = field(default_factory=dict)

    @property
    def row_series(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @property
    def result_rows(self) -> np.ndarray:
        """The row of each result, taken flat."""
        return np.tile(self.observed, len(self.recurrence.outputs))

    def __call__(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """The results, (outputs, observed, batch), of inputs that broadcast to (rows, batch)."""
        return self._run(self.recurrence, inputs)[self.observed].transpose(1, 0, 2)

    def pull_back(self, inputs: Sequence[np.ndarray], positions: tuple[int, ...], weights: np.ndarray) -> np.ndarray:
        """The derivatives, (positions, rows), of the results times ``weights``, by the inputs at these positions."""
        recurrence = self.recurrence
        columns = [x[:, None] for x in inputs]
        steady, _ = recurrence.split(range(len(inputs)))
        if not set(positions) <= set(steady):
            if positions not in self._derived:
                self._derived[positions] = with_row_jacobians(recurrence, positions)
            return self._backwards(self._run(self._derived[positions], columns)[:, :, 0], weights)
        if positions not in self._derived:
            richer = with_tangents(recurrence, [(k, d) for d, k in enumerate(positions)], len(positions))
            ones = [recurrence.graph.const(1)] * len(positions)
            self._derived[positions] = richer.specialised([*recurrence.inputs, *ones])
        slopes = self._run(self._derived[positions], columns)[self.observed, len(weights) :, 0]
        out = np.zeros((len(positions), self.offsets[-1]))
        out[:, self.observed] = _weigh(weights, slopes.reshape(len(self.observed), len(weights), -1)).T
        return out

    def _backwards(self, jacobians: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The adjoint of the states before each row solves a banded triangular system, so the cost is linear."""
        from scipy.linalg.lapack import dtbtrs

        n = len(self.recurrence.carried)
        rows = len(jacobians)
        order = np.empty(rows, int)
        order[self.offsets[self.row_series] + jacobians[:, 0].astype(int) - 1] = np.arange(rows)
        matrices = jacobians[:, 1:].reshape(rows, n + len(weights), -1)
        direct = np.zeros((rows, matrices.shape[2]))
        direct[self.observed] = _weigh(weights, matrices[self.observed, n:])
        # A row that fails makes the results after it NaN. It must leave those before it, and other series, alone.
        links = np.nan_to_num(matrices[order, :n], nan=0, posinf=0, neginf=0)
        links[self.offsets[1:] - 1] = 0
        band = np.zeros((2 * n, rows, n))
        for i, j in np.ndindex(n, n):
            band[n - 1 + j - i, 1:, i] = -links[:-1, i, j]
        known = np.nan_to_num(direct[order, :n], nan=0, posinf=0, neginf=0)
        before, _ = dtbtrs(band.reshape(2 * n, -1), known.reshape(-1, 1), diag="U")
        direct[order[:-1], n:] += np.einsum("ri,rik->rk", before.reshape(rows, n)[1:], links[:-1, :, n:])
        return direct[:, n:].T

    def _run(self, recurrence: Recurrence, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """All outputs, (rows, outputs, batch). Series of like length share a vector, padded with their first rows."""
        batch = max(x.shape[1] for x in inputs)
        counts = np.diff(self.offsets)
        # A unit is one series at one draw, or at a whole vector of them. Each group of units is a vector.
        width = LANES if batch >= LANES else 1
        chunks = math.ceil(batch / width)
        steady, varying = recurrence.split([_in_chunks(x, self.offsets[-1], chunks, width) for x in inputs])
        units = len(counts) * chunks
        each = LANES // width
        rank, chunk = np.divmod(np.minimum(np.arange(units + -units % each), units - 1).reshape(-1, each), chunks)
        series = np.argsort(counts, kind="stable")[rank]
        lengths = counts[series[:, -1]]
        offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
        group = np.repeat(np.arange(len(series)), lengths)
        step = (np.arange(len(group)) - offsets[group])[:, None]
        real = step < counts[series][group]  # and not padding
        row = self.offsets[series][group] + step * real
        row_chunk = chunk[group]

        constants = np.empty((len(series), len(steady), each, width))
        for k, x in enumerate(steady):
            constants[:, k] = x[self.offsets[series], chunk]
        rows = np.empty((len(group), row_width(recurrence), each, width))
        for k, (node, x) in enumerate(zip(recurrence.split(recurrence.inputs)[1], varying, strict=True)):
            rows[:, k] = x[row, row_chunk]
            if node in recurrence.keys:
                rows[:, k][~real] = np.inf
        out = np.empty((len(group), len(recurrence.outputs), each, width))
        address, calls = compile_recurrence(recurrence)
        SIGNATURE(address)(len(series), *(a.ctypes.data for a in (offsets, constants, rows, out, calls)))
        results = np.empty((self.offsets[-1], len(recurrence.outputs), chunks, width))
        results[row[real], :, row_chunk[real]] = out.swapaxes(1, 2)[real]
        return results.reshape(*results.shape[:2], -1)[:, :, :batch]


def _in_chunks(x: np.ndarray, rows: int, chunks: int, width: int) -> np.ndarray:
    """From an input that broadcasts to (rows, batch). The last chunk is filled up with the last draw."""
    if x.shape[1] == 1:
        return np.broadcast_to(x[:, :, None], (rows, chunks, width))
    filled = np.pad(x, [(0, 0), (0, -x.shape[1] % width)], "edge") if x.shape[1] % width else x
    return np.broadcast_to(filled.reshape(len(x), chunks, width), (rows, chunks, width))


def _weigh(weights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Sum (observed, outputs, k) over the outputs. One that is not used has no weight, whatever its slope."""
    factor = weights.T[:, :, None]
    return (factor * np.where(factor == 0, 0, slopes)).sum(1)
