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

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.graph import PHI, THETA
from pymc_saem.errors import ModelError

MAX_ELEMENTS = 400_000_000
RANDOM = 4  # beside THETA and PHI: depends on a random variable that is no variable of the model


class Symbolic:
    """A tensor of element numbers."""

    def __init__(self, ids: Any) -> None:
        self.ids = np.asarray(ids, np.int32)
        self.shape, self.ndim, self.size = self.ids.shape, self.ids.ndim, self.ids.size

    def __getitem__(self, index: Any) -> Symbolic:
        return Symbolic(self.ids[index])


Tensor = Any  # a Symbolic, or anything that NumPy takes for an array


@dataclass(eq=False)
class Block:
    """Elements ``start:start + size``, all made in one way.

    ``op`` is a scalar function applied to ``args``, each of which lists one element for each of ours, or:

    - ``"data"``: the numbers in ``detail``;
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


class Tape:
    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.size = 0
        self._firsts = np.zeros(64, np.int64)
        self.starts: dict[str, list[np.ndarray]] = {"theta": [], "phi": []}  # the inputs' starting values

    def input(self, op: str, start: np.ndarray) -> Symbolic:
        """New elements of θ or of the random effects."""
        position = sum(len(earlier) for earlier in self.starts[op])
        self.starts[op].append(np.ravel(start))
        return self.add(op, np.shape(start), (), position, THETA if op == "theta" else PHI)

    def start(self, op: str) -> np.ndarray:
        return np.concatenate([[], *self.starts[op]])

    def add(self, op: str, shape: Sequence[int], args: Sequence[np.ndarray], detail: Any, depends: int = 0) -> Symbolic:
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

    def ids(self, x: Tensor) -> np.ndarray:
        if isinstance(x, Symbolic):
            return x.ids
        x = np.asarray(x)
        distinct = x[tuple(slice(None) if stride else slice(1) for stride in x.strides)]  # undo broadcasting
        ids = self.add("data", distinct.shape, (), np.ravel(distinct).astype(float)).ids
        return np.broadcast_to(ids, x.shape)

    def _block_numbers(self, ids: Any) -> Any:
        return self._firsts[: len(self.blocks)].searchsorted(ids, "right") - 1

    def source(self, ids: np.ndarray) -> Block | None:
        """The block that holds all these elements, if there is one."""
        if not ids.size:
            return None
        block = self.blocks[self._block_numbers(ids.min() if ids.size > 1 else ids.item())]
        return block if ids.size == 1 or ids.max() < block.start + block.size else None

    def sources(self, ids: np.ndarray) -> Iterator[tuple[Block, Any]]:
        """Each block that holds some of these flat elements, with an index that picks them."""
        if block := self.source(ids):
            yield block, slice(None)
        elif ids.size:
            numbers = self._block_numbers(ids)
            order = np.argsort(numbers, kind="stable")
            for part in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
                yield self.blocks[numbers[part[0]]], part

    def depends(self, ids: np.ndarray) -> int:
        depends = 0
        for block, _ in self.sources(ids.reshape(-1)):
            depends |= block.depends
        return depends

    def operands(self, x: Tensor, op: str) -> list[Symbolic] | None:
        """The arguments of x, if all of it was made by ``op``."""
        block = self.source(x.ids) if isinstance(x, Symbolic) else None
        if block is None or block.op != op:
            return None
        return [Symbolic(arg[x.ids - block.start]) for arg in block.args]

    def known(self, ids: np.ndarray) -> np.ndarray:
        """The value of each element that is data, and NaN for the others."""
        flat, values = ids.reshape(-1), np.full(ids.size, np.nan)
        for block, part in self.sources(flat):
            if block.op == "data":
                values[part] = block.detail[flat[part] - block.start]
        return values.reshape(ids.shape)

    def move(self, function: Callable[..., Any], *tensors: Tensor) -> Tensor:
        """Apply a NumPy function that only rearranges elements."""
        if not any(isinstance(x, Symbolic) for x in tensors):
            return np.asarray(function(*tensors))
        return Symbolic(function(*map(self.ids, tensors)))

    def __call__(self, op: str, *args: Tensor) -> Tensor:
        """Apply a scalar function, with broadcasting."""
        if not any(isinstance(x, Symbolic) for x in args):
            return np.asarray(FUNCTIONS[op](*(np.asarray(x, float) for x in args)))
        if op == "where" and not isinstance(args[0], Symbolic):
            return self.move(lambda a, b: np.where(args[0], a, b), *args[1:])
        if op in ("log", "log1p") and (stable := self._stable_log(op, args[0])) is not None:
            return stable
        ids = [self.ids(x) for x in args]
        shape = np.broadcast_shapes(*(x.shape for x in ids))
        return self.add(
            op, shape, [(x if x.shape == shape else np.broadcast_to(x, shape)).reshape(-1) for x in ids], None
        )

    def _stable_log(self, op: str, x: Symbolic) -> Tensor | None:
        """The rewrites that PyTensor would make to keep a logarithm from overflowing or rounding to zero."""
        block = self.source(x.ids)
        inner = self.operands(x, block.op) if block and block.op in FUNCTIONS else None
        if not block or not inner:
            return self._log_sum_exp(x, block) if op == "log" and block and block.op == "sum" else None
        if op == "log1p":
            if block.op == "neg" and (logit := self.operands(inner[0], "sigmoid")):
                return self("neg", self("softplus", logit[0]))
            if block.op == "neg" and (power := self.operands(inner[0], "exp")):
                return self("log1mexp", power[0])
            return self("softplus", inner[0]) if block.op == "exp" else None
        if block.op == "exp":
            return inner[0]
        if block.op == "sigmoid":
            return self("neg", self("softplus", self("neg", inner[0])))
        if block.op == "erfc":
            return self("add", self("log_ndtr", self("mul", inner[0], -np.sqrt(2))), np.log(2))
        if block.op == "sub" and np.all(self.known(inner[0].ids) == 1):
            return self("log1p", self("neg", inner[1]))
        if block.op == "add":
            powers = [self.operands(term, "exp") for term in inner]
            if powers[0] and powers[1]:
                return self.log_add_exp(powers[0][0], powers[1][0])
            for one, other in (inner, inner[::-1]):
                if np.all(self.known(one.ids) == 1):
                    return self("log1p", other)
        return None

    def _log_sum_exp(self, x: Symbolic, block: Block) -> Tensor | None:
        counts = np.diff(block.detail)
        if counts.min() != counts.max() or not 0 < counts[0] <= 64:
            return None
        powers = self.operands(Symbolic(block.args[0].reshape(block.size, -1)[x.ids - block.start]), "exp")
        return self.log_sum_exp(powers[0]) if powers else None

    def log_add_exp(self, a: Tensor, b: Tensor) -> Tensor:
        return self.log_sum_exp(self.move(lambda *x: np.stack(np.broadcast_arrays(*x), -1), a, b))

    def log_sum_exp(self, x: Tensor) -> Tensor:
        """Over the last axis."""
        peak = self("max", self.fold("max", x), -1e300)
        total = self.sum(self("exp", self("sub", x, peak[..., None])))
        if isinstance(total, Symbolic):
            return self("add", self.add("log", total.shape, [total.ids.reshape(-1)], None), peak)
        return np.log(total) + peak

    def fold(self, op: str, x: Tensor) -> Tensor:
        """Reduce the last axis with a function of two arguments."""
        while (n := x.shape[-1]) > 1:
            x = self.move(
                lambda *parts: np.concatenate(parts, -1),
                self(op, x[..., 0 : n - 1 : 2], x[..., 1::2]),
                x[..., n - n % 2 :],
            )
        return x[..., 0]

    def sum(self, x: Tensor) -> Tensor:
        """Over the last axis."""
        if not isinstance(x, Symbolic):
            return np.sum(x, -1)
        if x.shape[-1] == 1:
            return x[..., 0]
        shape = x.shape[:-1]
        return self.segment_sum(x.ids.reshape(-1), np.full(int(np.prod(shape)), x.shape[-1]), shape)

    def segment_sum(self, ids: np.ndarray, counts: np.ndarray, shape: Sequence[int]) -> Symbolic:
        """Sums of consecutive runs. A random effect times an exact zero is left out: it must not join subjects."""
        keep = self.known(ids) != 0
        for block, part in self.sources(ids):
            if block.op == "mul" and (block.depends & PHI or counts.max() > 32):
                for arg in block.args:
                    keep[part] &= self.known(arg[ids[part] - block.start]) != 0
        kept = np.concatenate([[0], np.cumsum(keep)])
        return self.add("sum", shape, [ids[keep]], kept[np.concatenate([[0], np.cumsum(counts)])])


def as_index(ids: np.ndarray) -> Any:
    """A slice if there are many flat ``ids`` and they are consecutive, as is usual. That is much quicker to apply."""
    if len(ids) > 1000 and ids[-1] - ids[0] == len(ids) - 1 and (ids[1:] > ids[:-1]).all():
        return slice(ids[0], ids[-1] + 1)
    return ids


def ragged_range(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """``starts[i], ..., starts[i] + counts[i] - 1`` for each i, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
