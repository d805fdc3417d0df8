"""The papers' M-step: closed forms from sufficient statistics, for the parameters that have them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.problem import Problem, symmetric_index
from pymc_saem.core.shards import Shards
from pymc_saem.integrate.metric import Metric, longest_step
from pymc_saem.integrate.modes import prior_gaussian
from pymc_saem.methods.saem.newton import best_length
from pymc_saem.methods.saem.simulation import Chains, Statistics
from pymc_saem.methods.saem.stopping import Phases

_LEAST_RATIO = 1e-10  # of a variance to its last value: chains that have not moved must not make it exactly zero

# What a parameter does is found by moving it. A change is rounding below these, which grow with the steps between:
_ROW_ROUNDING = 1e-12  # relative, in the observations' density
_ROOT_ROUNDING = 1e-9  # in the prior's covariance
_ROUNDING = 1e-7  # in the prior's mean, and in differences of scores
_OFF_ZERO = 0.1  # of a scale or a standard deviation: the probe keeps away from zeros, which hide products
_LOG_MOVE = 0.5  # of a logarithm of a scale, so that its variance changes by a factor of e
_LEAST_ROWS = 0.5  # a residual scale applies to at least one row

_SCORING_STEPS = 100
_SCORING_DIFFERENCE = 1e-6  # of a parameter's scale
_SCORING_TOLERANCE = 1e-4  # a relative change of variance, after which one more step is exact to its square
_SINGULAR = 1e-9  # the least share of a variance that the other effects may leave unexplained


class _Probe(NamedTuple):
    """For each parameter, the number of subjects in which moving it does each of these things."""

    changes_rows: np.ndarray
    shifts_prior: np.ndarray
    bends_prior: np.ndarray  # shifts its mean, but not in a straight line
    reshapes_prior: np.ndarray
    slopes: np.ndarray  # (3, parameters): its score after no move, one and two


@frozen
class ClosedForm:
    """Masks over θ. Gaussian random effects have a mean linear in ``means``, and one covariance set by ``covariances``.

    ``residuals`` are logarithms of a scale of Gaussian observations. Other parameters take a damped Newton step.
    """

    means: np.ndarray
    covariances: np.ndarray
    residuals: np.ndarray
    rows: np.ndarray  # the number of observations that each of the residual scales applies to

    @classmethod
    def of(cls, problem: Problem, shards: Shards[Chains], scale: np.ndarray) -> "ClosedForm":
        probe = _Probe(*shards.total(_probe, scale))
        [roots] = shards.joined(_extreme_roots, scale)
        plain = problem.full_log_prior is None
        shifts = probe.shifts_prior > 0
        reshapes = probe.reshapes_prior > 0
        in_gaussian_prior = plain & problem.gaussian_prior & (probe.changes_rows == 0)
        means = in_gaussian_prior & shifts & (probe.bends_prior == 0) & ~reshapes
        covariances = in_gaussian_prior & ~shifts & reshapes
        if np.any(reshapes & ~covariances) or not np.allclose(roots, roots[0], rtol=_ROOT_ROUNDING, atol=0):
            covariances[:] = False

        # The score of a residual scale is S exp(-2θ) - n, so its differences fall in a known ratio.
        ratio = np.exp(-2 * _LOG_MOVE)
        first, second = np.diff(probe.slopes, axis=0)
        geometric = (first < 0) & np.isclose(second, first * ratio, rtol=_ROUNDING, atol=0)
        rows = first / (ratio - 1) - probe.slopes[0]
        residuals = plain & problem.bounded & geometric & ~shifts & ~reshapes & (rows > _LEAST_ROWS)
        if residuals.sum() > 1:  # two factors of one scale have no closed form each
            [together] = shards.total(_slope, scale, _LOG_MOVE * residuals)
            residuals &= np.abs(together - probe.slopes[1]) < _ROUNDING * np.abs(first)
        return cls(means, covariances, residuals, rows[residuals])

    @property
    def rest(self) -> np.ndarray:
        return ~(self.means | self.covariances | self.residuals)

    def step(
        self,
        problem: Problem,
        shards: Shards[Chains],
        phases: Phases,
        scale: np.ndarray,
        curvature: np.ndarray,
        score: np.ndarray,
    ) -> np.ndarray:
        """The change of θ, given the complete-data score at the chains' states. Only `rest` uses the curvature."""
        theta = phases.theta
        rest = self.rest
        least = max(phases.annealing, _LEAST_RATIO)
        step = np.zeros(len(theta))
        if rest.any():
            high = longest_step(problem.bounded[rest])
            metric = Metric.of(curvature[rest][:, rest], problem.bounded[rest], scale[rest])
            step[rest] = phases.step_size * metric.step(score[rest], -high, high)
            if metric.length(step[rest]) > 1:
                step *= best_length(problem, shards, theta, step)
        # σ² moves towards the mean squared residual: the same as averaging the sum of squares.
        step[self.residuals] = np.log(np.fmax(1 + phases.step_size * score[self.residuals] / self.rows, least)) / 2
        if self.means.any():
            matrix, vector = shards.total(_normal_equations, np.diag(scale)[:, self.means])
            step[self.means] = np.linalg.lstsq(matrix, vector)[0] * scale[self.means]
        if self.covariances.any():
            scatter, current = (x / problem.n_subjects for x in shards.total(_scatter, theta + step))
            scatter += np.diag(np.maximum(least * current.diagonal() - scatter.diagonal(), 0))
            step += _match(problem.take(slice(1)), theta, np.diag(scale)[:, self.covariances], scatter)
        return step


