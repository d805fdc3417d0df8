"""The arrays that plots are drawn against or split by: given by the user, or found in the model."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.outcomes import Outcome
from pymc_saem.errors import unknown_name
from pymc_saem.model.densities import family
from pymc_saem.model.subjects import ranks

_TIME = re.compile(r"(^|[^a-z])(t|times?|tad|tafd|hours?|days?|weeks?|months?|years?|age|visits?|period)([^a-z]|$)")


@dataclass(frozen=True)
class Column:
    label: str
    values: np.ndarray


@dataclass(frozen=True)
class Rows:
    """Where some observations stand in the user's data."""

    shape: tuple[int, ...]
    row: np.ndarray
    dims: tuple[str | None, ...] = ()
    subject: np.ndarray | None = None

    @classmethod
    def of(cls, fitted: Fitted, outcome: Outcome) -> "Rows":
        dims = tuple(fitted.model.named_vars_to_dims.get(outcome.name, ()))
        return cls(outcome.shape, outcome.row, dims, outcome.subject)

    def spread(self, values: np.ndarray, dims: tuple[Any, ...] = ()) -> np.ndarray | None:
        """An array's value at each row, if it broadcasts to the data by its dims or by its shape."""
        if values.ndim == 1 and len(dims) == 1 and dims[0] is not None and dims[0] in self.dims:
            values = values.reshape([-1 if dim == dims[0] else 1 for dim in self.dims])
        try:
            return np.broadcast_to(values, self.shape).reshape(-1)[self.row]
        except ValueError:
            return None


def column(fitted: Fitted, rows: Rows, given: Any, argument: str) -> Column:
    """A value for each row, from a name in the model, or from an array by observation or by subject."""
    label, values, dims = _values(fitted, given, argument)
    subject_dim, subjects = fitted.reading.subject_axis
    by_subject = rows.subject is not None and values.shape == subjects.shape
    labelled = by_subject and (dims == (subject_dim,) or _by_label(given, subjects) is not None)
    found = None if labelled or values.size == 1 else rows.spread(values, dims)
    if found is None and by_subject:
        found = subject_column(fitted, given, argument).values[rows.subject]
    if found is None and values.ndim == 1 and (at := _table_rows(fitted, rows)) is not None and at.max() < len(values):
        found = values[at]
    if found is None and values.shape == (int(np.prod(rows.shape)),):
        found = values[rows.row]
    if found is None:
        raise ValueError(
            f"{argument} has shape {values.shape}. Give a value for each observation, shape {rows.shape}"
            + ("." if rows.subject is None else f", or for each of the {len(subjects)} subjects.")
        )
    return Column(label, found)


def subject_column(fitted: Fitted, given: Any, argument: str) -> Column:
    """A value for each subject. From an array by observation, each subject's first."""
    label, values, dims = _values(fitted, given, argument)
    subjects = fitted.reading.subject_axis[1]
    if values.shape == subjects.shape:
        order = _by_label(given, subjects)
        return Column(label, values if order is None else values[order])
    for rows in _all_rows(fitted):
        present, first = np.unique(np.asarray(rows.subject), return_index=True)
        if values.size > 1 and (found := rows.spread(values, dims)) is not None:
            return Column(label, pd.Series(found[first], present).reindex(range(len(subjects))).to_numpy())
    raise ValueError(
        f"{argument} has shape {values.shape}. Give a value for each of the {len(subjects)} subjects, or for each "
        "observation."
    )


def subject_covariates(fitted: Fitted) -> list[Column]:
    """The model's named data that differ between subjects and not within them."""
    found, indices = [], _indices([*fitted.model.basic_RVs, *fitted.model.potentials])
    observed = set(ancestors([fitted.model.rvs_to_values[rv] for rv in fitted.model.observed_RVs]))
    for name, x in fitted.model.named_vars.items():
        if not isinstance(x, Constant | SharedVariable) or x in indices or x in observed:
            continue
        _, values, dims = _values(fitted, name, name)
        spread = [(rows.spread(values, dims), rows.subject) for rows in _all_rows(fitted)]
        steady = [_within(v, np.asarray(subject)) == 0 for v, subject in spread if v is not None]
        if len(np.unique(values)) > 1 and (all(steady) if steady else values.shape == (fitted.reading.subjects.count,)):
            found.append(subject_column(fitted, name, name))
    return found


def x_axis(fitted: Fitted, rows: Rows, given: Any, variable: Variable | None) -> Column:
    """As given. Otherwise what looks most like time, or else each observation's place among its subject's."""
    if isinstance(given, Mapping):
        given = given.get(getattr(variable, "name", "").removesuffix("_observed"))
    if given is not None:
        x = column(fitted, rows, given, "x")
        if x.values.dtype.kind not in "biuf" or not np.isfinite(x.values).all():
            raise ValueError("x must be a finite number for each observation. For dates, give the time since a start.")
        return Column(x.label, x.values.astype(float))
    if rows.subject is None or variable is None:
        raise ValueError("Give x=, with a value for each observation.")
    scored = []
    for rank, label, values in _candidates(fitted, rows, variable):
        usable = values is not None and values.dtype.kind in "iuf" and np.isfinite(values).all()
        if values is not None and usable and (within := _within(values, rows.subject)):
            timely = bool(_TIME.search(label.lower()))
            scored.append(((timely, rank, within, values.min() >= 0), Column(label, values.astype(float))))
    if scored:
        return max(scored, key=lambda pair: pair[0])[1]
    return Column("observation number within subject", ranks(rows.subject) + 1.0)


