"""Where the starts of a fit have ended: which is the best, and which of them share an optimum."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.covariance import ESTIMATED
from pymc_saem.methods.interface import Marginal

_LEAST_LEAD = 0.02  # in log-likelihood, by which a later start must win...
_LEAD_ERRORS = 3  # ...beyond so many Monte Carlo errors
# Two ends are at one optimum within so many standard errors, and as much log-likelihood. SAEM's own estimates scatter
# more widely than refined ones.
_SAME_OPTIMUM = {True: 0.5, False: 1.5}
_SAME_ERRORS = 4


@frozen
class Outcome:
    """Where one start ended. If it could not begin, all that is NaN."""

    theta: np.ndarray
    error: np.ndarray  # standard errors; NaN where there is none
    log_likelihood: float = np.nan
    objective: float = np.nan  # with the log prior, if priors are used
    mcse: float = np.nan
    converged: bool = False

    @classmethod
    def of(cls, problem: Problem, theta: np.ndarray, found: Marginal) -> "Outcome":
        information = found.information
        height = float(found.log_likelihoods.sum())
        error = np.where(information.status == ESTIMATED, np.sqrt(information.covariance.diagonal()), np.nan)
        objective = height + float(problem.log_prior(theta[:, None])[0])
        return cls(theta, error, height, objective, found.mcse, found.fault is None)

    @classmethod
    def infeasible(cls, problem: Problem) -> "Outcome":
        unknown = np.full(len(problem.free), np.nan)
        return cls(unknown, unknown)

    @property
    def began(self) -> bool:
        return not np.isnan(self.theta).any()

    def beats(self, other: "Outcome") -> bool:
        """By more than noise, so that the earlier of two equal optima stays. A fit that converged has a head start."""
        if not other.began:
            return self.began
        if not np.isfinite(other.objective):
            return bool(np.isfinite(self.objective))
        lead = self.objective - other.objective + self.converged - other.converged
        return bool(lead > _LEAST_LEAD + _LEAD_ERRORS * np.hypot(self.mcse, other.mcse))

    def meets(self, other: "Outcome", refined: bool) -> bool:
        """Whether the two are at one optimum."""
        reach = _SAME_OPTIMUM[refined]
        apart = np.abs(self.theta - other.theta) > reach * np.maximum(self.error, other.error)
        level = abs(self.objective - other.objective) < reach + _SAME_ERRORS * np.hypot(self.mcse, other.mcse)
        return level and not apart.any()


@frozen
class Tally:
    """What is known across starts. A checkpoint holds it."""

    starts: tuple[np.ndarray, ...]
    outcomes: tuple[Outcome, ...] = ()  # of the starts that have finished
    best: int = 0

    def with_starts(self, starts: Iterable[np.ndarray]) -> "Tally":
        return replace(self, starts=(*self.starts, *starts))

    def with_outcome(self, outcome: Outcome) -> "Tally":
        """Of the next start."""
        wins = not self.outcomes or outcome.beats(self.outcomes[self.best])
        return Tally(self.starts, (*self.outcomes, outcome), len(self.outcomes) if wins else self.best)

    def closed(self) -> "Tally":
        """Without the starts that have not been tried."""
        return replace(self, starts=self.starts[: len(self.outcomes)])

    def optima(self, refined: bool) -> tuple[list[int], np.ndarray]:
        """A start that stands for each optimum, from the highest down; and each start's optimum, or -1 for none."""
        leaders: list[int] = []
        optimum = np.full(len(self.outcomes), -1)
        converged = [k for k, outcome in enumerate(self.outcomes) if outcome.converged]
        for k in sorted(converged, key=lambda k: (k != self.best, -self.outcomes[k].objective)):
            met = [j for j, leader in enumerate(leaders) if self.outcomes[k].meets(self.outcomes[leader], refined)]
            optimum[k] = met[0] if met else len(leaders)
            if not met:
                leaders.append(k)
        return leaders, optimum
