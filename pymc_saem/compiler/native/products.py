"""Products of many small matrices, one for each subject.

NumPy hands each to BLAS, which spends longer on its lock than on the arithmetic, and makes threads queue for it.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from pymc_saem.compiler.native.jit import COMPILING, MAY_COMPILE, compile_function

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 13)
_AXES = ("s", "g", "i", "j", "k")  # two batch axes, the rows, the columns, and the axis that is summed


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a @ b`` for arrays of doubles with the same one or two batch axes."""
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    if a.size < 200 * rows * inner or not 0 < rows * inner * columns <= 1500 or not MAY_COMPILE.get():
        return a @ b
    if a.shape[:-2] != b.shape[:-2] or b.shape[-2] != inner or a.ndim > 4 or not a.dtype == b.dtype == float:
        return a @ b
    out = np.empty((*a.shape[:-1], columns))
    x, y = (a, b) if a.ndim == 4 else (a[:, None], b[:, None])
    by_column, by_inner = columns % 4 == 0 and y.strides[3] == 8, inner % 4 == 0 and x.strides[3] == y.strides[2] == 8
    with COMPILING:
        kernel = _kernel("j" if by_column else "k" if by_inner else "")
    kernel(a.ctypes.data, b.ctypes.data, out.ctypes.data, *x.shape[:3], columns, inner, *x.strides, *y.strides)
    return out


@cache
def _kernel(vector_axis: str) -> Callable[..., None]:
    """Five nested loops, none of them empty, with four elements at a time along one axis or none."""
    real, suffix = ("<4 x double>", "v4f64") if vector_axis else ("double", "f64")
    strides = {"a": "sgik", "b": "sgkj"}
    arguments = [f"i64 %n{x}" for x in _AXES] + [f"i64 %{name}{x}" for name, axes in strides.items() for x in axes]
    lines = [f"define void @kernel(ptr %a, ptr %b, ptr noalias %out, {', '.join(arguments)}) nounwind {{", "entry:"]
    for before, x in zip(("entry", *_AXES), _AXES, strict=False):
        lines += [f"br label %{x}", f"{x}:", f"%at{x} = phi i64 [0, %{before}], [%next{x}, %end{x}]"]
        if x == "k":
            lines.append(f"%sum = phi {real} [zeroinitializer, %j], [%more, %endk]")
        for name, axes in strides.items():
            base = f"%{name}" if before == "entry" else f"%p{name}{before}"
            lines.append(f"%o{name}{x} = mul i64 %at{x}, {f'%{name}{x}' if x in axes else 0}")
            lines.append(f"%p{name}{x} = getelementptr i8, ptr {base}, i64 %o{name}{x}")
        if x != "k":
            lines.append(f"%row{x} = mul i64 {0 if before == 'entry' else f'%cell{before}'}, %n{x}")
            lines.append(f"%cell{x} = add i64 %row{x}, %at{x}")
    if vector_axis == "j":
        lines += ["%one = load double, ptr %pak", f"%first = insertelement {real} poison, double %one, i32 0"]
        lines.append(f"%x = shufflevector {real} %first, {real} poison, <4 x i32> zeroinitializer")
    else:
        lines.append(f"%x = load {real}, ptr %pak, align 8")
    lines.append(f"%y = load {real}, ptr %pbk, align 8")
    lines.append(f"%more = call {real} @llvm.fmuladd.{suffix}({real} %x, {real} %y, {real} %sum)")
    for x in reversed(_AXES):
        lines += [f"br label %end{x}", f"end{x}:", f"%next{x} = add i64 %at{x}, {4 if x == vector_axis else 1}"]
        lines += [f"%go{x} = icmp slt i64 %next{x}, %n{x}", f"br i1 %go{x}, label %{x}, label %done{x}", f"done{x}:"]
        if x == "k":
            result = f"{real} %more"
            if vector_axis == "k":
                lines.append(f"%total = call double @llvm.vector.reduce.fadd.v4f64(double 0.0, {result})")
                result = "double %total"
            lines += ["%place = getelementptr double, ptr %out, i64 %cellj", f"store {result}, ptr %place, align 8"]
    lines += ["ret void", "}", f"declare {real} @llvm.fmuladd.{suffix}({real}, {real}, {real})"]
    lines.append("declare double @llvm.vector.reduce.fadd.v4f64(double, <4 x double>)")
    return _SIGNATURE(compile_function("\n".join(lines)))
