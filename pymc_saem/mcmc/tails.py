"""Standard coordinates with heavy tails: each is normal, or now and then Student t with two degrees of freedom."""

import math
from functools import cache
from typing import Any

import numpy as np

from pymc_saem.compiler.native.formula import Operations, numerically

WIDTH = 1.3  # of the t law
_NORMAL = 1 / math.sqrt(2 * math.pi)
_CELLS = 2**14  # few enough to stay in the cache
_MANY = 256  # draws for each subject, from which a table of quantiles is used


def tail_share(d: int) -> float:
    """Smaller with more coordinates, so that most draws have none in a tail."""
    return min(0.2, 0.3 / d)


def density(op: Operations, u: Any, share: Any) -> Any:
    """Of one coordinate."""
    square = op("min", u * u, 1e40)
    base = square + 2 * WIDTH**2
    return (1 - share) * _NORMAL * op("exp", -0.5 * square) + share * WIDTH**2 / (base * op("sqrt", base))


def draw(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    """(subjects, effects, draws). Long runs pick among 16,384 quantiles, which is several times as fast."""
    share = tail_share(shape[1])
    if shape[2] >= _MANY:
        size = math.prod(shape)
        cells = rng.integers(0, 2**64, (size + 3) // 4, np.uint64).view(np.uint16)[:size] & (_CELLS - 1)
        return _quantiles(share)[cells].reshape(shape)
    u, heavy = rng.standard_normal(shape), rng.random(shape) < share
    u[heavy] = WIDTH * rng.standard_t(2, np.count_nonzero(heavy))
    return u


@cache
def _quantiles(share: float) -> np.ndarray:
    def distribution(u: np.ndarray) -> np.ndarray:
        normal = np.array([math.erfc(x) / 2 for x in (-u / np.sqrt(2)).tolist()])  # SciPy's takes long to import
        return (1 - share) * normal + share * (1 + u / np.sqrt(u * u + 2 * WIDTH**2)) / 2

    levels, grid = (np.arange(_CELLS // 2) + 0.5) / _CELLS, np.sinh(np.linspace(-7, 0, 4096))
    lower = np.interp(levels, distribution(grid), grid)
    lower -= (distribution(lower) - levels) / density(numerically, lower, share)
    return np.concatenate([lower, -lower[::-1]])
