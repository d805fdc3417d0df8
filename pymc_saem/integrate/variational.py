"""The variational proposal: for each subject, the full-rank Gaussian that maximises the evidence lower bound."""

from functools import cache

import numpy as np

from pymc_saem.core.gaussian import Gaussian, factor
from pymc_saem.mcmc.metropolis import SlopedTarget

_ITERATIONS = 60
_TOLERANCE = 1e-3  # of a step in standard coordinates: far below what changes an acceptance rate
_POINTS = 64  # for the mean and for each effect
_LONGEST_STEP = 0.6  # below one, which keeps the new precision definite


@cache
def standard_points(d: int, size: int) -> np.ndarray:
    """Fixed normal points, (d, size), in opposite pairs and with a covariance of exactly one."""
    half = np.random.default_rng(0).standard_normal((d, size // 2))
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.stack([half, -half], axis=2).reshape(d, -1)


def variational_gaussian(target: SlopedTarget, start: Gaussian) -> Gaussian:
    """ADVI's objective and reparametrised gradient, climbed by natural-gradient steps.

    The draws are fixed, so that the answer is a function of the target and the start alone.
    """
    d = start.mean.shape[1]
    u = standard_points(d, _POINTS * (1 + d))
    gaussian = start
    for _ in range(_ITERATIONS):
        pull, excess = _natural_gradient(target, gaussian, u)
        size = np.sqrt(np.square(pull).sum(1) + np.square(excess).sum((1, 2)))
        if not size.max() > _TOLERANCE:
            break
        gain = (_LONGEST_STEP / np.maximum(1, size))[:, None, None]
        mean = gaussian.place(gain * pull[:, :, None])[:, :, 0]
        root, inverse = factor(np.eye(d) + gain * excess)
        gaussian = Gaussian(mean, gaussian.root @ root, inverse @ gaussian.inverse)
    return gaussian


def _natural_gradient(target: SlopedTarget, gaussian: Gaussian, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E[g] and E[-g u'] - I, where g is the target's gradient in standard coordinates u. Both vanish at the optimum."""
    n, d = gaussian.mean.shape
    value, slope = target(gaussian.place(np.broadcast_to(u, (n, *u.shape))))
    white = gaussian.root.transpose(0, 2, 1) @ slope
    # A point outside the support has no gradient: it pulls neither way.
    white = np.where(np.isfinite(value[:, None] + white), white, -u)
    bend = -white @ u.T / u.shape[1]
    return white.mean(2), (bend + bend.transpose(0, 2, 1)) / 2 - np.eye(d)
