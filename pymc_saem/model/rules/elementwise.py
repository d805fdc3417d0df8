"""Elementwise ops and reductions."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.model.tape import Symbolic, Tape, Tensor
from pymc_saem.model.tracer import Tracer, rule

_RENAMED = {
    "TrueDiv": "div", "Switch": "where", "Invert": "not", "RoundHalfToEven": "rint", "NdtriExp": "ndtri_exp",
    "Maximum": "max", "Minimum": "min", "ScalarMaximum": "max", "ScalarMinimum": "min",
}  # fmt: skip
_ASSOCIATIVE = {"add": np.add, "mul": np.multiply, "max": np.maximum, "min": np.minimum}
_ASSOCIATIVE |= {"and": np.bitwise_and, "or": np.bitwise_or}

_COMPOSED: dict[str, Callable[..., Tensor]] = {
    "Identity": lambda t, x: x,
    "Second": lambda t, a, b: t.move(lambda x: np.broadcast_to(x, np.broadcast_shapes(a.shape, b.shape)), b),
    "Sqr": lambda t, x: t("mul", x, x),
    "Reciprocal": lambda t, x: t("div", 1.0, x),
    "GT": lambda t, a, b: t("lt", b, a),
    "GE": lambda t, a, b: t("le", b, a),
    "NEQ": lambda t, a, b: t("not", t("eq", a, b)),
    "XOR": lambda t, a, b: t("not", t("eq", a, b)),
    "IsNan": lambda t, x: t("not", t("eq", x, x)),
    "IsInf": lambda t, x: t("eq", t("abs", x), np.inf),
    "Clip": lambda t, x, low, high: t("min", t("max", x, low), high),
    "Log2": lambda t, x: t("div", t("log", x), np.log(2)),
    "Log10": lambda t, x: t("div", t("log", x), np.log(10)),
    "Exp2": lambda t, x: t("exp", t("mul", x, np.log(2))),
    "IntDiv": lambda t, a, b: t("floor", t("div", a, b)),
    "Mod": lambda t, a, b: t("sub", a, t("mul", b, t("floor", t("div", a, b)))),
    "ArcCosh": lambda t, x: t("log", t("add", x, t("sqrt", t("sub", t("mul", x, x), 1.0)))),
    "TriGamma": lambda t, x: t("zeta", 2.0, x),
    "RoundHalfAwayFromZero": lambda t, x: t("trunc", t("add", x, t("mul", 0.5, t("sign", x)))),
}


def _primitive(scalar_op: Any) -> str | None:
    name = type(scalar_op).__name__
    name = _RENAMED.get(name, name.lower())
    return name if name in FUNCTIONS else None


@rule("Elemwise", "ScalarOp")
def _elementwise(tracer: Tracer, node: Apply, *args: Tensor) -> Any:
    tape, op = tracer.tape, getattr(node.op, "scalar_op", node.op)
    name, dtype = type(op).__name__, node.outputs[0].type.dtype
    symbolic = any(isinstance(x, Symbolic) for x in args)
    if name == "Cast":
        if not symbolic or dtype.startswith("float"):
            return args[0]
        return tape("not", tape("not", args[0])) if dtype == "bool" else tape("trunc", args[0])
    if not symbolic and name in ("AND", "OR", "XOR", "Invert"):  # on integers these work bit by bit
        function = getattr(np, "invert" if name == "Invert" else f"bitwise_{name.lower()}")
        return function(*args) if name == "Invert" else reduce(function, args)
    if name in _COMPOSED:
        return _COMPOSED[name](tape, *args)
    primitive = _primitive(op)
    if primitive in _ASSOCIATIVE:
        return reduce(lambda a, b: tape(primitive, a, b), args)
    return tape(primitive, *args) if primitive else NotImplemented


def last(tape: Tape, x: Tensor, axes: Any) -> Tensor:
    """x with these axes (None for all) merged into a last one."""
    axes = list(range(x.ndim)) if axes is None else [int(axis) % x.ndim for axis in np.atleast_1d(axes)]
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = [*(x.shape[axis] for axis in kept), int(np.prod([x.shape[axis] for axis in axes]))]
    return tape.move(lambda a: a.transpose(kept + axes).reshape(shape), x)


@rule("CAReduce")
def _reduction(tracer: Tracer, node: Apply, x: Tensor) -> Any:
    tape, name = tracer.tape, _primitive(node.op.scalar_op)
    if name not in _ASSOCIATIVE:
        return NotImplemented
    x = last(tape, x, node.op.axis)
    if name == "add":
        return tape.sum(x)
    if not isinstance(x, Symbolic) or not x.size:
        values = np.zeros(x.shape) if isinstance(x, Symbolic) else x
        return _ASSOCIATIVE[name].reduce(values.astype(node.outputs[0].type.dtype), axis=-1)
    return tape.fold(name, x)


@rule("CumOp")
def _cumulative(tracer: Tracer, node: Apply, x: Tensor) -> Any:
    tape, axis = tracer.tape, node.op.axis
    if not isinstance(x, Symbolic) or not x.size:
        return NotImplemented
    x = last(tape, x, axis)
    parts = [x[..., 0]]
    for k in range(1, x.shape[-1]):
        parts.append(tape(node.op.mode, parts[-1], x[..., k]))
    return tape.move(lambda *each: np.stack(each, axis or 0), *parts)


@rule("Softmax", "LogSoftmax", "LogSumExp")
def _normalised(tracer: Tracer, node: Apply, x: Tensor) -> Any:
    tape, axes, name = tracer.tape, node.op.axis, type(node.op).__name__
    total = tape.log_sum_exp(last(tape, x, axes))
    if name == "LogSumExp":
        return total
    axes = range(x.ndim) if axes is None else np.atleast_1d(axes) % x.ndim
    logs = tape("sub", x, tape.move(lambda a: np.expand_dims(a, tuple(axes)), total))
    return logs if name == "LogSoftmax" else tape("exp", logs)
