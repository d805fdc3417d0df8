"""The papers' M-step: closed forms from sufficient statistics, for the parameters that have them."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.kernels.modes import prior_gaussian
from pymc_saem.problem import Problem
from pymc_saem.saem.newton import Metric, best_length
from pymc_saem.shards import Shard, Shards


@dataclass(frozen=True)
class ClosedForm:
    """Masks over θ. Gaussian random effects have a mean linear in ``means``, and one covariance set by ``covariances``.

    ``residuals`` are logarithms of a scale of Gaussian observations. Other parameters take a damped Newton step.
    """

    means: np.ndarray
    covariances: np.ndarray
    residuals: np.ndarray

    @classmethod
    def of(cls, shards: Shards, problem: Problem, scale: np.ndarray) -> "ClosedForm":
        in_rows, shifts, bends, reshapes, differs, slopes = shards.total(_probe, scale)
        gaussian = problem.gaussian_prior and problem.full_log_prior is None
        means = gaussian & (in_rows == 0) & (shifts > 0) & (bends == 0) & (reshapes == 0)
        covariances = gaussian & (in_rows == 0) & (shifts == 0) & (reshapes > 0) & (differs == 0)
        if np.any((reshapes > 0) & ~covariances):
            covariances[:] = False
        # The score of such a scale is S exp(-2θ) - n, so its differences fall in a known ratio.
        first, second = np.diff(slopes, axis=0)
        geometric = (first < 0) & np.isclose(second, first * np.exp(-1), rtol=1e-7, atol=0)
        alone = (shifts == 0) & (reshapes == 0) & (problem.full_log_prior is None)
        return cls(means, covariances, problem.bounded & geometric & alone)

    def step(
        self,
        shards: Shards,
        problem: Problem,
        theta: np.ndarray,
        score: np.ndarray,
        curvature: np.ndarray,
        mean_curvature: np.ndarray,
        scale: np.ndarray,
        size: float,
        annealing: float,
    ) -> np.ndarray:
        step = np.zeros(len(theta))
        rest = ~(self.means | self.covariances | self.residuals)
        if rest.any():
            high = np.where(problem.bounded[rest], 1.0, np.inf)
            metric = Metric.of(mean_curvature[rest][:, rest], problem.bounded[rest], scale[rest])
            step[rest] = size * metric.step(score[rest], -high, high)
            if metric.length(step[rest]) > 1:
                step *= best_length(shards, problem, theta, step)
        if self.residuals.any():
            # σ² moves towards the mean squared residual: the same as averaging the sum of squares.
            ratio = shards.total(_residual_sums, self.residuals)
            step[self.residuals] = np.log(np.maximum(1 + size * (ratio[0] / ratio[1] - 1), annealing)) / 2
        shards.map(_average, size)
        if self.means.any():
            matrix, vector = shards.total(_normal_equations, self.means, scale)
            step[self.means] = np.linalg.lstsq(matrix, vector)[0] * scale[self.means]
        if self.covariances.any():
            scatter, current = (x / problem.n_subjects for x in shards.total(_scatter, theta + step * self.means))
            scatter += np.diag(np.maximum(annealing * current.diagonal() - scatter.diagonal(), 0))
            with np.errstate(all="ignore"):
                step[self.covariances] = _match(problem.take([0]), theta, self.covariances, scale, scatter)
        return step


def _probe(shard: Shard, scale: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each parameter, count the subjects in which it has each kind of effect."""
    problem, d, p = shard.problem, shard.problem.n_effects, len(scale)
    theta = shard.theta + 0.1 * scale * np.cos(np.arange(p))  # away from zeros, which hide products
    phi = shard.law.place(0.1 * np.cos(np.arange(d))[:, None])
    laws = [prior_gaussian(problem, theta, shard.prior)]
    counts, slopes = np.zeros((5, p)), np.zeros((3, p))
    for k, unit in enumerate(np.eye(p)):
        thetas = theta[:, None] + unit[:, None] * np.arange(3) * (0.5 if problem.bounded[k] else scale[k])
        out = problem.evaluate("gradient", thetas, np.repeat(phi, 3, axis=2))
        rows = out[:, 0] - problem.evaluate("prior", thetas, np.repeat(phi, 3, axis=2))[:, 0]
        laws[1:] = [prior_gaussian(problem, t, shard.prior) for t in thetas.T[1:]]
        shift = [laws[0].whiten(law.mean[:, :, None]) for law in laws[1:]]
        counts[:, k] = [
            np.sum(~np.isclose(rows[:, 1], rows[:, 0], rtol=1e-10, atol=1e-10)),
            np.sum(np.abs(shift[0]) > 1e-7),
            np.sum(np.abs(shift[1] - 2 * shift[0]) > 1e-7),
            np.sum(np.abs(laws[0].inverse @ laws[1].root - np.eye(d)) > 1e-9),
            np.sum(~np.isclose(laws[1].root, laws[1].root[0], rtol=1e-9, atol=0)),
        ]
        slopes[:, k] = out[:, 1 + d + k].sum(0)
    return (*counts, slopes)


