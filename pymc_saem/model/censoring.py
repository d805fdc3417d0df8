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
from pymc_saem.model.densities import Term, make_term, normal
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.observation import Limits, Observation, log_probability_between, observation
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
    """Of each observed variable whose limits are data."""
    if reading not in _FOUND:
        with np.errstate(all="ignore"):
            found = [_censored_rows(reading, rv) for rv in reading.roles.observed]
        _FOUND[reading] = [rows for rows in found if rows]
    return _FOUND[reading]


def _censored_rows(reading: Reading, rv: Variable) -> NormalRows | OtherRows | None:
    tracer = reading.tracer
    observed = observation(rv)
    traced = [tracer(limit) for limit in observed.limits]
    if not traced or any(isinstance(limit, Symbolic) for limit in traced):
        return None
    value = tracer(rv)
    if observed.mask is not None:
        present = tracer(observed.mask)
        value = np.full(present.shape, np.nan)
        value[present] = tracer(rv)
    limits = Limits(*traced)
    rows = np.flatnonzero(limits.side(value))
    if not len(rows):
        return None
    low, high = (bound.ravel()[rows].astype(float) for bound in limits.bounds(value))
    where = Rows(rv.name, value.shape, rows, _subjects(reading, rv.name, value.size)[rows], low, high)
    if observed.normal:
        mean, sd = map(tracer, observed.parameters)
        return NormalRows(reading.tape, where, mean, sd, observed.logged)
    return OtherRows(reading, where, observed.distribution)


def _subjects(reading: Reading, name: str, size: int) -> np.ndarray:
    """The subject of each row of a variable."""
    subject = np.zeros(size, int)
    for term, owner in reading.terms:
        if term.name == name:
            subject[term.rows] = owner
    return subject


def censored_afresh(reading: Reading) -> Reading:
    """A reading of simulated data, in which any row of a table with LIMITs may be measured, censored or bounded.

    The variables of `pk.error_model` hold each row to the kind that it has in the table, so their terms are replaced.
    """
    observed = {rv: observation(rv) for rv in reading.roles.observed}
    tables = {rv: each.table_rows for rv, each in observed.items() if each.table_rows is not None}
    bounded = {rv: rows for rv, rows in tables.items() if np.isfinite([rows.limits.floor, rows.limits.ceiling]).any()}
    if not bounded:
        return reading
    names = {rv.name for rv in bounded}
    terms = [(term, subject) for term, subject in reading.terms if term.name not in names]
    for rv, rows in bounded.items():
        subject = _subjects(reading, rv.name, len(rows.positions))
        with np.errstate(all="ignore"):
            own = _normal_terms(reading.tracer, rv, observed[rv], rows.limits)
        terms += [(term, subject[term.rows]) for term in own if len(term.rows)]
    return reading.with_terms(terms)


def _normal_terms(tracer: Tracer, rv: Variable, observed: Observation, limits: Limits) -> list[Term]:
    """The likelihood of the measured rows, of those censored on one side, and of those within an interval."""
    tape = tracer.tape
    y = tracer(rv)
    side = limits.side(y)
    low, high = limits.bounds(y)
    if observed.logged:
        y, low, high = (np.log(np.maximum(x, 0)) for x in (y, low, high))
    mean, sd = map(tracer, observed.parameters)
    density = normal(tape, y, mean, sd, -y if observed.logged else 0.0)
    tail = tape("log_ndtr", tape("div", tape("mul", tape("sub", y, mean), side), sd))
    interval = tracer(log_probability_between(*observed.parameters, *map(pt.constant, (low, high))))
    one_sided = np.isinf(low) | np.isinf(high)
    return [
        make_term(tape, rv.name, density, mean, sd)[side == 0],
        make_term(tape, rv.name, tail)[one_sided],
        make_term(tape, rv.name, interval)[(side != 0) & ~one_sided],
    ]
