"""Which rows are the header, the data and the rest."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_saem.errors import DataError
from pymc_saem.pk.events import error_at
from pymc_saem.pk.reading.foot import skip_summaries
from pymc_saem.pk.reading.grid import MISSING, NUMBER, Grid, is_missing, is_text, matches, text_column, warn
from pymc_saem.pk.reading.names import Names, key

Record = tuple[int, list[str]]  # a line's number and its cells
HEADER_WITHIN = 500
COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|@|TABLE NO\.).*", re.DOTALL)  # but not a spreadsheet's #REF! or #N/A


class Block(NamedTuple):
    """A file's rows below its header, as one array of strings for each column."""

    header_line: int
    header: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray
    widths: np.ndarray  # each row's number of cells before it was made to fit
    ragged: np.ndarray  # whether that differs from the header's, spare separators included


def header_rank(cells: Sequence[str], names: Names) -> tuple[bool, int]:
    """Say whether a row names both ID and TIME, and how many known columns it names."""
    roles = names.recognise(cells)
    return {"ID", "TIME"} <= roles, len(roles)


def no_header(source: str, first: str | None) -> DataError:
    """Make the error for a file in which no line names a known column."""
    if first is None:
        return DataError(f"{source} is empty. An event table needs a header with ID and TIME, and rows below it.")
    return DataError(
        f"{source}: no header in the first {HEADER_WITHIN} lines; the file starts with {first[:80]!r}. "
        "Add a line of column names, or name your own with columns={'ID': ..., 'TIME': ...}."
    )


def fit_row(cells: list[str], header: list[str]) -> tuple[list[str], int]:
    """Pad or cut a row to the header's width. Give also the width to judge it by: spare separators do not count."""
    size = len(header)
    width = len(cells)
    if not "".join(cells[size:] + header[width:]).strip():
        width = size
    return cells[:size] + [""] * (size - len(cells)), width


def align(records: Iterator[Record]) -> Block:
    """Line up records under their header, which is the first of them."""
    header_line, header = next(records)
    flat: list[str] = []
    lines = []
    widths = []
    ragged = []
    for line, cells in records:
        ragged.append(len(cells) != len(header))
        fitted, width = fit_row(cells, header)
        flat += fitted
        lines.append(line)
        widths.append(width)
    matrix = np.array(flat, dtype=object).reshape(-1, len(header))
    return Block(
        header_line,
        header,
        list(matrix.T),
        np.array(lines, np.int64),
        np.array(widths, np.int64),
        np.array(ragged, bool),
    )


def grid_from_block(block: Block, titles: dict[int, str], names: Names, source: str) -> Grid:
    """Name a file's columns, and keep its data rows."""
    header = [" ".join(name.split()) for name in block.header]
    size = len(header)
    named = max((at + 1 for at, name in enumerate(header) if name), default=0)
    columns = [text_column(column) for column in block.columns]
    used = [at for at in range(named) if header[at] or any(columns[at].categories)]
    labels = [header[at] or f"column {at + 1}" for at in used]
    place = f"{source}, line {block.header_line}"
    _require_distinct(labels, place)
    frame = pd.DataFrame({label: columns[at] for label, at in zip(labels, used, strict=True)})
    grid = Grid(frame, block.lines, source, names.assign(labels, place), titles)
    _skip_other_rows(grid, cut=block.widths > size)

    kept = np.searchsorted(block.lines, grid.lines)
    misfits = block.widths[kept] != size
    if misfits.any():
        row = misfits.argmax()
        width = block.widths[kept[row]]
        problem = f"{width} cells, but the header has {size}."
        if width < size:
            raise error_at(source, grid.lines[row], header[width], f"{problem} Write . for each missing value.")
        remedy = "Name every column, and quote any value that holds the separator."
        raise error_at(source, grid.lines[row], labels[-1], f"{problem} {remedy}")
    # Columns with no name at the right are left out, unless a stray separator may have pushed a value into them.
    if block.ragged[kept].any():
        for at in range(named, size):
            message = f"cell {at + 1} is under no name, and the rows differ in length. Remove it, or name the column."
            grid.refuse(~is_missing(pd.Series(columns[at][kept])), labels[-1], message)
    return grid


