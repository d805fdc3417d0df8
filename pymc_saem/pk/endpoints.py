"""Which endpoint each observation measures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_saem.errors import ModelError
from pymc_saem.pk.events import Events, error_at


def _column(events: Events, argument: str) -> np.ndarray:
    if "DVID" not in events.observations:
        raise ModelError(
            f"{argument} names an endpoint, but the table has no DVID. If another column, such as CMT, tells the "
            "endpoints apart, copy it to one named DVID."
        )
    return np.asarray(events.observations["DVID"], object)


def endpoint_rows(events: Events, endpoint: Any) -> np.ndarray:
    """The positions in ``events.observations`` of one endpoint, or of all if it is None and the table has only one."""
    table = events.observations
    present = table["DVID"].dropna().unique().tolist() if "DVID" in table else []
    if endpoint is None and len(present) <= 1:
        return np.arange(len(table))
    column = _column(events, "endpoint")
    if endpoint not in present:
        raise ModelError(f"The table's endpoints are {present}, but endpoint is {endpoint!r}. Make one call for each.")
    return np.flatnonzero(column == endpoint)


def endpoint_index(events: Events, endpoints: Sequence[Any], argument: str) -> np.ndarray:
    """The position of each observation's DVID among the endpoints."""
    column, positions = _column(events, argument), {name: k for k, name in enumerate(endpoints)}
    index = np.array([positions.get(name, -1) for name in column])
    if (index < 0).any():
        at = index.argmin()
        message = f"{argument} has no endpoint {column[at]!r}, only {list(endpoints)}. Add it, or set MDV to 1."
        raise error_at(events.source, events.row_line[events.observation_row[at]], "DVID", message)
    return index
