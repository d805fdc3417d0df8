"""Arrays to xarray, with the model's own dims and coords.

In one Dataset a name can be that of one dim or of one variable. The model's variables always keep theirs, and a name
of ours that would clash takes the prefix ``saem_``.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_saem.model.coords import label_index, spare

SUBJECTS = "subject"  # stands for the subjects' dim in what `with_subjects` is given


def spare_name(name: str, model: pm.Model) -> str:
    """A name of ours that stands beside any of the model's own."""
    return spare(name, {*model.named_vars, *model.coords})


def with_subjects(
    variables: Mapping[str, object], coords: Mapping[str, ArrayLike], dim: str, labels: np.ndarray
) -> xr.Dataset:
    """A Dataset whose names are all ours, but for the subjects' dim. If that is one of them, it gains an underscore."""
    group = xr.Dataset(variables, coords)
    if dim in group.variables:
        dim += "_"
    if dim != SUBJECTS:
        group = group.rename_dims({SUBJECTS: dim})
    return group.assign_coords({dim: label_index(labels) if labels.dtype == object else labels})


class Labeller:
    """Builds each dimension's index once, since that is most of the cost of a small Dataset."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self._indexes: dict[tuple[str | None, int], pd.Index] = {}

    def labels(self, dim: str | None, length: int) -> pd.Index:
        """The model's labels, or positions if it has none for this length."""
        if (dim, length) not in self._indexes:
            known = self._has_labels(dim, length)
            self._indexes[dim, length] = label_index(self.model.coords[dim]) if known else pd.RangeIndex(length)
        return self._indexes[dim, length]

    def dataset(self, arrays: Mapping[str, np.ndarray], leading: Mapping[str, ArrayLike] | None = None) -> xr.Dataset:
        """``leading`` has the labels of the axes that come before each variable's own."""
        leading = leading or {}
        axes = {name: self._axes(name, values.shape[len(leading) :]) for name, values in arrays.items()}
        lengths = self._lengths([axis for own in axes.values() for axis in own])
        taken = {*arrays, *lengths}
        coords = {spare(dim, taken): labels for dim, labels in leading.items()}
        first = list(coords)
        variables = {}
        for name, own in axes.items():
            dims: list[str] = []
            for position, (given, length) in enumerate(own):
                dim = given
                # PyMC lets a variable use one dim twice, or at another length than its labels'. xarray does not.
                if dim is None or dim in dims or dim in arrays or lengths[dim] != length:
                    dim = spare(f"{name}_dim_{position}", taken)
                dims.append(dim)
                coords[dim] = self.labels(given, length)
            variables[name] = (*first, *dims), arrays[name]
        return xr.Dataset(variables, coords)

    def _has_labels(self, dim: str | None, length: int) -> bool:
        given = self.model.coords.get(dim)
        return given is not None and len(given) == length

    def _axes(self, name: str, shape: tuple[int, ...]) -> list[tuple[str | None, int]]:
        """The dim that the model gives each axis, if any, and its length."""
        given = [*self.model.named_vars_to_dims.get(name, ()), *[None] * len(shape)]
        return [(dim or None, length) for dim, length in zip(given, shape, strict=False)]

    def _lengths(self, axes: list[tuple[str | None, int]]) -> dict[str, int]:
        """One length for each dim: that of its labels if some axis has it, and otherwise the first."""
        lengths: dict[str, int] = {}
        for dim, length in axes:
            if dim is not None and (dim not in lengths or self._has_labels(dim, length)):
                lengths[dim] = length
        return lengths
