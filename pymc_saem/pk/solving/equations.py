"""What the two solvers of differential equations share."""

from collections.abc import Sequence

import numpy as np

from pymc_saem.compiler.graph import Graph, Node
from pymc_saem.pk.solving.algebra import Vector, is_finite
from pymc_saem.pk.solving.functions import Function
from pymc_saem.pk.solving.structure import Structure
from pymc_saem.pk.solving.system import Parameters, Stretch
from pymc_saem.pk.solving.tolerances import Tolerances


class Equations:
    """A user's system, without a way to move it. ``timed``: the times of its events depend on estimates."""

    def __init__(
        self, structure: Structure, output: Function, tolerances: Tolerances, timed: bool, accumulators: Sequence[int]
    ) -> None:
        self.graph = Graph()
        self.size = len(structure.states)
        self.structure = structure
        self.output = output
        self.tolerances = tolerances
        self.timed = timed
        self.accumulators = accumulators

    def initial(self, p: Parameters) -> Vector:
        return [p[f"initial[{k}]"] for k in range(self.size)]

    def outputs(self, time: Node, y: Vector, p: Parameters) -> Vector:
        # An output that takes no notice of a NaN, as a comparison does not, must still show that the solver failed.
        g = self.graph
        return [g("where", is_finite(g.sum(y)), x, np.nan) for x in self.output(time, y, p)]

    def moves(self, stretch: Stretch) -> Node:
        """Whether there is work to do. A stretch of no length still has a derivative by its length."""
        g = self.graph
        has_length = g.const(1) if self.timed else g("lt", 0, stretch.span)
        return g("and", has_length, is_finite(g.sum(stretch.y)))
