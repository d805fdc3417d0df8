"""What the form of a right-hand side says about its states, whatever the parameters."""

from collections.abc import Collection, Sequence

import numpy as np

from pymc_saem.compiler.functions import FUNCTIONS
from pymc_saem.compiler.graph import Node, ancestors
from pymc_saem.pk.solving.algebra import Matrix, Vector
from pymc_saem.pk.solving.functions import Function
from pymc_saem.pk.solving.system import Stretch

# With these, a few random points may all miss the branch on which an amount is lost.
_BRANCHES = frozenset({"where", "lt", "le", "eq", "max", "min", "sign", "floor", "ceil", "sigmoid", "tanh"})
_ROUNDING = 1e-13  # a sum of slopes below this, relative to their sizes, is zero
_NO_WEIGHT = 1e-6  # a state with less weight than this in a conserved total is not part of it


class Structure:
    """``reads[k]`` has the states in the slope of state k, and ``sources[k]`` all that affect it in the end."""

    def __init__(self, rhs: Function) -> None:
        self.rhs = rhs
        self.partials = rhs.jacobian()
        self.states = range(len(rhs.y))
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
        alone = [k for k in self.states if self.reads[k] <= {k} and k not in self.timed]
        return [k for k in alone if _is_linear(self.rhs.outputs[k], [self.rhs.y[k]])]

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
        return at_zero.equals(0) and _is_linear(rhs.outputs[k], [rhs.y[k]])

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
            else:
                values[node] = np.full(points, node.key) if node.op == "const" else rng.random(points)
    return np.stack([values[node] for node in outputs], axis=1)


def _is_linear(slope: Node, variables: Collection[Node]) -> bool:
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
