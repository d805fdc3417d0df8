"""Simulates an outcome whose previous observations are predictors, each row from the simulated rows before it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError, listed, unknown_name
from pymc_saem.model.reading import Reading
from pymc_saem.model.subjects import ranks
from pymc_saem.predictive import stored
from pymc_saem.predictive.distributions import Distribution
from pymc_saem.predictive.expressions import Given, Values
from pymc_saem.predictive.forward import Forward
from pymc_saem.predictive.lagged import LONGEST_LAG, elements_by_row, time_orders
from pymc_saem.predictive.outcomes import Outcome

Coding: TypeAlias = Callable[[np.ndarray], ArrayLike]  # from observations to what an array holds for them
Previous: TypeAlias = stored.Names | Mapping[str, Coding]

_MOST_VALUES = 5e9  # simulated in all the passes over the rows: some minutes' work
_LINE = 2  # points, which always lie on one
_SAME = 1e-6  # relative: data may have passed through single precision


def lagged_arrays(model: pm.Model, previous: Previous | None) -> dict[Variable, Coding | None]:
    """Each named array, with its coding if the user gave one."""
    if previous is None:
        return {}
    codings = dict(previous) if isinstance(previous, Mapping) else dict.fromkeys(stored.as_names(previous))
    data = {x.name: x for x in model.data_vars}
    for name, coding in codings.items():
        if name not in data:
            raise unknown_name("previous", name, data, "a pm.Data of the model")
        if coding is not None and not callable(coding):
            raise TypeError(f"previous[{name!r}] must be a function of the previous observations, such as np.log1p.")
    return {data[name]: coding for name, coding in codings.items()}


@dataclass(frozen=True)
class _Lag:
    """An array of the model, as a function of the outcome."""

    name: str
    data: np.ndarray
    distance: int  # in rows
    rows: np.ndarray  # those of the outcome that have a row so far before them. The others keep the data's values
    sources: np.ndarray  # those earlier rows
    places: np.ndarray  # (rows, columns): flat positions in the array
    coding: Coding

    def holding(self, earlier: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """What some of ``places`` hold, given replicates of the values at their ``sources``."""
        return np.reshape(self.coding(earlier.ravel()), (len(earlier), *self.places[which].shape))

    def filled(self, y: np.ndarray) -> np.ndarray:
        """The whole array, for each replicate of the outcome's rows."""
        array = np.tile(self.data.ravel().astype(float), (len(y), 1))
        array[:, self.places] = self.holding(y[:, self.sources])
        return array.reshape(len(y), *self.data.shape)


