"""A record of how each element of each tensor is computed.

A tensor that depends on a parameter is held as an array of element numbers. Indexing, reshaping and joining only
move those numbers about, so they leave no trace, and models that differ in layout alone give the same record.
Tensors that depend on data alone are plain NumPy arrays.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.graph import PHI, THETA
from pymc_saem.errors import ModelError
from pymc_saem.model.rewriting import Rewriter

MAX_ELEMENTS = 400_000_000  # a few gigabytes of element numbers
RANDOM = 4  # beside THETA and PHI: depends on a random variable that is no variable of the model
# In a longer sum of products, the zeros of a design matrix are worth leaving out. A shorter one is best kept regular.
LONGEST_DENSE_SUM = 32
_SHORTEST_SLICE = 1000  # elements, from which a slice saves more than it takes to recognise one
_LOWEST_PEAK = -1e300  # keeps a sum of terms that are all exp(-inf) from being NaN

Index = slice | np.ndarray


class Symbolic:
    """A tensor of element numbers."""

    def __init__(self, ids: ArrayLike) -> None:
        self.ids = np.asarray(ids, np.int32)
        self.shape = self.ids.shape
        self.ndim = self.ids.ndim
        self.size = self.ids.size

    def __getitem__(self, index: Any) -> Symbolic:
        return Symbolic(self.ids[index])


Tensor = Any  # a Symbolic, a sparse matrix, or anything that NumPy takes for an array


def any_symbolic(*tensors: Tensor) -> bool:
    return any(isinstance(x, Symbolic) for x in tensors)


@dataclass(eq=False)
class Block:
    """Elements ``start:start + size``, all made in one way.

    ``op`` is a scalar function applied to ``args``, each of which lists one element for each of ours, or:

    - ``"data"``: the numbers in ``detail``;
    - ``"rewritable"``: the numbers that the `Rewritable` in ``detail`` holds at the time;
    - ``"theta"`` or ``"phi"``: inputs, from position ``detail`` in their vector;
    - ``"sum"``: element i adds ``args[0][detail[i]:detail[i + 1]]``;
    - ``"opaque"``: ``detail`` is a Python function from the flat ``args`` to our flat values;
    - ``"series"``: the flat results of the `pymc_saem.compiler.series.Series` in ``detail``, with ``args`` as inputs;
    - ``"random"``: a draw from the random variable ``detail``.
    """

    op: str
    start: int
    size: int
    args: tuple[np.ndarray, ...]
    detail: Any
    depends: int


class Rewritable:
    """Data that may change after the model is read, such as censored values that are drawn again and again.

    Use ``tensor`` on the tape. It is never folded into a constant, and shares no column with other data. `set` reaches
    the tape and every program lowered from it in this process. No other thread may be running those meanwhile.
    """

    def __init__(self, tape: Tape, values: ArrayLike) -> None:
        self.values = np.array(values, float, order="C")
        self.tensor = tape.add("rewritable", self.values.shape, (), self)
        self._copies: list[tuple[np.ndarray, int, np.ndarray]] = []

    def set(self, values: ArrayLike) -> None:
        self.values[...] = values
        for matrix, column, positions in self._copies:
            matrix[:, column] = self.values.take(positions)

    def copy_to(self, matrix: np.ndarray, column: int, positions: np.ndarray) -> None:
        """Keep a column of a program's data equal to the values at these flat positions."""
        self._copies.append((matrix, column, positions))
        self.set(self.values)


