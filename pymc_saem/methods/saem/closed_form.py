"""The papers' M-step: closed forms from sufficient statistics, for the parameters that have them."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.core.problem import Problem, symmetric_index
from pymc_saem.core.shards import Shard, Shards
from pymc_saem.integrate.modes import prior_gaussian
from pymc_saem.methods.saem.newton import Metric, best_length

_LEAST_RATIO = 1e-10  # of a variance to its last value: chains that have not moved must not make it exactly zero


@dataclass(frozen=True)
class ClosedForm:
    """Masks over θ. Gaussian random effects have a mean linear in ``means``, and one covariance set by ``covariances``.

    ``residuals`` are logarithms of a scale of Gaussian observations. Other parameters take a damped Newton step.
    """

    means: np.ndarray
    covariances: np.ndarray
    residuals: np.ndarray
    rows: np.ndarray  # the number of observations that each of the residual scales applies to

    @classmethod
    def of(cls, shards: Shards, problem: Problem, scale: np.ndarray) -> "ClosedForm":
        counts, slopes, extremes = zip(*shards.map(_probe, scale), strict=True)
        (in_rows, shifts, bends, reshapes), slope = np.sum(counts, axis=0), np.sum(slopes, axis=0)
        plain, roots = problem.full_log_prior is None, np.concatenate(extremes)
        gaussian = plain and problem.gaussian_prior
        means = gaussian & (in_rows == 0) & (shifts > 0) & (bends == 0) & (reshapes == 0)
        covariances = gaussian & (in_rows == 0) & (shifts == 0) & (reshapes > 0)
        if np.any((reshapes > 0) & ~covariances) or not np.allclose(roots, roots[0], rtol=1e-9, atol=0):
            covariances[:] = False
        # The score of such a scale is S exp(-2θ) - n, so its differences fall in a known ratio.
        first, second = np.diff(slope, axis=0)
        geometric = (first < 0) & np.isclose(second, first * np.exp(-1), rtol=1e-7, atol=0)
        rows = first / np.expm1(-1) - slope[0]
        residuals = plain & problem.bounded & geometric & (shifts == 0) & (reshapes == 0) & (rows > 0.5)
        if residuals.sum() > 1:  # two factors of one scale have no closed form each
            [together] = shards.total(_slope, scale, residuals / 2)
            residuals &= np.abs(together - slope[1]) < 1e-7 * np.abs(first)
        return cls(means, covariances, residuals, rows[residuals])

    @property
    def rest(self) -> np.ndarray:
        return ~(self.means | self.covariances | self.residuals)

    def step(
        self,
        shards: Shards,
        problem: Problem,
        theta: np.ndarray,
        score: np.ndarray,
        curvature: np.ndarray,
        scale: np.ndarray,
        size: float,
        annealing: float,
    ) -> np.ndarray:
        """The change of θ, given the complete-data score at the chains' states. Only `rest` uses the curvature."""
        step, rest, least = np.zeros(len(theta)), self.rest, max(annealing, _LEAST_RATIO)
        if rest.any():
            high = np.where(problem.bounded[rest], 1.0, np.inf)
            metric = Metric.of(curvature[rest][:, rest], problem.bounded[rest], scale[rest])
            step[rest] = size * metric.step(score[rest], -high, high)
            if metric.length(step[rest]) > 1:
                step *= best_length(shards, problem, theta, step)
        # σ² moves towards the mean squared residual: the same as averaging the sum of squares.
        step[self.residuals] = np.log(np.fmax(1 + size * score[self.residuals] / self.rows, least)) / 2
        if self.means.any() or self.covariances.any():
            shards.map(_average, size)
        if self.means.any():
            matrix, vector = shards.total(_normal_equations, np.diag(scale)[:, self.means])
            step[self.means] = np.linalg.lstsq(matrix, vector)[0] * scale[self.means]
        if self.covariances.any():
            scatter, current = (x / problem.n_subjects for x in shards.total(_scatter, theta + step))
            scatter += np.diag(np.maximum(least * current.diagonal() - scatter.diagonal(), 0))
            step += _match(problem.take([0]), theta, np.diag(scale)[:, self.covariances], scatter)
        return step


