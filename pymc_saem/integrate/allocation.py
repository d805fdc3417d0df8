"""Decides which subjects get more importance points."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.core.problem import Problem
from pymc_saem.integrate.points import MAX_LEVEL

# Operations in one stage, for up to 1,000 subjects. Past the first figure the aim for the error gives way, to twice its
# size at most. Past the second no points are added, and the fit warns if they were needed.
_COMFORTABLE, _MOST = 4e9, 4e10


@dataclass(frozen=True)
class Allocation:
    """For one shard. Variances are (subjects, figures), in units in which each figure's total may be one."""

    allowed: float  # this shard's share of that total
    load: float  # of one point in each replicate, as a share of the comfortable work

    @classmethod
    def of(cls, problem: Problem, n_subjects: int, evaluations: int) -> "Allocation":
        share = problem.n_subjects / n_subjects
        return cls(share, evaluations * (problem.cost or 3e4) / (share * _COMFORTABLE * max(1, n_subjects / 1000)))

    def neediest(self, variance: np.ndarray, level: np.ndarray, slack: float = 1.0) -> np.ndarray:
        """The subjects whose points to double next, by error for their cost. None if the aim is met or out of reach."""
        spent, total = self.load * (2.0**level).sum(), variance.sum(0)
        allowed = self.allowed * max(slack, min(spent, 4))
        share = variance[:, total > allowed].sum(1) * (level < MAX_LEVEL)
        if spent > _MOST / _COMFORTABLE or share.sum() <= 0.3 * max(allowed, total.max() - share.sum()):
            return np.zeros(0, int)
        order = np.argsort(-share / 2.0**level, kind="stable")
        wanted = min(0.8, 1.6 * (1 - allowed / total.max()) + 0.1) * share.sum()
        return order[: np.searchsorted(np.cumsum(share[order]), wanted) + 1]

    def plan(self, variance: np.ndarray, level: np.ndarray, n_effects: int) -> np.ndarray:
        """The levels that should meet the aim, given the variances at these ones."""
        gain = {1: 16, 2: 6, 3: 3.5}.get(n_effects, 3)  # what a doubling divides the variance by
        variance, planned = variance.copy(), level.copy()
        while len(chosen := self.neediest(variance, planned)) and (planned - level).max() < 5:
            planned[chosen] += 1
            variance[chosen] /= gain
        return planned