def grid_from_frame(frame: pd.DataFrame, names: Names) -> Grid:
    """Take a DataFrame's numbers and times as they are, and the rest as text."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    labels = [str(name).strip() for name in frame.columns]
    _require_distinct(labels, "DataFrame")
    cells = {}
    for label, (_, column) in zip(labels, frame.items(), strict=True):
        if column.dtype.kind in "biufmM":
            cells[label] = column
        else:
            codes, distinct = pd.factorize(column)
            cells[label] = text_column(np.array([*map(str, distinct), ""], dtype=object)[codes])
    grid = Grid(pd.DataFrame(cells), np.arange(len(frame)), None, names.assign(labels, "DataFrame"))
    _skip_other_rows(grid, cut=np.zeros(len(frame), bool))
    return grid


def _require_distinct(labels: list[str], place: str) -> None:
    for name, count in Counter(labels).items():
        if count > 1:
            raise DataError(f"{place}, column {name}: {count} columns have this name. Rename or remove the others.")


def _skip_other_rows(grid: Grid, cut: np.ndarray) -> None:
    """Remove empty rows, comments, repeated headers, units and totals. A row that was `cut` is not empty."""
    empty = np.logical_and.reduce([is_missing(column) for _, column in grid.cells.items()]) & ~cut
    if empty.any():
        grid.keep(~empty)
    first = grid.cells.columns[0]
    grid.skip(matches(grid.cells[first], COMMENT), "comment")
    if is_text(grid.column("TIME")):
        repeats = (grid.column("TIME") == grid.roles["TIME"]) & (grid.column("ID") == grid.roles["ID"])
        grid.skip(repeats.to_numpy(), "repeated header")
    _skip_c_rows(grid, first)
    if len(grid.lines) > 1 and _is_units(grid.cells.iloc[0].map(str), grid.roles):
        grid.skip(grid.lines == grid.lines[0], "units")
    if len(grid.lines) == 0:
        comments = f" Lines skipped as titles or comments: {len(grid.skipped)}." if grid.skipped else ""
        raise DataError(f"{grid.source or 'The DataFrame'} has no data rows.{comments}")
    skip_summaries(grid)


def _is_units(row: pd.Series, roles: dict[str, str]) -> bool:
    measured = [row[roles[role]] for role in ("TIME", "DV", "AMT") if role in roles]
    numbered = re.search(r"\d", row[roles["ID"]] + row[roles["TIME"]]) or any(map(NUMBER.fullmatch, row))
    return not numbered and not MISSING.issuperset(measured)


def _skip_c_rows(grid: Grid, first: str) -> None:
    """Apply NONMEM's comment letter, without losing subject C01 or the centre in Cairo."""
    if key(first) == "C" and first not in grid.roles.values():
        grid.skip(matches(grid.cells[first], re.compile("(?s)[Cc].*")), "comment")
        return
    marked = matches(grid.cells[first], re.compile("(?s)C.*"))
    if not marked.any():
        return
    time = grid.column("TIME")
    timed = matches(time, re.compile(r"[-+.,]?\d.*")) if is_text(time) else ~is_missing(time)
    numbered = matches(grid.cells[first], NUMBER)
    if numbered.any() and (numbered | marked | is_missing(grid.cells[first])).all():
        if (marked & timed).any():
            row = int((marked & timed).argmax())
            count = int((marked & timed).sum())
            message = f"rows that start with C are skipped as comments ({count} with data). To keep one, relabel it."
            warn(str(grid.error(row, first, message)))
        grid.skip(marked, "comment")
    else:
        grid.skip(matches(grid.cells[first], re.compile(r"(?s)C([\s:].*)?")) & ~timed, "comment")
