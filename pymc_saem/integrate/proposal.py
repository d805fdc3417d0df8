"""Fits each subject's importance proposal, and its transport, to weighted pilot points."""

from collections.abc import Iterator

import numpy as np

from pymc_saem.compiler.native.formula import exp
from pymc_saem.compiler.native.products import matmul
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.shards import Shard
from pymc_saem.integrate import points
from pymc_saem.integrate.transport import Transport

BLOCK = 500_000  # values in the largest array: fewer would suit the cache, but threads would queue for the GIL


def blocks(which: np.ndarray, size: int) -> Iterator[np.ndarray]:
    step = max(1, BLOCK // size)
    return (which[start : start + step] for start in range(0, len(which), step))


def first_level(d: int) -> int:
    """The base-2 logarithm of the fewest points that are worth using."""
    return 4 if d == 1 else 5 if d <= 3 else 6


def learn(
    shard: Shard, scale: np.ndarray, spanning: tuple[np.ndarray, Gaussian] | None = None, correct: bool = True
) -> None:
    """Start from the Gaussians at the modes. A subject whose moments prove far from them is sampled again.

    ``spanning`` gives some subjects with several modes, and their proposals, which a small pilot would only spoil.
    Without ``correct`` the transport is the stencil's.
    """
    n, d = shard.law.mean.shape
    shard.several_modes, wide = spanning or (np.zeros(0, int), shard.law[:0])
    shard.proposal = shard.law.updated(shard.several_modes, wide)
    shard.offset = shard.peak + shard.proposal.log_volume
    single = which = np.delete(np.arange(n), shard.several_modes)
    size = 2 ** (first_level(d) + 1)
    for pilot in range(4):
        if len(which):
            which = which[fit_moments(shard, which, min(size * 4**pilot, 2048), 1.3 if pilot else 1.0)]
    shard.transport = Transport.still(shard.proposal.mean, len(scale))
    if not shard.jumps:
        field = Transport.fit(shard.problem, shard.theta, scale, shard.proposal).field
        field[shard.several_modes] = 0
        shard.transport = Transport(shard.proposal.mean, field)
    if correct:
        fit_transport(shard, single, size)


def _pilot(shard: Shard, n: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    return points.locate(points.lattice(points.random_cells(shard.rng, (n, shard.problem.n_effects, 1)), 0, size))


def _normalised(log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    top = np.maximum(log_weight.max(1), -1e300)
    weight = exp(log_weight - top[:, None]) + 1e-300
    return weight / weight.sum(1, keepdims=True), top


def fit_moments(shard: Shard, which: np.ndarray, size: int, width: float) -> np.ndarray:
    """Move the proposal to the conditional mean and covariance. Returns whether each one moved far."""
    d, old, offset = shard.problem.n_effects, shard.proposal[which], shard.offset.copy()
    # Moments under the target, and under a standard normal one, which are known and share most of the error.
    means, seconds = np.empty((2, len(which), d)), np.empty((2, len(which), d, d))
    effective = np.empty((2, len(which)))
    for part in blocks(np.arange(len(which)), size * d):
        u, log_q = _pilot(shard, len(part), size)
        u *= width
        targets = shard.problem.value(shard.theta, old[part].place(u), which[part]), -np.einsum("nim,nim->nm", u, u) / 2
        for k in (1, 0):
            weight, offset[which[part]] = _normalised(targets[k] - log_q)
            weighted = u * weight[:, None]
            effective[k, part] = 1 / np.einsum("nm,nm->n", weight, weight)
            means[k, part], seconds[k, part] = weighted.sum(2), matmul(weighted, u.transpose(0, 2, 1))
    offset[which] += old.log_volume
    # With few effective points, keep part of the last covariance.
    trust = (effective / (effective + d))[:, :, None, None]
    covariances = trust * (seconds - means[..., None] * means[:, :, None]) + (1 - trust) * np.eye(d)
    error = Gaussian.from_covariance(means[1], covariances[1])
    mean = error.whiten(means[0][:, :, None])[:, :, 0]
    covariance = matmul(matmul(error.inverse, covariances[0]), error.inverse.transpose(0, 2, 1))
    white = Gaussian.from_covariance(mean, covariance)
    new = Gaussian(
        old.place(mean[:, :, None])[:, :, 0], matmul(old.root, white.root), matmul(white.inverse, old.inverse)
    )
    shard.proposal, shard.offset = shard.proposal.updated(which, new), offset
    change = np.square(covariance - np.eye(d)).sum((1, 2)) / 2 + np.square(mean).sum(1)
    return (change > 0.15 + d * d / size) | (effective[0] < 0.4 * effective[1])


def fit_transport(shard: Shard, which: np.ndarray, size: int) -> None:
    """Correct the field by least squares, so that the score varies least and the least information is missing.

    The stencil's field is exact for a Gaussian, but can do harm at a wall, such as censoring or a run of zeros makes.
    """
    problem, d, p = shard.problem, shard.problem.n_effects, len(shard.theta)
    if shard.jumps or not p:
        return
    # The corrections allowed, in standard coordinates: shifts, stretches and, with few effects, shears.
    rows, columns = np.nonzero(np.triu(np.ones((d, d + 1))) if d <= 6 else np.hstack([np.eye(d), np.ones((d, 1))]))
    field = shard.transport.field.copy()
    for part in blocks(which, size * (d * (d + 1) + p)):
        law, transport, n = shard.proposal[part], shard.transport[part], len(part)
        u, log_q = _pilot(shard, n, size)
        phi = law.place(u)
        out = problem.evaluate("gradient", shard.theta, phi, part)
        weight = _normalised(out[:, 0] - log_q)[0][:, None]
        if not np.isfinite(out.sum()):
            out = np.where(weight > 1e-100, out, 0)
        slope = out[:, 1 : 1 + d]
        products = (slope[:, :, None] * transport.offsets(phi)[:, None]).reshape(n, -1, size)
        score = out[:, 1 + d :] + matmul(transport.field.reshape(n, -1, p).transpose(0, 2, 1), products)
        features = (matmul(law.root.transpose(0, 2, 1), slope))[:, rows]
        features[:, columns < d] *= u[:, columns[columns < d]]
        features -= matmul(features, weight.transpose(0, 2, 1))
        weighted = features * weight
        gram, right = matmul(weighted, features.transpose(0, 2, 1)), matmul(weighted, score.transpose(0, 2, 1))
        ridge = len(rows) * np.square(weight).sum(2) + 1e-10 * np.einsum("nii->n", gram)[:, None]
        gram += ridge[:, :, None] * np.eye(len(rows))
        bad = ~np.isfinite(gram.sum((1, 2)) + right.sum((1, 2)))
        gram[bad], right[bad], ridge[bad] = np.eye(len(rows)), 0, 0
        change = np.zeros((n, d, d + 1, p))
        # A second pass takes the ridge's shrinkage back where the fit is close, as it must be near a bound.
        inverse = np.linalg.inv(gram)
        first = matmul(inverse, right)
        change[:, rows, columns] = -first - matmul(inverse, ridge[:, :, None] * first)
        field[part] += Transport.unwhitened(change, law, transport.centre)
    shard.transport = Transport(shard.transport.centre, field)
