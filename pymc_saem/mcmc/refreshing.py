"""nlme-IMH between Hamiltonian moves. In coordinates that follow θ, one proposal serves at every θ."""

import numpy as np

from pymc_saem.mcmc.hamiltonian import JointTarget, Position
from pymc_saem.mcmc.mixture import Mixture


def refreshed(
    rng: np.random.Generator, at: Position, target: JointTarget, proposal: Mixture
) -> tuple[Position, np.ndarray]:
    """One independence move of each subject in each chain, and which of them were accepted: (subjects, chains).

    It reaches what a trajectory seldom does: a far tail, or another mode.
    """
    chains = at.u.shape[2]
    u = proposal.draw(rng, chains)
    out = target(at.theta, u)
    log_proposal = proposal.log_density(np.concatenate([at.u, u], axis=2))
    log_ratio = out[:, 0] - at.out[:, 0] + log_proposal[:, :chains] - log_proposal[:, chains:]
    accepted = log_ratio > -rng.standard_exponential(log_ratio.shape)
    moved = accepted[:, None]
    return Position(at.theta, np.where(moved, u, at.u), np.where(moved, out, at.out)), accepted
