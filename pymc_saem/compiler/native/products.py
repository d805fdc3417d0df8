"""Products of many small matrices, one for each subject.

NumPy hands each to BLAS, which spends longer on its lock than on the arithmetic, and makes threads queue for it.
"""

import ctypes
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache

import numpy as np

from pymc_saem.compiler.native.jit import MAY_COMPILE, compile_function
from pymc_saem.compiler.native.lanes import LANES, REAL, Code
from pymc_saem.compiler.native.writer import Sums

_AXES = "sgijk"  # two batch axes, the rows, the columns, and the axis that is summed
_OPERANDS = {"a": "sgik", "b": "sgkj"}
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 13)
_FEWEST_MATRICES = 200  # with fewer, the call costs more than it saves
_MOST_PRODUCTS = 1500  # in one matrix; with more, BLAS is quicker


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a @ b``, quickly for arrays of doubles with the same one or two batch axes."""
    if not _suits_kernel(a, b):
        return a @ b
    out = np.empty((*a.shape[:-1], b.shape[-1]))
    if a.ndim < len(_OPERANDS["a"]):
        a = a[:, None]
        b = b[:, None]
    # A vector is part of a row of b, unless the summed axis lies side by side in both.
    vector_axis = "k" if a.strides[-1] == b.strides[-2] == a.itemsize else "j"
    if vector_axis == "j" and b.strides[-1] != b.itemsize:
        b = np.ascontiguousarray(b)
    lengths = *a.shape[:-1], b.shape[-1], a.shape[-1]
    _kernel(vector_axis)(a.ctypes.data, b.ctypes.data, out.ctypes.data, *lengths, *a.strides, *b.strides)
    return out


def _suits_kernel(a: np.ndarray, b: np.ndarray) -> bool:
    rows, inner = a.shape[-2:]
    if a.size < _FEWEST_MATRICES * rows * inner or not 0 < rows * inner * b.shape[-1] <= _MOST_PRODUCTS:
        return False
    alike = a.shape[:-2] == b.shape[:-2] and b.shape[-2] == inner and a.dtype == b.dtype == float
    return alike and a.ndim <= len(_OPERANDS["a"]) and MAY_COMPILE.get()


@cache
def _kernel(vector_axis: str) -> Callable[..., None]:
    """Five nested loops. ``%ni`` is the length of axis i, and ``%ai`` is a's stride along it, in bytes."""
    integers = [f"n{axis}" for axis in _AXES] + [name + axis for name, axes in _OPERANDS.items() for axis in axes]
    code = Code("ptr %a, ptr %b, ptr noalias %out, " + ", ".join(f"i64 %{name}" for name in integers))
    pointers = {name: f"%{name}" for name in _OPERANDS}
    counters = {}

    def enter(stack: ExitStack, axis: str, sums: Sums | None = None) -> str:
        counters[axis] = stack.enter_context(code.loop(0, f"%n{axis}", LANES if axis == vector_axis else 1, sums))
        for name, axes in _OPERANDS.items():
            if axis in axes:
                pointers[name] = code.cell(pointers[name], code.integer("mul", counters[axis], f"%{name}{axis}"), "i8")
        return counters[axis]

    def used() -> str:
        return code.lanes_before(counters[vector_axis], f"%n{vector_axis}")

    with ExitStack() as outer:
        place = "0"
        for axis in _AXES[:-1]:
            earlier = code.integer("mul", place, f"%n{axis}")
            place = code.integer("add", earlier, enter(outer, axis))
        columns = used() if vector_axis == "j" else ""
        sums = Sums(REAL, 1)
        with ExitStack() as inner:
            enter(inner, "k", sums)
            x = code.load_scalar(pointers["a"]) if columns else code.load_some(pointers["a"], used(), 0.0)
            y = code.load_some(pointers["b"], used(), 0.0)
            sums.values = [code.fused(x, y, sums.values[0])]
        [total] = sums.values
        if columns:
            code.store_some(total, code.cell("%out", place), columns)
        else:
            code.save("double", code.sum_of_lanes(total), code.cell("%out", place))
    return _SIGNATURE(compile_function(code.text()))
