"""Quasi-random points from a product of heavy-tailed laws.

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
def _tables(d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The lattice, ordered so that its first 2ᵏ points are one too; and each cell's point, log density and weight.

    The law is Tukey's lambda, whose quantile and density are both closed forms. It is like a Student t with four to
    eight degrees of freedom, a quarter wider than the standard normal, and narrower where many dimensions would waste
    its points. The weight is the one that a standard normal target would get.
    """
    k = np.arange(_SIZE)
    order = sum(((k >> bit) & 1) << (MAX_LEVEL - 1 - bit) for bit in range(MAX_LEVEL))
    u = (k + 0.5) / _SIZE
    power, width = (-0.12, 0.72) if d <= 2 else (-0.04, 0.78 if d <= 5 else 0.55 + 1.1 / d)
    point = width * (u**power - (1 - u) ** power) / power
    stretch = width * (u ** (power - 1) + (1 - u) ** (power - 1))
    normal = stretch * np.exp(-point * point / 2) / np.sqrt(2 * np.pi)
    return _GENERATOR[:d, None] * order % _SIZE, point, -np.log(stretch), normal


def random_cells(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Independent points, or shifts of the lattice: (subjects, effects, draws)."""
    return rng.integers(0, _SIZE, shape)


def lattice(shifts: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The cells of points ``start:stop`` for each shift, one shift after another."""
    n, d, _ = shifts.shape
    cells = shifts[..., None] + _tables(d)[0][:, None, start:stop]
    cells &= _SIZE - 1
    return cells.reshape(n, d, -1)


def locate(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points, (subjects, effects, draws), and their log densities, (subjects, draws)."""
    _, point, log_density, _ = _tables(cells.shape[1])
    return point.take(cells, mode="clip"), log_density.take(cells, mode="clip").sum(1)


def normal_weights(cells: np.ndarray) -> np.ndarray:
    """Their mean is one. A near-Gaussian target shares their error, so dividing by them removes most of it."""
    return _tables(cells.shape[1])[3].take(cells, mode="clip").prod(1)
