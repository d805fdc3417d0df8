"""How the axes of a result relate to those of its inputs, for the operations that a new table can pass through."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

from pymc_saem.errors import ModelError
from pymc_saem.model.observation import family
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.predictive.regimens.axes import Axis

Along = tuple[Axis | None, ...]  # for each axis of a tensor, how it follows the table, if it does
Shape = Callable[[Variable], tuple[int, ...]]  # in the fit
Rebuild = Callable[[Variable, Along], Variable]

RANDOM = (RandomVariable, SymbolicRandomVariable)
# By name, which holds across PyTensor's versions.
_REARRANGING = {
    "Subtensor",
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "DimShuffle",
    "Reshape",
    "SpecifyShape",
    "Alloc",
}
_PASSING = {"ViewOp", "CheckAndRaise"}
_ELEMENTWISE = {"Elemwise", "Softmax", "LogSoftmax"}


def _is(op: Op, names: set[str]) -> bool:
    return any(cls.__name__ in names for cls in type(op).__mro__)


def is_shape(x: Variable) -> bool:
    return x.owner is not None and _is(x.owner.op, {"Shape", "Shape_i"})


def rearranges(x: Variable) -> bool:
    """Whether x is made of the elements of its first input."""
    return _is(x.owner.op, _REARRANGING)


def positions(x: Variable, fitted: Tracer) -> list[np.ndarray]:
    """For each axis of the first input, where along it x's elements come from. Axes that repeat have length 1."""
    [source, *others] = x.owner.inputs
    shape = fitted(source).shape
    if not shape:
        return []
    tape = Tape()
    bound = {y: fitted(y) for y in others} | {source: tape.input("theta", np.zeros(shape))}
    found = list(np.unravel_index(Tracer(tape, bound)(x).ids, shape))
    for k, dim in np.ndindex(len(shape), x.ndim):
        first = found[k].take([0], dim)
        found[k] = first if (found[k] == first).all() else found[k]
    return found


def new_shape(shape: Sequence[int], along: Along) -> tuple[int, ...]:
    return tuple(len(axis.labels) if axis else length for length, axis in zip(shape, along, strict=True))


def _broadcast(shape: Sequence[int], along: Along, core: int = 0) -> Along:
    """The axes of an input whose last ``core`` axes are its own, and whose others broadcast to ``along``."""
    batch = shape[: len(shape) - core]
    ends = along[len(along) - len(batch) :]
    return (*(axis if length > 1 else None for length, axis in zip(batch, ends, strict=True)), *[None] * core)


def input_axes(x: Variable, along: Along, shape: Shape) -> list[Along] | None:
    """None for an operation that is not known, or that mixes subjects or rows."""
    op = x.owner.op
    inputs = x.owner.inputs
    if _is(op, _PASSING):
        return [along]
    if _is(op, _ELEMENTWISE):
        return [_broadcast(shape(y), along) for y in inputs]
    if _is(op, {"CAReduce"}):
        reduced = range(inputs[0].ndim) if op.axis is None else op.axis
        kept = iter(along)
        return [tuple(None if dim in reduced else next(kept) for dim in range(inputs[0].ndim))]
    if _is(op, {"Join"}):
        joined = [y for y in inputs if y.ndim]
        whole = all(shape(y)[dim] == axis.size for y in joined for dim, axis in enumerate(along) if axis)
        return [along if y.ndim else () for y in inputs] if whole else None
    if _is(getattr(op, "core_op", op), {"Dot"}):
        left, right = inputs
        if right.ndim == 1:
            return [(*along, None), (None,)]
        if left.ndim == 1:
            return [(None,), (None, *along)]
        *batch, rows, columns = along
        return [_broadcast(shape(left), (*batch, rows, None)), _broadcast(shape(right), (*batch, None, columns))]
    return None


def applied(x: Variable, inputs: Sequence[Variable]) -> Variable:
    """The operation that gave x, on other inputs."""
    op = x.owner.op
    return inputs[0] if _is(op, _PASSING) else op.make_node(*inputs).outputs[x.index]


def distribution(x: Variable, along: Along, shape: Shape, rebuilt: Rebuild) -> Variable:
    """A random variable like x, with the new table's sizes and parameters."""
    node = x.owner
    op = node.op
    batch = along[: x.ndim - op.ndim_supp]
    if any(along[len(batch) :]):
        raise ModelError(
            f"{x.name or 'A variable'} has one joint distribution over subjects or rows, which events= cannot extend."
        )
    size = new_shape(shape(x), along)[: len(batch)]

    def parameter(y: Variable, core: int = 0) -> Variable:
        return rebuilt(y, _broadcast(shape(y), batch, core))

    if isinstance(op, RandomVariable):
        parameters = map(parameter, op.dist_params(node), op.ndims_params)
        return op.make_node(op.rng_param(node), pt.as_tensor(size), *parameters).outputs[x.index]
    if family(x) == "TruncatedRV":
        *_, lower, upper = node.inputs
        base = op.base_rv_op
        if isinstance(base, RandomVariable):
            untruncated = base.make_node(*node.inputs[: 2 + len(base.ndims_params)]).outputs[1]
            limits = parameter(lower), parameter(upper)
            return pm.Truncated.dist(distribution(untruncated, along, shape, rebuilt), *limits, size=size)
    elif op.extended_signature and "CustomSymbolic" not in family(x):
        return op.rv_op(*map(parameter, op.dist_params(node), op.ndims_params), size=size)
    raise ModelError(
        f"events= cannot make {x.name or 'a variable'}, a {family(x).removesuffix('RV')}, for another table. Write it "
        "as a function of a standard distribution, or build the model again on the new table."
    )
