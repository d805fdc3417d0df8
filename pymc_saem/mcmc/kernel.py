"""What a kernel is: a move, with the choice of its proposal and the adaptation of its step size."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem
from pymc_saem.mcmc.metropolis import State


@frozen
class Conditional:
    """The distribution of φ given the data and θ, which the chains sample, and two Gaussians to propose from.

    Neither Gaussian may depend on the state of the chains.
    """

    problem: Problem
    theta: np.ndarray
    prior: Gaussian  # of φ given θ alone
    at_mode: Gaussian

    def take(self, which: np.ndarray) -> "Conditional":
        """For some of the subjects."""
        return Conditional(self.problem.take(which), self.theta, self.prior[which], self.at_mode[which])

    def log_density(self, phi: np.ndarray) -> np.ndarray:
        return self.problem.value(self.theta, phi)

    def with_gradient(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outputs = self.problem.evaluate("gradient", self.theta, phi)
        return outputs[:, 0], outputs[:, 1 : 1 + self.problem.n_effects]


class Transition(NamedTuple):
    """What one application of a kernel leaves."""

    state: State
    scale: np.ndarray  # (subjects, effects + 1): step sizes in prior sds, for each effect alone and then all together
    accepted: list[np.ndarray]  # (subjects, chains) for each move that it made


class Kernel(NamedTuple):
    """``transition(rng, conditional, state, scale, gain)`` changes none of its arguments but the generator."""

    name: str  # under which its moves are counted
    transition: Callable[[np.random.Generator, Conditional, State, np.ndarray, float], Transition]
    uses_prior: bool  # if not, the caller need not bring `Conditional.prior` up to date


def initial_scale(ratio: np.ndarray) -> np.ndarray:
    """Step sizes from each effect's conditional sd over its prior sd. A joint move takes the shortest."""
    return np.hstack([ratio, ratio.min(1, keepdims=True)])


def adapt(scale: np.ndarray, column: int, accepted: np.ndarray, gain: float, aim: float) -> np.ndarray:
    """In one column of the step sizes, lengthen those of subjects that accept more than ``aim`` and shorten others."""
    adapted = scale.copy()
    adapted[:, column] *= np.exp(gain * (accepted.mean(-1) - aim))
    return adapted
