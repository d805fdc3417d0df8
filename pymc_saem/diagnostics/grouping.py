"""Rows gathered by subject, so that linear algebra runs for many subjects at once."""

from collections.abc import Iterator

import numpy as np

MAX_ROWS = 2000  # of one subject, whose covariance matrix is formed
_BLOCK = 4_000_000


def by_subject(subject: np.ndarray, cost: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some subjects with equally many rows, and those rows in their order: (subjects,) and (subjects, rows).

    ``cost`` is the number of values that the work holds for each row.
    """
    order, counts = np.argsort(subject, kind="stable"), np.bincount(subject)
    firsts = np.cumsum(counts) - counts
    for count in np.unique(counts[counts > 0]):
        same = np.flatnonzero(counts == count)
        width = max(1, _BLOCK // (count * max(count, cost)))
        for start in range(0, len(same), width):
            some = same[start : start + width]
            yield some, order[firsts[some, None] + np.arange(count)]
