"""A checked event table, and the order in which its events happen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_saem.errors import DataError

MAX_ADDITIONAL_DOSES = 10_000_000
# Relative rounding error below which TIME + k * II is the time of a row: 3 * 0.1 must tie with 0.3.
_TIE = 1e-12
RESETS = (3, 4)  # values of EVID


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


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """A checked event table, as `read_events` returns it.

    To change the data, edit a copy of ``table`` and pass that to `read_events`.

    Attributes
    ----------
    table : pandas.DataFrame
        Every data row, in file order. NONMEM's columns have their names in capitals, and ID, TIME, EVID and MDV
        are always there. Other columns keep their names.
    observations : pandas.DataFrame
        The rows of ``table`` with MDV 0, numbered from 0.
    subjects : pandas.Index
        The values of ID, in order of appearance.
    row_subject, observation_subject : numpy.ndarray
        The position in ``subjects`` of each row of ``table`` and of ``observations``.
    observation_row : numpy.ndarray
        The position in ``table`` of each observation.
    row_line : numpy.ndarray
        The line of the file that holds each row, from 1. For a DataFrame, the row's position, from 0.
    skipped : dict
        The reason for each line that is not data, such as a title or a comment, by line. Empty lines are left out.
    source : str or None
        The file's name, or None for a DataFrame.

    Examples
    --------
    >>> import pandas as pd
    >>> from pymc_saem.pk import read_events
    >>> events = read_events(pd.DataFrame({"id": [7, 7, 3], "time": [0, 1, 2], "dv": [None, 4.0, 2.5]}))
    >>> events.subjects.tolist(), events.observation_subject.tolist()
    ([7, 3], [0, 1])
    """

    table: pd.DataFrame
    observations: pd.DataFrame
    subjects: pd.Index
    row_subject: np.ndarray
    observation_subject: np.ndarray
    observation_row: np.ndarray
    row_line: np.ndarray
    skipped: Mapping[int, str]
    source: str | None

    def __repr__(self) -> str:
        skipped = f", {len(self.skipped)} lines skipped" if self.skipped else ""
        counts = f"{len(self.subjects)} subjects, {len(self.table)} rows, {len(self.observations)} observations"
        return f"<Events: {counts}{skipped}>"

    def covariate(self, name: str) -> np.ndarray:
        """Give one value of a column for each subject.

        Parameters
        ----------
        name : str
            A column of ``table``, in any letter case. One row of a subject is enough to hold the value.

        Returns
        -------
        numpy.ndarray
            In the order of ``subjects``.

        Raises
        ------
        DataError
            If there is no such column, or a subject has no value or several.

        Examples
        --------
        >>> import pandas as pd
        >>> from pymc_saem.pk import read_events
        >>> events = read_events(pd.DataFrame({"ID": [1, 1, 2], "TIME": [0, 1, 0], "WT": [70, None, 55]}))
        >>> events.covariate("WT").tolist()
        [70.0, 55.0]
        """
        names = list(self.table.columns)
        matches = [name] if name in names else [other for other in names if other.lower() == name.lower()]
        if len(matches) != 1:
            raise DataError(f"The table has no column {name!r}. Choose one of: {', '.join(names)}.")
        name = matches[0]
        rows = np.flatnonzero(self.table[name].notna())
        values, subject = self.table[name].to_numpy()[rows], self.row_subject[rows]
        present, first = np.unique(subject, return_index=True)
        if len(present) < len(self.subjects):
            row = int(np.argmin(np.isin(self.row_subject, present)))
            raise self._error(row, name, f"subject {self.table['ID'].iloc[row]} has no value. Fill one in.")
        expected = values[first][subject]
        if (changed := values != expected).any():
            at = int(changed.argmax())
            raise self._error(
                rows[at],
                name,
                f"the value changes from {expected[at]} to {values[at]} within subject {self.subjects[subject[at]]}. "
                f"For a covariate that varies in time use events.table[{name!r}], which has a value for each row.",
            )
        return values[first]

    def schedule(self) -> EventArrays:
        """List the events in the order in which they happen, with ADDL written out.

        Rows at one time keep their order, and a row with both a dose and an observation gives the dose first.
        An additional dose follows every row at its time and has no SS. A reset or a dose with SS 1 cancels those
        still to come. Those that would follow a subject's last row can affect nothing, and are left out.

        Returns
        -------
        EventArrays
            A named tuple of NumPy arrays.

        Raises
        ------
        DataError
            If ADDL stands for more than 10,000,000 doses in the whole table.

        Examples
        --------
        >>> import pandas as pd
        >>> from pymc_saem.pk import read_events
        >>> table = pd.DataFrame({"ID": 1, "TIME": [0, 30], "AMT": [100, 0], "ADDL": [2, 0], "II": [12, 0]})
        >>> schedule = read_events(table).schedule()
        >>> schedule.time.tolist(), schedule.evid.tolist()
        ([0.0, 12.0, 24.0, 30.0], [1, 1, 1, 0])
        """
        order = time_order(self)
        place = np.argsort(order)
        in_order = replace(
            self,
            table=self.table.iloc[order],
            row_line=self.row_line[order],
            observation_row=place[self.observation_row],
        )
        schedule = in_order._schedule()
        return schedule._replace(row=order[schedule.row])

    def _schedule(self) -> EventArrays:
        """The schedule of a table whose rows are in order of time."""
        evid, time = self._values("EVID", int), self._values("TIME", float)
        observation = np.full(len(time), -1)
        observation[self.observation_row] = np.arange(len(self.observation_row))
        both = np.flatnonzero((observation >= 0) & (evid != 0))
        dosed, dose_time, after = self._additional_doses()

        # Each event is placed by the table row that it follows; the sort is stable, so ties keep this order.
        order = np.argsort(np.concatenate([np.arange(len(time)), both, after]), kind="stable")
        row = np.concatenate([np.arange(len(time)), both, dosed])[order]
        own_evid = np.where((evid == 0) & (observation < 0), 2, evid)
        kind = np.concatenate([own_evid, np.zeros_like(both), np.ones_like(dosed)])[order]
        dose = (kind == 1) | (kind == 4)
        ss = np.where(dose & (order < len(time)), self._values("SS", int)[row], 0)
        amt, rate, duration = (np.where(dose, self._values(name, float)[row], 0.0) for name in ("AMT", "RATE", "TINF"))
        cmt = self._values("CMT", int)[row]
        return EventArrays(
            subject=self.row_subject[row],
            time=np.concatenate([time, time[both], dose_time])[order],
            evid=kind,
            amt=amt,
            # On a shared row, CMT says where the dose goes, not what was sampled.
            cmt=np.where((kind == 0) & (evid[row] != 0), 0, cmt),
            rate=np.divide(amt, duration, out=rate, where=duration > 0),
            duration=duration,
            ii=np.where(ss > 0, self._values("II", float)[row], 0.0),
            ss=ss,
            row=row,
            observation=np.where(kind == 0, observation[row], -1),
        )

    def _additional_doses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each additional dose's source row, its time and the row that it follows, in order of time."""
        evid, time, ii = self._values("EVID", int), self._values("TIME", float), self._values("II", float)
        addl = self._values("ADDL", int)
        restarts = (np.diff(self.row_subject, prepend=-1) != 0) | (evid >= 3)
        cancels = restarts | ((evid == 1) & (self._values("SS", int) == 1))
        period = np.cumsum(restarts) - 1
        last = np.append(np.flatnonzero(restarts)[1:], len(time))[period] - 1
        stop = np.minimum(last, np.append(np.flatnonzero(cancels)[1:], len(time))[np.cumsum(cancels) - 1])

        rows = np.flatnonzero(addl)
        count = np.minimum(addl[rows], (time[stop[rows]] - time[rows]) / ii[rows]).astype(np.int64)
        if count.sum(dtype=float) > MAX_ADDITIONAL_DOSES:
            raise self._error(
                rows[count.argmax()],
                "ADDL",
                f"the table has {count.sum(dtype=float):,.0f} additional doses, {count.max():,} of them here, and the "
                f"limit is {MAX_ADDITIONAL_DOSES:,}. Check that II is in the unit of TIME, or use SS for a long run.",
            )
        source = np.repeat(rows, count)
        elapsed = (np.arange(1, len(source) + 1) - np.repeat(np.cumsum(count) - count, count)) * ii[source]
        when = time[source] + elapsed
        slack = _TIE * (np.abs(time[source]) + elapsed)
        # Complex numbers compare by real part, then imaginary part: one search over (period, time).
        after = np.searchsorted(period + 1j * time, period[source] + 1j * (when + slack), side="right") - 1
        when = np.where(when - time[after] <= slack, time[after], when)
        given = np.flatnonzero(after < stop[source])
        given = given[np.argsort(when[given], kind="stable")]
        return source[given], when[given], after[given]

    def _values(self, name: str, dtype: type) -> np.ndarray:
        return self.table[name].to_numpy(dtype) if name in self.table else np.zeros(len(self.table), dtype)

    def _error(self, row: int, column: str, message: str) -> DataError:
        return error_at(self.source, self.row_line[row], column, message)


