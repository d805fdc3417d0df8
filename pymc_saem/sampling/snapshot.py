"""Tells a step method when it must read its model again."""

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType


class Snapshot:
    """Each `pymc.Data` of a model, with the very array that it held and a copy of that."""

    def __init__(self, model: pm.Model) -> None:
        roots = [*model.basic_RVs, *model.potentials, *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
        shared = [v for v in ancestors(roots) if isinstance(v, SharedVariable) and isinstance(v.type, TensorType)]
        self._data = [(v, v.get_value(borrow=True), v.get_value(borrow=False)) for v in shared]

    def is_stale(self, thorough: bool) -> bool:
        """Whether one has been set since; if ``thorough``, or changed in place."""
        for variable, array, copy in self._data:
            now = variable.get_value(borrow=True)
            if (thorough or now is not array) and not np.array_equal(now, copy, equal_nan=True):
                return True
        return False
