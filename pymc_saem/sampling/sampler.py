"""One iteration of a kernel for all subjects, and what tuning remembers between iterations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.modes import prior_gaussian
from pymc_saem.integrate.variational import variational_gaussian
from pymc_saem.mcmc import mala
from pymc_saem.mcmc.independent import independent
from pymc_saem.mcmc.independent_run import independent_run
from pymc_saem.mcmc.metropolis import State
from pymc_saem.mcmc.mixture import Mixture
from pymc_saem.mcmc.random_walk import adapt, block_walk, component_walk
from pymc_saem.sampling.proposals import explore, follow

KERNELS = ("imh", "reference", "mala", "advi")
INDEPENDENT = ("imh", "advi")
POOR_ACCEPTANCE = 0.2  # below it, nlme-IMH gets the help of the reference kernels
_MOVES = 7  # of an independence sampler at each iteration: one batch of them costs little more than a single move
_EXPLORE_EVERY = 50  # iterations of tuning


@dataclass(frozen=True)
class Memory:
    """Tuning replaces it, and then it is frozen. The laws are those at ``theta``, and every search starts from them."""

    theta: np.ndarray
    prior: Gaussian
    proposal: Mixture
    scale: np.ndarray  # (subjects, effects + 1): of each component's walk, and of the block walk or MALA
    acceptance: np.ndarray  # (subjects,): the independence sampler's, of late
    iterations: int

    @classmethod
    def from_dict(cls, parts: dict[str, Any]) -> "Memory":
        """The inverse of `dataclasses.asdict`."""
        laws = {name: Gaussian(**parts["proposal"][name]) for name in ("law", "rival")}
        parts = parts | {"prior": Gaussian(**parts["prior"]), "proposal": Mixture(**parts["proposal"] | laws)}
        return cls(**parts)


@dataclass(frozen=True)
class Sampler:
    """Given its memory, each proposal is a function of θ alone. So a move keeps φ's law given θ, whatever moves θ."""

    problem: Problem
    kernel: str
    linearised: bool

    def start(self, theta: np.ndarray) -> Memory:
        prior = prior_gaussian(self.problem, theta, Gaussian.standard(self.problem.phi))
        proposal = self._fitted(theta, explore(self.problem, theta, prior, self.linearised))
        ratio = np.minimum(proposal.law.sd / prior.sd, 1)
        return Memory(theta, prior, proposal, np.hstack([ratio, ratio.min(1, keepdims=True)]), np.ones(len(ratio)), 0)

    def move(
        self, rng: np.random.Generator, memory: Memory, theta: np.ndarray, phi: np.ndarray, tune: bool
    ) -> tuple[np.ndarray, np.ndarray, Memory]:
        """Returns φ, the share of moves that each subject's chains accepted, and the memory for the next iteration."""
        here = memory if np.array_equal(theta, memory.theta) else self._at(memory, theta, tune)
        gain, scale, acceptance = 2 / (5 + memory.iterations) ** 0.7, here.scale, here.acceptance
        if self.kernel == "mala":
            sd, state = scale[:, -1:] * here.prior.sd, State(phi, self.problem.value(theta, phi))
            move = mala.mala(rng, state, self._sloped(theta), sd)
            phi, accepted = move.state.phi, move.accepted.astype(float)
            scale = np.column_stack([scale[:, :-1], adapt(scale[:, -1], accepted, gain, mala.ACCEPTANCE)])
        elif self.kernel == "reference":
            phi, accepted, scale = self._reference(rng, here, phi, slice(None), gain)
        else:
            # The variational proposal is left Gaussian, once its tails have brought the chains in.
            proposal = Mixture.around(here.proposal.law) if self.kernel == "advi" and not tune else here.proposal
            run = independent_run(rng, phi, lambda x: self.problem.value(theta, x), proposal, _MOVES)
            phi, accepted = run.states(_MOVES)[..., 0], run.accepted.mean(2)
            acceptance = 0.95 * acceptance + 0.05 * accepted.mean(1)
            if self.kernel == "imh" and len(poor := np.flatnonzero(here.acceptance < POOR_ACCEPTANCE)):
                phi[poor], _, scale = self._reference(rng, here, phi[poor], poor, gain)
        if tune:
            memory = replace(here, scale=scale, acceptance=acceptance, iterations=memory.iterations + 1)
        return phi, accepted, memory

    def _at(self, memory: Memory, theta: np.ndarray, tune: bool) -> Memory:
        prior, proposal = memory.prior, memory.proposal
        afresh = tune and memory.iterations % _EXPLORE_EVERY == 10
        if afresh or self.kernel not in INDEPENDENT or memory.acceptance.min() < POOR_ACCEPTANCE:
            prior = prior_gaussian(self.problem, theta, prior)
        if self.kernel in INDEPENDENT:
            if afresh:
                proposal = explore(self.problem, theta, prior, self.linearised)
            else:
                proposal = follow(self.problem, theta, proposal, self.linearised)
            proposal = self._fitted(theta, proposal)
        return replace(memory, theta=theta, prior=prior, proposal=proposal)

    def _fitted(self, theta: np.ndarray, proposal: Mixture) -> Mixture:
        if self.kernel != "advi":
            return proposal
        return Mixture.around(variational_gaussian(self._sloped(theta), proposal.law), proposal.heavy)

    def _sloped(self, theta: np.ndarray) -> mala.SlopedTarget:
        def target(phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            out = self.problem.evaluate("gradient", theta, phi)
            return out[:, 0], out[:, 1 : 1 + phi.shape[1]]

        return target

    def _reference(
        self, rng: np.random.Generator, here: Memory, phi: np.ndarray, which: Any, gain: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A draw from the prior, a walk of each component, and a walk of all of them."""

        def target(x: np.ndarray) -> np.ndarray:
            return self.problem.value(here.theta, x, which)

        prior, scale, d = here.prior[which], here.scale.copy(), phi.shape[1]
        moves = [independent(rng, State(phi, target(phi)), target, prior)]
        for slot, sd in enumerate(prior.sd.T):
            moves.append(component_walk(rng, moves[-1].state, target, slot, scale[which, slot] * sd))
        moves.append(block_walk(rng, moves[-1].state, target, scale[which, d, None, None] * prior.root))
        accepted = np.stack([move.accepted for move in moves], axis=1)
        scale[which] = adapt(scale[which], accepted[:, 1:], gain)
        return moves[-1].state.phi, accepted.mean(1), scale
