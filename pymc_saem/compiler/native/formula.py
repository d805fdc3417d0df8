"""Small formulas of the algorithms themselves, each compiled to one pass over subjects and draws.

NumPy would make a pass for each operation, and its exponential takes several times as long as that of the lanes.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from pymc_saem.compiler import graph
from pymc_saem.compiler.functions import numerically
from pymc_saem.compiler.graph import SUBJECT, Graph, Node, ancestors
from pymc_saem.compiler.native.jit import MAY_COMPILE, compile_function
from pymc_saem.compiler.native.lanes import LANES, Code, Value

Operations = Callable[..., Any]  # called as ``op("exp", x)``
# Called with the operations, the inputs and the constants. It is written for one draw of one subject: each element that
# it sees is a node when it is compiled, and an array over subjects and draws when it is not.
Formula = Callable[..., Any]
Shape = tuple[int, ...]
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 3)
_PARAMETERS = "i64 %n, i64 %draws, ptr noalias %x, ptr noalias %columns, ptr noalias %out"
_INLINE = frozenset({"exp", "expm1", "log", "log1p", "log1mexp", "sigmoid", "softplus", "log_ndtr"})
_MANY = 10_000  # values, from which a call saves more than it costs


def evaluate(formula: Formula, x: np.ndarray, *constants: np.ndarray) -> np.ndarray:
    """(subjects, draws), from x, (subjects, inputs, draws), and from constants that are each (subjects, ...).

    A formula that returns a list gives (subjects, outputs, draws).
    """
    n, inputs, draws = x.shape
    if not n or not MAY_COMPILE.get():
        each = (np.moveaxis(array, 0, -1)[..., None] for array in constants)
        found = formula(numerically, x.transpose(1, 0, 2), *each)
        return np.stack(found, axis=1) if isinstance(found, list) else np.asarray(found)
    kernel, outputs = _kernel(formula, inputs, tuple(array.shape[1:] for array in constants))
    columns = np.concatenate([np.empty((n, 0)), *(array.reshape(n, -1) for array in constants)], axis=1)
    x = np.ascontiguousarray(x, float)
    out = np.empty((n, *outputs, draws))
    kernel(n, draws, x.ctypes.data, columns.ctypes.data, out.ctypes.data)
    return out


def quickly(name: str, *args: np.ndarray) -> np.ndarray:
    """As `numerically`, but in the lanes where they are quicker. There a subnormal number counts as zero."""
    if name not in _INLINE or np.size(args[0]) < _MANY or not MAY_COMPILE.get():
        return numerically(name, *args)
    return evaluate(_alone(name), args[0].reshape(1, 1, -1)).reshape(args[0].shape)


exp = partial(quickly, "exp")


@cache
def _alone(name: str) -> Formula:
    return lambda op, x: op(name, x[0])


@cache
def _kernel(formula: Formula, inputs: int, shapes: tuple[Shape, ...]) -> tuple[Callable[..., None], Shape]:
    """The function, and the shape of its result for one draw."""
    g = Graph()
    constants = []
    width = 0
    for shape in shapes:
        size = math.prod(shape)
        constants.append(np.array([g.column(SUBJECT, width + k) for k in range(size)]).reshape(shape)[()])
        width += size
    results = np.array(formula(g, np.array([g.phi(k) for k in range(inputs)]), *constants))
    return _SIGNATURE(compile_function(_text(list(results.flat), inputs, width))), results.shape


def _text(results: list[Node], inputs: int, width: int) -> str:
    code = Code(_PARAMETERS, fuses=True)
    nodes = ancestors(results)
    values: dict[Node, Value] = {}
    with code.loop(0, "%n") as subject:
        columns = code.element("%columns", subject, width)
        constant = [node for node in nodes if not node.depends]
        graph.evaluate(constant, values, code, lambda column: code.load_scalar(code.cell(columns, column.key)))
        with code.loop(0, "%draws", LANES) as lane:
            used = code.lanes_before(lane, "%draws")
            x = code.element("%x", code.integer("mul", subject, inputs), "%draws", lane)
            graph.evaluate(nodes, values, code, lambda phi: code.load_some(code.element(x, phi.key, "%draws"), used))
            out = code.element("%out", code.integer("mul", subject, len(results)), "%draws", lane)
            for k, result in enumerate(results):
                code.store_some(values[result], code.element(out, k, "%draws"), used)
    return code.text()
