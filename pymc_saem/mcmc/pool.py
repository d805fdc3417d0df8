"""A choice, by weight, among the present state and a pool of independent candidates (iterated importance resampling).

If the state follows the target, so does the one chosen. So the weighted mean over the pool has no bias, however small
the pool is, and it sees the tails at every move where a chain would see them seldom.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pymc_saem.mcmc.metropolis import SlopedTarget, State


class Proposal(Protocol):
    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """φ, (subjects, effects, size)."""

    def log_density(self, phi: np.ndarray) -> np.ndarray:
        """(subjects, effects, draws) -> (subjects, draws)."""


class Pool(NamedTuple):
    """Each chain's points lie together along the last axis, and its present state is the first of them."""

    phi: np.ndarray  # (subjects, effects, chains * size)
    slopes: np.ndarray  # whatever the target gave beside the log density
    weight: np.ndarray  # (subjects, chains, size), adding to one for each chain
    chosen: State


def pool(rng: np.random.Generator, phi: np.ndarray, target: SlopedTarget, proposal: Proposal, size: int) -> Pool:
    """From φ, (subjects, effects, chains). A chain stays if none of its points has a density."""
    n, _, chains = phi.shape
    points = proposal.draw(rng, chains * size)
    points[:, :, ::size] = phi
    log_density, slopes = target(points)
    log_weight = np.fmax(log_density - proposal.log_density(points), -np.inf).reshape(n, chains, size)
    log_weight[np.isneginf(log_weight).all(2), 0] = 0
    weight = np.exp(log_weight - log_weight.max(2, keepdims=True))

    picked = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(2) + size * np.arange(chains)
    chosen = State(np.take_along_axis(points, picked[:, None], 2), np.take_along_axis(log_density, picked, 1))
    return Pool(points, slopes, weight / weight.sum(2, keepdims=True), chosen)
