"""Decides which subjects get a mixture for their proposal, and how thoroughly it is fitted."""

from typing import TypeVar

import numpy as np

from pymc_saem.integrate.integrals import Integrals, fill, integrate
from pymc_saem.integrate.proposal import Proposals

_MOST_MIXED = 20  # effects: with more, no pilot could fit a mixture
_MOST_SPANNED = 9  # effects, up to which a subject with several modes keeps the one Gaussian that spans them
# A subject gets a mixture if too small a share of its points is effective. With few effects a lattice copes with a
# poorer proposal, and with many a trial of this level comes before any other use of it.
_MANY = 5
_TRIAL_LEVEL = 6
_POOR_SHARE = 0.2
_POOR_SHARE_OF_FEW = 0.12
_STALE_SHARE = 0.05  # of a mixture's points: it has been carried far from where it was fitted, or has missed a tail
_THOROUGH_LEVEL = 8  # from which a mixture's tails matter

P = TypeVar("P", bound=Proposals)


def after_trial(state: P) -> P:
    """With mixtures for the subjects of many effects whose proposal proves poor."""
    if not _MANY <= state.problem.n_effects <= _MOST_MIXED:
        return state
    return _where_poor(state, integrate(state, np.full(state.problem.n_subjects, _TRIAL_LEVEL), 0))


def ready_for(state: P, level: np.ndarray, earlier: Integrals) -> P:
    """For points of these levels, given what earlier ones have shown."""
    state = _where_poor(state, earlier)
    return state.with_thorough_mixtures(np.flatnonzero(state.mixed & ~state.thorough & (level >= _THOROUGH_LEVEL)))


def mended(state: P, sums: Integrals) -> tuple[P, Integrals]:
    """A mixture that one point has shown to have a hole is fitted again, and its sums are made anew, in place."""
    stale = _stale(state, sums)
    state = state.with_thorough_mixtures(stale, sums.heaviest[stale])
    sums.forget(stale, state.offset)
    fill(state, sums, stale)
    return state, sums


def _stale(state: Proposals, sums: Integrals) -> np.ndarray:
    return np.flatnonzero(state.mixed & (sums.effective_share < _STALE_SHARE))


def _where_poor(state: P, sums: Integrals) -> P:
    d = state.problem.n_effects
    if not 1 < d <= _MOST_MIXED:
        return state
    least = _POOR_SHARE if d >= _MANY else _POOR_SHARE_OF_FEW
    poor = np.flatnonzero(~state.mixed & (sums.effective_share < least))
    stale = _stale(state, sums)
    state = state.with_thorough_mixtures(stale, sums.heaviest[stale])
    if d <= _MOST_SPANNED:
        poor = np.setdiff1d(poor, state.several_modes)
    at_risk = np.isin(poor, state.several_modes)  # of losing a mode, without visits to it
    return state.with_quick_mixtures(poor[~at_risk]).with_thorough_mixtures(poor[at_risk])
