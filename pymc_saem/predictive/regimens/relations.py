"""How an array of a model follows from columns of its table.

NumPy arithmetic leaves no trace in a model: of ``np.log(weight / 70)`` there are only the values. A relation is found
from those, and must give every one of them, to rounding, with enough to spare that it cannot be chance.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Protocol

import numpy as np
import pandas as pd

Column = Callable[[str], pd.Series]  # a value for each row, by name

_EXACT = 1e-9  # of the values' size: far above rounding, and far below any term that a model would have
_EXACT_IN_SINGLE = 1e-6
_CHANCE = 0.01  # the probability of a coincidence below which a pattern is taken as meant
_MOST_TERMS = 3  # as in Cockcroft and Gault's formula
_MOST_COLUMNS = 12  # beyond which formulas of three columns are too many to try
_SAMPLE = 50  # rows on which a formula is tried before all of them


class Relation(Protocol):
    @property
    def columns(self) -> tuple[str, ...]: ...

    def __call__(self, column: Column) -> np.ndarray:
        """The array's value for each row, or NaN where the relation does not tell."""


@dataclass(frozen=True)
class Formula:
    """The array, or its logarithm, is linear in some columns or in their logarithms."""

    columns: tuple[str, ...]
    logged: tuple[bool, ...] = (False,)
    coefficients: tuple[float, ...] = (0.0, 1.0)  # the first is the intercept
    exponential: bool = False

    def __call__(self, column: Column) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = _terms([column(name).to_numpy(float) for name in self.columns], self.logged) @ self.coefficients
            values = np.exp(values) if self.exponential else values
            whole = np.round(values)
            # A model may test for equality with a code, or index by it.
            values = np.where(np.abs(values - whole) < _EXACT * max(map(abs, self.coefficients)), whole, values)
        return np.where(np.isfinite(values), values, np.nan)

    @property
    def slope(self) -> float | None:
        """If it is a straight line in one column."""
        return self.coefficients[1] if self.logged == (False,) and not self.exponential else None


@dataclass(frozen=True, eq=False)
class Levels:
    """The array has one value for each level of a column."""

    columns: tuple[str]
    values: pd.Series  # by level

    def __call__(self, column: Column) -> np.ndarray:
        return np.asarray(column(self.columns[0]).map(self.values), float)


@dataclass(frozen=True, eq=False)
class Steps:
    """The array has one value for each range of a column. Where one range gives way to the next is not known."""

    columns: tuple[str]
    values: pd.Series  # by level, in order

    def __call__(self, column: Column) -> np.ndarray:
        x = column(self.columns[0]).to_numpy(float)
        levels = self.values.index.to_numpy(float)
        below = self.values.to_numpy()[np.maximum(np.searchsorted(levels, x, "right") - 1, 0)]
        above = self.values.to_numpy()[np.minimum(np.searchsorted(levels, x, "left"), len(levels) - 1)]
        return np.where((below == above) & ~np.isnan(x), below, np.nan)


def find_relations(
    values: np.ndarray, subject: np.ndarray, own: Mapping[str, pd.Series], derived: Mapping[str, pd.Series]
) -> Sequence[Relation]:
    """All of the simplest kind. A table's ``own`` columns come before those ``derived`` from its doses."""
    evidence = _Evidence(values, subject, {**own, **derived})
    numeric = [name for name in own if name in evidence.numbers]
    singles = [[(name,) for name in names if name in evidence.numbers] for names in (own, derived)]

    def kinds() -> Iterator[list[Relation | None]]:
        for candidates in singles:
            yield [evidence.copy(*names) for names in candidates]
        for candidates in singles:
            yield [evidence.formula(names) for names in candidates]
        yield [evidence.levels(name, one_to_one=True) for name in own]
        varied = [name for name in numeric if own[name].nunique() > 1]
        for count in range(2, _MOST_TERMS + (len(varied) <= _MOST_COLUMNS)):
            yield [evidence.formula(names) for names in combinations(varied, count)]
        yield [evidence.levels(name) for name in own]
        yield [evidence.steps(name) for name in numeric]
        yield [evidence.levels(name) for name in derived]

    for tried in kinds():
        found = [relation for relation in tried if relation is not None]
        if found:
            return found
    return []


