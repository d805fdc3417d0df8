"""Linear models of one to three compartments, driven by an event table."""

from typing import Literal

from pytensor.tensor import TensorVariable

from pymc_saem.errors import ModelError
from pymc_saem.pk.calls import replayable
from pymc_saem.pk.events import Events, row_error
from pymc_saem.pk.solving.course import OFF, plan
from pymc_saem.pk.solving.dosing import solve
from pymc_saem.pk.solving.mammillary import Mammillary
from pymc_saem.pk.solving.modes import MOST_EXCHANGING
from pymc_saem.pk.solving.parameters import ByCompartment, Given, check_events, parameter


@replayable(lists=("Q", "Vp"))
def compartment_model(
    events: Events,
    CL: Given,
    V: Given,
    ka: Given | None = None,
    Q: Given = (),
    Vp: Given = (),
    *,
    lag: ByCompartment = None,
    bioavailability: ByCompartment = None,
    rate: ByCompartment = None,
    duration: ByCompartment = None,
    covariates: Literal["next", "previous"] = "next",
) -> TensorVariable:
    """Give the central concentration at each observation, in closed form.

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
    lag, bioavailability : dict, optional
        By compartment: the delay of its doses, and the fraction of them that arrives.
    rate, duration : dict, optional
        By compartment: for its doses with RATE -1, and with RATE -2.
    covariates : {"next", "previous"}
        Whose parameters hold between two rows: the next row's, as in NONMEM, or the previous row's, as in Monolix.

    Returns
    -------
    TensorVariable
        One value for each row of ``events.observations``. An impossible estimate, such as a negative clearance or lag,
        gives that subject NaN, which rejects it.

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
    system = Mammillary(ka is not None, len(flows))
    varying = any(p.by_row for p in parameters.values())
    course = plan(events, system.size, varying, lag=lag, bioavailability=bioavailability, rate=rate, duration=duration)
    closed = (course.columns["kind"] == OFF) & (course.columns["compartment"] >= system.depot)
    if closed.any():
        message = "compartment_model can turn off only the depot. Use a reset (EVID 3), or pk.ode."
        raise row_error(events, course.row[closed.argmax()], "CMT", message)
    return solve(events, course, system, parameters, covariates)[0]
