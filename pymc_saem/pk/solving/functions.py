"""A user's function of time, the states and the parameters, as scalar expressions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors as tensor_ancestors
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import DimShuffle

from pymc_saem.compiler.graph import Graph, Node
from pymc_saem.compiler.recurrence import transplant
from pymc_saem.compiler.tangent import forward
from pymc_saem.errors import ModelError, unknown_name
from pymc_saem.model.lowering import Lowering, NotLowered
from pymc_saem.model.subjects import Subjects
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.pk.solving.parameters import as_values


@dataclass(frozen=True)
class Function:
    graph: Graph
    t: Node
    y: list[Node]
    p: dict[str, Node]
    outputs: list[Node]

    def __call__(self, t: Node, y: Sequence[Node], p: Mapping[str, Node]) -> list[Node]:
        """The outputs for arguments from another graph."""
        leaves = {self.t: t, **dict(zip(self.y, y, strict=True)), **{x: p[name] for name, x in self.p.items()}}
        new = transplant(t.graph, self.outputs, leaves)
        return [new[node] for node in self.outputs]

    def jacobian(self) -> list[list[Node]]:
        """For each output, its derivatives by the states and then by time."""
        g = self.graph
        variables = [*self.y, self.t]
        tangents = forward(self.outputs, {x: {k: g.const(1)} for k, x in enumerate(variables)})
        return [[row.get(k, g.const(0)) for k in range(len(variables))] for row in tangents]


class Named(dict[str, Variable]):
    """The argument ``p``."""

    def __missing__(self, name: str) -> Variable:
        if not self:
            raise ModelError(f"p[{name!r}] has no value. Pass parameters={{{name!r}: ...}}.")
        raise unknown_name("p[...]", name, self, "among parameters={...}")


class Arguments:
    """The symbols that the user's functions are called with. ``outside`` gains the model's scalars that they use."""

    def __init__(self, n_states: int, names: Sequence[str]) -> None:
        self.t = pt.dscalar("t")
        self.y = pt.tensor("y", dtype="float64", shape=(n_states,))
        self.p = Named({name: pt.dscalar(name) for name in names})
        self.outside: dict[str, Variable] = {}

    def call(self, name: str, function: Callable[..., object]) -> object:
        """What the user's function returns for the symbols."""
        if not callable(function):
            raise ModelError(f"{name} must be a function of (t, y, p), but is a {type(function).__name__}.")
        try:
            return function(self.t, self.y, self.p)
        except IndexError as error:
            raise self._no_state(name, error) from error
        except TypeError as error:
            if "boolean" not in str(error):
                raise
            raise ModelError(f"{name} branches on a symbol. Write pt.switch(condition, a, b), not if.") from error

    def convert(self, name: str, values: Sequence[object]) -> Function:
        """``values`` are what the function returned."""
        tensors = [self._scalar(name, value) for value in values]
        symbols = {**self.p, **self._from_outside(name, tensors)}
        tape = Tape()
        inputs = tape.input("theta", np.ones(1 + self.y.type.shape[0] + len(symbols)))
        n = len(inputs.ids) - len(symbols)
        bound = {self.t: inputs[0], self.y: inputs[1:n], **{x: inputs[n + k] for k, x in enumerate(symbols.values())}}
        tracer = Tracer(tape, bound)
        lowering = Lowering(tape, Subjects(1, 0, np.zeros(0), np.zeros(0), None))
        try:
            outputs = [lowering.single(int(tape.ids(tracer(x)))) for x in tensors]
        except NotLowered as reason:
            raise ModelError(
                f"{name} cannot be compiled: {reason.cause}. Write it with elementwise operations."
            ) from None
        except IndexError as error:
            raise self._no_state(name, error) from None
        t, *rest = (lowering.graph.theta(k) for k in range(len(inputs.ids)))
        return Function(lowering.graph, t, rest[: n - 1], dict(zip(symbols, rest[n - 1 :], strict=True)), outputs)

    def _scalar(self, name: str, value: object) -> Variable:
        values = value if isinstance(value, Variable) else as_values(f"What {name} returns", value)[0]
        if values.ndim:
            raise self._not_scalar(name, "returns a vector in place of a number")
        return pt.as_tensor(values)

    def _from_outside(self, name: str, tensors: list[Variable]) -> dict[str, Variable]:
        """The scalars of the model that the tensors use directly, each with a name."""
        found = {}
        for x in _independent_parts(tensors, {self.t, self.y, *self.p.values()}):
            if all(isinstance(root, Constant) for root in graph_inputs([x])):
                continue
            while x.ndim and x.owner and isinstance(x.owner.op, DimShuffle):
                x = x.owner.inputs[0]
            if x.ndim:
                raise self._not_scalar(name, f"uses {x.name or 'a vector'} from the model directly")
            key = next((k for k, known in self.outside.items() if known is x), f"outside[{len(self.outside)}]")
            found[key] = x
            self.outside[key] = x
        return found

    def _no_state(self, name: str, error: IndexError) -> ModelError:
        return ModelError(
            f"{name} has an index out of range ({error}), and initial gives {self.y.type.shape[0]} states."
        )

    def _not_scalar(self, name: str, what: str) -> ModelError:
        return ModelError(
            f"{name} {what}. It describes one subject at one time: pass whatever differs between subjects or rows in "
            "parameters={...}, and read it from p."
        )


def _independent_parts(tensors: list[Variable], arguments: set[Variable]) -> list[Variable]:
    """The largest parts of the tensors that do not depend on the arguments."""
    everything = list(tensor_ancestors(tensors))
    users: dict[Variable, list[Variable]] = {x: [] for x in (*everything, *arguments)}
    for x in everything:
        for used in x.owner.inputs if x.owner else ():
            users[used].append(x)
    dependent = set(arguments)
    pending = list(arguments)
    while pending:
        found = set(users[pending.pop()]) - dependent
        pending += found
        dependent |= found
    return [x for x in everything if x not in dependent and (x in tensors or dependent.intersection(users[x]))]
