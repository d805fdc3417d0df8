"""Ordinary differential equations, driven by an event table."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_saem.errors import ModelError
from pymc_saem.pk.calls import replayable
from pymc_saem.pk.endpoints import endpoint_index
from pymc_saem.pk.events import Events, row_error
from pymc_saem.pk.solving import exponential
from pymc_saem.pk.solving.course import START, STEADY, Course, plan
from pymc_saem.pk.solving.dosing import solve
from pymc_saem.pk.solving.functions import Arguments
from pymc_saem.pk.solving.integrator import Integrator
from pymc_saem.pk.solving.parameters import ByCompartment, Given, check_events, is_symbolic, parameter
from pymc_saem.pk.solving.routes import DIRECT
from pymc_saem.pk.solving.structure import Structure
from pymc_saem.pk.solving.tolerances import tolerances

MAX_STATES = 30


@replayable(lists=("initial",), settings=("atol",))
def ode(
    events: Events,
    rhs: Callable[..., object],
    *,
    initial: Sequence[Given],
    parameters: Mapping[str, Given] | None = None,
    output: Callable[..., object] | None = None,
    lag: ByCompartment = None,
    bioavailability: ByCompartment = None,
    rate: ByCompartment = None,
    duration: ByCompartment = None,
    covariates: Literal["next", "previous"] = "next",
    rtol: float = 1e-6,
    atol: float | Sequence[float] | None = None,
    max_steps: int = 10_000,
) -> TensorVariable | tuple[TensorVariable, ...]:
    """Solve differential equations for each subject, and give the solution at the observations.

    Compartment 1 is ``y[0]``, and so on; a dose with no CMT goes into it. The solver adds the doses and infusions, and
    changes to a stiff method where that is needed. Initial values and parameters are numbers or PyTensor expressions: a
    scalar, one value for each of ``events.subjects``, or one for each row of ``events.table``.

    Parameters
    ----------
    events : Events
        From `read_events`.
    rhs : callable
        ``rhs(t, y, p)`` returns the derivative of each state, for one subject, in PyTensor. ``t`` is TIME, ``y`` the
        vector of states and ``p`` a dict of scalars. It may use the model's scalar variables directly.
    initial : list
        Each state's value at a subject's first row, and after a reset. At most 30 states.
    parameters : dict, optional
        The values behind ``p``.
    output : callable, optional
        ``output(t, y, p)`` returns one expression, a list of them, or a dict of them by DVID. By default, the states.
    lag, bioavailability, rate, duration, covariates : optional
        As in `compartment_model`.
    rtol, atol : optional
        Each step's error in a state is kept below ``atol + rtol * abs(y)``. ``atol`` is a number, or one for each
        state. By default it is 1e-9, times the smallest dose if that is below 1.
    max_steps : int
        The most steps from one event to the next.

    Returns
    -------
    TensorVariable or tuple of TensorVariable
        One value for each row of ``events.observations``; for a list of outputs, a tuple of such vectors. Where the
        solver fails, that subject's values are NaN from then on, which rejects those parameters.

    Raises
    ------
    ModelError
        If an argument has the wrong length, or a function cannot be compiled.
    DataError
        If a row needs a compartment, rate, duration or endpoint that the model lacks.

    Examples
    --------
    >>> import pandas as pd
    >>> from pymc_saem import pk
    >>> events = pk.read_events(pd.DataFrame({"ID": 1, "TIME": [0, 1, 10], "AMT": [100, 0, 0]}))
    >>> conc = pk.ode(
    ...     events,
    ...     lambda t, y, p: [-p["Vmax"] * y[0] / (p["Km"] * p["V"] + y[0])],
    ...     initial=[0],
    ...     parameters={"Vmax": 10.0, "Km": 2.0, "V": 10.0},
    ...     output=lambda t, y, p: y[0] / p["V"],
    ... )
    >>> conc.eval().round(2).tolist()
    [9.17, 2.65]
    """
    check_events(events)
    if not isinstance(initial, list | tuple | np.ndarray) or not 1 <= len(initial) <= MAX_STATES:
        raise ModelError(f"initial must be a list with an entry for each state, and 1 to {MAX_STATES} of those.")
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ModelError(f"parameters must be a dict from names to values, not a {type(parameters).__name__}.")
    accuracy = tolerances(events, len(initial), rtol, atol, max_steps)
    arguments = Arguments(len(initial), list(parameters or ()))
    returned = arguments.call("rhs", rhs)
    if isinstance(returned, Mapping):
        raise ModelError("rhs must return a list, in the order of the states.")
    slopes = _entries(returned)
    if len(slopes) != len(initial):
        raise ModelError(f"rhs returns {len(slopes)} derivatives, but initial gives {len(initial)} states.")
    wanted = arguments.y if output is None else arguments.call("output", output)
    entries = _entries(wanted)
    if not entries:
        raise ModelError("output returns nothing. Return what is observed, such as y[0] / p['V'].")
    structure = Structure(arguments.convert("rhs", slopes))
    observed = arguments.convert("output", entries)

    given = {**(parameters or {}), **arguments.outside, **{f"initial[{k}]": x for k, x in enumerate(initial)}}
    values = {name: parameter(events, name, x) for name, x in given.items()}
    varying = any(p.by_row for p in values.values())
    dosing = {"lag": lag, "bioavailability": bioavailability, "rate": rate, "duration": duration}
    course = plan(events, len(initial), varying, bool(structure.timed), DIRECT, **dosing)
    accumulators = structure.accumulators(course.compartments(START, STEADY))
    _require_steady_state(events, course, structure, accumulators)
    solver = exponential.Exponential if exponential.suits(structure) else Integrator
    system = solver(structure, observed, accuracy, is_symbolic(course.columns["time"]), accumulators)
    results = solve(events, course, system, values, covariates)
    if isinstance(wanted, Mapping):
        endpoint = endpoint_index(events, list(wanted), "output")
        return results[endpoint, np.arange(len(endpoint))]
    return tuple(results[k] for k in range(len(entries))) if _is_several(wanted) else results[0]


def _require_steady_state(events: Events, course: Course, structure: Structure, accumulators: list[int]) -> None:
    """Refuse a steady-state dose that nothing eliminates."""
    dosed = course.compartments(STEADY)
    if not dosed:
        return
    closed = structure.conserved([k for k in structure.states if k not in accumulators])
    for k in dosed:
        if k in accumulators or k in closed:
            states = " and ".join(f"y[{j}]" for j in (closed if k in closed else [k]))
            moments = (course.columns["kind"] == STEADY) & (course.columns["compartment"] == k)
            message = (
                f"there is no steady state: the dose goes into compartment {k + 1}, and rhs has no elimination that "
                f"limits {states}. Add one, or write the doses out with ADDL in place of SS."
            )
            raise row_error(events, course.row[moments.argmax()], "SS", message)


def _is_several(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _entries(value: object) -> list[object]:
    """What a function returned, as a list of scalars."""
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, Variable) and value.ndim:
        try:
            return list(value)
        except (TypeError, ValueError):
            raise ModelError("The length of a vector that rhs or output returns is not known. Return a list.") from None
    return list(value) if isinstance(value, Iterable) and _is_several(value) else [value]
