"""A system of differential equations, solved with error control and a choice of method at each step.

The step is held as a fraction of the stretch, and is not differentiated. The derivatives are then exactly those of the
numerical solution, by the parameters and by the times of the doses alike.
"""

from functools import partial, reduce

import numpy as np

from pymc_saem.compiler.graph import Graph, Node
from pymc_saem.compiler.recurrence import Repeat, Statement, assign, leaf
from pymc_saem.pk.solving.dosing import Parameters, Stretch
from pymc_saem.pk.solving.functions import Function
from pymc_saem.pk.solving.linear import convolved
from pymc_saem.pk.solving.steppers import Trial, Vector, explicit_step, stiff_step
from pymc_saem.pk.solving.structure import Structure
from pymc_saem.pk.solving.tolerances import Tolerances

MAX_CYCLES = 5000  # to a steady state
_STABLE = 3.0  # the longest explicit step, times the fastest rate
_STIFF = 60.0  # the time left, times the fastest rate, beyond which stiff steps pay
_PATIENCE = 200  # explicit steps in one stretch, after which it is taken for stiff
_FIRST = 0.5  # the first step after a dose, times the fastest rate of any state
_FIRST_SHARE = 1e-4  # the most of a stretch in that step if the slopes depend on time: a short pulse may begin there
_GROWTH = 4.0  # of a step over the last one, at most
# An estimate of error changes sign, so now and then it is near zero for a step that is far too long. A second estimate
# guards against that. With these weights, times rtol ** (1 / order), it is about a fifth of the first at a usual step.
_EXPLICIT_GUARD = 1e-3
_STIFF_GUARD = 0.05


class Integrator:
    """A `pymc_saem.pk.solving.dosing.System`. ``timed``: the times of its events depend on estimates."""

    cycles = 12.0

    def __init__(
        self, structure: Structure, output: Function, tolerances: Tolerances, timed: bool, accumulators: list[int]
    ) -> None:
        self.graph = g = Graph()
        self.structure = structure
        self.accumulators = accumulators
        rhs = structure.rhs
        self.rhs, self.output, self.tolerances, self.timed = rhs, output, tolerances, timed
        self.size, self.jacobian = len(rhs.y), rhs.jacobian()
        self.proposal = leaf(g, "control")  # the length of the next step, or 0 if nothing is known of it

    def initial(self, p: Parameters) -> list[Node]:
        return [p[f"initial[{k}]"] for k in range(self.size)]

    def outputs(self, time: Node, y: list[Node], p: Parameters) -> list[Node]:
        # An output that takes no notice of a NaN, as a comparison does not, must still show that the solver failed.
        return [self.graph("where", self._finite(y), x, np.nan) for x in self.output(time, y, p)]

    def advance(self, stretch: Stretch, anew: Node) -> list[Statement]:
        g, y, span, proposal = self.graph, stretch.y, stretch.span, self.proposal
        left, share, steps, stiff, error = (leaf(g, "control") for _ in range(5))  # left and share: parts of the span
        candidate = [leaf(g, "state") for _ in y]
        step_from, h = _Step(self.structure, self.jacobian, stretch, stretch.start + (1 - left) * span), share * span
        fastest = step_from.fastest()
        first = _FIRST / reduce(partial(g, "max"), [g("abs", x) for x in step_from.decays.values()], fastest)
        first = g("min", first, _FIRST_SHARE * span) if self.structure.timed else first
        wanted = g("where", proposal, proposal, first)
        costly = g("and", g("lt", _STIFF, left * span * fastest), g("lt", _STABLE / 2, wanted * fastest))
        choice = g("or", costly, g("le", _PATIENCE, steps))
        # At an equilibrium the error allows any step, but the derivatives need a stable one.
        length = g("where", choice, wanted, g("min", wanted, _STABLE / fastest))
        # Two even steps are better than a full one and a sliver.
        count = g("ceil", left * span / length - 0.01)

        def attempt(trial: Trial, guard: float) -> list[Statement]:
            pairs = zip(trial.errors, trial.rough, strict=True)
            errors = [g("max", g("abs", fine), guard * g("abs", rough)) for fine, rough in pairs]
            return [assign((candidate, trial.states), (error, self._norm(errors, y, trial.states)))]

        rtol = self.tolerances.relative
        accepted = g("le", error, 1)
        factor = g("min", 0.9 * g("exp", -1 / 5 * g("log", error)), _GROWTH)
        factor = g("where", g("lt", 0.2, factor), factor, 0.2)
        remaining = g("where", accepted, left - share, left)
        failed = g("and", remaining, g("or", g("le", self.tolerances.max_steps, steps), g("lt", share, 1e-30)))
        step: list[Statement] = [
            assign((stiff, choice), (share, g("where", g("lt", 1, count), left / count, left)), (steps, steps + 1)),
            Repeat(
                g("not", stiff), attempt(step_from(h, stiff=False), _EXPLICIT_GUARD * rtol ** (1 / 5)), 1, once=True
            ),
            Repeat(stiff, attempt(step_from(h, stiff=True), _STIFF_GUARD * rtol ** (1 / 5)), 0.1, once=True),
            assign(
                (
                    y,
                    [
                        g("where", failed, np.nan, g("where", accepted, *pair))
                        for pair in zip(candidate, y, strict=True)
                    ],
                ),
                (left, g("where", failed, 0, remaining)),
                # A step that was cut short says nothing against a longer one.
                (proposal, g("max", h * factor, g("where", g("le", _GROWTH, factor), proposal, 0))),
            ),
        ]
        # A stretch of no length still has a derivative by its length.
        moves = g("and", g.const(1) if self.timed else g("lt", 0, span), self._finite(y))
        begin = assign((left, moves), (steps, 0), (proposal, g("where", anew, 0, proposal)))
        return [begin, Repeat(left, step, 3)]

    def settle(self, y: list[Node], before: list[Node], interval: Node, cycle: Node, p: Parameters) -> list[Statement]:
        """Stop when the changes still to come, taken for a geometric series, are within the tolerance."""
        g, earlier = self.graph, leaf(self.graph, "control")
        change = self._norm([a - b for a, b in zip(y, before, strict=True)], y, y)
        ratio = g("where", g("eq", cycle, 1), 1, change / earlier)
        unsettled = g("lt", g("max", 1 - ratio, 1e-3), change)
        failed = g("and", unsettled, g("le", MAX_CYCLES, cycle))
        following = g("where", g("and", unsettled, g("not", failed)), cycle + 1, 0)
        return [assign((y, [g("where", failed, np.nan, x) for x in y]), (earlier, change), (cycle, following))]

    def _finite(self, y: Vector) -> Node:
        return self.graph("lt", self.graph("abs", self.graph.sum(y)), np.inf)

    def _norm(self, errors: Vector, old: Vector, new: Vector) -> Node:
        """The largest error, in units of its tolerance."""
        g, relative = self.graph, self.tolerances.relative
        scaled = (
            g("abs", error) / (absolute + relative * g("max", g("abs", a), g("abs", b)))
            for error, absolute, a, b in zip(errors, self.tolerances.absolute, old, new, strict=True)
        )
        return reduce(partial(g, "max"), scaled)


