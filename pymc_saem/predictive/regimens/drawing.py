"""Some fitted subjects' predictions on a grid that is dense enough to draw."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm

from pymc_saem.errors import DataError, ModelError
from pymc_saem.model.compat import Result
from pymc_saem.pk.codes import DOSES
from pymc_saem.pk.events import Events
from pymc_saem.predictive import stored
from pymc_saem.predictive.distributions import Distribution
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.outcomes import Outcome
from pymc_saem.predictive.regimens import grids
from pymc_saem.predictive.regimens.design import calls_in, fitted_table, on_table
from pymc_saem.predictive.regimens.endpoints import fitted_positions
from pymc_saem.predictive.regimens.tables import SELECTORS

_POINTS = 300  # across a panel, about one for each pixel
_AFTER_DOSE = np.geomspace(1e-3, 1, 25)  # shares of the time to the next dose: a peak may be narrower than a pixel
_MOST_DOSES = 100  # in a panel. More are a blur
_BESIDE = 1e-9  # of the time, from an event
_SAME_PREDICTION = 1e-3  # of the highest. More rows change a solver's steps, but not by a line's width


def dense_curves(
    idata: Result,
    model: pm.Model,
    outcome: Outcome,
    x: np.ndarray,
    chosen: np.ndarray,
    levels: Sequence[tuple[Values, np.ndarray]],
) -> pd.DataFrame | None:
    """The columns ``subject``, ``line`` and ``x``, and one of predictions for each of ``levels``, numbered from 0.

    A level has the variables' values, and the prediction at the outcome's rows. None, unless the model is built on an
    event table, x is its TIME, and the curves pass through those predictions.
    """
    if not calls_in(outcome.variables):
        return None
    try:
        return _dense_curves(idata, model, outcome, x, chosen, levels)
    except (ModelError, DataError):  # something in the model has no value between the rows
        return None


def _dense_curves(
    idata: Result,
    model: pm.Model,
    outcome: Outcome,
    x: np.ndarray,
    chosen: np.ndarray,
    levels: Sequence[tuple[Values, np.ndarray]],
) -> pd.DataFrame | None:
    fitted = fitted_table(model)
    positions = fitted_positions(model, outcome.variables[0], fitted)
    if positions is None or not np.array_equal(fitted.observations["TIME"].to_numpy()[positions], x):
        return None
    shown = np.flatnonzero(np.isin(outcome.subject, chosen))
    shown_rows = fitted.observation_row[positions[shown]]
    rows = np.flatnonzero(np.isin(fitted.row_subject, fitted.row_subject[shown_rows]))
    regimen, order = grids.as_regimen(grids.some_rows(fitted, rows), fitted)
    own_rows = np.argsort(order)[np.searchsorted(rows, shown_rows)]
    samples = regimen.table.iloc[own_rows].assign(
        period=grids.periods(regimen)[own_rows], subject=outcome.subject[shown]
    )
    grid = _grid(regimen, samples)
    ahead = grids.looks_ahead(calls_in(outcome.variables))
    events, added = grids.with_observations(regimen, grid["period"].to_numpy(), grid, ahead)
    kept = np.setdiff1d(np.arange(len(events.observations)), added)[np.searchsorted(regimen.observation_row, own_rows)]

    design = on_table(idata, model, events, [outcome.name])
    forward = stored.forward_at_estimate(idata, design.model, [outcome.name])
    distribution = Distribution(forward, outcome.name)
    labels = design.model.coords[design.model.named_vars_to_dims[outcome.name][0]]
    curves = grid[["subject", "line"]].assign(x=grid["TIME"])
    for k, (values, known) in enumerate(levels):
        given = {name: design.moved(name, values[name]) for name in forward.variables if name != outcome.name}
        prediction = pd.Series(distribution.centre(forward.population | given)[0], labels)
        allowed = _SAME_PREDICTION * np.abs(known[shown]).max()
        if not np.allclose(prediction.reindex(kept), known[shown], rtol=0, atol=allowed):
            return None
        curves[k] = prediction.reindex(added).to_numpy()
    return curves


def _grid(regimen: Events, samples: pd.DataFrame) -> pd.DataFrame:
    """A line for each period and each thing that is measured, from the dose before its first sample to its last."""
    schedule = regimen.schedule()
    period_of_event = grids.periods(regimen)[schedule.row]
    is_dose = np.isin(schedule.evid, DOSES)
    keys = ["subject", "period", *(name for name in SELECTORS if name in samples)]
    lines = []
    for line, (key, own) in enumerate(samples.groupby(keys, dropna=False, observed=True)):
        labels = dict(zip(keys, key, strict=True))
        here = period_of_event == labels["period"]
        times = _times(own["TIME"].to_numpy(), np.unique(schedule.time[here & is_dose]), schedule.time[here])
        lines.append(pd.DataFrame({"TIME": times, "line": line, **labels}))
    return pd.concat(lines, ignore_index=True)


def _times(samples: np.ndarray, doses: np.ndarray, events: np.ndarray) -> np.ndarray:
    start = doses[doses <= samples.min()].max(initial=events.min())
    end = samples.max()
    doses = doses[(doses >= start) & (doses < end)][:_MOST_DOSES]
    after_doses = doses[:, None] + np.diff(doses, append=end)[:, None] * _AFTER_DOSE
    # A row at an event's time follows it, so the curve needs another just before.
    events = np.unique(events[(events > start) & (events <= end)])
    beside = events[:, None] + _BESIDE * np.abs(events)[:, None] * [-1, 1]
    times = np.concatenate([np.linspace(start, end, _POINTS), after_doses.ravel(), beside.ravel()])
    return np.unique(np.clip(times, start, max(start, end - _BESIDE * abs(end))))
