"""Walks a PyTensor graph and records it on a tape. With no symbolic input it is an evaluator that compiles nothing."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op

from pymc_saem._util.frozen import frozen
from pymc_saem.errors import ModelError
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.tape import Symbolic, Tape, Tensor, any_symbolic

Record = Callable[..., Tensor]  # (tracer, node, *inputs) -> a tensor, a list of them, or NotImplemented

_NUDGE = 1e-2  # far enough from the start to part equal values, and near enough to stay valid
_GENERAL_REMEDY = "Write that step with PyTensor's elementwise functions, sums and indexing."
_RUNNING_ALONE = threading.RLock()  # a compiled PyTensor function has one store for its inputs and results


@frozen
class Rule:
    """How to record one kind of op."""

    record: Record
    needs: Callable[[Apply], list[Variable]] | None  # the variables that it wants, if not the node's inputs
    remedy: str  # what a user can do when the rule declines


RULES: dict[str, Rule] = {}


def rule(
    *op_names: str, needs: Callable[[Apply], list[Variable]] | None = None, remedy: str = _GENERAL_REMEDY
) -> Callable[[Record], Record]:
    """Register a `Rule` for ops of these classes. Names, unlike imports, hold across PyTensor's versions."""

    def register(record: Record) -> Record:
        RULES.update(dict.fromkeys(op_names, Rule(record, needs, remedy)))
        return record

    return register


def _rule_for(op: Op) -> Rule | None:
    return next((RULES[cls.__name__] for cls in type(op).__mro__ if cls.__name__ in RULES), None)


