"""A central compartment with up to two peripheral ones and a depot, in closed form.

With A the matrix of the compartments after the depot and -λ its eigenvalues, exp(A t) is the sum of P exp(-λ t) over
the projectors P. The λ are distinct. Only ka can meet one, and `convolved` is smooth there.
"""

import math

import numpy as np

from pymc_saem.compiler.graph import Graph, Node
from pymc_saem.compiler.recurrence import Statement, assign
from pymc_saem.pk.solving.dosing import Parameters, Stretch

Matrix = list[list[Node]]


class Linear:
    """A `pymc_saem.pk.solving.dosing.System` with the parameters CL, V, ka, Q[k] and Vp[k]."""

    cycles = 1.0
    accumulators = ()

    def __init__(self, depot: bool, peripherals: int) -> None:
        self.graph, self.depot, self.peripherals = Graph(), int(depot), peripherals
        self.size = depot + 1 + peripherals

    def initial(self, p: Parameters) -> list[Node]:
        return [self.graph.const(0)] * self.size

    def outputs(self, time: Node, y: list[Node], p: Parameters) -> list[Node]:
        return [y[self.depot] * self.graph("where", self._valid(p), 1 / p["V"], np.nan)]

    def advance(self, stretch: Stretch, anew: Node) -> list[Statement]:
        g, t, p = self.graph, stretch.span, stretch.p
        amounts, rates, new = stretch.y[self.depot :], stretch.rates[self.depot :], []
        if self.depot:
            # The depot passes on its infusion, and the decay of its distance from the level that this would keep.
            ka, depot, infusion = p["ka"], stretch.y[0], stretch.rates[0] * stretch.is_open[0]
            new = [depot * g("exp", -ka * t) + infusion * convolved(ka, g.const(0), t)]
            rates, transient = [rates[0] + infusion, *rates[1:]], ka * depot - infusion
        parts = []
        for decay, projector in self._modes(p):
            left, filled = g("exp", -decay * t), convolved(decay, g.const(0), t)
            moved = [x * left + rate * filled for x, rate in zip(amounts, rates, strict=True)]
            if self.depot:
                moved[0] += transient * convolved(decay, ka, t)
            parts.append(_times(projector, moved))
        return [assign((stretch.y, new + [g.sum(each) for each in zip(*parts, strict=True)]))]

    def settle(self, y: list[Node], before: list[Node], interval: Node, cycle: Node, p: Parameters) -> list[Statement]:
        """One cycle from nothing has left ``y``. The steady state is the sum of a geometric series of those."""
        g = self.graph
        new = [y[0] / -g("expm1", -p["ka"] * interval)] if self.depot else []
        parts = []
        for decay, projector in self._modes(p):
            gained = y[self.depot :]
            if self.depot:
                gained[0] += p["ka"] * new[0] * convolved(decay, p["ka"], interval)
            parts.append(_times(projector, [x / -g("expm1", -decay * interval) for x in gained]))
        return [assign((y, new + [g.sum(each) for each in zip(*parts, strict=True)]), (cycle, 0))]

    def _valid(self, p: Parameters) -> Node:
        g, valid = self.graph, self.graph.const(1)
        for name, x in p.items():
            valid = g("and", g("lt" if name.startswith("V") else "le", 0, x), valid)
        return valid

    def _modes(self, p: Parameters) -> list[tuple[Node, Matrix]]:
        """Each λ with its projector, by Sylvester's formula. Impossible parameters give NaN."""
        g, n = self.graph, 1 + self.peripherals
        k10 = g("where", self._valid(p), p["CL"] / p["V"], np.nan)
        out = [p[f"Q[{k}]"] / p["V"] for k in range(n - 1)]
        back = [p[f"Q[{k}]"] / p[f"Vp[{k}]"] for k in range(n - 1)]
        matrix = [[-g.sum([k10, *out]), *back]]
        matrix += [[out[i], *(-back[i] if i == j else g.const(0) for j in range(n - 1))] for i in range(n - 1)]
        decays, modes = _decays(k10, out, back), []
        for i, decay in enumerate(decays):
            columns = [[g.const(a == b) for a in range(n)] for b in range(n)]
            for other in decays[:i] + decays[i + 1 :]:
                scale = 1 / (other - decay)
                columns = [
                    [(a + other * b) * scale for a, b in zip(_times(matrix, x), x, strict=True)] for x in columns
                ]
            modes.append((decay, [list(row) for row in zip(*columns, strict=True)]))
        return modes


def _times(matrix: Matrix, vector: list[Node]) -> list[Node]:
    return [vector[0].graph.sum(a * x for a, x in zip(row, vector, strict=True)) for row in matrix]


def _decays(k10: Node, out: list[Node], back: list[Node]) -> list[Node]:
    """The roots of the characteristic polynomial. The small ones come from products, which lose no digits."""
    g, total = k10.graph, k10.graph.sum([k10, *out, *back])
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


def convolved(a: Node, b: Node, t: Node) -> Node:
    """The integral of exp(-a s - b (t - s)) over s from 0 to t, by a series where the usual quotient would cancel."""
    g = t.graph
    z, first, second = (b - a) * t, g("exp", -a * t), g("exp", -b * t)
    terms = [(-1) ** k / math.factorial(k + 1) for k in range(7)]
    series = g("given", _polynomial(z, terms), z, _polynomial(z, [k * c for k, c in enumerate(terms)][1:]))
    return g("where", g("lt", g("abs", z), 0.02), t * first * series, (first - second) * (1 / (b - a)))


def _polynomial(x: Node, coefficients: list[float]) -> Node:
    value = x.graph.const(0)
    for coefficient in reversed(coefficients):
        value = value * x + coefficient
    return value
