"""Normalised prediction distribution errors (Brendel, Comets, Laffont, Laveille and Mentré).

The data are treated as one more replicate throughout. Under the model all replicates are then exchangeable, and the
data's rank is exactly uniform however few the simulations.
"""

import numpy as np
from scipy.special import ndtri

from pymc_saem.diagnostics.grouping import by_subject
from pymc_saem.predictive.outcomes import Outcome

_TINY = np.finfo(float).tiny
_RIDGE = 1e-12  # lets a correlation matrix be factored when a row does not vary


def npde(outcome: Outcome, simulated: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``simulated`` is (replicates, rows), before censoring."""
    pool = np.vstack([outcome.y, outcome.limits.record(simulated)])
    # Discrete values are left tied. Decorrelating a few distinct values would not make them independent.
    if not outcome.observed.discrete:
        for limit in outcome.limits.arrays:
            _impute(pool, simulated, pool == limit, rng)
        if outcome.observed.logged:
            pool = np.log(np.maximum(pool, _TINY))
        for rows in by_subject(outcome.subject, len(pool)):
            pool[:, rows] = _decorrelated(pool[:, rows].transpose(1, 2, 0)).transpose(2, 0, 1)
    below = (pool < pool[0]).sum(0)
    tied = (pool == pool[0]).sum(0)
    half_step = 0.5 / len(pool)
    share = np.where(tied > 1, rng.uniform(half_step, 1 - half_step, len(tied)), 0.5)
    return np.asarray(ndtri((below + tied * share) / len(pool)))


def _impute(pool: np.ndarray, simulated: np.ndarray, censored: np.ndarray, rng: np.random.Generator) -> None:
    """Replace each value censored at one limit by the true value of a simulation that was too.

    This is the method of Nguyen, Comets and Mentré.
    """
    counts = censored[1:].sum(0)
    row, replicate = np.nonzero(censored.T & (counts > 0)[:, None])
    donors = simulated.T[censored[1:].T]
    firsts = np.cumsum(counts) - counts
    pool[replicate, row] = donors[firsts[row] + rng.integers(counts[row])]


def _decorrelated(x: np.ndarray) -> np.ndarray:
    """(subjects, rows, replicates): each row less its regression on the subject's earlier rows."""
    x = x - x.mean(2, keepdims=True)
    x /= np.maximum(np.sqrt(np.square(x).sum(2, keepdims=True)), _TINY)
    root = np.linalg.cholesky(x @ x.transpose(0, 2, 1) + _RIDGE * np.eye(x.shape[1]))
    return np.asarray(np.linalg.inv(root) @ x)
