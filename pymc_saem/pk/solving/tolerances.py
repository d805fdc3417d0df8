"""How closely to follow each state."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_saem.compiler.graph import Graph, Node
from pymc_saem.errors import ModelError
from pymc_saem.pk.events import Events
from pymc_saem.pk.solving.algebra import Vector, largest
from pymc_saem.pk.solving.parameters import as_values, is_symbolic

_TIGHTEST = 1e-13  # below this rtol, rounding is the larger error
_LOOSEST = 1e-2  # above it, steps are too long for their error to be estimated
_FADED = 1e-6  # of a state's peak, times the coarseness
_ABSOLUTE = 1e-9  # the default atol, for doses of 1 or more


@dataclass(frozen=True)
class Tolerances:
    relative: float
    absolute: Sequence[float]
    max_steps: int
    coarseness: Node | None = None  # an input that multiplies ``relative``: a fit raises it where that does no harm...
    coarsest: float = 0.0  # ...up to this tolerance

    def relative_in_use(self, g: Graph) -> Node:
        if self.coarseness is None:
            return g.const(self.relative)
        return g("min", self.relative * self.coarseness, max(self.relative, self.coarsest))

    def negligible(self, peak: Node) -> Node:
        """The size below which a state that has been so large is followed no more closely. Zero unless loosened."""
        return _FADED * ((self.coarseness or 1) - 1) * peak

    def allowed(self, old: Vector, new: Vector) -> Vector:
        """The error that each state may have on its way between these values."""
        g = old[0].graph
        sizes = [g("max", g("abs", a), g("abs", b)) for a, b in zip(old, new, strict=True)]
        relative = self.relative_in_use(g)
        return [absolute + relative * size for absolute, size in zip(self.absolute, sizes, strict=True)]


def norm(errors: Vector, allowed: Vector) -> Node:
    """The largest error, in units of what is allowed."""
    scaled = [error.graph("abs", error) / limit for error, limit in zip(errors, allowed, strict=True)]
    return largest(scaled[0], scaled[1:])


def tolerances(
    events: Events, n_states: int, rtol: float, atol: float | Sequence[float] | None, max_steps: int
) -> Tolerances:
    if not _TIGHTEST <= rtol <= _LOOSEST:
        raise ModelError(f"rtol must be between {_TIGHTEST} and {_LOOSEST}, not {rtol}.")
    if not max_steps >= 1:
        raise ModelError(f"max_steps must be at least 1, not {max_steps}.")
    if atol is None:
        amounts = events.table["AMT"].to_numpy(float) if "AMT" in events.table else np.zeros(0)
        atol = _ABSOLUTE * amounts[amounts > 0].min(initial=1)
    absolute, shape = as_values("atol", atol)
    if is_symbolic(absolute) or shape not in ((), (n_states,)) or not (absolute > 0).all():
        raise ModelError(f"atol must be a positive number, or one for each of the {n_states} states.")
    return Tolerances(rtol, np.broadcast_to(absolute, n_states).tolist(), max_steps)
