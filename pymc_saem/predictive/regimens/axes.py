"""The axes of a model that follow its table: subjects, rows, observations, and groups of rows such as occasions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_saem.errors import ModelError
from pymc_saem.pk.events import Events
from pymc_saem.predictive.regimens.tables import DERIVED, Tables
from pymc_saem.results.labels import match_labels

_NEW = "new"  # the level of rows for which the new table names none


@dataclass(frozen=True, eq=False)
class Axis:
    """``before`` and ``after`` give the element of each row of the fitted and of the new table, or -1."""

    what: str
    before: np.ndarray
    after: np.ndarray
    size: int  # in the fit
    labels: pd.Index  # of the new elements
    source: np.ndarray  # each new element's position in the fit, or -1
    unnamed: bool = False  # whether the new table leaves out the column that tells the elements apart

    @cached_property
    def first_rows(self) -> np.ndarray:
        """Of each new element."""
        rows = np.flatnonzero(self.after >= 0)
        return rows[np.unique(self.after[rows], return_index=True)[1]]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From an integer for each fitted element, that of each fitted row, or -1."""
        return np.where(self.before >= 0, values[self.before], -1)

    def holds(self, elements: np.ndarray, size: int) -> bool:
        """Whether these are the fitted rows' elements, where they are not -1."""
        return size == self.size and np.array_equal(self.before[elements >= 0], elements[elements >= 0])


class Axes:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        fitted = tables.fitted
        new = tables.new
        size = len(fitted.subjects)
        self.subjects = Axis("subject", fitted.row_subject, new.row_subject, size, new.subjects, tables.source)
        self.rows = self._some_rows("row", np.arange(len(fitted.table)), np.arange(len(new.table)))
        self.observations = self._some_rows("observation", fitted.observation_row, new.observation_row)
        self.groups: list[Axis] = []
        self._unnamed: set[str | None] = set()

    @property
    def caveats(self) -> list[str]:
        return [
            f"events has no column {column}, so each subject's rows are one new {column}, with effects of its own. "
            f"Give {column} to use those of the fit."
            for column in self._unnamed
        ]

    def _some_rows(self, what: str, before: np.ndarray, after: np.ndarray, labels: np.ndarray | None = None) -> Axis:
        index = pd.Index(np.arange(len(after)) if labels is None else labels)
        elements = _numbered(self._tables.fitted, before), _numbered(self._tables.new, after)
        return Axis(what, *elements, len(before), index, np.full(len(after), -1))

    def some_observations(self, before: np.ndarray, after: np.ndarray) -> Axis:
        """Those of one endpoint, from their positions among all observations."""
        rows = self._tables.fitted.observation_row[before], self._tables.new.observation_row[after]
        return self._some_rows("observation", *rows, labels=after)

    def grouping(self, elements: np.ndarray, size: int, name: str) -> Axis:
        """The groups to which an index puts the fitted rows. ``name`` is that of what is indexed."""
        tables = self._tables
        rows = np.flatnonzero(elements >= 0)
        subject = tables.fitted.row_subject[rows]
        nested = _is_function(elements[rows], subject)
        if nested and _is_function(subject, elements[rows]):
            return self._keyed(elements, size, None, nested)
        found = []
        for column in [*tables.covariates, *DERIVED]:
            keys = pd.factorize(_keys(tables.fitted, tables.before(column), nested))[0][rows]
            if _is_function(keys, elements[rows]) and _is_function(elements[rows], keys):
                found.append(column)
        if not found:
            raise ModelError(
                f"{name} has an element for each of {size} groups of rows, and no column of the fit's table tells the "
                "groups apart. Add one, such as OCC, to the table that the model is built on."
            )
        column = min(found, key=lambda each: (tables.given_as(each) is None, "occ" not in each.lower()))
        return self._keyed(elements, size, column, nested)

    def _keyed(self, elements: np.ndarray, size: int, column: str | None, nested: bool) -> Axis:
        tables = self._tables
        before = _keys(tables.fitted, tables.before(column) if column else None, nested)
        after = _keys(tables.new, self._levels(column) if column else None, nested)
        known = pd.Series(elements, before)[elements >= 0]
        known = known[~known.index.duplicated()]
        codes, labels = pd.factorize(after)
        position = match_labels(known.index, labels)
        source = np.where(position >= 0, known.to_numpy()[position], -1)
        fitted_elements = known.reindex(before, fill_value=-1).to_numpy()
        axis = Axis(column or "subject", fitted_elements, codes, size, labels, source, column in self._unnamed)
        self.groups.append(axis)
        return axis

    def _levels(self, column: str) -> pd.Series:
        """A regimen that names no occasion is a new one, also for a subject that had only one."""
        tables = self._tables
        varies = tables.before(column).groupby(tables.fitted.row_subject).nunique().max() > 1
        if column not in DERIVED and tables.given_as(column) is None and varies:
            self._unnamed.add(column)
            return pd.Series(_NEW, tables.new.table.index, dtype=object)
        levels = tables.after(column)
        if levels.isna().any():
            raise ModelError(f"The model needs {column}, {tables.why_missing(column, int(levels.isna().argmax()))}")
        return levels


def _numbered(events: Events, rows: np.ndarray) -> np.ndarray:
    elements = np.full(len(events.table), -1)
    elements[rows] = np.arange(len(rows))
    return elements


def _keys(events: Events, levels: pd.Series | None, nested: bool) -> pd.Index:
    """What names each row's group."""
    subjects = events.subjects[events.row_subject]
    if levels is None:
        return subjects
    plain = [int(x) if isinstance(x, float) and x.is_integer() else x for x in levels]
    return pd.Index(list(zip(subjects, plain, strict=True)) if nested else plain, dtype=object, tupleize_cols=False)


def _is_function(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether x determines y."""
    return len(np.unique(np.column_stack([x, y]), axis=0)) == len(np.unique(x))