def period_starts(subject: np.ndarray, evid: np.ndarray) -> np.ndarray:
    """Mark each subject's first row, and the resets."""
    return (np.diff(subject, prepend=-1) != 0) | np.isin(evid, RESETS)


def time_order(events: Events) -> np.ndarray:
    """The table's rows in the order in which they happen. That is the file's, unless it lists endpoints in blocks.

    A sample from a later block joins the first sample at its time, so that it is a trough if that one is.
    """
    time = events.table["TIME"].to_numpy()
    evid = events.table["EVID"].to_numpy()
    starts = period_starts(events.row_subject, evid)
    back = (np.diff(time, prepend=time[0]) < 0) & ~starts
    rows = np.arange(len(time))
    if not back.any():
        return rows
    period = np.cumsum(starts)
    first_sample = pd.Series(np.where(evid == 0, rows, len(rows))).groupby([period, time]).transform("min")
    in_later_block = pd.Series(back).groupby(period).cummax()
    return np.lexsort([np.where(in_later_block, first_sample, rows), time, period])


def row_error(events: Events, row: int | np.integer, column: str | None, message: str) -> DataError:
    """Make the error for a row of ``events.table``."""
    return error_at(events.source, events.row_line[row], column, message)


def error_at(source: str | None, line: int, column: str | None, message: str) -> DataError:
    """Make the error for one cell or line of a file, or of a DataFrame when `source` is None."""
    place = f"DataFrame row {line} (from 0)" if source is None else f"{source}, line {line}"
    if column:
        place += f", column {column.removeprefix('column ')}"  # one with no name is called "column 5"
    return DataError(f"{place}: {message}")
