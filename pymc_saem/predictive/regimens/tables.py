"""The fit's event table beside a new one: who is who, and each column's values in both."""

import os
import re
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_saem.errors import DataError, ModelError
from pymc_saem.pk.codes import DOSES, MODELLED_DURATION, MODELLED_RATE, period_starts
from pymc_saem.pk.events import Events
from pymc_saem.pk.reading import read_events
from pymc_saem.pk.reading.names import ALIASES, Names
from pymc_saem.pk.schedule import time_order
from pymc_saem.results.labels import match_labels

Table: TypeAlias = Events | pd.DataFrame | str | os.PathLike[str]
TABLE_TYPES = (Events, pd.DataFrame, str, os.PathLike)

DOSING = ("AMT", "RATE", "TINF", "ADDL", "II", "SS")
SELECTORS = ("DVID", "CMT")  # they say what an observation measures
# What models often compute from a table, by the words that a message has for it.
LATEST_AMOUNT = "the latest dose's AMT"
LATEST_TIME = "the latest dose's TIME"
SINCE_DOSE = "the time after the latest dose"
DOSE_NUMBER = "the number of the dose"
PERIOD = "the number of the period"
OF_DOSES = (LATEST_AMOUNT, LATEST_TIME, SINCE_DOSE, DOSE_NUMBER)
DERIVED = (*OF_DOSES, PERIOD)

_NAMED_AS_DOSE = re.compile("dose|amt|amount", re.IGNORECASE)
_PRINTED = 1e-6  # the relative error of a column that was computed from others, and written to a file


def read_table(table: Table, fitted: Events) -> Events:
    """A DataFrame with no ID is one regimen for all the fit's subjects."""
    if not isinstance(table, TABLE_TYPES):
        raise TypeError(f"events must come from pk.read_events, or be a DataFrame, not a {type(table).__name__}.")
    if isinstance(table, pd.DataFrame) and "ID" not in Names(None).recognise(list(map(str, table.columns))):
        read_events(table.assign(ID=1))  # so that an error names a row that the user wrote
        rows = np.tile(np.arange(len(table)), len(fitted.subjects))
        table = table.iloc[rows].assign(ID=fitted.subjects.repeat(len(table)))
    events = table if isinstance(table, Events) else read_events(table)
    _require_route(events, fitted)
    return events


def _require_route(new: Events, fitted: Events) -> None:
    """A column that is left out must not turn the doses into a kind that the fit never saw."""
    doses = fitted.table[fitted.table["EVID"].isin(DOSES)]
    if doses.empty or not new.table["EVID"].isin(DOSES).any():
        return
    if "CMT" not in new.table and "CMT" in doses and (doses["CMT"] > 1).all():
        raise DataError(
            f"events has no column CMT, so its doses would go into compartment 1. The fit's go into "
            f"{doses['CMT'].iloc[0]}. Give CMT."
        )
    modelled = "RATE" in doses and doses["RATE"].isin([MODELLED_RATE, MODELLED_DURATION]).all()
    if modelled and "RATE" not in new.table and "TINF" not in new.table:
        raise DataError(
            f"events has no column RATE, so its doses would be boluses. The fit's have RATE {doses['RATE'].iloc[0]:g}. "
            "Give RATE."
        )