class _Step:
    """One step from the present states.

    A state that is linear and on its own, as a depot is, moves in closed form. To the others it is a known function of
    time. Neither its stiffness nor its last traces then cost any steps.
    """

    def __init__(self, structure: Structure, jacobian: Function, stretch: Stretch, t: Node) -> None:
        self.rhs, self.stretch, self.t = structure.rhs, stretch, t
        g, y = t.graph, stretch.y
        self.exact = structure.lone()
        self.others = [k for k in range(len(y)) if k not in self.exact]
        flat = jacobian(t, y, stretch.p)
        rows = [[x * on for x in flat[i * (len(y) + 1) :][: len(y) + 1]] for i, on in enumerate(stretch.is_open)]
        self.decays, self.inputs = {k: -rows[k][k] for k in self.exact}, self._slopes(t, [g.const(0)] * len(y))

        def finite(x: Node) -> Node:
            return g("where", g("lt", g("abs", x), np.inf), x, 0)

        now = self._slopes(t, y)
        self.jacobian = [[finite(rows[i][j]) for j in self.others] for i in self.others]
        self.drift = [finite(rows[i][-1] + g.sum(rows[i][k] * now[k] for k in self.exact)) for i in self.others]

    def __call__(self, h: Node, stiff: bool) -> Trial:
        """The new states and their errors."""
        method = partial(stiff_step, self.jacobian, self.drift) if stiff else explicit_step
        trial = method(self._slope, [self.stretch.y[k] for k in self.others], h)
        return Trial(self._states(h, trial.states), self._padded(trial.errors), self._padded(trial.rough))

    def _padded(self, errors: Vector) -> Vector:
        by_state = dict(zip(self.others, errors, strict=True))
        return [by_state.get(k, self.t.graph.const(0)) for k in range(len(self.stretch.y))]

    def fastest(self) -> Node:
        """About the largest eigenvalue's size, from the loops through one or two states. Units do not change it."""
        g, rows = self.t.graph, self.jacobian
        loops = [g("abs", row[j] * rows[j][i]) for i, row in enumerate(rows) for j in range(i + 1)]
        return g("sqrt", reduce(partial(g, "max"), [loop for loop in loops if not loop.equals(0)], g.const(0)))

    def _slopes(self, t: Node, y: Vector) -> Vector:
        terms = zip(self.rhs(t, y, self.stretch.p), self.stretch.rates, self.stretch.is_open, strict=True)
        return [t.graph("where", is_open, own + rate, 0) for own, rate, is_open in terms]

    def _slope(self, elapsed: Node, others: Vector) -> Vector:
        slopes = self._slopes(self.t + elapsed, self._states(elapsed, others))
        return [slopes[k] for k in self.others]

    def _states(self, elapsed: Node, others: Vector) -> Vector:
        g, states = elapsed.graph, dict(zip(self.others, others, strict=True))
        for k, decay in self.decays.items():
            added = self.inputs[k] * convolved(decay, g.const(0), elapsed)
            states[k] = self.stretch.y[k] * g("exp", -decay * elapsed) + added
        return [states[k] for k in sorted(states)]
