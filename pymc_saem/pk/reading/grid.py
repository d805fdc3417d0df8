"""Cells that remember where they came from."""

import inspect
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_saem.errors import DataError
from pymc_saem.pk.events import error_at

Table = dict[str, np.ndarray]  # the columns that have been read, by NONMEM's names
MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "NaN", "nan", "#N/A", "<NA>", "NULL", "null"})
NUMBER = re.compile(r"[-+]?[\d.,:]*\d[\d.,:]*([eE][-+]?\d+)?")  # or a clock time, with any decimal mark


@dataclass
class Grid:
    """The data rows of a table, before their meaning is read.

    A column of `cells` is a Categorical of trimmed text, so that each distinct text is parsed once, unless it
    came typed from a DataFrame. `roles` gives the column for each of NONMEM's names.
    """

    cells: pd.DataFrame
    lines: np.ndarray
    source: str | None
    roles: dict[str, str]
    skipped: dict[int, str] = field(default_factory=dict)

    def error(self, row: int, column: str | None, message: str) -> DataError:
        """Make the error for one cell. `column` is a role or a column's own name."""
        return error_at(self.source, self.lines[row], column and self.roles.get(column, column), message)

    def refuse(self, wrong: np.ndarray, column: str, message: str) -> None:
        """Raise for the first row marked `wrong`, if any. The cell's content replaces ``<cell>`` in `message`."""
        if not wrong.any():
            return
        row = int(wrong.argmax())
        others = int(wrong.sum()) - 1
        name = self.roles.get(column, column)
        if name in self.cells:
            message = message.replace("<cell>", repr(str(self.cells[name].iloc[row])[:60]))
        raise self.error(row, column, message + (f" Other rows like it: {others}." if others else ""))

    def column(self, role: str) -> pd.Series:
        """Give the cells of the column that has this role."""
        return self.cells[self.roles[role]]

    def skip(self, rows: np.ndarray, reason: str) -> None:
        """Remove the rows marked in `rows`, and record why."""
        if rows.any():
            self.skipped |= dict.fromkeys(self.lines[rows].tolist(), reason)
            self.keep(~rows)

    def keep(self, rows: np.ndarray) -> None:
        """Keep only the rows marked in `rows`."""
        self.cells = self.cells[rows].reset_index(drop=True)
        self.lines = self.lines[rows]
        for name in self.cells:
            if is_text(self.cells[name]):
                distinct, codes = texts(self.cells[name])
                codes, used = pd.factorize(codes)
                if len(used) < len(distinct):
                    self.cells[name] = pd.Categorical.from_codes(codes, pd.Index(distinct[used], dtype=object))


def text_column(values: np.ndarray) -> pd.Categorical:
    """Trim an object array of strings, and store each distinct one once."""
    codes, distinct = pd.factorize(values)
    if re.search(r"\s", "".join(distinct)):
        merged, distinct = pd.factorize(np.array([text.strip() for text in distinct], dtype=object))
        codes = merged[codes]
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object))


def is_text(column: pd.Series) -> bool:
    """Tell whether a column of a grid is text."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def texts(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Give a text column's distinct texts, and each row's position among them."""
    return column.cat.categories.to_numpy(object), column.cat.codes.to_numpy()


def is_missing(column: pd.Series) -> np.ndarray:
    """Mark the cells that hold no value."""
    if not is_text(column):
        return column.isna().to_numpy()
    return column.cat.categories.isin(MISSING)[column.cat.codes.to_numpy()]


def values_of(table: Table, name: str) -> np.ndarray:
    """Give a column of numbers, which is all NaN if the table lacks it."""
    return table.get(name, np.full(len(table["ID"]), np.nan))


def matches(column: pd.Series, pattern: re.Pattern[str]) -> np.ndarray:
    """Mark the cells whose whole text fits the pattern."""
    if not is_text(column):
        return np.zeros(len(column), bool)
    distinct, codes = texts(column)
    return np.array([pattern.fullmatch(text) is not None for text in distinct], dtype=bool)[codes]


def warn(message: str) -> None:
    """Warn about a guess, pointing at the caller of `read_events`."""
    level = 1
    frame = inspect.currentframe()
    while frame and Path(frame.f_code.co_filename).parent == Path(__file__).parent:
        level += 1
        frame = frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)
