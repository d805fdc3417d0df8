"""The visual predictive check."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from pymc_saem._util.checks import one_of, probability, whole_number
from pymc_saem._util.seeds import RandomSeed
from pymc_saem.diagnostics.columns import Source, Sources
from pymc_saem.diagnostics.fitted import Fitted, generator
from pymc_saem.diagnostics.following import Followed
from pymc_saem.diagnostics.predictive_check import (
    LEAST_SIMULATIONS,
    PERCENTILES,
    Check,
    UserSimulator,
    compare,
    model_sample,
    user_replicates,
    user_sample,
)
from pymc_saem.model.compat import Result
from pymc_saem.plots import style
from pymc_saem.predictive import caveats
from pymc_saem.predictive.chains import Previous

_WIDTHS = (7.0, 4.2, 3.2, 3.2)  # of a panel in inches, with one to four strata side by side
_HEIGHT = 1.8  # of a panel of fractions; one of percentiles is twice as high
_MEDIAN = "50%"


def vpc(
    idata: Result,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    x: Sources | None = None,
    by: Source | None = None,
    bins: int | Sequence[float] | None = None,
    correct: bool | str = False,
    kind: str | None = None,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
    prob: float = 0.9,
    log: bool = False,
    n: int = 500,
    dropout: str | Sequence[str] | None = None,
    previous: Previous | None = None,
    observed: ArrayLike | None = None,
    simulator: UserSimulator | None = None,
    random_seed: RandomSeed = None,
) -> Figure:
    """Compare the data, bin by bin, with data sets simulated from the fit.

    Censored data get a panel for the fraction censored, counts one for the fraction of zeros, and categorical data one
    for each category. For event times see `survival`.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    var_name
        The observed variable. By default the first that is no covariate.
    x
        The name of a `pymc.Data` or of a dim, or a value for each observation. By default the model's time.
    by
        Stratify by a name in the model, or by a value for each observation or subject. Numbers with more than six
        distinct values are cut into thirds.
    bins
        A count, or the edges. By default planned times get a bin each, and others bins of similar counts.
    correct
        Prediction correction: True or ``"proportional"``, or ``"additive"`` for data on a log scale.
    kind
        ``"continuous"``, ``"count"`` or ``"categorical"``. By default it follows from the variable's distribution.
    quantiles
        Those of the data that are compared.
    prob
        The probability that a band covers its observed statistic, if the model is true.
    log
        Use a logarithmic y axis.
    n
        The number of simulated data sets.
    dropout
        The observed variable or Potential that records when subjects left, if it depends on the random effects. Each
        simulated subject is then one who would have left as the real one did. By default an observed variable that is
        seen to end the rows; ``[]`` for none.
    previous
        For a Markov model, the `pymc.Data` that holds each row's previous observation, or a list of such names. Each
        row is then drawn from the simulated ones before it. If an array holds a curved function of a count or of a
        real value, give that too: ``{"lag": np.log1p}``. By default those that are seen to; ``[]`` for none.
    observed, simulator
        For a likelihood that PyMC cannot simulate: the data, and a function ``simulator(values, rng)`` that returns
        an array of their shape. ``values`` has the estimates, new random effects and the Deterministics, by name.
    random_seed
        As in `fit`. By default the fit's own.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     figure = pymc_saem.plots.vpc(idata, n=100)
    """
    fitted = Fitted(idata, model)
    rng = generator(idata, random_seed)
    for q in quantiles:
        probability("Each of quantiles", q)
    probability("prob", prob)
    if kind is not None:
        one_of("kind", kind, ("continuous", "count", "categorical"))
    n = whole_number("n", n, LEAST_SIMULATIONS)
    if simulator is not None and (dropout is not None or previous is not None):
        raise ValueError("dropout= and previous= are for the model's own simulations. Leave them out with simulator=.")
    if simulator is not None:
        sample = user_sample(fitted, var_name, x, observed, user_replicates(fitted, simulator, n, rng))
    elif observed is None:
        followed = Followed.named(fitted, dropout, previous)
        sample = model_sample(fitted, fitted.outcome(var_name), x, n, rng, followed.simulate)
    else:
        raise ValueError("observed= goes with simulator=. To check other data, pass a model that holds them.")
    caveats.warn(sample.caveats, stacklevel=2)
    sample = replace(sample, kind=kind or sample.kind)
    return draw_check(compare(fitted, sample, by, bins, correct, quantiles, prob), log)


def draw_check(check: Check, log: bool = False) -> Figure:
    table = check.table
    names = sorted(table["panel"].unique(), key=lambda name: name != PERCENTILES)
    titles = list(table["stratum"].unique())
    figure, stacks = _layout(len(titles), names)
    for title, stack in zip(titles, stacks, strict=True):
        for name, ax in zip(names, stack, strict=True):
            if name == PERCENTILES:
                _draw_data(ax, check, check.strata[title], log)
            _draw_statistics(ax, table[(table["stratum"] == title) & (table["panel"] == name)])
            if len(titles) == 1 or ax.get_subplotspec().is_first_col():
                _label(ax, check, name)
        stack[0].set_title(style.text(title), fontsize=10)
    figure.supxlabel(style.text(check.sample.x.label), fontsize=10)
    style.legend(figure, 3, f"Bands hold {100 * check.prob:g}% of the simulated data sets")
    return figure


def _layout(strata: int, names: list[str]) -> tuple[Figure, np.ndarray]:
    """Axes, (strata, panels). A stratum's are one above the other, unless it is the only one and has only fractions."""
    if strata == 1 and names[0] != PERCENTILES:
        figure, axes = style.check_panels(len(names))
        return figure, np.array([axes])
    tiers, across = style.rows_and_columns(strata, len(_WIDTHS))
    heights = [2 * _HEIGHT if name == PERCENTILES else _HEIGHT for name in names]
    size = _WIDTHS[across - 1], float(np.mean(heights))
    figure, grid = style.grid(tiers * len(names), across, size, True, "row", heights * tiers)
    stacks = grid.reshape(tiers, len(names), across).transpose(0, 2, 1).reshape(-1, len(names))
    for ax in stacks[strata:].flat:
        ax.remove()
    return figure, stacks[:strata]


