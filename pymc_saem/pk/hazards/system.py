"""A system with one more state, the cumulative hazard, on a table that lasts as long as anyone may be followed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError, listed
from pymc_saem.pk.calls import Call, call_of
from pymc_saem.pk.codes import DOSES, OBSERVATION, OTHER, period_starts
from pymc_saem.pk.compartments import compartment_model
from pymc_saem.pk.equations import ode
from pymc_saem.pk.events import Events, row_error
from pymc_saem.pk.hazards.records import Watch
from pymc_saem.pk.schedule import time_order
from pymc_saem.pk.solving.functions import Arguments, Named
from pymc_saem.pk.solving.parameters import Given, parameter

Function = Callable[..., Any]
_DOSE_COLUMNS = ("AMT", "RATE", "TINF", "ADDL", "II", "SS", "CMT")
_BY_COMPARTMENT = ("lag", "bioavailability", "rate", "duration")
# A hazard may be infinite at time 0, as Weibull's is with a shape below 1. It is held level over this share of the
# longest time, which is still long beside the rounding error of the solver's clock.
_FIRST_INSTANT = 1e-13


def solved_hazard(
    events: Events, watch: Watch, hazard: Function, system: object, parameters: Mapping[str, Given]
) -> Variable:
    """The solver's outputs, the hazard and its integral, at the end of each period between resets."""
    keywords = _keywords(events, system)
    own = keywords.get("parameters") or {}
    shared = [name for name in parameters if name in own]
    if shared:
        raise ModelError(f"parameters repeats {listed(shared)}, which the hazard can read from the system's own.")
    rhs = keywords.pop("rhs")
    size = len(keywords["initial"])
    instant = _FIRST_INSTANT * np.abs(watch.horizon).max(initial=0)
    arguments = Arguments(size, [*own, *parameters])
    arguments.convert("hazard", [arguments.call("hazard", hazard)])  # so that a mistake is named as the hazard's

    def rate(t: Variable, y: Variable, p: Mapping[str, Variable]) -> Variable:
        return pt.maximum(hazard(pt.switch(abs(t) < instant, instant, t), y[:size], p), 0)

    def slopes(t: Variable, y: Variable, p: Mapping[str, Variable]) -> list[Variable]:
        theirs = rhs(t, y[:size], Named({name: p[name] for name in own}))
        return [*(theirs if isinstance(theirs, list | tuple) or np.ndim(theirs) else [theirs]), rate(t, y, p)]

    lasting, source = _lasting(events, watch, dosed=system is not None)

    def moved(name: str, value: Given) -> Given:
        p = parameter(events, name, value)
        return p.values[source] if p.by_row else p.values

    for name in _BY_COMPARTMENT:
        keywords[name] = {c: moved(f"{name}[{c}]", x) for c, x in (keywords.get(name) or {}).items()}
    keywords["parameters"] = {name: moved(name, x) for name, x in {**own, **parameters}.items()}
    keywords["initial"] = [*(moved("initial", x) for x in keywords["initial"]), 0.0]
    keywords["output"] = lambda t, y, p: [rate(t, y, p), y[size]]
    if np.ndim(keywords.get("atol", 0)):
        keywords["atol"] = [*keywords["atol"], min(keywords["atol"])]
    return ode(lasting, slopes, **keywords)[0].owner.inputs[0]


def _keywords(events: Events, system: object) -> dict[str, Any]:
    """Those with which `ode` would solve the system."""
    if system is None:
        return {"rhs": lambda t, y, p: [], "initial": []}
    call = _solver_call(system)
    if call.events is not events and not call.events.table.equals(events.table):
        raise ModelError("system was solved on another event table. Put the doses and the events in one.")
    keywords = dict(call.arguments)
    return keywords if call.function is ode else _as_equations(keywords)


