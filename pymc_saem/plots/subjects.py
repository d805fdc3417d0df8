"""Each subject's data with its predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pymc_saem.diagnostics.columns import Column, Rows, copies, x_axis
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.outcomes import Outcome
from pymc_saem.model.compat import Result
from pymc_saem.plots import style
from pymc_saem.predictive.expressions import Values

_USUAL, _MOST = 12, 64
_STEPS = 12  # from one observation to the next


def individual_fits(
    idata: Result,
    model: Any = None,
    *,
    var_name: str | None = None,
    x: Any = None,
    subjects: Sequence[Any] | None = None,
    log: bool = False,
) -> Figure:
    """Plot some subjects' observations, with their individual and population predictions.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    var_name
        The observed variable. By default the first.
    x
        The name of a `pymc.Data` or of a dim, or a value for each observation. By default the model's time.
    subjects
        Up to 64 labels. By default 12, evenly spread over the data.
    log
        Use a logarithmic y axis.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     figure = pymc_saem.plots.individual_fits(idata, subjects=[0, 2])
    """
    fitted = Fitted(idata, model)
    return draw_fits(fitted, fitted.outcome(var_name), x, subjects, log)


def draw_fits(fitted: Fitted, outcome: Outcome, x: Any = None, subjects: Any = None, log: bool = False) -> Figure:
    axis = x_axis(fitted, Rows.of(fitted, outcome), x, outcome.rv)
    (dim, labels), present = fitted.reading.subject_axis, np.unique(outcome.subject)
    chosen = _chosen(labels, present, subjects)
    order = np.lexsort([axis.values, outcome.subject])
    following = np.arange(len(order))
    following[order[:-1]] = np.where(np.diff(outcome.subject[order]) == 0, order[1:], order[:-1])
    curves = [_curve(fitted, outcome, axis, following, values) for values in (fitted.typical, fitted.individual)]
    figure, axes = style.panels(len(chosen), 4 if len(chosen) <= 24 else 6, (2.6, 1.9), sharex=True, sharey=True)
    for ax, subject in zip(axes, chosen, strict=True):
        rows = order[outcome.subject[order] == subject]
        typical, own = ([part[rows].ravel() for part in curve] for curve in curves)
        lone: dict[str, Any] = {"marker": "_", "markersize": 12} if np.ptp(axis.values[rows]) == 0 else {}
        ax.plot(*typical, color=style.GREY, linestyle="--", label="population (PRED)", **lone)
        ax.plot(*own, color=style.BLUE, label="individual (IPRED)", **lone)
        style.points(ax, axis.values[rows], outcome.y[rows], outcome.side[rows], style.BLACK)
        ax.set_title(style.text(f"{dim} {labels[subject]}", 28), fontsize=10)
        ax.set_yscale("log" if log else "linear")
    some = f" ({len(chosen)} of {len(present):,} subjects shown)" * (len(chosen) < len(present))
    figure.supxlabel(style.text(axis.label) + some, fontsize=10)
    figure.supylabel(style.text(outcome.name), fontsize=10)
    style.legend(figure)
    return figure


def _chosen(labels: np.ndarray, present: np.ndarray, subjects: Any) -> np.ndarray:
    if subjects is None:
        return present[np.linspace(0, len(present) - 1, min(len(present), _USUAL)).round().astype(int)]
    wanted = list(subjects) if pd.api.types.is_list_like(subjects) else [subjects]
    if not 0 < len(wanted) <= _MOST:
        raise ValueError(f"subjects must name from 1 to {_MOST} subjects, not {len(wanted)}.")
    known = dict(zip(labels[present].tolist(), present, strict=True))
    if unknown := [label for label in wanted if label not in known]:
        raise ValueError(f"No subject {unknown[0]!r} has observations. The labels are such as {next(iter(known))!r}.")
    return np.array([known[label] for label in wanted])


def _curve(
    fitted: Fitted, outcome: Outcome, x: Column, following: np.ndarray, values: Values
) -> tuple[np.ndarray, np.ndarray]:
    """x and the prediction on the way from each row to the following one: both (rows, steps).

    The model is run with its x moved along. If the last step misses the following row's prediction, then other data
    change with x too, and the rows are joined by straight lines.
    """
    rows, known = Rows.of(fitted, outcome), outcome.centre(values)
    leaves = copies(fitted, rows, x, outcome.rv) if outcome.law.has_formula else []

    def at(share: float) -> tuple[np.ndarray, np.ndarray]:
        moved, data = x.values + share * (x.values[following] - x.values), {}
        for leaf in leaves:
            data[leaf] = np.array(fitted.reading.tracer(leaf), float)
            places = rows.spread(np.arange(data[leaf].size).reshape(data[leaf].shape))
            data[leaf].flat[np.asarray(places)] = moved
        return moved, outcome.rows(outcome.law.centre_with(values, data))[0]

    try:
        smooth = bool(leaves) and np.allclose(at(1)[1], known[following], rtol=1e-6, atol=0)
    except (IndexError, TypeError):  # x serves as an index
        smooth = False
    steps = [(x.values, known), *(at(k / _STEPS) for k in range(1, _STEPS) if smooth)]
    return np.stack([step[0] for step in steps], axis=1), np.stack([step[1] for step in steps], axis=1)
