"""The forest plot of covariate effects."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from pymc_saem._util.checks import probability
from pymc_saem.diagnostics.covariate_data import Covariate, covariate, known_covariates
from pymc_saem.diagnostics.covariate_effects import Effects, covariate_effects
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.model.compat import Result
from pymc_saem.plots import style
from pymc_saem.plots.effects import Covariates
from pymc_saem.predictive import caveats

_EQUIVALENT = (0.8, 1.25)  # the ratios within which regulators take an effect for none
_MOST_ROWS = 80
_ROW = 0.5  # inches
_WIDTH = 6.4
_FACTORS = (1.25, 1.5, 2, 3, 5, 10, 100, 1e4)  # from one tick of a ratio to the next
_STEPS = 3  # of those, at most, across the axis


def forest(
    idata: Result,
    model: pm.Model | None = None,
    *,
    covariates: Covariates | None = None,
    var_names: str | Sequence[str] | None = None,
    prob: float = 0.95,
) -> Figure:
    """Plot how far each covariate moves a typical subject's parameters, with confidence intervals.

    The reference has each continuous covariate at its median, and any other at its commonest value. One covariate at a
    time is set to its 5th and 95th percentiles, or to each of its other values. A positive parameter is shown as a
    ratio to the reference's, and any other as a difference.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context. Deterministics may have been added to it.
    covariates
        Further covariates, as in `covariates`, where the model holds them only as plain arrays or transformed. Its
        `pymc.Data`, its measured covariates and the columns of its table are found unasked.
    var_names
        Random effects, Deterministics, parameters given to `pk`, or observed variables, which stand for their
        predictions. By default each parameter of the subjects that a covariate moves; or, with none, the predictions.
    prob
        The coverage of the intervals, which are by the delta method.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2], [8.1, 7.7], [5.9, 6.3]])
    >>> with pm.Model():
    ...     mean = pm.Flat("mean") + pm.Flat("beta") * pm.Data("treated", [0, 1, 0, 1, 0])
    ...     level = pm.LogNormal("level", mean, pm.HalfFlat("omega"))
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     figure = pymc_saem.plots.forest(pymc_saem.fit(progressbar=False))
    """
    fitted = Fitted(idata, model)
    prob = probability("prob", prob)
    effects = covariate_effects(fitted, all_covariates(fitted, covariates), var_names, prob)
    caveats.warn(effects.left_out, stacklevel=2)
    return draw_forest(effects, prob)


def all_covariates(fitted: Fitted, given: Covariates | None) -> list[Covariate]:
    """The user's come first, so an array that a named covariate explains too goes by the user's name."""
    if given is None:
        sources = {}
    elif isinstance(given, pd.DataFrame | Mapping):
        sources = {str(name): x for name, x in given.items()}
    else:
        several = isinstance(given, list | tuple) and all(isinstance(x, str) or hasattr(x, "name") for x in given)
        each = given if several else [given]
        sources = {x if isinstance(x, str) else str(getattr(x, "name", "covariate")): x for x in each}  # type: ignore[union-attr]
    own = [covariate(fitted, name, source) for name, source in sources.items()]
    return own + [x for x in known_covariates(fitted) if x.label not in sources]


def draw_forest(effects: Effects, prob: float) -> Figure:
    table = effects.table
    if len(table) > _MOST_ROWS:
        raise ValueError(f"There are {len(table)} effects, and one figure holds {_MOST_ROWS}. Choose with var_names.")
    panels = list(table.groupby("parameter", sort=False))
    heights = [len(rows) + 0.6 for _, rows in panels]
    size = _WIDTH, _ROW * (float(np.mean(heights)) + 0.8)
    figure, axes = style.grid(len(panels), 1, size, heights=heights)
    ratios = table.loc[table["ratio"].astype(bool), ["estimate", "lower", "upper"]].to_numpy(float)
    for (name, rows), [ax] in zip(panels, axes, strict=True):
        _draw_rows(ax, rows, prob)
        if rows["ratio"].iloc[0]:
            _ratio_axis(ax, ratios)
            ax.set_xlabel(f"{style.text(name)}: ratio to the reference")
        else:
            ax.axvline(0, color=style.BLACK, linewidth=0.8)
            ax.set_xlabel(f"{style.text(name)}: difference from the reference")
    reference = ", ".join(_setting(name, level) for name, level in effects.reference.items())
    style.legend(figure, title=f"Reference: {reference}")
    return figure


def _draw_rows(ax: Axes, rows: pd.DataFrame, prob: float) -> None:
    estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy(float).T
    places = -np.arange(len(rows))
    ax.hlines(places, lower, upper, color=style.BLUE, linewidth=2, label=f"{100 * prob:g}% interval")
    ax.plot(estimate, places, "o", color=style.BLUE, markersize=6, label="estimate")
    names = []
    for row in rows.itertuples():
        interval = f" ({row.lower:#.3g} to {row.upper:#.3g})" if row.lower < row.upper else ""
        names.append(f"{_setting(row.covariate, row.level)}\n{row.estimate:#.3g}{interval}")
    ax.set_yticks(places, names)
    ax.set_ylim(0.3 - len(rows), 0.7)


def _ratio_axis(ax: Axes, ratios: np.ndarray) -> None:
    """Logarithmic, and the same in every panel."""
    ends = np.log([np.nanmin(ratios, initial=_EQUIVALENT[0]), np.nanmax(ratios, initial=_EQUIVALENT[1])])
    ends += np.array([-0.08, 0.08]) * np.ptp(ends)
    factor = next((x for x in _FACTORS if np.ptp(ends) < (_STEPS + 1) * np.log(x)), _FACTORS[-1])
    ticks = float(factor) ** np.arange(-_STEPS - 1, _STEPS + 2)
    ax.axvspan(*_EQUIVALENT, color=style.GREY, alpha=0.18, linewidth=0, label="0.8 to 1.25")
    ax.axvline(1, color=style.BLACK, linewidth=0.8)
    ax.set_xscale("log")
    ax.set_xticks(ticks, [f"{x:.2g}" if x < 1 else f"{x:.3g}" for x in ticks])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlim(*np.exp(ends))


def _setting(name: str, level: object) -> str:
    return f"{style.text(name, 14)} = {style.text(f'{level:.4g}' if isinstance(level, float) else level, 12)}"
