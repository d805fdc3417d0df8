"""Scalar expressions. Equal expressions are one node, so shared work is found as the graph is built."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS, numerically

if TYPE_CHECKING:
    from pymc_saem.compiler.recurrence import Recurrence

# How often a node's value changes. Table t's rows are level ROW + t.
POPULATION = 0
SUBJECT = 1
ROW = 2
# What a node depends on, as bits.
THETA = 1
PHI = 2
# Held while a graph gains nodes. Threads share a program, and derive its kernels when they first need them.
GROWING = threading.RLock()
# Operations that are linear while one argument, at this position, stays as it is.
_LINEAR_GIVEN = {"div": 1, "where": 0, "guard": 1}
_HIGHEST_EXPANDED_POWER = 16  # up to here, repeated products are quicker than exp(y log x)

V = TypeVar("V")


class Node:
    """An operation on other nodes, or a leaf: ``const``, ``theta``, ``phi`` or ``column``, picked by ``key``.

    A ``total`` sums its argument over one subject's rows of the table ``key``. A ``run`` takes a recurrence through
    them, and a ``result`` is one of its outputs at one of those rows.
    """

    __slots__ = ("graph", "args", "depends", "index", "key", "level", "op")  # noqa: RUF023 - keeps pickling shallow

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], key: Any, level: int, depends: int) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.key = key
        self.level = level
        self.depends = depends
        self.index = len(graph.nodes)

    def equals(self, value: float) -> bool:
        return self.op == "const" and self.key == value

    def __add__(self, other: Operand) -> Node:
        return self.graph("add", self, other)

    def __sub__(self, other: Operand) -> Node:
        return self.graph("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return self.graph("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return self.graph("mul", self, other)

    def __truediv__(self, other: Operand) -> Node:
        return self.graph("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return self.graph("div", other, self)

    def __neg__(self) -> Node:
        return self.graph("neg", self)

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Node | float


class Graph:
    """Makes nodes: ``graph("exp", x)``."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[tuple[object, ...], Node] = {}

    def node(self, op: str, args: tuple[Node, ...], key: Any, level: int, depends: int) -> Node:
        signature = (op, repr(key), level, *(a.index for a in args))
        with GROWING:
            if signature not in self._known:
                self._known[signature] = Node(self, op, args, key, level, depends)
                self.nodes.append(self._known[signature])
            return self._known[signature]

    def const(self, value: float) -> Node:
        return self.node("const", (), float(value), POPULATION, 0)

    def theta(self, index: int) -> Node:
        return self.node("theta", (), int(index), POPULATION, THETA)

    def phi(self, slot: int) -> Node:
        return self.node("phi", (), int(slot), SUBJECT, PHI)

    def column(self, level: int, index: int) -> Node:
        return self.node("column", (), int(index), level, 0)

    def total(self, level: int, x: Node) -> Node:
        return x if x.equals(0) else self.node("total", (x,), level, SUBJECT, x.depends)

    def run(self, recurrence: Recurrence, level: int, inputs: Sequence[Node]) -> Node:
        """A recurrence over one subject's rows of a table."""
        args = tuple(x for x in inputs if x.op != "const")
        return self.node("run", args, (recurrence.specialised(inputs), level), SUBJECT, _depends(args))

    def result(self, run: Node, output: int, row: Node) -> Node:
        """``row`` is data, and counts from the subject's first."""
        return self.node("result", (run, row), int(output), max(SUBJECT, row.level), run.depends)

    def sum(self, terms: Iterable[Node]) -> Node:
        """Add the terms that change least often first, so that their sum stays outside the loop over rows."""
        return sum(sorted(terms, key=lambda term: term.level), self.const(0))

    def __call__(self, op: str, *operands: Operand) -> Node:
        args = tuple(a if isinstance(a, Node) else self.const(a) for a in operands)
        if all(a.op == "const" for a in args):
            with np.errstate(all="ignore"):
                return self.const(float(numerically(op, *(np.float64(a.key) for a in args))))
        if op in ("add", "mul", "and", "or", "eq"):
            args = tuple(sorted(args, key=lambda a: (a.op == "const", a.index)))
        simpler = _SIMPLIFY[op](self, *args) if op in _SIMPLIFY else None
        if simpler is not None:
            return simpler
        return self.node(op, args, None, max(a.level for a in args), _depends(args))

    def substitute(self, outputs: list[Node], replacements: Mapping[Node, Node]) -> list[Node]:
        """The outputs, computed from the replacements in place of the nodes that those stand for."""
        new = dict(replacements)
        for node in ancestors(outputs, stop=replacements.__contains__):
            if node not in new:
                args = tuple(new[a] for a in node.args)
                new[node] = node if args == node.args else self._rebuild(node, args)
        return [new[node] for node in outputs]

    def copied(self, outputs: Sequence[Node], leaf: Callable[[Node], Node | None] = lambda node: None) -> list[Node]:
        """Another graph's expressions, in this one. ``leaf`` gives what takes the place of a leaf, if anything does."""
        new: dict[Node, Node] = {}
        for node in ancestors(outputs):
            if node.args:
                new[node] = self._rebuild(node, tuple(new[a] for a in node.args))
            else:
                new[node] = leaf(node) or self.node(node.op, (), node.key, node.level, node.depends)
        return [new[node] for node in outputs]

    def _rebuild(self, node: Node, args: tuple[Node, ...]) -> Node:
        if node.op == "run":
            return self.run(node.key[0], node.key[1], args)
        if node.op == "result":
            return self.result(args[0], node.key, args[1])
        return self.total(node.key, args[0]) if node.op == "total" else self(node.op, *args)


