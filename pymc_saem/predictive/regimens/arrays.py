"""A model's array of data, on the new table."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_saem.errors import ModelError, listed
from pymc_saem.predictive.regimens.axes import Axis
from pymc_saem.predictive.regimens.relations import Formula, Relation, find_relations
from pymc_saem.predictive.regimens.tables import DERIVED, LATEST_AMOUNT, Tables

_AGREE = 1e-6  # relative: two relations that differ by less are the same
_SHOWN = 3  # values, by which a user knows an array that has no name
_REMEDY = (
    "Make the array a column of the fit's table, or compute it in PyTensor from a column, as in "
    "pt.log(pt.as_tensor(events.covariate('WT')) / 70). The fit need not be repeated."
)


def carried(tables: Tables, values: np.ndarray, axis: Axis, name: str | None = None) -> TensorVariable:
    """From a value for each fitted element of the axis, one for each new element."""
    array = _Array(tables, values, axis, name)
    new = array.new_values()
    with np.errstate(invalid="ignore"):
        typed = new.astype(values.dtype)
    constant = pt.constant(typed if np.array_equal(typed, new) else new)
    columns = {name for each in array.relations for name in each.columns}
    constant.tag.changed_columns = [name for name in columns if tables.changed(name).any()]
    slope = array.slope()
    if not slope or tables.new.delays is None:
        return constant
    observation = np.searchsorted(tables.new.observation_row, axis.first_rows)
    return constant + slope * tables.new.delays[observation]


def carried_index(tables: Tables, index: np.ndarray, size: int, axis: Axis) -> np.ndarray:
    """The same for positions in something that stays as it is, such as a coefficient for each category."""
    array = _Array(tables, index, axis, None)
    new = array.new_values()
    wrong = ~np.isin(new, np.arange(size))
    if wrong.any():
        array.refuse(int(axis.first_rows[wrong.argmax()]))
    return new.astype(int)


class _Array:
    def __init__(self, tables: Tables, values: np.ndarray, axis: Axis, name: str | None) -> None:
        self.tables = tables
        self.axis = axis
        shown = ", ".join(f"{x:.4g}" for x in values[:_SHOWN].astype(float))
        self.name = name or f"array [{shown}, ...]"
        self.by_row = pd.Series(np.where(axis.before >= 0, values[axis.before], np.nan), dtype=float)
        rows = np.flatnonzero(self.by_row.notna())
        self.uniform = self.by_row.nunique() == 1 and len(rows) == (axis.before >= 0).sum()
        self.relations: Sequence[Relation] = []
        # Zeros and ones are a model's filler more often than they are a column.
        if len(rows) and not (self.uniform and values[0] in (0, 1)):
            own, derived = ({k: tables.before(k).iloc[rows] for k in names} for names in (tables.columns, DERIVED))
            self.relations = find_relations(values[axis.before[rows]], tables.fitted.row_subject[rows], own, derived)
        named = [each for each in self.relations if name and [name.lower()] == [k.lower() for k in each.columns]]
        self.relations = named or self.relations

    def new_values(self) -> np.ndarray:
        """For each new element."""
        axis = self.axis
        values = self._by_relations()
        if np.isnan(values[axis.after >= 0]).any():
            values = np.where(np.isnan(values), self._as_fitted(), values)
        rows = np.flatnonzero(axis.after >= 0)
        missing = np.isnan(values[rows])
        if missing.any():
            self.refuse(int(rows[missing.argmax()]))
        new = values[axis.first_rows]
        differs = ~np.isclose(values[rows], new[axis.after[rows]], rtol=_AGREE, atol=0)
        if differs.any():
            raise ModelError(
                f"The model has one value of {self._columns()} for each {axis.what}, but in events it changes within "
                f"subject {self._subject(rows[differs.argmax()])}. Give it one value, or write the model with a value "
                "for each row."
            )
        return new

    def slope(self) -> float:
        """By time, if the new table's observations can be moved."""
        timed = [each for each in self.relations if any(map(self.tables.is_time, each.columns))]
        if self.tables.new.delays is None or not timed:
            return 0.0
        slope = timed[0].slope if isinstance(timed[0], Formula) else None
        if slope is None or self.axis.what != "observation":
            raise ModelError(
                f"The model's {self.name} follows from {timed[0].columns[0]} at the table's rows, so it has no value "
                "between them. Use t in the functions of pk.ode, or compute it in PyTensor from the observations' TIME."
            )
        return slope

    def _by_relations(self) -> np.ndarray:
        """For each new row. Where the fit cannot tell two columns apart, one that the new table gives decides."""
        tables = self.tables
        given = [each for each in self.relations if all(map(tables.given_as, each.columns))]
        self.relations = given or self.relations
        values = np.full(len(tables.new.table), np.nan)
        for relation in self.relations:
            own = relation(tables.after)
            both = ~np.isnan(values) & ~np.isnan(own) & (self.axis.after >= 0)
            if not np.allclose(own[both], values[both], rtol=_AGREE, atol=_AGREE * self.by_row.abs().max()):
                raise ModelError(
                    f"The model's {self.name} follows from any of {self._columns()} in the fit's table, and in events "
                    "they disagree. Give only the one that the model uses."
                )
            values = np.where(np.isnan(values), own, values)
        for name in self.relations[0].columns if self.relations else ():
            tables.used(name)
        return values

    def _as_fitted(self) -> np.ndarray:
        """For each new row, its subject's value in the fit, unless something changed from which that may follow."""
        tables = self.tables
        values = tables.steady(self.by_row).to_numpy(float, copy=True)
        if self.uniform and not self.relations:
            values[:] = self.by_row.max()
        for name in self._suspects():
            values[tables.changed(name)] = np.nan
            if self.relations:
                values[tables.after(name).isna() & tables.steady(tables.before(name)).notna()] = np.nan
        return values

    def _suspects(self) -> list[str]:
        tables = self.tables
        if self.relations:
            return [name for each in self.relations for name in each.columns]
        if not self.uniform:
            return [name for name in tables.covariates if tables.given_as(name) or tables.before(name).nunique() > 1]
        doses = [] if self.by_row.max() in (0, 1, np.inf, -np.inf) else [LATEST_AMOUNT]
        return [name for name in [*tables.covariates, *doses] if tables.before(name).nunique() == 1]

    def refuse(self, row: int) -> NoReturn:
        tables = self.tables
        subject = self._subject(row)
        if self.relations:
            columns = self.relations[0].columns
            for name in columns:
                if pd.isna(tables.after(name).iloc[row]):
                    raise ModelError(f"The model needs {name}, {tables.why_missing(name, row)}")
            state = " and ".join(f"{name} is {tables.after(name).iloc[row]}" for name in columns)
            raise ModelError(
                f"For subject {subject}, {state}, and the fit does not show what the model's {self.name} is there. "
                f"Use a value that the fit has. Or: {_REMEDY}"
            )
        changed = [name for name in self._suspects() if tables.changed(name)[row]]
        if tables.source[tables.new.row_subject[row]] < 0:
            problem = f"the new subject {subject}"
        elif changed:
            problem = f"subject {subject} with another value of {listed(changed)}"
        else:
            problem = f"other rows of subject {subject}"
        raise ModelError(
            f"The model's {self.name} is not a column of the fit's table, nor a simple formula of columns, so it is "
            f"not known for {problem}. {_REMEDY}"
        )

    def _columns(self) -> str:
        return listed(dict.fromkeys(name for each in self.relations for name in each.columns)) or self.name

    def _subject(self, row: int) -> object:
        return self.tables.new.subjects[self.tables.new.row_subject[row]]
