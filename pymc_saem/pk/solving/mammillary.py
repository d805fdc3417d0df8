"""A central compartment with up to two peripheral ones and a depot, in closed form.

With A the matrix of the compartments after the depot and -λ its eigenvalues, exp(A t) is the sum of P exp(-λ t) over
the projectors P. The λ are distinct. Only ka can meet one, and `convolved` is smooth there.
"""

from collections.abc import Sequence

import numpy as np

from pymc_saem.compiler.graph import Graph, Node
from pymc_saem.compiler.recurrence import Statement, assign
from pymc_saem.pk.solving.algebra import Matrix, Vector, convolved, decayed, times
from pymc_saem.pk.solving.system import Cycle, Parameters, Stretch


class Mammillary:
    """A `pymc_saem.pk.solving.system.System` with the parameters CL, V, ka, Q[k] and Vp[k]."""

    accumulators: Sequence[int] = ()
    cycles = 1.0

    def __init__(self, depot: bool, peripherals: int) -> None:
        self.graph = Graph()
        self.depot = int(depot)  # also the position of the central compartment
        self.peripherals = peripherals
        self.size = depot + 1 + peripherals

    def initial(self, p: Parameters) -> Vector:
        return [self.graph.const(0)] * self.size

    def outputs(self, time: Node, y: Vector, p: Parameters) -> Vector:
        return [y[self.depot] * self.graph("where", self._valid(p), 1 / p["V"], np.nan)]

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
        """Each λ with its projector, by Sylvester's formula. Impossible parameters give NaN."""
        g = self.graph
        n = 1 + self.peripherals
        k10 = g("where", self._valid(p), p["CL"] / p["V"], np.nan)
        out = [p[f"Q[{k}]"] / p["V"] for k in range(n - 1)]
        back = [p[f"Q[{k}]"] / p[f"Vp[{k}]"] for k in range(n - 1)]
        matrix = [[-g.sum([k10, *out]), *back]]
        matrix += [[out[i], *(-back[i] if i == j else g.const(0) for j in range(n - 1))] for i in range(n - 1)]
        decays = _decays(k10, out, back)
        modes = []
        for i, decay in enumerate(decays):
            columns = [[g.const(a == b) for a in range(n)] for b in range(n)]
            for other in decays[:i] + decays[i + 1 :]:
                scale = 1 / (other - decay)
                columns = [[(a + other * b) * scale for a, b in zip(times(matrix, x), x, strict=True)] for x in columns]
            modes.append((decay, [list(row) for row in zip(*columns, strict=True)]))
        return modes


def _total(parts: list[Vector]) -> Vector:
    return [each[0].graph.sum(each) for each in zip(*parts, strict=True)]


def _decays(k10: Node, out: Vector, back: Vector) -> Vector:
    """The roots of the characteristic polynomial. The small ones come from products, which lose no digits."""
    g = k10.graph
    total = g.sum([k10, *out, *back])
    if not out:
        return [k10]
    if len(out) == 1:
        gap = k10 + out[0] - back[0]
        fast = (total + g("sqrt", gap * gap + 4 * out[0] * back[0])) / 2
        return [fast, k10 * back[0] / fast]
    product = k10 * back[0] * back[1]
    pairs = (k10 + out[1]) * back[0] + (k10 + out[0]) * back[1] + back[0] * back[1]
    mean = total / 3
    radius = g("sqrt", mean * mean - pairs / 3)
    cosine = (mean * mean * mean - mean * pairs / 2 + product / 2) / (radius * radius * radius)
    fast = mean + 2 * radius * g("cos", g("arccos", g("min", cosine, 1)) / 3)
    # The angle's derivative is singular where the slow roots are close, but the polynomial's is not.
    slope = 1 / ((3 * fast - 2 * total) * fast + pairs)
    fast = g("given", fast, total, fast * fast * slope, pairs, -fast * slope, product, slope)
    rest = product / fast
    half = (pairs - rest) / fast / 2
    middle = half + g("sqrt", half * half - rest)
    return [fast, middle, rest / middle]
