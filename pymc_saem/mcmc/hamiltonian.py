"""Hamiltonian moves of the population vector and all the subjects' effects together (Neal, 2011).

The effects should be in standard coordinates that follow θ. The target is then close to a standard normal, and a
quarter of an orbit, which takes a few steps, leads to an independent draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen

# (θ, u) -> each subject's share of the log density, and its derivatives by u and then by θ
JointTarget = Callable[[np.ndarray, np.ndarray], np.ndarray]

DIVERGENCE = 1000.0  # the rise in energy at which PyMC and Stan call a trajectory divergent


class Position(NamedTuple):
    theta: np.ndarray  # (parameters, chains)
    u: np.ndarray  # (subjects, effects, chains)
    out: np.ndarray  # (subjects, 1 + effects + parameters, chains): what the target gave there

    @property
    def log_density(self) -> np.ndarray:
        return self.out[:, 0].sum(0)

    @property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """By θ, and by u."""
        first = 1 + self.u.shape[1]
        return self.out[:, first:].sum(0), self.out[:, 1:first]


@frozen
class Scales:
    """How far a unit of momentum moves each coordinate in a unit of time: the root of the inverse mass matrix."""

    root: np.ndarray  # (parameters, directions): θ moves along the columns alone
    effects: np.ndarray  # (subjects, effects)


class Orbit(NamedTuple):
    """What a move leaves. All but the position are (chains,)."""

    position: Position
    energy: np.ndarray  # at the start
    error: np.ndarray  # the rise in energy, which is infinite if the trajectory lost its density
    accepted: np.ndarray


def hamiltonian(
    rng: np.random.Generator, start: Position, target: JointTarget, scales: Scales, step: float, steps: int
) -> Orbit:
    """Leapfrog steps from fresh momenta, and Metropolis's rule for each chain."""
    chains = start.theta.shape[1]
    push = rng.standard_normal((scales.root.shape[1], chains))
    pull = rng.standard_normal(start.u.shape)
    energy = _kinetic(push, pull) - start.log_density
    end = _leapfrog(start, push, pull, target, scales, step, steps)
    error = _kinetic(push, pull) - end.log_density - energy
    error[np.isnan(error)] = np.inf
    accepted = error < rng.standard_exponential(chains)
    position = Position(*(np.where(accepted, new, old) for new, old in zip(end, start, strict=True)))
    return Orbit(position, energy, error, accepted)


def _kinetic(push: np.ndarray, pull: np.ndarray) -> np.ndarray:
    return (np.einsum("kc,kc->c", push, push) + np.einsum("ndc,ndc->c", pull, pull)) / 2


def _leapfrog(
    at: Position, push: np.ndarray, pull: np.ndarray, target: JointTarget, scales: Scales, step: float, steps: int
) -> Position:
    """``push`` and ``pull`` are the momenta of θ and u, and are overwritten."""
    root = step * scales.root
    reach = np.repeat(step * scales.effects[:, :, None], at.u.shape[2], axis=2)

    def kick(at: Position, share: float) -> None:
        by_theta, by_u = at.slopes
        push[...] += share * (root.T @ by_theta)
        pull[...] += share * reach * by_u

    for k in range(steps):
        kick(at, 1 if k else 0.5)
        theta = at.theta + root @ push
        u = at.u + reach * pull
        at = Position(theta, u, target(theta, u))
    kick(at, 0.5)
    return at
