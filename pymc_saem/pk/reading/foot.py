"""Rows that a spreadsheet adds to the data: totals, means and notes."""

import re

import numpy as np
import pandas as pd

from pymc_saem.pk.reading.grid import MISSING, NUMBER, Grid, is_missing, is_text, matches, warn
from pymc_saem.pk.reading.numbers import parse

_SUMMARY = re.compile(
    r"(.*\W)?((sub)?tota(l|ls|le|al|ux)|sum|summe|somme|suma|gesamt\w*|mean|average|avg|median|mittelwert|moyenne)"
    r"(\W.*)?",
    re.IGNORECASE,
)
# These could also be a subject's name or initials, so they count only among IDs that have digits.
_STATISTIC = re.compile(r"(n|count|min(imum)?|max(imum)?|s\.?d|st\.?d(ev)?|sem?|%?cv|geomean|all)\W*", re.IGNORECASE)
_CODE = re.compile(r"\S*\d\S*")  # an ID such as 12 or S-012
_TEXT = re.compile(r".*[^\W\d_]{2}.*|\D+", re.DOTALL)  # words, or a rule of dashes
_LONGEST_FOOT = 100  # rows
_FEWEST_SUMMED = 5  # in fewer rows, a cell may well equal the sum of those above it by chance
_PRINTED = 1e-3  # the relative error of a sum that is printed with few digits


def skip_summaries(grid: Grid) -> None:
    """Remove labelled totals and means wherever they are, and the notes and unlabelled sums below the data."""
    grid.skip(_labelled(grid), "summary")
    end = len(grid.lines)
    while end > max(1, len(grid.lines) - _LONGEST_FOOT) and _is_foot(grid, end - 1):
        end -= 1
    grid.skip(np.arange(len(grid.lines)) >= end, "below the data")
    _question_last_row(grid)


def _labelled(grid: Grid) -> np.ndarray:
    """Mark the rows that have a word such as Total in place of a subject."""
    identifiers = grid.column("ID")
    found = np.zeros(len(identifiers), bool)
    absent = is_missing(identifiers)
    if absent.any():
        for _, column in grid.cells.items():
            is_label = matches(column, _SUMMARY) | matches(column, _STATISTIC)
            if not (is_label & ~absent).any():  # or else it is a value of a covariate, such as N for no
                found |= is_label
    if is_text(identifiers):
        named = matches(identifiers, _SUMMARY)
        if named.any():
            named &= ~matches(identifiers, _CODE)
        statistic = matches(identifiers, _STATISTIC)
        if (named | statistic).any() and matches(identifiers, _CODE)[~named & ~statistic].any():
            named |= statistic
        found |= named & _alone(identifiers)
    return found & ~found.all()  # a table of nothing but means is data


def _alone(identifiers: pd.Series) -> np.ndarray:
    """Mark the rows whose ID differs from those of both neighbours. A curve of means with several rows is a subject."""
    codes = identifiers.cat.codes.to_numpy()
    changes = codes[1:] != codes[:-1]
    return np.append(True, changes) & np.append(changes, True)


def _is_foot(grid: Grid, row: int) -> bool:
    """Whether a row with no data below it is a note, or sums up the rows above."""
    cells = grid.cells.iloc[row].map(str)
    identifiers = grid.column("ID")
    label = cells[grid.roles["ID"]]
    if label not in MISSING and (_CODE.fullmatch(label) or (identifiers.iloc[:row] == label).any()):
        return False
    if _sums_up(grid, row, ("TIME", "AMT", "DV")):
        return True
    time = cells[grid.roles["TIME"]]
    plain_times = NUMBER.fullmatch(str(grid.column("TIME").iloc[0]))
    timed = NUMBER.fullmatch(time) if plain_times else re.search(r"\d", time)
    measured = any(NUMBER.fullmatch(cells[grid.roles[role]]) for role in ("AMT", "DV") if role in grid.roles)
    return not timed and not measured and any(_TEXT.fullmatch(text) for text in cells if text not in MISSING)


def _sums_up(grid: Grid, row: int, roles: tuple[str, ...]) -> bool:
    """Whether this row has sums of the columns above it, and nothing else, in these columns."""
    sums = []
    for column in (grid.column(role) for role in roles if role in grid.roles):
        values, _ = parse(column, "," if "," in str(column.iloc[row]) else ".")
        if np.nan_to_num(values[row]):
            several = np.count_nonzero(np.nan_to_num(values[:row])) > 1
            sums.append(several and np.isclose(values[row], np.nansum(values[:row]), rtol=_PRINTED, atol=0))
    return row >= _FEWEST_SUMMED and bool(sums) and all(sums)


def _question_last_row(grid: Grid) -> None:
    """Speak up about a last row that may be either a subject of its own or a summary."""
    identifiers = grid.column("ID")
    last = len(identifiers) - 1
    if last < _FEWEST_SUMMED or identifiers.iloc[last] == identifiers.iloc[last - 1]:
        return
    if NUMBER.fullmatch(str(identifiers.iloc[last])):
        if _sums_up(grid, last, ("ID",)) and _sums_up(grid, last, ("TIME", "AMT", "DV")):
            raise grid.error(last, "ID", "this row holds the sums of the columns. Remove it, or start it with #.")
    elif is_text(identifiers) and not is_missing(identifiers)[last]:
        coded = matches(identifiers, _CODE)
        if coded[:last].all() and not coded[last]:
            message = "this row is read as a subject, though its ID is unlike the others. Remove it if it is not one."
            warn(str(grid.error(last, "ID", message)))
