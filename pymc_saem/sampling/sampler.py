"""One iteration of a kernel for all subjects, and what tuning remembers between iterations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.modes import prior_gaussian
from pymc_saem.integrate.variational import variational_gaussian
from pymc_saem.mcmc import sweep
from pymc_saem.mcmc.independent_run import independent_run
from pymc_saem.mcmc.kernel import Conditional, initial_scale
from pymc_saem.mcmc.metropolis import State
from pymc_saem.mcmc.mixture import Mixture
from pymc_saem.sampling.proposals import explore, follow

KERNELS = ("imh", "reference", "mala", "advi")
_SWEEPS = {"reference": sweep.REFERENCE, "mala": (sweep.KERNELS["mala"],)}  # the others are independence samplers

POOR_ACCEPTANCE = 0.2  # below it, nlme-IMH gets the help of the reference kernels
_MOVES = 7  # of an independence sampler at each iteration: one batch of them costs little more than a single move
_NEWEST = 0.05  # the weight of an iteration in the running acceptance rate, so that a few bad ones change nothing
_EXPLORE_FIRST = 10  # the iteration of tuning at which θ has left its start, and modes are sought afresh
_EXPLORE_EVERY = 50  # iterations after that, since the search costs as much as several of them


@dataclass(frozen=True)
class Memory:
    """Tuning replaces it, and then it is frozen. Its Gaussians are those at ``theta``, and start every search."""

    theta: np.ndarray
    prior: Gaussian
    proposal: Mixture
    scale: np.ndarray  # step sizes, as in `Transition`
    acceptance: np.ndarray  # (subjects,): the independence sampler's, of late
    iterations: int

    @classmethod
    def from_dict(cls, parts: dict[str, Any]) -> "Memory":
        """The inverse of `dataclasses.asdict`."""
        mixture = parts["proposal"]
        gaussians = {name: Gaussian(**mixture[name]) for name in ("main", "rival")}
        parts = parts | {"prior": Gaussian(**parts["prior"]), "proposal": Mixture(**mixture | gaussians)}
        return cls(**parts)

    @property
    def gain(self) -> float:
        """How fast step sizes adapt. It falls slowly enough for them to get anywhere, and fast enough to settle."""
        return 2 / (5 + self.iterations) ** 0.7


@dataclass(frozen=True)
class Sampler:
    """Given its memory, each proposal is a function of θ alone.

    So a move keeps the distribution of φ given θ, whatever moves θ.
    """

    problem: Problem
    kernel: str
    linearised: bool

    @property
    def is_independent(self) -> bool:
        """Whether no candidate depends on the state, so that many can be evaluated at once."""
        return self.kernel not in _SWEEPS

    def start(self, theta: np.ndarray) -> Memory:
        prior = prior_gaussian(self.problem, theta, Gaussian.standard(self.problem.phi))
        proposal = self._fitted(theta, prior, explore(self.problem, theta, prior, self.linearised))
        scale = initial_scale(np.minimum(proposal.main.sd / prior.sd, 1))
        return Memory(theta, prior, proposal, scale, np.ones(self.problem.n_subjects), 0)

    def move(
        self, rng: np.random.Generator, memory: Memory, theta: np.ndarray, phi: np.ndarray, tune: bool
    ) -> tuple[np.ndarray, np.ndarray, Memory]:
        """Returns φ, the share of moves that each subject's chains accepted, and the memory for the next iteration."""
        here = self._at(memory, theta, tune)
        given = Conditional(self.problem, theta, here.prior, here.proposal.main)
        if self.is_independent:
            phi, accepted, learnt = self._move_independently(rng, given, here, phi, tune)
        else:
            state = State(phi, given.log_density(phi))
            swept = sweep.sweep(rng, _SWEEPS[self.kernel], given, state, here.scale, gain=here.gain)
            phi = swept.state.phi
            accepted = np.mean([move for _, move in swept.accepted], axis=0)
            learnt = replace(here, scale=swept.scale)
        if tune:
            memory = replace(learnt, iterations=memory.iterations + 1)
        return phi, accepted, memory

    def _move_independently(
        self, rng: np.random.Generator, given: Conditional, here: Memory, phi: np.ndarray, tune: bool
    ) -> tuple[np.ndarray, np.ndarray, Memory]:
        proposal = here.proposal
        if self.kernel == "advi" and not tune:
            proposal = Mixture.around(proposal.main)  # plain Gaussian, once heavy tails have brought the chains in
        run = independent_run(rng, phi, given.log_density, proposal, _MOVES)
        phi = run.last
        accepted = run.accepted.mean(2)
        learnt = replace(here, acceptance=(1 - _NEWEST) * here.acceptance + _NEWEST * accepted.mean(1))

        poor = np.flatnonzero(here.acceptance < POOR_ACCEPTANCE)
        if self.kernel != "imh" or not len(poor):
            return phi, accepted, learnt
        state = State(phi, given.log_density(phi))
        swept = sweep.sweep(rng, sweep.REFERENCE, given, state, here.scale, gain=here.gain, which=poor)
        return swept.state.phi, accepted, replace(learnt, scale=swept.scale)

    def _at(self, memory: Memory, theta: np.ndarray, tune: bool) -> Memory:
        """The memory, with those of its Gaussians that this iteration needs moved to θ."""
        if np.array_equal(theta, memory.theta):
            return memory
        afresh = tune and memory.iterations % _EXPLORE_EVERY == _EXPLORE_FIRST
        prior = memory.prior
        if afresh or not self.is_independent or memory.acceptance.min() < POOR_ACCEPTANCE:
            prior = prior_gaussian(self.problem, theta, prior)
        if not self.is_independent:
            return replace(memory, theta=theta, prior=prior)
        if afresh:
            proposal = explore(self.problem, theta, prior, self.linearised)
        else:
            proposal = follow(self.problem, theta, memory.proposal, self.linearised)
        return replace(memory, theta=theta, prior=prior, proposal=self._fitted(theta, prior, proposal))

    def _fitted(self, theta: np.ndarray, prior: Gaussian, at_modes: Mixture) -> Mixture:
        """The kernel's own proposal."""
        if self.kernel != "advi":
            return at_modes
        given = Conditional(self.problem, theta, prior, at_modes.main)
        return Mixture.around(variational_gaussian(given.with_gradient, at_modes.main), at_modes.heavy)
