"""A model's names, and the labels of its dims, which may be any Python objects."""

from collections.abc import Container, Hashable, Iterable
from numbers import Number

import numpy as np
import pandas as pd

from pymc_saem.errors import ModelError


def label_array(labels: Iterable[object]) -> np.ndarray:
    """One element for each label. NumPy alone would make a matrix of tuples, and text of a number among words."""
    items = [_hashable(label) for label in labels]
    if all(isinstance(label, str) for label in items) or all(isinstance(label, Number) for label in items):
        return np.asarray(items)
    return np.fromiter(items, object, len(items))


def label_index(labels: Iterable[object]) -> pd.Index:
    """The labels as xarray holds them. Tuples stay tuples, since ArviZ and netCDF cannot take a MultiIndex."""
    items = [_hashable(label) for label in labels]
    try:
        return pd.Index(items, tupleize_cols=False)
    except (NotImplementedError, ValueError, OverflowError):  # a type that pandas has no index of, such as float16
        return pd.Index(items, dtype=object, tupleize_cols=False)


def as_text(label: object) -> str:
    """A label as a file holds it, when netCDF has no type for it. HDF5 takes only UTF-8 with no null character."""
    return str(label).encode(errors="backslashreplace").decode().replace("\0", "\\x00")


def refuse_unstorable(names: Iterable[str]) -> None:
    """So that `save` cannot fail after a fit. HDF5 reads a dot as a path, and netCDF has a prefix of its own."""
    for name in names:
        if name == "." or name.startswith("_nc4_non_coord_") or as_text(name) != name:
            raise ModelError(f"A netCDF file cannot hold the name {name!r}. Rename that variable or dim.")


def spare(name: str, taken: Container[str]) -> str:
    """A name of ours that is none of those taken."""
    while name in taken:
        name = f"saem_{name}"
    return name


def _hashable(label: object) -> object:
    """The rows of a table, given as labels, become tuples."""
    if isinstance(label, str | int):
        return label
    if isinstance(label, np.ndarray | np.void):
        return _hashable(label.tolist())
    if isinstance(label, list | tuple):
        parts = tuple(map(_hashable, label))
        unchanged = isinstance(label, tuple) and all(new is old for new, old in zip(parts, label, strict=True))
        return label if unchanged else parts
    return label if isinstance(label, Hashable) else str(label)
