"""Looks for further modes of each subject's conditional distribution, which a proposal at one mode would miss."""

from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.gaussian import Gaussian, updated
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.modes import HIGHER, conditional_gaussian

_TRIAL_SUBJECTS = 24  # most models have no mass far from the mode, so a few subjects are tried first
_TRIAL_STARTS = 4
_STARTS = 12  # for every subject, once the trial has found something
_SPREAD = 1.5  # of the starts, in prior standard deviations: other modes lie in the prior's tails
_STEPS = 12  # of Newton's method: a search that needs more is seldom near a mode that matters
_BETWEEN = np.array([0.2, 0.4, 0.6, 0.8])  # where the line from one mode to another is searched for a valley
_VALLEY = 0.5  # how far the log density must dip there
_APART = 3  # standard deviations: the heavy tails of the proposal cover a mode that is nearer
_MATTERS = 1e-4  # the least mass of a mode, against the largest


@frozen
class Candidates:
    """Where searches from several starts ended. Each array is (subjects, starts, ...)."""

    flat: Gaussian  # subject by subject, and start by start within each
    peak: np.ndarray
    log_mass: np.ndarray  # of the mode, if it is another than the known one; -inf if not

    def chosen(self, start: np.ndarray) -> Gaussian:
        """The Gaussian that one start of each subject led to."""
        n, count = self.peak.shape
        return self.flat[np.arange(n) * count + start]


@frozen
class Spanning:
    """The subjects that have several modes, and for each a Gaussian that covers them all."""

    subjects: np.ndarray
    gaussian: Gaussian

    @classmethod
    def over(cls, found: "Spanning | None", gaussians: Gaussian, known: np.ndarray) -> "Spanning":
        """Those that were found, and the subjects in the mask ``known``, which keep their own Gaussians."""
        if found is None:
            return cls(np.flatnonzero(known), gaussians[known])
        new = ~known[found.subjects]
        subjects = np.union1d(np.flatnonzero(known), found.subjects)
        return cls(subjects, gaussians.updated(found.subjects[new], found.gaussian[new])[subjects])


def candidates(
    problem: Problem, theta: np.ndarray, known: tuple[Gaussian, np.ndarray], starts: Gaussian, linearised: bool
) -> Candidates:
    """Search from ``starts``, which has as many for each subject, for modes beside the ``known`` ones and peaks."""
    modes, known_peak = known
    n, d = modes.mean.shape
    count = len(starts.mean) // n
    repeated = problem.take(np.repeat(np.arange(n), count))
    found, peak = conditional_gaussian(repeated, theta, starts, linearised, steps=_STEPS)
    peak = np.nan_to_num(peak, nan=-np.inf, neginf=-np.inf).reshape(n, count)
    means = found.mean.reshape(n, count, d)

    # A point is on another mode only if a valley lies between it and the known one.
    between = modes.mean[:, None, :, None] + (means - modes.mean[:, None])[..., None] * _BETWEEN
    valley = repeated.value(theta, between.reshape(n * count, d, -1)).min(1).reshape(n, count)
    divided = valley < np.minimum(peak, known_peak[:, None]) - _VALLEY
    distant = np.square(modes.whiten(means.mT)).sum(1) > _APART**2
    return Candidates(found, peak, np.where(divided & distant, peak + found.log_volume.reshape(n, count), -np.inf))


def trial_subjects(n: int) -> np.ndarray:
    """A few of so many, evenly spread."""
    return np.unique(np.arange(_TRIAL_SUBJECTS) * n // _TRIAL_SUBJECTS)


def search(state: Conditionals) -> tuple[Conditionals, Spanning]:
    """Move each subject to its highest mode, and span the modes of those that have several."""
    n = state.problem.n_subjects
    state = state.with_prior()
    few = trial_subjects(n)
    tried, spanning = _from_prior(state, few, _TRIAL_STARTS)
    if len(spanning.subjects) or np.any(tried.peak > state.peak):
        return _from_prior(tried, np.arange(n), _STARTS)
    return tried, spanning


def scattered(state: Conditionals, which: np.ndarray, count: int) -> Gaussian:
    """Starts for a search: ``count`` draws of each subject's widened prior, in opposite pairs."""
    d = state.problem.n_effects
    prior = state.prior[np.repeat(which, count)]
    u = _SPREAD * state.rng.standard_normal((len(which), count // 2, d, 1))
    return replace(prior, mean=prior.place(np.concatenate([u, -u], axis=1).reshape(-1, d, 1))[:, :, 0])


def _from_prior(state: Conditionals, which: np.ndarray, count: int) -> tuple[Conditionals, Spanning]:
    modes = state.modes[which]
    peak = state.peak[which]
    starts = scattered(state, which, count)
    found = candidates(state.problem.take(which), state.theta, (modes, peak), starts, state.linearised)
    highest = found.peak.max(1)
    better = highest > peak + HIGHER
    best = found.chosen(found.peak.argmax(1))[better]
    moved = replace(
        state, modes=state.modes.updated(which[better], best), peak=updated(state.peak, which[better], highest[better])
    )
    several, gaussian = _span(modes, peak, found)
    return moved, Spanning(which[several], gaussian)


def _span(modes: Gaussian, peak: np.ndarray, found: Candidates) -> tuple[np.ndarray, Gaussian]:
    """A mask of the subjects with another mode that matters, and the moments of a mixture of their modes.

    The known mode has half the weight, and the others share the rest equally. So each lies well inside the Gaussian,
    however small its mass.
    """
    n, d = modes.mean.shape
    log_mass = np.hstack([(peak + modes.log_volume)[:, None], found.log_mass])
    matters = np.exp(log_mass - log_mass.max(1, keepdims=True)) > _MATTERS
    several = matters[:, 0] & matters[:, 1:].any(1)
    means = np.concatenate([modes.mean[:, None], found.flat.mean.reshape(n, -1, d)], axis=1)[several]
    roots = np.concatenate([modes.root[:, None], found.flat.root.reshape(n, -1, d, d)], axis=1)[several]

    weight = matters[several] / 2
    weight[:, 1:] /= 2 * weight[:, 1:].sum(1, keepdims=True)
    centre = (weight[:, :, None] * means).sum(1)
    spread = np.concatenate([roots, (means - centre[:, None])[..., None]], axis=3)
    covariance = (np.nan_to_num(spread @ spread.mT) * weight[:, :, None, None]).sum(1)
    return several, Gaussian.from_covariance(centre, covariance)
