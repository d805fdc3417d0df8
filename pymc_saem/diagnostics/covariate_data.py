"""Covariates, and the arrays of a model that were made from them.

A model holds ``np.log(weight / 70)``, and not how that was computed. But an array that is a function of a covariate
shows what it holds at each of the covariate's values, so the model can be run at any value that the data have.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.diagnostics.binning import MAX_STRATA, is_continuous
from pymc_saem.diagnostics.columns import Source, column, subject_column
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.model.formulas import FormulaModel
from pymc_saem.pk.calls import Call, call_of
from pymc_saem.pk.reading.names import ALIASES
from pymc_saem.predictive.outcomes import MAX_COLUMNS

_ENDS = (0.05, 0.95)  # the quantiles at which a continuous covariate is shown
_SWEEPS = 4  # of its ranks, that a spline or a polynomial may make along a covariate
_FOR_A_CURVE = 30  # distinct values, among which an unrelated array makes far more sweeps than that
_ROUNDING = 1e-9  # of an array's range


@dataclass(frozen=True, eq=False)
class Covariate:
    """``layouts`` has its values in each arrangement that an array could have: by subject, by row, and so on."""

    label: str
    layouts: list[pd.Series]  # flat, and NaN where it is not known


@dataclass(frozen=True, eq=False)
class Use:
    """An array of the model, or a column of one, that is a function of a covariate."""

    array: Variable
    column: int | None
    covariate: Covariate
    table: pd.Series  # what it holds at each of the covariate's values


def table_calls(fitted: Fitted) -> list[Call]:
    calls = map(call_of, ancestors([*fitted.model.observed_RVs, *fitted.model.potentials]))
    return list(dict.fromkeys(filter(None, calls)))


def table_covariates(fitted: Fitted) -> dict[str, pd.Series]:
    """The columns of the model's event table that have one value for each subject, and that a plot can show."""
    found = {}
    for events in dict.fromkeys(call.events for call in table_calls(fitted)):
        for name in (name for name in events.table if name not in ALIASES):
            by_subject = events.table[name].groupby(events.row_subject)
            values = by_subject.first().set_axis(events.subjects).rename(name)
            steady = len(values) == fitted.reading.subjects.count and by_subject.nunique().eq(1).all()
            if steady and values.nunique() > 1 and (is_continuous(values) or values.nunique() <= MAX_STRATA):
                found[name] = values
    return found


def covariate(fitted: Fitted, label: str, source: Source) -> Covariate:
    """From a column of the model's event table, a name in the model, or values by subject or by observation."""
    tables = list(dict.fromkeys(call.events for call in table_calls(fitted)))
    if isinstance(source, str) and source not in fitted.model.named_vars:
        for events in tables:
            if source in events.table:
                values = events.table[source].reset_index(drop=True)
                by_subject = values.groupby(events.row_subject)
                layouts = [by_subject.ffill(), values.iloc[events.observation_row]]
                if (by_subject.nunique() <= 1).all():
                    first = by_subject.first()
                    layouts = [first, first.iloc[events.row_subject], first.iloc[events.observation_subject]]
                return Covariate(label, [x.reset_index(drop=True) for x in layouts])
    if not isinstance(source, str | Variable) and any(np.shape(source) == (len(x.table),) for x in tables):
        return Covariate(label, [pd.Series(np.asarray(source))])
    return Covariate(label, [pd.Series(x).infer_objects() for x in _layouts(fitted, source)])


def _layouts(fitted: Fitted, source: Source) -> Iterator[np.ndarray]:
    by_row = []
    for outcome in fitted.outcomes:
        if not fitted.is_covariate(outcome):
            by_row.append((outcome, column(fitted, outcome.rows, source, "covariates").values))
    steady = all(pd.Series(values).groupby(outcome.subject).nunique().max() <= 1 for outcome, values in by_row)
    if steady:
        by_subject = subject_column(fitted, source, "covariates").values
        yield by_subject
        for call in table_calls(fitted):
            if len(call.events.subjects) == len(by_subject):
                yield from (by_subject[call.events.row_subject], by_subject[call.events.observation_subject])
    for outcome, values in by_row:
        yield pd.Series(values, outcome.rows.row).reindex(range(int(np.prod(outcome.rows.shape)))).to_numpy()


