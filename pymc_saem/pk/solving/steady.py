"""The steady state of a system, as the amounts that one dosing cycle leaves unchanged.

Repeating the cycle takes as long as the patient does to get there. Newton's method takes a short cut with the cycle's
Jacobian. That is never differentiated: the derivatives of the amounts converge along with the amounts.
"""

import math
from collections.abc import Sequence

from pymc_saem.compiler.graph import Node
from pymc_saem.compiler.recurrence import Statement, assign, leaf
from pymc_saem.pk.solving.algebra import Factors, Matrix, Vector, either, minus
from pymc_saem.pk.solving.structure import Structure
from pymc_saem.pk.solving.system import Cycle, registers
from pymc_saem.pk.solving.tolerances import Tolerances, norm

MAX_CYCLES = 5000
_SLOWEST = 1e-3  # a share of the distance to the steady state, which a cycle is taken to cover at least
_MOST_PROBED = 12  # states; with more, the linear algebra would outweigh the solver
_NEWTON_CYCLES = 3  # after its probes, about as many as Newton's method needs
_NEWTON_PATIENCE = 200  # cycles, after which it has failed and plain repetition goes on
_LEAK = 1e-6  # a conserved total makes Newton's equations singular, unless they pretend that it leaks
_FARTHEST = 10.0  # the most that one short cut multiplies or divides an amount by, so that it keeps its sign
# The solver's error jumps where its steps change, so the amounts may hop about for ever. After so many cycles, hops of
# so many tolerances are accepted.
_HOPPING_CYCLES = 50
_HOP = 10.0


def conclude(cycle: Cycle, amounts: Vector, unsettled: Node) -> Statement:
    """Go on from these amounts, stop at them, or give up."""
    g = unsettled.graph
    failed = g("and", unsettled, g("le", MAX_CYCLES, cycle.number))
    following = g("where", g("and", unsettled, g("not", failed)), cycle.number + 1, 0)
    return assign((cycle.whole.y, either(failed, [math.nan] * len(amounts), amounts)), (cycle.number, following))


def is_unsettled(change: Node, ratio: Node) -> Node:
    """Whether the changes still to come, taken for a geometric series, are beyond the tolerance."""
    g = change.graph
    return g("lt", g("max", 1 - ratio, _SLOWEST), change)


