"""Several starts: where they are, and which of them end at the same optimum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_saem._util.checks import whole_number
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.covariance import BOUNDARY, ESTIMATED
from pymc_saem.methods.estimate import Estimate
from pymc_saem.methods.saem.run import Run
from pymc_saem.model.compat import is_result
from pymc_saem.model.reading import Reading
from pymc_saem.results.reopening import earlier_estimates

MAX_STARTS = 1000


@dataclass(frozen=True)
class Outcome:
    """Where one start ended. If it could not begin, all that is NaN."""

    theta: np.ndarray
    error: np.ndarray  # standard errors; NaN where there is none
    log_likelihood: float = np.nan
    objective: float = np.nan  # with the log prior, if priors are used
    mcse: float = np.nan
    converged: bool = False

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> "Outcome":
        found = estimate.marginal
        assert found is not None
        information, height = found.information, float(found.log_likelihoods.sum())
        error = np.where(information.status == ESTIMATED, np.sqrt(information.covariance.diagonal()), np.nan)
        objective = height + float(problem.log_prior(found.theta[:, None])[0])
        return cls(found.theta, error, height, objective, found.mcse, estimate.fault is None)

    def beats(self, other: "Outcome") -> bool:
        """By more than noise, so that the earlier of two equal optima stays. A fit that converged has a head start."""
        if not np.isfinite(other.objective):
            return bool(np.isfinite(self.objective))
        lead = self.objective - other.objective + self.converged - other.converged
        return bool(lead > 0.02 + 3 * np.hypot(self.mcse, other.mcse))

    def meets(self, other: "Outcome", refined: bool) -> bool:
        """Whether the two are at one optimum. SAEM's own estimates scatter more widely about it."""
        reach = 0.5 if refined else 1.5
        apart = np.abs(self.theta - other.theta) > reach * np.maximum(self.error, other.error)
        return not apart.any() and abs(self.objective - other.objective) < reach + 4 * np.hypot(self.mcse, other.mcse)


def count_starts(starts: Any) -> int:
    if starts is None:
        return 1
    listed = isinstance(starts, Sequence) and not isinstance(starts, str)
    if isinstance(starts, Mapping) or (listed and not all(isinstance(x, Mapping) or is_result(x) for x in starts)):
        raise TypeError("starts must be a number, or a list of dicts from names to values, or of earlier results.")
    count = whole_number("The number of starts", len(starts) if listed else starts, 1)
    if count > MAX_STARTS:
        raise ValueError(f"There are {count:,} starts, and the limit is {MAX_STARTS:,}.")
    return count


def given_starts(reading: Reading, initvals: Mapping[Any, Any] | None, starts: Any) -> list[np.ndarray]:
    """The free θ of each start that is known beforehand. A listed one takes from ``initvals`` what it leaves out."""
    if not isinstance(starts, Sequence):
        return [reading.problem.theta]
    thetas, effects = [], reading.roles.random_effects
    for start in starts:
        values = {**(initvals or {}), **(earlier_estimates(start, reading.model) if is_result(start) else start)}
        other = Reading(
            reading.model, random_effects=effects, fixed=reading.fixed, initvals=values, backend="numpy", centre=False
        )
        thetas.append(other.problem.full_theta[reading.problem.free])
    return thetas


def second_chances(reading: Reading, first: Estimate, rng: np.random.Generator) -> list[np.ndarray]:
    """Starts to try after the first, if any.

    If it ended badly they are the model's own, the first without its minus signs, and for a quick model a few scattered
    ones. If a quick model's variance ended at zero, which can be a local maximum, it is started again wider.
    """
    problem = reading.problem
    theta, bounded, quick = problem.theta, problem.bounded, 0 < problem.n_subjects * problem.cost < 3e4
    if not first.doubtful:
        assert first.marginal is not None
        vanished = first.run.spread & (first.marginal.information.status == BOUNDARY)
        return [theta + np.log(4) * vanished] if quick and vanished.any() else []
    starts = given_starts(reading, None, [{}]) if reading.arguments["initvals"] else []
    starts.append(positive := np.where(bounded, theta, np.abs(theta)))
    if quick:
        logs = np.log(10) * rng.permuted(np.tile([-0.75, -0.25, 0.25, 0.75], (len(theta), 1)), axis=1).T
        starts += list(np.where(bounded, theta + logs, positive * np.exp(logs)))
    return [start for start in starts if not np.allclose(start, theta, atol=0)]


def recorded_starts(starts: Any, thetas: list[np.ndarray]) -> Any:
    """As JSON can hold them."""
    return [theta.tolist() for theta in thetas] if isinstance(starts, Sequence) else starts and int(starts)


def scattered_starts(problem: Problem, first: Run, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """A Latin hypercube about the model's start: up to 10 times off for a positive parameter, 3 times for an sd.

    An unbounded parameter has no natural unit, so its range comes from the first start's run.
    """
    theta = problem.theta
    travelled = np.abs(np.nan_to_num(first.phases.estimate - theta))
    free = np.maximum.reduce([3 * first.scale, travelled, np.minimum(np.abs(theta), np.log(10))])
    reach = np.where(first.spread, np.log(3), np.where(problem.bounded, np.log(10), free))
    cells = rng.permuted(np.tile(np.arange(count), (len(theta), 1)), axis=1).T
    return list(theta + reach * (2 * (cells + rng.random(cells.shape)) / count - 1))


def distinct_optima(outcomes: Sequence[Outcome], best: int, refined: bool) -> tuple[list[int], np.ndarray]:
    """A start that stands for each optimum, from the highest down; and each start's optimum, or -1 if it found none."""
    leaders: list[int] = []
    optimum = np.full(len(outcomes), -1)
    converged = [k for k, outcome in enumerate(outcomes) if outcome.converged]
    for k in sorted(converged, key=lambda k: (k != best, -outcomes[k].objective)):
        optimum[k] = next((j for j, x in enumerate(leaders) if outcomes[k].meets(outcomes[x], refined)), len(leaders))
        leaders += [k] * int(optimum[k] == len(leaders))
    return leaders, optimum
