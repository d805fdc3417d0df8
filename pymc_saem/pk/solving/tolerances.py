"""How closely to follow each state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_saem.errors import ModelError
from pymc_saem.pk.events import Events
from pymc_saem.pk.solving.functions import Function
from pymc_saem.pk.solving.parameters import as_values, is_symbolic
from pymc_saem.scalar.graph import ancestors


@dataclass(frozen=True)
class Tolerances:
    relative: float
    absolute: Sequence[float]
    max_steps: int


def tolerances(events: Events, rhs: Function, output: Function, rtol: float, atol: Any, max_steps: int) -> Tolerances:
    if not 1e-13 <= rtol <= 1e-2:
        raise ModelError(f"rtol must be between 1e-13 and 0.01, not {rtol}.")
    if not max_steps >= 1:
        raise ModelError(f"max_steps must be at least 1, not {max_steps}.")
    absolute, shape = as_values("atol", _default(events, rhs, output, rtol) if atol is None else atol)
    if is_symbolic(absolute) or shape not in ((), (len(rhs.y),)) or not (absolute > 0).all():
        raise ModelError(f"atol must be a positive number, or one for each of the {len(rhs.y)} states.")
    return Tolerances(rtol, np.broadcast_to(absolute, len(rhs.y)).tolist(), max_steps)


def _default(events: Events, rhs: Function, output: Function, rtol: float) -> np.ndarray:
    """Following the last traces in a depot would take most of the steps.

    They matter only to the states that they flow into, whose own errors keep the steps short for as long as they do.
    """
    s = events.schedule()
    absolute = np.full(len(rhs.y), 1e-9 * s.amt[s.amt > 0].min(initial=1))
    for k in _depots(rhs, output):
        if len(doses := s.amt[(s.amt > 0) & (np.maximum(s.cmt, 1) == k + 1)]):
            absolute[k] = 0.1 * rtol * doses.min()
    return absolute


def _depots(rhs: Function, output: Function) -> list[int]:
    """The states that no output reads and no other state feeds, and that act on the others in proportion."""
    n, states, observed = len(rhs.y), set(rhs.y), set(ancestors(output.outputs))
    slopes = rhs.jacobian().outputs
    return [
        k
        for k in range(n)
        if output.y[k] not in observed
        and states.intersection(ancestors([rhs.outputs[k]])) == {rhs.y[k]}
        and states.isdisjoint(ancestors(slopes[k :: n + 1]))
    ]
