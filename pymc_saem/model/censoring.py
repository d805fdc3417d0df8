"""Finds a model's censored rows, and the law of the value that each one hides."""

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Variable

from pymc_saem.mcmc.censored import log_mass, tail_distance, truncated_mean, truncated_normal
from pymc_saem.model.densities import Term, family, make_term, normal, parameters
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic, Tape, Tensor
from pymc_saem.model.tracer import Tracer

_BATCH = 1_000_000  # values of one parameter held at once
_FOUND: WeakKeyDictionary[Reading, list[Any]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Rows:
    """The censored rows of one observed variable. Each hides a value between ``low`` and ``high``."""

    name: str
    shape: tuple[int, ...]  # the variable's
    rows: np.ndarray  # flat positions in it
    subject: np.ndarray
    low: np.ndarray
    high: np.ndarray


class NormalRows:
    """Rows whose values, or their logarithms, are normal. Results are (rows, batch), for inputs as `Evaluation`'s."""

    discrete = False

    def __init__(self, tape: Tape, where: Rows, mean: Tensor, sd: Tensor, logged: bool) -> None:
        self.where, self.logged = where, logged
        self.moments = [Symbolic(np.broadcast_to(tape.ids(x), where.shape).ravel()[where.rows]) for x in (mean, sd)]
        self.limits = [np.log(np.maximum(x, 0)) if logged else x for x in (where.low, where.high)]
        self._evaluation = Evaluation(tape, self.moments)

    def _standardised(self, theta: np.ndarray, effects: np.ndarray) -> list[np.ndarray]:
        mean, sd = self._evaluation(theta, effects)
        return [mean, sd, *((limit[:, None] - mean) / sd for limit in self.limits)]

    def draw_normal(self, rng: np.random.Generator, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """On the scale where the values are normal."""
        mean, sd, low, high = self._standardised(theta, effects)
        return mean + sd * truncated_normal(1 - rng.random(mean.shape), low, high)

    def draw(self, rng: np.random.Generator, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        values = self.draw_normal(rng, theta, effects)
        return np.clip(np.exp(values) if self.logged else values, self.where.low[:, None], self.where.high[:, None])

    def expect(self, rng: np.random.Generator, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        mean, sd, low, high = self._standardised(theta, effects)
        if self.logged:
            return np.exp(mean + sd * sd / 2 + log_mass(low - sd, high - sd) - log_mass(low, high))
        return mean + sd * truncated_mean(low, high)

    def as_observed(self, tape: Tape, values: np.ndarray) -> Term:
        """A term in which these rows are measured. The tape reads ``values`` itself, and no copy of it."""
        density = normal(tape, tape.add("data", values.shape, (), values), *self.moments)
        return replace(make_term(tape, self.where.name, density, *self.moments), rows=self.where.rows)


class OtherRows:
    """Rows of any other law, censored on one side each. PyMC's distribution function is inverted numerically."""

    def __init__(self, reading: Reading, where: Rows, law: Variable) -> None:
        self.where, self.discrete = where, not law.dtype.startswith("float")
        left = np.isinf(where.low)
        self._limit, self._side = np.where(left, where.high, where.low)[:, None], np.where(left, -1.0, 1.0)[:, None]
        # The law gets a tape of its own, so that the search does not compute the predictions again at each step.
        tape, traced = Tape(), {x: reading.tracer(x) for x in _law_inputs(law, reading.model)}
        varying = {x: value for x, value in traced.items() if isinstance(value, Symbolic)}
        inputs = {x: tape.input("phi", reading.tracer.example(value)) for x, value in varying.items()}
        value, first = pt.tensor(dtype="float64", shape=where.shape), len(tape.start("phi"))
        tracer = Tracer(tape, traced | inputs | {value: tape.input("phi", np.ones(where.shape))})

        def at_rows(function: Any, x: Variable) -> np.ndarray:
            return tape.ids(tracer(function(law, x, warn_rvs=False))).ravel()[where.rows]

        # A count at its upper limit is censored too.
        below = at_rows(pm.logcdf, value) if left.any() else 0
        above = at_rows(pm.logccdf, value - int(self.discrete)) if not left.all() else 0
        self._tail = Evaluation(tape, [Symbolic(np.where(left, below, above))])
        self._parameters = Evaluation(reading.tape, list(varying.values()))
        self._places, self._size = first + where.rows, len(tape.start("phi"))

    def draw(self, rng: np.random.Generator, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return self._quantiles(1 - rng.random((len(self._limit), effects.shape[1])), theta, effects)

    def expect(self, rng: np.random.Generator, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Stratified draws, whose mean over the batch is the expectation."""
        strata = rng.permuted(np.tile(np.arange(1, effects.shape[1] + 1), (len(self._limit), 1)), axis=1)
        return self._quantiles((strata - rng.random(strata.shape)) / effects.shape[1], theta, effects)

    def _quantiles(self, uniform: np.ndarray, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        width = max(1, _BATCH // self._size)
        parts = (slice(start, start + width) for start in range(0, uniform.shape[1], width))
        return np.hstack([self._invert(uniform[:, part], theta, effects[:, part]) for part in parts])

    def _invert(self, uniform: np.ndarray, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        batch = uniform.shape[1]
        given = np.vstack([np.ones((0, batch)), *(x.reshape(-1, batch) for x in self._parameters(theta, effects))])
        inputs = np.vstack([given, np.ones((self._size - len(given), batch))])

        def log_tail(distance: np.ndarray) -> np.ndarray:
            inputs[self._places] = self._limit + self._side * distance
            return self._tail(np.zeros((0, 1)), inputs)[0]

        guess = np.where(self._limit == 0, 1, np.abs(self._limit) / 2) * np.ones(batch)
        return self._limit + self._side * tail_distance(uniform, log_tail, guess, self.discrete)


def _law_inputs(law: Variable, model: Any) -> list[Variable]:
    """Its parameters, and those of the distributions that it is made from."""
    found = []
    for x in law.owner.inputs:
        if x.owner and isinstance(x.owner.op, MeasurableOp) and x not in model.basic_RVs:
            found += _law_inputs(x, model)
        elif hasattr(x.type, "dtype"):
            found.append(x)
    return found


def censored_rows(reading: Reading) -> list[NormalRows | OtherRows]:
    """Of each `pymc.Censored` variable whose limits are data, and of the intervals of `pymc_saem.pk.error_model`."""
    if reading not in _FOUND:
        with np.errstate(all="ignore"):
            found = [_of_censored(reading, rv) or _of_intervals(reading, rv) for rv in reading.roles.observed]
        _FOUND[reading] = [rows for rows in found if rows]
    return _FOUND[reading]


def _of_censored(reading: Reading, rv: Variable) -> NormalRows | OtherRows | None:
    tracer, partial = reading.tracer, family(rv) == "PartialObservedRV"
    if family(censored := rv.owner.inputs[0] if partial else rv) != "CensoredRV":
        return None
    law, lower, upper = censored.owner.inputs[0], *map(tracer, censored.owner.inputs[1:])
    if isinstance(lower, Symbolic) or isinstance(upper, Symbolic):
        return None
    value = tracer(rv)
    if partial:
        missing = tracer(rv.owner.inputs[1])
        value = np.full(missing.shape, np.nan)
        value[~missing] = tracer(rv)
    left, right = value == lower, value == upper
    if not (left | right).any():
        return None
    where = _locate(reading, rv.name, left | right, np.where(left, -np.inf, value), np.where(left, value, np.inf))
    if family(law) in ("NormalRV", "LogNormalRV"):
        mean, sd = parameters(tracer, law)
        return NormalRows(reading.tape, where, mean, sd, family(law) == "LogNormalRV")
    return OtherRows(reading, where, law)


def _of_intervals(reading: Reading, rv: Variable) -> NormalRows | None:
    """`pymc.Censored` cannot state an interval, so `pk.error_model` makes a CustomDist, known here by its sampler."""
    sampler = getattr(type(rv.owner.op), "_random_fn", None)
    if getattr(sampler, "__module__", "") != "pymc_saem.pk.residual_error":
        return None
    logged = "lognormal" in getattr(sampler, "__name__", "")
    mean, sd, *ends = parameters(reading.tracer, rv)
    where = _locate(reading, rv.name, ~np.isnan(reading.tracer(rv)), *(np.exp(ends) if logged else ends))
    return NormalRows(reading.tape, where, mean, sd, logged)


def _locate(reading: Reading, name: str, mask: np.ndarray, *limits: np.ndarray) -> Rows:
    subject, rows = np.zeros(mask.size, int), np.flatnonzero(mask)
    for term, owner in reading.terms:
        if term.name == name:
            subject[term.rows] = owner
    return Rows(name, mask.shape, rows, subject[rows], *(np.ravel(x)[rows].astype(float) for x in limits))
