"""What the form of a right-hand side says about its states, whatever the parameters."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.graph import Node, ancestors
from pymc_saem.pk.solving.algebra import Matrix, Vector
from pymc_saem.pk.solving.functions import Function
from pymc_saem.pk.solving.modes import MOST_EXCHANGING
from pymc_saem.pk.solving.system import Stretch

# With these, a few random points may all miss the branch on which an amount is lost.
_BRANCHES = frozenset({"where", "lt", "le", "eq", "max", "min", "sign", "floor", "ceil", "sigmoid", "tanh"})
_ROUNDING = 1e-13  # a sum of slopes below this, relative to their sizes, is zero
_EXTREME = 100.0
_NO_WEIGHT = 1e-6  # a state with less weight than this in a conserved total is not part of it


class Structure:
    """``reads[k]`` has the states in the slope of state k, and ``sources[k]`` all that affect it in the end."""

    def __init__(self, rhs: Function) -> None:
        self.rhs = rhs
        self.states = range(len(rhs.y))
        # For each linear slope, its factor of each state. Unlike a derivative, that shows a parameter that is NaN.
        self.factors = {
            k: [_factor(slope, x, rhs.y) for x in rhs.y]
            for k, slope in enumerate(rhs.outputs)
            if is_linear(slope, rhs.y)
        }
        rows = [[*self.factors.get(k, row[:-1]), row[-1]] for k, row in enumerate(rhs.jacobian())]
        self.partials = replace(rhs, outputs=[x for row in rows for x in row])
        used = [set(ancestors([slope])) for slope in rhs.outputs]
        self.timed = {k for k in self.states if rhs.t in used[k]}
        self.reads = [{j for j in self.states if rhs.y[j] in used[k]} for k in self.states]
        self.sources = [set(direct) for direct in self.reads]
        for between in self.states:
            for sources in self.sources:
                if between in sources:
                    sources |= self.sources[between]

    def slopes(self, stretch: Stretch, t: Node, y: Vector) -> Vector:
        """The derivatives of the states, with the infusions."""
        terms = zip(self.rhs(t, y, stretch.p), stretch.rates, stretch.is_open, strict=True)
        return [t.graph("where", is_open, own + rate, 0) for own, rate, is_open in terms]

    def jacobian(self, stretch: Stretch, t: Node, y: Vector) -> Matrix:
        """A row for each slope: its derivatives by the states, and last by time."""
        flat = self.partials(t, y, stretch.p)
        width = len(y) + 1
        return [[x * is_open for x in flat[k * width :][:width]] for k, is_open in enumerate(stretch.is_open)]

    def lone(self) -> list[int]:
        """The states whose slope is a + b * y, with a and b free of time and the states: a depot, for one."""
        return [k for k in self.factors if self.reads[k] <= {k} and k not in self.timed]

    def linear_groups(self) -> list[list[int]]:
        """The linear states that no others affect, in groups that exchange. A group comes after those that feed it.

        Their slopes are A y + b, where only b may depend on time.
        """
        groups = [
            [j for j in self.states if j == k or (j in self.sources[k] and k in self.sources[j])] for k in self.states
        ]
        constant = [k for k, row in self.factors.items() if self.rhs.t not in ancestors(row)]
        plain = {k for k in constant if len(groups[k]) <= MOST_EXCHANGING}
        first = [k for k in self.states if groups[k][0] == k and self.sources[k] | {k} <= plain]
        return [groups[k] for k in sorted(first, key=lambda k: len(self.sources[k] | {k}))]

    def nonlinear(self) -> list[int]:
        """The states outside the `linear_groups`."""
        return [k for k in self.states if not any(k in group for group in self.linear_groups())]

    def forced(self) -> list[int]:
        """The states of the `linear_groups` that an input in time reaches."""
        return [k for group in self.linear_groups() for k in group if self.timed & (self.sources[k] | {k})]

    def is_linear(self) -> bool:
        """Whether the slopes are A y + b, with A and b free of time and the states."""
        return not self.timed and len(self.factors) == len(self.states)

    def depth(self) -> int:
        """The most links that it takes for one state to affect another."""
        reached = [{k} for k in self.states]
        links = 0
        while any(not sources <= found for sources, found in zip(self.sources, reached, strict=True)):
            reached = [found.union(*(self.reads[j] for j in found)) for found in reached]
            links += 1
        return links

    def accumulators(self, dosed: Collection[int]) -> list[int]:
        """The states that only sum up the past, so that endless doses lead them to no level of any use.

        Nothing pulls such a state back (an AUC, a clock, a cumulative hazard), or else its logarithm (a survival).
        """
        return [k for k in self.states if k not in self.sources[k] or (k not in dosed and self._is_product(k))]

    def _is_product(self, k: int) -> bool:
        """Whether the slope is the state times a rate that varies, and that the state does not affect."""
        rhs = self.rhs
        drivers = self.reads[k] - {k}
        if not (drivers or k in self.timed) or any(k in self.sources[j] for j in drivers):
            return False
        [at_zero] = rhs.graph.substitute([rhs.outputs[k]], {rhs.y[k]: rhs.graph.const(0)})
        return at_zero.equals(0) and is_linear(rhs.outputs[k], [rhs.y[k]])

    def conserved(self, states: Sequence[int]) -> list[int]:
        """Those of these states that are part of a total which never changes: nothing eliminates it."""
        rhs = self.rhs
        nodes = ancestors([rhs.outputs[k] for k in states])
        if not states or any(node.op in _BRANCHES for node in nodes):
            return []
        slopes = _at_random_points(nodes, [rhs.outputs[k] for k in states])
        sizes = np.linalg.norm(slopes, axis=0)
        if not (np.isfinite(sizes) & (sizes > 0)).all():
            return []
        _, singular, directions = np.linalg.svd(slopes / sizes)
        weights = np.linalg.norm(directions[singular < _ROUNDING], axis=0)
        return [k for k, weight in zip(states, weights, strict=True) if weight > _NO_WEIGHT]


def _at_random_points(nodes: Sequence[Node], outputs: Sequence[Node]) -> np.ndarray:
    """The outputs, (points, outputs), with every argument between 0 and 1. ``nodes`` are their ancestors."""
    rng = np.random.default_rng(0)
    points = 4 * len(outputs)
    values: dict[Node, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.args:
                values[node] = FUNCTIONS[node.op](*(values[arg] for arg in node.args))
            elif node.op == "const":
                values[node] = np.full(points, _moderate(node.key))
            else:
                values[node] = rng.random(points)
    return np.stack([values[node] for node in outputs], axis=1)


def _moderate(number: float) -> float:
    """The number, or its mantissa if it is so large or small that a flow might be lost in rounding beside another."""
    return number if 1 / _EXTREME < abs(number) < _EXTREME else math.frexp(number)[0]


def is_linear(slope: Node, variables: Collection[Node]) -> bool:
    """Whether the slope is a sum of the variables, each times a factor that is free of them, and of a rest."""
    moving = set(variables)
    for node in ancestors([slope]):
        uses = [arg in moving for arg in node.args]
        if any(uses):
            linear = {"mul": not all(uses), "div": not uses[-1], "where": not uses[0]}
            if not linear.get(node.op, node.op in ("add", "sub", "neg")):
                return False
            moving.add(node)
    return True


def _factor(slope: Node, variable: Node, variables: Collection[Node]) -> Node:
    """The factor of one variable in a slope that is linear in them all."""
    g = slope.graph
    factors = {x: g.const(x is variable) for x in variables}
    for node in ancestors([slope]):
        if any(arg in factors for arg in node.args):
            if node.op in ("mul", "div"):
                factors[node] = g(node.op, *(factors.get(arg, arg) for arg in node.args))
            else:
                condition = node.args[: node.op == "where"]
                factors[node] = g(node.op, *condition, *(factors.get(arg, 0) for arg in node.args[len(condition) :]))
    return factors.get(slope, g.const(0))
