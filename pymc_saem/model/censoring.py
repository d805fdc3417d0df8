"""Finds a model's censored rows, and the distribution of the value that each one hides."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Variable

from pymc_saem._util.frozen import frozen
from pymc_saem.mcmc.censored import log_mass, tail_distance, truncated_mean, truncated_normal
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.observation import Limits, Observation, observation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic, Tape, Tensor
from pymc_saem.model.tracer import Tracer

_BATCH = 1_000_000  # values of one parameter held at once
# A fit asks for them several times, and finding them adds to the tape.
_FOUND: "WeakKeyDictionary[Reading, list[NormalRows | OtherRows]]" = WeakKeyDictionary()


@frozen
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
        self.where = where
        self.logged = logged
        self.moments = [Symbolic(np.broadcast_to(tape.ids(x), where.shape).ravel()[where.rows]) for x in (mean, sd)]
        self.limits = [np.log(np.maximum(x, 0)) if logged else x for x in (where.low, where.high)]
        self._evaluation = Evaluation(tape, self.moments)

    def _standardised(self, theta: np.ndarray, effects: np.ndarray) -> list[np.ndarray]:
        """The mean, the sd, and the two limits in units of the sd."""
        mean, sd = self._evaluation(theta, effects)
        return [mean, sd, *((limit[:, None] - mean) / sd for limit in self.limits)]

    def draw_normal(self, rng: np.random.Generator, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """On the scale where the values are normal."""
        mean, sd, low, high = self._standardised(theta, effects)
        return mean + sd * truncated_normal(1 - rng.random(mean.shape), low, high)

    def draw(self, rng: np.random.Generator, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        values = self.draw_normal(rng, theta, effects)
        if self.logged:
            values = np.exp(values)
        return np.clip(values, self.where.low[:, None], self.where.high[:, None])

    def expect(self, rng: np.random.Generator, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        mean, sd, low, high = self._standardised(theta, effects)
        if self.logged:
            return np.exp(mean + sd * sd / 2 + log_mass(low - sd, high - sd) - log_mass(low, high))
        return mean + sd * truncated_mean(low, high)


class OtherRows:
    """Rows of any other kind, censored on one side each. PyMC's distribution function is inverted numerically."""

    def __init__(self, reading: Reading, where: Rows, observed: Observation) -> None:
        self.where = where
        self.discrete = observed.discrete
        left = np.isinf(where.low)
        self._limit = np.where(left, where.high, where.low)[:, None]
        self._direction = np.where(left, -1.0, 1.0)[:, None]

        # The distribution gets a tape of its own, so that the search does not compute the predictions at each step.
        # Its inputs are the parameters that vary, and then the variable's values.
        tape = Tape()
        traced = {x: reading.tracer(x) for x in _all_parameters(observed.distribution, reading.model)}
        varying = {x: value for x, value in traced.items() if isinstance(value, Symbolic)}
        inputs = {x: tape.input("phi", reading.tracer.example(value)) for x, value in varying.items()}
        self._places = len(tape.start("phi")) + where.rows
        value = pt.tensor(dtype="float64", shape=where.shape)
        tracer = Tracer(tape, traced | inputs | {value: tape.input("phi", np.ones(where.shape))})
        self._size = len(tape.start("phi"))

        def at_rows(function: Callable[..., Variable], x: Variable) -> np.ndarray:
            return tape.ids(tracer(function(observed.distribution, x, warn_rvs=False))).ravel()[where.rows]

        log_tail = np.zeros(len(left), int)
        if left.any():
            log_tail[left] = at_rows(pm.logcdf, value)[left]
        if not left.all():
            # A count at its upper limit is censored too.
            log_tail[~left] = at_rows(pm.logccdf, value - int(self.discrete))[~left]
        self._log_tail = Evaluation(tape, [Symbolic(log_tail)])
        self._parameters = Evaluation(reading.tape, list(varying.values()))

    def draw(self, rng: np.random.Generator, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return self._quantiles(1 - rng.random((len(self._limit), effects.shape[1])), theta, effects)

    def expect(self, rng: np.random.Generator, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Stratified draws, whose mean over the batch is the expectation."""
        batch = effects.shape[1]
        strata = rng.permuted(np.tile(np.arange(1, batch + 1), (len(self._limit), 1)), axis=1)
        return self._quantiles((strata - rng.random(strata.shape)) / batch, theta, effects)

    def _quantiles(self, uniform: np.ndarray, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        width = max(1, _BATCH // self._size)
        parts = (slice(start, start + width) for start in range(0, uniform.shape[1], width))
        return np.hstack([self._invert(uniform[:, part], theta, effects[:, part]) for part in parts])

    def _invert(self, uniform: np.ndarray, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        batch = uniform.shape[1]
        parameters = [x.reshape(-1, batch) for x in self._parameters(theta, effects)]
        values = np.ones((self._size - sum(map(len, parameters)), batch))
        inputs = np.vstack([*parameters, values])

        def log_tail(distance: np.ndarray) -> np.ndarray:
            inputs[self._places] = self._limit + self._direction * distance
            return self._log_tail(np.zeros((0, 1)), inputs)[0]

        guess = np.where(self._limit == 0, 1, np.abs(self._limit) / 2) * np.ones(batch)
        return self._limit + self._direction * tail_distance(uniform, log_tail, guess, self.discrete)


def _all_parameters(distribution: Variable, model: pm.Model) -> list[Variable]:
    """Its own, and those of the distributions that it is made from."""
    found = []
    for x in distribution.owner.inputs:
        if x.owner and isinstance(x.owner.op, MeasurableOp) and x not in model.basic_RVs:
            found += _all_parameters(x, model)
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
    where = Rows(rv.name, value.shape, rows, row_subjects(reading, rv.name, value.size)[rows], low, high)
    if observed.normal:
        mean, sd = map(tracer, observed.parameters)
        return NormalRows(reading.tape, where, mean, sd, observed.logged)
    return OtherRows(reading, where, observed)


def row_subjects(reading: Reading, name: str, size: int) -> np.ndarray:
    """The subject of each row of a variable."""
    subject = np.zeros(size, int)
    for term, owner in reading.terms:
        if term.name == name:
            subject[term.rows] = owner
    return subject
