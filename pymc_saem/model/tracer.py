"""Walks a PyTensor graph and records it on a tape. With no symbolic input it is an evaluator that compiles nothing."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable

from pymc_saem.errors import ModelError
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.tape import Symbolic, Tape, Tensor

Rule = Callable[..., Any]  # (tracer, node, *inputs) -> a tensor, a list of them, or NotImplemented
RULES: dict[str, Rule] = {}
NEEDS: dict[str, Callable[[Apply], list[Variable]]] = {}  # for rules that want other variables than node.inputs


def rule(*op_names: str) -> Callable[[Rule], Rule]:
    """Register a rule for ops of these classes. Names, unlike imports, hold across PyTensor's versions."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(op_names, function))
        return function

    return register


def kind(op: Any) -> str | None:
    return next((cls.__name__ for cls in type(op).__mro__ if cls.__name__ in RULES), None)


class Tracer:
    def __init__(self, tape: Tape, bound: Mapping[Variable, Tensor] | None = None) -> None:
        self.tape = tape
        self.values: dict[Variable, Tensor] = dict(bound or {})

    def __call__(self, variable: Variable) -> Tensor:
        values, pending = self.values, [variable]
        while pending:
            current = pending[-1]
            if current in values:
                pending.pop()
            elif current.owner is None:
                values[current] = _leaf(current)
            else:
                node = current.owner
                name = kind(node.op)
                inputs = NEEDS[name](node) if name in NEEDS else node.inputs
                if missing := [x for x in inputs if x not in values]:
                    pending += missing
                    continue
                with np.errstate(all="ignore"):
                    results = self._apply(node, name, [values[x] for x in inputs])
                for output, result in zip(node.outputs, results, strict=True):
                    values.setdefault(output, _typed(result, output))
        return values[variable]

    def _apply(self, node: Apply, name: str | None, inputs: list[Tensor]) -> list[Tensor]:
        result = RULES[name](self, node, *inputs) if name else NotImplemented
        if result is not NotImplemented:
            return result if isinstance(result, list) else [result]
        if any(isinstance(x, Symbolic) for x in inputs):
            return self._opaque(node, inputs)
        return perform(node, inputs)

    def _opaque(self, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
        """An op with no rule is kept whole, to be run through its own Python implementation."""
        call = _OpaqueCall(node, inputs)
        symbolic = [x for x in inputs if isinstance(x, Symbolic)]
        shapes = [np.shape(x) for x in call.outputs(*(self.example(x) for x in symbolic))]
        call.size = sum(int(np.prod(shape)) for shape in shapes)
        flat = self.tape.add("opaque", (call.size,), [x.ids.reshape(-1) for x in symbolic], call).ids
        parts = np.split(flat, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
        return [Symbolic(part.reshape(shape)) for part, shape in zip(parts, shapes, strict=True)]

    def example(self, x: Tensor, nudge: bool = False) -> np.ndarray:
        """The value of x at the start, or near it, where zeros and equal values no longer hide its structure."""
        if not isinstance(x, Symbolic):
            return np.asarray(x)
        starts = (self.tape.start(name) for name in ("theta", "phi"))
        theta, effects = ((start + nudge * 1e-2 * np.cos(np.arange(len(start))))[:, None] for start in starts)
        return Evaluation(self.tape, [x])(theta, effects)[0][..., 0]


class _OpaqueCall:
    def __init__(self, node: Apply, inputs: list[Tensor]) -> None:
        # Not a clone: the nodes of an inner graph are frozen on PyTensor 3.
        self.node = Apply(node.op, [x.type() for x in node.inputs], [x.type() for x in node.outputs])
        self.inputs, self.size = inputs, 0

    def outputs(self, *flat: np.ndarray) -> list[Any]:
        given = iter(flat)
        inputs = [next(given).reshape(x.shape) if isinstance(x, Symbolic) else x for x in self.inputs]
        return perform(self.node, [_typed(x, variable) for x, variable in zip(inputs, self.node.inputs, strict=True)])

    def __call__(self, *flat: np.ndarray) -> np.ndarray:
        try:
            return np.concatenate([np.ravel(x) for x in self.outputs(*flat)]).astype(float)
        except (np.linalg.LinAlgError, FloatingPointError, OverflowError):
            return np.full(self.size, np.nan)


def perform(node: Apply, inputs: list[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    if type(node.op).__name__ != "Scan":
        try:
            node.op.perform(node, [np.array(x) if isinstance(x, np.ndarray) else x for x in inputs], storage)
            return [cell[0] for cell in storage]
        except NotImplementedError:
            pass
    if not hasattr(node.tag, "compiled_alone"):
        import pytensor

        fresh = [x.type() for x in node.inputs]
        function = pytensor.function(fresh, node.op(*fresh, return_list=True), on_unused_input="ignore")
        node.tag.compiled_alone = function
    return list(node.tag.compiled_alone(*inputs))


def _leaf(variable: Variable) -> Any:
    if isinstance(variable, Constant | SharedVariable):
        value = variable.data if isinstance(variable, Constant) else variable.get_value(borrow=False)
        return _typed(value, variable)
    raise ModelError(f"{variable} is an input with no value. Give it one with pm.Data, or make it a model variable.")


def _typed(value: Any, variable: Variable) -> Any:
    """Data keep their integer types, to serve as indices. Every real number is a double."""
    dtype = getattr(variable.type, "dtype", None)
    if hasattr(value, "tocsr"):  # a sparse matrix stays one
        return value.tocsr()
    if isinstance(value, Symbolic) or dtype is None or value is None:
        return value
    return np.asarray(value, float if dtype.startswith("float") else dtype)