def _probe_point(state: Chains, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    theta = state.theta + _OFF_ZERO * scale * np.cos(np.arange(len(scale)))
    return theta, state.modes.place(_OFF_ZERO * np.cos(np.arange(state.problem.n_effects))[:, None])


def _probe(state: Chains, scale: np.ndarray) -> _Probe:
    """Move each parameter twice."""
    problem = state.problem
    d = problem.n_effects
    p = len(scale)
    theta, phi = _probe_point(state, scale)
    phi = np.repeat(phi, 3, axis=2)
    prior = prior_gaussian(problem, theta, state.prior)
    found = _Probe(np.zeros(p), np.zeros(p), np.zeros(p), np.zeros(p), np.zeros((3, p)))
    for k, move in enumerate(np.diag(np.where(problem.bounded, _LOG_MOVE, scale))):
        thetas = theta[:, None] + move[:, None] * np.arange(3)
        out = problem.evaluate("gradient", thetas, phi)
        rows = out[:, 0] - problem.evaluate("prior", thetas, phi)[:, 0]
        once, twice = (prior_gaussian(problem, t, prior) for t in thetas.T[1:])
        shift, double = (prior.whiten(moved.mean[:, :, None]) for moved in (once, twice))
        unchanged = np.abs(rows[:, 1] - rows[:, 0]) <= _ROW_ROUNDING * (1 + np.abs(out[:, 0]).max(1))
        found.changes_rows[k] = np.sum(~unchanged)
        found.shifts_prior[k] = np.sum(np.abs(shift) > _ROUNDING)
        found.bends_prior[k] = np.sum(np.abs(double - 2 * shift) > _ROUNDING)
        found.reshapes_prior[k] = np.sum(np.abs(prior.inverse @ once.root - np.eye(d)) > _ROOT_ROUNDING)
        found.slopes[:, k] = out[:, 1 + d + k].sum(0)
    return found


def _extreme_roots(state: Chains, scale: np.ndarray) -> tuple[np.ndarray]:
    """The least and greatest of each element of the root of the subjects' covariance."""
    root = prior_gaussian(state.problem, _probe_point(state, scale)[0], state.prior).root
    return (np.stack([root.min(0), root.max(0)]),)


def _slope(state: Chains, scale: np.ndarray, move: np.ndarray) -> tuple[np.ndarray]:
    theta, phi = _probe_point(state, scale)
    return (state.problem.evaluate("gradient", theta + move, phi)[:, 1 + state.problem.n_effects :, 0].sum(0),)


def with_statistics(state: Chains, size: float) -> Chains:
    """The stochastic approximation (Kuhn and Lavielle, equations 7 and 8), in central moments, which lose no digits."""
    phi = state.chains.phi
    mean = phi.sum(2) / phi.shape[2]
    centred = phi - mean[:, :, None]
    spread = centred @ centred.mT / phi.shape[2]
    if size < 1:
        old = state.statistics
        change = mean - old.mean
        mean = old.mean + size * change
        spread = size * spread + (1 - size) * (old.covariance + size * change[:, :, None] * change[:, None])
    return replace(state, statistics=Statistics(mean, spread))


def _normal_equations(state: Chains, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Generalised least squares for the means, in units of the columns of ``moves``."""
    d = state.problem.n_effects
    count = moves.shape[1]
    thetas = state.theta[:, None] + moves @ np.eye(count, count + 1, 1)
    out = state.problem.evaluate("prior", thetas, np.repeat(state.statistics.mean[:, :, None], count + 1, axis=2))
    # The prior's slope in φ is precision @ (mean - φ).
    slope = out[:, 1 : 1 + d]
    weighted = slope[:, :, 1:] - slope[:, :, :1]
    design = np.linalg.solve(out[:, 1 + d + symmetric_index(d), 0], weighted).reshape(-1, count)
    return design.T @ weighted.reshape(-1, count), -design.T @ slope[:, :, 0].ravel()


def _scatter(state: Chains, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums of E[(φ - mean)(φ - mean)'] and of the present covariance, which all subjects share."""
    mean, spread = state.statistics
    _, slope, precision = state.problem.curvature("prior", theta, mean)
    covariance = np.linalg.inv(precision[0])
    deviation = slope @ covariance
    return spread.sum(0) + deviation.T @ deviation, len(mean) * covariance


def _match(one: Problem, theta: np.ndarray, moves: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """The change of θ, along the columns of ``moves``, to the likeliest covariance of effects with this scatter.

    The model's own map from parameters to covariance is inverted by Fisher scoring, so any spelling of it serves.
    """
    d = one.n_effects
    count = moves.shape[1]
    moves = _SCORING_DIFFERENCE * moves
    nudges = moves @ np.eye(count, count + 1, 1)
    phi = np.repeat(one.phi[:, :, None], count + 1, axis=2)
    total = step = np.zeros(len(theta))
    best = np.inf
    for _ in range(_SCORING_STEPS):
        out = one.evaluate("prior", (theta + total + step)[:, None] + nudges, phi)[0]
        precisions = out[1 + d + symmetric_index(d)].transpose(2, 0, 1)
        root = _covariance_root(precisions)
        deviance = np.inf if root is None else 2 * np.log(root.diagonal()).sum() + np.vdot(precisions[0], scatter)
        if root is None or not deviance < best + _ROOT_ROUNDING:
            step = step / 2
            continue
        total = total + step
        best = deviance
        design = root.T @ (precisions[0] - precisions[1:]) @ root
        white = root.T @ precisions[0]
        misfit = white @ scatter @ white.T - np.eye(d)
        change = np.linalg.lstsq(design.reshape(count, -1).T, misfit.ravel())[0]
        # The relative change of variance that each asks for. Its logarithm makes the step exact for a log sd.
        growth = np.maximum(change * design.diagonal(axis1=1, axis2=2).max(1), _LEAST_RATIO - 1)
        step = moves @ (change * np.divide(np.log1p(growth), growth, out=np.ones(count), where=growth != 0))
        if np.abs(change @ design.reshape(count, -1)).max() < _SCORING_TOLERANCE:
            return total + step
    return total


def _covariance_root(precisions: np.ndarray) -> np.ndarray | None:
    """The Cholesky factor of the first one's inverse. None if it is singular, or too nearly so for the next E-step."""
    try:
        root = np.linalg.cholesky(np.linalg.inv(precisions[0]))
    except np.linalg.LinAlgError:
        return None
    sound = np.isfinite(precisions.sum()) and np.all(root.diagonal() ** 2 > _SINGULAR * np.square(root).sum(1))
    return root if sound else None
