"""The order in which the events of a table happen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_saem.pk.codes import DOSE, DOSES, OBSERVATION, OTHER, TIE, period_starts

MAX_ADDITIONAL_DOSES = 10_000_000


class EventArrays(NamedTuple):
    """Events in the order in which they happen, subject after subject. Every array has shape (events,).

    Attributes
    ----------
    subject
        Position in ``Events.subjects``; never decreases.
    time
        Never decreases within a subject, except at a reset.
    evid
        0 observation, 1 dose, 2 other event, 3 reset, 4 reset and dose. A row with EVID 0 and MDV 1 is a 2.
    amt, rate, ii, ss
        As in NONMEM, and 0 except on doses. ``ii`` is 0 unless ``ss`` is 1 or 2.
    duration
        The infusion time where the table states one (TINF), else 0. ``rate`` is then ``amt / duration``.
    cmt
        The compartment, or 0 for the model's default. A negative number turns that compartment off.
    row
        The row of ``Events.table`` that the event comes from.
    observation
        Position in ``Events.observations``, or -1.
    """

    subject: np.ndarray
    time: np.ndarray
    evid: np.ndarray
    amt: np.ndarray
    cmt: np.ndarray
    rate: np.ndarray
    duration: np.ndarray
    ii: np.ndarray
    ss: np.ndarray
    row: np.ndarray
    observation: np.ndarray


def time_order(table: pd.DataFrame, subject: np.ndarray) -> np.ndarray:
    """The table's rows in the order in which they happen. That is the file's, unless it lists endpoints in blocks.

    A sample from a later block joins the first sample at its time, so that it is a trough if that one is.
    """
    time = table["TIME"].to_numpy()
    evid = table["EVID"].to_numpy()
    starts = period_starts(subject, evid)
    back = (np.diff(time, prepend=time[0]) < 0) & ~starts
    rows = np.arange(len(time))
    if not back.any():
        return rows
    period = np.cumsum(starts)
    first_sample = pd.Series(np.where(evid == OBSERVATION, rows, len(rows))).groupby([period, time]).transform("min")
    in_later_block = pd.Series(back).groupby(period).cummax()
    return np.lexsort([np.where(in_later_block, first_sample, rows), time, period])


def list_events(table: pd.DataFrame, subject: np.ndarray, error: Callable[[int, str, str], Exception]) -> EventArrays:
    """See `pymc_saem.pk.Events.schedule`. ``error`` is called with a row of the table, a column and a message."""
    table_row = time_order(table, subject)

    def column(name: str, dtype: type = float) -> np.ndarray:
        return table[name].to_numpy(dtype)[table_row] if name in table else np.zeros(len(table), dtype)

    evid = column("EVID", int)
    time = column("TIME")
    is_observed = table["MDV"].to_numpy() == 0
    observation = np.where(is_observed, np.cumsum(is_observed) - 1, -1)[table_row]
    shared = np.flatnonzero((observation >= 0) & (evid != OBSERVATION))  # rows with a dose and an observation
    dosed, dose_time, after = _additional_doses(
        column, subject, lambda row, message: error(table_row[row], "ADDL", message)
    )

    # Each event is placed by the row that it follows; the sort is stable, so ties keep this order.
    rows = np.arange(len(time))
    order = np.argsort(np.concatenate([rows, shared, after]), kind="stable")
    row = np.concatenate([rows, shared, dosed])[order]
    own_evid = np.where((evid == OBSERVATION) & (observation < 0), OTHER, evid)
    kind = np.concatenate([own_evid, np.full_like(shared, OBSERVATION), np.full_like(dosed, DOSE)])[order]
    is_dose = np.isin(kind, DOSES)
    ss = np.where(is_dose & (order < len(time)), column("SS", int)[row], 0)
    amt, rate, duration = (np.where(is_dose, column(name)[row], 0.0) for name in ("AMT", "RATE", "TINF"))
    return EventArrays(
        subject=subject[row],
        time=np.concatenate([time, time[shared], dose_time])[order],
        evid=kind,
        amt=amt,
        # On a shared row, CMT says where the dose goes, not what was sampled.
        cmt=np.where((kind == OBSERVATION) & (evid[row] != OBSERVATION), 0, column("CMT", int)[row]),
        rate=np.divide(amt, duration, out=rate, where=duration > 0),
        duration=duration,
        ii=np.where(ss > 0, column("II")[row], 0.0),
        ss=ss,
        row=table_row[row],
        observation=np.where(kind == OBSERVATION, observation[row], -1),
    )


def _additional_doses(
    column: Callable[[str], np.ndarray], subject: np.ndarray, error: Callable[[int, str], Exception]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each additional dose's source row, its time and the row that it follows, in order of time."""
    evid, time, ii, addl = map(column, ("EVID", "TIME", "II", "ADDL"))
    restarts = period_starts(subject, evid)
    cancels = restarts | ((evid == DOSE) & (column("SS") == 1))
    stop = np.minimum(_next_marked(restarts) - 1, _next_marked(cancels))  # no dose comes after this row

    rows = np.flatnonzero(addl)
    count = np.minimum(addl[rows], (time[stop[rows]] - time[rows]) / ii[rows]).astype(np.int64)
    if count.sum(dtype=float) > MAX_ADDITIONAL_DOSES:
        raise error(
            rows[count.argmax()],
            f"the table has {count.sum(dtype=float):,.0f} additional doses, {count.max():,} of them here, and the "
            f"limit is {MAX_ADDITIONAL_DOSES:,}. Check that II is in the unit of TIME, or use SS for a long run.",
        )
    source, earlier = repeated(count)
    source = rows[source]
    elapsed = (earlier + 1) * ii[source]
    when = time[source] + elapsed
    slack = TIE * (np.abs(time[source]) + elapsed)
    # Complex numbers compare by real part, then imaginary part: one search over (period, time).
    period = np.cumsum(restarts)
    after = np.searchsorted(period + 1j * time, period[source] + 1j * (when + slack), side="right") - 1
    when = np.where(when - time[after] <= slack, time[after], when)
    given = np.flatnonzero(after < stop[source])
    given = given[np.argsort(when[given], kind="stable")]
    return source[given], when[given], after[given]


def _next_marked(marks: np.ndarray) -> np.ndarray:
    """For each row, the next marked row after it, or the number of rows. The first row must be marked."""
    return np.append(np.flatnonzero(marks), len(marks))[np.cumsum(marks)]


def repeated(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeat each position as often as its count says. Give also the number of each repeat, from 0."""
    positions = np.repeat(np.arange(len(counts)), counts)
    return positions, np.arange(len(positions)) - (np.cumsum(counts) - counts)[positions]
