"""A system y' = A y + b with constant A and b, solved by the exponential of A.

A short Taylor series gives the flow over a small part of a stretch, and squaring doubles that part until it is the
whole. Both are loops, so the code is small. Equal or complex eigenvalues need no care, and stiffness costs one more
squaring for each factor of two.
"""

import math
from dataclasses import dataclass

from pymc_saem.compiler.graph import Node
from pymc_saem.compiler.recurrence import Repeat, Statement, assign, leaf
from pymc_saem.pk.solving.algebra import Factors, Matrix, Vector, decayed, either, largest, minus, times
from pymc_saem.pk.solving.equations import Equations
from pymc_saem.pk.solving.steady import conclude, is_unsettled
from pymc_saem.pk.solving.structure import Structure
from pymc_saem.pk.solving.system import Cycle, Stretch, registers
from pymc_saem.pk.solving.tolerances import norm

_MOST_PRODUCTS = 600  # in one squaring: 8 states that all exchange, or a chain of 14. Beyond that, steps cost less
_TERMS = 5  # of the series, from the first that is not zero, in every entry
_MOST_SQUARINGS = 200  # for a rate that is infinite
_USUAL_SQUARINGS = 5  # for the cost
_NEAR_ONE = 0.5  # this close to 1, an entry on the diagonal is more precise as its distance from 1
_NO_LOSS = 1e-12  # a cycle that loses a smaller share of some total may lose none


def suits(structure: Structure) -> bool:
    """Whether a system is linear, and small enough."""
    reach = [sources | {k} for k, sources in enumerate(structure.sources)]
    return structure.is_linear() and sum(len(reach[j]) for row in reach for j in row) <= _MOST_PRODUCTS


@dataclass(frozen=True)
class _Flow:
    """Registers for the map from y to E y + ``gained``. An entry that is always zero is a constant."""

    change: Matrix  # E - I, in which a slow state keeps its digits beside a fast one
    kept: Vector  # the diagonal of E, in which a state that has nearly vanished keeps its digits
    gained: Vector

    @property
    def matrix(self) -> Matrix:
        return [[*row[:i], self.kept[i], *row[i + 1 :]] for i, row in enumerate(self.change)]

    def __call__(self, y: Vector) -> Vector:
        return [x + gained for x, gained in zip(times(self.matrix, y), self.gained, strict=True)]

    def set(self, change: Matrix, kept: Vector, gained: Vector) -> list[tuple[Node, Node]]:
        """The pairs for `assign`."""
        rows = zip([*self.change, self.kept, self.gained], [*change, kept, gained], strict=True)
        return [(old, new) for row in rows for old, new in zip(*row, strict=True) if old.op != "const"]

    def squared(self) -> list[tuple[Node, Node]]:
        g = self.kept[0].graph
        matrix = self.matrix
        change = _product(matrix, matrix)
        kept = []
        for i, own in enumerate(self.kept):
            returned = g.sum(x * matrix[j][i] for j, x in enumerate(matrix[i]) if j != i)
            change[i][i] = self.change[i][i] * (1 + own) + returned
            near_one = g("lt", g("abs", change[i][i]), _NEAR_ONE)
            kept.append(g("where", near_one, 1 + change[i][i], own * own + returned))
        return self.set(change, kept, self(self.gained))


