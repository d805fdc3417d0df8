"""The values of a tape's elements, for a batch of parameter values. It needs no compilation and runs any graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_saem.compiler.functions import segment_sums
from pymc_saem.compiler.native.formula import quickly
from pymc_saem.model.tape import Block, Index, Symbolic, Tape, Tensor

_BUDGET = 4_000_000  # intermediate values held at once

Values = dict[Block, np.ndarray]  # each is (elements, batch), perhaps with a batch of one


class _Reference(NamedTuple):
    """Where to find some elements."""

    size: int
    parts: list[tuple[Block, Index, Index]]  # a block, positions there, and positions here

    def gather(self, values: Values) -> np.ndarray:
        if len(self.parts) == 1:
            [(block, there, _)] = self.parts
            return values[block][there]
        out = np.empty((self.size, max((values[block].shape[1] for block, _, _ in self.parts), default=1)))
        for block, there, here in self.parts:
            out[here] = values[block][there]
        return out


def _refer(tape: Tape, ids: np.ndarray) -> _Reference:
    parts: list[tuple[Block, Index, Index]] = []
    for block, here in tape.sources(ids):
        there = ids[here] - block.start
        whole = block.size == 1 or (len(there) == block.size and np.array_equal(there, np.arange(block.size)))
        parts.append((block, slice(None) if whole else there, here))
    return _Reference(len(ids), parts)


class Evaluation:
    """Computes some tensors from θ, (parameters, batch), and the random effects, (elements, batch)."""

    def __init__(self, tape: Tape, tensors: Sequence[Tensor]) -> None:
        self._tensors = tensors
        self._outputs = {k: _refer(tape, x.ids.reshape(-1)) for k, x in enumerate(tensors) if isinstance(x, Symbolic)}
        self._args: dict[Block, list[_Reference]] = {}
        pending = list(self._outputs.values())
        while pending:
            for block, _, _ in pending.pop().parts:
                if block not in self._args:
                    self._args[block] = [_refer(tape, arg) for arg in block.args]
                    pending += self._args[block]
        self.blocks = sorted(self._args, key=lambda block: block.start)

    def __call__(self, theta: np.ndarray, effects: np.ndarray | None = None) -> list[np.ndarray]:
        """Each tensor, with the batch as a new last axis. Either input may have a batch of one."""
        if effects is None:
            effects = np.zeros((0, 1))
        batch = max(theta.shape[1], effects.shape[1])
        results = [np.empty((*np.shape(x), batch)) for x in self._tensors]
        width = max(1, _BUDGET // max(1, sum(block.size for block in self.blocks)))
        for start in range(0, batch, width):
            part = slice(start, start + width)
            values = self._values({"theta": _columns(theta, part), "phi": _columns(effects, part)})
            for k, result in enumerate(results):
                if k in self._outputs:
                    result.reshape(-1, batch)[:, part] = self._outputs[k].gather(values)
                else:
                    result[..., part] = np.asarray(self._tensors[k])[..., None]
        return results

    def _values(self, inputs: dict[str, np.ndarray]) -> Values:
        values: Values = {}
        with np.errstate(all="ignore"):
            for block in self.blocks:
                value = _compute(block, [arg.gather(values) for arg in self._args[block]], inputs)
                if len(value) != block.size:
                    value = np.broadcast_to(value, (block.size, value.shape[1]))
                values[block] = value
        return values


def _columns(x: np.ndarray, part: slice) -> np.ndarray:
    return x if x.shape[1] == 1 else x[:, part]


def _compute(block: Block, args: list[np.ndarray], inputs: dict[str, np.ndarray]) -> np.ndarray:
    """A block's values. An argument whose elements are all one and the same has a single row, and so may the result."""
    match block.op:
        case "data":
            return block.detail[:, None]
        case "rewritable":
            return block.detail.values.reshape(-1, 1)
        case "random":  # reached only to find a shape, as of a mixture's choice of component
            return np.zeros((block.size, 1))
        case "theta" | "phi":
            return inputs[block.op][block.detail :][: block.size]
        case "sum":
            return segment_sums(np.broadcast_to(args[0], (block.detail[-1], args[0].shape[1])), np.diff(block.detail))
        case "series":
            return block.detail(args).reshape(block.size, -1)
        case "opaque":
            batch = max(arg.shape[1] for arg in args)
            args = [np.broadcast_to(arg, (len(ids), batch)) for arg, ids in zip(args, block.args, strict=True)]
            return np.stack([block.detail(*(arg[:, k] for arg in args)) for k in range(batch)], axis=1)
    return np.asarray(quickly(block.op, *args))
