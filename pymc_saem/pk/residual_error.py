"""The usual models of residual error, with the censoring that a table states."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_saem.errors import ModelError
from pymc_saem.model.observation import TableRows, log_probability_between
from pymc_saem.pk.calls import replayable
from pymc_saem.pk.endpoints import endpoint_rows
from pymc_saem.pk.events import Events, error_at
from pymc_saem.pk.limits import table_limits
from pymc_saem.pk.solving.parameters import Values, as_values, check_events, is_symbolic


@replayable(settings=("endpoint",))
def error_model(
    name: str,
    events: Events,
    prediction: ArrayLike | TensorVariable,
    *,
    additive: ArrayLike | TensorVariable | None = None,
    proportional: ArrayLike | TensorVariable | None = None,
    exponential: ArrayLike | TensorVariable | None = None,
    endpoint: Hashable = None,
) -> TensorVariable:
    """Add the table's DV to the current model as an observed variable, censored where CENS says so.

    The variable is a `pymc.Normal` or a `pymc.LogNormal`, inside a `pymc.Censored` if any row has a limit. Its
    dimension, ``{name}_observation``, holds positions in ``events.observations``. Censored rows that have a LIMIT go to
    a second variable, ``{name}_interval``; the plots show both as one. For a table without DV the variable is not
    observed.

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
    error = _Error(pm.modelcontext(None).name_for(name), values, scales)

    table = events.observations.iloc[rows]
    dv = _column(table, "DV")
    if np.isnan(dv).all():
        return error.family(name, *error.moments(rows), dims=_dimension(name, rows))
    if error.logged and (dv <= 0).any():
        message = "exponential error needs a positive value. Censor the row, set MDV to 1, or use additive=."
        first = rows[(dv <= 0).argmax()]
        raise error_at(events.source, events.row_line[events.observation_row[first]], "DV", message)

    cens = np.nan_to_num(_column(table, "CENS"))
    limit = _column(table, "LIMIT")
    bounded = (cens != 0) & np.isfinite(limit)
    if error.logged:
        bounded &= limit > 0
    limits, known = table_limits(dv, cens, np.where(bounded, limit, np.nan), _column(table, "LLOQ"))

    def part(chosen: np.ndarray) -> TableRows:
        return TableRows(error.outcome, rows[chosen], limits.at(chosen), known, error.logged)

    if bounded.all():
        return _interval_variable(name, error, part(bounded), dv)
    if bounded.any():
        _interval_variable(f"{name}_interval", error, part(bounded), dv[bounded])
    return _ordinary_variable(name, error, part(~bounded), dv[~bounded])


@dataclass(frozen=True)
class _Error:
    """The distribution of the true values of DV."""

    outcome: str
    prediction: Values
    scales: dict[str, Values]  # by keyword

    @property
    def logged(self) -> bool:
        return "exponential" in self.scales

    @property
    def family(self) -> type[pm.Distribution]:
        return pm.LogNormal if self.logged else pm.Normal

    def moments(self, rows: np.ndarray) -> tuple[TensorVariable, TensorVariable]:
        """The mean and sd of some rows, on the scale where they are normal."""
        f = pt.as_tensor(self.prediction)[rows]
        sds = {kind: x[rows] if x.ndim else x for kind, x in self.scales.items()}
        if self.logged:
            return pt.log(f), sds["exponential"]
        if "proportional" not in sds:
            return f, sds["additive"]
        proportional = sds["proportional"] * abs(f)
        if "additive" not in sds:
            return f, proportional
        return f, pt.sqrt(sds["additive"] ** 2 + proportional**2)


def _ordinary_variable(name: str, error: _Error, rows: TableRows, dv: np.ndarray) -> TensorVariable:
    """Of the rows that are measured, or censored on one side."""
    moments = error.moments(rows.positions)
    keywords = {"observed": dv, "dims": _dimension(name, rows.positions)}
    if np.isfinite(rows.limits.arrays).any():
        # A row that is recorded beyond its interval is censored at its own value.
        limits = [np.minimum(rows.limits.lower, dv), np.maximum(rows.limits.upper, dv)]
        lower, upper = (x if np.isfinite(x).any() else None for x in limits)
        variable = pm.Censored(name, error.family.dist(*moments), lower, upper, **keywords)
    else:
        variable = error.family(name, *moments, **keywords)
    rows.attach(variable)
    return variable


def _interval_variable(name: str, error: _Error, rows: TableRows, dv: np.ndarray) -> TensorVariable:
    """Of the rows that lie between DV and LIMIT, which `pymc.Censored` cannot state."""
    ends = np.array(rows.limits.bounds(dv))
    variable = pm.CustomDist(
        name,
        *error.moments(rows.positions),
        *(np.log(ends) if error.logged else ends),
        logp=lambda value, *parameters: log_probability_between(*parameters),
        random=partial(_draw, rows),
        observed=dv,
        dims=_dimension(name, rows.positions),
    )
    rows.attach(variable)
    return variable


def _draw(
    rows: TableRows, mean: np.ndarray, sd: np.ndarray, *ends: np.ndarray, rng: np.random.Generator, size: Sequence[int]
) -> np.ndarray:
    values = rng.normal(mean, sd, size)
    return rows.limits.record(np.exp(values) if rows.logged else values)


def _column(table: pd.DataFrame, name: str) -> np.ndarray:
    return table[name].to_numpy(float) if name in table else np.full(len(table), np.nan)


def _dimension(name: str, rows: np.ndarray) -> str:
    model = pm.modelcontext(None)
    dimension = f"{model.name_for(name)}_observation"
    model.add_coord(dimension, rows)
    return dimension


def _scale(events: Events, name: str, value: ArrayLike | TensorVariable) -> Values:
    """A scalar, or one value for each observation."""
    values, shape = as_values(name, value)
    if not is_symbolic(values) and not (np.isfinite(values) & (values >= 0)).all():
        raise ModelError(f"{name} is a standard deviation, and must be zero or positive.")
    subject = events.observation_subject
    subjects = len(events.subjects)
    if shape == subject.shape == (subjects,) and (subject != np.arange(subjects)).any():
        raise ModelError(f"{name} could be by subject or by observation: there are {subjects} of each. Use pm.Normal.")
    if shape not in ((), subject.shape, (subjects,)):
        raise ModelError(
            f"{name} has shape {shape}. Give one value, one for each of the {subjects} subjects, or one for each of "
            f"the {len(subject)} observations."
        )
    return values[subject] if shape == (subjects,) else values
