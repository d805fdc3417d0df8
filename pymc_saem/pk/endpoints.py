"""Which endpoint each observation measures."""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np

from pymc_saem.errors import ModelError
from pymc_saem.pk.events import Events, row_error


def endpoint_rows(events: Events, endpoint: Hashable) -> np.ndarray:
    """The positions in ``events.observations`` of one endpoint, or of all if it is None and the table has only one.

    An endpoint may have no rows, so that one model serves every part of a study.
    """
    table = events.observations
    present = table["DVID"].dropna().unique().tolist() if "DVID" in table else []
    if endpoint is None and len(present) <= 1:
        return np.arange(len(table))
    column = _column(events, "endpoint")
    if endpoint not in present:
        message = f"The table's endpoints are {present}, but endpoint is {endpoint!r}."
        misspelled = str(endpoint).casefold() in (str(name).casefold() for name in present)
        if endpoint is None or misspelled:
            raise ModelError(f"{message} Make one call for each.")
        warnings.warn(f"{message} Its variable has no rows.", stacklevel=4)
    return np.flatnonzero(column == endpoint)


def endpoint_index(events: Events, endpoints: Sequence[Hashable], argument: str) -> np.ndarray:
    """The position of each observation's DVID among the endpoints."""
    column = _column(events, argument)
    positions = {name: k for k, name in enumerate(endpoints)}
    index = np.array([positions.get(name, -1) for name in column])
    if (index < 0).any():
        at = index.argmin()
        message = f"{argument} has no endpoint {column[at]!r}, only {list(endpoints)}. Add it, or set MDV to 1."
        raise row_error(events, events.observation_row[at], "DVID", message)
    return index


def _column(events: Events, argument: str) -> np.ndarray:
    if "DVID" not in events.observations:
        raise ModelError(
            f"{argument} names an endpoint, but the table has no DVID. If another column, such as CMT, tells the "
            "endpoints apart, copy it to one named DVID."
        )
    return np.asarray(events.observations["DVID"], object)
