"""The arrays that plots are drawn against or split by: given by the user, or found in the model."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.errors import unknown_name
from pymc_saem.model.coords import label_array, label_index
from pymc_saem.model.formulas import ROWS, FormulaModel, data_table
from pymc_saem.model.formulas.coding import CODING
from pymc_saem.model.subjects import ranks
from pymc_saem.pk.solving.op import EventSolution
from pymc_saem.predictive.outcomes import MAX_COLUMNS, Outcome, Rows
from pymc_saem.results.labels import match_labels

Source: TypeAlias = str | Variable | ArrayLike  # a name in the model, one of its variables, or values
Sources: TypeAlias = Source | Mapping[str, Source]  # perhaps one for each observed variable

_TIME = re.compile(r"(^|[^a-z])(t|times?|tad|tafd|hours?|days?|weeks?|months?|years?|age|visits?|period)([^a-z]|$)")
# How much the model says of an array that could be the x axis, from least to most.
_UNNAMED, _DIM, _NAMED, _NAMED_AND_USED, _EVENT_TIME = range(5)


@dataclass(frozen=True)
class Column:
    label: str
    values: np.ndarray
    dims: tuple[str | None, ...] = ()


def column(fitted: Fitted, rows: Rows, given: Source, argument: str) -> Column:
    """A value for each row, from a name in the model, or from an array by observation or by subject."""
    source = _read(fitted, given, argument)
    values = source.values
    subject_dim, subjects = fitted.reading.subject_axis
    by_subject = rows.subject is not None and values.shape == subjects.shape
    labelled = by_subject and (source.dims == (subject_dim,) or _by_label(given, subjects) is not None)
    found = None if labelled or values.size == 1 else rows.spread(values, source.dims)
    if found is None and by_subject:
        found = subject_column(fitted, given, argument).values[rows.subject]
    if found is None:
        found = rows.pick(values)
    if found is None:
        or_by_subject = "" if rows.subject is None else f", or for each of the {len(subjects)} subjects"
        raise ValueError(
            f"{argument} has shape {values.shape}. Give a value for each observation, shape {rows.shape}"
            f"{or_by_subject}."
        )
    return Column(source.label, found)


def subject_column(fitted: Fitted, given: Source, argument: str) -> Column:
    """A value for each subject. From an array by observation, each subject's first."""
    source = _read(fitted, given, argument)
    values = source.values
    subjects = fitted.reading.subject_axis[1]
    if values.shape == subjects.shape:
        order = _by_label(given, subjects)
        return Column(source.label, values if order is None else values[order])
    for rows in _all_rows(fitted):
        found = rows.spread(values, source.dims)
        if values.size > 1 and found is not None:
            present, first = np.unique(np.asarray(rows.subject), return_index=True)
            return Column(source.label, pd.Series(found[first], present).reindex(range(len(subjects))).to_numpy())
    raise ValueError(
        f"{argument} has shape {values.shape}. Give a value for each of the {len(subjects)} subjects, or for each "
        "observation."
    )


def subject_covariates(fitted: Fitted) -> list[Column]:
    """The model's named data and measured covariates that differ between subjects and not within them."""
    names = [*_named_predictors(fitted, [*fitted.model.basic_RVs, *fitted.model.potentials]), *_measured(fitted)]
    names += _table_predictors(fitted)
    found = []
    for name in names:
        source = _read(fitted, name, name)
        spread = [(rows.spread(source.values, source.dims), rows.subject) for rows in _all_rows(fitted)]
        steady = [_within(values, np.asarray(subject)) == 0 for values, subject in spread if values is not None]
        of_subjects = all(steady) if steady else source.values.shape == (fitted.reading.subjects.count,)
        if of_subjects and len(np.unique(source.values)) > 1:
            found.append(subject_column(fitted, name, name))
    return found


def for_outcome(given: Sources | None, outcome: Outcome) -> Source | None:
    return given.get(outcome.name) if isinstance(given, Mapping) else given


