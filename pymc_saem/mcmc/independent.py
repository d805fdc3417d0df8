"""The independence sampler. It is nlme-IMH with the conditional Gaussian, and a reference kernel with the prior."""

import numpy as np

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.mcmc.metropolis import Move, State, Target, metropolis


def independent(rng: np.random.Generator, state: State, target: Target, proposal: Gaussian) -> Move:
    """Karimi, Lavielle and Moulines, Algorithm 2. The proposal must not depend on the state."""
    u = rng.standard_normal(state.phi.shape)
    phi = proposal.place(u)
    correction = 0.5 * (np.square(u) - np.square(proposal.whiten(state.phi))).sum(1)
    return metropolis(rng, state, State(phi, target(phi)), correction)
