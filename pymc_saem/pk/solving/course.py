"""Every moment at which something happens to a subject, with lag, bioavailability and infusions worked in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pytensor.tensor as pt

from pymc_saem.errors import ModelError
from pymc_saem.pk.codes import DOSES, MODELLED_DURATION, MODELLED_RATE, OTHER, TIE, period_starts
from pymc_saem.pk.events import Events, row_error
from pymc_saem.pk.schedule import EventArrays, repeated
from pymc_saem.pk.solving.parameters import ByCompartment, Parameter, Values, is_symbolic, parameter
from pymc_saem.pk.solving.routes import DIRECT, ZERO_ORDER, Routes, trains

# What happens at a moment. For one row of the table they come in this order.
RESET, MARK, STEADY, START, END, OFF, ON = range(7)

# Doses before a steady-state row may still be on their way. Their number must be fixed before the estimates are known.
ESTIMATED_INTERVALS = 5
MAX_INTERVALS = 1000


@dataclass(frozen=True)
class Course:
    """Moments, subject after subject. A period starts with a RESET and forgets all that came before.

    ``columns`` has a value for each moment:

    - ``kind``, ``time``, ``compartment`` (from 0);
    - ``amount``, added at once, and ``rate``, added to the input from then on;
    - ``running``: the change in the number of infusions;
    - for STEADY, the ``interval`` (0 for a constant infusion), the ``phase`` of the dose in it and its ``duration``;
    - with transit, for the first dose of a train: ``train_amount``, ``train_interval``, ``train_count`` and
      ``train_last``, which is the time of its last dose;
    - ``period`` and ``order``, to sort by, if the order depends on estimates. Otherwise they are sorted already.
    """

    columns: dict[str, Values]
    offsets: np.ndarray
    observed: np.ndarray  # each observation's moment
    row: np.ndarray  # each moment's row of the table
    on_row: np.ndarray  # whether it is that row itself, and so at its time
    undelayed: np.ndarray  # each moment's time, less any delay that depends on estimates
    transit: Mapping[str, Parameter] | None  # n and mtt, if any dose takes that route
    trains: int  # the most in one period

    def compartments(self, *kinds: int) -> list[int]:
        """The compartments, from 0, in which any of these things happen."""
        return [int(c) for c in np.unique(self.columns["compartment"][np.isin(self.columns["kind"], kinds)])]


def plan(
    events: Events,
    n_compartments: int,
    varying: bool,
    timed: bool = False,
    routes: Routes = DIRECT,
    **dosing: ByCompartment,
) -> Course:
    """``dosing`` has the dicts lag, bioavailability, rate and duration.

    ``varying``: parameters change between rows. ``timed``: the system depends on time, so EVID 2 may mark a change.
    """
    s, route = routes.schedule(events)
    dose = np.isin(s.evid, DOSES)
    cmt = np.where(dose, np.maximum(s.cmt, 1), np.minimum(s.cmt, 0))
    beyond = np.abs(cmt) > n_compartments
    if beyond.any():
        message = f"the model has no compartment {abs(cmt[beyond.argmax()])}; its last is {n_compartments}."
        raise row_error(events, s.row[beyond.argmax()], "CMT", f"{message} Renumber CMT, or add to the model.")
    given = {name: _by_compartment(events, name, values, n_compartments) for name, values in dosing.items()}
    doses = _doses(events, s, route, routes.dosing(given))

    fresh = period_starts(s.subject, s.evid) | (s.ss == 1)
    in_transit = (route == 1) & (routes.transit is not None)
    on_row = np.zeros(len(dose), bool)
    on_row[np.unique(s.row, return_index=True)[1]] = True
    counts = {
        RESET: fresh,
        MARK: (s.observation >= 0) | (varying & on_row & ~fresh),
        STEADY: s.ss > 0,
        START: doses.copies,
        END: doses.copies * (s.rate != 0),
        OFF: cmt < 0,
        ON: (s.evid == OTHER) & (s.cmt >= 0) & (timed | np.isin(s.cmt, -cmt[cmt < 0])),
    }
    position, earlier = repeated(np.stack(list(counts.values()), axis=1).astype(int).ravel())
    source, kind = np.divmod(position, len(counts))  # each moment's event of the schedule, and what happens

    period = np.cumsum(fresh) - 1
    last = np.maximum.reduceat(np.where(s.observation >= 0, s.time, -np.inf), np.flatnonzero(fresh))
    columns = replace(doses, amount=_where(in_transit, 0.0, doses.amount)).moments(source, kind, earlier)
    if events.delays is not None:
        delay = pt.concatenate([events.delays, [0.0]])[np.where(kind == MARK, s.observation[source], -1)]
        columns |= {name: columns[name] + delay for name in ("time", "order")}
    # What comes after a period's last observation need not be solved for.
    columns["time"] = _apply("minimum", columns["time"], np.maximum(last, s.time[fresh])[period[source]])
    columns |= {"kind": kind, "period": period[source]}
    most_trains = 0
    if in_transit.any():
        count, interval, final = trains(events, s, in_transit)
        first = kind == np.where(s.ss > 0, STEADY, START)[source]
        columns["train_count"] = np.where(first, count[source], 0)
        columns["train_interval"] = interval[source]
        columns["train_last"] = (final + doses.lag)[source]
        columns["train_amount"] = doses.amount[source]
        most_trains = int(np.bincount(period[count > 0]).max())
    columns["compartment"] = np.where(kind == ON, s.cmt[source], np.abs(cmt[source])) - 1
    if not is_symbolic(columns["order"]):
        order = np.lexsort([columns.pop("order"), columns.pop("period")])
        source = source[order]
        kind = kind[order]
        columns = {name: x[order] for name, x in columns.items()}
    offsets = np.searchsorted(s.subject[source], np.arange(len(events.subjects) + 1))
    observed = np.flatnonzero((kind == MARK) & (s.observation[source] >= 0))
    observed = observed[np.argsort(s.observation[source[observed]])]
    undelayed = s.time[source] if "order" in columns else columns["time"]
    transit = routes.transit if most_trains else None
    is_row = (kind == RESET) | (kind == MARK)
    return Course(columns, offsets, observed, s.row[source], is_row, undelayed, transit, most_trains)


@dataclass(frozen=True)
class _Doses:
    """The size and timing of each event of a schedule."""

    schedule: EventArrays
    amount: Values  # of a bolus
    rate: Values
    lag: Values
    length: Values  # of an infusion
    copies: np.ndarray  # 1 for a dose; at steady state, also the earlier ones that may not yet be over

    def moments(self, source: np.ndarray, kind: np.ndarray, earlier: np.ndarray) -> dict[str, Values]:
        """``earlier`` counts intervals back from a steady-state dose, to doses that may not yet be over."""
        s = self.schedule
        start, end, steady = (kind == each for each in (START, END, STEADY))
        lag, length, rate, amount = (x[source] for x in (self.lag, self.length, self.rate, self.amount))
        time = s.time[source]
        delay = _where(start | end, lag, 0.0) + _where(end, length, 0.0)
        columns = {
            "rate": rate * (1.0 * (start | steady) - end),
            "running": (1.0 * start - end) * (s.rate[source] != 0),
        }
        if steady.any():
            interval = _intervals(s)[source]
            whole = _apply("floor", lag / interval)
            delay = _apply("maximum", delay - earlier * interval, 0.0)
            amount = _where(whole >= earlier, amount, 0.0)
            columns["interval"] = s.ii[source]
            columns["phase"] = lag - whole * interval
            columns["duration"] = _where(s.ii[source] > 0, length, 1.0)
        # As in NONMEM, a delayed dose comes before the rows at its time, even if rounding says otherwise.
        order = time + _apply("maximum", (1 - TIE) * delay - TIE * np.abs(time), 0.0)
        return columns | {"time": time + delay, "order": order, "amount": _where(start | steady, amount, 0.0)}


def _doses(events: Events, s: EventArrays, cmt: np.ndarray, given: dict[str, dict[int, Parameter]]) -> _Doses:
    """``cmt`` is 0 for the events that are not doses, and ZERO_ORDER for that part of a dose."""

    def read(name: str, wanted: np.ndarray, default: float) -> Values:
        values = np.full(len(cmt), default)
        for number, p in given[name].items():
            here = wanted & (cmt == number)
            if here.any():
                # Other events borrow a row of their own subject, so that a subject's value stays one expression.
                rows = s.row if is_symbolic(p.values) else np.where(here, s.row, s.row[here.argmax()])
                values = _where(here, p.at(rows), values)
        return values

    for name, code in (("rate", MODELLED_RATE), ("duration", MODELLED_DURATION)):
        missing = (s.rate == code) & ~np.isin(cmt, list(given[name]))
        if missing.any():
            message = f"{code} asks for a modelled {name}. Pass {name}={{{cmt[missing.argmax()]}: ...}}."
            raise row_error(events, s.row[missing.argmax()], "RATE", message)
    endless = (s.ss > 0) & (s.ii == 0)  # a constant infusion
    has_duration = (s.rate == MODELLED_DURATION) | (s.duration > 0)
    has_rate = (s.rate != 0) & ~has_duration
    lag = read("lag", ~endless, 0.0)
    fraction = read("bioavailability", ~endless, 1.0)
    if given["zero_order"]:
        share = read("zero_order", ~endless, 0.0)
        fraction = fraction * _where(cmt == ZERO_ORDER, share, 1 - share)
    rate = _where(s.rate > 0, s.rate, read("rate", s.rate == MODELLED_RATE, 1.0))
    duration = _where(s.duration > 0, s.duration, read("duration", s.rate == MODELLED_DURATION, 1.0))
    amount = fraction * s.amt
    flow = _where(has_duration, amount / duration, _where(has_rate, rate, 0.0))
    length = _where(has_duration, duration, _where(has_rate, amount / rate, 0.0))
    bolus = _where(s.rate == 0, amount, 0.0)
    copies = np.where(s.ii > 0, _steady_copies(events, s, lag, length), (cmt != 0) & ~endless).astype(int)

    checks = [lag >= 0, fraction >= 0, rate > 0, duration > 0]
    if (s.ii > 0).any():
        checks.append(lag + length < np.where(s.ii > 0, copies * s.ii, np.inf))
    if is_symbolic(*checks):
        # An impossible dose still needs a time, at which it makes the solution NaN.
        valid = reduce(pt.and_, filter(is_symbolic, checks))
        lag, length = (_where(valid, x, 0.0) if is_symbolic(x) else x for x in (lag, length))
        bolus = _where(valid, bolus, np.nan)
    return _Doses(s, bolus, flow, lag, length, copies)


def _steady_copies(events: Events, s: EventArrays, lag: Values, length: Values) -> np.ndarray:
    """For each steady-state dose, the number of doses up to it that may still be delayed or running."""
    known = np.divide(s.amt, s.rate, out=np.zeros(len(s.amt)), where=s.rate > 0) if is_symbolic(length) else length
    if not is_symbolic(lag):
        known = known + lag
    reach = known / _intervals(s)
    too_long = (s.ii > 0) & (reach > MAX_INTERVALS)
    if too_long.any():
        message = f"the steady-state dose takes over {MAX_INTERVALS} intervals to be given. Check RATE and II."
        raise row_error(events, s.row[too_long.argmax()], "II", message)
    return np.floor(2 * reach) + ESTIMATED_INTERVALS if is_symbolic(lag, length) else np.floor(reach) + 1


def _intervals(s: EventArrays) -> np.ndarray:
    """II, made safe to divide by."""
    return np.where(s.ii > 0, s.ii, 1.0)


def _by_compartment(events: Events, name: str, values: ByCompartment, n_compartments: int) -> dict[int, Parameter]:
    if values is not None and not isinstance(values, Mapping):
        raise ModelError(f"{name} must be a dict by compartment, such as {name}={{1: ...}}.")
    for number in values or ():
        if number not in range(1, n_compartments + 1):
            raise ModelError(f"{name} names compartment {number!r}, but the model's are 1 to {n_compartments}.")
    rule = "positive" if name in ("rate", "duration") else "zero or positive"
    return {int(k): parameter(events, f"{name}[{k}]", x, rule) for k, x in (values or {}).items()}


def _where(condition: Values, a: Values | float, b: Values | float) -> Values:
    """Plain numbers stay so if the symbolic branch is never taken."""
    if not is_symbolic(condition) and not condition.any():
        return b if np.ndim(b) else np.full(len(condition), b)
    return _apply("where", condition, a, b)


def _apply(function: str, *args: Values | float) -> Values:
    """Plain numbers stay so: they can be checked, and sorted once."""
    return getattr(pt if is_symbolic(*args) else np, function)(*args)
