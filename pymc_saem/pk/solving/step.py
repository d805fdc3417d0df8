"""One step of a system of differential equations.

States that move in closed form are known functions of time to the others. Neither their stiffness nor their last
traces then cost any steps.
"""

from pymc_saem.compiler.graph import Node
from pymc_saem.pk.solving.algebra import Vector, decayed, is_finite, largest
from pymc_saem.pk.solving.cascade import Cascade
from pymc_saem.pk.solving.steppers import Trial, explicit_step, stiff_step
from pymc_saem.pk.solving.structure import Structure
from pymc_saem.pk.solving.system import Stretch

# An input no longer limits the step when, in its state's own time, it changes by less than this share of the outflow.
_NEGLIGIBLE = 1e-3


class Step:
    """One step from the present states, at time t.

    The explicit method has the whole linear part in closed form. Where an input to that depends on time, it steps only
    what the change in the input adds. The stiff method has only the lone states in closed form, which never fails.
    """

    def __init__(self, structure: Structure, stretch: Stretch, t: Node) -> None:
        self.structure = structure
        self.stretch = stretch
        self.t = t
        self.zero = [t.graph.const(0)] * len(stretch.y)
        self.rows = structure.jacobian(stretch, t, stretch.y)
        self.inflows = structure.slopes(stretch, t, self.zero)
        self.lone = structure.lone()
        groups = structure.linear_groups()
        self.cascade = Cascade(groups, self.rows, self.inflows, stretch.y, stretch.span)
        self.linear = [k for group in groups for k in group]
        self.forced = [k for k in self.linear if structure.timed & (structure.sources[k] | {k})]
        self.nonlinear = [k for k in structure.states if k not in self.linear]

    def explicit(self, h: Node) -> Trial:
        """All the states after an explicit step of length h."""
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
                _NEGLIGIBLE * g("abs", self.rows[k][k] * self.rows[k][k] * self.stretch.y[k]),
                g("abs", self.rows[k][-1]),
            )
            for k in self.forced
            if k in self.structure.timed
        ]
        return largest(self._fastest(self.nonlinear), [g("where", g.sum(driven), self._fastest(self.forced), 0)])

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