class Tables:
    """Columns have a value for each row, which is missing where none is known.

    Attributes
    ----------
    source
        Each new subject's position among the fit's, or -1.
    """

    def __init__(self, fitted: Events, new: Events) -> None:
        self.fitted = fitted
        self.new = new
        self.source = match_labels(fitted.subjects, new.subjects)
        self.covariates = [name for name in fitted.table if name not in ALIASES]
        self._before: dict[str, pd.Series] = {}
        self._after: dict[str, pd.Series] = {}
        self._carried: set[str] = set()

    @property
    def columns(self) -> list[str]:
        """Those of the fit's table from which a model may have made an array."""
        return [
            *self.covariates,
            *(name for name in ("TIME", "EVID", *DOSING, *SELECTORS) if name in self.fitted.table),
        ]

    def before(self, name: str) -> pd.Series:
        if name not in self._before:
            self._before[name] = _column(self.fitted, name)
        return self._before[name]

    def after(self, name: str) -> pd.Series:
        """As the new table gives it, and otherwise as it follows from the doses or from the subject's fitted value."""
        if name not in self._after:
            self._after[name] = self._completed(name)
        return self._after[name]

    def given_as(self, name: str) -> str | None:
        """The new table's name for a column, in any letter case."""
        if name in self.new.table:
            return name
        spare = [other for other in self.new.table if other not in self.fitted.table]
        return next((other for other in spare if other.lower() == name.lower()), None)

    def steady(self, values: pd.Series) -> pd.Series:
        """For each new row, the one value that its subject has among these of the fitted rows, if it has only one."""
        by_subject = values.groupby(self.fitted.row_subject)
        own = by_subject.first().where(by_subject.nunique() == 1)
        return own.reindex(self.source[self.new.row_subject]).reset_index(drop=True)

    def changed(self, name: str) -> np.ndarray:
        """The new rows that give a column another value than their subject had throughout the fit."""
        if name in self.covariates and self.given_as(name) is None and not self._twin(name):
            return np.zeros(len(self.new.table), bool)
        earlier = self.steady(self.before(name))
        given = self.after(name)
        return np.asarray(earlier.notna() & given.notna() & (earlier.astype(object) != given.astype(object)))

    def is_time(self, name: str) -> bool:
        """Whether a column advances with TIME."""
        return (self._twin(name) or name) in ("TIME", SINCE_DOSE)

    def why_missing(self, name: str, row: int) -> str:
        """The end of a sentence that says why a new row has no value."""
        subject = self.new.row_subject[row]
        label = self.new.subjects[subject]
        if name in DERIVED:
            return f"which subject {label} lacks at TIME {self.new.table['TIME'].iloc[row]:g}. Give it a dose first."
        if name in SELECTORS:
            return f"which says what is observed. Give {name} on each observation's row."
        if self.source[subject] < 0:
            reason = f"and subject {label} is new"
        elif self.before(name)[self.fitted.row_subject == self.source[subject]].nunique() > 1:
            reason = f"which changes within subject {label} in the fit"
        elif _NAMED_AS_DOSE.search(name):
            reason = f"which may describe the doses, and subject {label} now has others"
        else:
            reason = f"which the fit's table lacks for subject {label}"
        return f"{reason}. Give {name} in events."

    def caveats(self) -> list[str]:
        """A misspelt covariate would pass for one that was left out."""
        matched = {self.given_as(name) for name in self.covariates}
        unknown = [name for name in self.new.table if name not in ALIASES and name not in matched]
        if not unknown or not self._carried:
            return []
        return [
            f"The fit's table has no column {', '.join(unknown)}, so it has no effect. The subjects keep their fitted "
            f"{', '.join(sorted(self._carried))}."
        ]

    def used(self, name: str) -> None:
        """Note that the model reads this column."""
        if name in self.covariates and self.given_as(name) is None:
            self._carried.add(name)
        name = self._twin(name) or name
        for column in ("ADDL", "SS"):
            if name in OF_DOSES and _has(self.new, column) and not _has(self.fitted, column):
                raise ModelError(
                    f"The model reads {name} from the table's rows, so it would miss the doses that {column} stands "
                    "for. Give each dose a row of its own."
                )

    def _completed(self, name: str) -> pd.Series:
        rows = pd.RangeIndex(len(self.new.table))
        given = self.given_as(name)
        if name in SELECTORS:
            return self._selector(name)
        if name not in self.covariates:
            return _column(self.new, name) if given or name in DERIVED else pd.Series(0.0, rows)
        twin = self._twin(name)
        if twin:
            return self.after(twin)
        carried = self.steady(self.before(name))
        if _NAMED_AS_DOSE.search(name):
            carried = carried.where(self._same_doses[self.new.row_subject])
        if given is None:
            return carried
        values = _column(self.new, given)
        if _is_number(self.before(name)) and not _is_number(values):
            raise DataError(f"The column {given} of events holds text, and the fit's holds numbers. Give numbers.")
        return values.where(values.notna(), carried).infer_objects()

    def _selector(self, name: str) -> pd.Series:
        """CMT 0 does not say what an observation measures, unless the fit has such observations."""
        values = _column(self.new, name) if name in self.new.table else pd.Series(np.nan, self.new.table.index)
        if name == "DVID":
            return values
        values = values.fillna(0)
        is_usual = (self.before(name).iloc[self.fitted.observation_row] == 0).any()
        return values if is_usual else values.mask((values == 0) & (self.new.table["MDV"] == 0))

    def _twin(self, name: str) -> str | None:
        """What a column that the new table lacks is a copy of, such as the time after the latest dose."""
        if name not in self.covariates or self.given_as(name) or not _is_number(self.before(name)):
            return None
        values = self.before(name)
        for other in ("TIME", LATEST_AMOUNT, SINCE_DOSE):
            derived = self.before(other)
            known = derived.notna()
            telling = derived[known].nunique() > 1 or _NAMED_AS_DOSE.search(name)
            if telling and known.any() and np.allclose(values[known], derived[known], rtol=_PRINTED, atol=0):
                return other
        return None

    @cached_property
    def _same_doses(self) -> np.ndarray:
        """Whether each new subject has the amounts and the intervals that it had in the fit."""
        before = _kinds_of_dose(self.fitted)
        after = _kinds_of_dose(self.new)
        return np.array([before.get(source) == after.get(k) for k, source in enumerate(self.source)])


