"""The state of the chains, and the accept rule that every move ends with."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Target = Callable[[np.ndarray], np.ndarray]  # φ -> its log density
SlopedTarget = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # φ -> its log density and gradient


class State(NamedTuple):
    phi: np.ndarray  # (subjects, effects, chains)
    log_density: np.ndarray  # (subjects, chains)


class Move(NamedTuple):
    state: State
    log_ratio: np.ndarray  # (subjects, chains): the Metropolis-Hastings ratio
    accepted: np.ndarray
    candidate: np.ndarray


def metropolis(rng: np.random.Generator, state: State, candidate: State, correction: np.ndarray | float = 0.0) -> Move:
    """Accept or reject for each subject and chain. ``correction`` is log q(current) - log q(candidate)."""
    log_ratio = candidate.log_density - state.log_density + correction
    accepted = log_ratio > -rng.standard_exponential(log_ratio.shape)
    phi = np.where(accepted[:, None], candidate.phi, state.phi)
    log_density = np.where(accepted, candidate.log_density, state.log_density)
    return Move(State(phi, log_density), log_ratio, accepted, candidate.phi)