class Tracer:
    """Call it with a variable to get its tensor. ``values`` holds those that are bound, or have been found."""

    def __init__(self, tape: Tape, bound: Mapping[Variable, Tensor] | None = None) -> None:
        self.tape = tape
        self.values: dict[Variable, Tensor] = dict(bound or {})

    def __call__(self, variable: Variable) -> Tensor:
        pending = [variable]
        while pending:
            current = pending[-1]
            if current in self.values:
                pending.pop()
            elif current.owner is None:
                self.values[current] = _leaf(current)
            else:
                pending += self._visit(current.owner)
        return self.values[variable]

    def inline(self, inputs: Sequence[Variable], outputs: Sequence[Variable], args: Sequence[Tensor]) -> list[Tensor]:
        """The outputs of an inner graph, on the same tape."""
        inner = Tracer(self.tape, dict(zip(inputs, args, strict=True)))
        return [inner(output) for output in outputs]

    def _visit(self, node: Apply) -> list[Variable]:
        """Record a node, or return the variables that must come first."""
        found = _rule_for(node.op)
        needed = found.needs(node) if found and found.needs else node.inputs
        missing = [x for x in needed if x not in self.values]
        if missing:
            return missing
        with np.errstate(all="ignore"):
            results = self._apply(node, found, [self.values[x] for x in needed])
            for output, result in zip(node.outputs, results, strict=True):
                value = self.tape.at(result.ids) if isinstance(result, Symbolic) else result
                self.values.setdefault(output, _stored(value, output))
        return []

    def _apply(self, node: Apply, found: Rule | None, inputs: list[Tensor]) -> list[Tensor]:
        result = found.record(self, node, *inputs) if found else NotImplemented
        if result is not NotImplemented:
            return result if isinstance(result, list) else [result]
        if any_symbolic(*inputs):
            return self._opaque(node, inputs)
        return _perform(node, [typed(x, variable) for x, variable in zip(inputs, node.inputs, strict=True)])

    def _opaque(self, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
        """An op with no rule is kept whole, to be run through its own Python implementation."""
        call = OpaqueCall(node, inputs, self.example)
        args = [x.ids.reshape(-1) for x in inputs if isinstance(x, Symbolic)]
        flat = self.tape.add("opaque", (sum(call.sizes),), args, call).ids
        parts = np.split(flat, np.cumsum(call.sizes)[:-1])
        return [Symbolic(part.reshape(shape)) for part, shape in zip(parts, call.shapes, strict=True)]

    def example(self, x: Tensor, nudge: bool = False) -> np.ndarray:
        """The value of x at the start, or near it, where zeros and equal values no longer hide its structure."""
        if not isinstance(x, Symbolic):
            return np.asarray(x)
        starts = [self.tape.start("theta"), self.tape.start("phi")]
        if nudge:
            starts = [start + _NUDGE * np.cos(np.arange(len(start))) for start in starts]
        return Evaluation(self.tape, [x])(*(start[:, None] for start in starts))[0][..., 0]


class OpaqueCall:
    """An op, as a function from its flat symbolic inputs to its flat outputs."""

    def __init__(self, node: Apply, inputs: list[Tensor], example: Callable[[Tensor], np.ndarray]) -> None:
        # Not a clone: the nodes of an inner graph are frozen on PyTensor 3.
        self._node = Apply(node.op, [x.type() for x in node.inputs], [x.type() for x in node.outputs])
        self._inputs = inputs
        self.op = getattr(node.op, "core_op", node.op)
        self.shapes = [np.shape(x) for x in self._outputs([example(x) for x in inputs if isinstance(x, Symbolic)])]
        self.sizes = [math.prod(shape) for shape in self.shapes]

    @property
    def remedy(self) -> str:
        found = _rule_for(self.op)
        return found.remedy if found else _GENERAL_REMEDY

    def _outputs(self, flat: Sequence[np.ndarray]) -> list[Tensor]:
        given = iter(flat)
        inputs = [next(given).reshape(x.shape) if isinstance(x, Symbolic) else x for x in self._inputs]
        # Real numbers stay doubles, or numerical derivatives would be noise.
        for k, variable in enumerate(self._node.inputs):
            if not _is_real(variable):
                inputs[k] = typed(inputs[k], variable)
        return _perform(self._node, inputs)

    def __call__(self, *flat: np.ndarray) -> np.ndarray:
        try:
            return np.concatenate([np.ravel(x) for x in self._outputs(flat)]).astype(float)
        except (np.linalg.LinAlgError, FloatingPointError, OverflowError):
            return np.full(sum(self.sizes), np.nan)


def run_op(op: Op, node: Apply, *inputs: Tensor) -> list[Tensor]:
    """The outputs of an op's own Python implementation."""
    storage: list[list[Tensor]] = [[None] for _ in node.outputs]
    op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def _perform(node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Run a node in Python if its op can be, and otherwise compile it alone."""
    if not isinstance(node.op, HasInnerGraph):
        try:
            return run_op(node.op, node, *(np.array(x) if isinstance(x, np.ndarray) else x for x in inputs))
        except NotImplementedError:
            pass
    with _RUNNING_ALONE:
        if not hasattr(node.tag, "compiled_alone"):
            fresh = [x.type() for x in node.inputs]
            outputs = node.op(*fresh, return_list=True)
            node.tag.compiled_alone = pytensor.function(
                fresh, outputs, on_unused_input="ignore", allow_input_downcast=True
            )
        return list(node.tag.compiled_alone(*inputs))


def _leaf(variable: Variable) -> Tensor:
    if isinstance(variable, Constant):
        return _stored(variable.data, variable)
    if isinstance(variable, SharedVariable):
        return _stored(variable.get_value(borrow=False), variable)
    raise ModelError(f"{variable} is an input with no value. Give it one with pm.Data, or make it a model variable.")


def _is_real(variable: Variable) -> bool:
    return getattr(variable.type, "dtype", "").startswith("float")


def typed(value: Tensor, variable: Variable) -> Tensor:
    """Data in the variable's own dtype, in which PyTensor would compute with them."""
    if hasattr(value, "tocsr"):  # a sparse matrix stays one
        return value.tocsr()
    if isinstance(value, Symbolic) or value is None or not hasattr(variable.type, "dtype"):
        return value
    return np.asarray(value, variable.type.dtype)


def _stored(value: Tensor, variable: Variable) -> Tensor:
    """Data are rounded to their dtype. Then real numbers are held as doubles, and integers as they are."""
    value = typed(value, variable)
    return np.asarray(value, float) if isinstance(value, np.ndarray) and _is_real(variable) else value
