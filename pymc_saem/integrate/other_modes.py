"""Looks for further modes of each subject's conditional distribution, which a proposal at one mode would miss."""

import numpy as np

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.shards import Shard
from pymc_saem.integrate.modes import conditional_gaussian, prior_gaussian


def search(shard: Shard) -> tuple[np.ndarray, Gaussian]:
    """Move each subject to its highest mode. Returns the subjects with several that matter, and laws that span them.

    Most models have none, so a few subjects are tried first.
    """
    n = shard.problem.n_subjects
    shard.prior = prior_gaussian(shard.problem, shard.theta, shard.prior)
    few = np.unique(np.arange(24) * n // 24)
    which, wide, changed = _from_starts(shard, few, 4)
    if len(which) or changed:
        which, wide, _ = _from_starts(shard, np.arange(n), 12)
    return which, wide


def _from_starts(shard: Shard, which: np.ndarray, count: int) -> tuple[np.ndarray, Gaussian, bool]:
    n, d, each = len(which), shard.problem.n_effects, np.repeat(which, count)
    prior, main = shard.prior[each], shard.law[which]
    u = 1.5 * shard.rng.standard_normal((n, count // 2, d, 1))
    starts = Gaussian(
        prior.place(np.concatenate([u, -u], axis=1).reshape(-1, d, 1))[:, :, 0], prior.root, prior.inverse
    )
    found, peak = conditional_gaussian(shard.problem.take(each), shard.theta, starts, shard.linearised, steps=12)
    means = np.concatenate([main.mean[:, None], found.mean.reshape(n, count, d)], axis=1)
    roots = np.concatenate([main.root[:, None], found.root.reshape(n, count, d, d)], axis=1)
    peaks = np.hstack([shard.peak[which, None], np.nan_to_num(peak, nan=-np.inf, neginf=-np.inf).reshape(n, count)])

    # A point is on another mode only if a valley lies between it and the present one.
    between = means[:, :1, :, None] + (means[:, 1:] - means[:, :1])[..., None] * np.array([0.2, 0.4, 0.6, 0.8])
    valley = shard.problem.value(shard.theta, between.reshape(-1, d, 4), each).min(1).reshape(n, count)
    distance = np.square(main.whiten(means[:, 1:].transpose(0, 2, 1))).sum(1)
    apart = (valley < np.minimum(peaks[:, 1:], peaks[:, :1]) - 0.5) & (distance > 9)
    log_mass = peaks + np.log(roots.diagonal(axis1=2, axis2=3)).sum(2)
    log_mass[:, 1:][~apart] = -np.inf
    mass = np.exp(log_mass - log_mass.max(1, keepdims=True))

    better = np.flatnonzero(peaks[:, 1:].max(1) > peaks[:, 0] + 0.1)
    best = better * count + peaks[better, 1:].argmax(1)
    shard.law, shard.peak = shard.law.updated(which[better], found[best]), shard.peak.copy()
    shard.peak[which[better]] = peak[best]

    several = (mass[:, 0] > 1e-4) & (mass[:, 1:].max(1) > 1e-4)
    # Each mode that matters must lie well inside the proposal, however small its share.
    weight = (mass[several] > 1e-4) / 1.0
    weight[:, 1:] /= weight[:, 1:].sum(1, keepdims=True)
    centre = (weight[:, :, None] * means[several]).sum(1) / 2
    spread = np.concatenate([roots[several], (means[several] - centre[:, None])[..., None]], axis=3)
    covariance = (np.nan_to_num(spread @ spread.transpose(0, 1, 3, 2)) * weight[:, :, None, None]).sum(1) / 2
    return which[several], Gaussian.from_covariance(centre, covariance), len(better) > 0