def _probe_point(shard: Shard, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A θ and a φ away from zeros, which hide products."""
    theta = shard.theta + 0.1 * scale * np.cos(np.arange(len(scale)))
    return theta, shard.law.place(0.1 * np.cos(np.arange(shard.problem.n_effects))[:, None])


def _probe(shard: Shard, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move each parameter twice. Count its effects of each kind, and return its scores and the covariances' range."""
    problem, d, p = shard.problem, shard.problem.n_effects, len(scale)
    theta, phi = _probe_point(shard, scale)
    phi, law = np.repeat(phi, 3, axis=2), prior_gaussian(problem, theta, shard.prior)
    counts, slopes = np.zeros((4, p)), np.zeros((3, p))
    for k, unit in enumerate(np.eye(p)):
        thetas = theta[:, None] + unit[:, None] * np.arange(3) * (0.5 if problem.bounded[k] else scale[k])
        out = problem.evaluate("gradient", thetas, phi)
        rows = out[:, 0] - problem.evaluate("prior", thetas, phi)[:, 0]
        once, twice = (prior_gaussian(problem, t, law) for t in thetas.T[1:])
        shift, double = (law.whiten(moved.mean[:, :, None]) for moved in (once, twice))
        counts[:, k] = [
            np.sum(~(np.abs(rows[:, 1] - rows[:, 0]) <= 1e-12 * (1 + np.abs(out[:, 0]).max(1)))),
            np.sum(np.abs(shift) > 1e-7),
            np.sum(np.abs(double - 2 * shift) > 1e-7),
            np.sum(np.abs(law.inverse @ once.root - np.eye(d)) > 1e-9),
        ]
        slopes[:, k] = out[:, 1 + d + k].sum(0)
    return counts, slopes, np.stack([law.root.min(0), law.root.max(0)])


def _slope(shard: Shard, scale: np.ndarray, move: np.ndarray) -> tuple[np.ndarray]:
    theta, phi = _probe_point(shard, scale)
    return (shard.problem.evaluate("gradient", theta + move, phi)[:, 1 + shard.problem.n_effects :, 0].sum(0),)


def _average(shard: Shard, size: float) -> None:
    """The stochastic approximation (Kuhn and Lavielle, equations 7 and 8), in central moments, which lose no digits."""
    phi = shard.chains.phi
    mean = phi.sum(2) / phi.shape[2]
    centred = phi - mean[:, :, None]
    spread = centred @ centred.transpose(0, 2, 1) / phi.shape[2]
    if size < 1:
        old_mean, old_spread = shard.statistics
        change = mean - old_mean
        mean = old_mean + size * change
        spread = size * spread + (1 - size) * (old_spread + size * change[:, :, None] * change[:, None])
    shard.statistics = mean, spread


def _normal_equations(shard: Shard, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Generalised least squares for the means, in units of the columns of ``moves``."""
    d, count = shard.problem.n_effects, moves.shape[1]
    thetas = shard.theta[:, None] + moves @ np.eye(count, count + 1, 1)
    out = shard.problem.evaluate("prior", thetas, np.repeat(shard.statistics[0][:, :, None], count + 1, axis=2))
    # The prior's slope in φ is precision @ (mean - φ).
    slope = out[:, 1 : 1 + d]
    weighted = slope[:, :, 1:] - slope[:, :, :1]
    design = np.linalg.solve(out[:, 1 + d + symmetric_index(d), 0], weighted).reshape(-1, count)
    return design.T @ weighted.reshape(-1, count), -design.T @ slope[:, :, 0].ravel()


def _scatter(shard: Shard, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums of E[(φ - mean)(φ - mean)'] and of the present covariance, which all subjects share."""
    mean, spread = shard.statistics
    _, slope, precision = shard.problem.curvature("prior", theta, mean)
    covariance = np.linalg.inv(precision[0])
    deviation = slope @ covariance
    return spread.sum(0) + deviation.T @ deviation, len(mean) * covariance


def _match(one: Problem, theta: np.ndarray, moves: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """The change of θ, along the columns of ``moves``, to the likeliest covariance of effects with this scatter.

    The model's own map from parameters to covariance is inverted by Fisher scoring, so any spelling of it serves.
    """
    d, count = one.n_effects, moves.shape[1]
    moves = 1e-6 * moves
    nudges, phi = moves @ np.eye(count, count + 1, 1), np.repeat(one.phi[:, :, None], count + 1, axis=2)
    total, step, best = np.zeros(len(theta)), np.zeros(len(theta)), np.inf
    for _ in range(100):
        out = one.evaluate("prior", (theta + total + step)[:, None] + nudges, phi)[0]
        precisions = out[1 + d + symmetric_index(d)].transpose(2, 0, 1)
        root = _covariance_root(precisions)
        deviance = np.inf if root is None else 2 * np.log(root.diagonal()).sum() + np.vdot(precisions[0], scatter)
        if root is None or not deviance < best + 1e-9:
            step = step / 2
            continue
        total, best = total + step, deviance
        design = root.T @ (precisions[0] - precisions[1:]) @ root
        white = root.T @ precisions[0]
        misfit = white @ scatter @ white.T - np.eye(d)
        change = np.linalg.lstsq(design.reshape(count, -1).T, misfit.ravel())[0]
        # The relative change of variance that each asks for. Its logarithm makes the step exact for a log sd.
        growth = np.maximum(change * design.diagonal(axis1=1, axis2=2).max(1), _LEAST_RATIO - 1)
        step = moves @ (change * np.divide(np.log1p(growth), growth, out=np.ones(count), where=growth != 0))
        if np.abs(change @ design.reshape(count, -1)).max() < 1e-4:
            return total + step
    return total


def _covariance_root(precisions: np.ndarray) -> np.ndarray | None:
    """The Cholesky factor of the first one's inverse. None if it is singular, or too nearly so for the next E-step."""
    try:
        root = np.linalg.cholesky(np.linalg.inv(precisions[0]))
    except np.linalg.LinAlgError:
        return None
    sound = np.isfinite(precisions.sum()) and np.all(root.diagonal() ** 2 > 1e-9 * np.square(root).sum(1))
    return root if sound else None