def _label(ax: Axes, check: Check, panel: str) -> None:
    if panel != PERCENTILES:
        ax.set_ylabel(style.text(panel, 32), fontsize=9)
        return
    correction = "prediction-corrected " if check.corrected else ""
    ax.set_ylabel(correction + style.text(check.sample.name), fontsize=10)


def _draw_data(ax: Axes, check: Check, rows: np.ndarray, log: bool) -> None:
    sample = check.sample
    censored = sum((mask[0, rows] for mask in sample.censored.values()), np.zeros(len(rows)))
    style.points(ax, sample.x.values[rows], check.shown[rows], censored, style.GREY)
    ax.set_yscale("log" if log else "linear")


def _draw_statistics(ax: Axes, table: pd.DataFrame) -> None:
    """The median, or a lone statistic, stands out. The outer percentiles share one entry in the legend."""
    names = table["statistic"].unique()
    for name in names:
        own = table[table["statistic"] == name]
        if own["panel"].iloc[0] != PERCENTILES:
            _draw_statistic(ax, own, "fraction", style.ORANGE, "-")
        elif name == _MEDIAN or len(names) == 1:
            _draw_statistic(ax, own, "median" if name == _MEDIAN else name, style.ORANGE, "-")
        else:
            _draw_statistic(ax, own, ", ".join(names[names != _MEDIAN]), style.SKY, "--")


def _draw_statistic(ax: Axes, table: pd.DataFrame, what: str, colour: str, line: str) -> None:
    band = table["x"], table["lower"], table["upper"]
    if len(table) > 1:
        ax.fill_between(*band, color=colour, alpha=0.45, linewidth=0.8, label=f"simulated {what}")
    else:
        ax.vlines(*band, color=colour, alpha=0.4, linewidth=24, label=f"simulated {what}")
    label = f"observed {what}"
    ax.plot(table["x"], table["observed"], f"o{line}", color=style.BLACK, linewidth=1, markersize=3, label=label)
    outside = table[(table["observed"] < table["lower"]) | (table["observed"] > table["upper"])]
    if len(outside):
        [marks] = ax.plot(outside["x"], outside["observed"], "D", color=style.RED, label="outside its band")
        marks.set(markerfacecolor="none", markersize=8, markeredgewidth=1.5)
