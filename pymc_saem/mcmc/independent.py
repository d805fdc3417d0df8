"""The independence sampler. It is nlme-IMH with the Gaussian at the mode, and a reference kernel with the prior."""

import numpy as np

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.mcmc.kernel import Conditional, Transition
from pymc_saem.mcmc.metropolis import Move, State, Target, metropolis


def independent(rng: np.random.Generator, state: State, target: Target, proposal: Gaussian) -> Move:
    """Karimi, Lavielle and Moulines, Algorithm 2. The proposal must not depend on the state."""
    u = rng.standard_normal(state.phi.shape)
    phi = proposal.place(u)
    correction = 0.5 * (np.square(u) - np.square(proposal.whiten(state.phi))).sum(1)
    return metropolis(rng, state, State(phi, target(phi)), correction)


def from_mode(rng: np.random.Generator, given: Conditional, state: State, scale: np.ndarray, gain: float) -> Transition:
    move = independent(rng, state, given.log_density, given.at_mode)
    return Transition(move.state, scale, [move.accepted])


def from_prior(
    rng: np.random.Generator, given: Conditional, state: State, scale: np.ndarray, gain: float
) -> Transition:
    move = independent(rng, state, given.log_density, given.prior)
    return Transition(move.state, scale, [move.accepted])
