"""Numbers as people write them, and columns that may or may not be numbers."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_saem.pk.reading.grid import MISSING, Grid, is_missing, is_text, texts

_NO_NUMBER = frozenset({text.upper() for text in MISSING} | {"-", "NONE", "–", "—"})
_NOT_PLAIN = re.compile(r"[^0-9eE+.\-]")
_GROUP_SPACE = " \u00a0\u202f\u2009'’"
_GROUPS = {".": "," + _GROUP_SPACE, ",": "." + _GROUP_SPACE}  # what may part the thousands, for each decimal mark
_PATTERNS = {
    mark: re.compile(rf"[-+]?(([1-9]\d{{0,2}}([{group}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eEdD][-+]?\d+)?")
    for mark, group in _GROUPS.items()
}
_TO_PLAIN = {mark: str.maketrans(f"{mark}dD", ".ee", group) for mark, group in _GROUPS.items()}
_LARGEST_WHOLE = 2**53
_NOT_QUANTITIES = ("ID", "DATE", "DVID")


def number(text: str, decimal: str) -> float:
    """Read one number, or give NaN."""
    text = text.replace("−", "-")
    return float(text.translate(_TO_PLAIN[decimal])) if _PATTERNS[decimal].fullmatch(text) else np.nan


def find_decimal(grid: Grid) -> str:
    """Tell the decimal mark from the numbers that can be read in one way only."""
    columns = {name: texts(column)[0] for name, column in grid.cells.items() if is_text(column)}
    for role in _NOT_QUANTITIES:
        columns.pop(grid.roles.get(role, ""), None)
    if not any("," in "".join(distinct) for distinct in columns.values()):
        return "."
    # NONMEM's columns speak first: a covariate such as "1,2" may be a list.
    for group in ([name for name in columns if name in grid.roles.values()], list(columns)):
        point, comma = (_first({name: columns[name] for name in group}, mark) for mark in ".,")
        if point and comma:
            name, text = comma
            message = (
                f"<cell> has a decimal comma, but {point[1]!r} in column {point[0]} has a decimal point. "
                "Use one mark throughout."
            )
            grid.refuse((grid.cells[name] == text).to_numpy(), name, message)
        if point or comma:
            return "." if point else ","
    for name, distinct in columns.items():
        for text in distinct:
            if "," in text and readings(text) == {".", ","}:
                message = "the comma in <cell> may mark decimals or thousands. Pass decimal=',' or decimal='.'."
                grid.refuse((grid.cells[name] == text).to_numpy(), name, message)
    return "."


def readings(text: str) -> set[str]:
    """Give the decimal marks under which a text is a number or a bound."""
    return {mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text.lstrip("<>=≤≥ −"))}


def _first(columns: dict[str, np.ndarray], mark: str) -> tuple[str, str] | None:
    """Give the column and text of the first cell that is a number under this decimal mark alone."""
    cells = ((name, text) for name, distinct in columns.items() for text in distinct if mark in text)
    return next((cell for cell in cells if readings(cell[1]) == {mark}), None)


def parse(column: pd.Series, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Give a column's numbers, with NaN for the other cells, and mark those that are neither numbers nor missing."""
    if column.dtype.kind in "mM":
        return np.full(len(column), np.nan), column.notna().to_numpy()
    if not is_text(column):
        return column.to_numpy(float, na_value=np.nan, copy=True), np.zeros(len(column), bool)
    distinct, codes = texts(column)
    present = ~column.cat.categories.isin(MISSING)
    values = np.full(len(distinct), np.nan)
    values[present] = _numbers(distinct[present], decimal)
    wrong = present & np.isnan(values)
    wrong[wrong] = [text.upper() not in _NO_NUMBER for text in distinct[wrong]]
    return values[codes], wrong[codes]


def _numbers(distinct: np.ndarray, decimal: str) -> Iterable[float]:
    joined = "".join(distinct)
    # `float` alone is several times faster, but would take 1_0 for ten.
    if not _NOT_PLAIN.search(joined.replace(decimal, "")) and (decimal == "." or "." not in joined):
        try:
            return distinct.astype(float) if decimal == "." else [float(text.replace(",", ".")) for text in distinct]
        except ValueError:
            pass
    return [{"INF": np.inf, "-INF": -np.inf}.get(text.upper()) or number(text, decimal) for text in distinct]


def quantity(grid: Grid, role: str, decimal: str) -> np.ndarray:
    """Read one of NONMEM's numeric columns, with NaN where a value is missing."""
    values, wrong = parse(grid.column(role), decimal)
    grid.refuse(wrong, role, "<cell> is not a number. Write a number, or . for a missing value.")
    if role != "LIMIT":
        grid.refuse(np.isinf(values), role, "<cell> is not finite. Write a number, or . for a missing value.")
    return values


def covariate(column: pd.Series, decimal: str) -> pd.Series:
    """Read a column as numbers if all its values are numbers, and as text otherwise."""
    if not is_text(column):
        return column
    values, wrong = parse(column, decimal)
    if wrong.any() or (np.isnan(values).all() and not is_missing(column).all()):
        return _as_text(column)
    return pd.Series(values.astype(np.int64) if is_whole(values).all() else values)


def labels(column: pd.Series, decimal: str) -> pd.Series:
    """Read identifiers: integers where nothing is lost by it, else as written, so that 1.1 is not 1.10."""
    if is_text(column):
        padded = any(re.match(r"0\d", text) for text in texts(column)[0])
    elif column.dtype.kind == "f":
        padded = False
    else:
        return column
    values, wrong = parse(column, decimal)
    if padded or wrong.any() or not (is_whole(values) | np.isnan(values)).all():
        return _as_text(column) if is_text(column) else column
    return pd.Series(values if np.isnan(values).any() else values.astype(np.int64))


def is_whole(values: np.ndarray) -> np.ndarray:
    """Mark the whole numbers that a float holds exactly."""
    return (values == np.round(values)) & (np.abs(values) < _LARGEST_WHOLE)


def _as_text(column: pd.Series) -> pd.Series:
    distinct, codes = texts(column)
    return pd.Series(np.where(is_missing(column), None, distinct[codes]))
