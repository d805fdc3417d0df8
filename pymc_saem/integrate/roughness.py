"""Looks for kinks and jumps in the density, which derivatives do not see.

A jump in φ (a change point, a bolus after a lag) breaks the identity that the transport relies on. A jump in θ makes
the score wrong. A kink (an absolute value, absorption after a lag) hides curvature from a short difference.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem

_SUBJECTS = 32  # that are looked at: roughness belongs to the model, so a sample shows it
_WORK = 3e4  # operations of their densities, at most: a costly problem has many shards, and each looks at its own
_FEWEST = 4
_POINTS = 16  # on each line
_GRID = np.linspace(0, 1, _POINTS)
_REACH = 2.5  # standard deviations either way
_ZOOMS = 3  # after which an interval is 1/700 of a standard deviation long
_DEPTH = 5  # below a line's highest log density, roughness has too little weight to matter
_HOLE = 1e9  # the gap beside a point with no density
_TURN_WEIGHT = 1 / 8  # a change of slope by t within a width w moves the density by about t·w/8
_KINK = 0.05  # the least change of slope that counts, beyond...
_TYPICAL_TURNS = 5  # ...this many times the line's median change
_JUMP = 0.02  # the least change of the log density that counts, beyond what a kink explains

Line = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # positions, (lines, points) -> values and slopes


class Roughness(NamedTuple):
    kinks: bool = False
    jumps: bool = False


def _sample(problem: Problem) -> np.ndarray:
    count = int(np.clip(_WORK / (problem.cost + 1), _FEWEST, _SUBJECTS))
    return np.arange(count) * problem.n_subjects // count


def along_effects(rng: np.random.Generator, problem: Problem, theta: np.ndarray, about: Gaussian) -> Roughness:
    """Along a random line through each of some subjects' Gaussians."""
    if problem.smooth:
        return Roughness()
    problem = problem.exact
    which = _sample(problem)
    d = problem.n_effects
    about = about[which]
    u = rng.standard_normal((len(which), d, 1))
    direction = about.root @ (u / np.linalg.norm(u, axis=1, keepdims=True))

    def line(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        out = problem.evaluate("gradient", theta, about.mean[:, :, None] + direction * t[:, None], which)
        return out[:, 0], (out[:, 1 : 1 + d] * direction).sum(1)

    return _zoom(line, len(which))


def along_parameters(
    problem: Problem, kernel: str, theta: np.ndarray, phi: np.ndarray, directions: np.ndarray
) -> Roughness:
    """Along each column of ``directions``, for the sum over some subjects, each held at its φ."""
    if problem.smooth or not directions.size:
        return Roughness()
    problem = problem.exact
    which = np.unique(_sample(problem))
    lines = directions.shape[1]
    phi = np.repeat(phi[which, :, None], lines * _POINTS, axis=2)

    def line(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        thetas = theta[:, None] + (directions[:, :, None] * t).reshape(len(directions), -1)
        out = problem.evaluate(kernel, thetas, phi, which).sum(0).reshape(-1, lines, _POINTS)
        return out[0], (out[1 + problem.n_effects :] * directions[:, :, None]).sum(0)

    return _zoom(line, lines)


def _zoom(line: Line, lines: int) -> Roughness:
    """Narrow in on each line's roughest interval. What is smooth soon looks straight; a kink or a jump does not."""
    start = np.full(lines, -_REACH)
    width = 2 * _REACH
    for zoom in range(_ZOOMS):
        value, slope = line(start[:, None] + width * _GRID)
        width /= _POINTS - 1
        if zoom == 0:
            floor = np.nan_to_num(value, nan=-np.inf, neginf=-np.inf).max(1, keepdims=True) - _DEPTH
        matters = np.fmax(value[:, 1:], value[:, :-1]) > floor
        gap = np.abs(np.diff(value) - width * (slope[:, 1:] + slope[:, :-1]) / 2)
        gap = np.where(matters, np.nan_to_num(gap, nan=_HOLE, posinf=_HOLE), 0)
        turn = np.nan_to_num(np.abs(np.diff(slope)), posinf=0)
        typical = np.median(turn, axis=1)  # also where it does not matter, or a steep wall would look like a kink
        turn = np.where(matters, turn, 0)
        unusual = gap + _TURN_WEIGHT * width * np.abs(turn - typical[:, None]) * matters
        start = start + width * unusual.argmax(1)
    kinks = turn.max(1) > _KINK + _TYPICAL_TURNS * typical
    jumps = gap.max(1) > _JUMP + width * turn.max(1)
    return Roughness(bool(kinks.any()), bool(jumps.any()))
