"""How a dose into compartment 1 may be absorbed: through transit compartments, or partly at a fixed rate."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_saem.errors import ModelError
from pymc_saem.pk.codes import DOSE, DOSES, MODELLED_DURATION
from pymc_saem.pk.events import Events, row_error
from pymc_saem.pk.schedule import EventArrays, repeated
from pymc_saem.pk.solving.parameters import Given, Parameter, parameter

ZERO_ORDER = -1  # in place of a compartment's number: the part of a dose that takes that route
_ADDED = 2  # SS: a steady state that adds to what is there

# The rule for each entry of an argument, and its default.
_TRANSIT = {"mtt": ("positive", None), "n": ("zero or positive", None)}
_ZERO_ORDER = {"duration": ("positive", None), "fraction": ("between 0 and 1", 1.0), "lag": ("zero or positive", 0.0)}

Dosing = dict[str, dict[int, Parameter]]  # lag, bioavailability and the like, by compartment


@dataclass(frozen=True)
class Routes:
    transit: Mapping[str, Parameter] | None = None
    zero_order: Mapping[str, Parameter] | None = None
    central: int = 1

    def schedule(self, events: Events) -> tuple[EventArrays, np.ndarray]:
        """The events, with one more for each zero-order part; and where each goes: a compartment, ZERO_ORDER or 0."""
        s = events.schedule()
        route = np.where(np.isin(s.evid, DOSES), np.maximum(s.cmt, 1), 0)
        self._check(events, s, route)
        if self.zero_order is None:
            return s, route
        source, is_part = repeated(1 + (route == 1))
        s = EventArrays(*(column[source] for column in s))
        s = s._replace(
            evid=np.where(is_part, DOSE, s.evid),
            cmt=np.where(is_part, self.central, s.cmt),
            rate=np.where(is_part, MODELLED_DURATION, s.rate),
            ss=np.where(is_part & (s.ss > 0), _ADDED, s.ss),
        )
        return s, np.where(is_part, ZERO_ORDER, route[source])

    def dosing(self, given: Dosing) -> Dosing:
        """With the entries for ZERO_ORDER, and with ``zero_order``: the fraction of each dose that takes that route."""
        own = self.zero_order
        if own is None:
            return given | {"zero_order": {}}
        whole = given["bioavailability"]
        return given | {
            "lag": given["lag"] | {ZERO_ORDER: own["lag"]},
            "duration": given["duration"] | {ZERO_ORDER: own["duration"]},
            "bioavailability": whole | ({ZERO_ORDER: whole[1]} if 1 in whole else {}),
            "zero_order": dict.fromkeys((1, ZERO_ORDER), own["fraction"]),
        }

    def _check(self, events: Events, s: EventArrays, route: np.ndarray) -> None:
        if self.transit is None and self.zero_order is None:
            return
        infused = (route == 1) & (s.rate != 0)
        if infused.any():
            name = "transit" if self.zero_order is None else "zero_order"
            remedy = f"give it CMT {self.central}" if self.central > 1 else "add ka, and give it CMT 2"
            message = f"{name}= sets how doses enter compartment 1, so this one can have no rate. For an infusion, "
            at = infused.argmax()
            raise row_error(events, s.row[at], "TINF" if s.duration[at] else "RATE", f"{message}{remedy}.")
        if self.transit is not None and (s.cmt == -1).any():
            message = "compartment 1 cannot be turned off while doses reach it by transit=. Use a reset, or pk.ode."
            raise row_error(events, s.row[(s.cmt == -1).argmax()], "CMT", message)


DIRECT = Routes()


def routes(
    events: Events, transit: Mapping[str, Given] | None, zero_order: Mapping[str, Given] | None, central: int
) -> Routes:
    """From the arguments of `pymc_saem.pk.compartment_model`."""
    return Routes(
        _entries(events, "transit", transit, _TRANSIT), _entries(events, "zero_order", zero_order, _ZERO_ORDER), central
    )


def trains(events: Events, s: EventArrays, in_transit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each event that begins a run of one row's doses: their number, their interval and the time of the last.

    The number is 0 for other events, and infinite at a steady state.
    """
    doses = np.flatnonzero(in_transit)
    firsts = np.flatnonzero(np.diff(s.row[doses], prepend=-1))
    lengths = np.diff(firsts, append=len(doses))
    heads = doses[firsts]
    count = np.zeros(len(s.time))
    count[heads] = np.where(s.ss[heads] > 0, np.inf, lengths)
    final = s.time.copy()
    final[heads] = s.time[doses[firsts + lengths - 1]]
    interval = np.ones(len(s.time))
    if (count > 1).any():
        interval = np.where(count > 1, events.table["II"].to_numpy(float)[s.row], 1.0)
    return count, interval, final


def _entries(
    events: Events, name: str, given: Mapping[str, Given] | None, known: Mapping[str, tuple[str, float | None]]
) -> dict[str, Parameter] | None:
    if given is None:
        return None
    needed = [key for key, (_, default) in known.items() if default is None]
    if not isinstance(given, Mapping) or not set(needed) <= set(given) <= set(known):
        optional = [repr(key) for key in known if key not in needed]
        raise ModelError(
            f"{name} must be a dict with {' and '.join(map(repr, needed))}"
            + (f", and perhaps {' and '.join(optional)}" if optional else "")
            + (f". It has {list(given)}." if isinstance(given, Mapping) else f", not a {type(given).__name__}.")
        )
    return {
        key: parameter(events, f"{name}[{key!r}]", given.get(key, default), rule)
        for key, (rule, default) in known.items()
    }
