"""Bins along an axis, and strata."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd

from pymc_saem._util.checks import whole_number
from pymc_saem.diagnostics.columns import Column

Bins = int | Sequence[float] | None  # a count, the edges, or None for automatic

MAX_STRATA = 12  # a panel each
_FEW_VALUES = 6  # numbers with no more distinct values are categories, such as doses
_MOST_PLANNED = 20  # distinct times that can each have a bin
_LEAST_AT_A_PLANNED_TIME = 4  # rows, and also one in this many of those at the fullest time
_MOST_BINS = 12
_ROOT_FOR_EACH_BIN = 1.5  # the count of bins is the square root of the rows' over this, so both grow with the data
_PULL = 1.5  # a cut may move by a bin's size over this to reach a gap
_DISTINCT_BINS = 0.45  # their distance, as a share of that to their other neighbours
_REAL_GAP = 0.3  # at a cut, as a share of the distance between its two bins


def bin_numbers(x: np.ndarray, bins: Bins = None) -> np.ndarray:
    """Each value's bin, or -1 outside the given edges."""
    if bins is not None and not isinstance(bins, Integral):
        return _between_edges(x, bins)
    distinct, place, counts = np.unique(x, return_inverse=True, return_counts=True)
    count = _automatic_count(counts) if bins is None else whole_number("bins", bins, 1)
    if count >= len(distinct):
        return place
    cuts = _cuts(distinct, counts, count)
    if bins is None:
        cuts = cuts[_between_clusters(x, distinct, cuts)]
    return np.searchsorted(cuts, place)


def _between_edges(x: np.ndarray, bins: Bins) -> np.ndarray:
    edges = np.asarray(bins)
    if edges.ndim != 1 or len(edges) <= 1 or edges.dtype.kind not in "iuf" or not (np.diff(edges) > 0).all():
        raise ValueError(f"bins must be a count, or at least two increasing edges, not {bins!r}.")
    return np.where((x < edges[0]) | (x > edges[-1]), -1, np.searchsorted(edges[1:-1], x, "right"))


def _automatic_count(counts: np.ndarray) -> int:
    """From the number of rows at each distinct value."""
    least = max(_LEAST_AT_A_PLANNED_TIME, counts.max() / _LEAST_AT_A_PLANNED_TIME)
    if len(counts) <= _MOST_PLANNED and counts.min() >= least:
        return len(counts)
    return int(np.clip(np.sqrt(counts.sum()) / _ROOT_FOR_EACH_BIN, 1, _MOST_BINS))


def _cuts(distinct: np.ndarray, counts: np.ndarray, bins: int) -> np.ndarray:
    """The distinct values after which bins end.

    The bins have about equal counts, but each cut moves to the widest gap near it, so that a cluster stays whole.
    """
    below = np.cumsum(counts)[:-1]
    gaps = np.diff(distinct)
    cuts: list[int] = []
    done = 0
    for left in range(bins, 1, -1):
        later = np.flatnonzero(below > done)
        if not len(later):
            break
        size = (counts.sum() - done) / left
        distance = np.abs(below[later] - done - size) / size
        worth = gaps[later] * np.maximum(1 - _PULL * distance, 0)
        cuts.append(later[worth.argmax() if worth.any() else distance.argmin()])
        done = below[cuts[-1]]
    return np.array(cuts, int)


def _between_clusters(x: np.ndarray, distinct: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Which cuts to keep. One through a cluster has no gap at it, and much nearer bins than the next ones."""
    numbers = np.searchsorted(distinct[cuts], x)
    apart = np.diff(np.bincount(numbers, x) / np.bincount(numbers))
    nearest = np.minimum(np.append(0, apart[:-1]), np.append(apart[1:], np.inf))
    return np.asarray((apart > _DISTINCT_BINS * nearest) | (np.diff(distinct)[cuts] > _REAL_GAP * apart))


def strata(by: Column | None, size: int) -> dict[str, np.ndarray]:
    """The title and the rows of each stratum. Numbers with many values are cut into thirds."""
    if by is None:
        return {"": np.arange(size)}
    values = pd.Series(by.values).infer_objects()
    if is_continuous(values):
        values = pd.qcut(values, 3, duplicates="drop")
    codes, names = categories(values)
    if len(names) > MAX_STRATA:
        raise ValueError(f"by has {len(names)} distinct values, and the limit is {MAX_STRATA}. Group them first.")
    found = {f"{by.label}: {name}": np.flatnonzero(codes == k) for k, name in enumerate(names)}
    if (codes < 0).any():
        found[f"{by.label} missing"] = np.flatnonzero(codes < 0)
    return found


def is_continuous(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf" and values.nunique() > _FEW_VALUES


def categories(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each value's category, or -1 if it is missing; and a name of its own for each, in order if they have one."""
    try:
        codes, levels = pd.factorize(values, sort=True)
    except (TypeError, ValueError):  # of several types
        codes, levels = pd.factorize(values)
    names = [level_name(level) for level in levels]
    if len(set(names)) < len(names):
        names = [repr(level) for level in levels]
    return codes, names


def level_name(level: object) -> str:
    if isinstance(level, pd.Interval) and isinstance(level.left, Real):
        return f"{level.left:.4g} to {level.right:.4g}"
    return f"{level:.10g}" if isinstance(level, float) else str(level)
