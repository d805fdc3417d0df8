"""Every moment at which something happens to a subject, with lag, bioavailability and infusions worked in."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_saem.errors import ModelError
from pymc_saem.pk.events import EventArrays, Events, error_at
from pymc_saem.pk.solving.parameters import Parameter, Values, is_symbolic, parameter

# What happens at a moment. For one row of the table they come in this order.
RESET, MARK, STEADY, START, END, OFF, ON = range(7)

# Doses before a steady-state row may still be on their way. Their number must be fixed before the estimates are known.
ESTIMATED_INTERVALS = 5
MAX_INTERVALS = 1000
_TIE = 1e-12  # as in the schedule: the relative rounding error within which two times are one


@dataclass(frozen=True)
class Course:
    """Moments, subject after subject. A period starts with a RESET and forgets all that came before.

    ``columns`` has a value for each moment:

    - ``kind``, ``time``, ``compartment`` (from 0);
    - ``amount``, added at once, and ``rate``, added to the input from then on;
    - ``running``: the change in the number of infusions;
    - for STEADY, the ``interval`` (0 for a constant infusion), the ``phase`` of the dose in it and its ``duration``;
    - ``period`` and ``order``, to sort by, if the order depends on estimates. Otherwise they are sorted already.
    """

    columns: dict[str, Values]
    offsets: np.ndarray
    observed: np.ndarray  # each observation's moment
    row: np.ndarray  # each moment's row of the table
    on_row: np.ndarray  # whether it is that row itself, and so at its time

    def compartments(self, *kinds: int) -> list[int]:
        return [int(c) for c in np.unique(self.columns["compartment"][np.isin(self.columns["kind"], kinds)])]


def plan(
    events: Events, n_compartments: int, varying: bool, timed: bool = False, **dosing: Mapping[int, Any] | None
) -> Course:
    """``dosing`` has the dicts lag, bioavailability, rate and duration.

    ``varying``: parameters change between rows. ``timed``: the system depends on time, so EVID 2 may mark a change.
    """
    s = events.schedule()
    dose = (s.evid == 1) | (s.evid == 4)
    cmt = np.where(dose, np.maximum(s.cmt, 1), np.minimum(s.cmt, 0))
    if (beyond := np.abs(cmt) > n_compartments).any():
        message = f"the model has no compartment {abs(cmt[beyond.argmax()])}; its last is {n_compartments}."
        raise _error(events, s.row[beyond.argmax()], "CMT", f"{message} Renumber CMT, or add to the model.")
    given = {name: _by_compartment(events, name, values, n_compartments) for name, values in dosing.items()}
    doses = _Doses(events, s, np.where(dose, cmt, 0), given)

    fresh = (np.diff(s.subject, prepend=-1) != 0) | (s.evid >= 3) | (s.ss == 1)
    on_row = np.zeros(len(dose), bool)
    on_row[np.unique(s.row, return_index=True)[1]] = True
    counts = {
        RESET: fresh,
        MARK: (s.observation >= 0) | (varying & on_row & ~fresh),
        STEADY: s.ss > 0,
        START: doses.copies,
        END: doses.copies * (s.rate != 0),
        OFF: cmt < 0,
        ON: (s.evid == 2) & (s.cmt >= 0) & (timed | np.isin(s.cmt, -cmt[cmt < 0])),
    }
    repeats = np.stack(list(counts.values()), axis=1).astype(int).ravel()
    source, kind = np.divmod(np.repeat(np.arange(len(repeats)), repeats), len(counts))
    earlier = np.arange(len(source)) - np.repeat(np.cumsum(repeats) - repeats, repeats)

    period = np.cumsum(fresh) - 1
    last = np.maximum.reduceat(np.where(s.observation >= 0, s.time, -np.inf), np.flatnonzero(fresh))
    columns = doses.moments(source, kind, earlier)
    # What comes after a period's last observation need not be solved for.
    columns["time"] = _apply("minimum", columns["time"], np.maximum(last, s.time[fresh])[period[source]])
    columns |= {"kind": kind, "period": period[source]}
    columns["compartment"] = np.where(kind == ON, s.cmt[source], np.abs(cmt[source])) - 1
    if not is_symbolic(columns["order"]):
        order = np.lexsort([columns.pop("order"), columns.pop("period")])
        source, kind, columns = source[order], kind[order], {name: x[order] for name, x in columns.items()}
    offsets = np.searchsorted(s.subject[source], np.arange(len(events.subjects) + 1))
    observed = np.flatnonzero((kind == MARK) & (s.observation[source] >= 0))
    observed = observed[np.argsort(s.observation[source[observed]])]
    return Course(columns, offsets, observed, s.row[source], (kind == RESET) | (kind == MARK))


class _Doses:
    """The size and timing of each event of a schedule. ``cmt`` is 0 for those that are not doses."""

    def __init__(self, events: Events, s: EventArrays, cmt: np.ndarray, given: dict[str, dict[int, Parameter]]) -> None:
        self.schedule = s

        def read(name: str, wanted: np.ndarray, default: float) -> Values:
            values = np.full(len(cmt), default)
            for number, p in given[name].items():
                if (here := wanted & (cmt == number)).any():
                    # Other events borrow a row of their own subject, so that a subject's value stays one expression.
                    rows = np.where(here, s.row, s.row[here.argmax()]) if not is_symbolic(p.values) else s.row
                    values = _where(here, p.at(rows), values)
            return values

        for name, code in (("rate", -1), ("duration", -2)):
            if (missing := (s.rate == code) & ~np.isin(cmt, list(given[name]))).any():
                number = cmt[missing.argmax()]
                message = f"{code} asks for a modelled {name}. Pass {name}={{{number}: ...}}."
                raise _error(events, s.row[missing.argmax()], "RATE", message)
        constant, timed = (s.ss > 0) & (s.ii == 0), (s.rate == -2) | (s.duration > 0)
        paced = (s.rate != 0) & ~timed
        lag, fraction = read("lag", ~constant, 0.0), read("bioavailability", ~constant, 1.0)
        rate = _where(s.rate > 0, s.rate, read("rate", s.rate == -1, 1.0))
        duration = _where(s.duration > 0, s.duration, read("duration", s.rate == -2, 1.0))
        amount = fraction * s.amt
        self.rate = _where(timed, amount / duration, _where(paced, rate, 0.0))
        length = _where(timed, duration, _where(paced, amount / rate, 0.0))

        self.interval = np.where(s.ii > 0, s.ii, 1.0)
        known = np.where(s.rate > 0, s.amt / np.where(s.rate > 0, s.rate, 1), 0) if is_symbolic(length) else length
        reach = (known + (0 if is_symbolic(lag) else lag)) / self.interval
        copies = np.floor(2 * reach) + ESTIMATED_INTERVALS if is_symbolic(lag, length) else np.floor(reach) + 1
        if (long := (s.ii > 0) & (reach > MAX_INTERVALS)).any():
            message = f"the steady-state dose takes over {MAX_INTERVALS} intervals to be given. Check RATE and II."
            raise _error(events, s.row[long.argmax()], "II", message)
        self.copies = np.where(s.ii > 0, copies, (cmt > 0) & ~constant).astype(int)

        checks = [lag >= 0, fraction >= 0, rate > 0, duration > 0]
        if (s.ii > 0).any():
            checks.append(lag + length < np.where(s.ii > 0, self.copies * s.ii, np.inf))
        self.lag, self.length, self.amount = lag, length, _where(s.rate == 0, amount, 0.0)
        if estimated := [check for check in checks if is_symbolic(check)]:
            # An impossible dose still needs a time, at which it makes the solution NaN.
            valid = reduce(pt.and_, estimated)
            self.lag, self.length = (_where(valid, x, 0.0) if is_symbolic(x) else x for x in (lag, length))
            self.amount = _where(valid, self.amount, np.nan)

    def moments(self, source: np.ndarray, kind: np.ndarray, earlier: np.ndarray) -> dict[str, Values]:
        """``earlier`` counts intervals back from a steady-state dose, to doses that may not yet be over."""
        s, start, end, steady = self.schedule, kind == START, kind == END, kind == STEADY
        lag, length, rate, amount = (x[source] for x in (self.lag, self.length, self.rate, self.amount))
        time, interval = s.time[source], self.interval[source]
        delay = _where(start | end, lag, 0.0) + _where(end, length, 0.0)
        columns = {
            "rate": rate * (1.0 * (start | steady) - end),
            "running": (1.0 * start - end) * (s.rate[source] != 0),
        }
        if steady.any():
            whole = _apply("floor", lag / interval)
            delay = _apply("maximum", delay - earlier * interval, 0.0)
            amount = _where(whole >= earlier, amount, 0.0)
            columns["interval"] = s.ii[source]
            columns["phase"] = lag - whole * interval
            columns["duration"] = _where(s.ii[source] > 0, length, 1.0)
        # As in NONMEM, a delayed dose comes before the rows at its time, even if rounding says otherwise.
        order = time + _apply("maximum", (1 - _TIE) * delay - _TIE * np.abs(time), 0.0)
        return columns | {"time": time + delay, "order": order, "amount": _where(start | steady, amount, 0.0)}


def _by_compartment(events: Events, name: str, values: Any, n_compartments: int) -> dict[int, Parameter]:
    if values is not None and not isinstance(values, Mapping):
        raise ModelError(f"{name} must be a dict by compartment, such as {name}={{1: ...}}.")
    for number in values or ():
        if number not in range(1, n_compartments + 1):
            raise ModelError(f"{name} names compartment {number!r}, but the model's are 1 to {n_compartments}.")
    rule = "positive" if name in ("rate", "duration") else "zero or positive"
    return {int(k): parameter(events, f"{name}[{k}]", x, rule) for k, x in (values or {}).items()}


def _where(condition: Values, a: Values, b: Values) -> Values:
    if not is_symbolic(condition) and not condition.any():
        return b if np.ndim(b) else np.full(len(condition), b)
    return _apply("where", condition, a, b)


def _apply(function: str, *args: Values) -> Values:
    """Plain numbers stay so: they can be checked, and sorted once."""
    return getattr(pt if is_symbolic(*args) else np, function)(*args)


def _error(events: Events, row: int, column: str, message: str) -> Exception:
    return error_at(events.source, events.row_line[row], column, message)
