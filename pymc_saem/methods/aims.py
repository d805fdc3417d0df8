"""The Monte Carlo errors that importance sampling aims for, and the points that it begins with."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.allocation import LARGE_STUDY, Budget
from pymc_saem.integrate.importance import Plan
from pymc_saem.integrate.points import first_level

# In a small study a few subjects make the error, so its tails are heavy and its estimate rough: aim low, which is cheap
# there. The aims ease with the cube root of the study's size, in subjects or in operations, up to a limit.
_SMALL_SUBJECTS = 50
_SMALL_WORK = 3e4
_MOST_SIZE = 20
_LIKELIHOOD = 0.014  # so that an error of 0.1 is seven of these
_LOOSEST_LIKELIHOOD = 0.028  # until a large study, where it grows to keep the work in proportion to the data
_ESTIMATE = 0.007  # standard errors
_STD_ERROR = 0.0035  # of itself
_STD_ERROR_EASING = 1.3  # it eases faster, as the information is the costliest figure
# A stage that proves costly lets its aim give way, as far as these.
_LIKELIHOOD_LIMIT = 2  # times its loosest aim
_ESTIMATE_LIMIT = 0.025  # so that seeds agree within 0.1 in every parameter
_STD_ERROR_LIMIT = 0.035
# It stops at so many times the comfortable work: tens of seconds.
_MOST_FOR_LIKELIHOOD = 3800
_MOST_FOR_ESTIMATE = 4000
_MOST_FOR_INFORMATION = 500
_THRIFT = 1.75  # a loosened aim's work shrinks by this power. With 2 a costly model would step by noise alone

_FIRST_PASS_WORK = 3e5  # operations for each replicate of the first pass, which may then have up to...
_SPARE_LEVELS = 2  # ...this many levels more than the least
_UNKNOWN_COST = 1e4  # operations, for a density that has no program to count
_EASY = 2.5  # from this easing, a subject with many effects may begin a level lower
_LEVELS_SAVED = 2.5  # by the information for each doubling of the easing: its errors average out over subjects
_LEAST_INFORMATION_LEVEL = 3


class Aim(NamedTuple):
    error: float
    budget: Budget

    @property
    def limit(self) -> float:
        return float(self.error * np.sqrt(self.budget.slack))

    @classmethod
    def up_to(cls, error: float, limit: float, most: float, n_subjects: int) -> "Aim":
        return cls(error, Budget(n_subjects, max(limit / error, 1) ** 2, most))

    def times(self, factor: float) -> "Aim":
        return Aim(factor * self.error, replace(self.budget, most=self.budget.most / factor**_THRIFT))


@frozen
class Aims:
    likelihood: Aim
    estimate: Aim  # in standard errors
    std_error: Aim  # as a fraction of it
    level: int  # of the first, coarse pass
    information_level: int
    precision: float  # the factor by which all were loosened

    @property
    def glance(self) -> Plan:
        """For a rough survey near a known one: a point of a profile, or a look at whether the scores fade."""
        return Plan(self.level, restart=False, correct_transport=True, hasty=True)

    @classmethod
    def of(cls, problem: Problem, precision: float) -> "Aims":
        n = problem.n_subjects
        size = max(n / _SMALL_SUBJECTS, n * problem.cost / _SMALL_WORK)
        ease = precision * float(np.clip(size, 1, _MOST_SIZE)) ** (1 / 3)
        growth = np.sqrt(max(1, n / LARGE_STUDY))
        loosest = _LOOSEST_LIKELIHOOD * precision * growth

        least = first_level(problem.n_effects)
        lowest = max(least - 1, min(least, first_level(3))) if ease > _EASY else least
        affordable = int(np.log2(_FIRST_PASS_WORK / (n * (problem.cost or _UNKNOWN_COST) * precision**2)))
        return cls(
            likelihood=Aim.up_to(
                min(_LIKELIHOOD * ease * growth, loosest), _LIKELIHOOD_LIMIT * loosest, _MOST_FOR_LIKELIHOOD, n
            ),
            estimate=Aim.up_to(_ESTIMATE * ease, _ESTIMATE_LIMIT * precision, _MOST_FOR_ESTIMATE, n),
            std_error=Aim.up_to(
                _STD_ERROR * ease**_STD_ERROR_EASING, _STD_ERROR_LIMIT * precision, _MOST_FOR_INFORMATION, n
            ),
            level=int(np.clip(affordable, lowest, least + _SPARE_LEVELS)),
            information_level=max(least + 1 - int(np.log2(ease) * _LEVELS_SAVED), _LEAST_INFORMATION_LEVEL),
            precision=precision,
        )
