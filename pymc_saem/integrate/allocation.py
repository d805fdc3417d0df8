"""Decides which subjects get more importance points."""

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.points import MAX_LEVEL

LARGE_STUDY = 1000  # subjects, beyond which the work allowed grows in proportion
_COMFORTABLE = 5e7  # operations in one stage, which nobody notices. With more, the variance allowed grows in step
_UNKNOWN_COST = 3e4  # operations, for a density that has no program to count
_WORTH_GAINING = 0.3  # if the subjects that can get more points hold less of the variance than this, nothing is done
# A round doubles the points of the subjects that hold this share of the variance: the excess times the first figure,
# plus the second, but at most the third. Doubling does not remove all of their variance, so more are taken.
_OVERSHOOT = 1.6
_LEAST_TAKEN = 0.1
_MOST_TAKEN = 0.8
_GAINS = {1: 16, 2: 6, 3: 3.5}  # what a doubling divides the variance by, by the number of effects
_GAIN = 3  # with more of them...
_GAIN_OF_MANY = 2  # ...and from so many, among which a lattice is little better than chance:
_MANY = 10
_FORESIGHT = 5  # doublings: a forecast of the variance is worth nothing further ahead


def operations(problem: Problem) -> float:
    """Of one point."""
    return problem.cost or _UNKNOWN_COST


@frozen
class Budget:
    """What all the shards share."""

    n_subjects: int
    slack: float  # the most by which a costly stage may multiply the variance that it aims for
    most: float  # times the comfortable work. Then no points are added, and the fit warns if they were needed

    @property
    def comfortable(self) -> float:
        """The operations of all the shards."""
        return _COMFORTABLE * max(1, self.n_subjects / LARGE_STUDY)


@frozen
class Allocation:
    """For one shard. Variances are (subjects, figures), in units in which each figure's total may be one."""

    allowed: float  # this shard's share of that total
    load: float  # of one point in each replicate, as a share of the comfortable work
    most_slack: float
    most_spent: float

    @classmethod
    def of(cls, problem: Problem, budget: Budget, evaluations: int) -> "Allocation":
        """For one shard's problem, if each point takes so many evaluations of the density."""
        share = problem.n_real_subjects / budget.n_subjects
        return cls(share, evaluations * operations(problem) / (share * budget.comfortable), budget.slack, budget.most)

    def spent(self, level: np.ndarray) -> float:
        return float(self.load * (2.0**level).sum())

    def neediest(
        self, variance: np.ndarray, level: np.ndarray, slack: float = 1.0, highest: np.ndarray | int = MAX_LEVEL
    ) -> np.ndarray:
        """The subjects whose points to double next, by error for their cost. None if the aim is met or out of reach."""
        spent = self.spent(level)
        total = variance.sum(0)
        allowed = self.allowed * max(slack, min(spent, self.most_slack))
        share = variance[:, total > allowed].sum(1) * (level < np.minimum(highest, MAX_LEVEL))
        if spent > self.most_spent or share.sum() <= _WORTH_GAINING * max(allowed, total.max() - share.sum()):
            return np.zeros(0, int)
        order = np.argsort(-share / 2.0**level, kind="stable")
        excess = 1 - allowed / total.max()
        wanted = min(_MOST_TAKEN, _OVERSHOOT * excess + _LEAST_TAKEN) * share.sum()
        return order[: np.searchsorted(np.cumsum(share[order]), wanted) + 1]

    def plan(self, variance: np.ndarray, level: np.ndarray, n_effects: int) -> np.ndarray:
        """The levels that should meet the aim, given the variances at these ones."""
        variance = variance.copy()
        planned = level.copy()
        gain = _GAINS.get(n_effects, _GAIN if n_effects < _MANY else _GAIN_OF_MANY)
        while True:
            chosen = self.neediest(variance, planned, highest=level + _FORESIGHT)
            if not len(chosen):
                return planned
            planned[chosen] += 1
            variance[chosen] /= gain
