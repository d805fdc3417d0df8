"""The Metropolis-adjusted Langevin algorithm."""

import numpy as np

from pymc_saem.mcmc.kernel import Conditional, Transition, adapt
from pymc_saem.mcmc.metropolis import Move, SlopedTarget, State, metropolis

ACCEPTANCE = 0.57  # the most efficient rate for Langevin moves in many dimensions


def mala(rng: np.random.Generator, state: State, target: SlopedTarget, sd: np.ndarray) -> Move:
    """Propose N(φ + sd² ∇log p(φ) / 2, sd²), with the drift uphill. ``sd`` is (subjects, effects)."""
    sd = sd[:, :, None]
    u = rng.standard_normal(state.phi.shape)
    _, slope = target(state.phi)
    drift = sd * slope / 2
    phi = state.phi + sd * (drift + u)
    log_density, new_slope = target(phi)
    back = u + drift + sd * new_slope / 2  # minus the u that would lead back
    correction = 0.5 * (np.square(u) - np.square(back)).sum(1)
    return metropolis(rng, state, State(phi, log_density), correction)


def adaptive(rng: np.random.Generator, given: Conditional, state: State, scale: np.ndarray, gain: float) -> Transition:
    """Steps in proportion to the prior's standard deviations."""
    move = mala(rng, state, given.with_gradient, scale[:, -1:] * given.prior.sd)
    return Transition(move.state, adapt(scale, -1, move.accepted, gain, ACCEPTANCE), [move.accepted])