def _depends(args: tuple[Node, ...]) -> int:
    depends = 0
    for a in args:
        depends |= a.depends
    return depends


def ancestors(outputs: Iterable[Node], stop: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """The outputs and all that they are computed from, inputs first. A ``stop`` node is listed but not opened."""
    seen = set()
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            if not stop(node):
                pending.extend(node.args)
    return sorted(seen, key=lambda node: node.index)


def value_of(node: Node, values: Mapping[Node, V], apply: Callable[..., V], special: Callable[[Node], V]) -> V:
    """A node's value, from those of its arguments. Every back end evaluates nodes through this.

    ``apply(op, *args)`` does the operations in FUNCTIONS, on arrays or as LLVM text. A constant is a plain number.
    ``special(node)`` gives the rest: the leaves, and what is computed across rows.
    """
    if node.op in FUNCTIONS:
        return apply(node.op, *[values[arg] for arg in node.args])
    return node.key if node.op == "const" else special(node)


def evaluate(
    nodes: Iterable[Node], values: dict[Node, V], apply: Callable[..., V], special: Callable[[Node], V]
) -> None:
    """Add the `value_of` each of these nodes, in order, to the values that lack it."""
    for node in nodes:
        if node not in values:
            values[node] = value_of(node, values, apply, special)


def degree(x: Node, by: int) -> float:
    """At least the degree of x as a polynomial in ``by`` (THETA or PHI). Infinite if it does not show as one."""
    found: dict[Node, float] = {}
    for node in ancestors([x]):
        inner = [found[arg] for arg in node.args]
        if not node.depends & by or not inner:
            found[node] = bool(node.depends & by)
        elif node.op == "mul":
            found[node] = sum(inner)
        elif node.op in ("add", "sub", "neg") or (node.op in _LINEAR_GIVEN and not inner[_LINEAR_GIVEN[node.op]]):
            found[node] = max(inner)
        else:
            found[node] = np.inf
    return found[x]


def is_positive(x: Node) -> bool:
    """Whether its form shows that it is."""
    if x.op in ("add", "mul", "div", "sqrt"):
        return all(map(is_positive, x.args))
    return x.op in ("exp", "sigmoid", "softplus") or (x.op == "const" and x.key > 0)


# Each of these gives a simpler node with the same value, or None.


def _add(g: Graph, a: Node, b: Node) -> Node | None:
    if b.equals(0):
        return a
    if b.op == "neg":
        return a - b.args[0]
    return b - a.args[0] if a.op == "neg" else None


def _sub(g: Graph, a: Node, b: Node) -> Node | None:
    if b.equals(0):
        return a
    if b.op == "neg":
        return a + b.args[0]
    return -b if a.equals(0) else None


def _mul(g: Graph, a: Node, b: Node) -> Node | None:
    if b.equals(1):
        return a
    if b.equals(-1):
        return -a
    return b if b.equals(0) else None


def _div(g: Graph, a: Node, b: Node) -> Node | None:
    if a.equals(0):
        return a
    # One division outside the loop, and a product inside it.
    return a * (1 / b) if b.level < a.level or b.op == "const" else None


def _pow(g: Graph, a: Node, b: Node) -> Node | None:
    if b.equals(0.5):
        return g("sqrt", a)
    if b.op != "const" or not b.key.is_integer() or abs(b.key) > _HIGHEST_EXPANDED_POWER:
        return None
    n = int(b.key)
    if n < 0:
        return 1 / g("pow", a, -n)
    if n <= 1:
        return a if n else g.const(1)
    half = g("pow", a, n // 2)
    return half * half * a if n % 2 else half * half


def _log(g: Graph, a: Node) -> Node | None:
    if a.op == "sqrt":
        return 0.5 * g("log", a.args[0])
    if a.op in ("mul", "div") and is_positive(a):
        return g("add" if a.op == "mul" else "sub", *(g("log", x) for x in a.args))
    return a.args[0] if a.op == "exp" else None


def _less(g: Graph, a: Node, b: Node) -> Node | None:
    known = (a.equals(0) and is_positive(b)) or (a.op == "sigmoid" and b.equals(1))
    return g.const(1) if known else None


def _where(g: Graph, condition: Node, a: Node, b: Node) -> Node | None:
    if condition.op == "const":
        return a if condition.key else b
    return a if a is b else None


_SIMPLIFY: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "log": _log,
    "le": _less,
    "lt": lambda g, a, b: _less(g, a, b) if a.equals(0) else None,
    "where": _where,
    "neg": lambda g, a: a.args[0] if a.op == "neg" else None,
    "sqrt": lambda g, a: g("abs", a.args[0]) if a.op == "mul" and a.args[0] is a.args[1] else None,
    "abs": lambda g, a: a if is_positive(a) else None,
    "given": lambda g, a, *pairs: a if a.op == "const" else None,
    "guard": lambda g, a, valid: a if valid.equals(1) else None,
    "and": lambda g, a, b: a if b.equals(1) and a.op in ("lt", "le", "eq", "and", "or", "not") else None,
    "nan_to_zero": lambda g, a: a if a.op in ("nan_to_zero", "total") else None,
}
