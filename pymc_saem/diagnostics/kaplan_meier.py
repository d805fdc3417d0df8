"""Kaplan-Meier curves of observed and simulated event times."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_saem.diagnostics.columns import Column, Source, subject_column
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.predictive_check import band
from pymc_saem.errors import ModelError
from pymc_saem.model.coords import label_array
from pymc_saem.pk.calls import call_of
from pymc_saem.pk.hazards.follow_up import curve, follow_up
from pymc_saem.pk.hazards.variable import process_of
from pymc_saem.predictive import stored
from pymc_saem.predictive.batches import replicates
from pymc_saem.predictive.expressions import Values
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


def event_variable(fitted: Fitted, name: str | Variable | None) -> Variable | None:
    """The variable of `pk.time_to_event` that has this name, or by default the first; if there is one."""
    name = getattr(name, "name", name)
    return next((rv for rv in fitted.model.observed_RVs if process_of(rv) and name in (None, rv.name)), None)


def process_records(
    fitted: Fitted, rv: Variable, n: int, rng: np.random.Generator
) -> tuple[Records, Iterator[Records]]:
    """The records of such a variable, and ``n`` simulations of them. Times count from each subject's entry."""
    process = process_of(rv)
    assert process is not None
    watch = process.watch
    forward = stored.forward_at_estimate(fitted.idata, fitted.model, [rv.name])
    given = {name: x for name, x in fitted.covariates.items() if name != rv.name}

    def records(values: np.ndarray) -> Records:
        if np.isnan(values).any():
            raise ModelError(
                f"The solver fails for some simulated subjects of {rv.name}. Give the random effects distributions "
                "that keep the model valid, such as LogNormal for a rate or a volume."
            )
        who, times, ends = watch.unpacked(values)
        unfinished = np.flatnonzero(np.bincount(who, minlength=len(ends)) < watch.room)
        unit = np.append(who, unfinished)
        return Records(unit, np.append(times, ends[unfinished]) - watch.entry[unit], np.arange(len(unit)) < len(who))

    def work(numbers: np.ndarray, rng: np.random.Generator) -> Values:
        return forward.simulate(given, len(numbers), rng)

    return records(fitted.data[rv.name][0]), map(records, replicates(work, n, forward.size, rng)[rv.name])


def process_column(fitted: Fitted, rv: Variable, by: Source) -> Column:
    """A value for each subject of such a variable. From a column of its table, each subject's first."""
    call = call_of(rv)
    process = process_of(rv)
    assert process is not None
    if call is not None and isinstance(by, str) and by in call.events.table and by not in fitted.model.named_vars:
        values = call.events.table[by].groupby(call.events.row_subject).first()
        return Column(by, values.to_numpy()[process.watch.subject])
    whole = subject_column(fitted, by, "by")
    owners = np.zeros(len(process.watch.subject), int)
    for term, subject in fitted.reading.terms:
        if term.name == rv.name:
            owners[term.rows] = subject
    return Column(whole.label, whole.values[owners])


def curves(
    data: Records, simulations: Iterable[Records], numbers: list[int], groups: dict[str, np.ndarray], prob: float
) -> list[Curves]:
    """For each number of an event, and each stratum."""

    def panels(records: Records) -> list[Records]:
        reached = [records.to_event(number) for number in numbers]
        return [each.of_units(units) for each in reached for units in groups.values()]

    grid = np.linspace(0, data.time[np.isfinite(data.time)].max(), _GRID)
    simulated = np.array([[panel.survival(grid) for panel in panels(records)] for records in simulations])
    bands = band(simulated, prob).swapaxes(0, 1)
    events = [""] if numbers == [1] else [f"event {number}" for number in numbers]
    titles = [", ".join(filter(None, (event, stratum))) for event in events for stratum in groups]
    return [Curves(title, own, grid, ends) for title, own, ends in zip(titles, panels(data), bands, strict=True)]
