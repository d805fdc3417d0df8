"""Looks for kinks and jumps in the density, which derivatives do not see.

A jump in φ (a change point, a bolus after a lag) breaks the identity that the transport relies on. A jump in θ makes
the score wrong. A kink (an absolute value, absorption after a lag) hides curvature from a short difference.
"""

from collections.abc import Callable

import numpy as np

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.shards import Shard

_SUBJECTS, _POINTS = 32, 16
_GRID = np.linspace(0, 1, _POINTS)

Line = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # positions, (lines, points) -> values and slopes


def _sample(shard: Shard) -> np.ndarray:
    n = shard.problem.n_subjects
    return np.arange(_SUBJECTS) * n // _SUBJECTS


def along_effects(shard: Shard, law: Gaussian) -> tuple[bool, bool]:
    """Whether there is a kink, and a jump, along some line through a subject's ``law``."""
    if shard.problem.smooth:
        return False, False
    which, d = _sample(shard), shard.problem.n_effects
    law, u = law[which], shard.rng.standard_normal((_SUBJECTS, d, 1))
    direction = law.root @ (u / np.linalg.norm(u, axis=1, keepdims=True))

    def line(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        out = shard.problem.evaluate("gradient", shard.theta, law.mean[:, :, None] + direction * t[:, None], which)
        return out[:, 0], (out[:, 1 : 1 + d] * direction).sum(1)

    return _zoom(line, _SUBJECTS)


def along_parameters(shard: Shard, directions: np.ndarray) -> tuple[bool, bool]:
    """The same for the sum over subjects at their conditional means, along each column of ``directions``."""
    if shard.problem.smooth:
        return False, False
    which, d, lines = np.unique(_sample(shard)), shard.problem.n_effects, directions.shape[1]
    phi = np.repeat(shard.proposal.mean[which, :, None], lines * _POINTS, axis=2)

    def line(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        thetas = shard.theta[:, None] + (directions[:, :, None] * t).reshape(len(directions), -1)
        out = shard.problem.evaluate("gradient", thetas, phi, which).sum(0).reshape(-1, lines, _POINTS)
        return out[0], (out[1 + d :] * directions[:, :, None]).sum(0)

    return _zoom(line, lines)


def _zoom(line: Line, lines: int) -> tuple[bool, bool]:
    """Narrow in on each line's roughest interval. What is smooth soon looks straight; a kink or a jump does not."""
    start, width = np.full(lines, -2.5), 5.0
    for level in range(3):
        value, slope = line(start[:, None] + width * _GRID)
        width /= _POINTS - 1
        if level == 0:
            floor = np.nan_to_num(value, nan=-np.inf, neginf=-np.inf).max(1, keepdims=True) - 5
        matters = np.fmax(value[:, 1:], value[:, :-1]) > floor
        gap = np.abs(np.diff(value) - width * (slope[:, 1:] + slope[:, :-1]) / 2)
        gap = np.where(matters, np.nan_to_num(gap, nan=1e9, posinf=1e9), 0)
        turn = np.where(matters, np.nan_to_num(np.abs(np.diff(slope)), posinf=0), 0)
        start = start + width * (
            gap + width * np.abs(turn - np.median(turn, axis=1, keepdims=True)) / 8 * matters
        ).argmax(1)
    sharp = turn.max(1) > 0.05 + 5 * np.median(turn, axis=1)
    return bool(sharp.any()), bool((gap.max(1) > 0.02 + width * turn.max(1)).any())
