"""What the observations of a new table measure, and within which limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import DataError
from pymc_saem.model.observation import Limits, TableRows
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.pk.events import Events
from pymc_saem.predictive.regimens import operations
from pymc_saem.predictive.regimens.tables import SELECTORS

_SAME_LIMIT = 1e-5  # relative. A limit gives way a little to a value that is measured at it
_NO_LIMITS = (-np.inf, np.inf, -np.inf, np.inf)


def table_rows(x: Variable) -> TableRows | None:
    return getattr(x.tag, "table_rows", None)


def outcome_name(x: Variable) -> str:
    """The name that the user gave: rows that have a LIMIT are in a variable of their own."""
    rows = table_rows(x)
    return str(x.name) if rows is None else rows.outcome


def _parts(model: pm.Model, x: Variable) -> list[TableRows]:
    found = [table_rows(rv) for rv in model.observed_RVs if outcome_name(rv) == outcome_name(x)]
    return [rows for rows in found if rows is not None]


def fitted_positions(model: pm.Model, x: Variable, fitted: Events) -> np.ndarray | None:
    """The observations that a variable is of: all, an endpoint's, or those that it picks, as in ``f[is_plasma]``."""
    if table_rows(x) is not None:
        return np.sort(np.concatenate([rows.positions for rows in _parts(model, x)]))
    tracer = Tracer(Tape())
    everything = (len(fitted.observations),)
    shape = tracer(x).shape
    if shape == everything:
        return np.arange(len(fitted.observations))
    for y in ancestors([x]):
        is_vector = y.owner and operations.rearranges(y) and y.ndim == y.owner.inputs[0].ndim == 1
        if is_vector and tracer(y).shape == shape and tracer(y.owner.inputs[0]).shape == everything:
            positions = operations.positions(y, tracer)[0]
            if (np.diff(positions) > 0).all():
                return positions
    return None


def with_selectors(events: Events, model: pm.Model, wanted: Sequence[Variable], fitted: Events) -> Events:
    """An observation with no DVID or CMT has that of the fit's rows of the wanted variables, if they all have one."""
    positions = [fitted_positions(model, x, fitted) for x in wanted]
    own = [each for each in positions if each is not None]
    rows = fitted.observations.iloc[np.concatenate(own)] if own else fitted.observations
    table = events.table.copy()
    for name in SELECTORS:
        levels = rows[name].dropna().unique().tolist() if name in rows else []
        given = table[name] if name in table else pd.Series(0 if name == "CMT" else np.nan, table.index)
        unsaid = (given == 0 if name == "CMT" else given.isna()) & (table["EVID"] == 0)
        if len(levels) == 1 and unsaid.any():
            table[name] = given.astype(object).mask(unsaid, levels[0]).infer_objects()
        elif name == "DVID" and levels and unsaid.iloc[events.observation_row].any():
            raise DataError(
                f"events does not say which of the endpoints {levels} its observations are of. Give DVID, or name the "
                "observed variable of one endpoint."
            )
    return replace(events, table=table, observations=table.iloc[events.observation_row].reset_index(drop=True))


def censor(new: Variable, model: pm.Model, events: Events, positions: np.ndarray) -> list[str]:
    """Let a table with no DV be measured by the fit's assay, unless it states an LLOQ. Gives the caveats."""
    parts = _parts(model, model[new.name])
    arrays = np.concatenate([part.limits.arrays for part in parts], axis=1)
    stated = [x[np.isfinite(x)] for x in arrays]
    shared = all(np.allclose(x, x[:1], rtol=_SAME_LIMIT, atol=0) for x in stated)
    usual = [np.median(x) if shared and len(x) else default for x, default in zip(stated, _NO_LIMITS, strict=True)]
    limits = Limits(*(np.full(len(positions), x) for x in usual))
    if "LLOQ" in events.observations:
        lloq = events.observations["LLOQ"].to_numpy(float)[positions]
        lower = np.where(np.isnan(lloq), limits.lower, lloq)
        limits = replace(limits, lower=lower, floor=np.where(limits.floor < lower, limits.floor, -np.inf))
    TableRows(parts[0].outcome, positions, limits, True, parts[0].logged).attach(new)
    if shared or "LLOQ" in events.observations:
        return []
    return [f"The fit's rows of {new.name} have several limits, so the new ones are not censored. Give LLOQ in events."]