def given_axis(fitted: Fitted, rows: Rows, given: Source) -> Column:
    x = column(fitted, rows, given, "x")
    if not _is_numeric(x.values):
        raise ValueError("x must be a finite number for each observation. For dates, give the time since a start.")
    return Column(x.label, x.values.astype(float))


def x_axis(fitted: Fitted, outcome: Outcome, given: Sources | None) -> Column:
    """As given. Otherwise what looks most like time, or else each observation's place among its subject's."""
    given = for_outcome(given, outcome)
    if given is not None:
        return given_axis(fitted, outcome.rows, given)
    scored = []
    for standing, label, values in _candidates(fitted, outcome):
        if values is None or values.dtype == bool or not _is_numeric(values):
            continue
        variety = _within(values, outcome.subject)
        if variety:
            score = (bool(_TIME.search(label.lower())), standing, variety, values.min() >= 0)
            scored.append((score, Column(label, values.astype(float))))
    if scored:
        return max(scored, key=lambda pair: pair[0])[1]
    return Column("observation number within subject", ranks(outcome.subject) + 1.0)


def copies(fitted: Fitted, outcome: Outcome, x: Column) -> list[Variable]:
    """The data in an outcome's graph that hold x."""
    spread = {leaf: outcome.rows.spread(fitted.reading.tracer(leaf)) for leaf in _leaves(fitted, outcome)}
    return [leaf for leaf, values in spread.items() if values is not None and np.array_equal(values, x.values)]


def potential_rows(fitted: Fitted) -> list[Rows]:
    subjects = [subject for term, subject in fitted.reading.terms if term.name not in fitted.data]
    return [Rows(subject.shape, np.arange(len(subject)), (), subject) for subject in subjects]


def _candidates(fitted: Fitted, outcome: Outcome) -> Iterator[tuple[int, str, np.ndarray | None]]:
    """For the x axis: each with its standing, its label, and its values if it has one for each row."""
    model = fitted.model
    rows = outcome.rows
    leaves = _leaves(fitted, outcome)
    for name in _named_predictors(fitted, outcome.variables):
        source = _read(fitted, name, name)
        yield _NAMED_AND_USED if model[name] in leaves else _NAMED, name, rows.spread(source.values, source.dims)
    for name in _table_predictors(fitted):
        yield _NAMED_AND_USED, name, rows.spread(_read_name(fitted, name, name).values)
    for dim in rows.dims:
        if dim is not None and model.coords.get(dim) is not None and (len(rows.dims) > 1 or _TIME.search(dim.lower())):
            yield _DIM, dim, rows.spread(label_array(model.coords[dim]), (dim,))
    skipped = _no_predictors(fitted, outcome.variables)
    for leaf in leaves:
        if leaf.name not in model.named_vars and leaf not in skipped:
            values = np.asarray(fitted.reading.tracer(leaf))
            design_matrix = len(rows.shape) == 1 and values.ndim == len(rows.shape) + 1
            for part in values.T if design_matrix and values.shape[1] < MAX_COLUMNS else [values]:
                yield _UNNAMED, leaf.name or "x (unnamed in the model)", rows.spread(part)
    for times in _event_times(fitted, outcome):
        yield _EVENT_TIME, "TIME", rows.spread(times) if rows.table_row is None else times[rows.table_row]


def _event_times(fitted: Fitted, outcome: Outcome) -> Iterator[np.ndarray]:
    """Of a solver's inputs, the time is the first that changes from one observation to the next."""
    tracer = fitted.reading.tracer
    for solution in ancestors(outcome.variables):
        if solution.owner and isinstance(solution.owner.op, EventSolution):
            series = solution.owner.op.series
            for x in solution.owner.inputs:
                values = tracer.example(tracer(x))[series.observed]
                if _within(values, series.row_series[series.observed]):
                    yield values
                    break


def _leaves(fitted: Fitted, outcome: Outcome) -> list[Variable]:
    """The arrays of data in the parameters of an outcome's distribution."""
    inputs = [x for part in outcome.parts for x in part.observed.distribution.owner.inputs]
    found = ancestors(inputs, fitted.model.basic_RVs)
    return [x for x in found if isinstance(x, Constant | SharedVariable) and getattr(x.type, "ndim", 0) > 0]