class Exponential(Equations):
    """A `pymc_saem.pk.solving.system.System` for the equations that `suits` accepts."""

    cycles = 1.0

    def advance(self, stretch: Stretch) -> list[Statement]:
        matrix, inflows = self._coefficients(stretch)
        if len(self.structure.lone()) == self.size:
            new = [decayed(x, inflows[k], -matrix[k][k], stretch.span) for k, x in enumerate(stretch.y)]
            return [assign((stretch.y, new))]
        flow, work = self._flow(matrix, inflows, stretch.span)
        return [Repeat(self.moves(stretch), [*work, assign((stretch.y, flow(stretch.y)))], 1, once=True)]

    def settle(self, cycle: Cycle) -> list[Statement]:
        """One linear solve sums up all later cycles. If their sum may not converge, they are repeated instead."""
        g = self.graph
        y = cycle.whole.y
        matrix, _ = self._coefficients(cycle.whole)
        flow, work = self._flow(matrix, [g.const(0)] * self.size, cycle.whole.span)
        loss = [[-x for x in row] for row in flow.change]
        for k, is_open in enumerate(cycle.whole.is_open):
            loss[k][k] = g("where", is_open, loss[k][k], 1)
        factors = Factors(loss)
        stable = factors.pivots_above(_NO_LOSS)
        residual = minus(y, cycle.before)
        # From the start of the cycle, the sum for a state that has nearly vanished would be a difference.
        steady = [x + later for x, later in zip(y, factors.solve(flow(residual)), strict=True)]
        earlier = leaf(g, "control")
        change = norm(residual, self.tolerances.allowed(y, y))
        ratio = g("where", g("eq", cycle.number, 1), 1, change / earlier)
        unsettled = leaf(g, "control")
        judge = assign((unsettled, g("and", g("not", stable), is_unsettled(change, ratio))), (earlier, change))
        return [*work, judge, conclude(cycle, either(stable, steady, y), unsettled)]

    def _coefficients(self, stretch: Stretch) -> tuple[Matrix, Vector]:
        """A and b."""
        zero = [self.graph.const(0)] * self.size
        rows = self.structure.jacobian(stretch, stretch.start, zero)
        return [row[:-1] for row in rows], self.structure.slopes(stretch, stretch.start, zero)

    def _flow(self, matrix: Matrix, inflows: Vector, span: Node) -> tuple[_Flow, list[Statement]]:
        """The flow over this time, and the statements that compute it."""
        g = self.graph
        flow = self._registers(matrix, inflows)
        term, squarings = registers(g, 2, "control")
        part = leaf(g, "state")
        # The first term that is left out stays below rtol.
        longest = (math.factorial(_TERMS) * self.tolerances.relative) ** (1 / _TERMS)
        halvings = g("ceil", g("log", self._norm(matrix) * span / longest) / math.log(2))
        halvings = g("where", g("lt", 0, halvings), g("min", halvings, _MOST_SQUARINGS), 0)
        degree = _TERMS - 1 + max(1, self.structure.depth() + any(not x.equals(0) for x in inflows))

        # Horner's rule, from the last term to the first.
        weight = part * (1 / term)
        moved = _product(matrix, flow.change)
        change = [[weight * (a + b) for a, b in zip(*rows, strict=True)] for rows in zip(matrix, moved, strict=True)]
        gained = [weight * (a + b) for a, b in zip(inflows, times(matrix, flow.gained), strict=True)]
        zero = [g.const(0)] * self.size
        return flow, [
            assign(
                *flow.set([zero] * self.size, zero, zero),
                (term, degree),
                (squarings, halvings),
                (part, span * g("exp", -math.log(2) * halvings)),
            ),
            Repeat(term, [assign(*flow.set(change, flow.kept, gained), (term, term - 1))], degree),
            assign((flow.kept, [1 + row[k] for k, row in enumerate(flow.change)])),
            Repeat(squarings, [assign(*flow.squared(), (squarings, squarings - 1))], _USUAL_SQUARINGS),
        ]

    def _registers(self, matrix: Matrix, inflows: Vector) -> _Flow:
        g = self.graph
        change = []
        gained = []
        for k, sources in enumerate(self.structure.sources):
            reach = set() if all(x.equals(0) for x in matrix[k]) else sources
            change.append([leaf(g, "state") if j in reach else g.const(0) for j in range(self.size)])
            is_fed = any(not inflows[j].equals(0) for j in {k, *reach})
            gained.append(leaf(g, "state") if is_fed else g.const(0))
        return _Flow(change, registers(g, self.size), gained)

    def _norm(self, matrix: Matrix) -> Node:
        """The largest sum over a column. What flows one way only is left out, since units could make it any size."""
        g = self.graph
        returns = self.structure.sources
        columns = [g.sum(g("abs", matrix[i][j]) for i in returns[j]) for j in range(self.size)]
        return largest(columns[0], columns[1:])


def _product(a: Matrix, b: Matrix) -> Matrix:
    columns = [list(column) for column in zip(*b, strict=True)]
    return [times(columns, row) for row in a]
