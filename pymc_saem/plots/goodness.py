"""Observations against predictions, and residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from pymc_saem.diagnostics.columns import Rows, x_axis
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.outcomes import Outcome
from pymc_saem.diagnostics.residual_table import residual_table
from pymc_saem.errors import ModelError
from pymc_saem.model.compat import Result
from pymc_saem.plots import style

_AGAINST = {"IWRES": "IPRED", "CWRES": "PRED", "NPDE": "PRED"}
_NAMES = {"PRED": "population prediction (PRED)", "IPRED": "individual prediction (IPRED)"}


def observed_vs_predicted(
    idata: Result, model: Any = None, *, var_name: str | None = None, log: bool = False
) -> Figure:
    """Plot the observations against their population and individual predictions.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    var_name
        The observed variable. By default the first.
    log
        Use logarithmic axes, which leave out values that are not positive.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     figure = pymc_saem.plots.observed_vs_predicted(idata)
    """
    fitted = Fitted(idata, model)
    return draw_predicted(fitted, fitted.outcome(var_name), log)


def draw_predicted(fitted: Fitted, outcome: Outcome, log: bool = False) -> Figure:
    predicted = [outcome.centre(values) for values in (fitted.typical, fitted.individual)]
    figure, [axes] = style.grid(1, 2, (3.9, 3.7), sharex=True, sharey=True)
    for ax, label, f in zip(axes, _NAMES.values(), predicted, strict=True):
        shown = (f > 0) & (outcome.y > 0) if log else np.isfinite(f)
        style.points(ax, f[shown], outcome.y[shown], outcome.side[shown])
        style.trend(ax, f[shown], outcome.y[shown], censored=outcome.side[shown])
        both = np.concatenate([f[shown], outcome.y[shown]])
        ends = [both.min(), both.max()] if len(both) else []
        ax.plot(ends, ends, color=style.BLACK, linewidth=0.8, label="identity")
        ax.set(xlabel=label, xscale="log" if log else "linear", yscale="log" if log else "linear")
    axes[0].set_ylabel(f"observed {style.text(outcome.name)}")
    style.legend(figure)
    return figure


def residuals(
    idata: Result,
    model: Any = None,
    *,
    var_name: str | None = None,
    x: Any = None,
    n: int | None = None,
    random_seed: Any = None,
) -> Figure:
    """Plot IWRES, CWRES and NPDE against x, against the predictions, and against normal quantiles.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    var_name
        The observed variable. By default the first.
    x
        The name of a `pymc.Data` or of a dim, or a value for each observation. By default the model's time.
    n, random_seed
        As in `pymc_saem.residuals`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     figure = pymc_saem.plots.residuals(idata)
    """
    fitted = Fitted(idata, model)
    return draw_residuals(fitted, fitted.outcome(var_name), residual_table(fitted, n, random_seed), x)


def draw_residuals(fitted: Fitted, outcome: Outcome, table: pd.DataFrame, x: Any = None) -> Figure:
    axis, table = x_axis(fitted, Rows.of(fitted, outcome), x, outcome.rv), table[table["variable"] == outcome.name]
    if not (kinds := [kind for kind in _AGAINST if np.isfinite(table[kind]).any()]):
        raise ModelError(f"{outcome.name} has no residuals. Give its CustomDist a random= or dist= function.")
    figure, axes = style.grid(len(kinds), 3, (3.3, 2.5), sharey="row")
    for kind, row in zip(kinds, axes, strict=True):
        known = np.isfinite(table[kind].to_numpy())
        z, against = table[kind].to_numpy()[known], _AGAINST[kind]
        pairs = (style.text(axis.label), axis.values), (_NAMES[against], table[against].to_numpy())
        for ax, (label, values) in zip(row, pairs, strict=False):
            style.points(ax, values[known], z, outcome.side[known])
            style.trend(ax, values[known], z)
            for level in (-1.96, 0, 1.96):
                style.reference(ax, level, dashed=bool(level))
            ax.set_xlabel(label)
        expected = ndtri((np.arange(len(z)) + 0.5) / len(z))
        style.points(row[2], expected, np.sort(z))
        row[2].plot(expected[[0, -1]], expected[[0, -1]], color=style.BLACK, linewidth=0.8)
        row[2].text(0.04, 0.97, f"mean {z.mean():z.2f}, sd {z.std():.2f}", transform=row[2].transAxes, va="top", size=9)
        row[2].set_xlabel("standard normal quantile")
        row[0].set_ylabel(f"{kind} of {style.text(outcome.name, 20)}")
    style.legend(figure)
    return figure
