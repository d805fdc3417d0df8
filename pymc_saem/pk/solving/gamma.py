"""What an input with the shape of a gamma density leaves in a compartment with a first-order loss.

With the shape a, x = rate * t and z = (rate - decay) * t, that is x^a exp(-x) / Γ(a) times a continued fraction of the
incomplete gamma function: the lower function's up to z = a + 1, for either sign of z, and Legendre's for the upper
one beyond. The fractions are differentiated here, by a and z alone, so their cost does not grow with the parameters.
"""

import math

from pymc_saem.compiler.graph import Node
from pymc_saem.compiler.recurrence import Repeat, Statement, assign, leaf
from pymc_saem.pk.solving.algebra import Vector
from pymc_saem.pk.solving.system import registers

_PRECISION = 1e-15  # the results are differenced, so they need all their digits
_MOST_TERMS = 2000  # enough for a shape of 50,000
_USUAL_TERMS = 20  # for the cost


def gamma_convolutions(shape: Node, rate: Node, decays: Vector, t: Node) -> tuple[list[Statement], Vector]:
    """For each decay, what is there at a positive time t of a unit dose; and the statements that must come first."""
    g = t.graph
    x = rate * t
    fractions = [_Fraction(shape, (rate - decay) * t) for decay in decays]
    number = leaf(g, "control")
    unsettled = g.sum(fraction.unsettled() for fraction in fractions)
    term = assign(*(pair for fraction in fractions for pair in fraction.following(number)), (number, number + 1))
    work: list[Statement] = [
        assign(*(pair for fraction in fractions for pair in fraction.begin()), (number, 2)),
        Repeat(g("and", unsettled, g("lt", number, _MOST_TERMS)), [term], _USUAL_TERMS),
    ]
    density = g("exp", shape * g("log", x) - x - g("gammaln", shape))
    density = g("where", unsettled, math.nan, density)
    results = []
    for decay, fraction in zip(decays, fractions, strict=True):
        # All that a dose would leave, had it arrived in full.
        whole = g("exp", -shape * g("log1p", -decay / rate) - decay * t)
        part = density * fraction.value()
        results.append(g("where", fraction.upper, whole - part, part))
    return work, results


class _Fraction:
    """1 / (b0 + c1 / tail), where tail = b1 + c2 / (b2 + c3 / ...) is summed by Steed's method.

    For the lower function bj = a - z + j and cj = j z. For the upper one bj = z - a + 1 + 2 j and cj = j (a - j).
    Each ``_slope`` is a derivative by a.
    """

    def __init__(self, a: Node, z: Node) -> None:
        g = z.graph
        self.a = a
        self.z = z
        self.upper = g("lt", a + 1, z)
        self.first, self.is_upper, self.factor = registers(g, 3, "control")  # b0, and the factor of j in cj
        self.tail, self.change, self.ratio = registers(g, 3, "control")
        self.tail_slope, self.change_slope, self.ratio_slope = registers(g, 3, "control")

    def begin(self) -> list[tuple[Node, Node]]:
        g = self.z.graph
        upper = self.upper
        first = g("where", upper, self.z - self.a + 1, self.a - self.z)
        factor = g("where", upper, self.a, self.z)
        b_slope = 1 - 2 * upper
        ratio = 1 / (first + 2 * (1 + upper))
        ratio_slope = -ratio * ratio * b_slope
        c = 2 * (factor - 2 * upper)
        change_slope = 2 * upper * ratio + c * ratio_slope
        return [
            (self.first, first),
            (self.is_upper, upper),
            (self.factor, factor),
            (self.ratio, ratio),
            (self.ratio_slope, ratio_slope),
            (self.change, c * ratio),
            (self.change_slope, change_slope),
            (self.tail, first + 1 + upper + c * ratio),
            (self.tail_slope, b_slope + change_slope),
        ]

    def following(self, done: Node) -> list[tuple[Node, Node]]:
        """Add the term after the one of this number."""
        upper = self.is_upper
        j = done + 1
        c = j * (self.factor - j * upper)
        pushed = c * self.ratio
        pushed_slope = j * upper * self.ratio + c * self.ratio_slope
        ratio = 1 / (self.first + j * (1 + upper) + pushed)
        ratio_slope = -ratio * ratio * (1 - 2 * upper + pushed_slope)
        shrinks = -pushed * ratio
        change = shrinks * self.change
        change_slope = shrinks * self.change_slope - (pushed_slope * ratio + pushed * ratio_slope) * self.change
        return [
            (self.ratio, ratio),
            (self.ratio_slope, ratio_slope),
            (self.change, change),
            (self.change_slope, change_slope),
            (self.tail, self.tail + change),
            (self.tail_slope, self.tail_slope + change_slope),
        ]

    def unsettled(self) -> Node:
        """For a whole a the upper fraction ends, but its derivative does not."""
        g = self.z.graph
        return g("lt", _PRECISION * self.tail, g("abs", self.change) + g("abs", self.change_slope))

    def value(self) -> Node:
        g = self.z.graph
        upper = self.is_upper
        inverse = 1 / self.tail
        rest = (self.factor - upper) * inverse
        value = 1 / (self.first + rest)
        by_shape = -value * value * (1 - 2 * upper + (upper - rest * self.tail_slope) * inverse)
        by_z = value * g("where", upper, -(1 + rest) / self.z, inverse)
        return g("given", value, self.a, by_shape, self.z, by_z)
