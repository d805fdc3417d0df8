"""A system of differential equations, solved with error control and a choice of method at each step.

The step is held as a fraction of the stretch, and is not differentiated. The derivatives are then exactly those of the
numerical solution, by the parameters and by the times of the doses alike.
"""

from collections.abc import Sequence

import numpy as np

from pymc_saem.compiler.graph import Graph, Node
from pymc_saem.compiler.recurrence import Repeat, Statement, assign, leaf
from pymc_saem.pk.solving.algebra import Vector, either, is_finite
from pymc_saem.pk.solving.functions import Function
from pymc_saem.pk.solving.step import Step
from pymc_saem.pk.solving.structure import Structure
from pymc_saem.pk.solving.system import Cycle, Parameters, Stretch, registers
from pymc_saem.pk.solving.tolerances import Tolerances

MAX_CYCLES = 5000  # to a steady state
_SLOWEST = 1e-3  # a share of the distance to the steady state, which a cycle is taken to cover at least

# The choice of method.
_STABLE = 3.0  # the longest explicit step, times the fastest rate
_STIFF = 60.0  # the time left, times the fastest rate, beyond which stiff steps pay
_PATIENCE = 200  # explicit steps in one stretch, after which it is taken for stiff

# The length of a step.
_ORDER = 5  # of both methods
_FIRST = 0.5  # the first step after a dose, times the fastest rate of any state
_FIRST_SHARE = 1e-4  # the most of a stretch in that step if the slopes depend on time: a short pulse may begin there
_SAFETY = 0.9  # aim a little short, so that few steps are rejected
_GROWTH = 4.0  # of a step over the last one, at most
_SHRINKAGE = 0.2  # and at least
_SLACK = 0.01  # a step may be this much longer if that saves another
_SMALLEST_SHARE = 1e-30  # of a stretch; a solution that needs shorter steps has a pole

# An estimate of error changes sign, so now and then it is near zero for a step that is far too long. A second estimate
# guards against that. With these weights, times rtol ** (1 / order), it seldom decides the length of a usual step.
_EXPLICIT_GUARD = 1e-3
_STIFF_GUARD = 0.05

# Guesses, for the cost.
_STEPS = 3  # in a stretch
_STIFF_SHARE = 0.1  # of the steps


class Integrator:
    """A `pymc_saem.pk.solving.system.System`. ``timed``: the times of its events depend on estimates."""

    cycles = 12.0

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
        self.proposal = leaf(self.graph, "control")  # the length of the next step, or 0 if nothing is known of it

    def initial(self, p: Parameters) -> Vector:
        return [p[f"initial[{k}]"] for k in range(self.size)]

    def outputs(self, time: Node, y: Vector, p: Parameters) -> Vector:
        # An output that takes no notice of a NaN, as a comparison does not, must still show that the solver failed.
        g = self.graph
        return [g("where", is_finite(g.sum(y)), x, np.nan) for x in self.output(time, y, p)]

    def advance(self, stretch: Stretch) -> list[Statement]:
        g = self.graph
        left, steps = registers(g, 2, "control")  # the share of the stretch still to go, and the steps tried
        # A stretch of no length still has a derivative by its length.
        has_length = g.const(1) if self.timed else g("lt", 0, stretch.span)
        begin = assign(
            (left, g("and", has_length, is_finite(g.sum(stretch.y)))),
            (steps, 0),
            (self.proposal, g("where", stretch.disturbed, 0, self.proposal)),
        )
        return [begin, Repeat(left, self._step(stretch, left, steps), _STEPS)]

    def _step(self, stretch: Stretch, left: Node, steps: Node) -> list[Statement]:
        """Choose a method and a length, try that step, and keep it if its error is small."""
        g = self.graph
        y = stretch.y
        share, stiff, error = registers(g, 3, "control")
        candidate = registers(g, len(y))
        step = Step(self.structure, stretch, stretch.start + (1 - left) * stretch.span)
        h = share * stretch.span

        def attempt(is_stiff: bool, guard: float) -> list[Statement]:
            trial = step.attempt(h, is_stiff)
            weight = guard * self.tolerances.relative ** (1 / _ORDER)
            pairs = zip(trial.errors, trial.rough, strict=True)
            errors = [g("max", g("abs", fine), weight * g("abs", rough)) for fine, rough in pairs]
            return [assign((candidate, trial.states), (error, self.tolerances.norm(errors, y, trial.states)))]

        accepted = g("le", error, 1)
        remaining = g("where", accepted, left - share, left)
        exhausted = g("or", g("le", self.tolerances.max_steps, steps), g("lt", share, _SMALLEST_SHARE))
        failed = g("and", remaining, exhausted)
        return [
            assign(([stiff, share], self._choose(step, left, steps)), (steps, steps + 1)),
            Repeat(g("not", stiff), attempt(False, _EXPLICIT_GUARD), 1, once=True),
            Repeat(stiff, attempt(True, _STIFF_GUARD), _STIFF_SHARE, once=True),
            assign(
                (y, either(failed, [np.nan] * len(y), either(accepted, candidate, y))),
                (left, g("where", failed, 0, remaining)),
                (self.proposal, self._next_length(h, error)),
            ),
        ]

    def _choose(self, step: Step, left: Node, steps: Node) -> Vector:
        """Whether to take a stiff step, and its share of the stretch."""
        g = self.graph
        span = step.stretch.span
        fastest = step.fastest()
        first = _FIRST / step.fastest_of_all()
        if self.structure.timed:
            first = g("min", first, _FIRST_SHARE * span)
        wanted = g("where", self.proposal, self.proposal, first)
        costly = g("and", g("lt", _STIFF, left * span * fastest), g("lt", _STABLE / 2, wanted * fastest))
        stiff = g("or", costly, g("le", _PATIENCE, steps))
        # At an equilibrium the error allows any step, but the derivatives need a stable one.
        length = g("where", stiff, wanted, g("min", wanted, _STABLE / fastest))
        # Two even steps are better than a full one and a sliver.
        count = g("ceil", left * span / length - _SLACK)
        return [stiff, g("where", g("lt", 1, count), left / count, left)]

    def _next_length(self, h: Node, error: Node) -> Node:
        g = self.graph
        factor = g("min", _SAFETY * g("exp", -1 / _ORDER * g("log", error)), _GROWTH)
        factor = g("where", g("lt", _SHRINKAGE, factor), factor, _SHRINKAGE)  # also if the error is NaN
        # A step that was cut short says nothing against a longer one.
        return g("max", h * factor, g("where", g("le", _GROWTH, factor), self.proposal, 0))

    def settle(self, cycle: Cycle) -> list[Statement]:
        """Stop when the changes still to come, taken for a geometric series, are within the tolerance."""
        g = self.graph
        y = cycle.whole.y
        earlier = leaf(g, "control")
        change = self.tolerances.norm([a - b for a, b in zip(y, cycle.before, strict=True)], y, y)
        ratio = g("where", g("eq", cycle.number, 1), 1, change / earlier)
        unsettled = g("lt", g("max", 1 - ratio, _SLOWEST), change)
        failed = g("and", unsettled, g("le", MAX_CYCLES, cycle.number))
        following = g("where", g("and", unsettled, g("not", failed)), cycle.number + 1, 0)
        return [assign((y, either(failed, [np.nan] * len(y), y)), (earlier, change), (cycle.number, following))]
