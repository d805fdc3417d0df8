"""Observed values, some of them written as bounds."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from pymc_saem.pk.reading.grid import Grid, Table, texts, values_of
from pymc_saem.pk.reading.numbers import number, parse

Limits = float | Mapping[Hashable, float] | None
_BELOW = re.compile(r"<?\s*(BLQ|BQL|BLOQ|BLLOQ|LLOQ|LOQ)", re.IGNORECASE)
_BOUND = re.compile(r"(?:(?:BLQ|BQL|BLOQ)\s*)?\(?([<≤>≥])=?\s*([^()]+)\)?", re.IGNORECASE)


def read_values(grid: Grid, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Give DV, and the CENS that its text implies. BLQ has CENS 1 and no value yet."""
    column = grid.column("DV")
    values, other = parse(column, decimal)
    side = np.zeros(len(values), np.int64)
    if other.any() and column.dtype.kind not in "mM":
        distinct, codes = texts(column)
        used, position = np.unique(codes[other], return_inverse=True)
        values[other], side[other] = np.array([_bound(text, decimal) for text in distinct[used]])[position].T
    message = "<cell> is not a number. Write a number, . for a missing value, or <0.5 or BLQ for a censored one."
    grid.refuse((other & (side == 0)) | np.isinf(values), "DV", message)
    return values, side


def _bound(text: str, decimal: str) -> tuple[float, int]:
    if _BELOW.fullmatch(text):
        return np.nan, 1
    match = _BOUND.fullmatch(text)
    if not match:
        return np.nan, 0
    value = number(match[2].strip(), decimal)
    if np.isnan(value):
        return np.nan, 0
    return value, 1 if match[1] in "<≤" else -1


def censor(grid: Grid, table: Table, side: np.ndarray, lloq: Limits) -> None:
    """Complete DV and CENS in `table`, and check them against LIMIT."""
    observed = table["MDV"] == 0
    if "CENS" not in table and not side.any():
        return
    stated = values_of(table, "CENS")
    grid.refuse(
        ~np.isin(stated, (-1, 0, 1)) & ~np.isnan(stated),
        "CENS",
        "<cell> is not a censoring code. Write 0 for none, 1 for below DV or -1 for above DV.",
    )
    grid.refuse(
        observed & (side != 0) & ~np.isnan(stated) & (stated != side),
        "DV",
        "<cell> disagrees with this row's CENS. Correct one of them.",
    )
    cens = np.where(side != 0, side, np.nan_to_num(stated)).astype(np.int64)
    table["CENS"] = cens
    if "DV" not in table:
        return
    below = observed & (side == 1) & np.isnan(table["DV"])
    table["DV"] = np.where(below, _limits(table, lloq), table["DV"])
    grid.refuse(
        below & np.isnan(table["DV"]),
        "DV",
        "<cell> does not say what the limit is. Write it as in <0.5, add an LLOQ column, or pass lloq=.",
    )
    if "LIMIT" in table:
        wrong_side = np.where(cens == 1, table["LIMIT"] >= table["DV"], table["LIMIT"] <= table["DV"])
        grid.refuse(
            observed & (cens != 0) & wrong_side,
            "LIMIT",
            "<cell> leaves no interval. LIMIT must be below DV with CENS 1 and above it with CENS -1, or missing.",
        )


def _limits(table: Table, lloq: Limits) -> np.ndarray:
    limits = values_of(table, "LLOQ")
    if isinstance(lloq, Mapping):
        if "DVID" not in table:
            raise ValueError("lloq= gives a limit for each DVID, but the table has no DVID. Pass one number.")
        return np.where(np.isnan(limits), pd.Series(table["DVID"]).map(dict(lloq)).to_numpy(float), limits)
    return limits if lloq is None else np.where(np.isnan(limits), lloq, limits)
