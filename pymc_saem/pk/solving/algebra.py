"""Small vectors and matrices of scalar expressions. An entry that is known to be zero costs nothing."""

import math
from collections.abc import Iterable
from functools import partial, reduce

from pymc_saem.compiler.graph import Node, Operand

Vector = list[Node]
Matrix = list[Vector]

# Below this argument (1 - exp(-z)) / z would lose digits, and seven terms of its series lose none.
_SERIES_BELOW = 0.02
_SERIES = [(-1) ** k / math.factorial(k + 1) for k in range(7)]


def times(matrix: Matrix, vector: Vector) -> Vector:
    return [vector[0].graph.sum(a * x for a, x in zip(row, vector, strict=True)) for row in matrix]


def minus(a: Vector, b: Vector) -> Vector:
    return [x - y for x, y in zip(a, b, strict=True)]


def largest(first: Node, others: Iterable[Node]) -> Node:
    """The maximum of expressions that are never negative."""
    return reduce(partial(first.graph, "max"), [x for x in others if not x.equals(0)], first)


def is_finite(x: Node) -> Node:
    return x.graph("lt", x.graph("abs", x), math.inf)


def either(condition: Node, a: Iterable[Operand], b: Iterable[Operand]) -> Vector:
    """The vector a where the condition holds, and otherwise b."""
    return [condition.graph("where", condition, *pair) for pair in zip(a, b, strict=True)]


class Factors:
    """A matrix after elimination without pivoting."""

    def __init__(self, matrix: Matrix) -> None:
        n = len(matrix)
        # A state that exchanges with many, as plasma does, goes last. Taken first it would fill the whole matrix.
        links = [sum(not x.equals(0) for j in range(n) for x in (matrix[i][j], matrix[j][i])) for i in range(n)]
        self.order = sorted(range(n), key=links.__getitem__)
        a = [[matrix[i][j] for j in self.order] for i in self.order]
        for k in range(n):
            for i in range(k + 1, n):
                a[i][k] = a[i][k] * (1 / a[k][k])
                for j in range(k + 1, n):
                    a[i][j] = a[i][j] - a[i][k] * a[k][j]
        self.triangles = a

    def solve(self, b: Vector) -> Vector:
        a = self.triangles
        n = len(a)
        x = [b[i] for i in self.order]
        for i in range(n):
            x[i] = x[i] - x[i].graph.sum(a[i][j] * x[j] for j in range(i))
        for i in reversed(range(n)):
            x[i] = (x[i] - x[i].graph.sum(a[i][j] * x[j] for j in range(i + 1, n))) * (1 / a[i][i])
        return [x[self.order.index(i)] for i in range(n)]

    def pivots_above(self, least: float) -> Node:
        """For I - J, where J has no negative entries, positive pivots say that the powers of J vanish."""
        g = self.triangles[0][0].graph
        return reduce(partial(g, "and"), [g("lt", least, row[k]) for k, row in enumerate(self.triangles)])


def decayed(amount: Node, inflow: Node, decay: Node, t: Node) -> Node:
    """What is there after a time t, with a constant inflow and a first-order decay."""
    g = t.graph
    return amount * g("exp", -decay * t) + inflow * convolved(decay, g.const(0), t)


def convolved(a: Node, b: Node, t: Node) -> Node:
    """The integral of exp(-a s - b (t - s)) over s from 0 to t, by a series where the usual quotient would cancel."""
    g = t.graph
    z = (b - a) * t
    first = g("exp", -a * t)
    second = g("exp", -b * t)
    slope = _polynomial(z, [k * term for k, term in enumerate(_SERIES)][1:])
    series = g("given", _polynomial(z, _SERIES), z, slope)
    return g("where", g("lt", g("abs", z), _SERIES_BELOW), t * first * series, (first - second) * (1 / (b - a)))


def _polynomial(x: Node, coefficients: list[float]) -> Node:
    value = x.graph.const(0)
    for coefficient in reversed(coefficients):
        value = value * x + coefficient
    return value
