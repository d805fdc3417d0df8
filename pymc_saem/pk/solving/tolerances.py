"""How closely to follow each state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_saem.errors import ModelError
from pymc_saem.pk.events import Events
from pymc_saem.pk.solving.parameters import as_values, is_symbolic


@dataclass(frozen=True)
class Tolerances:
    relative: float
    absolute: Sequence[float]
    max_steps: int


def tolerances(events: Events, n_states: int, rtol: float, atol: Any, max_steps: int) -> Tolerances:
    if not 1e-13 <= rtol <= 1e-2:
        raise ModelError(f"rtol must be between 1e-13 and 0.01, not {rtol}.")
    if not max_steps >= 1:
        raise ModelError(f"max_steps must be at least 1, not {max_steps}.")
    if atol is None:
        amounts = events.table["AMT"].to_numpy(float) if "AMT" in events.table else np.zeros(0)
        atol = 1e-9 * amounts[amounts > 0].min(initial=1)
    absolute, shape = as_values("atol", atol)
    if is_symbolic(absolute) or shape not in ((), (n_states,)) or not (absolute > 0).all():
        raise ModelError(f"atol must be a positive number, or one for each of the {n_states} states.")
    return Tolerances(rtol, np.broadcast_to(absolute, n_states).tolist(), max_steps)
