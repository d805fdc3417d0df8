"""Newton steps on the importance-sampling likelihood, which remove the Monte Carlo error that SAEM leaves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_saem.marginal import sampling
from pymc_saem.marginal.covariance import ESTIMATED, Information
from pymc_saem.problem import Problem
from pymc_saem.saem.newton import Metric
from pymc_saem.shards import Shards

_ROUNDS = 30
_ESTIMATE_ERROR = 0.01  # the aims for Monte Carlo error: in standard errors,
_INFORMATION_ERROR = 0.008  # and as a fraction of a standard error


def likelihood_error(n_subjects: int) -> float:
    """The aim for the log-likelihood. In large studies it grows, so that the work stays in proportion to the data."""
    return 0.02 * np.sqrt(max(1, n_subjects / 500))


@dataclass(frozen=True)
class Marginal:
    theta: np.ndarray
    log_likelihoods: np.ndarray  # each subject's
    mcse: float  # of their sum
    scores: np.ndarray  # (subjects, parameters)
    effective_shares: np.ndarray  # each subject's effective sample size, as a fraction of its points
    information: Information
    distance: float  # to the optimum, at most, in standard errors; zero once refined
    estimate_error: float  # the largest Monte Carlo error of an estimate, in standard errors
    rounds: int
    poor_weights: bool  # true if the Monte Carlo error is far above its aim
    settled: bool  # false if the refinement gave up


def refine(
    shards: Shards,
    problem: Problem,
    theta: np.ndarray,
    curvature: np.ndarray,
    scale: np.ndarray,
    move: bool,
    precision: float,
    observe: Callable[[np.ndarray], None],
) -> Marginal:
    """Find the optimum near θ, given a rough curvature. Without ``move``, describe θ itself."""
    bounded, n, p = problem.bounded, problem.n_subjects, len(theta)
    high = np.where(bounded, 1.0, np.inf)
    metric, moving = Metric.of(curvature, bounded, scale), np.ones(p, bool)
    last: tuple[np.ndarray, float] | None = None
    for round_ in range(1, _ROUNDS + 1):
        shards.map(sampling.adapt, theta, scale, round_ == 1)
        prior_slope, prior_curvature = problem.prior_terms(theta, scale)
        prior = problem.log_prior(theta[:, None])[0]
        sums, noise, outer = shards.total(sampling.totals)
        floor = sums[0] + prior - 4 * np.sqrt(noise[0, 0]) - 0.05
        if last is not None and round_ < _ROUNDS and not sums[0] + prior + 4 * np.sqrt(noise[0, 0]) > last[1]:
            theta = last[0] + (theta - last[0]) / 4
            continue
        last = theta, floor
        precise = not move or round_ > 3 or metric.length(metric.step(sums[1:] + prior_slope, -high, high)) < 1
        if precise:
            units = np.zeros((1 + p, 1 + p))
            units[0, 0] = 1 / likelihood_error(n)
            units[1:, 1:] = metric.root @ metric.root.T / metric.sd * moving / _ESTIMATE_ERROR
            shards.map(sampling.add_points, units / precision, n)
            sums, noise, outer = shards.total(sampling.totals)
        score = sums[1:] + prior_slope
        # The information is taken where the step is expected to end, which usually spares a second round.
        guess = metric.step(score, -high, high) * moving * move
        guess *= metric.length(guess) < 0.3 and np.all(np.abs(guess[bounded]) < 0.1)
        found = _information(shards, problem, theta + guess, metric, prior_curvature, outer, score, precision if precise else np.inf)
        metric, moving = Metric.of(found.matrix, bounded, scale), found.status == ESTIMATED
        step = found.step(score, high)
        if not np.isfinite(step.sum() + sums[0]):
            step, distance = np.zeros(p), np.inf
            break
        distance = metric.length(step)
        observe(theta + step * move)
        error = found.errors(noise[1:, 1:])
        close = distance < 0.25 + 2 * error * np.sqrt(p) and metric.length(step - guess) < 0.1 + 2 * error * np.sqrt(p)
        if move and precise and close and np.all(np.abs(step[bounded]) < 0.15) and found.definite:
            distance = 0.0
            break
        if not move or round_ == _ROUNDS:
            step = np.zeros(p)
            break
        theta = theta + step * min(1, (3 + np.sqrt(n) / 3) / max(distance, 1e-12))
    values, sizes = shards.joined(sampling.by_subject)
    bend = step @ (found.matrix - prior_curvature) @ step / 2 if step.any() else 0.0
    shares = values[:, 0] + values[:, 1:] @ step - bend / n
    mcse, error = float(np.sqrt(noise[0, 0])), found.errors(noise[1:, 1:])
    poor = not (mcse < 5 * precision * likelihood_error(n) and error < 10 * precision * _ESTIMATE_ERROR)
    return Marginal(
        theta + step, shares, mcse, values[:, 1:], sizes, found, distance, error, round_, poor, not move or distance == 0
    )


def _information(
    shards: Shards,
    problem: Problem,
    theta: np.ndarray,
    metric: Metric,
    prior_curvature: np.ndarray,
    outer: np.ndarray,
    score: np.ndarray,
    precision: float,
) -> Information:
    if not len(theta):
        return Information.of(prior_curvature, np.zeros((1, 0, 0)), outer, score, problem.bounded)
    # Along independent directions, the error of differencing does not grow with the parameters' correlation.
    steps = metric.root * 0.01
    reach = np.abs(steps) / np.where(problem.bounded, 0.004, 0.3 * metric.unit)[:, None]
    steps /= np.maximum(reach.max(0), 1)
    # A variance's error is c'Ec, where c is its column of the covariance and E the error of the information.
    columns = metric.root @ metric.root.T / metric.sd
    units = (np.linalg.solve(steps, columns)[:, None] * columns).reshape(-1, len(theta)) / 2
    units *= ~(problem.bounded & (metric.sd > 10)) / (precision * _INFORMATION_ERROR)
    fall, errors = shards.total(sampling.information, theta, steps, units, problem.n_subjects)
    matrix, errors = (np.linalg.solve(steps.T, x) for x in (fall, errors))
    matrix, errors = ((x + np.swapaxes(x, -1, -2)) / 2 for x in (matrix, errors))
    return Information.of(matrix + prior_curvature, errors, outer + prior_curvature, score, problem.bounded)
