"""The visual predictive check."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_saem._util.checks import one_of, whole_number
from pymc_saem.diagnostics.binning import level_name, strata
from pymc_saem.diagnostics.columns import Column, Rows, column, potential_rows, x_axis
from pymc_saem.diagnostics.fitted import Fitted, generator
from pymc_saem.diagnostics.predictive_check import (
    MAX_CATEGORIES,
    PERCENTILES,
    UserSimulator,
    check_table,
    user_replicates,
)
from pymc_saem.model.compat import Result
from pymc_saem.plots import style
from pymc_saem.predictive.prediction import check_probability
from pymc_saem.predictive.simulation import warn_of_potentials


def vpc(
    idata: Result,
    model: Any = None,
    *,
    var_name: str | None = None,
    x: Any = None,
    by: Any = None,
    bins: int | Sequence[float] | None = None,
    correct: bool | str = False,
    kind: str | None = None,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
    prob: float = 0.9,
    log: bool = False,
    n: int = 500,
    observed: Any = None,
    simulator: UserSimulator | None = None,
    random_seed: Any = None,
) -> Figure:
    """Compare the data, bin by bin, with data sets simulated from the fit.

    Censored data get a panel for the fraction censored, counts one for the fraction of zeros, and categorical data one
    for each category. For event times see `survival`.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    var_name
        The observed variable. By default the first.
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
        ``"continuous"``, ``"count"`` or ``"categorical"``. By default it follows from the variable's law.
    quantiles
        Those of the data that are compared.
    prob
        The probability that a band covers its observed statistic, if the model is true.
    log
        Use a logarithmic y axis.
    n
        The number of simulated data sets.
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
    fitted, rng = Fitted(idata, model), generator(idata, random_seed)
    for q in quantiles:
        check_probability("Each of quantiles", q)
    check_probability("prob", prob)
    if kind is not None:
        one_of("kind", kind, ("continuous", "count", "categorical"))
    n = whole_number("n", n, 20)
    if simulator is None and observed is not None:
        raise ValueError("observed= goes with simulator=. To check other data, pass a model that holds them.")
    if simulator is None:
        sample = model_sample(fitted, var_name, x, n, rng)
    else:
        sample = _user_sample(fitted, var_name, x, observed, simulator, n, rng)
    return draw_check(compare(fitted, sample, by, bins, correct, kind, quantiles, prob), log)


@dataclass(frozen=True)
class Sample:
    name: str
    rows: Rows
    x: Column
    pool: np.ndarray  # (1 + replicates, rows), with the data first
    kind: str
    censored: dict[str, np.ndarray]  # masks of the pool


@dataclass(frozen=True)
class Check:
    sample: Sample
    table: pd.DataFrame
    strata: dict[str, np.ndarray]
    shown: np.ndarray  # the data, after any correction
    label: str
    prob: float


def model_sample(fitted: Fitted, var_name: Any, x: Any, n: int, rng: np.random.Generator) -> Sample:
    outcome = fitted.outcome(var_name)
    rows, law = Rows.of(fitted, outcome), outcome.law
    axis = x_axis(fitted, rows, x, outcome.rv)
    warn_of_potentials(fitted.idata, fitted.model)
    if law.interval:
        raise ValueError(f"{outcome.name} holds only rows that were chosen for being censored. Check their NPDE.")
    pool, censored = np.vstack([outcome.y, fitted.simulate(outcome, n, rng)]), {}
    if outcome.regions:
        (_, lower), (upper, _) = outcome.regions
        pool = np.clip(pool, lower, upper)
        masks = {"fraction below limit": pool <= lower, "fraction above limit": pool >= upper}
        censored = {name: mask for name, mask in masks.items() if mask.any()}
    categories = law.kind in ("BernoulliRV", "CategoricalRV") and pool.max() < MAX_CATEGORIES
    kind = "categorical" if categories else "count" if law.discrete else "continuous"
    return Sample(outcome.name, rows, axis, pool, kind, censored)


def _user_sample(
    fitted: Fitted, var_name: Any, x: Any, observed: Any, simulator: UserSimulator, n: int, rng: np.random.Generator
) -> Sample:
    if observed is None:
        outcome = fitted.outcome(var_name)
        name, rows, y, variable = outcome.name, Rows.of(fitted, outcome), outcome.y, outcome.rv
    else:
        name, data = var_name or getattr(observed, "name", None) or "observed", np.asarray(observed, float)
        row, variable = np.flatnonzero(~np.isnan(data)), None
        owners = [np.asarray(part.subject)[row] for part in potential_rows(fitted) if part.shape == (data.size,)]
        rows, y = Rows(data.shape, row, (), owners[0] if owners else None), data.ravel()[row]
    axis, pool = x_axis(fitted, rows, x, variable), [y]
    for replicate in user_replicates(fitted, simulator, n, rng):
        if np.shape(replicate) != rows.shape:
            raise ValueError(f"simulator must return the data's shape, {rows.shape}, not {np.shape(replicate)}.")
        pool.append(np.asarray(replicate, float).ravel()[rows.row])
        if not np.isfinite(pool[-1]).all():
            raise ValueError("simulator returned a value that is not finite, where the data have one.")
    values = np.stack(pool)
    whole = np.array_equal(values, values.round())
    kind = "continuous" if not whole else "categorical" if len(np.unique(values)) <= 6 else "count"
    return Sample(str(name), rows, axis, values, kind, {})


