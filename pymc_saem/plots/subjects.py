"""Each subject's data with its predictions."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

from pymc_saem.diagnostics.columns import Column, Sources, copies, x_axis
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.model.compat import Result
from pymc_saem.plots import style
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.outcomes import Outcome
from pymc_saem.predictive.regimens.drawing import dense_curves
from pymc_saem.results.labels import match_labels

Subjects = Hashable | Iterable[Hashable]  # one label, or several

_USUAL = 12  # subjects, which fit on a screen
_MOST = 64
_NARROW = 24  # subjects up to which the figure has four columns, and not six
_STEPS = 12  # from one observation to the next
_BELOW_DATA = 3  # the factor by which a logarithmic axis may reach below its lowest row
_SAME_PREDICTION = 1e-6  # relative


def individual_fits(
    idata: Result,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    x: Sources | None = None,
    subjects: Subjects = None,
    log: bool = False,
) -> Figure:
    """Plot some subjects' observations, with their individual and population predictions.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    var_name
        The observed variable. By default the first that is no covariate.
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


def draw_fits(
    fitted: Fitted, outcome: Outcome, x: Sources | None, subjects: Subjects = None, log: bool = False
) -> Figure:
    axis = x_axis(fitted, outcome, x)
    dim, labels = fitted.reading.subject_axis
    present = np.unique(outcome.subject)
    chosen = present[_chosen(labels[present], subjects)]
    levels = [(values, fitted.prediction(outcome, values)) for values in (fitted.typical, fitted.individual)]
    curves = dense_curves(fitted.idata, fitted.model, outcome, axis.values, chosen, levels)
    if curves is None:
        curves = _between_rows(fitted, outcome, axis)
    else:
        at_rows = np.concatenate([outcome.y, *(known for _, known in levels)])
        curves[[0, 1]] = curves[[0, 1]].where(curves[[0, 1]] >= _floor(at_rows, log))

    figure, axes = style.panels(len(chosen), 4 if len(chosen) <= _NARROW else 6, (2.6, 1.9), sharey=True)
    for ax, subject in zip(axes, chosen, strict=True):
        for _, line in curves[curves["subject"] == subject].groupby("line"):
            at, typical, own = line[["x", 0, 1]].to_numpy().T
            marker = "_" if np.ptp(at) == 0 else ""  # a line through one point would not show
            ax.plot(
                at, typical, color=style.GREY, linestyle="--", marker=marker, markersize=12, label="population (PRED)"
            )
            ax.plot(at, own, color=style.BLUE, marker=marker, markersize=12, label="individual (IPRED)")
        rows = np.flatnonzero(outcome.subject == subject)
        rows = rows[np.argsort(axis.values[rows], kind="stable")]
        style.points(ax, axis.values[rows], outcome.y[rows], outcome.side[rows], style.BLACK)
        ax.set_title(style.text(f"{dim} {labels[subject]}", 28), fontsize=10)
        ax.set_yscale("log" if log else "linear")
    some = f" ({len(chosen)} of {len(present):,} subjects shown)" if len(chosen) < len(present) else ""
    figure.supxlabel(style.text(axis.label) + some, fontsize=10)
    figure.supylabel(style.text(outcome.name), fontsize=10)
    style.legend(figure)
    return figure


def _chosen(labels: np.ndarray, subjects: Subjects) -> np.ndarray:
    """Positions among the labels. A tuple is one label if some subject has it, and else several."""
    if subjects is None:
        return np.linspace(0, len(labels) - 1, min(len(labels), _USUAL)).round().astype(int)
    wanted: list[object] = [subjects]
    is_label = isinstance(subjects, tuple) and match_labels(labels, wanted)[0] >= 0
    if isinstance(subjects, Iterable) and pd.api.types.is_list_like(subjects) and not is_label:
        wanted = list(subjects)
    if not 0 < len(wanted) <= _MOST:
        raise ValueError(f"subjects must name from 1 to {_MOST} subjects, not {len(wanted)}.")
    found = match_labels(labels, wanted)
    if (found < 0).any():
        example = labels.tolist()[0]
        raise ValueError(f"No subject {wanted[found.argmin()]!r} has observations. The labels are such as {example!r}.")
    return found


def _floor(at_rows: np.ndarray, log: bool) -> float:
    """Below this a curve is not drawn: its logarithm rises from minus infinity, and would dwarf the data."""
    values = at_rows[np.isfinite(at_rows)]
    if log:
        return float(values[values > 0].min(initial=np.inf) / _BELOW_DATA)
    return float(min(0, values.min() - np.ptp(values)))


def _between_rows(fitted: Fitted, outcome: Outcome, x: Column) -> pd.DataFrame:
    """As `dense_curves`, for a model with no event table."""
    order = np.lexsort([x.values, outcome.subject])
    following = np.arange(len(order))
    following[order[:-1]] = np.where(np.diff(outcome.subject[order]) == 0, order[1:], order[:-1])
    typical, own = (_curve(fitted, outcome, x, following, values) for values in (fitted.typical, fitted.individual))
    steps = min(typical.shape[-1], own.shape[-1])
    subject = np.repeat(outcome.subject[order], steps)
    at, typical_values = typical[:, order, :steps].reshape(2, -1)
    return pd.DataFrame({"subject": subject, "line": 0, "x": at, 0: typical_values, 1: own[1, order, :steps].ravel()})


def _curve(fitted: Fitted, outcome: Outcome, x: Column, following: np.ndarray, values: Values) -> np.ndarray:
    """x and the prediction on the way from each row to the following one: (2, rows, steps).

    The model is run with its x moved along. If the last step misses the following row's prediction, then other data
    change with x too, and the rows are joined by straight lines.
    """
    distributions = fitted.distributions
    known = fitted.prediction(outcome, values)
    has_formula = all(distributions[rv.name].has_formula for rv in outcome.variables)
    leaves = copies(fitted, outcome, x) if has_formula else []

    def at(share: float) -> tuple[np.ndarray, np.ndarray]:
        moved = x.values + share * (x.values[following] - x.values)
        data = {}
        for leaf in leaves:
            data[leaf] = np.array(fitted.reading.tracer(leaf), float)
            places = outcome.rows.spread(np.arange(data[leaf].size).reshape(data[leaf].shape))
            data[leaf].flat[np.asarray(places)] = moved
        return moved, outcome.gather(lambda part: distributions[part.rv.name].centre_with(values, data))[0]

    try:
        smooth = bool(leaves) and np.allclose(at(1)[1], known[following], rtol=_SAME_PREDICTION, atol=0)
    except (IndexError, TypeError):  # x serves as an index
        smooth = False
    steps = [(x.values, known)]
    if smooth:
        steps += [at(k / _STEPS) for k in range(1, _STEPS)]
    return np.stack(steps, axis=-1)
