"""The labels of a dim, which may be any Python objects, as arrays and indexes of one dimension."""

from collections.abc import Container, Hashable, Iterable
from numbers import Number

import numpy as np
import pandas as pd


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
