"""Points about the joint mode, in the coordinates in which Laplace's approximation is a standard normal distribution.

The shared effects are drawn in opposite pairs. With each draw, every block has a randomly shifted grid of its own.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.tied.units import Units

_WIDER = 0.6  # a block's grid is wider by this share, over its number of effects: its true tails are the prior's
_EDGE = 1e-12  # keeps a quantile finite


@frozen
class Sample:
    units: Units
    inner: np.ndarray  # (effects of the blocks, draws, points)
    outer: np.ndarray  # (shared effects, draws)
    offsets: np.ndarray  # (units, draws, points): the log of a point's share of its unit, over its normal density
    centre: np.ndarray  # (effects,), which is added to every point

    @classmethod
    def draw(cls, units: Units, centre: np.ndarray, pairs: int, points: int, rng: np.random.Generator) -> "Sample":
        outer = rng.standard_normal((len(centre) - units.n_inner, pairs))
        block = units.effects.of[: units.n_inner]
        shifts = rng.random((units.n_inner, pairs, 1))
        standard = ndtri(np.clip((_grid(block, points)[:, None] + shifts) % 1, _EDGE, 1 - _EDGE))
        inner = standard * (1 + _WIDER / units.sizes[block])[:, None, None]

        # The shares of a unit's points add up to one, so a normal distribution is integrated without error.
        shared = np.broadcast_to(outer[:, :, None], (len(outer), pairs, points))
        proposed = units.effects.sum(np.concatenate([standard, shared]) ** 2) / 2
        shares = proposed - units.effects.sum(np.concatenate([inner, shared]) ** 2) / 2
        offsets = proposed - normalised(shares)[0][:, :, None]
        return cls(units, _with_opposites(inner), _with_opposites(outer), offsets.repeat(2, axis=1), centre)

    @property
    def draws(self) -> int:
        return int(self.offsets.shape[1])

    @property
    def points(self) -> int:
        return int(self.offsets.shape[2])

    def parts(self, draws: int) -> Iterator["Sample"]:
        """Of so many draws each."""
        for first in range(0, self.draws, draws):
            some = slice(first, first + draws)
            yield replace(self, inner=self.inner[:, some], outer=self.outer[:, some], offsets=self.offsets[:, some])

    def white(self) -> np.ndarray:
        """(effects, draws times points)."""
        shared = np.broadcast_to(self.outer[:, :, None], (len(self.outer), self.draws, self.points))
        return np.concatenate([self.inner, shared]).reshape(len(self.centre), -1) + self.centre[:, None]

    def resampled(self, weights: np.ndarray, shares: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """(effects, count), by the weights of the draws, (subjects, draws), and the shares of each unit's points."""
        units = self.units
        draw = rng.permuted(_systematic(weights, count, rng), axis=1)[units.units.of]
        blocks = np.arange(units.n_blocks)[:, None]
        uniform = rng.random((units.n_blocks, count))
        point = np.zeros(uniform.shape, int)
        for share in np.moveaxis(shares[:, :, :-1], 2, 0):
            uniform -= share[blocks, draw[: units.n_blocks]]
            point += uniform > 0
        block, subject = np.split(units.effects.of, [units.n_inner])
        inner = self.inner[np.arange(len(block))[:, None], draw[block], point[block]]
        return np.vstack([inner, np.take_along_axis(self.outer, draw[subject], axis=1)]) + self.centre[:, None]


def normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the sum of the exponentials along the last axis, and their shares of it. NaN has none."""
    logs = np.where(logs < np.inf, logs, -np.inf)
    peak = np.nan_to_num(logs.max(-1, keepdims=True), neginf=0)
    shares = np.exp(logs - peak)
    total = shares.sum(-1, keepdims=True)
    shares /= np.where(total > 0, total, 1)
    return (np.log(total) + peak)[..., 0], shares


def _with_opposites(x: np.ndarray) -> np.ndarray:
    return np.stack([x, -x], axis=2).reshape(len(x), 2 * x.shape[1], *x.shape[2:])


def _grid(block: np.ndarray, points: int) -> np.ndarray:
    """(effects, points) in the unit interval: Sobol's points, whose first coordinate is evenly spaced."""
    order = np.argsort(block, kind="stable")
    coordinate = np.empty(len(block), int)
    coordinate[order] = np.arange(len(block)) - np.searchsorted(block[order], block[order])
    if not coordinate.any():
        return np.tile(np.arange(points) / points, (len(block), 1))
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(int(coordinate.max()) + 1, scramble=False).random(points).T[coordinate])


def _systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's positions, each about as often as its weight says."""
    ends = np.floor(np.cumsum(weights, axis=1) * count + rng.random((len(weights), 1))).astype(int).clip(0, count)
    ends[:, -1] = count
    positions = np.tile(np.arange(weights.shape[1]), len(weights))
    return positions.repeat(np.diff(ends, axis=1, prepend=0).ravel()).reshape(len(weights), count)
