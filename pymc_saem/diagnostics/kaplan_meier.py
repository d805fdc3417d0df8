"""Kaplan-Meier curves of observed and simulated event times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Records:
    """Rows that are each an event, or an end of follow-up with none."""

    unit: np.ndarray  # whose, as a position
    time: np.ndarray
    event: np.ndarray

    @classmethod
    def of(cls, table: Any, subjects: np.ndarray, what: str) -> "Records":
        """From a user's table."""
        try:
            time, event = np.asarray(table["time"], float), np.asarray(table["event"])
        except (KeyError, IndexError, TypeError, ValueError):
            raise ValueError(f"{what} must be a DataFrame or a dict with the columns 'time' and 'event'.") from None
        if time.ndim != 1 or time.shape != event.shape or not np.isin(event, (0, 1)).all() or not (time >= 0).all():
            raise ValueError(f"Each row of {what} needs a time that is not negative, and an event that is 0 or 1.")
        if "subject" not in table:
            if len(time) != len(subjects):
                raise ValueError(
                    f"{what} needs a column 'subject', or else one row for each of {len(subjects)} subjects."
                )
            return cls(np.arange(len(time)), time, event.astype(bool))
        labels = np.asarray(table["subject"])
        unit = pd.Index(subjects).get_indexer(labels)
        if unit.shape != time.shape or (unit < 0).any():
            raise ValueError(
                f"{what} needs one of the model's subject labels in each row, and has {labels[unit.argmin()]}."
            )
        return cls(unit, time, event.astype(bool))

    def to_event(self, number: int) -> "Records":
        """One row for each unit: the time of its event of this number, or else the end of its follow-up."""
        order = np.lexsort([~self.event, self.time, self.unit])
        unit, time, event = self.unit[order], self.time[order], self.event[order]
        units, first, counts = np.unique(unit, return_index=True, return_counts=True)
        running = np.cumsum(event)
        wanted = event & (running - np.repeat((running - event)[first], counts) == number)
        end, happened, at = time[first + counts - 1], np.zeros(len(units), bool), np.searchsorted(units, unit[wanted])
        end[at], happened[at] = time[wanted], True
        return Records(units, end, happened)

    def survival(self, units: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Of some units, with one row each."""
        own = np.isin(self.unit, units)
        times, levels = curve(self.time[own], self.event[own])
        return np.asarray(np.append(1, levels)[np.searchsorted(times, grid, "right")])


def curve(time: np.ndarray, event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct event times, and the survival just after each."""
    times, events = np.unique(time[event], return_counts=True)
    return times, np.cumprod(1 - events / (len(time) - np.searchsorted(np.sort(time), times)))


def follow_up(time: np.ndarray, event: np.ndarray, limit: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's end of follow-up, (n, rows).

    Where an event has hidden it, it is drawn from the Kaplan-Meier law of the censoring times beyond that event
    (Davison and Hinkley's conditional bootstrap). Censoring only the rows that were censored would bias the curve.
    """
    times, levels = curve(time, ~event)
    reached = np.append(1, levels)[np.searchsorted(times, time)]
    drawn = np.append(times, np.inf)[np.searchsorted(-levels, -reached * rng.random((n, len(time))))]
    return np.where(np.isfinite(limit), limit, drawn)
