"""Arrays to xarray, with the model's own dims and coords."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def spare_name(name: str, model: Any) -> str:
    """A name of ours that stands beside the model's own."""
    return f"saem_{name}" if name in model.named_vars or name in model.coords else name


class Labeller:
    """Builds each dimension's index once, since that is most of the cost of a small Dataset."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._indexes: dict[tuple[str, int], Any] = {}

    def dims(self, name: str, ndim: int) -> list[str]:
        given = [*self.model.named_vars_to_dims.get(name, ()), *[None] * ndim]
        return [given[axis] or f"{name}_dim_{axis}" for axis in range(ndim)]

    def labels(self, dim: str, length: int) -> Any:
        if (dim, length) not in self._indexes:
            given = self.model.coords.get(dim)
            known = given is not None and len(given) == length
            self._indexes[dim, length] = pd.Index(list(given), tupleize_cols=False) if known else pd.RangeIndex(length)
        return self._indexes[dim, length]

    def dataset(self, arrays: Mapping[str, np.ndarray], leading: Mapping[str, Any] | None = None) -> xr.Dataset:
        """``leading`` has the labels of the axes that come before each variable's own."""
        coords, variables = dict(leading or {}), {}
        lead = list(coords)
        for name, values in arrays.items():
            dims = self.dims(name, values.ndim - len(lead))
            coords |= {dim: self.labels(dim, n) for dim, n in zip(dims, values.shape[len(lead) :], strict=True)}
            variables[name] = (*lead, *dims), values
        return xr.Dataset(variables, coords)