def copies(fitted: Fitted, rows: Rows, x: Column, variable: Variable) -> list[Variable]:
    """The data in a variable's graph that hold x."""
    spread = {leaf: rows.spread(fitted.reading.tracer(leaf)) for leaf in _leaves(fitted, variable)}
    return [leaf for leaf, values in spread.items() if values is not None and np.array_equal(values, x.values)]


def _candidates(fitted: Fitted, rows: Rows, variable: Variable) -> Iterator[tuple[int, str, np.ndarray | None]]:
    """Each with a rank that grows with how much the model says of it."""
    model, tracer, leaves = fitted.model, fitted.reading.tracer, _leaves(fitted, variable)
    observed = set(ancestors([model.rvs_to_values[rv] for rv in model.observed_RVs]))
    skipped = observed | _indices([variable])
    for name, x in model.named_vars.items():
        if isinstance(x, Constant | SharedVariable) and x not in skipped:
            yield 2 + (x in leaves), name, rows.spread(*_values(fitted, name, name)[1:])
    for dim in rows.dims:
        if dim is not None and model.coords.get(dim) is not None and (len(rows.dims) > 1 or _TIME.search(dim.lower())):
            yield 1, dim, rows.spread(*_values(fitted, dim, dim)[1:])
    for leaf in leaves:
        if leaf.name not in model.named_vars and leaf not in skipped:
            values = np.asarray(tracer(leaf))
            # The columns of a design matrix count too.
            for part in values.T if values.ndim == len(rows.shape) + 1 == 2 and values.shape[1] < 50 else [values]:
                yield 0, leaf.name or "x (unnamed in the model)", rows.spread(part)
    for node in [x.owner for x in ancestors([variable]) if x.owner and family(x) == "EventSolution"]:
        # Of the solver's inputs, the time is the first that changes from one observation to the next.
        series, at = node.op.series, _table_rows(fitted, rows)
        for x in node.inputs:
            values = tracer.example(tracer(x))[series.observed]
            if _within(values, series.row_series[series.observed]):
                yield 4, "TIME", rows.spread(values) if at is None else values[at]
                break


def _leaves(fitted: Fitted, variable: Variable) -> list[Variable]:
    """The arrays of data in a variable's parameters, less its limits of censoring."""
    while family(variable) in ("CensoredRV", "PartialObservedRV"):
        variable = variable.owner.inputs[0]
    found = ancestors(variable.owner.inputs, fitted.model.basic_RVs)
    return [x for x in found if isinstance(x, Constant | SharedVariable) and getattr(x.type, "ndim", 0) > 0]


def _indices(variables: list[Variable]) -> set[Variable]:
    """What serves to index something else."""
    nodes = [x.owner for x in ancestors(variables) if x.owner and "Subtensor" in type(x.owner.op).__name__]
    found = {x for node in nodes for x in node.inputs[1 + ("Inc" in type(node.op).__name__) :]}
    return found | {x.owner.inputs[0] for x in found if x.owner and len(x.owner.inputs) == 1}


def _within(values: np.ndarray, subject: np.ndarray) -> int:
    """How many distinct values the subjects have, beyond one each."""
    return len(pd.DataFrame({"subject": subject, "value": values}).drop_duplicates()) - len(np.unique(subject))


def _table_rows(fitted: Fitted, rows: Rows) -> np.ndarray | None:
    """`pk.error_model` labels its rows with their positions in the table's observations."""
    if len(rows.dims) == 1 and str(rows.dims[0]).endswith("_observation"):
        labels = np.asarray(fitted.model.coords.get(rows.dims[0]))
        if labels.dtype.kind == "i":
            return np.asarray(labels[rows.row])
    return None


def _all_rows(fitted: Fitted) -> list[Rows]:
    own = [Rows.of(fitted, outcome) for outcome in fitted.outcomes] if fitted.data else []
    return own + potential_rows(fitted)


def potential_rows(fitted: Fitted) -> list[Rows]:
    terms = [(term, subject) for term, subject in fitted.reading.terms if term.name not in fitted.data]
    return [Rows(subject.shape, np.arange(len(subject)), (), subject) for _, subject in terms]


def _by_label(given: Any, subjects: np.ndarray) -> np.ndarray | None:
    """Where each subject stands in a Series that is indexed by the subjects' labels."""
    if not isinstance(given, pd.Series) or isinstance(given.index, pd.RangeIndex) or not given.index.is_unique:
        return None
    order = given.index.get_indexer(pd.Index(subjects))
    return order if (order >= 0).all() else None


def _values(fitted: Fitted, given: Any, argument: str) -> tuple[str, np.ndarray, tuple[Any, ...]]:
    model = fitted.model
    if isinstance(given, str):
        data = {name: x for name, x in model.named_vars.items() if isinstance(x, Constant | SharedVariable)}
        dims = [dim for dim, labels in model.coords.items() if labels is not None]
        if given not in data and given in dims:
            return given, np.asarray(model.coords[given]), (given,)
        if given not in data:
            raise unknown_name(argument, given, [*data, *dims], "a pm.Data or a dim of the model")
        given = data[given]
    label = argument if getattr(given, "name", None) is None else str(given.name)
    if isinstance(given, Variable):
        tracer = fitted.reading.tracer
        return label, tracer.example(tracer(given)), tuple(model.named_vars_to_dims.get(given.name, ()))
    return label, np.asarray(given), ()
