"""The values of a tape's elements, for a batch of parameter values. It needs no compilation and runs any graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_saem.compiler.native.formula import quickly
from pymc_saem.model.tape import Block, Symbolic, Tape, Tensor

_BUDGET = 4_000_000  # intermediate values held at once

Reference = tuple[int, list[tuple[Block, Any, Any]]]  # a length, and (block, positions there, positions here)


class Evaluation:
    """Computes some tensors from θ, (parameters, batch), and the random effects, (elements, batch)."""

    def __init__(self, tape: Tape, tensors: Sequence[Tensor]) -> None:
        self._tensors = tensors
        self._steps: dict[Block, list[Reference]] = {}
        self._pending: list[Block] = []
        self._outputs = [self._refer(tape, x.ids.reshape(-1)) if isinstance(x, Symbolic) else None for x in tensors]
        while self._pending:
            block = self._pending.pop()
            if block not in self._steps:
                self._steps[block] = [self._refer(tape, arg) for arg in block.args]
        self.blocks = sorted(self._steps, key=lambda block: block.start)

    def _refer(self, tape: Tape, ids: np.ndarray) -> Reference:
        parts = []
        for block, part in tape.sources(ids):
            there: Any = ids[part] - block.start
            if block.size == 1 or (len(there) == block.size and np.array_equal(there, np.arange(block.size))):
                there = slice(None)
            parts.append((block, there, part))
            self._pending.append(block)
        return len(ids), parts

    def __call__(self, theta: np.ndarray, effects: np.ndarray | None = None) -> list[np.ndarray]:
        """Each tensor, with the batch as a new last axis. Either input may have a batch of one."""
        effects = np.zeros((0, 1)) if effects is None else effects
        batch = max(theta.shape[1], effects.shape[1])
        results = [np.empty((*np.shape(x.ids if isinstance(x, Symbolic) else x), batch)) for x in self._tensors]
        width = max(1, _BUDGET // max(1, sum(block.size for block in self.blocks)))
        for start in range(0, batch, width):
            part = slice(start, start + width)
            values = self.block_values(*(x if x.shape[1] == 1 else x[:, part] for x in (theta, effects)))
            for result, tensor, output in zip(results, self._tensors, self._outputs, strict=True):
                if output is None:
                    result[..., part] = np.asarray(tensor)[..., None]
                else:
                    result.reshape(-1, batch)[:, part] = _gather(values, output)
        return results

    def block_values(self, theta: np.ndarray, effects: np.ndarray) -> dict[Block, np.ndarray]:
        values: dict[Block, np.ndarray] = {}
        with np.errstate(all="ignore"):
            for block in self.blocks:
                if block.op == "data":
                    values[block] = block.detail[:, None]
                elif block.op == "rewritable":
                    values[block] = block.detail.values.reshape(-1, 1)
                elif block.op == "random":  # reached only to find a shape, as of a mixture's choice of component
                    values[block] = np.zeros((block.size, 1))
                elif block.op in ("theta", "phi"):
                    values[block] = (theta if block.op == "theta" else effects)[block.detail :][: block.size]
                else:
                    value = _apply(block, [_gather(values, arg) for arg in self._steps[block]])
                    whole = len(value) == block.size
                    values[block] = value if whole else np.broadcast_to(value, (block.size, value.shape[1]))
        return values


def _gather(values: dict[Block, np.ndarray], reference: Reference) -> np.ndarray:
    size, parts = reference
    if len(parts) == 1:
        return values[parts[0][0]][parts[0][1]]
    out = np.empty((size, max((values[block].shape[1] for block, _, _ in parts), default=1)))
    for block, there, here in parts:
        out[here] = values[block][there]
    return out


def _apply(block: Block, args: list[np.ndarray]) -> np.ndarray:
    if block.op == "sum":
        out, some = np.zeros((block.size, args[0].shape[1])), np.diff(block.detail) > 0
        out[some] = np.add.reduceat(np.broadcast_to(args[0], (block.detail[-1], out.shape[1])), block.detail[:-1][some])
        return out
    if block.op == "series":
        return np.asarray(block.detail(args).reshape(block.size, -1))
    if block.op == "opaque":
        batch = max(arg.shape[1] for arg in args)
        args = [np.broadcast_to(arg, (len(ids), batch)) for arg, ids in zip(args, block.args, strict=True)]
        return np.stack([block.detail(*(arg[:, k] for arg in args)) for k in range(batch)], axis=1)
    return np.asarray(quickly(block.op, *args))
