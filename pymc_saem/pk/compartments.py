"""Linear models of one to three compartments, driven by an event table."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_saem.errors import ModelError
from pymc_saem.pk.calls import replayable
from pymc_saem.pk.codes import OBSERVATION
from pymc_saem.pk.endpoints import endpoint_index
from pymc_saem.pk.events import Events, row_error
from pymc_saem.pk.solving.course import OFF, plan
from pymc_saem.pk.solving.dosing import solve
from pymc_saem.pk.solving.mammillary import Mammillary
from pymc_saem.pk.solving.modes import MOST_EXCHANGING
from pymc_saem.pk.solving.parameters import ByCompartment, Given, check_events, parameter
from pymc_saem.pk.solving.routes import routes

Output = int | Literal["CMT"] | Sequence[int] | Mapping[Hashable, int] | None


@replayable(lists=("Q", "Vp"), settings=("output",))
def compartment_model(
    events: Events,
    CL: Given,
    V: Given,
    ka: Given | None = None,
    Q: Given = (),
    Vp: Given = (),
    *,
    transit: Mapping[str, Given] | None = None,
    zero_order: Mapping[str, Given] | None = None,
    output: Output = None,
    lag: ByCompartment = None,
    bioavailability: ByCompartment = None,
    rate: ByCompartment = None,
    duration: ByCompartment = None,
    covariates: Literal["next", "previous"] = "next",
) -> TensorVariable | tuple[TensorVariable, ...]:
    """Give the concentration at each observation, in closed form.

    A parameter is numbers or a PyTensor expression: a scalar, one value for each of ``events.subjects``, or one for
    each row of ``events.table``. With ``ka``, compartment 1 is the depot and 2 the central one; without, 1 is central.
    The peripheral ones follow. A dose with no CMT goes into 1.

    Parameters
    ----------
    events : Events
        From `read_events`.
    CL, V
        Clearance and central volume.
    ka : optional
        The rate constant of first-order absorption. It may equal that of elimination.
    Q, Vp : optional
        The intercompartmental clearance and volume of a peripheral compartment, or a tuple of each for up to two.
    transit : dict, optional
        ``{"mtt": ..., "n": ...}``: doses into compartment 1 reach it through ``n`` transit compartments, a real number
        from 0, after a mean transit time ``mtt``. Their rate constant is ``(n + 1) / mtt``.
    zero_order : dict, optional
        ``{"fraction": ..., "duration": ..., "lag": ...}``: this fraction (by default all) of each dose into compartment
        1 enters the central one at a constant rate, after its own lag (by default none). ``lag={1: ...}`` and
        ``transit`` apply to the rest, and ``bioavailability={1: ...}`` to the whole.
    output : optional
        The compartment to give, by default the central one; a list of them; a dict of them by DVID; or ``"CMT"``, for
        each observation's own. The depot gives its amount.
    lag, bioavailability : dict, optional
        By compartment: the delay of its doses, and the fraction of them that arrives.
    rate, duration : dict, optional
        By compartment: for its doses with RATE -1, and with RATE -2.
    covariates : {"next", "previous"}
        Whose parameters hold between two rows: the next row's, as in NONMEM, or the previous row's, as in Monolix.

    Returns
    -------
    TensorVariable or tuple of TensorVariable
        One value for each row of ``events.observations``; for a list of outputs, a tuple of such vectors. An impossible
        estimate, such as a negative clearance or lag, gives that subject NaN, which rejects it.

    Raises
    ------
    ModelError
        If a parameter has the wrong length, or is a number outside its range.
    DataError
        If a row needs a compartment, rate or duration that the model lacks.

    Examples
    --------
    >>> import pandas as pd
    >>> from pymc_saem import pk
    >>> events = pk.read_events(pd.DataFrame({"ID": 1, "TIME": [0, 1, 10], "AMT": [100, 0, 0]}))
    >>> pk.compartment_model(events, CL=1.0, V=10.0).eval().round(3).tolist()
    [9.048, 3.679]
    """
    check_events(events)
    flows, volumes = (list(x) if isinstance(x, list | tuple) else [x] for x in (Q, Vp))
    if len(flows) != len(volumes) or 1 + len(flows) > MOST_EXCHANGING:
        raise ModelError(
            f"Q has {len(flows)} entries and Vp has {len(volumes)}. Give both one entry for each peripheral "
            "compartment, at most two; an entry may be an array. For more compartments use pk.ode."
        )
    parameters = {"CL": parameter(events, "CL", CL, "zero or positive"), "V": parameter(events, "V", V, "positive")}
    if ka is not None:
        parameters["ka"] = parameter(events, "ka", ka, "zero or positive")
    for name, values in (("Q", flows), ("Vp", volumes)):
        parameters |= {f"{name}[{k}]": parameter(events, f"{name}[{k}]", x, "positive") for k, x in enumerate(values)}
    depot = ka is not None
    wanted = _wanted(events, output, central=1 + depot, last=1 + depot + len(flows))
    distinct, index = np.unique(wanted, return_inverse=True)
    system = Mammillary(depot, len(flows), (distinct - 1).tolist())
    varying = any(p.by_row for p in parameters.values())
    dosing = {"lag": lag, "bioavailability": bioavailability, "rate": rate, "duration": duration}
    course = plan(events, system.size, varying, False, routes(events, transit, zero_order, 1 + depot), **dosing)
    closed = (course.columns["kind"] == OFF) & (course.columns["compartment"] >= system.depot)
    if closed.any():
        message = "compartment_model can turn off only the depot. Use a reset (EVID 3), or pk.ode."
        raise row_error(events, course.row[closed.argmax()], "CMT", message)
    results = solve(events, course, system, parameters, covariates)
    if isinstance(output, list | tuple):
        return tuple(results[k] for k in index.tolist())
    return results[0] if len(distinct) == 1 else results[index, np.arange(len(index))]


def _wanted(events: Events, output: Output, central: int, last: int) -> np.ndarray:
    """The compartments to give: one, one for each entry of a list, or one for each observation."""
    if isinstance(output, str) and output == "CMT":
        return _own_compartments(events, central, last)
    given = list(output.values()) if isinstance(output, Mapping) else output
    numbers = list(given) if isinstance(given, list | tuple) else [central if given is None else given]
    if not numbers or not all(isinstance(k, int | np.integer) and 1 <= k <= last for k in numbers):
        raise ModelError(
            f"output must be a compartment from 1 to {last}, a list of them, a dict of them by DVID, or 'CMT'. "
            f"It is {output!r}."
        )
    if isinstance(output, Mapping):
        return np.array(numbers)[endpoint_index(events, list(output), "output")]
    return np.array(numbers)


def _own_compartments(events: Events, central: int, last: int) -> np.ndarray:
    """The central compartment stands for a missing CMT, and for one that says where a dose on the same row goes."""
    table = events.observations
    if "CMT" not in table:
        raise ModelError("output='CMT' needs a column CMT in the table. Add it, or give a compartment's number.")
    own = np.where((table["CMT"] == 0) | (table["EVID"] != OBSERVATION), central, np.abs(table["CMT"]))
    if (own > last).any():
        at = (own > last).argmax()
        message = f"the model has no compartment {own[at]}; its last is {last}. Renumber CMT, or add to the model."
        raise row_error(events, events.observation_row[at], "CMT", message)
    return own
