"""Subjects whose conditional distribution is far from Gaussian: skewed, curved, or with several modes.

Their chains mix slowly, and their rare excursions make most of the score's noise. Once θ has arrived they move by pools
of candidates from a learnt proposal, and their score is a weighted mean over each pool.
"""

from dataclasses import replace

import numpy as np

from pymc_saem.core.gaussian import updated
from pymc_saem.integrate.mixing import after_trial
from pymc_saem.integrate.mixtures import Placed
from pymc_saem.integrate.other_modes import Spanning, search
from pymc_saem.integrate.proposal import learn
from pymc_saem.mcmc.metropolis import State
from pymc_saem.mcmc.mixture import Mixture
from pymc_saem.mcmc.pool import Pool, Proposal, pool
from pymc_saem.methods.saem.simulation import POOR_ACCEPTANCE, Chains, returned

_SIZE = 8  # points for a chain: about what the kernels that a pool replaces would evaluate
_LARGEST = 256  # for subjects with several modes, who together get no more points than if everyone had a pool
_MIXED_SIZE = 32  # a mixture's tails come seldom, and make much of the score
_FAIR_ACCEPTANCE = 0.7  # of nlme-IMH: below it a pool saves a long run more than it costs
_WIDE_SHARE = 0.7  # of the candidates come from the learnt proposal
_PRIOR_CHANCE = 0.5  # that the rest come from the prior, which reaches what the pilot missed, and not from the mode


def with_pools(state: Chains, scale: np.ndarray, thorough: bool) -> Chains:
    """With a learnt transport and proposals.

    ``thorough`` pools more subjects, searches for their other modes, and fits mixtures to those that need one.
    """
    if thorough:
        state = _searched(state)
    several = state.several_modes
    known = several | state.mixed
    learnt = learn(state, scale, Spanning(np.flatnonzero(known), state.wide[known]))
    if thorough:
        learnt = after_trial(learnt.keeping_mixtures(state.mixtures, state.transport, learnt.offset))
        learnt = learnt.with_thorough_mixtures(np.flatnonzero(learnt.mixed & ~learnt.thorough))

    size = np.where(state.lowest_acceptance < (_FAIR_ACCEPTANCE if thorough else POOR_ACCEPTANCE), _SIZE, 1)
    if several.any():
        size[several] = min(_SIZE * (len(size) // several.sum()), _LARGEST)
    size[learnt.mixed] = _MIXED_SIZE

    # While θ travelled, a chain may have been caught in a mode that now has next to no mass.
    new = (size > 1) & (state.pool_size == 1)
    state = returned(state, new[:, None])
    return replace(state, transport=learnt.transport, wide=learnt.proposal, pool_size=size, mixtures=learnt.mixtures)


def without_pools(state: Chains) -> Chains:
    none = np.zeros_like(state.several_modes)
    return replace(state, pool_size=np.ones_like(state.pool_size), several_modes=none, mixtures=None)


def _searched(state: Chains) -> Chains:
    """A search can miss what the last one found, so a subject keeps the Gaussian that spans its modes."""
    found, spanning = search(state)
    spanning = Spanning.over(spanning, state.wide, state.mixed)
    return replace(
        state,
        prior=found.prior,
        modes=found.modes,
        peak=found.peak,
        several_modes=updated(state.several_modes, spanning.subjects, True),
        wide=state.wide.updated(spanning.subjects, spanning.gaussian),
    )


def pooled(state: Chains, which: np.ndarray, size: int) -> tuple[Chains, Pool]:
    """After one move of some subjects. The pool's slopes are the whole result of the gradient kernel."""

    def target(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        out = state.problem.evaluate("gradient", state.theta, points, which)
        return out[:, 0], out

    state = state.with_prior()
    phi, log_density = state.chains
    drawn = pool(state.rng, phi[which], target, _proposal(state, which), size)
    chains = State(updated(phi, which, drawn.chosen.phi), updated(log_density, which, drawn.chosen.log_density))
    return replace(state, chains=chains), drawn


def _proposal(state: Chains, which: np.ndarray) -> Proposal:
    """For subjects that all have a mixture, or of whom none has."""
    if state.mixtures is not None and state.mixed[which].all():
        return Placed(state.mixtures[which], state.wide[which])
    by_prior = state.rng.random(len(which)) < _PRIOR_CHANCE
    other = state.modes[which].updated(by_prior, state.prior[which[by_prior]])
    return Mixture(other, np.ones(len(which), bool), state.wide[which], np.full(len(which), _WIDE_SHARE))