def _solver_call(system: object) -> Call:
    parts = system if isinstance(system, list | tuple) else [system]
    variables = [x for x in parts if isinstance(x, Variable)]
    solved = [x for x in ancestors(variables) if getattr(call_of(x), "function", None) in (ode, compartment_model)]
    calls = list(dict.fromkeys(call_of(x) for x in ancestors(variables, solved) if x in solved))
    if len(calls) != 1 or calls[0] is None:
        raise ModelError("system must be what one call of pk.ode or pk.compartment_model has returned.")
    return calls[0]


def _as_equations(keywords: dict[str, Any]) -> dict[str, Any]:
    """From those of `compartment_model`."""
    if keywords.get("transit") is not None or keywords.get("zero_order") is not None:
        raise ModelError("A hazard cannot follow a model with transit= or zero_order=. Write the system with pk.ode.")
    parameters = {name: keywords[name] for name in ("CL", "V", "ka") if keywords.get(name) is not None}
    central = int("ka" in parameters)
    for name in ("Q", "Vp"):
        given = keywords.get(name, [])
        parameters |= {f"{name}[{k}]": x for k, x in enumerate(given if isinstance(given, list) else [given])}
    peripherals = sum(name.startswith("Q") for name in parameters)

    def rhs(t: Variable, y: Variable, p: Mapping[str, Variable]) -> list[Variable]:
        conc = y[central] / p["V"]
        flows = [p[f"Q[{k}]"] * (conc - y[central + 1 + k] / p[f"Vp[{k}]"]) for k in range(peripherals)]
        absorbed = [p["ka"] * y[0]] if central else []
        return [*(-x for x in absorbed), sum(absorbed) - p["CL"] * conc - sum(flows), *flows]

    kept = {name: keywords[name] for name in (*_BY_COMPARTMENT, "covariates") if name in keywords}
    return kept | {"rhs": rhs, "initial": [0.0] * (central + 1 + peripherals), "parameters": parameters}


def _lasting(events: Events, watch: Watch, dosed: bool) -> tuple[Events, np.ndarray]:
    """The table with an observation at the end of each period, and no other; and the row that each row is a copy of."""
    order = time_order(events.table, events.row_subject)
    time = events.table["TIME"].to_numpy(float)[order]
    subject = events.row_subject[order]
    is_last = np.diff(subject, append=-1) != 0
    back = (np.diff(time, append=0) < 0) & ~is_last & np.isin(subject, watch.subject)
    if back.any():
        message = "time starts again at this reset, so the subject's time at risk is not known. Let TIME run on."
        raise row_error(events, order[back.argmax() + 1], "TIME", message)

    evid = events.table["EVID"].to_numpy()[order]
    fresh = period_starts(subject, evid)
    if "SS" in events.table:
        fresh |= np.isin(evid, DOSES) & (events.table["SS"].to_numpy()[order] == 1)
    closed = np.flatnonzero(np.append(fresh[1:], True))  # the last row of each period
    following = closed + ~is_last[closed]
    horizon = np.full(len(events.subjects), -np.inf)
    horizon[watch.subject] = watch.horizon
    until = np.maximum(time[closed], np.where(is_last[closed], horizon[subject[closed]], time[following]))

    source = np.insert(order, closed + 1, order[following])
    closing = np.insert(np.zeros(len(order), bool), closed + 1, True)
    table = events.table.iloc[source].reset_index(drop=True)
    table["TIME"] = np.insert(time, closed + 1, until)
    table["MDV"] = (~closing).astype(int)
    table["EVID"] = np.where(closing, OBSERVATION, table["EVID"] if dosed else OTHER)
    for name in _DOSE_COLUMNS:
        if name in table:
            table[name] = np.where(closing | (not dosed), 0, table[name])
    row_subject = events.row_subject[source]
    lasting = replace(
        events,
        table=table,
        observations=table[closing].reset_index(drop=True),
        row_subject=row_subject,
        observation_subject=row_subject[closing],
        observation_row=np.flatnonzero(closing),
        row_line=events.row_line[source],
    )
    return lasting, source
