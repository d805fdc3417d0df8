"""Random walks, of one effect at a time or of all together."""

import numpy as np

from pymc_saem.compiler.native.products import matmul
from pymc_saem.mcmc.kernel import Conditional, Transition, adapt
from pymc_saem.mcmc.metropolis import Move, State, Target, metropolis

ACCEPTANCE = 0.4  # near the most efficient rate for a walk in one dimension or a few
_STRIDE = 2  # over the root of the number of effects: about that rate, when steps have the target's own covariance


def component_walk(rng: np.random.Generator, state: State, target: Target, slot: int, sd: np.ndarray) -> Move:
    """Move one element of φ. ``sd`` is (subjects,)."""
    phi = state.phi.copy()
    phi[:, slot] += sd[:, None] * rng.standard_normal(state.log_density.shape)
    return metropolis(rng, state, State(phi, target(phi)))


def block_walk(rng: np.random.Generator, state: State, target: Target, root: np.ndarray) -> Move:
    """Move all of φ. ``root`` is (subjects, effects, effects), a root of the step's covariance."""
    phi = state.phi + matmul(root, rng.standard_normal(state.phi.shape))
    return metropolis(rng, state, State(phi, target(phi)))


def each_component(
    rng: np.random.Generator, given: Conditional, state: State, scale: np.ndarray, gain: float
) -> Transition:
    """Each effect in turn, with a step size of its own."""
    accepted = []
    for slot, sd in enumerate(given.prior.sd.T):
        move = component_walk(rng, state, given.log_density, slot, scale[:, slot] * sd)
        state = move.state
        scale = adapt(scale, slot, move.accepted, gain, ACCEPTANCE)
        accepted.append(move.accepted)
    return Transition(state, scale, accepted)


def shaped_by_prior(
    rng: np.random.Generator, given: Conditional, state: State, scale: np.ndarray, gain: float
) -> Transition:
    move = block_walk(rng, state, given.log_density, scale[:, -1, None, None] * given.prior.root)
    return Transition(move.state, adapt(scale, -1, move.accepted, gain, ACCEPTANCE), [move.accepted])


def shaped_by_mode(
    rng: np.random.Generator, given: Conditional, state: State, scale: np.ndarray, gain: float
) -> Transition:
    """The Gaussian at the mode has the target's size, so these steps need no adaptation."""
    root = _STRIDE / np.sqrt(given.problem.n_effects) * given.at_mode.root
    move = block_walk(rng, state, given.log_density, root)
    return Transition(move.state, scale, [move.accepted])
