"""Lets a solver of differential equations take longer steps, where the error that they make does not matter.

A model's own tolerance is far below what its residual error can resolve, and most of a fit's time goes into meeting it.
"""

from dataclasses import replace

import numpy as np

from pymc_saem.core.problem import Problem
from pymc_saem.integrate.conditionals import Conditionals

SEARCHING = 100  # times the solver's tolerance, for a search whose end will be refined
_LADDER = (10_000, 1000, 100, 10)  # the factors that are tried, in turn
_POINTS = 8  # for each subject
_DEPTH = 8  # below its mode's log density, beyond one for each effect, a point has too little weight to matter
# Errors of one sign in all n subjects would move an estimate by their size times √n standard errors, and the
# log-likelihood by their mean times n. Both limits are under the Monte Carlo errors that are aimed for.
_ESTIMATE_ERROR = 0.02
_LIKELIHOOD_ERROR = 0.01
_NOISE_MARGIN = 2  # standard errors of the points' mean error, which is mostly noise in a shard of a large study


def coarsest(state: Conditionals, n_subjects: int) -> Problem:
    """The shard's problem with the loosest tolerance that is harmless about its modes, in a study of this size."""
    problem = state.problem
    theta = state.theta
    if not problem.adaptive:
        return problem
    exact = problem.exact
    phi = state.modes.place(state.rng.standard_normal((*problem.phi.shape, _POINTS)))
    truth = exact.value(theta, phi)
    matters = truth > state.peak[:, None] - _DEPTH - problem.n_effects
    for factor in _LADDER if matters.any() else ():
        coarse = replace(problem, coarseness=factor)
        error = (coarse.value(theta, phi) - truth)[matters]
        size = np.sqrt(np.mean(np.square(error)))
        bias = abs(error.mean()) - _NOISE_MARGIN * size / np.sqrt(error.size)
        if size * np.sqrt(n_subjects) < _ESTIMATE_ERROR and bias * n_subjects < _LIKELIHOOD_ERROR:
            return coarse
    return exact
