"""Ops that combine the elements along some axes."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate

import numpy as np
from pytensor.graph.basic import Apply

from pymc_saem.model.rules.elementwise import ASSOCIATIVE, primitive
from pymc_saem.model.tape import Symbolic, Tape, Tensor
from pymc_saem.model.tracer import Tracer, rule, run_op, typed

Axes = int | Sequence[int] | None  # None stands for all


def _listed(axes: Axes, ndim: int) -> list[int]:
    return list(range(ndim)) if axes is None else [int(axis) % ndim for axis in np.atleast_1d(axes)]


def _merged_last(tape: Tape, x: Tensor, axes: Axes) -> Tensor:
    """x with these axes merged into a last one."""
    merged = _listed(axes, x.ndim)
    kept = [axis for axis in range(x.ndim) if axis not in merged]
    shape = [*(x.shape[axis] for axis in kept), math.prod(x.shape[axis] for axis in merged)]
    return tape.move(lambda a: a.transpose(kept + merged).reshape(shape), x)


@rule("CAReduce")
def _reduction(tracer: Tracer, node: Apply, x: Tensor) -> Tensor:
    tape = tracer.tape
    name = primitive(node.op.scalar_op)
    if not isinstance(x, Symbolic) or name is None or name not in ASSOCIATIVE:
        return NotImplemented
    if not x.size:
        return run_op(node.op, node, typed(np.zeros(x.shape), node.inputs[0]))
    x = _merged_last(tape, x, node.op.axis)
    return tape.sum(x) if name == "add" else tape.fold(name, x)


@rule("CumOp")
def _cumulative(tracer: Tracer, node: Apply, x: Tensor) -> Tensor:
    if not isinstance(x, Symbolic) or not x.size:
        return NotImplemented
    tape = tracer.tape
    x = _merged_last(tape, x, node.op.axis)
    parts = accumulate((x[..., k] for k in range(x.shape[-1])), partial(tape, node.op.mode))
    return tape.stack(list(parts), node.op.axis or 0)


@rule("LogSumExp")
def _log_sum_exp(tracer: Tracer, node: Apply, x: Tensor) -> Tensor:
    return tracer.tape.log_sum_exp(_merged_last(tracer.tape, x, node.op.axis))


@rule("LogSoftmax")
def _log_softmax(tracer: Tracer, node: Apply, x: Tensor) -> Tensor:
    axes = tuple(_listed(node.op.axis, x.ndim))
    if not isinstance(x, Symbolic):
        shifted = x - x.max(axes, keepdims=True)
        return shifted - np.log(np.exp(shifted).sum(axes, keepdims=True))
    total = _log_sum_exp(tracer, node, x)
    return tracer.tape("sub", x, tracer.tape.move(lambda a: np.expand_dims(a, axes), total))


@rule("Softmax")
def _softmax(tracer: Tracer, node: Apply, x: Tensor) -> Tensor:
    if isinstance(x, Symbolic):
        return tracer.tape("exp", _log_softmax(tracer, node, x))
    axes = tuple(_listed(node.op.axis, x.ndim))
    powers = np.exp(x - x.max(axes, keepdims=True))
    return powers / powers.sum(axes, keepdims=True)