def _kinds_of_dose(events: Events) -> dict[int, set[tuple[float, ...]]]:
    dosed = events.table["EVID"].isin(DOSES).to_numpy()
    doses = events.table.reindex(columns=["AMT", "II"], fill_value=0).to_numpy(float)
    found: dict[int, set[tuple[float, ...]]] = {}
    for subject, dose in zip(events.row_subject[dosed], doses[dosed], strict=True):
        found.setdefault(subject, set()).add(tuple(dose))
    return found


def _has(events: Events, column: str) -> bool:
    return column in events.table and bool(events.table[column].any())


def _is_number(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values)


def _column(events: Events, name: str) -> pd.Series:
    """A covariate's empty cell takes the subject's last value before it, or else its first."""
    table = events.table
    if name in DERIVED:
        return _derived(events, name)
    values = table[name].astype(float) if _is_number(table[name]) else table[name].astype(object)
    if name in ALIASES or values.notna().all():
        return values
    codes, levels = pd.factorize(values)
    by_subject = pd.Series(codes).where(codes >= 0).groupby(events.row_subject)
    filled = by_subject.ffill().fillna(by_subject.bfill()).fillna(-1).astype(int)
    return pd.Series(levels, dtype=values.dtype).reindex(filled).reset_index(drop=True)


def _derived(events: Events, name: str) -> pd.Series:
    order = time_order(events.table, events.row_subject)
    table = events.table.reindex(columns=["TIME", "EVID", "AMT"], fill_value=0).iloc[order].astype(float)
    dosed = table["EVID"].isin(DOSES)
    latest = table[["TIME", "AMT"]].where(dosed).groupby(events.row_subject).ffill()
    starts = pd.Series(period_starts(events.row_subject, table["EVID"].to_numpy()), table.index)
    columns = {
        LATEST_AMOUNT: latest["AMT"].fillna(latest["AMT"].groupby(events.row_subject).bfill()),
        LATEST_TIME: latest["TIME"],
        SINCE_DOSE: table["TIME"] - latest["TIME"],
        DOSE_NUMBER: dosed.groupby(events.row_subject).cumsum(),
        PERIOD: starts.groupby(events.row_subject).cumsum(),
    }
    return columns[name].sort_index().astype(float)
