"""A system of differential equations, solved with error control and a choice of method at each step.

The step is held as a fraction of the stretch, and is not differentiated. The derivatives are then exactly those of the
numerical solution, by the parameters and by the times of the doses alike.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_saem.compiler.graph import SUBJECT, Node
from pymc_saem.compiler.recurrence import Repeat, Statement, assign, leaf
from pymc_saem.pk.solving.algebra import Vector, either, is_finite, largest
from pymc_saem.pk.solving.equations import Equations
from pymc_saem.pk.solving.functions import Function
from pymc_saem.pk.solving.steady import Newton
from pymc_saem.pk.solving.step import Step
from pymc_saem.pk.solving.steppers import Trial
from pymc_saem.pk.solving.stillness import is_still
from pymc_saem.pk.solving.structure import Structure
from pymc_saem.pk.solving.system import Cycle, Stretch, registers
from pymc_saem.pk.solving.tolerances import Tolerances, norm

# The choice of method.
_STABLE = 3.0  # the longest explicit step, times the fastest rate
_STIFF = 10.0  # the time left, times the fastest rate, beyond which stiff steps pay
_HELD_BACK = 1.5  # a step this long, times the fastest rate, is short for the sake of stability
_PATIENCE = 200  # explicit steps in one stretch, after which it is taken for stiff
# Rates that nearly meet amplify the rounding error of a closed form, and that of its derivatives as much again.
_MOST_AMPLIFIED = 1e5
_ROUNDING = 1e-14

# The length of a step.
_ORDER = 5  # of the explicit and the stiff method. The quadrature's is higher, but it takes fewer steps with this
_FIRST = 0.5  # the first step after a dose, times the fastest rate of any state
_SAFETY = 0.9  # aim a little short, so that few steps are rejected
_SHRINKAGE = 0.2  # of a step against the last one, at most
_SLACK = 0.01  # a step may be this much longer if that saves another
_SMALLEST_SHARE = 1e-30  # of a stretch; a solution that needs shorter steps has a pole
_AT_A_WALL = 1e-9  # of the time so far: if a step so short meets a slope that is not finite, there is no way past it

# An estimate of error changes sign, so now and then it is near zero for a step that is far too long. A second estimate
# guards against that. With these weights, times rtol ** (1 / order), it seldom decides the length of a usual step.
_EXPLICIT_GUARD = 1e-3
_STIFF_GUARD = 0.05

_STIFF_SHARE = 0.1  # of the steps: a guess, for the cost


class _Pace(NamedTuple):
    first_share: float  # the most of a stretch in the first step, if a short pulse of input may begin there
    growth: float  # of a step over the last one, at most
    coarsest: float  # a fit never loosens rtol beyond this, where steps are about as long as the events allow
    steps: float  # a guess of their number in a stretch, for the cost


_RUNGE_KUTTA = _Pace(first_share=1e-3, growth=4, coarsest=1e-3, steps=5)
# Its first point is a third as far into a step.
_QUADRATURE = _Pace(first_share=3e-3, growth=8, coarsest=1e-2, steps=2)


class Integrator(Equations):
    """A `pymc_saem.pk.solving.system.System` for any equations."""

    cycles = 6.0

    def __init__(
        self, structure: Structure, output: Function, tolerances: Tolerances, timed: bool, accumulators: Sequence[int]
    ) -> None:
        super().__init__(structure, output, tolerances, timed, accumulators)
        g = self.graph
        self.pace = _RUNGE_KUTTA if structure.nonlinear() else _QUADRATURE
        self.tolerances = replace(tolerances, coarseness=leaf(g, "input", SUBJECT), coarsest=self.pace.coarsest)
        self.proposal = leaf(g, "control")  # the length of the next step, or 0 if nothing is known of that
        self.peaks = {k: leaf(g, "control") for k in structure.forced()}  # the largest size of each so far

    def advance(self, stretch: Stretch) -> list[Statement]:
        g = self.graph
        left, steps = registers(g, 2, "control")  # the share of the stretch still to go, and the steps tried
        proposal = g("where", stretch.disturbed, 0, self.proposal)
        begin = assign((left, self.moves(stretch)), (steps, 0), (self.proposal, proposal))
        stepping = Repeat(left, self._step(stretch, left, steps), self.pace.steps)
        return [begin, stepping] if self.structure.nonlinear() else [begin, self._leap(stretch, left), stepping]

    def _leap(self, stretch: Stretch, left: Node) -> Statement:
        """A linear system whose input does not change crosses the whole stretch in closed form."""
        step = Step(self.structure, stretch, stretch.start + stretch.span / 2, stretch.y)
        possible = left * is_still(self.structure.rhs, stretch) * self._is_precise(step)
        leap = assign((stretch.y, step.closed_form(stretch.span, step.inflows)), (left, 0), (self.proposal, 0))
        return Repeat(possible, [leap], 1, once=True)

    def settle(self, cycle: Cycle) -> list[Statement]:
        moving = [k for k in self.structure.states if k not in self.accumulators]
        return Newton(self.structure, moving, self.tolerances, cycle).settle()

    def _step(self, stretch: Stretch, left: Node, steps: Node) -> list[Statement]:
        """Choose a method and a length, try that step, and keep it if its error is small."""
        g = self.graph
        y = stretch.y
        share, stiff, error = registers(g, 3, "control")
        candidate = registers(g, len(y))
        floors = self._floors()
        sizes = [largest(g("abs", x), [floor]) for x, floor in zip(y, floors, strict=True)]
        # Within one step of a quadrature a state can all but vanish, so only its new size says what error it can bear.
        before = sizes if self.structure.nonlinear() else floors
        step = Step(self.structure, stretch, stretch.start + (1 - left) * stretch.span, sizes)
        h = share * stretch.span

        def attempt(trial: Trial, guard: float, before: Vector) -> list[Statement]:
            weight = guard * g("pow", self.tolerances.relative_in_use(g), 1 / _ORDER)
            pairs = zip(trial.errors, trial.rough, strict=True)
            errors = [g("max", g("abs", fine), weight * g("abs", rough)) for fine, rough in pairs]
            return [
                assign((candidate, trial.states), (error, norm(errors, self.tolerances.allowed(before, trial.states))))
            ]

        accepted = g("le", error, 1)
        remaining = g("where", accepted, left - share, left)
        shortest = g("where", is_finite(error), _SMALLEST_SHARE, g("max", _AT_A_WALL * (1 - left), _SMALLEST_SHARE))
        exhausted = g("or", g("le", self.tolerances.max_steps, steps), g("lt", share, shortest))
        failed = g("and", remaining, exhausted)
        return [
            assign(([stiff, share], self._choose(step, left, steps, error)), (steps, steps + 1)),
            Repeat(g("not", stiff), attempt(step.explicit(h), _EXPLICIT_GUARD, before), 1, once=True),
            Repeat(stiff, attempt(step.stiff(h), _STIFF_GUARD, sizes), _STIFF_SHARE, once=True),
            assign(
                (y, either(failed, [np.nan] * len(y), either(accepted, candidate, y))),
                (left, g("where", failed, 0, remaining)),
                (self.proposal, self._next_length(h, error)),
                *((peak, g("where", g("lt", peak, sizes[k]), sizes[k], peak)) for k, peak in self.peaks.items()),
            ),
        ]

    def _floors(self) -> Vector:
        """The least sizes against which errors are judged. A pulse's rise and its last traces need few digits."""
        zero = self.graph.const(0)
        return [self.tolerances.negligible(self.peaks.get(k, zero)) for k in self.structure.states]

    def _choose(self, step: Step, left: Node, steps: Node, error: Node) -> Vector:
        """Whether to take a stiff step, and its share of the stretch. ``error`` is that of the last attempt."""
        g = self.graph
        span = step.stretch.span
        fastest = step.fastest_stepped()
        wanted = g("where", self.proposal, self.proposal, self._first_length(step))
        costly = g("and", g("lt", _STIFF, left * span * fastest), g("lt", _HELD_BACK, wanted * fastest))
        precise = self._is_precise(step)
        # Rounding can take a closed form just below zero, where the slopes may be NaN however short the step.
        defined = g("or", g("not", steps), is_finite(error))
        stiff = g("or", g("or", costly, g("le", _PATIENCE, steps)), g("not", g("and", precise, defined)))
        # At an equilibrium the error allows any step, but the derivatives need a stable one.
        length = g("where", stiff, wanted, g("min", wanted, _STABLE / fastest))
        # Two even steps are better than a full one and a sliver.
        count = g("ceil", left * span / length - _SLACK)
        return [stiff, g("where", g("lt", 1, count), left / count, left)]

    def _first_length(self, step: Step) -> Node:
        g = self.graph
        first = _FIRST / step.fastest()
        cautious = g("min", first, self.pace.first_share * step.stretch.span)
        return g("where", is_still(self.structure.rhs, step.stretch), first, cautious)

    def _is_precise(self, step: Step) -> Node:
        """Whether the closed forms keep enough digits."""
        return self.graph("le", step.amplification(), min(_MOST_AMPLIFIED, self.tolerances.relative / _ROUNDING))

    def _next_length(self, h: Node, error: Node) -> Node:
        g = self.graph
        factor = g("min", _SAFETY * g("exp", -1 / _ORDER * g("log", error)), self.pace.growth)
        factor = g("where", g("lt", _SHRINKAGE, factor), factor, _SHRINKAGE)  # also if the error is NaN
        # A step that was cut short says nothing against a longer one.
        return g("max", h * factor, g("where", g("le", self.pace.growth, factor), self.proposal, 0))
