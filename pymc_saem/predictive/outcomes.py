"""A model's observed variables as rows, each with its value, its subject and its limits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable

from pymc_saem.errors import ModelError
from pymc_saem.model.observation import Limits, Observation, family, observation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic, Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.predictive.measured import whole_name

MAX_COLUMNS = 50  # of a matrix of data that is searched by column; a wider one holds indicators of the subjects
_NO_LIMITS = (-np.inf, np.inf, -np.inf, np.inf)


@dataclass(frozen=True)
class Rows:
    """Where some observations stand in the user's data."""

    shape: tuple[int, ...]
    row: np.ndarray  # flat positions
    dims: tuple[str | None, ...] = ()
    subject: np.ndarray | None = None
    table_row: np.ndarray | None = None  # positions among an event table's observations

    def spread(self, values: np.ndarray, dims: tuple[str | None, ...] = ()) -> np.ndarray | None:
        """An array's value at each row, if it broadcasts to the data by its dims or by its shape."""
        if values.ndim == 1 and len(dims) == 1 and dims[0] is not None and dims[0] in self.dims:
            values = values.reshape([-1 if dim == dims[0] else 1 for dim in self.dims])
        try:
            return np.broadcast_to(values, self.shape).reshape(-1)[self.row]
        except ValueError:
            return None

    def pick(self, values: np.ndarray) -> np.ndarray | None:
        """An array's value at each row, if it has one for each element of the data, or for each of their table."""
        if values.shape in (self.shape, (np.prod(self.shape),)):
            return values.ravel()[self.row]
        if values.ndim == 1 and self.table_row is not None and len(values) > self.table_row.max():
            return values[self.table_row]
        return None


@dataclass(frozen=True, eq=False)
class Part:
    """The rows of an outcome that one variable of the model holds. Missing values have none."""

    rv: Variable  # only the observed part, if PyMC has split the user's variable
    name: str  # the user's variable
    observed: Observation
    rows: Rows  # in the user's variable
    kept: np.ndarray  # flat positions in rv
    term_row: np.ndarray  # positions in rv's `Term`
    subject: np.ndarray
    limits: Limits

    def values(self, x: np.ndarray) -> np.ndarray:
        """(replicates, *rv's shape) as (replicates, rows)."""
        return x.reshape(len(x), -1)[:, self.kept]


