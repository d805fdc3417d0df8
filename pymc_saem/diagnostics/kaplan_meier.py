"""Kaplan-Meier curves of observed and simulated event times."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.predictive_check import band
from pymc_saem.errors import ModelError
from pymc_saem.model.coords import label_array
from pymc_saem.predictive.outcomes import Outcome
from pymc_saem.results.labels import match_labels

_GRID = 300  # times at which the band is computed: about one for each two pixels


@dataclass(frozen=True)
class Records:
    """Rows that are each an event, or an end of follow-up with none."""

    unit: np.ndarray  # whose, as a position
    time: np.ndarray
    event: np.ndarray

    @classmethod
    def of(cls, table: Any, subjects: np.ndarray, what: str) -> "Records":
        """From what a user gave for a table."""
        try:
            time = np.asarray(table["time"], float)
            event = np.asarray(table["event"])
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
        labels = label_array(table["subject"])
        unit = match_labels(subjects, labels)
        if unit.shape != time.shape or (unit < 0).any():
            raise ValueError(
                f"{what} needs one of the model's subject labels in each row, and has {labels[unit.argmin()]}."
            )
        return cls(unit, time, event.astype(bool))

    def at(self, rows: np.ndarray) -> "Records":
        return Records(self.unit[rows], self.time[rows], self.event[rows])

    def of_units(self, units: np.ndarray) -> "Records":
        return self.at(np.isin(self.unit, units))

    def to_event(self, number: int) -> "Records":
        """One row for each unit: the time of its event of this number, or else the end of its follow-up."""
        rows = self.at(np.lexsort([~self.event, self.time, self.unit]))
        units, first, counts = np.unique(rows.unit, return_index=True, return_counts=True)
        running = np.cumsum(rows.event)
        of_earlier_units = np.repeat((running - rows.event)[first], counts)
        wanted = rows.at(rows.event & (running - of_earlier_units == number))
        happened = np.isin(units, wanted.unit)
        end = rows.time[first + counts - 1]
        end[happened] = wanted.time
        return Records(units, end, happened)

    def survival(self, times: np.ndarray) -> np.ndarray:
        """Just after some times. Each unit must have one row."""
        steps, levels = curve(self.time, self.event)
        return np.asarray(np.append(1, levels)[np.searchsorted(steps, times, "right")])


@dataclass(frozen=True)
class Curves:
    """One panel of a check."""

    title: str
    data: Records  # with a row for each unit
    grid: np.ndarray
    band: np.ndarray  # (lower, median, upper; grid)


def model_records(
    fitted: Fitted, outcome: Outcome, n: int, rng: np.random.Generator
) -> tuple[Records, Iterator[Records]]:
    """An observed variable's rows, and ``n`` simulations of them."""
    low, high = outcome.limits.bounds(outcome.y)
    if (low < 0).any() or ((low < high) & np.isfinite(high)).any():
        raise ModelError(
            f"{outcome.name} has negative, left-censored or interval-censored values, so it is no time to an event."
        )
    unit = np.arange(len(outcome.y))
    event = outcome.side == 0
    times = fitted.simulate(outcome, n, rng)
    ends = follow_up(outcome.y, event, outcome.limits.upper, n, rng)
    simulated = (Records(unit, np.minimum(time, end), time < end) for time, end in zip(times, ends, strict=True))
    return Records(unit, outcome.y, event), simulated


def curves(
    data: Records, replicates: Iterable[Records], numbers: list[int], groups: dict[str, np.ndarray], prob: float
) -> list[Curves]:
    """For each number of an event, and each stratum."""

    def panels(records: Records) -> list[Records]:
        reached = [records.to_event(number) for number in numbers]
        return [each.of_units(units) for each in reached for units in groups.values()]

    grid = np.linspace(0, data.time[np.isfinite(data.time)].max(), _GRID)
    simulated = np.array([[panel.survival(grid) for panel in panels(records)] for records in replicates])
    bands = band(simulated, prob).swapaxes(0, 1)
    events = [""] if numbers == [1] else [f"event {number}" for number in numbers]
    titles = [", ".join(filter(None, (event, stratum))) for event in events for stratum in groups]
    return [Curves(title, own, grid, ends) for title, own, ends in zip(titles, panels(data), bands, strict=True)]


def curve(time: np.ndarray, event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct event times, and the survival just after each."""
    times, events = np.unique(time[event], return_counts=True)
    return times, np.cumprod(1 - events / (len(time) - np.searchsorted(np.sort(time), times)))


def follow_up(time: np.ndarray, event: np.ndarray, limit: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's end of follow-up, (n, rows).

    Where an event has hidden it, it is drawn from the Kaplan-Meier curve of the censoring times beyond that event
    (Davison and Hinkley's conditional bootstrap). Censoring only the rows that were censored would bias the curve.
    """
    times, levels = curve(time, ~event)
    reached = np.append(1, levels)[np.searchsorted(times, time)]
    drawn = np.append(times, np.inf)[np.searchsorted(-levels, -reached * rng.random((n, len(time))))]
    return np.where(np.isfinite(limit), limit, drawn)
