"""A table of terms of the log density, each a function of a few linear predictors of the random effects.

A predictor is an offset, plus some elements of x, each times a coefficient. Offsets and coefficients may depend on θ
and on the data. A generalised linear model has one predictor, and a nonlinear one has one for each random parameter.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.functions import Number
from pymc_saem.compiler.gradient import gradient
from pymc_saem.compiler.graph import PHI, ROW, THETA, Node, ancestors, degree, value_of
from pymc_saem.compiler.native.formula import quickly
from pymc_saem.compiler.tangent import forward

_QUADRATIC = 2
_AFFINE = ("add", "sub", "neg", "mul", "div", "where")


class Kernel:
    """Some nodes, ready to evaluate with NumPy. A value is a number, or has a row for each of the table's."""

    def __init__(self, outputs: Sequence[Node], columns: np.ndarray) -> None:
        self._outputs = outputs
        self._columns = columns
        order = ancestors(outputs)
        last_use = {arg: node for node in order for arg in node.args}
        kept = set(outputs)
        self._steps = [(node, {arg for arg in node.args if last_use[arg] is node} - kept) for node in order]

    def __call__(self, theta: np.ndarray, inputs: Sequence[Number] = ()) -> list[Number]:
        """``inputs`` are the values of the leaves of φ."""

        def leaf(node: Node) -> Number:
            if node.op == "column":
                return self._columns[node.key]
            return theta[node.key] if node.op == "theta" else inputs[node.key]

        values: dict[Node, Number] = {}
        for node, spent in self._steps:
            values[node] = value_of(node, values, quickly, leaf)
            for arg in spent:
                del values[arg]
        return [values[node] for node in self._outputs]


@frozen
class Slot:
    """One effect in one predictor."""

    predictor: int
    coefficient: Node
    index: np.ndarray  # of the effect in each row; or of the one that all rows have


@frozen
class Slope:
    """The derivative of a predictor's offset, or of one of its coefficients, by an element of θ."""

    predictor: int
    slot: int | None
    parameter: int
    node: Node


