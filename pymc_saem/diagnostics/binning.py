"""Bins along an axis, and strata."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pymc_saem._util.checks import whole_number
from pymc_saem.diagnostics.columns import Column

MAX_STRATA = 12


def bin_numbers(x: np.ndarray, bins: Any = None) -> np.ndarray:
    """Each value's bin, or -1 outside the given edges. ``bins`` is a count, the edges, or None for automatic."""
    if bins is not None and not isinstance(bins, Integral):
        edges = np.asarray(bins)
        if edges.ndim != 1 or len(edges) < 2 or edges.dtype.kind not in "iuf" or not (np.diff(edges) > 0).all():
            raise ValueError(f"bins must be a count, or at least two increasing edges, not {bins!r}.")
        return np.where((x < edges[0]) | (x > edges[-1]), -1, np.searchsorted(edges[1:-1], x, "right"))
    distinct, place, counts = np.unique(x, return_inverse=True, return_counts=True)
    if automatic := bins is None:
        planned = len(distinct) <= 20 and counts.min() >= max(4, counts.max() / 4)
        bins = len(distinct) if planned else int(np.clip(np.sqrt(len(x)) / 1.5, 1, 12))
    if whole_number("bins", bins, 1) >= len(distinct):
        return place
    # Bins of about equal counts, each cut moved to the widest gap near it, so that a cluster of times stays whole.
    below, gaps, cuts, done = np.cumsum(counts)[:-1], np.diff(distinct), [], 0
    for left in range(bins, 1, -1):
        size = (len(x) - done) / left
        if not len(later := np.flatnonzero(below > done)):
            break
        distance = np.abs(below[later] - done - size) / size
        worth = gaps[later] * np.maximum(1 - 1.5 * distance, 0)
        cuts.append(later[worth.argmax() if worth.any() else distance.argmin()])
        done = below[cuts[-1]]
    return np.searchsorted(_mended(x, distinct, np.array(cuts, int)) if automatic else cuts, place)


def _mended(x: np.ndarray, distinct: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Drop the cuts that go through a cluster: with no gap at them, and much nearer bins than the next ones."""
    numbers = np.searchsorted(distinct[cuts], x)
    apart = np.diff(np.bincount(numbers, x) / np.bincount(numbers))
    nearest = np.minimum(np.append(0, apart[:-1]), np.append(apart[1:], np.inf))
    return np.asarray(cuts[(apart > 0.45 * nearest) | (np.diff(distinct)[cuts] > 0.3 * apart)])


def strata(by: Column | None, size: int) -> dict[str, np.ndarray]:
    """The title and the rows of each stratum. Numbers with many values are cut into thirds."""
    if by is None:
        return {"": np.arange(size)}
    values = pd.Series(by.values).infer_objects()
    if is_continuous(values):
        values = pd.qcut(values, 3, duplicates="drop")
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) > MAX_STRATA:
        raise ValueError(f"by has {len(levels)} distinct values, and the limit is {MAX_STRATA}. Group them first.")
    found = {f"{by.label}: {level_name(level)}": np.flatnonzero(codes == k) for k, level in enumerate(levels)}
    return found | ({f"{by.label} missing": np.flatnonzero(codes < 0)} if (codes < 0).any() else {})


def is_continuous(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf" and values.nunique() > 6


def level_name(level: Any) -> str:
    if isinstance(level, pd.Interval):
        return f"{level.left:.4g} to {level.right:.4g}"
    return f"{level:.10g}" if isinstance(level, float) else str(level)
