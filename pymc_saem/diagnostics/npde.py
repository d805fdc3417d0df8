"""Normalised prediction distribution errors (Brendel, Comets, Laffont, Laveille and Mentré).

The data are treated as one more replicate throughout. Under the model all replicates are then exchangeable, and the
data's rank is exactly uniform however few the simulations.
"""

import numpy as np
from scipy.special import ndtri

from pymc_saem.diagnostics.grouping import by_subject
from pymc_saem.diagnostics.outcomes import Outcome


def npde(outcome: Outcome, simulated: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``simulated`` is (replicates, rows), before censoring."""
    pool, law = np.vstack([outcome.y, simulated]), outcome.law
    for low, high in outcome.regions:
        if law.discrete:
            np.copyto(pool, np.where(np.isfinite(high), high, low), where=(pool >= low) & (pool <= high))
        else:
            _impute(pool, low, high, law.interval, rng)
    if law.logged:
        pool = np.log(np.maximum(pool, np.finfo(float).tiny))
    # Decorrelating a few distinct values would not make them independent.
    if not law.discrete:
        for _, rows in by_subject(outcome.subject, len(pool)):
            pool[:, rows] = _decorrelated(pool[:, rows].transpose(1, 2, 0)).transpose(2, 0, 1)
    below, level = (pool < pool[0]).sum(0), (pool == pool[0]).sum(0)
    share = np.where(level > 1, rng.uniform(0.5 / len(pool), 1 - 0.5 / len(pool), len(level)), 0.5)
    return np.asarray(ndtri((below + level * share) / len(pool)))


def _impute(pool: np.ndarray, low: np.ndarray, high: np.ndarray, always: bool, rng: np.random.Generator) -> None:
    """Replace each censored value by a simulated one from its row and region (Nguyen, Comets and Mentré)."""
    inside = (pool >= low) & (pool <= high)
    inside[0] |= always
    counts = inside[1:].sum(0)
    row, replicate = np.nonzero(inside.T & (counts > 0)[:, None])
    donors, firsts = pool[1:].T[inside[1:].T], np.cumsum(counts) - counts
    pool[replicate, row] = donors[firsts[row] + rng.integers(counts[row])]


def _decorrelated(x: np.ndarray) -> np.ndarray:
    """(subjects, rows, replicates): each row less its regression on the subject's earlier rows."""
    x = x - x.mean(2, keepdims=True)
    x /= np.maximum(np.sqrt(np.square(x).sum(2, keepdims=True)), np.finfo(float).tiny)
    root = np.linalg.cholesky(x @ x.transpose(0, 2, 1) + 1e-12 * np.eye(x.shape[1]))
    return np.asarray(np.linalg.inv(root) @ x)