def _residual_sums(shard: Shard, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of squared standardised residuals, and the number of rows, for each scale."""
    problem, phi = shard.problem, shard.chains.phi
    here, wider = (
        problem.evaluate("gradient", shard.theta + t * which, phi)[:, 1 + problem.n_effects :].mean(2).sum(0)[which]
        for t in (0, np.log(2) / 2)
    )
    return 2 * (here - wider), here - 2 * wider


def _average(shard: Shard, size: float) -> None:
    """The stochastic approximation of the sufficient statistics (Kuhn and Lavielle, equation 3)."""
    phi = shard.chains.phi
    new = phi.mean(2), phi @ phi.transpose(0, 2, 1) / phi.shape[2]
    if size < 1:
        new = tuple(old + size * (x - old) for old, x in zip(shard.statistics, new, strict=True))  # type: ignore[assignment]
    shard.statistics = new
    shard.prior = prior_gaussian(shard.problem, shard.theta, shard.prior)


def _normal_equations(shard: Shard, which: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Generalised least squares for the means, in units of ``scale``."""
    prior, moves = shard.prior, np.diag(scale)[which]
    shifted = np.stack([prior_gaussian(shard.problem, shard.theta + move, prior).mean for move in moves], axis=2)
    design = prior.whiten(shifted).reshape(-1, len(moves))
    return design.T @ design, design.T @ prior.whiten(shard.statistics[0][:, :, None]).ravel()


def _scatter(shard: Shard, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums of E[(φ - mean)(φ - mean)'] and of the present covariance."""
    prior, (first, second) = prior_gaussian(shard.problem, theta, shard.prior), shard.statistics
    cross = first.T @ prior.mean
    scatter = second.sum(0) - cross - cross.T + prior.mean.T @ prior.mean
    return scatter, (prior.root @ prior.root.transpose(0, 2, 1)).sum(0)


def _match(one: Problem, theta: np.ndarray, which: np.ndarray, scale: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """The change of parameters that makes the model's covariance equal the scatter, in the entries that are free.

    The model's own map from parameters to covariance is inverted by Fisher scoring, so any spelling of it serves.
    """

    def covariance(at: np.ndarray) -> np.ndarray:
        return np.linalg.inv(one.curvature("prior", at, one.phi)[2][0])

    at, moves = theta.copy(), 1e-6 * np.diag(scale)[which]
    for _ in range(50):
        current = covariance(at)
        white = np.linalg.inv(np.linalg.cholesky(current))
        design = np.stack([(white @ (covariance(at + move) - current) @ white.T).ravel() for move in moves], axis=1)
        change = np.linalg.lstsq(design, (white @ (scatter - current) @ white.T).ravel())[0]
        size = np.abs(design @ change).max()
        # For a lone log sd this factor makes the step exact; otherwise it keeps a long one safe.
        at += change @ moves * (np.log1p(size) / size if size > 0.1 else 1)
        if size < 1e-7:
            break
    return (at - theta)[which]
