"""An event table with more observations, at which to read the curve that the table describes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_saem.pk.calls import Call
from pymc_saem.pk.codes import OBSERVATION, period_starts
from pymc_saem.pk.events import Events
from pymc_saem.pk.reading.names import ALIASES
from pymc_saem.pk.schedule import time_order
from pymc_saem.predictive.regimens.tables import DOSING, SELECTORS, Tables

_MEASUREMENTS = ["DV", "CENS", "LIMIT", "LLOQ"]


def looks_ahead(calls: Sequence[Call]) -> bool:
    """Whether the covariates of the next row hold between two rows, and not those of the previous one."""
    return all(call.arguments.get("covariates") != "previous" for call in calls)


def periods(events: Events) -> np.ndarray:
    """The number of each row's period, which begins with a subject or a reset."""
    return np.cumsum(period_starts(events.row_subject, events.table["EVID"].to_numpy())) - 1


def some_rows(events: Events, rows: np.ndarray, table: pd.DataFrame | None = None) -> Events:
    """These rows of a table, perhaps with the cells of another."""
    table = (events.table.iloc[rows] if table is None else table).reset_index(drop=True)
    subject, kept = pd.factorize(events.row_subject[rows])
    observed = np.flatnonzero(table["MDV"] == 0)
    return replace(
        events,
        table=table,
        observations=table.iloc[observed].reset_index(drop=True),
        subjects=events.subjects[kept],
        row_subject=subject,
        observation_subject=subject[observed],
        observation_row=observed,
        row_line=events.row_line[rows],
    )


def as_regimen(events: Events, fitted: Events) -> tuple[Events, np.ndarray]:
    """In order of time, with no measurements, no empty covariates, and no columns that only count time.

    Also where each row was.
    """
    table = events.table.drop(columns=_MEASUREMENTS, errors="ignore")
    given = Tables(fitted, events)
    left_out = Tables(fitted, some_rows(events, np.arange(len(table)), table[[k for k in table if k in ALIASES]]))
    for name in given.covariates:
        own = given.given_as(name)
        if own is not None and left_out.is_time(name):
            table = table.drop(columns=own)
        elif own is not None:
            table[own] = given.after(name)
    order = time_order(events.table, events.row_subject)
    return some_rows(events, order, table.iloc[order]), order


def unobserved(regimen: Events) -> Events:
    """With no observations. Their rows stay only where they mark a change of covariate."""
    table = regimen.table
    covariates = table[["ID", *(name for name in table if name not in ALIASES)]]
    changes = covariates.astype(str).pipe(lambda cells: cells != cells.shift()).any(axis=1).to_numpy()
    compartment = table.get("CMT", 0)
    samples = ((table["EVID"] == OBSERVATION) & (compartment >= 0)).to_numpy()
    table = table.assign(MDV=1)
    if "CMT" in table:
        table["CMT"] = table["CMT"].mask(samples, 0)
    rows = np.flatnonzero(~samples | changes | np.roll(changes, -1))
    return some_rows(regimen, rows, table.iloc[rows])


def with_observations(
    regimen: Events, period: np.ndarray, added: pd.DataFrame, ahead: bool
) -> tuple[Events, np.ndarray]:
    """``added`` has the TIME of each new row, and may have its selectors. Each follows the rows at its time.

    A new row takes the covariates that hold at its time, so the curve stays as it was. Also gives the new rows'
    positions among the observations.
    """
    table = regimen.table
    own_period = periods(regimen)
    # Complex numbers compare by real part, then imaginary part.
    keys = own_period + 1j * table["TIME"].to_numpy()
    before = np.searchsorted(keys, period + 1j * added["TIME"].to_numpy(), side="right") - 1
    has_next = np.diff(own_period, append=-1) == 0
    source = before + (ahead & has_next[before])
    new = table.iloc[source].reset_index(drop=True).assign(EVID=OBSERVATION, MDV=0, TIME=added["TIME"].to_numpy())
    for name in (*DOSING, *SELECTORS):
        if name in added:
            new[name] = added[name].to_numpy()
        elif name in new:
            new[name] = np.nan if name == "DVID" else 0
    whole = pd.concat([table, new], ignore_index=True)
    if "CMT" in whole:
        whole["CMT"] = whole["CMT"].fillna(0).astype(int)
    rows = np.arange(len(table))
    order = np.lexsort([whole["TIME"].to_numpy(), np.concatenate([rows, before])])
    events = some_rows(regimen, np.concatenate([rows, source])[order], whole.iloc[order])
    return events, np.searchsorted(events.observation_row, np.argsort(order)[len(table) :])
