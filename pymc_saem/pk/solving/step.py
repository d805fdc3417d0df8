"""One step of a system of differential equations."""

from functools import partial

from pymc_saem.compiler.graph import Node
from pymc_saem.pk.solving.algebra import Vector, decayed, is_finite, largest
from pymc_saem.pk.solving.steppers import Trial, explicit_step, stiff_step
from pymc_saem.pk.solving.structure import Structure
from pymc_saem.pk.solving.system import Stretch


class Step:
    """One step from the present states, at time t.

    A state that is linear and on its own, as a depot is, moves in closed form. To the others it is a known function of
    time. Neither its stiffness nor its last traces then cost any steps.
    """

    def __init__(self, structure: Structure, stretch: Stretch, t: Node) -> None:
        g = t.graph
        self.structure = structure
        self.stretch = stretch
        self.t = t
        exact = structure.lone()
        self.others = [k for k in structure.states if k not in exact]
        rows = structure.jacobian(stretch, t, stretch.y)
        self.decays = {k: -rows[k][k] for k in exact}
        self.inflows = structure.slopes(stretch, t, [g.const(0)] * len(stretch.y))
        now = structure.slopes(stretch, t, stretch.y)
        self.jacobian = [[_finite_or_zero(rows[i][j]) for j in self.others] for i in self.others]
        self.drift = [_finite_or_zero(rows[i][-1] + g.sum(rows[i][k] * now[k] for k in exact)) for i in self.others]

    def attempt(self, h: Node, stiff: bool) -> Trial:
        """All the states after a step of length h."""
        method = partial(stiff_step, self.jacobian, self.drift) if stiff else explicit_step
        trial = method(self._slope, [self.stretch.y[k] for k in self.others], h)
        return Trial(self._states(h, trial.states), self._padded(trial.errors), self._padded(trial.rough))

    def fastest(self) -> Node:
        """About the size of the stepped states' largest eigenvalue, from the loops through one or two of them.

        Units do not change it.
        """
        g = self.t.graph
        rows = self.jacobian
        loops = [g("abs", row[j] * rows[j][i]) for i, row in enumerate(rows) for j in range(i + 1)]
        return g("sqrt", largest(g.const(0), loops))

    def fastest_of_all(self) -> Node:
        """As `fastest`, with the states that move in closed form."""
        return largest(self.fastest(), [self.t.graph("abs", decay) for decay in self.decays.values()])

    def _slope(self, elapsed: Node, others: Vector) -> Vector:
        slopes = self.structure.slopes(self.stretch, self.t + elapsed, self._states(elapsed, others))
        return [slopes[k] for k in self.others]

    def _states(self, elapsed: Node, others: Vector) -> Vector:
        states = dict(zip(self.others, others, strict=True))
        for k, decay in self.decays.items():
            states[k] = decayed(self.stretch.y[k], self.inflows[k], decay, elapsed)
        return [states[k] for k in self.structure.states]

    def _padded(self, errors: Vector) -> Vector:
        by_state = dict(zip(self.others, errors, strict=True))
        return [by_state.get(k, self.t.graph.const(0)) for k in self.structure.states]


def _finite_or_zero(x: Node) -> Node:
    """A root or a power has an infinite slope at zero, before the first dose."""
    return x.graph("where", is_finite(x), x, 0)
