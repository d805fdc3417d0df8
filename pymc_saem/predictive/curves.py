"""A subject's prediction as a curve in time, measured to the accuracy of its solution.

The doses and rows of a regimen cut an interval into segments. Each segment has observations that can be moved, so one
solve reads a panel of every segment, at times that differ between replicates. A segment's first panels end where a
delayed dose arrives or an infusion ends. A panel that a polynomial does not yet follow is split.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_saem.predictive import panels

MEASURES = ("AUC", "Cmax", "Tmax", "Cmin", "trough", "time_above")
# Panels end this far short of an event, relative to its time: ten times what the solver takes for a tie.
MARGIN = 1e-11
_NARROWEST = 1e-9  # of the time. A jump that no event marks is located no further
_FIRST_PART = 1 / 3  # of a panel that is split, since curves move fastest just after a dose
_MOST_ROUNDS = 300  # solves for one replicate. A jump that no event marks takes about 60
_DIGITS = 9  # to which times are given, which hides the margins

# From some replicates' numbers and a time for each (replicate, segment, node), the curve's values.
Reader = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Segments:
    """In order of subject and time."""

    subject: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @property
    def margin(self) -> np.ndarray:
        return np.asarray(MARGIN * np.maximum(np.abs(self.start), np.abs(self.end)))

    @property
    def latest(self) -> np.ndarray:
        """The last time that belongs to each."""
        return np.asarray(self.end - self.margin)


class _Panels(NamedTuple):
    replicate: np.ndarray
    segment: np.ndarray
    start: np.ndarray
    end: np.ndarray

    def at(self, chosen: np.ndarray) -> "_Panels":
        return _Panels(*(x[chosen] for x in self))


def measure(
    read: Reader, segments: Segments, breaks: np.ndarray, of_subject: np.ndarray, tolerance: float, level: float | None
) -> np.ndarray:
    """The `MEASURES`: (replicates, subjects, measures), with NaN where a curve has failed or cannot be followed.

    ``breaks`` are the times, (replicates, events), at which the curves ``of_subject`` may jump or bend.
    """
    shape = len(breaks), segments.subject[-1] + 1
    scale = np.zeros(shape)
    failed = np.zeros(shape, bool)
    pending = _first_panels(segments, breaks, of_subject)
    done = []
    for _ in range(_MOST_ROUNDS):
        if not len(pending.start):
            break
        now, pending = _one_of_each_segment(pending, len(segments.start))
        values = _values(read, now, segments)
        curve = now.replicate, segments.subject[now.segment]
        finite = np.isfinite(values).all(axis=1)
        np.logical_or.at(failed, curve, ~finite)
        values[~finite] = 0
        np.maximum.at(scale, curve, np.abs(values).max(axis=1))
        narrow = now.end - now.start < _NARROWEST / MARGIN * segments.margin[now.segment]
        settled = (panels.error(values) <= tolerance * scale[curve]) | narrow
        done.append(_measured(now.at(settled), values[settled], segments, level))
        pending = _joined(pending, *_split(now.at(~settled)))
    failed[pending.replicate, segments.subject[pending.segment]] = True
    totals = _totals(pd.concat(done, ignore_index=True), shape, tolerance)
    return np.where(failed[:, :, None], np.nan, totals)


def _first_panels(segments: Segments, breaks: np.ndarray, of_subject: np.ndarray) -> _Panels:
    replicate, event = np.nonzero(np.isfinite(breaks))
    time = breaks[replicate, event]
    # Complex numbers compare by real part, then imaginary part.
    segment = np.searchsorted(segments.subject + 1j * segments.start, of_subject[event] + 1j * time) - 1
    inside = (segment >= 0) & (segments.subject[segment] == of_subject[event]) & (time < segments.latest[segment])
    every_replicate, every_segment = np.indices((len(breaks), len(segments.start))).reshape(2, -1)
    replicate = np.concatenate([replicate[inside], every_replicate])
    segment = np.concatenate([segment[inside], every_segment])
    start = np.concatenate([time[inside], segments.start[every_segment]])
    order = np.lexsort([start, segment, replicate])
    replicate, segment, start = replicate[order], segment[order], start[order]
    is_last = np.diff(replicate * len(segments.start) + segment, append=-1) != 0
    end = np.where(is_last, segments.end[segment], np.roll(start, -1))
    margin = segments.margin[segment]
    found = _Panels(replicate, segment, start + margin, end - margin)
    return found.at(found.start < found.end)


def _one_of_each_segment(pending: _Panels, count: int) -> tuple[_Panels, _Panels]:
    first = np.zeros(len(pending.start), bool)
    first[np.unique(pending.replicate * count + pending.segment, return_index=True)[1]] = True
    return pending.at(first), pending.at(~first)


def _values(read: Reader, now: _Panels, segments: Segments) -> np.ndarray:
    """At each panel's nodes. Replicates that have no panel left are not solved again."""
    active, place = np.unique(now.replicate, return_inverse=True)
    times = np.tile(segments.latest[:, None], (len(active), 1, len(panels.NODES)))
    times[place, now.segment] = now.start[:, None] + (now.end - now.start)[:, None] * (panels.NODES + 1) / 2
    return np.array(read(active, times)[place, now.segment], float)


def _split(wide: _Panels) -> tuple[_Panels, _Panels]:
    cut = wide.start + _FIRST_PART * (wide.end - wide.start)
    return wide._replace(end=cut), wide._replace(start=cut)


def _joined(*parts: _Panels) -> _Panels:
    return _Panels(*map(np.concatenate, zip(*parts, strict=True)))


def _measured(done: _Panels, values: np.ndarray, segments: Segments, level: float | None) -> pd.DataFrame:
    own = panels.measures(values, level)
    width = done.end - done.start
    columns = {
        "curve": done.replicate * (segments.subject[-1] + 1) + segments.subject[done.segment],
        "start": done.start,
        "AUC": own.mean * width,
        "Cmax": own.highest,
        "Tmax": done.start + width * (own.peak + 1) / 2,
        "Cmin": own.lowest,
        "trough": values[:, -1],
        "time_above": own.share_above * width,
    }
    return pd.DataFrame(columns)


def _totals(done: pd.DataFrame, shape: tuple[int, int], tolerance: float) -> np.ndarray:
    done = done.sort_values(["curve", "start"])
    highest = done.groupby("curve")["Cmax"].transform("max")
    # Of peaks that the solution cannot tell apart, as at steady state, the first counts.
    done["Tmax"] = done["Tmax"].where(done["Cmax"] >= highest - tolerance * highest.abs())
    rules = dict(zip(MEASURES, ("sum", "max", "first", "min", "last", "sum"), strict=True))
    totals = done.groupby("curve").agg(rules).reindex(range(np.prod(shape)))
    decimals = _DIGITS - int(np.ceil(np.log10(done["start"].abs().max() + done["Tmax"].abs().max())))
    return np.asarray(totals.round({"Tmax": decimals, "time_above": decimals}).to_numpy().reshape(*shape, -1))
