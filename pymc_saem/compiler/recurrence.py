"""A small program with memory, run once for each row of a series: a solver stepping from event to event.

Its expressions have their own graph, whose leaves are:

- ``input``: a number from outside. It is *steady* (level SUBJECT), or new for each row (level ROW);
- ``state``: a register that starts at zero and is differentiated;
- ``control``: a register that is not differentiated, such as a counter or a step size.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.graph import ROW, SUBJECT, Graph, Node, Operand, ancestors

REGISTERS = ("state", "control")
T = TypeVar("T")


@frozen
class Assign:
    """Compute all the values, and then put them in their registers."""

    values: Mapping[Node, Node]


@frozen
class Repeat:
    """Run the body while the condition holds, or at most ``once``. Each series decides for itself."""

    condition: Node
    body: Sequence[Statement]
    expected: float  # a guess at the number of passes, for the cost
    once: bool = False


Statement = Assign | Repeat


def leaf(g: Graph, op: str, level: int = ROW) -> Node:
    """A new input or register."""
    return g.node(op, (), len(g.nodes), level, 0)


def assign(*pairs: tuple[Node | Sequence[Node], Operand | Sequence[Operand]]) -> Assign:
    """Each pair is a register and its value, or a list of each."""
    values = {}
    for target, value in pairs:
        targets = [target] if isinstance(target, Node) else target
        each = value if isinstance(value, Sequence) else [value] * len(targets)
        for register, x in zip(targets, each, strict=True):
            values[register] = x if isinstance(x, Node) else register.graph.const(x)
    return Assign(values)


def walk(body: Sequence[Statement]) -> Iterator[Statement]:
    for statement in body:
        yield statement
        if isinstance(statement, Repeat):
            yield from walk(statement.body)


def expressions(statement: Statement) -> list[Node]:
    return [statement.condition] if isinstance(statement, Repeat) else list(statement.values.values())


def transplant(g: Graph, nodes: Sequence[Node], leaves: Mapping[Node, Node]) -> dict[Node, Node]:
    """The counterparts in ``g`` of some nodes of another graph, and of their ancestors."""
    new = dict(leaves)
    for node in ancestors(nodes):
        if node not in new:
            new[node] = g.const(node.key) if node.op == "const" else g(node.op, *(new[a] for a in node.args))
    return new


@dataclass(frozen=True, eq=False, repr=False)
class Recurrence:
    """For each row: run ``body``, then read ``outputs``.

    The rows are taken in the order of the ``keys``, which are inputs; ties keep the order given. The outputs come back
    in the order given. ``carried`` lists the states whose values pass from one row to the next.
    """

    graph: Graph
    inputs: Sequence[Node]
    body: Sequence[Statement]
    outputs: Sequence[Node]
    keys: Sequence[Node]
    carried: Sequence[Node]

    def __repr__(self) -> str:
        return f"Recurrence({self.digest})"

    @cached_property
    def nodes(self) -> list[Node]:
        assigned = [r for statement in walk(self.body) if isinstance(statement, Assign) for r in statement.values]
        used = [x for statement in walk(self.body) for x in expressions(statement)]
        return ancestors([*self.inputs, *self.outputs, *self.carried, *assigned, *used])

    @cached_property
    def digest(self) -> str:
        """Equal for recurrences that were built alike, in any process."""

        def outline(body: Sequence[Statement]) -> list[object]:
            return [
                (s.condition.index, s.once, outline(s.body))
                if isinstance(s, Repeat)
                else [(register.index, value.index) for register, value in s.values.items()]
                for s in body
            ]

        nodes = [(n.index, n.op, n.key, n.level, [a.index for a in n.args]) for n in self.nodes]
        roles = [[n.index for n in group] for group in (self.inputs, self.outputs, self.keys, self.carried)]
        return hashlib.sha256(repr((nodes, roles, outline(self.body))).encode()).hexdigest()[:32]

    @property
    def cost(self) -> float:
        """Roughly the operations for one row."""

        def cost(body: Sequence[Statement]) -> float:
            own = sum(node.level == ROW for statement in body for node in ancestors(expressions(statement), _is_steady))
            return own + sum(s.expected * cost(s.body) for s in body if isinstance(s, Repeat))

        return cost(self.body)

    def split(self, values: Sequence[T]) -> tuple[list[T], list[T]]:
        """Part one value for each input into those of the steady inputs and the others."""
        pairs = list(zip(self.inputs, values, strict=True))
        return [x for node, x in pairs if _is_steady(node)], [x for node, x in pairs if not _is_steady(node)]

    def specialised(self, arguments: Sequence[Node]) -> Recurrence:
        """A copy for inputs that vary as these nodes of any graph do. Constants are folded in, and are not inputs."""
        g = Graph()
        leaves = {old: _input_like(g, x) for old, x in zip(self.inputs, arguments, strict=True)}
        leaves |= {node: leaf(g, node.op) for node in self.nodes if node.op in REGISTERS}
        new = transplant(g, self.nodes, leaves)
        return Recurrence(
            g,
            [new[node] for node in self.inputs if new[node].op != "const"],
            _mapped(self.body, new.__getitem__),
            [new[node] for node in self.outputs],
            [new[node] for node in self.keys if not _is_steady(new[node])],
            [new[node] for node in self.carried],
        )


def _is_steady(node: Node) -> bool:
    return node.level < ROW


def _input_like(g: Graph, x: Node) -> Node:
    if x.op == "const":
        return g.const(x.key)
    return leaf(g, "input", SUBJECT if _is_steady(x) else ROW)


def _mapped(body: Sequence[Statement], new: Callable[[Node], Node]) -> list[Statement]:
    """The body with new nodes, less the statements that then do nothing."""
    statements: list[Statement] = []
    for s in body:
        if isinstance(s, Assign):
            statements.append(Assign({new(r): new(x) for r, x in s.values.items() if new(r) is not new(x)}))
        elif not new(s.condition).equals(0):
            statements.append(replace(s, condition=new(s.condition), body=_mapped(s.body, new)))
    return statements
