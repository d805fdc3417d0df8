"""Newton steps on the importance-sampling likelihood, which remove the Monte Carlo error that SAEM leaves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shards
from pymc_saem.integrate import louis, sampling
from pymc_saem.integrate.covariance import ESTIMATED, Information
from pymc_saem.integrate.proposal import first_level
from pymc_saem.integrate.roughness import along_parameters
from pymc_saem.methods.saem.newton import Metric
from pymc_saem.methods.saem.run import Run

_ROUNDS = 30
_AT_BOUND = 0.01  # an sd whose logarithm has this information is 0.07 standard errors from zero


@dataclass(frozen=True)
class Aims:
    """The Monte Carlo errors to reach.

    In a small study a few subjects make the error, so its tails are heavy and its estimate rough: aim low, which is
    cheap there. In a very large one the log-likelihood's aim grows, to keep the work in proportion to the data.
    """

    likelihood: float
    estimate: float  # in standard errors
    std_error: float  # as a fraction of it
    level: int  # of the first, coarse pass
    information_level: int

    @classmethod
    def of(cls, problem: Problem, precision: float) -> "Aims":
        n = problem.n_subjects
        ease = precision * float(np.clip(max(n / 50, n * problem.cost / 3e4), 1, 20)) ** (1 / 3)
        likelihood = min(0.014 * ease, 0.028 * precision) * np.sqrt(max(1, n / 1000))
        affordable = int(np.log2(3e5 / (n * (problem.cost or 1e4) * precision**2)))
        least = first_level(problem.n_effects)
        level = int(np.clip(affordable, least - (ease > 2.5 and least > 5), least + 2))
        # The information's errors average out over subjects, so a large study needs few points for each.
        information_level = max(least + 1 - int(np.log2(ease) * 2.5), 3)
        return cls(likelihood, 0.007 * ease, 0.0035 * ease**1.3, level, information_level)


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
    poor_weights: bool  # true if the Monte Carlo error is far above its aim
    settled: bool  # false if the refinement gave up
    jumps: bool  # true if the density jumps with θ


def refine(
    shards: Shards, problem: Problem, run: Run, move: bool, precision: float, observe: Callable[[np.ndarray], None]
) -> Marginal:
    """Find the optimum near SAEM's estimate. Without ``move``, describe that estimate itself."""
    theta, scale = run.phases.estimate, run.scale
    bounded, n, p = problem.bounded, problem.n_subjects, len(theta)
    aims, high = Aims.of(problem, precision), np.where(bounded, 1.0, np.inf)
    metric, moving = Metric.of(run.curvature, bounded, scale), np.ones(p, bool)
    # The last step, in standard errors, that is taken on trust. What it misses by goes as its square over √n.
    trusted = 0.35 * float(np.clip((n / 1000) ** 0.25, 1, 2.5))
    last: tuple[np.ndarray, float] | None = None
    for round_ in range(1, _ROUNDS + 1):
        [kinks] = shards.total(sampling.adapt, theta, scale, _plan(problem, run, aims, round_ == 1))
        sums, noise, outer = shards.total(sampling.totals)
        height, margin = sums[0] + problem.log_prior(theta[:, None])[0], 4 * np.sqrt(noise[0, 0]) + 0.03
        if last is not None and round_ < _ROUNDS and not height + margin > last[1]:
            theta = last[0] + (theta - last[0]) / 4
            continue
        last = theta, height - margin
        prior_slope, prior_curvature = problem.prior_terms(theta, scale)
        precise = not move or round_ > 3 or metric.length(metric.step(sums[1:] + prior_slope, -high, high)) < 1
        if precise and p:
            shards.map(sampling.sharpen_score, metric.root @ metric.root.T / metric.sd * moving / aims.estimate, n)
            sums, noise, outer = shards.total(sampling.totals)
        score = sums[1:] + prior_slope
        # The information is taken where the step is expected to end, which usually spares a second round.
        guess = metric.step(score, -high, high) * moving * move
        guess *= metric.length(guess) < trusted + 0.05 and np.all(np.abs(guess[bounded]) < 0.15)
        more_kinks, jumps = shards.total(along_parameters, _steps(problem, metric, 0.5)) if p else (False, False)
        wanted = aims if precise else replace(aims, std_error=np.inf)
        matrix, errors = _information(shards, problem, theta + guess, metric, wanted, kinks or more_kinks)
        found = Information.of(matrix + prior_curvature, errors, outer + prior_curvature, score, bounded, n)
        metric, moving = Metric.of(found.matrix, bounded, scale), found.status == ESTIMATED
        step, error = found.step(score, high), found.errors(noise[1:, 1:])
        distance = float(np.sqrt(np.abs(score @ found.covariance @ score)))
        blur = error * np.sqrt(p)
        close = distance < trusted + 2 * blur and metric.length((step - guess) * moving) < 0.07 * precision + blur
        settled = not move or (precise and close and bool(np.all(np.abs(step[bounded]) < 0.2)) and found.definite)
        if move and settled:
            distance = 0.0
            break
        if not move or round_ == _ROUNDS or not np.isfinite(distance + height):
            step = np.zeros(p)
            break
        theta = theta + step * min(1, (3 + np.sqrt(n)) / max(distance, 1e-12))
        observe(theta)
    if np.any(bounded & moving & (np.abs(found.matrix.diagonal()) < _AT_BOUND)):
        found = Information.of(found.matrix, errors, outer + prior_curvature, score, bounded, n, _AT_BOUND)
    shards.map(sampling.sharpen_likelihood, aims.likelihood, n)
    heights, variances, scores, shares = shards.joined(sampling.by_subject)
    bend = step @ matrix @ step / 2 if step.any() else 0.0
    mcse = float(np.sqrt(variances.sum()))
    return Marginal(
        theta=theta + step,
        log_likelihoods=heights + scores @ step - bend / n,
        mcse=mcse,
        scores=scores,
        effective_shares=shares,
        information=found,
        distance=distance,
        estimate_error=error,
        poor_weights=not (mcse < max(0.15, 5 * aims.likelihood) and error < max(0.1, 5 * aims.estimate)),
        settled=settled,
        jumps=bool(jumps),
    )


