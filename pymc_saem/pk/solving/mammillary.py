"""A central compartment with up to two peripheral ones and a depot, in closed form.

The rates of decay of the compartments after the depot are distinct. Only ka can meet one, and `convolved` is smooth
there.
"""

from collections.abc import Sequence

import numpy as np

from pymc_saem.compiler.graph import Graph, Node
from pymc_saem.compiler.recurrence import Statement, assign
from pymc_saem.pk.solving.algebra import Matrix, Vector, convolved, decayed, times
from pymc_saem.pk.solving.modes import cubic_roots, projectors, quadratic_roots
from pymc_saem.pk.solving.system import Cycle, Parameters, Stretch


class Mammillary:
    """A `pymc_saem.pk.solving.system.System` with the parameters CL, V, ka, Q[k] and Vp[k]."""

    accumulators: Sequence[int] = ()
    cycles = 1.0

    def __init__(self, depot: bool, peripherals: int, observed: Sequence[int]) -> None:
        """``observed`` has the compartments to give, from 0."""
        self.observed = observed
        self.graph = Graph()
        self.depot = int(depot)  # also the position of the central compartment
        self.peripherals = peripherals
        self.size = depot + 1 + peripherals

    def initial(self, p: Parameters) -> Vector:
        return [self.graph.const(0)] * self.size

    def outputs(self, time: Node, y: Vector, p: Parameters) -> Vector:
        """Concentrations. The depot has no volume, and gives its amount."""
        g = self.graph
        volumes = [*[g.const(1)] * self.depot, p["V"], *(p[f"Vp[{k}]"] for k in range(self.peripherals))]
        return [y[c] * g("where", self._valid(p), 1 / volumes[c], np.nan) for c in self.observed]

    def decays(self, p: Parameters) -> Vector:
        """The rate of each mode of the compartments after the depot."""
        return [decay for decay, _ in self._modes(p)]

    def amounts_from_modes(self, p: Parameters, modes: Vector) -> Vector:
        """From the depot's amount, and what an input to the central compartment has left at each of the `decays`."""
        pairs = zip(self._modes(p), modes[self.depot :], strict=True)
        return modes[: self.depot] + _total([[row[0] * x for row in projector] for (_, projector), x in pairs])

    def advance(self, stretch: Stretch) -> list[Statement]:
        t = stretch.span
        amounts = stretch.y[self.depot :]
        rates = stretch.rates[self.depot :]
        depot = []
        if self.depot:
            # The depot passes on its infusion, and the decay of its distance from the level that this would keep.
            ka = stretch.p["ka"]
            infusion = stretch.rates[0] * stretch.is_open[0]
            depot = [decayed(stretch.y[0], infusion, ka, t)]
            rates[0] += infusion
            transient = ka * stretch.y[0] - infusion
        parts = []
        for decay, projector in self._modes(stretch.p):
            moved = [decayed(x, rate, decay, t) for x, rate in zip(amounts, rates, strict=True)]
            if self.depot:
                moved[0] += transient * convolved(decay, ka, t)
            parts.append(times(projector, moved))
        return [assign((stretch.y, depot + _total(parts)))]

    def settle(self, cycle: Cycle) -> list[Statement]:
        """One cycle from nothing has left the amounts. The steady state is the sum of a geometric series of those."""
        g = self.graph
        y = cycle.whole.y
        p = cycle.whole.p
        interval = cycle.whole.span
        depot = [y[0] / -g("expm1", -p["ka"] * interval)] if self.depot else []
        parts = []
        for decay, projector in self._modes(p):
            gained = y[self.depot :]
            if self.depot:
                gained[0] += p["ka"] * depot[0] * convolved(decay, p["ka"], interval)
            parts.append(times(projector, [x / -g("expm1", -decay * interval) for x in gained]))
        return [assign((y, depot + _total(parts)), (cycle.number, 0))]

    def _valid(self, p: Parameters) -> Node:
        """Whether the volumes are positive, and no other parameter is negative."""
        g = self.graph
        valid = g.const(1)
        for name, x in p.items():
            valid = g("and", g("lt" if name.startswith("V") else "le", 0, x), valid)
        return valid

    def _modes(self, p: Parameters) -> list[tuple[Node, Matrix]]:
        """Each rate of decay with its projector. Impossible parameters give NaN."""
        g = self.graph
        n = 1 + self.peripherals
        k10 = g("where", self._valid(p), p["CL"] / p["V"], np.nan)
        out = [p[f"Q[{k}]"] / p["V"] for k in range(n - 1)]
        back = [p[f"Q[{k}]"] / p[f"Vp[{k}]"] for k in range(n - 1)]
        matrix = [[-g.sum([k10, *out]), *back]]
        matrix += [[out[i], *(-back[i] if i == j else g.const(0) for j in range(n - 1))] for i in range(n - 1)]
        decays = _decays(k10, out, back)
        return list(zip(decays, projectors(matrix, decays), strict=True))


def _total(parts: list[Vector]) -> Vector:
    return [each[0].graph.sum(each) for each in zip(*parts, strict=True)]


def _decays(k10: Node, out: Vector, back: Vector) -> Vector:
    """The rates of decay. Written in the rate constants, their sums and products have no differences to lose digits."""
    g = k10.graph
    total = g.sum([k10, *out, *back])
    if not out:
        return [k10]
    if len(out) == 1:
        gap = k10 + out[0] - back[0]
        return quadratic_roots(total, gap * gap + 4 * out[0] * back[0], k10 * back[0])
    product = k10 * back[0] * back[1]
    pairs = (k10 + out[1]) * back[0] + (k10 + out[0]) * back[1] + back[0] * back[1]
    return cubic_roots(total, pairs, product)