def compare(
    fitted: Fitted,
    sample: Sample,
    by: Any = None,
    bins: Any = None,
    correct: bool | str = False,
    kind: str | None = None,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
    prob: float = 0.9,
) -> Check:
    pool, kind, shares, correction = sample.pool, kind or sample.kind, dict(sample.censored), None
    groups = strata(None if by is None else column(fitted, sample.rows, by, "by"), pool.shape[1])
    if correct:
        form = one_of("correct", "proportional" if correct is True else correct, ("proportional", "additive"))
        if kind == "categorical":
            raise ValueError("Categories cannot be prediction-corrected. Stratify them with by=.")
        correction = form, fitted.outcome(sample.name).centre(fitted.typical)
    if kind == "count":
        shares["fraction of zeros"] = pool == 0
    elif kind == "categorical":
        if len(levels := np.unique(pool)) > MAX_CATEGORIES:
            raise ValueError(
                f"There are {len(levels)} categories, and the limit is {MAX_CATEGORIES}. Use kind='count'."
            )
        levels, quantiles = levels[1:] if len(levels) == 2 else levels, ()
        shares = {f"fraction with {style.text(sample.name, 12)} = {level_name(k)}": pool == k for k in levels}
    if not len(quantiles) and not shares:
        raise ValueError("quantiles is empty. Give at least one, such as (0.5,).")
    table, shown = check_table(pool, sample.x.values, groups, bins, sorted(quantiles), shares, prob, correction)
    return Check(sample, table, groups, shown, "prediction-corrected " * bool(correct) + style.text(sample.name), prob)


def draw_check(check: Check, log: bool = False) -> Figure:
    table, sample = check.table, check.sample
    names = sorted(table["panel"].unique(), key=lambda name: name != PERCENTILES)
    titles = list(table["stratum"].unique())
    if names[0] != PERCENTILES and len(titles) == 1:
        figure, axes = style.panels(
            len(names), 3, (3.3, 2.7) if len(names) > 1 else (6.6, 3.8), sharex=True, sharey=True
        )
        cells = [(ax, titles[0], name) for ax, name in zip(axes, names, strict=True)]
    else:
        bands = -(-len(titles) // 4)
        across, heights = -(-len(titles) // bands), [1.8] * len(names)
        heights[0] = 3.6 if names[0] == PERCENTILES else 1.8
        size = 7.0 if across == 1 else 4.2 if across == 2 else 3.2, float(np.mean(heights))
        figure, cube = style.grid(
            bands * len(names), across, size, sharex=True, sharey="row", height_ratios=heights * bands
        )
        stacks = cube.reshape(bands, len(names), across).transpose(0, 2, 1).reshape(-1, len(names))
        for ax in stacks[len(titles) :].flat:
            ax.remove()
        cells = [
            (ax, t, name) for t, own in zip(titles, stacks, strict=False) for ax, name in zip(own, names, strict=True)
        ]
    for ax, title, name in cells:
        if name == PERCENTILES:
            rows = check.strata[title]
            censored = sum((mask[0, rows] for mask in sample.censored.values()), np.zeros(len(rows)))
            style.points(ax, sample.x.values[rows], check.shown[rows], censored, style.GREY)
            ax.set_yscale("log" if log else "linear")
        _draw_statistics(ax, table[(table["stratum"] == title) & (table["panel"] == name)])
        if len(titles) == 1 or ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            ax.set_ylabel(check.label if name == PERCENTILES else name, fontsize=10 if name == PERCENTILES else 9)
        ax.set_title(style.text(title) if name == names[0] else "", fontsize=10)
    figure.supxlabel(style.text(sample.x.label), fontsize=10)
    style.legend(figure, 3, f"Bands hold {100 * check.prob:g}% of the simulated data sets")
    return figure


def _draw_statistics(ax: Axes, table: pd.DataFrame) -> None:
    names = table["statistic"].unique()
    for name in names:
        own, outer = table[table["statistic"] == name], len(names) > 1 and name != "50%"
        what = "fraction" if own["panel"].iloc[0] != PERCENTILES else "median" if name == "50%" else name
        what = ", ".join(other for other in names if other != "50%") if outer else what
        colour, label = style.SKY if outer else style.ORANGE, f"simulated {what}"
        if len(own) > 1:
            ax.fill_between(own["x"], own["lower"], own["upper"], color=colour, alpha=0.45, linewidth=0.8, label=label)
        else:
            ax.vlines(own["x"], own["lower"], own["upper"], color=colour, alpha=0.4, linewidth=24, label=label)
        line: dict[str, Any] = {"linestyle": "--" if outer else "-", "linewidth": 1, "marker": "o", "markersize": 3}
        ax.plot(own["x"], own["observed"], color=style.BLACK, label=f"observed {what}", **line)
        if len(out := own[(own["observed"] < own["lower"]) | (own["observed"] > own["upper"])]):
            ring: dict[str, Any] = {"markerfacecolor": "none", "markersize": 8, "markeredgewidth": 1.5}
            ax.plot(out["x"], out["observed"], "D", color=style.RED, label="outside its band", **ring)
