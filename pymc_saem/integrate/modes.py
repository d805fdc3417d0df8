"""Gaussian approximations at each subject's mode, by Newton's method for all subjects at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_saem.compiler.native.products import matmul
from pymc_saem.core.gaussian import Gaussian, factor
from pymc_saem.core.problem import Problem

Curvature = Callable[[Gaussian, Any], tuple[np.ndarray, np.ndarray, np.ndarray]]  # value, gradient, minus the Hessian
Value = Callable[[np.ndarray, Any], np.ndarray]

# Steps longer than Newton's get down the walls of an exponential hazard or rate.
_LENGTHS = np.array([1, 2.5, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5])


def conditional_gaussian(
    problem: Problem, theta: np.ndarray, start: Gaussian, linearised: bool, steps: int = 50, tolerance: float = 0.05
) -> tuple[Gaussian, np.ndarray]:
    """nlme-IMH's proposal (Karimi, Lavielle and Moulines, Propositions 1 and 2), and the log density at its mean.

    The search ends with a last full step once the mode is within sqrt(tolerance) standard deviations.
    """
    d = problem.n_effects

    def laplace(at: Gaussian, which: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        step = 1e-5 / np.sqrt(np.square(at.inverse).sum(1))
        step = (at.mean + np.maximum(step, 1e-12 * np.abs(at.mean))) - at.mean
        out = problem.evaluate("gradient", theta, at.mean[:, :, None] + step[:, :, None] * np.eye(d, d + 1, 1), which)
        slope = out[:, 1 : 1 + d]
        bend = (slope[:, :, :1] - slope[:, :, 1:]) / step[:, None]
        return out[:, 0, 0], slope[:, :, 0], (bend + bend.transpose(0, 2, 1)) / 2

    def gauss_newton(at: Gaussian, which: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return problem.curvature("linearised", theta, at.mean, which)

    curvature = gauss_newton if linearised else laplace
    return _newton(curvature, lambda phi, which: problem.value(theta, phi, which), start, steps, tolerance)


def prior_gaussian(problem: Problem, theta: np.ndarray, start: Gaussian) -> Gaussian:
    """The law of φ given θ if it is Gaussian, and its Laplace approximation if not."""
    return _newton(
        lambda at, which: problem.curvature("prior", theta, at.mean, which),
        lambda phi, which: problem.evaluate("prior", theta, phi, which)[:, 0],
        start,
        steps=30,
        tolerance=np.inf if problem.gaussian_prior else 1e-3,
    )[0]


def best_gaussian(
    problem: Problem, theta: np.ndarray, found: tuple[Gaussian, np.ndarray], start: Gaussian, linearised: bool
) -> tuple[Gaussian, np.ndarray]:
    """Search again from another start, and keep the higher mode."""
    other, peak = conditional_gaussian(problem, theta, start, linearised)
    better = peak > found[1] + 0.1
    return found[0].updated(better, other[better]), np.where(better, peak, found[1])


def _newton(
    curvature: Curvature, value: Value, start: Gaussian, steps: int, tolerance: float
) -> tuple[Gaussian, np.ndarray]:
    which: Any = slice(None)
    at = start
    for iteration in range(steps):
        height, slope, precision = curvature(at, which)
        root, inverse = _definite(precision, at)
        white = matmul(slope[:, None], root)
        step, distance = (root * white).sum(2), np.square(white).sum((1, 2))
        near = distance <= tolerance
        length, gain = near.astype(float), np.where(near, distance / 2, 0)
        far = np.flatnonzero(~near & (distance < np.inf))
        searching = far if iteration == 0 else which[far]
        if len(far):
            # Far from the mode a quadratic model is poor, so long steps are tried at a bounded length first.
            lengths = _LENGTHS * np.minimum(1, 1e3 / np.sqrt(distance[far, None]))
            heights = value(at.mean[far, :, None] + step[far, :, None] * lengths[:, None], searching)
            gain[far] = np.fmax(heights.max(1) - height[far], 0)
            length[far] = lengths[np.arange(len(far)), heights.argmax(1)] * (gain[far] > 0)
        at = Gaussian(at.mean + length[:, None] * np.where(length[:, None] > 0, step, 0), root, inverse)
        if iteration == 0:
            result, peak = at, height + gain
        else:
            result, peak[which] = result.updated(which, at), height + gain
        moving = gain[far] > 1e-3 * min(tolerance, 1)
        if not moving.any():
            break
        which, at = searching[moving], at[far[moving]]
    return result, peak


def _definite(precision: np.ndarray, previous: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """Factor each matrix. Negative curvature counts as positive, and a matrix that is not finite keeps the last one."""
    root, inverse = factor(precision)
    if np.isfinite(root.sum() + inverse.sum()):
        return root, inverse
    bad = np.flatnonzero(~np.isfinite((root + inverse).sum((1, 2))))
    old = previous[bad]
    white = matmul(matmul(old.root.transpose(0, 2, 1), precision[bad]), old.root)
    white[~np.isfinite(white.sum((1, 2)))] = np.eye(root.shape[1])
    values, vectors = np.linalg.eigh(white)
    values = np.abs(values)
    values = np.where(values == 0, 1, np.maximum(values, np.maximum(0.1, 1e-10 * values.max(1, keepdims=True))))
    new_root, new_inverse = factor(matmul(vectors * values[:, None], vectors.transpose(0, 2, 1)))
    root[bad], inverse[bad] = matmul(old.root, new_root), matmul(new_inverse, old.inverse)
    return root, inverse
