"""When each subject was at risk, and what was seen: from an endpoint's rows of a table.

A record is (time, 1) for an event, or (time, 0) for an end of follow-up before it. Each subject has one for its first
event, one for its second, and so on up to a fixed number. Whoever has that many is followed no further.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_saem.errors import ModelError
from pymc_saem.pk.events import Events, row_error
from pymc_saem.pk.hazards.follow_up import follow_up
from pymc_saem.pk.schedule import repeated as each_repeat
from pymc_saem.pk.solving.parameters import Given, is_symbolic, parameter

FIELDS = ("time", "event")
# The room for repeated events, unless it is stated: so many, or so many times the most that any subject has.
_LEAST_ROOM = 100
_SPARE = 4
_MOST_RECORDS = 50_000_000  # of all subjects: 800 MB for each data set


@dataclass(frozen=True, eq=False)
class Watch:
    """How the subjects are followed. The arrays have an element for each one that has rows of the endpoint."""

    subject: np.ndarray  # positions in ``events.subjects``
    entry: np.ndarray
    last: np.ndarray  # the time of its last row
    hidden: np.ndarray  # whether that row is an event that ended a follow-up which could have gone on
    room: int  # records
    repeated: bool
    warns_when_full: bool  # the room is no part of the model
    visits: np.ndarray | None  # if events are seen only at these: (subjects, most), from entry; the last one repeats

    @property
    def horizon(self) -> np.ndarray:
        """The latest time to which each may be followed: if that is hidden, for as long as anyone was."""
        longest = (self.last - self.entry).max(initial=0)
        return np.where(self.hidden, np.maximum(self.entry + longest, self.last), self.last)

    def ends(self, rng: np.random.Generator) -> np.ndarray:
        """The ends of follow-up in a new data set."""
        if not self.hidden.any():
            return self.last
        spans = self.last - self.entry
        [drawn] = follow_up(spans, self.hidden, np.where(self.hidden, np.inf, spans), 1, rng)
        ends = np.clip(self.entry + drawn, self.last, self.horizon)
        if self.visits is None:
            return ends
        return self.visits[np.arange(len(ends)), np.abs(self.visits - ends[:, None]).argmin(1)]

    def records(self, who: np.ndarray, times: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The variable's value, from all events in order of subject and time."""
        records = np.zeros((len(ends), self.room, len(FIELDS)))
        records[:, :, 0] = ends[:, None]
        number = np.arange(len(who)) - np.searchsorted(who, who)
        records[who, number, 0] = times
        records[who, number, 1] = 1
        return records if self.repeated else records[:, 0]

    def unpacked(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inverse of `records`. Follow-up ends with the last event of a subject that has no room for more."""
        records = np.reshape(records, (len(self.subject), self.room, len(FIELDS)))
        who, number = np.nonzero(records[:, :, 1])
        return who, records[who, number, 0], records[:, -1, 0]


def read_watch(
    events: Events, positions: np.ndarray, entry: Given | None, repeated: bool | int, interval: bool
) -> tuple[Watch, np.ndarray | None]:
    """From these observations of a table; and their records, unless they have no DV."""
    rows = events.observation_row[positions]
    rows = rows[np.lexsort([events.table["TIME"].to_numpy()[rows], events.row_subject[rows]])]
    time = events.table["TIME"].to_numpy(float)[rows]
    subject, who = np.unique(events.row_subject[rows], return_inverse=True)
    final = np.searchsorted(who, np.arange(len(subject)), "right") - 1
    dv = events.table["DV"].to_numpy(float)[rows] if "DV" in events.table else np.full(len(rows), np.nan)
    counts = np.nan_to_num(dv)
    begins = _entries(events, subject, entry)
    totals = np.bincount(who, counts, len(subject))
    _check_counts(events, rows, counts, several=interval and bool(repeated))
    room = _room(repeated, totals)

    def refuse(wrong: np.ndarray, message: str) -> None:
        if wrong.any():
            raise row_error(events, rows[wrong.argmax()], "DV", message)

    so_far = pd.Series(counts).groupby(who).cumsum().to_numpy()
    remedy = f"Raise repeated above {room}." if repeated else "Pass repeated=True, or remove the row."
    refuse((counts > 0) & (so_far > room), f"the subject has had an event already. {remedy}")
    refuse(
        (counts > 0) & (time <= begins[who]),
        "the event is not after the time from which the subject is at risk, which is its first row's unless entry= "
        "says otherwise. Add an earlier row with DV 0.",
    )
    refuse(time[final][who] < begins[who], "the subject's rows of this endpoint all come before its entry.")

    last = time[final]
    latest_event = pd.Series(np.where(counts > 0, time, -np.inf)).groupby(who).max().to_numpy()
    hidden = (totals == room) & (latest_event == last)
    visits = _visits(who, time, begins, last, hidden) if interval else None
    watch = Watch(subject, begins, last, hidden, room, bool(repeated), repeated is True, visits)
    if len(dv) and np.isnan(dv).all():
        return watch, None
    row, _ = each_repeat(counts.astype(int))
    return watch, watch.records(who[row], time[row], last)


def _entries(events: Events, subject: np.ndarray, entry: Given | None) -> np.ndarray:
    rows = np.searchsorted(events.row_subject, subject)
    first = events.table["TIME"].to_numpy(float)[rows]
    if entry is None:
        return first
    given = parameter(events, "entry", entry)
    if given.by_row or is_symbolic(given.values):
        raise ModelError("entry must be plain numbers: one time, or one for each subject.")
    entries = given.at(rows)
    if (entries < first).any():
        at = (entries < first).argmax()
        message = (
            f"the subject's first row comes after its entry, at {entries[at]:g}. Add a row with DV 0 at that time."
        )
        raise row_error(events, rows[at], "TIME", message)
    return entries


def _check_counts(events: Events, rows: np.ndarray, counts: np.ndarray, several: bool) -> None:
    wrong = (counts < 0) | (counts != np.round(counts)) if several else ~np.isin(counts, (0, 1))
    if wrong.any():
        wanted = "the number of events since the row before" if several else "1 for an event and 0 for none"
        message = f"{counts[wrong.argmax()]:g} is no record of events. Write {wanted}, or check endpoint=."
        raise row_error(events, rows[wrong.argmax()], "DV", message)
    censored = np.nan_to_num(events.table["CENS"].to_numpy(float)[rows]) != 0 if "CENS" in events.table else wrong
    if censored.any():
        message = "a time to an event is censored by a row with DV 0. Clear CENS on this endpoint's rows."
        raise row_error(events, rows[censored.argmax()], "CENS", message)


def _room(repeated: bool | int, totals: np.ndarray) -> int:
    if not isinstance(repeated, int | np.integer) or repeated < 0:
        raise ModelError(f"repeated must be True, False or the most events of a subject, not {repeated!r}.")
    room = max(_LEAST_ROOM, _SPARE * int(totals.max(initial=0))) if repeated is True else max(int(repeated), 1)
    if room * len(totals) > _MOST_RECORDS:
        raise ModelError(
            f"Room for {room:,} events in each of {len(totals):,} subjects exceeds {_MOST_RECORDS:,} in all. Give "
            "repeated a smaller number, or model counts with pm.Poisson."
        )
    return room


def _visits(who: np.ndarray, time: np.ndarray, entry: np.ndarray, last: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """The visits that an event has hidden are those of the subject who was followed for longest."""
    if not len(entry):
        return np.zeros((0, 1))
    own = np.split(time, np.flatnonzero(np.diff(who)) + 1)
    longest = (last - entry).argmax()
    usual = own[longest] - entry[longest]
    each = []
    for times, begin, end, goes_on in zip(own, entry, last, hidden, strict=True):
        further = begin + usual[goes_on & (usual > end - begin)]
        each.append(np.unique([begin, *times[times > begin], *further]))
    most = max(map(len, each))
    return np.array([np.pad(times, (0, most - len(times)), "edge") for times in each])