class _Evidence:
    """An array beside the columns, on the rows where it has a value."""

    def __init__(self, values: np.ndarray, subject: np.ndarray, columns: Mapping[str, pd.Series]) -> None:
        self.tolerance = _EXACT_IN_SINGLE if values.dtype == np.float32 else _EXACT
        self.values = values.astype(float)
        self.subject = subject
        self.columns = columns
        self.numbers = {name: x.to_numpy(float) for name, x in columns.items() if pd.api.types.is_numeric_dtype(x)}

    def copy(self, name: str) -> Formula | None:
        x = self.numbers[name]
        known = ~np.isnan(x)
        same = known.any() and np.allclose(x[known], self.values[known], rtol=self.tolerance, atol=0)
        return Formula((name,)) if same and self._tells(known) else None

    def formula(self, names: tuple[str, ...]) -> Formula | None:
        table = np.column_stack([*(self.numbers[name] for name in names), self.values])
        known = np.isfinite(table).all(axis=1)
        if not self._tells(known) or np.isinf(self.values).any():
            return None
        table = table[known]
        sample = np.unique(table[:: max(1, len(table) // _SAMPLE)], axis=0)
        for logged in product([False, True], repeat=len(names) + 1):
            if (table[:, list(logged)] <= 0).any() or self._coefficients(sample, logged) is None:
                continue
            coefficients = self._coefficients(table, logged)
            if coefficients is not None and _is_determined(table, logged):
                return Formula(names, logged[:-1], tuple(coefficients), logged[-1])
        return None

    def _coefficients(self, table: np.ndarray, logged: tuple[bool, ...]) -> np.ndarray | None:
        """Of the last column on the others, if they give it exactly."""
        terms = _terms(list(table.T), logged)
        coefficients = np.linalg.lstsq(terms[:, :-1], terms[:, -1], rcond=None)[0]
        error = np.abs(terms[:, :-1] @ coefficients - terms[:, -1]).max()
        return coefficients if error <= self.tolerance * np.abs(terms[:, -1]).max() else None

    def levels(self, name: str, one_to_one: bool = False) -> Levels | None:
        cases = self._cases(name)
        if cases is None:
            return None
        by_level = cases.groupby("level")["value"]
        values = by_level.first()
        if one_to_one:  # codes, or an indicator of two levels
            meant = values.is_unique and len(values) < len(cases)
        else:
            shares = cases["value"].value_counts(normalize=True).to_numpy()
            sizes = by_level.size().value_counts()
            meant = np.prod([(shares**size).sum() ** count for size, count in sizes.items()]) < _CHANCE
        return Levels((name,), values) if meant else None

    def steps(self, name: str) -> Steps | None:
        cases = self._cases(name)
        if cases is None:
            return None
        values = cases.groupby("level")["value"].first()
        runs = 1 + int(np.count_nonzero(np.diff(values)))
        # Of all the orders of the values, the share in which equal ones are together.
        together = sum(map(_log_factorial, [runs, *values.value_counts()])) - _log_factorial(len(values))
        return Steps((name,), values) if runs == values.nunique() and together < np.log(_CHANCE) else None

    def _cases(self, name: str) -> pd.DataFrame | None:
        """Each subject's distinct levels, if a level has one value. A subject's repeated rows are no more evidence."""
        cases = pd.DataFrame({"subject": self.subject, "level": self.columns[name].to_numpy(), "value": self.values})
        cases = cases.dropna().drop_duplicates()
        is_function = len(cases.drop_duplicates(["level", "value"])) == cases["level"].nunique()
        return cases if is_function and cases["value"].nunique() > 1 else None

    def _tells(self, known: np.ndarray) -> bool:
        """Whether the rows where the columns have values are enough to speak for the others."""
        return bool(known.all() or (known.any() and np.ptp(self.values[known]) > 0))


def _is_determined(table: np.ndarray, logged: tuple[bool, ...]) -> bool:
    """Whether the rows fix each coefficient, with a row to spare."""
    terms = np.unique(_terms(list(table.T[:-1]), logged[:-1]), axis=0)
    return len(terms) > terms.shape[1] == np.linalg.matrix_rank(terms) and np.ptp(table[:, -1]) > 0


def _terms(columns: Sequence[np.ndarray], logged: Sequence[bool]) -> np.ndarray:
    terms = [np.log(x) if log else x for x, log in zip(columns, logged, strict=True)]
    return np.column_stack([np.ones(len(columns[0])), *terms])


def _log_factorial(n: int) -> float:
    return float(np.log(np.arange(1, n + 1)).sum())
