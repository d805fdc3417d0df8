"""The Metropolis-adjusted Langevin algorithm."""

from collections.abc import Callable

import numpy as np

from pymc_saem.mcmc.metropolis import Move, State, metropolis

ACCEPTANCE = 0.57

SlopedTarget = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # φ -> its log density and gradient


def mala(rng: np.random.Generator, state: State, target: SlopedTarget, sd: np.ndarray) -> Move:
    """Propose N(φ + sd² ∇log p(φ) / 2, sd²), with the drift uphill. ``sd`` is (subjects, effects)."""
    sd, u = sd[:, :, None], rng.standard_normal(state.phi.shape)
    drift = sd * target(state.phi)[1] / 2
    phi = state.phi + sd * (drift + u)
    log_density, slope = target(phi)
    back = u + drift + sd * slope / 2
    return metropolis(rng, state, State(phi, log_density), 0.5 * (np.square(u) - np.square(back)).sum(1))
