"""Where the starts of a fit are."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_saem._util.checks import whole_number
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.covariance import BOUNDARY
from pymc_saem.methods.interface import Estimate
from pymc_saem.model.compat import is_result
from pymc_saem.model.reading import Reading
from pymc_saem.results.reopening import earlier_estimates

MAX_STARTS = 1000
_QUICK = 3e4  # operations of all subjects' densities, up to which a fit takes a fraction of a second
_WORTH_SCATTERING = 3e5  # and up to which it takes about a second
_CLASS_STARTS = 3
_LONG_WAY = np.log(7)  # for a logarithm: further than an informed guess is off
_LOG_LIKE = 2  # an unbounded parameter with a smaller scale may be a logarithm that the user wrote
_WIDER = np.log(4)  # of an sd
_RETRY_LOGS = np.log(10) * np.array([-0.75, -0.25, 0.25, 0.75])  # a Latin hypercube up to ten times off
_POSITIVE_REACH = np.log(10)  # of scattered starts: about how far off a guess can be
_SPREAD_REACH = np.log(3)  # an sd is easier to guess
_SCALES_REACH = 3


def count_starts(starts: object) -> int:
    if starts is None:
        return 1
    if isinstance(starts, Sequence) and not isinstance(starts, str):
        well_formed = all(isinstance(start, Mapping) or is_result(start) for start in starts)
        starts = len(starts)
    else:
        well_formed = not isinstance(starts, Mapping)
    if not well_formed:
        raise TypeError("starts must be a number, or a list of dicts from names to values, or of earlier results.")
    count = whole_number("The number of starts", starts, 1)
    if count > MAX_STARTS:
        raise ValueError(f"There are {count:,} starts, and the limit is {MAX_STARTS:,}.")
    return count


def given_starts(reading: Reading, initvals: Mapping | None, starts: object) -> tuple[np.ndarray, ...]:
    """The free θ of each start that is known beforehand. A listed one takes from ``initvals`` what it leaves out."""
    if not isinstance(starts, Sequence):
        return (reading.problem.theta,)
    values = (earlier_estimates(start, reading.model) if is_result(start) else start for start in starts)
    return tuple(_theta_at(reading, {**(initvals or {}), **start}) for start in values)


def _theta_at(reading: Reading, initvals: Mapping) -> np.ndarray:
    effects = reading.roles.random_effects
    other = Reading(
        reading.model, random_effects=effects, fixed=reading.fixed, initvals=initvals, backend="numpy", centre=False
    )
    return other.problem.full_theta[reading.problem.free]


def recorded_starts(starts: int | Sequence | None, thetas: Sequence[np.ndarray]) -> int | list | None:
    """As JSON can hold them."""
    if isinstance(starts, Sequence):
        return [theta.tolist() for theta in thetas]
    return None if starts is None else int(starts)


def second_chances(reading: Reading, first: Estimate, rng: np.random.Generator) -> list[np.ndarray]:
    """Starts to try after the first, if any."""
    quick = _is_quick(reading.problem)
    if reading.classes and reading.problem.n_subjects * reading.problem.cost < _WORTH_SCATTERING:
        return scattered_starts(reading.problem, first, _CLASS_STARTS, rng)  # a mixture often has several maxima
    if first.doubtful:
        return _after_failure(reading, first, rng if quick else None)
    return wider_start(reading.problem, first) + _other_way(reading, first) if quick else []


def wider_start(problem: Problem, found: Estimate) -> list[np.ndarray]:
    """A variance at zero can be a local maximum. Empty if there is none, or if another fit would take long."""
    assert found.marginal is not None
    vanished = found.spread & (found.marginal.information.status == BOUNDARY)
    return [problem.theta + _WIDER * vanished] if vanished.any() and _is_quick(problem) else []


def _is_quick(problem: Problem) -> bool:
    return 0 < problem.n_subjects * problem.cost < _QUICK


def _after_failure(reading: Reading, first: Estimate, rng: np.random.Generator | None) -> list[np.ndarray]:
    """The model's own start, the first without its minus signs and, given an ``rng``, a few scattered ones."""
    theta = reading.problem.theta
    bounded = reading.problem.bounded
    positive = np.where(bounded, theta, np.abs(theta))
    starts = [_theta_at(reading, {}), positive] if reading.arguments["initvals"] else [positive]
    if rng is not None:
        logs = rng.permuted(np.tile(_RETRY_LOGS, (len(theta), 1)), axis=1).T
        unbounded = np.where(theta == 0, first.scale * logs, positive * np.exp(logs))
        starts += list(np.where(bounded, theta + logs, unbounded))
    return [start for start in starts if not np.allclose(start, theta, atol=0)]


def _other_way(reading: Reading, first: Estimate) -> list[np.ndarray]:
    """A start on the far side of the first, if the typical subject has come a long way from there.

    On its way the fit may have turned into a lower maximum, such as one with two rates swapped. The new start has wide
    random effects, so that each subject is free to find its own mode.
    """
    problem = reading.problem
    typical = reading.in_prior[problem.free] & ~first.spread
    travel = first.theta - problem.theta
    logarithms = problem.bounded | (first.scale < _LOG_LIKE)
    linear = all(figures.get("acceptance_imh") == 1 for figures in first.history.figures[-1:])
    if linear or not np.any(typical & logarithms & (np.abs(travel) > _LONG_WAY)):
        return []
    return [np.where(typical, problem.theta - travel / 2, first.theta + _WIDER * first.spread)]


def scattered_starts(problem: Problem, first: Estimate, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """A Latin hypercube about the model's start.

    An unbounded parameter has no natural unit, so its range comes from the first start's run.
    """
    theta = problem.theta
    travelled = np.abs(np.nan_to_num(first.theta - theta))
    reach = np.maximum.reduce([_SCALES_REACH * first.scale, travelled, np.minimum(np.abs(theta), _POSITIVE_REACH)])
    reach[problem.bounded] = _POSITIVE_REACH
    reach[first.spread] = _SPREAD_REACH
    cells = rng.permuted(np.tile(np.arange(count), (len(theta), 1)), axis=1).T
    return list(theta + reach * (2 * (cells + rng.random(cells.shape)) / count - 1))
