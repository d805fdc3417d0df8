"""Quasi-random points from a product of heavy-tailed distributions, and their weights.

They come from a rank-1 lattice, shifted at random for each subject and replicate. The heavy tails make the weights
vanish smoothly at the edges of the cube, and for such periodic integrands a lattice converges faster than Sobol points.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_saem.compiler.native.formula import exp

MAX_LEVEL = 14  # a replicate has at most 2 ** MAX_LEVEL points
BLOCK = 500_000  # values in the largest array: fewer would suit the cache, but threads would queue for the GIL
_SIZE = 2**MAX_LEVEL
# Found by benchmarks/lattice.py.
_GENERATOR = np.array([
    1, 3367, 7057, 611, 351, 7861, 881, 3851, 6213, 5981, 4265, 6775, 1853, 2057, 6653, 149, 1617, 3789, 5935, 6345,
    2899, 1551, 3295, 3993, 5165, 2013, 57, 2473, 4205, 3001, 4243, 3451, 5243, 3491, 1275, 1363, 2239, 1383, 2533,
    3039, 763, 4395, 1153, 6687, 4023, 4293, 6541, 4909, 7691, 5809,
])  # fmt: skip
_FIRST_LEVELS = {1: 4, 2: 5, 3: 5}  # by the number of effects; with more it is the next figure
_FIRST_LEVEL = 6
_LEAST_SPAN = 8  # points: fewer would not fill the compiled kernels' lanes
_LOG_CAP = 300  # of a weight, so that its square is finite too
_WEIGHTLESS = 1e-100
_TINY = 1e-300  # keeps a subject with no weight at all from dividing by zero

# Each coordinate follows Tukey's lambda distribution, whose quantile and density are both closed forms. It is like a
# Student t with four to eight degrees of freedom and a quarter wider than the standard normal. With many effects it is
# narrower, or nearly every point would lie in some tail. These are its power and its width, by the number of effects.
_SHAPES = {1: (-0.12, 0.72), 2: (-0.12, 0.72), 3: (-0.04, 0.78), 4: (-0.04, 0.78), 5: (-0.04, 0.78)}


def _shape(d: int) -> tuple[float, float]:
    return _SHAPES.get(d, (-0.04, 0.55 + 1.1 / d))


class _Tables(NamedTuple):
    lattice: np.ndarray  # (effects, points), ordered so that its first 2ᵏ points are a lattice too
    point: np.ndarray  # of each cell
    log_density: np.ndarray
    normal_weight: np.ndarray  # the weight that a standard normal target would get
    log_odds: np.ndarray


@cache
def _tables(d: int) -> _Tables:
    cell = np.arange(_SIZE)
    reversed_bits = sum(((cell >> bit) & 1) << (MAX_LEVEL - 1 - bit) for bit in range(MAX_LEVEL))
    u = (cell + 0.5) / _SIZE
    power, width = _shape(d)
    point = width * (u**power - (1 - u) ** power) / power
    stretch = width * (u ** (power - 1) + (1 - u) ** (power - 1))
    normal = stretch * np.exp(-point * point / 2) / np.sqrt(2 * np.pi)
    return _Tables(_GENERATOR[:d, None] * reversed_bits % _SIZE, point, -np.log(stretch), normal, np.log(u / (1 - u)))


def first_level(d: int) -> int:
    """The base-2 logarithm of the fewest points that are worth using."""
    return _FIRST_LEVELS.get(d, _FIRST_LEVEL)


def blocks(which: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Some subjects in groups that fit a `BLOCK`, if each takes ``size`` values."""
    step = max(1, BLOCK // size)
    return (which[start : start + step] for start in range(0, len(which), step))


def span(width: int) -> int:
    """How many points of one subject fit a `BLOCK`, if each takes ``width`` values: a power of two."""
    return max(_LEAST_SPAN, 2 ** int(np.log2(BLOCK / width)))


def random_cells(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Independent points, or shifts of the lattice: (subjects, effects, draws)."""
    return rng.integers(0, _SIZE, shape)


def lattice(shifts: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The cells of points ``start:stop`` for each shift, one shift after another."""
    n, d, _ = shifts.shape
    cells = shifts[..., None] + _tables(d).lattice[:, None, start:stop]
    cells &= _SIZE - 1
    return cells.reshape(n, d, -1)


def locate(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points, (subjects, effects, draws), and their log densities, (subjects, draws)."""
    tables = _tables(cells.shape[1])
    return tables.point.take(cells, mode="clip"), tables.log_density.take(cells, mode="clip").sum(1)


def pilot(rng: np.random.Generator, n: int, d: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`locate` one new lattice for each subject."""
    return locate(pilot_cells(rng, n, d, size))


def pilot_cells(rng: np.random.Generator, n: int, d: int, size: int) -> np.ndarray:
    return lattice(random_cells(rng, (n, d, 1)), 0, size)


def log_odds(cells: np.ndarray) -> np.ndarray:
    """Of the middle of each cell, taken as a probability."""
    return _tables(cells.shape[1]).log_odds.take(cells, mode="clip")


def normal_weights(cells: np.ndarray) -> np.ndarray:
    """Their mean is one. A near-Gaussian target shares their error, so dividing by them removes most of it."""
    return _tables(cells.shape[1]).normal_weight.take(cells, mode="clip").prod(1)


def weights(log_weight: np.ndarray) -> np.ndarray:
    return exp(np.minimum(log_weight, _LOG_CAP))


def without_holes(out: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A kernel's outputs, with zeros at the points that have no weight: they may have no gradient either."""
    return out if np.isfinite(out.sum()) else np.where((weight > _WEIGHTLESS) & np.isfinite(out), out, 0)


def normalised(log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights that add to one for each subject, and its largest log weight."""
    top = np.maximum(log_weight.max(1), -1 / _TINY)
    weight = exp(log_weight - top[:, None]) + _TINY
    return weight / weight.sum(1, keepdims=True), top