class Chain:
    """``forward`` is the model at its estimate. The attribute of that name takes the arrays as inputs too."""

    def __init__(
        self, reading: Reading, forward: Forward, outcome: Outcome, arrays: Mapping[Variable, Coding | None]
    ) -> None:
        self._outcome = outcome
        order, self._lags = _find_lags(reading, outcome, arrays)
        self._step = np.empty(len(order), int)
        self._step[order] = ranks(outcome.subject[order])
        inputs = {name: x[0] for name, x in forward.population.items()} | {lag.name: lag.data for lag in self._lags}
        self.forward = Forward(reading.model, inputs, forward.names)
        self._distributions = {rv.name: Distribution(self.forward, rv.name) for rv in outcome.variables}
        self._states = _states(reading, outcome) if all(lag.distance == 1 for lag in self._lags) else None

    def require_affordable(self, n: int) -> None:
        passes = self._step.max() + 1 if self._states is None else self._states
        most = int(_MOST_VALUES / (passes * len(self._step)))
        if n > most:
            raise ValueError(
                f"{self._outcome.name} has {len(self._step):,} rows, in chains of up to {passes:,}, and each step "
                f"simulates them all. Lower n to {most:,}, or give plots.vpc a simulator=."
            )

    def arrays(self, y: np.ndarray) -> Values:
        """The named arrays as they would be, for replicates of the outcome's rows."""
        return {lag.name: lag.filled(y) for lag in self._lags}

    def draw(self, given: Given, n: int, rng: np.random.Generator) -> np.ndarray:
        """The outcome as recorded, (n, rows), given replicates of its other parents."""
        y = np.tile(self._outcome.y, (n, 1))
        if self._states is not None:
            # A row's draw is made once for each state that it could follow, and the chain then chooses among them.
            after = [self._rows(given, np.full_like(y[:1], state), n, rng) for state in range(self._states)]
            source = np.arange(y.shape[1])
            source[self._lags[0].rows] = self._lags[0].sources
        for step in range(self._step.max() + 1):
            rows = np.flatnonzero(self._step == step)
            if self._states is None:
                y[:, rows] = self._rows(given, y, n, rng)[:, rows]
            else:
                y[:, rows] = np.choose(y[:, source[rows]].astype(int), [x[:, rows] for x in after])
        return y

    def _rows(self, given: Given, earlier: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        values = dict(given) | self.arrays(earlier)
        true = self._outcome.gather(lambda part: self._distributions[part.rv.name].uncensored(values, n, rng))
        return self._outcome.limits.record(true)


def _states(reading: Reading, outcome: Outcome) -> int | None:
    """The number of categories, if the outcome has so few that a pass for each is less work than one for each step."""
    observed = outcome.observed
    if observed.family not in ("BernoulliRV", "CategoricalRV"):
        return None
    count = 2 if observed.family == "BernoulliRV" else reading.tracer(observed.parameters[0]).shape[-1]
    all_seen = len(np.unique(outcome.y)) == count
    return count if all_seen and count <= np.bincount(outcome.subject).max() else None


def _find_lags(
    reading: Reading, outcome: Outcome, arrays: Mapping[Variable, Coding | None]
) -> tuple[np.ndarray, list[_Lag]]:
    """The order of the rows in time, and each array's relation to them, which the data must bear out in every row."""
    parents = set(ancestors([x for rv in outcome.variables for x in rv.owner.inputs], reading.model.basic_RVs))
    unused = [x.name for x in arrays if x not in parents]
    if unused:
        raise ValueError(f"previous names {listed(unused)}, on which {outcome.name} does not depend directly.")
    places = {x: elements_by_row(reading, outcome, x) for x in arrays}
    unexplained = list(arrays)
    for order in time_orders(reading, outcome):
        lags = {x: _lag(reading, outcome, order, x, places[x], coding) for x, coding in arrays.items()}
        found = [lag for lag in lags.values() if lag is not None]
        if len(found) == len(lags):
            return order, found
        unexplained = min(unexplained, [x for x in lags if lags[x] is None], key=len)
    name = unexplained[0].name
    raise ValueError(
        f"previous names {name}, which does not hold an earlier value of {outcome.name} in every row after a "
        f"subject's first. If it holds a function of that value, give it: previous={{{name!r}: np.log1p}}. If it has "
        "other columns too, put those in another pm.Data. If chains start afresh within a subject, or pass through "
        "values that are missing, give plots.vpc a simulator=."
    )


def _lag(
    reading: Reading, outcome: Outcome, order: np.ndarray, array: Variable, places: np.ndarray, given: Coding | None
) -> _Lag | None:
    data = np.asarray(reading.tracer(array))
    step = ranks(outcome.subject[order])
    for distance in range(1, min(LONGEST_LAG, step.max()) + 1):
        later = np.flatnonzero(step >= distance)
        rows = order[later]
        sources = order[later - distance]
        earlier = outcome.y[sources]
        held = data.ravel()[places[rows]].astype(float)
        for coding in [given] if given else _codings(array.name, outcome, earlier, held):
            coded = np.asarray(coding(earlier), float)
            if coded.size == held.size and np.allclose(coded.reshape(held.shape), held, _SAME, _SAME * held.std()):
                return _Lag(array.name, data, distance, rows, sources, places[rows], coding)
    return None


def _codings(name: str, outcome: Outcome, earlier: np.ndarray, held: np.ndarray) -> Sequence[Coding]:
    """What the array might be: a line in the observation, as when it is centred; or else a table of its categories."""
    levels, first = np.unique(earlier, return_index=True)
    slope = (held[first[-1]] - held[first[0]]) / (np.ptp(levels) or 1)

    def line(y: np.ndarray) -> np.ndarray:
        return np.asarray(held[first[0]] + slope * (y[:, None] - levels[0]))

    def table(y: np.ndarray) -> np.ndarray:
        if not np.isin(y, levels).all():
            raise ModelError(
                f"A simulated {outcome.name} was {y[~np.isin(y, levels)][0]:g}, and the data do not show what {name} "
                f"holds after that. Give the function that made it, as in previous={{{name!r}: np.log1p}}."
            )
        return np.asarray(held[first[np.searchsorted(levels, y)]])

    lines = [line] if len(levels) > _LINE and slope.any() else []
    return [np.asarray, *lines, *([table] if outcome.observed.discrete else [])]
