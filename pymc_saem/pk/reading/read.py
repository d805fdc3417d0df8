"""The steps of reading an event table, in order."""

import gzip
import os
import zlib
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import IO, Literal, TypeAlias

import numpy as np
import pandas as pd

from pymc_saem.errors import DataError
from pymc_saem.pk.events import Events
from pymc_saem.pk.reading import censoring, numbers, rules
from pymc_saem.pk.reading.grid import Grid, Table
from pymc_saem.pk.reading.layout import grid_from_block, grid_from_frame
from pymc_saem.pk.reading.names import ALIASES, Names
from pymc_saem.pk.reading.text import decode, read_text
from pymc_saem.pk.reading.times import read_times
from pymc_saem.pk.reading.workbook import read_workbook

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame
# The first bytes of each kind of file.
_GZIP = b"\x1f\x8b"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"


def read_events(
    path_or_frame: Source,
    *,
    columns: Mapping[str, str | None] | None = None,
    lloq: float | Mapping[Hashable, float] | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    split_ids: bool = False,
) -> Events:
    """Read and check a NONMEM or Monolix event table.

    Only ID and TIME are required. A table without DV serves for prediction. The options are needed only where a
    file is ambiguous, and the error then says which to pass.

    Parameters
    ----------
    path_or_frame : path, open file or pandas.DataFrame
        Delimited text, perhaps gzipped, or an xlsx workbook. A DataFrame is left as it was.
    columns : dict, optional
        The table's name for each of NONMEM's, as in ``{"DV": "conc"}``. None says that no column has that
        meaning: ``{"AMT": None}`` makes a column called ``amount`` a covariate.
    lloq : float or dict, optional
        The limit of quantification for values written as BLQ, or one for each DVID. An LLOQ column comes first.
    decimal : {".", ","}, optional
        The decimal mark.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates such as 01/02/24.
    encoding : str, optional
        The encoding of a text file.
    sheet : str, optional
        The name of a workbook's sheet.
    split_ids : bool
        Start a new subject where an ID comes back after others, as NONMEM does. The second 7 is then ``"7 (2)"``.

    Returns
    -------
    Events
        Clock times and dates become hours since each subject's first row.

    Raises
    ------
    DataError
        If the table is wrong or ambiguous. The message gives the line, the column and the remedy.

    Examples
    --------
    >>> import io
    >>> from pymc_saem.pk import read_events
    >>> file = io.StringIO('''id;time;amt;conc
    ... 1;08:00;100;.
    ... 1;09:30;.;4,2
    ... 1;20:00;.;<0,5''')
    >>> read_events(file).observations[["TIME", "DV", "CENS"]]
       TIME   DV  CENS
    0   1.5  4.2     0
    1  12.0  0.5     1
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if date_order not in (None, "dmy", "mdy", "ymd"):
        raise ValueError(f"date_order must be 'dmy', 'mdy' or 'ymd', not {date_order!r}.")
    names = Names(columns)
    grid = _load(path_or_frame, names, encoding, sheet, decimal)
    mark = decimal or numbers.find_decimal(grid)

    table: Table = {"ID": numbers.labels(grid.column("ID"), mark)}
    if split_ids:
        table["ID"] = rules.split_identifiers(table["ID"])
    subject, subjects = rules.find_subjects(grid, table["ID"])
    first_row = np.flatnonzero(np.diff(subject, prepend=-1))[subject]
    side = np.zeros(len(subject), np.int64)
    table["TIME"] = read_times(grid, first_row, mark, date_order, dated=names.chosen.get("DATE") is not None)
    for role, name in grid.roles.items():
        if role == "DV":
            table[role], side = censoring.read_values(grid, mark)
        elif role == "DVID":
            table[role] = numbers.labels(grid.cells[name], mark)
        elif role not in ("ID", "TIME", "DATE"):
            table[role] = numbers.quantity(grid, role, mark)

    rules.read_doses(grid, table)
    rules.read_observations(grid, table, side)
    if "AMT" not in names.chosen:
        rules.require_real_doses(grid, table, first_row)
    rules.require_time_order(grid, table, subject)
    censoring.censor(grid, table, side, lloq)

    frame = _assemble(grid, table, mark)
    if isinstance(path_or_frame, pd.DataFrame):
        _restore_categories(frame, path_or_frame, grid.lines)
    observed = np.flatnonzero(table["MDV"] == 0)
    return Events(
        table=frame,
        observations=frame.iloc[observed].reset_index(drop=True),
        subjects=subjects,
        row_subject=subject,
        observation_subject=subject[observed],
        observation_row=observed,
        row_line=grid.lines,
        skipped=dict(sorted(grid.skipped.items())),
        source=grid.source,
    )


def _load(source: Source, names: Names, encoding: str | None, sheet: str | None, decimal: str | None) -> Grid:
    """Get the cells. A file's kind is told from its first bytes, since extensions mislead."""
    if isinstance(source, pd.DataFrame):
        return grid_from_frame(source, names)
    if isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        data: str | bytes = Path(source).expanduser().read_bytes()
    elif hasattr(source, "read"):
        label = str(getattr(source, "name", "The file"))
        data = source.read()
    else:
        raise TypeError(f"read_events takes a path, an open file or a pandas DataFrame, not {type(source).__name__}.")
    if isinstance(data, bytes):
        data = _unpacked(data, label)
    if isinstance(data, str):
        titles, block = read_text(data, names, label)
    elif data.startswith(_ZIP):
        titles, block = read_workbook(data, sheet, decimal, names, label)
    else:
        titles, block = read_text(decode(data, encoding, label), names, label)
    return grid_from_block(block, titles, names, label)


def _unpacked(data: bytes, label: str) -> bytes:
    if data.startswith(_GZIP):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"{label} is a damaged gzip file. Copy or compress it again.") from error
    if data.startswith(_OLD_WORKBOOK):
        raise DataError(f"{label} is an old (xls) or password-protected workbook. Save it as plain xlsx or CSV.")
    return data


def _assemble(grid: Grid, table: Table, decimal: str) -> pd.DataFrame:
    """Put the columns in the file's order, and the derived ones last."""
    roles = {name: role for role, name in grid.roles.items() if role in table}
    columns = {}
    for name, column in grid.cells.items():
        if name in roles:
            columns[roles[name]] = table[roles[name]]
            continue
        # A column that `columns=` set aside must not be taken for the one whose name it bears.
        label = "DATE" if name == grid.roles.get("DATE") and name.upper() == "DATE" else name
        while (label in ALIASES and label != "DATE") or (label != name and label in grid.cells):
            label += "_original"
        columns[label] = numbers.covariate(column, decimal)
    return pd.DataFrame(columns | table)


def _restore_categories(table: pd.DataFrame, original: pd.DataFrame, rows: np.ndarray) -> None:
    """Keep a DataFrame's categorical covariates, whose order of levels is the user's choice."""
    for name, column in original.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and name in table and name not in ALIASES:
            table[name] = column.array[rows]
