"""Observations against predictions, and residuals."""

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from pymc_saem._util.seeds import RandomSeed
from pymc_saem.diagnostics.columns import Sources, x_axis
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.residual_table import residual_table
from pymc_saem.errors import ModelError
from pymc_saem.model.compat import Result
from pymc_saem.plots import style
from pymc_saem.predictive import caveats
from pymc_saem.predictive.outcomes import Outcome

_NORMAL_RANGE = 1.96  # holds 95% of standard normal residuals
_AGAINST = {"IWRES": "IPRED", "CWRES": "PRED", "NPDE": "PRED"}
_NAMES = {"PRED": "population prediction (PRED)", "IPRED": "individual prediction (IPRED)"}


def observed_vs_predicted(
    idata: Result, model: pm.Model | None = None, *, var_name: str | None = None, log: bool = False
) -> Figure:
    """Plot the observations against their population and individual predictions.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    var_name
        The observed variable. By default the first that is no covariate.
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
    predicted = [fitted.prediction(outcome, values) for values in (fitted.typical, fitted.individual)]
    figure, [axes] = style.grid(1, 2, (3.9, 3.7), sharex=True, sharey=True)
    scale = "log" if log else "linear"
    for ax, label, f in zip(axes, _NAMES.values(), predicted, strict=True):
        shown = (f > 0) & (outcome.y > 0) if log else np.isfinite(f)
        style.points(ax, f[shown], outcome.y[shown], outcome.side[shown])
        style.trend(ax, f[shown], outcome.y[shown], censored=outcome.side[shown])
        both = np.concatenate([f[shown], outcome.y[shown]])
        ends = [both.min(), both.max()] if len(both) else []
        ax.plot(ends, ends, color=style.BLACK, linewidth=0.8, label="identity")
        ax.set(xlabel=label, xscale=scale, yscale=scale)
    axes[0].set_ylabel(f"observed {style.text(outcome.name)}")
    style.legend(figure)
    return figure


def residuals(
    idata: Result,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    x: Sources | None = None,
    n: int | None = None,
    random_seed: RandomSeed = None,
) -> Figure:
    """Plot IWRES, CWRES and NPDE against x, against the predictions, and against normal quantiles.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    var_name
        The observed variable. By default the first that is no covariate.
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
    outcome = fitted.outcome(var_name)
    table, messages = residual_table(fitted, n, random_seed)
    caveats.warn(messages, stacklevel=2)
    return draw_residuals(fitted, outcome, table, x)


def draw_residuals(fitted: Fitted, outcome: Outcome, table: pd.DataFrame, x: Sources | None) -> Figure:
    axis = x_axis(fitted, outcome, x)
    table = table[table["variable"].isin([part.name for part in outcome.parts])]
    kinds = [kind for kind in _AGAINST if np.isfinite(table[kind]).any()]
    if not kinds:
        raise ModelError(f"{outcome.name} has no residuals. Give its CustomDist a random= or dist= function.")
    figure, axes = style.grid(len(kinds), 3, (3.3, 2.5), sharey="row")
    for kind, (by_x, by_prediction, by_quantile) in zip(kinds, axes, strict=True):
        known = np.isfinite(table[kind].to_numpy())
        z = table[kind].to_numpy()[known]
        side = outcome.side[known]
        prediction = _AGAINST[kind]
        _draw_against(by_x, style.text(axis.label), axis.values[known], z, side)
        _draw_against(by_prediction, _NAMES[prediction], table[prediction].to_numpy()[known], z, side)
        _draw_quantiles(by_quantile, z)
        by_x.set_ylabel(f"{kind} of {style.text(outcome.name, 20)}")
    style.legend(figure)
    return figure


def _draw_against(ax: Axes, label: str, x: np.ndarray, z: np.ndarray, side: np.ndarray) -> None:
    style.points(ax, x, z, side)
    style.trend(ax, x, z)
    style.reference(ax)
    for level in (-_NORMAL_RANGE, _NORMAL_RANGE):
        ax.axhline(level, color=style.GREY, linewidth=0.8, linestyle=":")
    ax.set_xlabel(label)


def _draw_quantiles(ax: Axes, z: np.ndarray) -> None:
    expected = ndtri((np.arange(len(z)) + 0.5) / len(z))
    style.points(ax, expected, np.sort(z))
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=style.BLACK, linewidth=0.8)
    style.note(ax, f"mean {z.mean():z.2f}, sd {z.std():.2f}")
    ax.set_xlabel("standard normal quantile")