class Rows:
    """The expressions of a table, and their derivatives. Leaf k of φ in ``density`` is predictor k."""

    def __init__(
        self, density: Node, offsets: list[Node], slots: list[Slot], columns: np.ndarray, subject: np.ndarray
    ) -> None:
        self.density = density
        self.offsets = offsets
        self.slots = slots
        self.columns = columns  # (columns, rows, 1)
        self.subject = subject  # of each row
        self._leaves = [_leaf(density, k) for k in range(len(offsets))]
        known = {leaf: {k: density.graph.const(1)} for k, leaf in enumerate(self._leaves)}
        [first] = forward([density], known)
        self._first = [first.get(k, density.graph.const(0)) for k in range(len(offsets))]
        second = forward(self._first, known)
        # The pairs of predictors by which the second derivative is not zero.
        self.bends = [(a, b) for a, b in combinations_with_replacement(range(len(offsets)), 2) if b in second[a]]
        self._second = [second[a][b] for a, b in self.bends]
        self.parameters = [node.key for node in _parameters(density)]  # that enter other than through a predictor

    def __len__(self) -> int:
        return len(self.subject)

    @cached_property
    def gaussian(self) -> bool:
        """Whether the density is a quadratic in the effects."""
        return degree(self.density, PHI) <= _QUADRATIC

    @cached_property
    def slopes(self) -> list[Slope]:
        parts = [(k, None, offset) for k, offset in enumerate(self.offsets)]
        pieces = [*parts, *((slot.predictor, k, slot.coefficient) for k, slot in enumerate(self.slots))]
        found = []
        for predictor, slot, node in pieces:
            leaves = _parameters(node)
            derivatives = zip(leaves, _derivatives(node, leaves), strict=True)
            found += [Slope(predictor, slot, leaf.key, derivative) for leaf, derivative in derivatives]
        return found

    @cached_property
    def design_kernel(self) -> Kernel:
        """The offsets, and then the coefficients."""
        return Kernel([*self.offsets, *(slot.coefficient for slot in self.slots)], self.columns)

    @cached_property
    def slope_kernel(self) -> Kernel:
        return Kernel([slope.node for slope in self.slopes], self.columns)

    @cached_property
    def newton_kernel(self) -> Kernel:
        """The density, its derivatives by the predictors, and the second ones of `bends`."""
        return Kernel([self.density, *self._first, *self._second], self.columns)

    @cached_property
    def gradient_kernel(self) -> Kernel:
        """The density, and its derivatives by the predictors and by `parameters`."""
        by_theta = _derivatives(self.density, _parameters(self.density))
        return Kernel([self.density, *self._first, *by_theta], self.columns)

    @cached_property
    def skew_kernel(self) -> Kernel:
        """The derivatives by the predictors of `_spread`."""
        known = {leaf: {k: self.density.graph.const(1)} for k, leaf in enumerate(self._leaves)}
        [third] = forward([self._spread], known)
        return Kernel([third.get(k, self.density.graph.const(0)) for k in range(len(self._leaves))], self.columns)

    @cached_property
    def score_kernel(self) -> Kernel:
        """The derivatives by `parameters` of the density, of `_spread`, and of its change along the last inputs."""
        first = len(self._leaves) + len(self.bends)
        change = [_leaf(self.density, first + k) * slope for k, slope in enumerate(self._first)]
        total = self.density.graph.sum([self.density, self._spread, *change])
        return Kernel(_derivatives(total, _parameters(self.density)), self.columns)

    @cached_property
    def _spread(self) -> Node:
        """Half the trace of the second derivatives times the predictors' covariance, which follows them as inputs."""
        parts = []
        for k, (a, b) in enumerate(self.bends):
            parts.append(_leaf(self.density, len(self._leaves) + k) * (self._second[k] * (0.5 if a == b else 1)))
        return self.density.graph.sum(parts)


def split_predictors(density: Node) -> tuple[Node, list[Node]]:
    """A density of predictors, and their expressions: the largest parts of this one that are affine in φ."""
    affine: dict[Node, bool] = {}
    largest = []
    for node in ancestors([density]):
        inner = [arg for arg in node.args if arg.depends & PHI]
        affine[node] = all(affine[arg] for arg in inner) and _keeps_affine(node, inner)
        if not affine[node]:
            largest += [arg for arg in inner if affine[arg]]
    if affine[density] and density.depends & PHI:
        largest.append(density)

    # Several shifts and multiples of one sum, such as its distances from two thresholds, need only that sum.
    by_sum: dict[Node, list[Node]] = defaultdict(list)
    for node in dict.fromkeys(largest):
        by_sum[_innermost(node)].append(node)
    predictors = [nodes[0] if len(nodes) == 1 else inner for inner, nodes in by_sum.items()]
    leaves = {node: _leaf(density, k) for k, node in enumerate(predictors)}
    return density.graph.substitute([density], leaves)[0], predictors


def _keeps_affine(node: Node, inner: list[Node]) -> bool:
    if not inner:
        return True
    if node.op == "mul":
        return len(inner) == 1
    if node.op in ("div", "where"):
        return not node.args[1 if node.op == "div" else 0].depends & PHI
    return node.op in _AFFINE


def _innermost(node: Node) -> Node:
    while True:
        inner = [arg for arg in node.args if arg.depends & PHI]
        if len(inner) != 1:
            return node
        [node] = inner


def _leaf(beside: Node, position: int) -> Node:
    return beside.graph.node("phi", (), position, ROW, PHI)


def _parameters(node: Node) -> list[Node]:
    return [x for x in ancestors([node], stop=lambda x: not x.depends & THETA) if x.op == "theta"]


def _derivatives(node: Node, leaves: list[Node]) -> list[Node]:
    return gradient([(node, node.graph.const(1))], leaves) if leaves else []
