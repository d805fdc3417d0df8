"""The Monte Carlo errors that importance sampling aims for, and the points that it begins with."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.core.problem import Problem
from pymc_saem.integrate.allocation import LARGE_STUDY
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

_FIRST_PASS_WORK = 3e5  # operations for each replicate of the first pass, which may then have up to...
_SPARE_LEVELS = 2  # ...this many levels more than the least
_UNKNOWN_COST = 1e4  # operations, for a density that has no program to count
_EASY = 2.5  # from this easing, a subject with many effects may begin a level lower
_LEVELS_SAVED = 2.5  # by the information for each doubling of the easing: its errors average out over subjects
_LEAST_INFORMATION_LEVEL = 3


@dataclass(frozen=True)
class Aims:
    likelihood: float
    estimate: float  # in standard errors
    std_error: float  # as a fraction of it
    level: int  # of the first, coarse pass
    information_level: int
    precision: float  # the factor by which all were loosened

    @classmethod
    def of(cls, problem: Problem, precision: float) -> "Aims":
        n = problem.n_subjects
        size = max(n / _SMALL_SUBJECTS, n * problem.cost / _SMALL_WORK)
        ease = precision * float(np.clip(size, 1, _MOST_SIZE)) ** (1 / 3)
        likelihood = min(_LIKELIHOOD * ease, _LOOSEST_LIKELIHOOD * precision) * np.sqrt(max(1, n / LARGE_STUDY))

        least = first_level(problem.n_effects)
        lowest = max(least - 1, min(least, first_level(3))) if ease > _EASY else least
        affordable = int(np.log2(_FIRST_PASS_WORK / (n * (problem.cost or _UNKNOWN_COST) * precision**2)))
        return cls(
            likelihood=likelihood,
            estimate=_ESTIMATE * ease,
            std_error=_STD_ERROR * ease**_STD_ERROR_EASING,
            level=int(np.clip(affordable, lowest, least + _SPARE_LEVELS)),
            information_level=max(least + 1 - int(np.log2(ease) * _LEVELS_SAVED), _LEAST_INFORMATION_LEVEL),
            precision=precision,
        )
