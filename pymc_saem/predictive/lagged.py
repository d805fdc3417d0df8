"""Finds data in a model that hold an outcome's own previous observations.

The graph does not say where an array came from, so the values must. A column that is a function of the previous
observation varies little when the rows are sorted by that observation, whatever the function. This is the idea of
Chatterjee's rank correlation. A column of the design, such as time, may do so too; but then it also varies little when
the rows are sorted by the present observation, by their place within the subject, or by subject.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.stats import rankdata

from pymc_saem.model.reading import Reading
from pymc_saem.model.subjects import ranks
from pymc_saem.model.tape import Symbolic
from pymc_saem.predictive.outcomes import MAX_COLUMNS, Outcome, Rows

DataColumn = tuple[Variable, np.ndarray]  # where it is from, and its value at each row

_MOST_ROWS = 5000  # more would add time, and no certainty
_MOST_CLOCKS = 3  # columns that are tried as the order in time, besides the order of the data
_SHARE = 0.25  # of the variation that may be left: after a gap, a row's predecessor is not among the data
_MARGIN = 4.0  # sweeps of a column's range: two misplaced rows add as much, so less is no evidence


def lagged_predictor(reading: Reading, outcome: Outcome) -> str | None:
    """A description of the first such array, or None."""
    counts = np.bincount(outcome.subject)
    stride = -(-len(outcome.y) // _MOST_ROWS)
    rows = np.flatnonzero(np.isin(outcome.subject, np.flatnonzero(counts > 1)[::stride]))
    if not len(rows):
        return None
    y = outcome.y[rows]
    subject = outcome.subject[rows]
    columns = _distinct_ranks(predictor_columns(reading, outcome), rows)
    named = _distinct_ranks(_data_columns(reading, [outcome.rows], reading.model.data_vars), rows)
    for order in _orders(subject, [column for _, column in named + columns]):
        for variable, column in columns:
            if _follows(column[order], y[order], subject[order]):
                return _description(reading, variable)
    return None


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


def _distinct_ranks(columns: Iterable[DataColumn], rows: np.ndarray) -> list[DataColumn]:
    """At some rows, of the columns that vary."""
    found: dict[bytes, DataColumn] = {}
    for variable, column in columns:
        ranked = rankdata(np.nan_to_num(column[rows].astype(float)))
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


def _follows(column: np.ndarray, y: np.ndarray, subject: np.ndarray) -> bool:
    """Whether the column is a function of the row before's observation, and of nothing plainer."""
    place = ranks(subject)
    rows = np.flatnonzero(place > 0)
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
    return excess(y[rows - 1]) < _SHARE * (plainer - _MARGIN)


def _description(reading: Reading, variable: Variable) -> str:
    names = [x.name for x in ancestors([variable]) if x in reading.model.data_vars]
    return f"The predictor {names[0]}" if names else "An array in the model"
