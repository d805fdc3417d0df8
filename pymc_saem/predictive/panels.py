"""A smooth curve on a short interval as a polynomial, from which its integral, extremes and crossings are read.

Arrays have a row for each panel. Within one, positions run from -1 to 1.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

NODES = chebyshev.chebpts2(24)  # both ends among them. Enough for eight digits of a decay over 25 half-lives
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))
_WEIGHTS = chebyshev.chebval(1, chebyshev.chebint(_TO_COEFFICIENTS, lbnd=-1))
_TO_SLOPES = chebyshev.chebval(NODES, chebyshev.chebder(_TO_COEFFICIENTS))
_TAIL = 3  # coefficients, since symmetry can make every other one zero
_BISECTIONS = 30  # which leave a ten-billionth of a panel


class Measures(NamedTuple):
    mean: np.ndarray
    highest: np.ndarray
    peak: np.ndarray  # the position of the highest value
    lowest: np.ndarray
    share_above: np.ndarray


def error(values: np.ndarray) -> np.ndarray:
    """About how far the polynomial through the values at the nodes is from the curve."""
    return np.asarray(np.abs(values @ _TO_COEFFICIENTS[-_TAIL:].T).max(axis=1))


def measures(values: np.ndarray, level: float | None) -> Measures:
    coefficients = _TO_COEFFICIENTS @ values.T
    at, heights = _with_turning_points(values, coefficients)
    share = np.zeros(len(values)) if level is None else _share_above(at, heights - level, coefficients, level)
    peak = np.take_along_axis(at, heights.argmax(axis=1)[:, None], axis=1)[:, 0]
    return Measures(values @ _WEIGHTS / 2, heights.max(axis=1), peak, heights.min(axis=1), share)


def _with_turning_points(values: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions between which the curve only rises or only falls, and its values there."""
    at = np.tile(np.repeat(NODES, 2)[:-1], (len(values), 1))
    heights = np.repeat(values, 2, axis=1)[:, :-1]
    rising = (values - values[:, :1]) @ _TO_SLOPES > 0
    panel, gap = np.nonzero(rising[:, 1:] != rising[:, :-1])
    turns = _root(chebyshev.chebder(coefficients[:, panel]), NODES[gap], NODES[gap + 1], rising[panel, gap], 0)
    at[panel, 2 * gap + 1] = turns
    heights[panel, 2 * gap + 1] = chebyshev.chebval(turns, coefficients[:, panel], tensor=False)
    return at, heights


def _share_above(at: np.ndarray, excess: np.ndarray, coefficients: np.ndarray, level: float) -> np.ndarray:
    above = excess > 0
    lengths = np.diff(at, axis=1) * above[:, :-1]
    panel, gap = np.nonzero(above[:, 1:] != above[:, :-1])
    left = at[panel, gap]
    right = at[panel, gap + 1]
    falls = above[panel, gap]
    crossing = _root(coefficients[:, panel], left, right, falls, level)
    lengths[panel, gap] = np.where(falls, crossing - left, right - crossing)
    return np.asarray(lengths.sum(axis=1) / 2)


def _root(coefficients: np.ndarray, left: np.ndarray, right: np.ndarray, falls: np.ndarray, level: float) -> np.ndarray:
    """Where each polynomial passes a level, between two positions."""
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        beyond = (chebyshev.chebval(middle, coefficients, tensor=False) > level) == falls
        left = np.where(beyond, middle, left)
        right = np.where(beyond, right, middle)
    return (left + right) / 2
