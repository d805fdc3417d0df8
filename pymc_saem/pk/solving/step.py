"""One step of a system of differential equations.

States that move in closed form are known functions of time to the others. Neither their stiffness nor their last
traces then cost any steps.
"""

from pymc_saem.compiler.graph import Node
from pymc_saem.pk.solving.algebra import Vector, decayed, is_finite, largest
from pymc_saem.pk.solving.cascade import Cascade
from pymc_saem.pk.solving.steppers import Trial, explicit_step, quadrature, stiff_step
from pymc_saem.pk.solving.structure import Structure
from pymc_saem.pk.solving.system import Stretch

# An input no longer limits the step when, in its state's own time, it changes by less than this share of the outflow.
_NEGLIGIBLE = 1e-3
_QUADRATURE_REACH = 4  # times as fast a decay as an explicit step can follow


class Step:
    """One step from the present states, at time t. ``sizes`` are those against which their changes are judged.

    The explicit method has the whole linear part in closed form. Where an input to that depends on time, it steps only
    what the change in the input adds, or integrates that if there is no other part. The stiff method has only the lone
    states in closed form, which never fails.
    """

    def __init__(self, structure: Structure, stretch: Stretch, t: Node, sizes: Vector) -> None:
        self.structure = structure
        self.stretch = stretch
        self.t = t
        self.sizes = sizes
        self.zero = [t.graph.const(0)] * len(stretch.y)
        self.rows = structure.jacobian(stretch, t, stretch.y)
        self.inflows = structure.slopes(stretch, t, self.zero)
        self.lone = structure.lone()
        self.groups = structure.linear_groups()
        self.cascade = Cascade(self.groups, self.rows, self.inflows, stretch.y, stretch.span)
        self.linear = [k for group in self.groups for k in group]
        self.forced = structure.forced()
        self.nonlinear = structure.nonlinear()

    def explicit(self, h: Node) -> Trial:
        """All the states after an explicit step of length h."""
        if not self.nonlinear:
            return self._convolved(h)
        g = h.graph
        stepped = self.forced + self.nonlinear

        def states(elapsed: Node, values: Vector) -> Vector:
            found = dict(zip(stepped, values, strict=True))
            for k in self.linear:
                found[k] = found.get(k, 0) + (self._lone(k, elapsed) if k in self.lone else self.cascade.at(k, elapsed))
            return [found[k] for k in self.structure.states]

        def slope(elapsed: Node, values: Vector) -> Vector:
            inflows = self.structure.slopes(self.stretch, self.t + elapsed, self.zero)
            added = dict(zip(self.forced, values, strict=False))
            forced = [
                g.sum(self.rows[k][j] * x for j, x in added.items())
                + (0 if inflows[k] is self.inflows[k] else inflows[k] - self.inflows[k])
                for k in self.forced
            ]
            slopes = self.structure.slopes(self.stretch, self.t + elapsed, states(elapsed, values))
            return forced + [slopes[k] for k in self.nonlinear]

        trial = explicit_step(slope, [g.const(0) if k in self.forced else self.stretch.y[k] for k in stepped], h)
        return self._whole(trial, stepped, states(h, trial.states))

    def _convolved(self, h: Node) -> Trial:
        """A linear system's closed form for the last input, and the integral of what is left of the difference."""

        def inflows(share: float) -> Vector:
            return self.structure.slopes(self.stretch, self.t + share * h, self.zero)

        def remaining(share: float) -> Vector:
            added = [0 * a if a is b else a - b for a, b in zip(inflows(share), last, strict=True)]
            cascade = Cascade(self.groups, self.rows, self.zero, added, self.stretch.span)
            return [cascade.at(k, (1 - share) * h) for k in self.structure.states]

        last = inflows(1)
        return quadrature(remaining, self.closed_form(h, last), h)

    def closed_form(self, h: Node, inflows: Vector) -> Vector:
        """A linear system's states after a time h with constant inflows."""
        cascade = Cascade(self.groups, self.rows, inflows, self.stretch.y, self.stretch.span)
        return [self._lone(k, h) if k in self.lone else cascade.at(k, h) for k in self.structure.states]

    def stiff(self, h: Node) -> Trial:
        """All the states after a stiff step of length h."""
        g = h.graph
        rows = self.rows
        stepped = [k for k in self.structure.states if k not in self.lone]
        now = self.structure.slopes(self.stretch, self.t, self.stretch.y)
        jacobian = [[_finite_or_zero(rows[i][j]) for j in stepped] for i in stepped]
        drift = [_finite_or_zero(rows[i][-1] + g.sum(rows[i][k] * now[k] for k in self.lone)) for i in stepped]

        def states(elapsed: Node, values: Vector) -> Vector:
            found = dict(zip(stepped, values, strict=True)) | {k: self._lone(k, elapsed) for k in self.lone}
            return [found[k] for k in self.structure.states]

        def slope(elapsed: Node, values: Vector) -> Vector:
            slopes = self.structure.slopes(self.stretch, self.t + elapsed, states(elapsed, values))
            return [slopes[k] for k in stepped]

        trial = stiff_step(jacobian, drift, slope, [self.stretch.y[k] for k in stepped], h)
        return self._whole(trial, stepped, states(h, trial.states))

    def amplification(self) -> Node:
        """About how many times the rounding error the explicit step's closed forms have. It may be NaN."""
        return largest(
            self.t.graph.const(1), [self.cascade.amplification[k] for k in self.linear if k not in self.lone]
        )

    def fastest_stepped(self) -> Node:
        """The fastest rate that the explicit method has to follow."""
        g = self.t.graph
        driven = [
            g(
                "lt",
                _NEGLIGIBLE * self.rows[k][k] * self.rows[k][k] * self.sizes[k],
                g("abs", self.rows[k][-1]),
            )
            for k in self.forced
            if k in self.structure.timed
        ]
        forced = g("where", g.sum(driven), self._fastest(self.forced), 0)
        return largest(self._fastest(self.nonlinear), [forced]) if self.nonlinear else forced / _QUADRATURE_REACH

    def fastest(self) -> Node:
        """The fastest rate of all."""
        return self._fastest(list(self.structure.states))

    def _fastest(self, states: list[int]) -> Node:
        """About the largest eigenvalue's size, from the loops through one or two states. Units do not change it."""
        g = self.t.graph
        loops = [self.rows[i][j] * self.rows[j][i] for i in states for j in states if j <= i]
        return g("sqrt", largest(g.const(0), [g("abs", _finite_or_zero(loop)) for loop in loops]))

    def _lone(self, k: int, elapsed: Node) -> Node:
        return decayed(self.stretch.y[k], self.inflows[k], -self.rows[k][k], elapsed)

    def _whole(self, trial: Trial, stepped: list[int], states: Vector) -> Trial:
        """A trial of all the states, from that of the stepped ones."""

        def padded(errors: Vector) -> Vector:
            return [errors[stepped.index(k)] if k in stepped else zero for k, zero in enumerate(self.zero)]

        return Trial(states, padded(trial.errors), padded(trial.rough))


def _finite_or_zero(x: Node) -> Node:
    """A root or a power has an infinite slope at zero, before the first dose."""
    return x.graph("where", is_finite(x), x, 0)
