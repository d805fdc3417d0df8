"""The usual models of residual error, with the censoring that a table states."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_saem.errors import ModelError
from pymc_saem.pk.endpoints import endpoint_rows
from pymc_saem.pk.events import Events, error_at
from pymc_saem.pk.solving.parameters import Values, as_values, check_events, is_symbolic


def error_model(
    name: str,
    events: Events,
    prediction: Any,
    *,
    additive: Any = None,
    proportional: Any = None,
    exponential: Any = None,
    endpoint: Any = None,
) -> TensorVariable:
    """Add the table's DV to the current model as an observed variable, censored where CENS says so.

    The variable is a `pymc.Normal` or a `pymc.LogNormal`, inside a `pymc.Censored` if any row is censored. Its
    dimension, ``{name}_observation``, holds positions in ``events.observations``. Censored rows that have a LIMIT go to
    a second variable, ``{name}_interval``. For a table without DV the variable is not observed.

    Parameters
    ----------
    name : str
    events : Events
        From `read_events`.
    prediction
        One value for each row of ``events.observations``.
    additive, proportional : optional
        The standard deviation is ``sqrt(additive**2 + (proportional * prediction)**2)``; give either or both. Each is a
        scalar, one value for each subject, or one for each row of ``events.observations``.
    exponential : optional
        In place of those, the standard deviation of ``log(DV)`` about ``log(prediction)``.
    endpoint : optional
        The DVID whose rows to take. A table with several needs a call for each.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc as pm
    >>> from pymc_saem import pk
    >>> table = pd.DataFrame({"ID": 1, "TIME": [0, 1, 48], "AMT": [100, 0, 0], "DV": [".", "9.3", "<0.5"]})
    >>> events = pk.read_events(table)
    >>> with pm.Model() as model:
    ...     conc = pk.compartment_model(events, CL=pm.LogNormal("CL"), V=10.0)
    ...     y = pk.error_model("y", events, conc, additive=0.1, proportional=pm.HalfNormal("b"))
    >>> model.observed_RVs
    [y]
    """
    check_events(events)
    if (exponential is None) == (additive is None and proportional is None):
        raise ModelError(f"The error of {name} needs additive=, proportional= or both, or else exponential= alone.")
    values, shape = as_values("prediction", prediction)
    if shape != (len(events.observations),):
        raise ModelError(
            f"prediction has shape {shape}, but the table has {len(events.observations)} observations. "
            "Give one value for each of them, of all endpoints; endpoint= picks the rows."
        )
    rows = endpoint_rows(events, endpoint)
    given = {"additive": additive, "proportional": proportional, "exponential": exponential}
    scales = {kind: _scale(events, kind, x) for kind, x in given.items() if x is not None}
    logged = exponential is not None

    def moments(rows: np.ndarray) -> tuple[TensorVariable, TensorVariable]:
        f = pt.as_tensor(values)[rows]
        sds = [(x[rows] if x.ndim else x) * (abs(f) if kind == "proportional" else 1) for kind, x in scales.items()]
        return pt.log(f) if logged else f, sds[0] if len(sds) == 1 else pt.sqrt(sds[0] ** 2 + sds[1] ** 2)

    law, table = pm.LogNormal if logged else pm.Normal, events.observations.iloc[rows]
    dv, cens, limit = _column(table, "DV"), np.nan_to_num(_column(table, "CENS")), _column(table, "LIMIT")
    if np.isnan(dv).all():
        return law(name, *moments(rows), dims=_dimension(name, rows))
    if logged and (dv <= 0).any():
        message = "exponential error needs a positive value. Censor the row, set MDV to 1, or use additive=."
        raise error_at(events.source, events.row_line[events.observation_row[rows[(dv <= 0).argmax()]]], "DV", message)

    bounded = (cens != 0) & np.isfinite(limit) & ((limit > 0) | (not logged))
    if bounded.any():
        ends = np.sort([dv[bounded], limit[bounded]], axis=0)
        label = name if bounded.all() else f"{name}_interval"
        variable = pm.CustomDist(
            label,
            *moments(rows[bounded]),
            *(np.log(ends) if logged else ends),
            logp=_log_probability_between,
            random=_draw_lognormal if logged else _draw_normal,
            observed=dv[bounded],
            dims=_dimension(label, rows[bounded]),
        )
        if bounded.all():
            return variable
    rows, dv, cens, lloq = (x[~bounded] for x in (rows, dv, cens, _column(table, "LLOQ")))
    keywords = {"observed": dv, "dims": _dimension(name, rows)}
    if not cens.any():
        return law(name, *moments(rows), **keywords)
    lower, upper = _limits(dv, cens == 1, lloq), _limits(-dv, cens == -1, np.full(len(dv), np.nan))
    return pm.Censored(name, law.dist(*moments(rows)), lower, None if upper is None else -upper, **keywords)


def _column(table: pd.DataFrame, name: str) -> np.ndarray:
    return table[name].to_numpy(float) if name in table else np.full(len(table), np.nan)


def _dimension(name: str, rows: np.ndarray) -> str:
    model = pm.modelcontext(None)
    model.add_coord(dimension := f"{model.name_for(name)}_observation", rows)
    return dimension


def _scale(events: Events, name: str, value: Any) -> Values:
    """A scalar, or one value for each observation."""
    values, shape = as_values(name, value)
    if not is_symbolic(values) and not (np.isfinite(values) & (values >= 0)).all():
        raise ModelError(f"{name} is a standard deviation, and must be zero or positive.")
    subject, subjects = events.observation_subject, len(events.subjects)
    if shape == subject.shape == (subjects,) and (subject != np.arange(subjects)).any():
        raise ModelError(f"{name} could be by subject or by observation: there are {subjects} of each. Use pm.Normal.")
    if shape not in ((), subject.shape, (subjects,)):
        raise ModelError(
            f"{name} has shape {shape}. Give one value, one for each of the {subjects} subjects, or one for each of "
            f"the {len(subject)} observations."
        )
    return values[subject] if shape == (subjects,) else values


def _limits(dv: np.ndarray, censored: np.ndarray, stated: np.ndarray) -> np.ndarray | None:
    """Each row's lower limit. A measured row's leaves its density alone, but lets simulations be censored like data."""
    if not censored.any():
        return None
    common = np.unique(dv[censored])
    assumed = np.where(np.isnan(stated), common[0] if len(common) == 1 else -np.inf, stated)
    return np.where(censored, dv, np.where(assumed < dv, assumed, -np.inf))


def _log_probability_between(value: Any, mean: Any, sd: Any, low: Any, high: Any) -> TensorVariable:
    """Reflected into the lower tail, where the normal distribution function keeps its digits."""
    centre, half = -abs((low + high) / 2 - mean) / sd, (high - low) / 2 / sd
    near, far = _log_cdf(centre + half), _log_cdf(centre - half)
    return near + pt.log1mexp(far - near)


def _log_cdf(z: TensorVariable) -> TensorVariable:
    """Each branch sees only its own range, so that the one not taken cannot make the gradient NaN."""
    below, above = (pt.switch(side, z, 0) / np.sqrt(2) for side in (z < 0, z >= 0))
    return pt.switch(z < 0, pt.log(pt.erfcx(-below) / 2) - below**2, pt.log1p(-pt.erfc(above) / 2))


def _draw_normal(mean: Any, sd: Any, low: Any, high: Any, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    return np.asarray(rng.normal(mean, sd, size))


def _draw_lognormal(mean: Any, sd: Any, low: Any, high: Any, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    return np.asarray(rng.lognormal(mean, sd, size))
