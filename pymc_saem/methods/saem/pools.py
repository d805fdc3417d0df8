"""Subjects whose conditional distribution is far from Gaussian: skewed, curved, or with several modes.

Their chains mix slowly, and their rare excursions make most of the score's noise. Once θ has arrived they move by pools
of candidates from a learnt proposal, and their score is a weighted mean over each pool.
"""

from dataclasses import replace

import numpy as np

from pymc_saem.core.gaussian import updated
from pymc_saem.integrate.other_modes import Spanning, search
from pymc_saem.integrate.proposal import learn
from pymc_saem.mcmc.metropolis import State
from pymc_saem.mcmc.mixture import Mixture
from pymc_saem.mcmc.pool import Pool, pool
from pymc_saem.methods.saem.simulation import POOR_ACCEPTANCE, Chains, returned

_SIZE = 8  # points for a chain: about what the kernels that a pool replaces would evaluate
_LARGEST = 256  # for subjects with several modes, who together get no more points than if everyone had a pool
_FAIR_ACCEPTANCE = 0.7  # of nlme-IMH: below it a pool saves a long run more than it costs
_WIDE_SHARE = 0.7  # of the candidates come from the learnt proposal
_PRIOR_CHANCE = 0.5  # that the rest come from the prior, which reaches what the pilot missed, and not from the mode


def with_pools(state: Chains, scale: np.ndarray, thorough: bool) -> Chains:
    """With a learnt transport and proposals. ``thorough`` pools more subjects, and searches for their other modes."""
    if thorough:
        state = _searched(state)
    several = state.several_modes
    learnt = learn(state, scale, Spanning(np.flatnonzero(several), state.wide[several]))

    size = np.where(state.lowest_acceptance < (_FAIR_ACCEPTANCE if thorough else POOR_ACCEPTANCE), _SIZE, 1)
    if several.any():
        size[several] = min(_SIZE * (len(size) // several.sum()), _LARGEST)

    # While θ travelled, a chain may have been caught in a mode that now has next to no mass.
    new = (size > 1) & (state.pool_size == 1)
    state = returned(state, new[:, None])
    return replace(state, transport=learnt.transport, wide=learnt.proposal, pool_size=size)


def without_pools(state: Chains) -> Chains:
    return replace(state, pool_size=np.ones_like(state.pool_size), several_modes=np.zeros_like(state.several_modes))


def _searched(state: Chains) -> Chains:
    """A search can miss what the last one found, so a subject keeps the Gaussian that spans its modes."""
    found, spanning = search(state)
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
    by_prior = state.rng.random(len(which)) < _PRIOR_CHANCE
    other = state.modes[which].updated(by_prior, state.prior[which[by_prior]])
    proposal = Mixture(other, np.ones(len(which), bool), state.wide[which], np.full(len(which), _WIDE_SHARE))
    phi, log_density = state.chains
    drawn = pool(state.rng, phi[which], target, proposal, size)
    chains = State(updated(phi, which, drawn.chosen.phi), updated(log_density, which, drawn.chosen.log_density))
    return replace(state, chains=chains), drawn
