"""The linear part of a larger system, such as the PK of a PK/PD model, as sums of exponentials.

The states are taken in groups that exchange, each after those that feed it. The sums then cost one exponential for
each rate at any time. They divide by the differences between rates, so `Cascade.amplification` says when to trust them.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from pymc_saem.compiler.graph import Node
from pymc_saem.pk.solving.algebra import Matrix, Vector, largest
from pymc_saem.pk.solving.modes import decay_rates, projectors


class _Term(NamedTuple):
    """The function s ** power / power! * exp(-decay * s). Powers come from a rate that repeats in a chain."""

    decay: Node
    power: int

    def at(self, s: Node) -> Node:
        g = s.graph
        return g("exp", -self.decay * s) * (g("pow", s, self.power) / math.factorial(self.power))


_Sum = dict[_Term, Node]  # each term's factor


class Cascade:
    """The solution of y' = A y + b from y, for the states in these groups. ``span`` is the time that it must serve."""

    def __init__(self, groups: Sequence[Sequence[int]], matrix: Matrix, inflows: Vector, y: Vector, span: Node) -> None:
        self.matrix = matrix
        self.inflows = inflows
        self.y = y
        self.span = span
        self.sums: dict[int, _Sum] = {}
        self.slowest: dict[int, _Term] = {}  # of each state's own group
        self.amplification: dict[int, Node] = {}  # about how many times the rounding error each state has
        for group in groups:
            self._solve(group)

    def at(self, k: int, s: Node) -> Node:
        """State k after a time s. Written in differences that vanish at 0, it starts from exactly where it was."""
        own = self.slowest[k].at(s)
        others = [
            factor * (term.at(s) - (term.power == 0) * own)
            for term, factor in self.sums[k].items()
            if term != self.slowest[k]
        ]
        return self.y[k] * own + s.graph.sum(others)

    def _solve(self, group: Sequence[int]) -> None:
        g = self.span.graph
        matrix = [[self.matrix[i][j] for j in group] for i in group]
        decays = decay_rates(matrix)
        inputs = {j: self._input(j) for j in group}
        sums: dict[int, _Sum] = {i: {} for i in group}
        for decay, projector in zip(decays, projectors(matrix, decays), strict=True):
            for column, j in enumerate(group):
                moved = _convolved(inputs[j], decay)
                _add(moved, {_Term(decay, 0): self.y[j]}, g.const(1))
                for row, i in zip(projector, group, strict=True):
                    _add(sums[i], moved, row[column])

        terms = dict.fromkeys(term for j in group for term in inputs[j])
        across = [
            g("pow", self._closeness(term.decay, decay), term.power + 1)
            for term in terms
            for decay in decays
            if term.decay is not decay
        ]
        within = [self._closeness(*pair) for pair in combinations(decays, 2)]
        inherited = [x for j, x in self.amplification.items() if any(not self.matrix[i][j].equals(0) for i in group)]
        one = g.const(1)
        amplification = math.prod([largest(one, across), largest(one, inherited), *within], start=one)
        self.sums |= sums
        self.slowest |= dict.fromkeys(group, _Term(decays[-1], 0))
        self.amplification |= dict.fromkeys(group, amplification)

    def _input(self, k: int) -> _Sum:
        """What flows into a state from outside its group."""
        g = self.span.graph
        total: _Sum = {}
        _add(total, {_Term(g.const(0), 0): self.inflows[k]}, g.const(1))
        for j, source in self.sums.items():
            _add(total, source, self.matrix[k][j])
        return total

    def _closeness(self, a: Node, b: Node) -> Node:
        """By how much a difference of two exponentials is smaller than they are."""
        g = a.graph
        return largest(1 / self.span, [g("abs", a), g("abs", b)]) * g("abs", 1 / (b - a))


def _add(total: _Sum, part: _Sum, weight: Node) -> None:
    for term, factor in part.items():
        added = weight * factor
        if not added.equals(0):
            total[term] = total.get(term, 0) + added


def _convolved(inflow: _Sum, decay: Node) -> _Sum:
    """What this inflow leaves in an empty compartment with this decay."""
    one = decay.graph.const(1)
    total: _Sum = {}
    for term, factor in inflow.items():
        if term.decay is decay:
            _add(total, {_Term(decay, term.power + 1): factor}, one)
            continue
        factor = -factor
        for power in range(term.power, -1, -1):  # by parts
            factor = -factor * (1 / (decay - term.decay))
            _add(total, {_Term(term.decay, power): factor}, one)
        _add(total, {_Term(decay, 0): factor}, -one)
    return total
