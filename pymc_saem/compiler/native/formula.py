"""Small formulas of the algorithms themselves, each compiled to one pass over subjects and draws.

NumPy would make a pass for each operation, and its exponential takes several times as long as that of the lanes.
"""

import ctypes
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.graph import SUBJECT, Graph, Node, ancestors
from pymc_saem.compiler.native.jit import COMPILING, MAY_COMPILE, compile_function
from pymc_saem.compiler.native.lanes import LANES, REAL, Value
from pymc_saem.compiler.native.loops import Writer

Operations = Callable[..., Any]  # called as ``op("exp", x)``
# Called with the operations, the inputs and the constants. It is written for one draw of one subject: each element that
# it sees is a node when it is compiled, and an array over subjects and draws when it is not.
Formula = Callable[..., Any]
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 3)
_HEADER = "define void @kernel(i64 %n, i64 %draws, ptr noalias %x, ptr noalias %columns, ptr noalias %out) nounwind {"
_INLINE = frozenset({"exp", "expm1", "log", "log1p", "log1mexp", "sigmoid", "softplus", "log_ndtr"})
_MANY = 10_000  # values, from which a call saves more than it costs


def evaluate(formula: Formula, x: np.ndarray, *constants: np.ndarray) -> np.ndarray:
    """(subjects, draws), from x, (subjects, inputs, draws), and from constants that are each (subjects, ...)."""
    n, inputs, draws = x.shape
    if not n or draws < LANES or not MAY_COMPILE.get():
        each = (np.moveaxis(array, 0, -1)[..., None] for array in constants)
        return np.asarray(formula(numerically, x.transpose(1, 0, 2), *each))
    shapes = tuple(array.shape[1:] for array in constants)
    with COMPILING:
        kernel = _kernel(formula, inputs, shapes)
    columns = np.concatenate([np.empty((n, 0)), *(array.reshape(n, -1) for array in constants)], axis=1)
    x, out = np.ascontiguousarray(x, float), np.empty((n, draws))
    kernel(n, draws, x.ctypes.data, columns.ctypes.data, out.ctypes.data)
    return out


def numerically(name: str, *args: Any) -> Any:
    return FUNCTIONS[name](*args)


def quickly(name: str, *args: Any) -> Any:
    """As `numerically`, but in the lanes where they are quicker. There a subnormal number counts as zero."""
    if name not in _INLINE or np.size(args[0]) < _MANY or not MAY_COMPILE.get():
        return numerically(name, *args)
    return evaluate(_alone(name), args[0].reshape(1, 1, -1)).reshape(args[0].shape)


exp = partial(quickly, "exp")


@cache
def _alone(name: str) -> Formula:
    return lambda op, x: op(name, x[0])


@cache
def _kernel(formula: Formula, inputs: int, shapes: tuple[tuple[int, ...], ...]) -> Callable[..., None]:
    g, constants, width = Graph(), [], 0
    for shape in shapes:
        size = int(np.prod(shape))
        constants.append(np.array([g.column(SUBJECT, width + k) for k in range(size)]).reshape(shape)[()])
        width += size
    result = formula(g, np.array([g.phi(k) for k in range(inputs)]), *constants)
    return _SIGNATURE(compile_function(_FormulaWriter().text(result, inputs, width)))


class _FormulaWriter(Writer):
    def text(self, result: Node, inputs: int, width: int) -> str:
        code, nodes = self.code, ancestors([result])
        values: dict[Node, Value] = {node: node.key for node in nodes if node.op == "const"}
        code.fuses, last = True, code.pure(f"sub i64 %draws, {LANES}")
        with self.loop("0", "%n", 1) as subject:
            for node in (node for node in nodes if not node.depends and node not in values):
                if node.op == "column":
                    values[node] = code.splat(self._load("double", self._element("%columns", subject, width, node.key)))
                else:
                    values[node] = code(node.op, *(values[arg] for arg in node.args))
            with self.loop("0", "%draws", LANES) as lane:
                # The last vector overlaps the one before it, so the draws need no padding.
                lane = code.pure(f"select i1 {code.pure(f'icmp slt i64 {lane}, {last}')}, i64 {lane}, i64 {last}")
                x = self._element("%x", code.pure(f"mul i64 {subject}, {inputs}"), "%draws", lane)
                for node in (node for node in nodes if node.depends):
                    if node.op == "phi":
                        values[node] = self._load(REAL, self._element(x, node.key, "%draws"))
                    else:
                        values[node] = code(node.op, *(values[arg] for arg in node.args))
                code.store(values[result], self._element("%out", subject, "%draws", lane))
        return "\n".join([_HEADER, "entry:", *code.lines, "ret void", "}", *code.declarations])
