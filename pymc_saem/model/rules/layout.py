"""Ops that only move elements about, or read shapes."""

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import subtensor

from pymc_saem.model.tape import Symbolic, Tape, Tensor, any_symbolic
from pymc_saem.model.tracer import Tracer, rule, run_op

_LONGEST_TABLE = 100  # a look-up tests every entry
_READERS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
_INDEX_REMEDY = (
    f"An index that depends on a parameter can only read from a vector of up to {_LONGEST_TABLE} elements. "
    "Choose among the values with pt.switch."
)


@rule("ViewOp", "TypeCastingOp", "DeepCopyOp", "SpecifyShape", "SpecifyAssumptions", "CpuContiguous")
@rule("ScalarFromTensor", "TensorFromScalar", "Unbroadcast", "Print")
def _unchanged(tracer: Tracer, node: Apply, x: Tensor, *others: Tensor) -> Tensor:
    return x


@rule("Shape", "Shape_i")
def _shape(tracer: Tracer, node: Apply, x: Tensor) -> Tensor:
    return np.array(x.shape, np.int64)[getattr(node.op, "i", ...)]


@rule("AllocEmpty")
def _empty(tracer: Tracer, node: Apply, *shape: Tensor) -> Tensor:
    return np.zeros([int(n) for n in shape])


@rule("Alloc")
def _broadcast(tracer: Tracer, node: Apply, x: Tensor, *shape: Tensor) -> Tensor:
    return tracer.tape.move(lambda a: np.broadcast_to(a, [int(n) for n in shape]), x)


@rule("DimShuffle")
def _shuffle(tracer: Tracer, node: Apply, x: Tensor) -> Tensor:
    order = node.op.new_order
    shape = [1 if axis == "x" else x.shape[axis] for axis in order]
    axes = [axis for axis in order if axis != "x"] + [axis for axis in range(x.ndim) if axis not in order]
    return tracer.tape.move(lambda a: a.transpose(axes).reshape(shape), x)


@rule("MakeVector")
def _vector(tracer: Tracer, node: Apply, *scalars: Tensor) -> Tensor:
    return tracer.tape.move(lambda *each: np.array(each), *scalars)


@rule("Join")
def _join(tracer: Tracer, node: Apply, *inputs: Tensor) -> Tensor:
    if hasattr(node.op, "axis"):  # on PyTensor 2 it is the first input
        inputs = (node.op.axis, *inputs)
    axis, *parts = inputs
    return tracer.tape.move(lambda *each: np.concatenate(each, int(axis)), *parts)


def looked_up(tape: Tape, op: Op, table: Tensor, index: Tensor) -> Tensor:
    """``table[..., index]``, as in interpolation. The index may depend on a parameter; out of range it gives NaN."""
    sliced = any(isinstance(entry, slice) for entry in getattr(op, "idx_list", ()))
    if type(op).__name__ not in _READERS or sliced or table.shape[-1] > _LONGEST_TABLE:
        return NotImplemented
    index = tape("where", tape("lt", index, 0.0), tape("add", index, table.shape[-1]), index)
    result = np.nan
    for k in range(table.shape[-1]):
        result = tape("where", tape("eq", index, k), table[..., k], result)
    return result


@rule(*_READERS, remedy=_INDEX_REMEDY)
@rule("Reshape", "ExtractDiag", "Repeat", "Split", "JoinDims", "SplitDims")
def _rearranged(tracer: Tracer, node: Apply, x: Tensor, *how: Tensor) -> Tensor:
    if any_symbolic(*how):
        simple = len(how) == x.ndim == 1 and node.inputs[1].type.dtype != "bool"
        return looked_up(tracer.tape, node.op, x, how[0]) if simple else NotImplemented
    if isinstance(x, Symbolic):
        return [Symbolic(ids) for ids in run_op(node.op, node, x.ids, *how)]
    return run_op(node.op, node, x, *how)


@rule("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", remedy=_INDEX_REMEDY)
def _updated(tracer: Tracer, node: Apply, x: Tensor, y: Tensor, *indices: Tensor) -> Tensor:
    tape = tracer.tape
    if any_symbolic(*indices) or not any_symbolic(x, y):
        return NotImplemented
    # The op that reads with the same indices tells which elements are written.
    reader = getattr(subtensor, type(node.op).__name__.replace("Inc", ""))
    read = reader(node.op.idx_list) if "idx_list" in reader.__props__ else reader()
    [places] = run_op(read, node, np.arange(x.size).reshape(x.shape), *indices)
    result = tape.ids(x).flatten()
    new = np.broadcast_to(tape.ids(y), places.shape).reshape(-1)
    places = places.reshape(-1)
    if node.op.set_instead_of_inc:
        result[places] = new
    elif getattr(node.op, "ignore_duplicates", False):
        result[places] = tape("add", Symbolic(result[places]), Symbolic(new)).ids
    else:
        touched, counts = np.unique(places, return_counts=True)
        order = np.argsort(np.concatenate([touched, places]), kind="stable")
        result[touched] = tape.segment_sum(np.concatenate([result[touched], new])[order], counts + 1, touched.shape).ids
    return Symbolic(result.reshape(x.shape))
