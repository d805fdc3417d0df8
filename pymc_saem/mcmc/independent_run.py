"""Many moves of an independence sampler. No candidate depends on the state, so all are evaluated in one batch."""

from typing import NamedTuple

import numpy as np

from pymc_saem.mcmc.metropolis import Target
from pymc_saem.mcmc.mixture import Mixture


class Run(NamedTuple):
    """The first of a chain's candidates is its start."""

    candidates: np.ndarray  # (subjects, effects, chains, pool)
    log_weight: np.ndarray  # (subjects, chains, pool): target over proposal
    held: np.ndarray  # (subjects, chains, 1 + moves): the candidate held, as a flat index into log_weight

    @property
    def accepted(self) -> np.ndarray:
        """(subjects, chains, moves)."""
        return self.held[:, :, 1:] != self.held[:, :, :-1]

    @property
    def last(self) -> np.ndarray:
        """φ after the last move: (subjects, effects, chains)."""
        return self.states(-1)[..., 0]

    def states(self, first: int) -> np.ndarray:
        """φ from position ``first`` on: (subjects, effects, chains, positions)."""
        n, d, chains, pool = self.candidates.shape
        # From a flat index into log_weight to one into candidates, which has an axis for the effects too.
        shift = np.add.outer(np.arange(n) * (d - 1), np.arange(d)) * (chains * pool)
        return self.candidates.take(self.held[:, None, :, first:] + shift[:, :, None, None])


def independent_run(rng: np.random.Generator, phi: np.ndarray, target: Target, proposal: Mixture, moves: int) -> Run:
    """From φ, (subjects, effects, chains). Each move is accepted with probability new weight / present weight."""
    draws = proposal.draw(rng, phi.shape[2] * (1 + moves))
    candidates, log_weight = weighed(phi, draws, target, proposal)
    return Run(candidates, log_weight, held_candidates(rng, log_weight))


def weighed(phi: np.ndarray, draws: np.ndarray, target: Target, proposal: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """Share draws from the proposal among the chains, put each one's state first, and find their log weights."""
    n, d, chains = phi.shape
    pool = draws.shape[2] // chains
    draws[:, :, ::pool] = phi
    log_weight = np.fmax(target(draws) - proposal.log_density(draws), -np.inf)  # NaN becomes -inf
    return draws.reshape(n, d, chains, pool), log_weight.reshape(n, chains, pool)


def held_candidates(rng: np.random.Generator, log_weight: np.ndarray) -> np.ndarray:
    """The candidate that each chain along the last axis holds at each move, as a flat index.

    In place of a loop over moves: suppose all accepted, then redo each move whose predecessor has changed.
    """
    weight = log_weight.ravel()
    # A candidate is accepted if its challenge exceeds the weight of the one held. A spare entry ends the last chain.
    challenge = np.empty(weight.size + 1)
    np.add(weight, rng.standard_exponential(weight.size), out=challenge[:-1])
    challenge[:: log_weight.shape[-1]] = np.inf  # the start of a chain owes nothing to the one before
    held = np.arange(weight.size + 1)
    changed = np.flatnonzero(challenge[1:] <= weight) + 1
    held[changed] -= 1
    while len(changed):
        present = held[changed]
        following = changed + 1
        outcome = np.where(challenge[following] > weight[present], following, present)
        changed = following[outcome != held[following]]
        held[following] = outcome
    return held[:-1].reshape(log_weight.shape)