def known_covariates(fitted: Fitted) -> Iterator[Covariate]:
    """Whatever has a name: the model's data and measured covariates, and the further columns of its table."""
    skipped = _indices(fitted) | set(ancestors([fitted.model.rvs_to_values[rv] for rv in fitted.model.observed_RVs]))
    names = [x.name for x in fitted.model.data_vars if x not in skipped] + list(fitted.covariates)
    names += fitted.model.predictors if isinstance(fitted.model, FormulaModel) else []
    names += [name for call in table_calls(fitted) for name in call.events.table if name not in ALIASES]
    for name in dict.fromkeys(names):
        try:
            yield covariate(fitted, name, name)
        except ValueError:
            continue  # it has no value for each subject or row


def _indices(fitted: Fitted) -> set[Variable]:
    """The data that pick among the random effects."""
    effects = set(fitted.reading.roles.random_effects)
    found: set[Variable] = set()
    for node in (x.owner for x in ancestors([*fitted.model.observed_RVs, *fitted.model.potentials]) if x.owner):
        if "Subtensor" in type(node.op).__name__ and "Inc" not in type(node.op).__name__:
            found.update(ancestors(node.inputs[1:]) if effects.intersection(ancestors(node.inputs[:1])) else ())
    return found


def find_uses(arrays: Mapping[Variable, np.ndarray], covariates: Iterable[Covariate]) -> list[Use]:
    """An array that several covariates explain belongs to the one with the fewest values, or else to the first."""
    ordered = sorted(covariates, key=lambda x: x.layouts[0].nunique())
    found = []
    for array, values in arrays.items():
        parts: dict[int | None, np.ndarray] = {None: values.ravel()}
        if values.ndim > 1 and values.shape[-1] <= MAX_COLUMNS:
            parts |= dict(enumerate(values.reshape(-1, values.shape[-1]).T))
        for place, part in parts.items():
            tables = ((x, _table(layout, part)) for x in ordered for layout in x.layouts if len(layout) == len(part))
            use = next((Use(array, place, x, table) for x, table in tables if table is not None), None)
            if use is not None:
                found.append(use)
                if place is None:
                    break
    return found


def _table(layout: pd.Series, part: np.ndarray) -> pd.Series | None:
    """None unless the array varies, and is a function of the covariate: of a continuous one, a simple function."""
    groups = pd.Series(part.astype(float)).groupby(layout.to_numpy(), sort=is_continuous(layout))
    table = groups.first()
    spread = table.max() - table.min()
    if not spread > 0 or (groups.max() - groups.min()).max() > _ROUNDING * spread:
        return None
    if not is_continuous(layout):
        return table if len(table) <= MAX_STRATA else None
    steps = np.diff(table)
    if (steps >= 0).all() or (steps <= 0).all():
        return table
    ranks = table.rank()
    is_curve = table.nunique() >= _FOR_A_CURVE and np.abs(np.diff(ranks)).sum() <= _SWEEPS * np.ptp(ranks)
    return table if is_curve else None


def levels(covariate: Covariate) -> tuple[object, list[object]]:
    """The reference and the others: the median and the ends of a continuous covariate, or else the commonest value."""
    values = covariate.layouts[0].dropna()
    if is_continuous(values):
        reference = values.quantile(0.5, interpolation="lower")
        others = values.quantile(list(_ENDS), interpolation="nearest").tolist()
    else:
        counts = values.value_counts(sort=False).sort_index(key=None if values.dtype.kind in "biuf" else _as_text)
        reference = counts.idxmax()
        others = list(counts.index)
    return reference, [x for x in others if x != reference]


def _as_text(labels: pd.Index) -> pd.Index:
    return labels.astype(str)