def _named_data(fitted: Fitted) -> dict[str, Variable]:
    return {name: x for name, x in fitted.model.named_vars.items() if isinstance(x, Constant | SharedVariable)}


def _named_predictors(fitted: Fitted, variables: list[Variable]) -> list[str]:
    skipped = _no_predictors(fitted, variables)
    return [name for name, x in _named_data(fitted).items() if x not in skipped and name != CODING]


def _table_predictors(fitted: Fitted) -> list[str]:
    return list(fitted.model.predictors) if isinstance(fitted.model, FormulaModel) else []


def _no_predictors(fitted: Fitted, variables: list[Variable]) -> set[Variable]:
    """The observed values, and what serves to index something else in these variables."""
    found = set()
    for node in (x.owner for x in ancestors(variables) if x.owner):
        kind = type(node.op).__name__
        if "Subtensor" in kind:
            first_index = 2 if "Inc" in kind else 1
            found.update(node.inputs[first_index:])
    before_casts = {x.owner.inputs[0] for x in found if x.owner and len(x.owner.inputs) == 1}
    observed = ancestors([fitted.model.rvs_to_values[rv] for rv in fitted.model.observed_RVs])
    return found | before_casts | set(observed)


def _measured(fitted: Fitted) -> dict[str, Outcome]:
    return {outcome.name: outcome for outcome in fitted.outcomes if fitted.is_covariate(outcome)}


def _is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "biuf" and bool(np.isfinite(values).all())


def _within(values: np.ndarray, subject: np.ndarray) -> int:
    """How many distinct values the subjects have, beyond one each."""
    return len(pd.DataFrame({"subject": subject, "value": values}).drop_duplicates()) - len(np.unique(subject))


def _all_rows(fitted: Fitted) -> list[Rows]:
    """Of the outcomes and the Potentials. A measured covariate's rows need not know their subjects."""
    return [outcome.rows for outcome in fitted.outcomes if not fitted.is_covariate(outcome)] + potential_rows(fitted)


def _by_label(given: Source, subjects: np.ndarray) -> np.ndarray | None:
    """Where each subject stands in a Series that is indexed by the subjects' labels."""
    if not isinstance(given, pd.Series) or isinstance(given.index, pd.RangeIndex):
        return None
    if not label_index(given.index).is_unique:
        return None
    order = match_labels(given.index, subjects)
    return order if (order >= 0).all() else None


def _read(fitted: Fitted, given: Source, argument: str) -> Column:
    """The values as they stand, in any shape."""
    if isinstance(given, str):
        return _read_name(fitted, given, argument)
    name = getattr(given, "name", None)
    label = argument if name is None else str(name)
    if not isinstance(given, Variable):
        return Column(label, np.asarray(given))
    if label in _measured(fitted):
        return _read_name(fitted, label, argument)
    tracer = fitted.reading.tracer
    return Column(label, tracer.example(tracer(given)), tuple(fitted.model.named_vars_to_dims.get(name, ())))


def _read_name(fitted: Fitted, name: str, argument: str) -> Column:
    data = _named_data(fitted)
    if name in data:
        return _read(fitted, data[name], argument)
    measured = _measured(fitted)
    if name in measured:
        rows = measured[name].rows
        values = np.full(rows.shape, np.nan)
        values.flat[rows.row] = measured[name].y
        return Column(name, values, rows.dims)
    dims = {dim: labels for dim, labels in fitted.model.coords.items() if labels is not None}
    if name in dims:
        return Column(name, label_array(dims[name]), (name,))
    table = data_table(fitted.model)
    if name in table:
        return Column(name, table[name].to_numpy(), (ROWS,))
    known = [*data, *measured, *dims, *map(str, table)]
    raise unknown_name(argument, name, known, "a pm.Data, a covariate or a dim of the model")
