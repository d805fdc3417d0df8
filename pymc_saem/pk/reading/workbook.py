"""Excel workbooks, as the same records that a text file gives."""

import datetime
import io
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import TYPE_CHECKING

from pymc_saem.errors import DataError
from pymc_saem.pk.events import error_at
from pymc_saem.pk.reading.layout import HEADER_WITHIN, Block, align, header_rank, no_header
from pymc_saem.pk.reading.names import Names
from pymc_saem.pk.reading.numbers import readings

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

Row = tuple[object, ...]


def read_workbook(
    data: bytes, sheet: str | None, decimal: str | None, names: Names, source: str
) -> tuple[dict[int, str], Block]:
    """Give the rows skipped above the header, and the rest."""
    with closing(_open(data, source, values=True)) as book:
        titles = [page.title for page in book.worksheets]
        if sheet is not None and sheet not in titles:
            raise DataError(f"{source} has no sheet {sheet!r}. Pass sheet= one of {titles}.")
        headers = {title: _header(book[title], names) for title in (titles if sheet is None else [sheet])}
        tables = [title for title, ((complete, _), _) in headers.items() if complete]
        if len(tables) > 1:
            raise DataError(f"{source} has event tables on several sheets. Pass sheet= one of {tables}.")
        sheet = max(headers, key=lambda title: headers[title][0])
        rank, start = headers[sheet]
        values = list(_rows(book[sheet]))
    # Numeric cells are written with the mark that the text cells use, so that one mark reads them all.
    _, known = rank
    if decimal is None:
        decimal = "," if known and _has_decimal_commas(values[start:], names) else "."
    rows = [[_text(value, decimal) for value in row] for row in values]
    if not known:
        raise no_header(source, next((",".join(row) for row in rows if any(row)), None))
    if any("" in row for row in rows[start:]):
        _require_results(data, sheet, rows, start, source)
    width = max(map(len, rows))
    records = ((at + 1, row + [""] * (width - len(row))) for at, row in enumerate(rows) if at >= start)
    return {at + 1: "above the header" for at, row in enumerate(rows[:start]) if any(row)}, align(records)


def _open(data: bytes, source: str, values: bool) -> "Workbook":
    import openpyxl  # a quarter of a second that readers of text files need not wait

    try:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise DataError(f"{source} is a zip file but not a sound xlsx workbook. Save it as CSV or xlsx.") from error


def _rows(page: "ReadOnlyWorksheet", limit: int | None = None) -> Iterator[Row]:
    page.reset_dimensions()  # some writers state too small a range, which would cut rows off
    return page.iter_rows(max_row=limit, values_only=True)


def _header(page: "ReadOnlyWorksheet", names: Names) -> tuple[tuple[bool, int], int]:
    ranks = [header_rank([_text(value) for value in row], names) for row in _rows(page, HEADER_WITHIN)]
    return (max(ranks), ranks.index(max(ranks))) if ranks else ((False, 0), 0)


def _has_decimal_commas(rows: list[Row], names: Names) -> bool:
    known = {at for at, name in enumerate(rows[0]) if names.recognise([_text(name)])}
    cells = (value for row in rows for at, value in enumerate(row) if at in known and isinstance(value, str))
    return any(readings(text.strip()) == {","} for text in cells)


def _require_results(data: bytes, sheet: str, rows: list[list[str]], start: int, source: str) -> None:
    """Refuse formulas that were saved without results, which would otherwise pass for missing values."""
    with closing(_open(data, source, values=False)) as book:
        empty = {
            (at, column)
            for at, row in enumerate(_rows(book[sheet]))
            for column, value in enumerate(row)
            if at > start and str(value).startswith("=") and not rows[at][column]
        }
    if not empty:
        return
    with closing(_open(data, source, values=True)) as book:
        book[sheet].reset_dimensions()
        for at, row in enumerate(book[sheet].iter_rows()):
            for column, cell in enumerate(row):
                if (at, column) in empty and cell.data_type == "n":  # a formula may rightly give empty text
                    name = rows[start][column] if column < len(rows[start]) else None
                    message = "the formula has no stored result. Open the workbook in a spreadsheet and save it."
                    raise error_at(source, at + 1, name, message)


def _text(value: object, decimal: str = ".") -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, float):
        return str(value).replace(".", decimal)
    return str(value)
