"""Gaussian approximations at each subject's mode, by Newton's method for all subjects at once."""

from collections.abc import Callable

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.native.products import matmul
from pymc_saem.core.gaussian import Gaussian, factor
from pymc_saem.core.problem import Problem

HIGHER = 0.1  # the log density by which a mode must beat another to take its place: searches stop short by less
_STEPS = 50  # enough to come from the prior's centre
_TOLERANCE = 0.05  # the squared distance to the mode, in standard deviations, from which one full step is trusted
_PRIOR_STEPS = 30
_PRIOR_TOLERANCE = 1e-3  # tight, because changes of the prior's Gaussian are used to tell what a parameter does
# The lengths tried, as multiples of Newton's. The long one gets down the walls of an exponential hazard or rate.
_LENGTHS = np.array([1, 2.5, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5])
_LONGEST = 1e3  # standard deviations: so far from the mode a quadratic model says nothing of the length
_STALLED = 1e-3  # a search ends when a step gains less than this share of the tolerance
_DIFFERENCE = 1e-5  # of a standard deviation: the step by which a gradient is differenced
_RESOLVED = 1e-12  # of φ: a shorter step would be lost in its rounding
_FLATTEST = 0.1  # of the last curvature: a repaired one stays above it, so that the Gaussian widens gradually
_CONDITION = 1e-10  # the least eigenvalue of a repaired curvature, against its largest


@frozen
class _Surface:
    """A log density of φ. Each function's last argument is the positions of the subjects in question."""

    value: Callable[[np.ndarray, np.ndarray], np.ndarray]
    # At a Gaussian's mean: the value, the gradient, and minus the Hessian.
    curvature: Callable[[Gaussian, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


def conditional_gaussian(
    problem: Problem,
    theta: np.ndarray,
    start: Gaussian,
    linearised: bool,
    steps: int = _STEPS,
    tolerance: float = _TOLERANCE,
) -> tuple[Gaussian, np.ndarray]:
    """nlme-IMH's proposal (Karimi, Lavielle and Moulines, Propositions 1 and 2), and the log density at its mean.

    The search ends with a last full step once the mode is within sqrt(tolerance) standard deviations.
    """
    d = problem.n_effects

    def laplace(at: Gaussian, which: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        step = problem.resolvable(_DIFFERENCE) / np.sqrt(np.square(at.inverse).sum(1))
        step = (at.mean + np.maximum(step, _RESOLVED * np.abs(at.mean))) - at.mean
        out = problem.evaluate("gradient", theta, at.mean[:, :, None] + step[:, :, None] * np.eye(d, d + 1, 1), which)
        slope = out[:, 1 : 1 + d]
        bend = (slope[:, :, :1] - slope[:, :, 1:]) / step[:, None]
        return out[:, 0, 0], slope[:, :, 0], (bend + bend.mT) / 2

    def gauss_newton(at: Gaussian, which: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return problem.curvature("linearised", theta, at.mean, which)

    surface = _Surface(lambda phi, which: problem.value(theta, phi, which), gauss_newton if linearised else laplace)
    return _climb(surface, start, steps, tolerance)


def prior_gaussian(problem: Problem, theta: np.ndarray, start: Gaussian) -> Gaussian:
    """The distribution of φ given θ if it is Gaussian, and its Laplace approximation if not."""
    surface = _Surface(
        lambda phi, which: problem.evaluate("prior", theta, phi, which)[:, 0],
        lambda at, which: problem.curvature("prior", theta, at.mean, which),
    )
    return _climb(surface, start, _PRIOR_STEPS, np.inf if problem.gaussian_prior else _PRIOR_TOLERANCE)[0]


def best_gaussian(
    problem: Problem, theta: np.ndarray, found: tuple[Gaussian, np.ndarray], start: Gaussian, linearised: bool
) -> tuple[Gaussian, np.ndarray]:
    """Search again from another start, and keep the higher mode."""
    modes, peak = found
    other, other_peak = conditional_gaussian(problem, theta, start, linearised)
    better = other_peak > peak + HIGHER
    return modes.updated(better, other[better]), np.where(better, other_peak, peak)


def _climb(surface: _Surface, start: Gaussian, steps: int, tolerance: float) -> tuple[Gaussian, np.ndarray]:
    """Newton's steps, for each subject until it has arrived."""
    modes, peak, searching = _step(surface, start, np.arange(len(start.mean)), tolerance)
    for _ in range(steps - 1):
        if not len(searching):
            break
        which = searching
        moved, height, searching = _step(surface, modes[which], which, tolerance)
        modes = modes.updated(which, moved)
        peak[which] = height
    return modes, peak


def _step(
    surface: _Surface, at: Gaussian, which: np.ndarray, tolerance: float
) -> tuple[Gaussian, np.ndarray, np.ndarray]:
    """The Gaussians after one step, the log density at their means, and the subjects that must go on."""
    height, slope, precision = surface.curvature(at, which)
    root, inverse = _definite(precision, at)
    white = matmul(slope[:, None], root)
    step = (root * white).sum(2)
    distance = np.square(white).sum((1, 2))

    near = distance <= tolerance
    length = near.astype(float)
    gain = np.where(near, distance / 2, 0)
    far = np.flatnonzero(~near & (distance < np.inf))
    if len(far):
        lengths = _LENGTHS * np.minimum(1, _LONGEST / np.sqrt(distance[far, None]))
        heights = surface.value(at.mean[far, :, None] + step[far, :, None] * lengths[:, None], which[far])
        gain[far] = np.fmax(heights.max(1) - height[far], 0)
        length[far] = lengths[np.arange(len(far)), heights.argmax(1)] * (gain[far] > 0)

    mean = at.mean + length[:, None] * np.where(length[:, None] > 0, step, 0)
    rising = far[gain[far] > _STALLED * min(tolerance, 1)]
    return Gaussian(mean, root, inverse), height + gain, which[rising]


def _definite(precision: np.ndarray, previous: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """Factor each matrix. Negative curvature counts as positive, and a matrix that is not finite keeps the last one."""
    root, inverse = factor(precision)
    if np.isfinite(root.sum() + inverse.sum()):
        return root, inverse
    bad = np.flatnonzero(~np.isfinite((root + inverse).sum((1, 2))))
    old = previous[bad]
    white = matmul(matmul(old.root.mT, precision[bad]), old.root)
    white[~np.isfinite(white.sum((1, 2)))] = np.eye(root.shape[1])
    values, vectors = np.linalg.eigh(white)
    values = np.abs(values)
    floor = np.maximum(_FLATTEST, _CONDITION * values.max(1, keepdims=True))
    values = np.where(values == 0, 1, np.maximum(values, floor))
    new_root, new_inverse = factor(matmul(vectors * values[:, None], vectors.mT))
    root[bad] = matmul(old.root, new_root)
    inverse[bad] = matmul(new_inverse, old.inverse)
    return root, inverse
