"""The variational proposal: for each subject, the full-rank Gaussian that maximises the evidence lower bound."""

from functools import cache

import numpy as np

from pymc_saem.core.gaussian import Gaussian, factor
from pymc_saem.mcmc.metropolis import SlopedTarget

_ITERATIONS, _TOLERANCE = 60, 1e-3


@cache
def standard_points(d: int, size: int) -> np.ndarray:
    """Fixed normal points, (d, size), in opposite pairs and with a covariance of exactly one."""
    half = np.random.default_rng(0).standard_normal((d, size // 2))
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.stack([half, -half], axis=2).reshape(d, -1)


def variational_gaussian(target: SlopedTarget, start: Gaussian) -> Gaussian:
    """ADVI's objective and reparametrised gradient, climbed by natural-gradient steps.

    The draws are fixed, so that the answer is a function of the target and the start alone. At the optimum the
    gradient g in standard coordinates u has E[g] = 0 and E[-g u'] = I.
    """
    law, (n, d) = start, start.mean.shape
    u, identity = standard_points(d, 64 * (1 + d)), np.eye(d)
    for _ in range(_ITERATIONS):
        value, slope = target(law.place(np.broadcast_to(u, (n, *u.shape))))
        white = law.root.transpose(0, 2, 1) @ slope
        # A point outside the support has no gradient: it pulls neither way.
        white = np.where(np.isfinite(value[:, None] + white), white, -u)
        pull, bend = white.mean(2), -white @ u.T / u.shape[1]
        excess = (bend + bend.transpose(0, 2, 1)) / 2 - identity
        size = np.sqrt(np.square(pull).sum(1) + np.square(excess).sum((1, 2)))
        if not size.max() > _TOLERANCE:
            break
        gain = 0.6 / np.maximum(1, size)  # which keeps the new precision definite
        root, inverse = factor(identity + gain[:, None, None] * excess)
        law = Gaussian(
            law.place(gain[:, None, None] * pull[:, :, None])[:, :, 0], law.root @ root, inverse @ law.inverse
        )
    return law