def _plan(problem: Problem, run: Run, aims: Aims, first: bool) -> sampling.Plan:
    phases = run.phases
    # After a pilot, the search for the modes began at the prior's centre with θ already near its estimate.
    restart = first and not phases.piloted
    # In a large study whose scores had little noise, only the subjects that prove hard need a better transport.
    served = problem.n_subjects >= 200 and phases.iterations > 0 and run.learnt is None and phases.noise < 0.02
    return sampling.Plan(restart=restart, explore=first, correct_transport=not served, level=aims.level)


def _steps(problem: Problem, metric: Metric, length: float) -> np.ndarray:
    """Independent directions, ``length`` standard errors long unless that would take a parameter far."""
    reach = np.abs(metric.root) / np.where(problem.bounded, 0.4, 30 * metric.unit)[:, None]
    return length * metric.root / np.maximum(reach.max(0), 1)


def _information(
    shards: Shards, problem: Problem, theta: np.ndarray, metric: Metric, aims: Aims, kinks: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The observed information, and replicates of its Monte Carlo error."""
    if not len(theta):
        return np.zeros((0, 0)), np.zeros((1, 0, 0))
    # Along independent directions, the error of differencing does not grow with the parameters' correlation.
    # Only a long step crosses a kink often enough to measure it, and that step must be central.
    lengths = (0.25, -0.25) if kinks else (0.003,)
    # A variance's error is c'Ec, where c is its column of the covariance and E the error of the information.
    columns = metric.root @ metric.root.T / metric.sd
    found = []
    for steps in (_steps(problem, metric, length) for length in lengths):
        units = (np.linalg.solve(steps, columns)[:, None] * columns).reshape(-1, len(theta)) / 2
        units *= ~(problem.bounded & (metric.sd > 10)) / (aims.std_error * len(lengths))
        fall, errors = shards.total(louis.information, theta, steps, units, aims.information_level, problem.n_subjects)
        found.append(np.linalg.solve(steps.T, np.concatenate([fall[None], errors])))
    matrices = np.mean(found, axis=0)
    matrices = (matrices + matrices.transpose(0, 2, 1)) / 2
    return matrices[0], matrices[1:]