class Outcome:
    """One thing that was observed. It has two parts if some rows of an event table have a LIMIT, and else one.

    The arrays have an element for each value that is not missing, in the order of the data.
    """

    def __init__(self, reading: Reading, name: str, parts: list[Part]) -> None:
        self.name = name
        self.parts = parts
        self.observed = parts[0].observed  # the parts share their kind of distribution
        self.variables = [part.rv for part in parts]
        places = np.concatenate(
            [part.rows.row if part.rows.table_row is None else part.rows.table_row for part in parts]
        )
        self._order = np.argsort(places, kind="stable")
        self.y = self.gather(lambda part: reading.tracer(part.rv)[None])[0].astype(float)
        self.subject = self.join([part.subject for part in parts])
        self.limits = Limits(*map(self.join, zip(*(part.limits.arrays for part in parts), strict=True)))
        self.rows = parts[0].rows
        if len(parts) > 1:
            self.rows = Rows(self.y.shape, np.arange(len(self.y)), (), self.subject, places[self._order])

    def join(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """An array for each part, with its rows along the last axis, as one."""
        return np.concatenate(arrays, axis=-1)[..., self._order]

    def gather(self, values_of: Callable[[Part], np.ndarray]) -> np.ndarray:
        """(replicates, rows), from replicates of each part's variable."""
        return self.join([part.values(values_of(part)) for part in self.parts])

    def positions(self, part: Part) -> np.ndarray:
        """Where a part's rows stand among the outcome's."""
        return np.flatnonzero(self.join([np.full(len(each.kept), each is part) for each in self.parts]))

    @cached_property
    def side(self) -> np.ndarray:
        """Each row's CENS."""
        return self.limits.side(self.y)


def find_outcomes(reading: Reading) -> list[Outcome]:
    """Those that have a value. The records of `pk.time_to_event` are no rows of values, and are left out."""
    parts: dict[str, list[Part]] = {}
    for rv in reading.model.observed_RVs:
        if is_event_times(rv):
            continue
        part = _part(reading, rv)
        table_rows = part.observed.table_rows
        if len(part.kept):
            parts.setdefault(table_rows.outcome if table_rows else part.name, []).append(part)
    return [Outcome(reading, name, own) for name, own in parts.items()]


def is_event_times(rv: Variable) -> bool:
    """Whether it is a variable of `pk.time_to_event`."""
    return family(rv) == "EventTimesRV"


def event_outcomes(reading: Reading) -> list[Outcome]:
    """For each variable of `pk.time_to_event`, the times at which its subjects' follow-up ended. They have no draws."""
    found = []
    for rv in filter(is_event_times, reading.model.observed_RVs):
        records = np.asarray(reading.tracer(rv))
        if not len(records):
            continue
        row = np.arange(len(records))
        time, event = records.reshape(len(row), -1)[:, -2:].T
        kept = (row + 1) * records[0].size - 2
        subject = _subjects(reading, rv, row, records.shape, kept)
        never = np.full(len(row), np.inf)
        limits = Limits(-never, np.where(event, never, time), -never, never)
        part = Part(rv, rv.name, observation(rv), Rows(row.shape, row, (), subject), kept, row, subject, limits)
        found.append(Outcome(reading, rv.name, [part]))
    return found


def _part(reading: Reading, rv: Variable) -> Part:
    model = reading.model
    observed = observation(rv)
    name = whole_name(model, rv.name)
    data = np.asarray(reading.tracer(rv), float)
    kept = np.flatnonzero(~np.isnan(data))
    present = np.ones(data.shape, bool) if name == rv.name else _present(model[name], data.size)
    row = np.flatnonzero(present)[kept]

    # The density and the limits are of the whole variable if PyMC could not split it, and else of the observed part.
    shape, place = (data.shape, kept) if observed.mask is None else (present.shape, row)
    support = shape[len(shape) - observed.distribution.owner.op.ndim_supp :]
    term_row = place // int(np.prod(support))
    subject = _subjects(reading, rv, term_row, data.shape, kept)
    ends = [reading.tracer.example(reading.tracer(x)) for x in observed.limits] or _NO_LIMITS
    limits = Limits(*(np.broadcast_to(x, shape).ravel()[place].astype(float) for x in ends))

    table_row = observed.table_rows.positions[row] if observed.table_rows else None
    rows = Rows(present.shape, row, tuple(model.named_vars_to_dims.get(name, ())), subject, table_row)
    return Part(rv, name, observed, rows, kept, term_row, subject, limits)


def _present(joined: Variable, size: int) -> np.ndarray:
    """Which elements were observed. PyMC's last step in joining the parts writes the observed one through a mask."""
    masks = [x for x in joined.owner.inputs[2:] if getattr(x, "dtype", None) == "bool"]
    if not masks:
        return _present(joined.owner.inputs[0], size)
    mask = np.asarray(Tracer(Tape())(masks[0]))
    if mask.ndim == joined.ndim:
        return mask
    # Whole rows of a multivariate distribution are masked by their first axes alone.
    return np.repeat(mask[..., None], size // max(mask.sum(), 1), axis=-1)


def _subjects(
    reading: Reading, rv: Variable, term_row: np.ndarray, shape: tuple[int, ...], kept: np.ndarray
) -> np.ndarray:
    terms = [(term, subject) for term, subject in reading.terms if term.name == rv.name]
    rows = np.concatenate([np.zeros(0, int), *(term.rows for term, _ in terms)])
    owners = np.concatenate([np.zeros(0, int), *(subject for _, subject in terms)])
    order = np.argsort(rows)
    if np.array_equal(rows[order], np.unique(term_row)):
        return np.asarray(owners[order][np.searchsorted(rows[order], term_row)])
    # A density that sums over its rows: a parameter with the data's shape tells whose they are.
    for x in map(reading.tracer, rv.owner.inputs):
        if isinstance(x, Symbolic) and x.shape == shape:
            subject = reading.subject_of(x)
            if len(np.unique(subject)) > 1:
                return np.asarray(subject.ravel()[kept])
    raise ModelError(
        f"The subjects of the elements of {rv.name} cannot be told. Let its logp return one value for each."
    )