class Tape:
    """Call it to apply a scalar function: ``tape("exp", x)``."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.size = 0
        self._firsts = np.zeros(1, np.int64)  # each block's start, with room to spare
        self.starts: dict[str, list[np.ndarray]] = {"theta": [], "phi": []}  # the inputs' starting values

    # Recording

    def input(self, op: str, start: np.ndarray) -> Symbolic:
        """New elements of θ or of the random effects."""
        position = sum(len(earlier) for earlier in self.starts[op])
        self.starts[op].append(np.ravel(start))
        return self.add(op, np.shape(start), (), position, THETA if op == "theta" else PHI)

    def start(self, op: str) -> np.ndarray:
        return np.concatenate([[], *self.starts[op]])

    def add(
        self, op: str, shape: Sequence[int], args: Sequence[np.ndarray], detail: object, depends: int = 0
    ) -> Symbolic:
        """A new `Block`."""
        size = math.prod(map(int, shape))
        if self.size + size > MAX_ELEMENTS:
            raise ModelError(
                f"The model has over {MAX_ELEMENTS:,} intermediate values. "
                "Index the random effects by subject in place of multiplying by a dense design matrix."
            )
        if size:
            for arg in args:
                depends |= self.depends(arg)
            if len(self.blocks) == len(self._firsts):
                self._firsts = np.tile(self._firsts, 2)
            self._firsts[len(self.blocks)] = self.size
            self.blocks.append(Block(op, self.size, size, tuple(args), detail, depends))
            self.size += size
        return Symbolic(np.arange(self.size - size, self.size, dtype=np.int32).reshape(shape))

    def rewind(self, length: int) -> None:
        """Forget all but the first blocks."""
        self.size -= sum(block.size for block in self.blocks[length:])
        del self.blocks[length:]

    def ids(self, x: Tensor) -> np.ndarray:
        """The element numbers of x. Data are recorded to get some."""
        if isinstance(x, Symbolic):
            return x.ids
        x = np.asarray(x)
        distinct = x[tuple(slice(None) if stride else slice(1) for stride in x.strides)]  # undo broadcasting
        ids = self.add("data", distinct.shape, (), np.ravel(distinct).astype(float)).ids
        return np.broadcast_to(ids, x.shape)

    def at(self, ids: np.ndarray) -> Tensor:
        """The tensor of these elements: a plain array, if they are all data."""
        all_data = ids.size and self._block_of(ids.flat[0]).op == "data" and self.ops(ids.reshape(-1)) == {"data"}
        return self.known(ids) if all_data else Symbolic(ids)

    def move(self, function: Callable[..., ArrayLike], *tensors: Tensor) -> Tensor:
        """Apply a NumPy function that only rearranges elements."""
        if not any_symbolic(*tensors):
            return np.asarray(function(*tensors))
        return Symbolic(function(*map(self.ids, tensors)))

    def stack(self, parts: Sequence[Tensor], axis: int = 0) -> Tensor:
        """As `numpy.stack`, with broadcasting."""
        return self.move(lambda *each: np.stack(np.broadcast_arrays(*each), axis), *parts)

    def flat_ids(self, tensors: Sequence[Tensor]) -> tuple[tuple[int, ...], list[np.ndarray]]:
        """The shape to which some tensors broadcast, and the flat element numbers of each in that shape."""
        ids = [self.ids(x) for x in tensors]
        shape = np.broadcast_shapes(*(x.shape for x in ids))
        return shape, [(x if x.shape == shape else np.broadcast_to(x, shape)).reshape(-1) for x in ids]

    def __call__(self, op: str, *args: Tensor) -> Tensor:
        """Apply a scalar function, with broadcasting and the rewrites of `pymc_saem.model.rewrites`."""
        if not any_symbolic(*args):
            return np.asarray(FUNCTIONS[op](*(np.asarray(x, float) for x in args)))
        if op == "where" and not any_symbolic(args[0]):
            return self.move(lambda a, b: np.where(args[0], a, b), *args[1:])
        shape, ids = self.flat_ids(args)
        return Symbolic(Rewriter(self).apply(op, ids).reshape(shape))

    # Reductions, each over the last axis

    def log_sum_exp(self, x: Tensor) -> Tensor:
        peak = self("max", self.fold("max", x), _LOWEST_PEAK)
        total = self.sum(self("exp", self("sub", x, peak[..., None])))
        if not isinstance(total, Symbolic):
            return np.log(total) + peak
        log_total = self.add("log", total.shape, [total.ids.reshape(-1)], None)  # as it stands: it is stable now
        return self("add", log_total, peak)

    def fold(self, op: str, x: Tensor) -> Tensor:
        """Reduce with a function of two arguments, in pairs."""
        while x.shape[-1] > 1:
            paired = x.shape[-1] // 2 * 2
            pairs = self(op, x[..., 0:paired:2], x[..., 1:paired:2])
            x = self.move(lambda *parts: np.concatenate(parts, -1), pairs, x[..., paired:])
        return x[..., 0]

    def sum(self, x: Tensor) -> Tensor:
        if not isinstance(x, Symbolic):
            return np.sum(x, -1)
        if x.shape[-1] == 1:
            return x[..., 0]
        shape = x.shape[:-1]
        return self.segment_sum(x.ids.reshape(-1), np.full(math.prod(shape), x.shape[-1]), shape)

    def segment_sum(self, ids: np.ndarray, counts: np.ndarray, shape: Sequence[int]) -> Symbolic:
        """Sums of consecutive runs. A random effect times an exact zero is left out: it must not join subjects."""
        keep = self.known(ids) != 0
        for block, part in self.sources(ids):
            if block.op == "mul" and (block.depends & PHI or counts.max() > LONGEST_DENSE_SUM):
                for arg in block.args:
                    keep[part] &= self.known(arg[ids[part] - block.start]) != 0
        return self.add("sum", shape, [ids[keep]], offsets_of(keep)[offsets_of(counts)])

    # Reading back

    def _block_of(self, element: int) -> Block:
        return self.blocks[self._firsts[: len(self.blocks)].searchsorted(element, "right") - 1]

    def source(self, ids: np.ndarray) -> Block | None:
        """The block that holds all these elements, if there is one."""
        if not ids.size:
            return None
        if ids.size == 1:
            return self._block_of(ids.item())
        block = self._block_of(ids.min())
        return block if ids.max() < block.start + block.size else None

    def sources(self, ids: np.ndarray) -> Iterator[tuple[Block, Index]]:
        """Each block that holds some of these flat elements, with an index that picks them."""
        only = self.source(ids)
        if only:
            yield only, slice(None)
        elif ids.size:
            numbers = self._firsts[: len(self.blocks)].searchsorted(ids, "right") - 1
            order = np.argsort(numbers, kind="stable")
            for part in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
                yield self.blocks[numbers[part[0]]], part

    def ops(self, ids: np.ndarray) -> set[str]:
        """What made these flat elements."""
        return {block.op for block, _ in self.sources(ids)}

    def depends(self, ids: np.ndarray) -> int:
        depends = 0
        for block, _ in self.sources(ids.reshape(-1)):
            depends |= block.depends
        return depends

    def made_by(self, ids: np.ndarray, op: str) -> tuple[np.ndarray, list[np.ndarray]]:
        """Which of these flat elements ``op`` made; and, if it is a scalar function that made any, its arguments.

        The other elements stand in for arguments of their own.
        """
        made = np.zeros(len(ids), bool)
        args: list[np.ndarray] = []
        for block, part in self.sources(ids):
            made[part] = block.op == op
            if block.op == op and op in FUNCTIONS:
                args = args or [ids.copy() for _ in block.args]
                for gathered, arg in zip(args, block.args, strict=True):
                    gathered[part] = arg[ids[part] - block.start]
        return made, args

    def summands(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms of flat elements that were made by ``add`` or ``sum``, end to end, and how many each has."""
        counts = np.full(len(ids), 2)
        sums = [(block, part) for block, part in self.sources(ids) if block.op == "sum"]
        for block, part in sums:
            counts[part] = np.diff(block.detail)[ids[part] - block.start]
        firsts = offsets_of(counts)[:-1]
        terms = np.empty(counts.sum(), np.int32)
        for block, part in sums:
            there = ragged_range(block.detail[ids[part] - block.start], counts[part])
            terms[ragged_range(firsts[part], counts[part])] = block.args[0][there]
        added, args = self.made_by(ids, "add")
        for k, arg in enumerate(args):
            terms[firsts[added] + k] = arg[added]
        return terms, counts

    def known(self, ids: np.ndarray) -> np.ndarray:
        """The value of each element that is data, and NaN for the others."""
        flat = ids.reshape(-1)
        values = np.full(ids.size, np.nan)
        for block, part in self.sources(flat):
            if block.op == "data":
                values[part] = block.detail[flat[part] - block.start]
        return values.reshape(ids.shape)


def as_index(ids: np.ndarray) -> Index:
    """A slice if there are many flat ``ids`` and they are consecutive, as is usual. That is much quicker to apply."""
    if len(ids) > _SHORTEST_SLICE and ids[-1] - ids[0] == len(ids) - 1 and (ids[1:] > ids[:-1]).all():
        return slice(ids[0], ids[-1] + 1)
    return ids


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """Where each of some consecutive runs begins, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts)])


def ragged_range(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """``starts[i], ..., starts[i] + counts[i] - 1`` for each i, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - offsets_of(counts)[:-1], counts)
