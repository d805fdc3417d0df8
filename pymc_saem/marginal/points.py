"""Quasi-random points from a product of Student t laws with four degrees of freedom.

They come from a rank-1 lattice, shifted at random for each subject and replicate. The heavy tails make the weights
vanish smoothly at the edges of the cube, and for such periodic integrands a lattice converges faster than Sobol points.
"""

from functools import cache

import numpy as np

MAX_LEVEL = 14  # a replicate has at most 2 ** MAX_LEVEL points
_SIZE = 2**MAX_LEVEL
# Found by benchmarks/lattice.py.
_GENERATOR = np.array([
    1, 3367, 7057, 611, 351, 7861, 881, 3851, 6213, 5981, 4265, 6775, 1853, 2057, 6653, 149, 1617, 3789, 5935, 6345,
    2899, 1551, 3295, 3993, 5165, 2013, 57, 2473, 4205, 3001, 4243, 3451, 5243, 3491, 1275, 1363, 2239, 1383, 2533,
    3039, 763, 4395, 1153, 6687, 4023, 4293, 6541, 4909, 7691, 5809,
])  # fmt: skip


@cache
def _tables(d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lattice, ordered so that its first 2ᵏ points are one too; each cell's quantile; its log density."""
    k = np.arange(_SIZE)
    order = sum(((k >> bit) & 1) << (MAX_LEVEL - 1 - bit) for bit in range(MAX_LEVEL))
    u = (k + 0.5) / _SIZE
    root = np.sqrt(4 * u * (1 - u))
    t = 2 * np.sign(u - 0.5) * np.sqrt(np.cos(np.arccos(root) / 3) / root - 1)
    width = 1.0 if d <= 5 else 0.9  # in many dimensions a wide proposal wastes most of its points
    log_density = np.log(3 / 8 / width) - 2.5 * np.log1p(t * t / 4)
    return _GENERATOR[:d, None] * order % _SIZE, width * t, log_density


def random_shifts(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.integers(0, _SIZE, shape)


def from_cells(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points, (subjects, effects, draws), and their log densities, (subjects, draws)."""
    _, quantile, log_density = _tables(cells.shape[1])
    return quantile.take(cells), log_density.take(cells).sum(1)


def lattice(shifts: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Points ``start:stop`` of each replicate, one replicate after another. ``shifts`` is (subjects, effects, replicates)."""
    n, d, _ = shifts.shape
    cells = shifts[..., None] + _tables(d)[0][:, None, start:stop]
    cells &= _SIZE - 1
    return from_cells(cells.reshape(n, d, -1))


def log_density(u: np.ndarray) -> np.ndarray:
    width = 1.0 if u.shape[1] <= 5 else 0.9
    return (np.log(3 / 8 / width) - 2.5 * np.log1p(np.square(u / width) / 4)).sum(1)
