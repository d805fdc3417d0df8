"""Elementwise ops. What depends on data alone is computed as PyTensor would, with its functions and in its dtypes."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from pkgutil import resolve_name

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.scalar import Pow, ScalarOp, Softplus, Switch

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.model.tape import Symbolic, Tape, Tensor, any_symbolic
from pymc_saem.model.tracer import Tracer, rule, typed

# PyTensor's scalar ops whose names in FUNCTIONS are not just their own in lower case.
_RENAMED = {
    "TrueDiv": "div", "Switch": "where", "Invert": "not", "RoundHalfToEven": "rint", "NdtriExp": "ndtri_exp",
    "Maximum": "max", "Minimum": "min", "ScalarMaximum": "max", "ScalarMinimum": "min",
}  # fmt: skip
ASSOCIATIVE = ("add", "mul", "max", "min", "and", "or")
_BITWISE = ("AND", "OR", "XOR", "Invert")


def _modulo(t: Tape, a: Tensor, b: Tensor) -> Tensor:
    """The exact remainder, with the sign of b."""
    remainder = t("fmod", a, b)
    opposite = t("lt", t("mul", remainder, t("sign", b)), 0.0)
    return t("where", opposite, t("add", remainder, b), remainder)


def _floor_divide(t: Tape, a: Tensor, b: Tensor) -> Tensor:
    """From the remainder: 1.0 / 0.1 rounds up to 10, but 0.1 goes into 1.0 only 9 times."""
    multiple = t("where", t("eq", b, 0.0), a, t("sub", a, _modulo(t, a, b)))
    return t("rint", t("div", multiple, b))


# Scalar ops that are made of others.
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
    "Clip": lambda t, x, low, high: t("where", t("lt", x, low), low, t("min", x, high)),
    "Log2": lambda t, x: t("div", t("log", x), np.log(2)),
    "Log10": lambda t, x: t("div", t("log", x), np.log(10)),
    "Exp2": lambda t, x: t("exp", t("mul", x, np.log(2))),
    "IntDiv": _floor_divide,
    "Mod": _modulo,
    "TriGamma": lambda t, x: t("zeta", 2.0, x),
    "RoundHalfAwayFromZero": lambda t, x: t("trunc", t("add", x, t("mul", 0.5, t("sign", x)))),
}


def _power(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """NumPy refuses negative powers of integers, which PyTensor's compiled code truncates."""
    return np.power(x, y.astype(float) if y.dtype.kind == "i" and np.any(y < 0) else y)


def primitive(op: ScalarOp) -> str | None:
    """The op's name in FUNCTIONS, if it has one."""
    name = type(op).__name__
    name = _RENAMED.get(name, name.lower())
    return name if name in FUNCTIONS else None


def _scalar_op(node: Apply) -> ScalarOp:
    return getattr(node.op, "scalar_op", node.op)


@rule("Elemwise", "ScalarOp")
def _elementwise(tracer: Tracer, node: Apply, *args: Tensor) -> Tensor:
    tape = tracer.tape
    if not any_symbolic(*args):
        return _of_data(tape, node, args)
    result = _recorded(tape, node, args)
    if result is NotImplemented or not isinstance(result, Symbolic):
        return result
    result = _with_exact_data(tape, node, args, result)
    return _keeping_zeros(tracer, node, result)


def _of_data(tape: Tape, node: Apply, args: Sequence[Tensor]) -> Tensor:
    op = _scalar_op(node)
    if not getattr(op, "nfunc_spec", None):
        # PyTensor runs these one element at a time. That is needed only where its formula is not ours.
        if isinstance(op, Softplus):
            return np.vectorize(op.impl, otypes=[float])(args[0])
        return _recorded(tape, node, args)
    path = op.nfunc_spec[0]
    function = resolve_name(path if "." in path else f"numpy.{path}")
    if isinstance(op, Pow):
        function = _power
    args = [typed(x, variable) for x, variable in zip(args, node.inputs, strict=True)]
    dtype = np.dtype(node.outputs[0].type.dtype)
    if dtype.kind == "f" and not isinstance(op, Switch):  # NumPy would take small integers to half precision
        args = [np.asarray(x, np.promote_types(x.dtype, dtype)) for x in args]
    return reduce(function, args) if primitive(op) in ASSOCIATIVE else function(*args)


def _recorded(tape: Tape, node: Apply, args: Sequence[Tensor]) -> Tensor:
    op = _scalar_op(node)
    name = type(op).__name__
    dtype = np.dtype(node.outputs[0].type.dtype)
    if name == "Cast":
        return _cast(tape, args[0], dtype)
    if name in _BITWISE and dtype.kind != "b":
        return NotImplemented
    if name in _COMPOSED:
        return _COMPOSED[name](tape, *args)
    function = primitive(op)
    if function == "add" and dtype.kind == "b":
        function = "or"
    if function in ASSOCIATIVE:
        return reduce(partial(tape, function), args)
    return tape(function, *args) if function else NotImplemented


def _cast(tape: Tape, x: Tensor, dtype: np.dtype) -> Tensor:
    """The tracer gives data their dtype. What depends on a parameter stays a double."""
    if not isinstance(x, Symbolic) or dtype.kind == "f":
        return x
    return tape("not", tape("not", x)) if dtype.kind == "b" else tape("trunc", x)


def _with_exact_data(tape: Tape, node: Apply, args: Sequence[Tensor], result: Symbolic) -> Symbolic:
    """Data that were joined to parameters in one tensor are still data."""
    if not all("data" in tape.ops(x.ids.reshape(-1)) for x in args if isinstance(x, Symbolic)):
        return result
    _, ids = tape.flat_ids(args)
    data = np.all([tape.made_by(x, "data")[0] for x in ids], axis=0)
    merged = result.ids.flatten()
    merged[data] = tape.ids(typed(_of_data(tape, node, [tape.known(x[data]) for x in ids]), node.outputs[0]))
    return Symbolic(merged.reshape(result.shape))


def _keeping_zeros(tracer: Tracer, node: Apply, result: Symbolic) -> Symbolic:
    """PyTensor moves a factor or a divisor inside ``switch(condition, x, 0)``, so that the zero survives infinity."""
    tape = tracer.tape
    factors = {"mul": node.inputs, "div": node.inputs[:1]}.get(primitive(_scalar_op(node)) or "", [])
    for factor in factors:
        switch = factor.owner
        if not switch or not isinstance(_scalar_op(switch), Switch) or not any_symbolic(tracer.values[factor]):
            continue
        if not all(x in tracer.values for x in switch.inputs):
            continue
        condition, *branches = (tracer.values[x] for x in switch.inputs)
        kept = [result if any_symbolic(x) or np.any(x) else 0.0 for x in branches]
        if any(x is not result for x in kept):
            # Recorded even for a condition that is data, so that each row still shows its subject.
            shape, ids = tape.flat_ids([condition, *kept])
            result = tape.add("where", shape, ids, None)
    return result
