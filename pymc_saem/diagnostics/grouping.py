"""Rows gathered by subject, so that linear algebra runs for many subjects at once."""

from collections.abc import Iterator

import numpy as np

MAX_ROWS = 2000  # of one subject, whose covariance matrix is formed and factored
_BLOCK_VALUES = 4_000_000  # held at once


def by_subject(subject: np.ndarray, cost: int = 1) -> Iterator[np.ndarray]:
    """The rows of some subjects that have equally many, in their order: (subjects, rows).

    ``cost`` is the number of values that the work holds for each row.
    """
    order = np.argsort(subject, kind="stable")
    counts = np.bincount(subject)
    firsts = np.cumsum(counts) - counts
    for count in np.unique(counts[counts > 0]):
        same = np.flatnonzero(counts == count)
        width = max(1, _BLOCK_VALUES // (count * max(count, cost)))
        for start in range(0, len(same), width):
            yield order[firsts[same[start : start + width], None] + np.arange(count)]
