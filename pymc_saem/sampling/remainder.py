"""The variables that no data depend on, such as missing observations and predictions.

The posterior of the others is the same without them, and given the others they follow their own distributions.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError
from pymc_saem.model.observation import family
from pymc_saem.model.reading import Reading


def left_out(reading: Reading) -> list[Variable]:
    """The free variables that are neither in θ nor in φ."""
    read = {p.rv for p in (*reading.population, *reading.effects)}
    return [rv for rv in reading.model.free_RVs if rv not in read]


class Remainder:
    """Draws some expressions of those variables, given the natural values of the ``parents``."""

    def __init__(self, reading: Reading, outputs: Sequence[Variable]) -> None:
        known = [p.rv for p in (*reading.population, *reading.effects)]
        observed = reading.model.observed_RVs
        reached = set(ancestors(outputs, blockers=[*known, *observed]))
        for rv in reached.intersection(left_out(reading)):
            if family(rv) == "PartialObservedRV" and getattr(rv.owner.inputs[0].owner.op, "ndim_supp", 1) > 0:
                raise ModelError(
                    f"{rv.name} is the missing part of a multivariate observation, which cannot be drawn here. "
                    "Leave it out by var_names=[...], or use pm.sample with its own steps."
                )
        inputs = [rv for rv in known if rv in reached]
        data = [rv for rv in observed if rv in reached]
        self.parents = {rv.name: rv.dtype for rv in inputs}
        self._data = [np.asarray(reading.tracer(rv), rv.dtype) for rv in data]
        self._function = compile_graph([*inputs, *data], outputs, mode="FAST_COMPILE", on_unused_input="ignore")

    def seed(self, rng: np.random.Generator) -> None:
        reseed_rngs(find_rng_nodes(self._function.get_shared()), int(rng.integers(2**63)))

    def __call__(self, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        return self._function(*(np.asarray(values[name], kind) for name, kind in self.parents.items()), *self._data)
