"""The reference random walks, and the adaptation of their step sizes."""

import numpy as np

from pymc_saem.compiler.native.products import matmul
from pymc_saem.mcmc.metropolis import Move, State, Target, metropolis

ACCEPTANCE = 0.4


def component_walk(rng: np.random.Generator, state: State, target: Target, slot: int, sd: np.ndarray) -> Move:
    """Move one element of φ. ``sd`` is (subjects,)."""
    phi = state.phi.copy()
    phi[:, slot] += sd[:, None] * rng.standard_normal(state.log_density.shape)
    return metropolis(rng, state, State(phi, target(phi)))


def block_walk(rng: np.random.Generator, state: State, target: Target, root: np.ndarray) -> Move:
    """Move all of φ. ``root`` is (subjects, effects, effects), a root of the step's covariance."""
    phi = state.phi + matmul(root, rng.standard_normal(state.phi.shape))
    return metropolis(rng, state, State(phi, target(phi)))


def adapt(scale: np.ndarray, accepted: np.ndarray, gain: float, aim: float = ACCEPTANCE) -> np.ndarray:
    """Lengthen the steps of subjects that accept too often, and shorten the others'."""
    return scale * np.exp(gain * (accepted.mean(-1) - aim))
