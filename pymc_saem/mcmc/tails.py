"""Standard coordinates with heavy tails: each is normal, or now and then Student t with two degrees of freedom.

Unlike the points of importance sampling, these need a density at any value, since a chain's state can lie anywhere.
"""

import math
from functools import cache

import numpy as np

from pymc_saem.compiler.native.formula import Operations, numerically

WIDTH = 1.3  # of the t distribution, whose draws would be wasted near the centre
_MOST_SHARE = 0.2  # of a coordinate's draws that are t: more would lower the acceptance of a near-Gaussian target
_TAILS_IN_A_DRAW = 0.3  # the mean number of t coordinates, so that most draws have none
_LARGEST_SQUARE = 1e40  # beyond which a product of densities could underflow
_CELLS = 2**14  # in the table of quantiles: few enough to stay in the cache
_WORTH_A_TABLE = 256  # draws for each subject
_NORMAL = 1 / math.sqrt(2 * math.pi)


def tail_share(d: int) -> float:
    """The chance that each of ``d`` coordinates is Student t."""
    return min(_MOST_SHARE, _TAILS_IN_A_DRAW / d)


def density(op: Operations, u: np.ndarray, share: float) -> np.ndarray:
    """Of one coordinate."""
    square = op("min", u * u, _LARGEST_SQUARE)
    base = square + 2 * WIDTH**2
    return (1 - share) * _NORMAL * op("exp", -0.5 * square) + share * WIDTH**2 / (base * op("sqrt", base))


def draw(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    """(subjects, effects, draws). Long runs pick from a table of quantiles, which is several times as fast."""
    share = tail_share(shape[1])
    if shape[2] >= _WORTH_A_TABLE:
        size = math.prod(shape)
        words = rng.integers(0, 2**64, math.ceil(size / 4), np.uint64)  # each picks four cells
        cells = words.view(np.uint16)[:size] & (_CELLS - 1)
        return _quantiles(share)[cells].reshape(shape)
    u = rng.standard_normal(shape)
    heavy = rng.random(shape) < share
    u[heavy] = WIDTH * rng.standard_t(2, np.count_nonzero(heavy))
    return u


def _distribution(u: np.ndarray, share: float) -> np.ndarray:
    normal = np.array([math.erfc(x) / 2 for x in (-u / np.sqrt(2)).tolist()])  # SciPy's takes long to import
    return (1 - share) * normal + share * (1 + u / np.sqrt(u * u + 2 * WIDTH**2)) / 2


@cache
def _quantiles(share: float) -> np.ndarray:
    """At the middle of each cell: interpolated on a grid that reaches past the lowest, then one Newton step."""
    levels = (np.arange(_CELLS // 2) + 0.5) / _CELLS
    grid = np.sinh(np.linspace(-7, 0, _CELLS // 4))
    lower = np.interp(levels, _distribution(grid, share), grid)
    lower -= (_distribution(lower, share) - levels) / density(numerically, lower, share)
    return np.concatenate([lower, -lower[::-1]])
