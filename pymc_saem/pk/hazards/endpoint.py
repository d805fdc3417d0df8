"""An endpoint whose rows are events, or times at which there had been none."""

from collections.abc import Callable, Hashable, Mapping

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_saem.errors import ModelError
from pymc_saem.pk.calls import replayable
from pymc_saem.pk.endpoints import endpoint_rows
from pymc_saem.pk.events import Events
from pymc_saem.pk.hazards.process import Process
from pymc_saem.pk.hazards.records import FIELDS, read_watch
from pymc_saem.pk.hazards.solution import Hazard
from pymc_saem.pk.hazards.system import solved_hazard
from pymc_saem.pk.hazards.variable import event_times
from pymc_saem.pk.solving.parameters import Given, check_events


@replayable(settings=("endpoint", "repeated", "interval"))
def time_to_event(
    name: str,
    events: Events,
    hazard: Callable[..., object],
    *,
    system: TensorVariable | None = None,
    parameters: Mapping[str, Given] | None = None,
    endpoint: Hashable = None,
    repeated: bool | int = False,
    interval: bool = False,
    entry: Given | None = None,
) -> TensorVariable:
    """Add times to events to the current model, as an observed variable that can be simulated.

    On the endpoint's rows, DV is 1 for an event and 0 for none. A subject's last such row ends its follow-up. For a
    table without DV the variable is not observed.

    Parameters
    ----------
    name : str
    events : Events
        From `read_events`.
    hazard : callable
        ``hazard(t, y, p)`` returns the hazard of one subject, as ``rhs`` in `ode` returns its derivatives. ``y`` has
        the states of the system, and ``p`` its parameters and those given here. A negative one counts as zero.
    system : optional
        What `ode` or `compartment_model` has returned. Without it, the hazard depends on ``t`` and ``p`` alone.
    parameters : dict, optional
        Further values for ``p``: each a scalar, one for each subject, or one for each row of ``events.table``.
    endpoint : optional
        The DVID whose rows to take.
    repeated : bool or int
        Whether a subject stays at risk after an event. A number is the most events that it can have.
    interval : bool
        Whether a row's DV counts the events since the subject's previous row, in place of marking their exact time.
    entry : optional
        The time from which the subjects, or each one, are at risk. By default that of a subject's first row.

    Returns
    -------
    TensorVariable
        For each subject, a ``time`` and an ``event``: 1, or 0 if follow-up ended first, at that time. The dims are
        ``{name}_subject`` and ``{name}_field``. Repeated events have ``{name}_number`` between them.

    Raises
    ------
    DataError
        If a row is no record of events, or has an event at a time when the subject is not at risk.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc as pm
    >>> from pymc_saem import pk
    >>> table = pd.DataFrame({"ID": [1, 1, 2, 2], "TIME": [0, 7, 0, 30], "AMT": [100, 0] * 2, "DV": [None, 1, None, 0]})
    >>> events = pk.read_events(table)
    >>> with pm.Model() as model:
    ...     conc = pk.compartment_model(events, CL=pm.LogNormal("CL", shape=2), V=10.0)
    ...     base = pm.HalfNormal("base")
    ...     relapse = pk.time_to_event("relapse", events, lambda t, y, p: base / (1 + y[0] / p["V"]), system=conc)
    >>> model.rvs_to_values[relapse].data.tolist()
    [[7.0, 1.0], [30.0, 0.0]]
    """
    check_events(events)
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ModelError(f"parameters must be a dict from names to values, not a {type(parameters).__name__}.")
    watch, records = read_watch(events, endpoint_rows(events, endpoint), entry, repeated, interval)
    solved, inputs = Hazard.of(solved_hazard(events, watch, hazard, system, parameters or {}))

    model = pm.modelcontext(None)
    numbers = {"number": range(1, watch.room + 1)} if watch.repeated else {}
    labels = {"subject": events.subjects[watch.subject], **numbers, "field": FIELDS}
    coords = {f"{model.name_for(name)}_{dim}": values for dim, values in labels.items()}
    model.add_coords(coords)
    return model.register_rv(event_times(Process(watch, solved), inputs), name, observed=records, dims=tuple(coords))
