"""Standard coordinates with heavy tails: each is normal, or now and then Student t with two degrees of freedom."""

import math
from functools import cache

import numpy as np
from scipy.special import ndtr

WIDTH = 1.3  # of the t law
_CELLS = 2**14  # few enough to stay in the cache
_MANY = 256  # draws for each subject, from which a table of quantiles is used


def tail_share(d: int) -> float:
    """Smaller with more coordinates, so that most draws have none in a tail."""
    return min(0.2, 0.3 / d)


def log_density(u: np.ndarray) -> np.ndarray:
    """(subjects, effects, draws) -> (subjects, draws)."""
    density = _density(u, tail_share(u.shape[1]))
    # A product of a few cannot underflow, and spares logarithms.
    return np.add.reduce([np.log(density[:, first : first + 4].prod(1)) for first in range(0, u.shape[1], 4)])


def draw(rng: np.random.Generator, shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Points and their log densities. Long runs pick among 16,384 quantiles, which is several times as fast."""
    share = tail_share(shape[1])
    if shape[2] >= _MANY:
        size, (quantiles, log_densities) = math.prod(shape), _table(share)
        bits = rng.integers(0, 2**64, (size + 3) // 4, np.uint64)
        cells = (bits.view(np.uint16)[:size] & (_CELLS - 1)).astype(np.intp).reshape(shape)
        return quantiles.take(cells, mode="wrap"), log_densities.take(cells, mode="wrap").sum(1)
    u, heavy = rng.standard_normal(shape), rng.random(shape) < share
    u[heavy] = WIDTH * rng.standard_t(2, np.count_nonzero(heavy))
    return u, log_density(u)


def _density(u: np.ndarray, share: float) -> np.ndarray:
    square = np.minimum(u * u, 1e50)
    base = square + 2 * WIDTH**2
    normal = np.exp(-0.5 * np.minimum(square, 1400))
    return (1 - share) / np.sqrt(2 * np.pi) * normal + share * WIDTH**2 / (base * np.sqrt(base))


@cache
def _table(share: float) -> tuple[np.ndarray, np.ndarray]:
    def distribution(u: np.ndarray) -> np.ndarray:
        return (1 - share) * ndtr(u) + share * (1 + u / np.sqrt(u * u + 2 * WIDTH**2)) / 2

    levels, grid = (np.arange(_CELLS // 2) + 0.5) / _CELLS, np.sinh(np.linspace(-7, 0, 4096))
    lower = np.interp(levels, distribution(grid), grid)
    lower -= (distribution(lower) - levels) / _density(lower, share)
    quantiles = np.concatenate([lower, -lower[::-1]])
    return quantiles, np.log(_density(quantiles, share))