class Newton:
    """Repeats the cycle while that converges fast. Otherwise it measures the Jacobian, with a cycle for each state."""

    def __init__(self, structure: Structure, moving: Sequence[int], tolerances: Tolerances, cycle: Cycle) -> None:
        g = cycle.number.graph
        self.cycle = cycle
        self.tolerances = tolerances
        self.probed = moving if len(moving) <= _MOST_PROBED else []
        # The last cycle that was not a probe took the amounts from `origin` to `image`.
        self.origin = registers(g, len(cycle.before))
        self.image = registers(g, len(cycle.before))
        self.jacobian = {
            (i, j): leaf(g, "control") for i in self.probed for j in self.probed if j in structure.sources[i]
        }
        self.probe = leaf(g, "control")  # which state the cycle started with a nudge to, from 1, or else 0
        self.nudge = leaf(g, "control")
        self.earlier = leaf(g, "control")  # the size of the last change, or 0 if that says nothing of the next

    def settle(self) -> list[Statement]:
        """See `pymc_saem.pk.solving.system.System.settle`."""
        g = self.probe.graph
        number = self.cycle.number
        forgets = g("or", g("eq", number, 1), g("eq", number, _NEWTON_PATIENCE))
        probing = g("and", self.probe, g("not", forgets))
        y = self.cycle.whole.y
        columns = {j: g("and", probing, g("eq", self.probe, place)) for place, j in enumerate(self.probed, 1)}
        measured = [
            (entry, g("where", columns[j], (y[i] - self.image[i]) * (1 / self.nudge), g("where", forgets, 0, entry)))
            for (i, j), entry in self.jacobian.items()
        ]
        record = assign(
            *measured,
            (self.origin, either(probing, self.origin, self.cycle.before)),
            (self.image, either(probing, self.image, y)),
            (self.probe, g("where", probing, self.probe, 0)),
            (self.earlier, g("where", forgets, 0, self.earlier)),
        )
        return [record, *self._move()]

    def _move(self) -> list[Statement]:
        """Set the amounts from which the next cycle starts: a better guess, or the origin with a nudge."""
        g = self.probe.graph
        number = self.cycle.number
        short_cut = self._short_cut()
        shares = registers(g, len(short_cut), "control")
        change, ratio, unsettled, following = registers(g, 4, "control")
        distance = minus([x + cut for x, cut in zip(self.image, short_cut, strict=True)], self.origin)
        hops = g("and", g("lt", _HOPPING_CYCLES, number), g("lt", change, _HOP))
        hops = g("and", hops, g("and", g("le", 1, ratio), g("lt", number, _NEWTON_PATIENCE)))
        guess = [x + share * cut for x, share, cut in zip(self.image, shares, short_cut, strict=True)]
        # Even a nudge of this size is small beside the amount, and large beside the solver's error.
        size = g("sqrt", self.tolerances.relative_in_use(g))
        nudged = list(self.origin)
        nudges = []
        for place, j in enumerate(self.probed, 1):
            nudge = size * g("abs", self.image[j]) + self.tolerances.absolute[j] / size
            nudges.append(g("where", g("eq", following, place), nudge, 0))
            nudged[j] += g("where", g("eq", following, place), self.nudge, 0)
        return [
            assign((change, norm(distance, self.tolerances.allowed(self.image, self.image)))),
            assign((ratio, g("where", self.earlier, change / self.earlier, 1)), (shares, self._shares(short_cut))),
            assign((unsettled, g("or", self.probe, g("and", is_unsettled(change, ratio), g("not", hops))))),
            assign((following, g("where", unsettled, self._next_probe(change, ratio), 0))),
            assign((self.nudge, g.sum(nudges)), (self.probe, following), (self.earlier, change)),
            conclude(self.cycle, either(following, nudged, guess), unsettled),
        ]

    def _short_cut(self) -> Vector:
        """From the image to where Newton's method puts the steady state. Zero if that would not be a stable one."""
        g = self.probe.graph
        zero = g.const(0)
        jacobian: Matrix = [[self.jacobian.get((i, j), zero) for j in self.probed] for i in self.probed]
        factors = Factors([[(i == j) * (1 + _LEAK) - x for j, x in enumerate(row)] for i, row in enumerate(jacobian)])
        residual = [self.image[k] - self.origin[k] for k in self.probed]
        pushed = [g.sum(a * x for a, x in zip(row, residual, strict=True)) for row in jacobian]
        cuts = dict(zip(self.probed, factors.solve(pushed), strict=True))
        return [
            g("where", factors.pivots_above(_LEAK / 2), cuts[k], 0) if k in cuts else zero
            for k in range(len(self.image))
        ]

    def _shares(self, short_cut: Vector) -> Vector:
        """How much of the short cut each state takes."""
        g = self.probe.graph
        shares = []
        for x, cut, absolute in zip(self.image, short_cut, self.tolerances.absolute, strict=True):
            room = g("abs", x) * g("where", g("lt", x * cut, 0), 1 - 1 / _FARTHEST, _FARTHEST - 1) + absolute
            shares.append(g("min", room / g("abs", cut), 1))
        return shares

    def _next_probe(self, change: Node, ratio: Node) -> Node:
        """Go on with the probes, or begin them if at this ratio the cycles still to come would be more."""
        g = self.probe.graph
        if not self.probed:
            return g.const(0)
        slow = g("lt", 1, change * g("pow", ratio, len(self.probed) + _NEWTON_CYCLES))
        allowed = g("and", self.cycle.repeats, g("lt", self.cycle.number + len(self.probed) + 1, _NEWTON_PATIENCE))
        begins = g("and", g("and", slow, self.earlier), allowed)
        return g("where", self.probe, g("where", g("lt", self.probe, len(self.probed)), self.probe + 1, 0), begins)
