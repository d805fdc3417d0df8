"""Finds data in a model that hold an outcome's own previous observations.

The graph does not say where an array came from, so the values must. A column that is a function of the previous
observation varies little when the rows are sorted by that observation, whatever the function. This is the idea of
Chatterjee's rank correlation. A column of the design, such as time, may do so too; but then it also varies little when
the rows are sorted by the present observation, by their place within the subject, or by subject.
"""

from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError
from pymc_saem.model.reading import Reading
from pymc_saem.model.subjects import ranks
from pymc_saem.model.tape import Symbolic, Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.predictive.outcomes import MAX_COLUMNS, Outcome, Rows

DataColumn = tuple[Variable, np.ndarray]  # where it is from, and its value at each row

LONGEST_LAG = 4  # rows back: chains of a higher order are not used in practice
_MOST_ROWS = 5000  # more would add time, and no certainty
_MOST_CLOCKS = 3  # columns that are tried as the order in time, besides the order of the data
_SHARE = 0.25  # of the variation that may be left: after a gap, a row's predecessor is not among the data
_MARGIN = 4.0  # sweeps of a column's range: two misplaced rows add as much, so less is no evidence


def lagged_predictor(reading: Reading, outcome: Outcome, known: Collection[Variable] = ()) -> Variable | None:
    """The first such array that is made from none of the ``known`` ones: its `pymc.Data`, if it has one.

    Once one is known, the observations before the last are looked for too.
    """
    counts = np.bincount(outcome.subject)
    stride = -(-len(outcome.y) // _MOST_ROWS)
    rows = np.flatnonzero(np.isin(outcome.subject, np.flatnonzero(counts > 1)[::stride]))
    if not len(rows):
        return None
    y = outcome.y[rows]
    subject = outcome.subject[rows]
    others = (x for x in predictor_columns(reading, outcome) if set(known).isdisjoint(ancestors([x[0]])))
    columns = _distinct_ranks(others, rows)
    distances = range(1, 1 + (1 if set(known).isdisjoint(reading.model.data_vars) else LONGEST_LAG))
    for order in time_orders(reading, outcome, rows):
        for variable, column in columns:
            if any(_follows(column[order], y[order], subject[order], distance) for distance in distances):
                return next((x for x in ancestors([variable]) if x in reading.model.data_vars), variable)
    return None


def lagged_data(reading: Reading, outcome: Outcome) -> list[Variable]:
    """Each `pymc.Data` that holds earlier observations."""
    found: list[Variable] = []
    while True:
        predictor = lagged_predictor(reading, outcome, found)
        if predictor not in reading.model.data_vars:
            return found
        found.append(predictor)


def time_orders(reading: Reading, outcome: Outcome, rows: np.ndarray | slice = slice(None)) -> list[np.ndarray]:
    """Each order of some rows, by subject, that could be their order in time."""
    named = _data_columns(reading, [outcome.rows], reading.model.data_vars)
    columns = _distinct_ranks([*named, *predictor_columns(reading, outcome)], rows)
    return _orders(outcome.subject[rows], [column for _, column in columns])


def elements_by_row(reading: Reading, outcome: Outcome, array: Variable) -> np.ndarray:
    """The flat positions in an array of data that each row uses: (rows, columns). It may be sliced on its way there."""
    variables = list(ancestors([x for rv in outcome.variables for x in rv.owner.inputs], reading.model.basic_RVs))
    made = [x for x in variables if isinstance(reading.tracer.values.get(x), np.ndarray) and array in ancestors([x])]
    tracer = Tracer(Tape())
    elements = tracer.tape.input("phi", np.asarray(reading.tracer(array), float))
    tracer.values[array] = elements
    moved = [x.ids for x in map(tracer, made) if isinstance(x, Symbolic) and x.size and x.ids.max() < elements.size]
    for rows in [outcome.rows, *_layouts_before_indexing(reading, outcome.rows, variables)]:
        for ids in moved:
            for columns in (ids[None], np.moveaxis(np.atleast_1d(ids), -1, 0)):
                if len(columns) <= MAX_COLUMNS and rows.pick(columns[0]) is not None:
                    places = np.transpose([rows.pick(column) for column in columns])
                    _refuse_if_joined(reading, array, places, made)
                    return places
    raise ValueError(f"previous names {array.name}, which does not have a value for each row of {outcome.name}.")


def _refuse_if_joined(reading: Reading, array: Variable, places: np.ndarray, made: list[Variable]) -> None:
    """Give the first row another's value. Of what is made from the array, only that row's share may change."""
    data = np.array(reading.tracer(array))
    held = data.ravel()[places]
    data.flat[places[0]] = held[(held != held[0]).any(1).argmax()]
    tracer = Tracer(Tape(), {array: data})
    for x in made:
        changed = ~np.isclose(tracer(x), reading.tracer(x), rtol=0, atol=0, equal_nan=True)
        if changed.sum() > max(places.shape[1], changed.size // len(places)):
            raise ModelError(
                f"The model joins the elements of {array.name}, as in a mean or a running sum. For previous=, each "
                "row must use its own element alone: centre it on a number."
            )


def predictor_columns(reading: Reading, outcome: Outcome) -> Iterator[DataColumn]:
    """Whatever in an outcome's parameters depends on data alone, and has a value for each row."""
    inputs = [x for rv in outcome.variables for x in rv.owner.inputs]
    variables = list(ancestors(inputs, reading.model.basic_RVs))
    layouts = [outcome.rows, *_layouts_before_indexing(reading, outcome.rows, variables)]
    return _data_columns(reading, layouts, variables)


def _layouts_before_indexing(reading: Reading, rows: Rows, variables: list[Variable]) -> Iterator[Rows]:
    """Where the rows stand in each larger array that they are picked from, such as a prediction for every visit."""
    traced = reading.tracer.values
    for variable in variables:
        after = traced.get(variable)
        before = traced.get(variable.owner.inputs[0]) if variable.owner and variable.owner.inputs else None
        if not isinstance(after, Symbolic) or not isinstance(before, Symbolic) or before.size < len(rows.row):
            continue
        wanted = rows.pick(after.ids)
        if wanted is None or wanted[0] not in before.ids:  # computed from that array, and not picked from it
            continue
        elements, places = np.unique(before.ids, return_index=True)
        if np.isin(wanted, elements).all():
            yield Rows(before.shape, places[np.searchsorted(elements, wanted)])


def _data_columns(reading: Reading, layouts: list[Rows], variables: Iterable[Variable]) -> Iterator[DataColumn]:
    """Each array by row, and its slices along a first or a last axis, as of a design matrix."""
    for variable in variables:
        values = reading.tracer.values.get(variable) if variable.owner else reading.tracer(variable)
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
            continue
        slices = [values]
        for axis in (0, -1):
            if values.ndim > 1 and values.shape[axis] <= MAX_COLUMNS:
                slices += list(np.moveaxis(values, axis, 0))
        for column in (rows.pick(x) for rows in layouts for x in slices):
            if column is not None:
                yield variable, column


def _distinct_ranks(columns: Iterable[DataColumn], rows: np.ndarray | slice) -> list[DataColumn]:
    """At some rows, of the columns that vary."""
    found: dict[bytes, DataColumn] = {}
    for variable, column in columns:
        ranked = pd.Series(np.nan_to_num(column[rows].astype(float))).rank().to_numpy()
        if np.ptp(ranked):
            found.setdefault(ranked.tobytes(), (variable, ranked))
    return list(found.values())


def _orders(subject: np.ndarray, columns: list[np.ndarray]) -> list[np.ndarray]:
    """The rows by subject: as the data have them, and by each column that could be a time."""
    orders = [np.argsort(subject, kind="stable")]
    for column in columns:
        order = np.lexsort([column, subject])
        tied = (np.diff(column[order]) == 0) & (np.diff(subject[order]) == 0)
        if not tied.any() and not any(np.array_equal(order, other) for other in orders):
            orders.append(order)
    return orders[: 1 + _MOST_CLOCKS]


def _follows(column: np.ndarray, y: np.ndarray, subject: np.ndarray, distance: int) -> bool:
    """Whether the column is a function of the observation so many rows before, and of nothing plainer."""
    place = ranks(subject)
    rows = np.flatnonzero(place >= distance)
    # The other subjects say nothing. In a product with a treatment, they are those who did not have it.
    varying = subject[rows][column[rows] != column[rows - 1]]
    rows = rows[np.isin(subject[rows], varying)]
    rows = np.random.default_rng(0).permutation(rows)  # so that tied rows are in no order
    values = column[rows]
    if not len(rows) or not np.ptp(values):
        return False

    def excess(key: np.ndarray) -> float:
        """How far the column travels along the rows sorted by a key, beyond the one sweep that it must."""
        travelled = np.abs(np.diff(values[np.argsort(key, kind="stable")])).sum()
        return float(travelled / np.ptp(values) - 1)

    plainer = min(excess(key[rows]) for key in (y, place, subject))
    return excess(y[rows - distance]) < _SHARE * (plainer - _MARGIN)
