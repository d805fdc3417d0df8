"""The visual predictive check for event times."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_saem._util.checks import probability, whole_number
from pymc_saem._util.seeds import RandomSeed
from pymc_saem.diagnostics.binning import strata
from pymc_saem.diagnostics.columns import Source, column, subject_column
from pymc_saem.diagnostics.fitted import Fitted, generator
from pymc_saem.diagnostics.kaplan_meier import (
    Curves,
    Records,
    curves,
    event_variable,
    model_records,
    process_column,
    process_records,
)
from pymc_saem.diagnostics.predictive_check import LEAST_SIMULATIONS, UserSimulator, user_replicates
from pymc_saem.model.compat import Result
from pymc_saem.pk.hazards.follow_up import curve
from pymc_saem.plots import style
from pymc_saem.predictive import caveats

_MOST_PANELS = 24
_REPEATED_DIMS = 3  # subject, number and field
_SOLID_TICKS = 50  # more marks of censoring than this are drawn fainter, or they would hide the curve


def survival(
    idata: Result,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    by: Source | None = None,
    events: int | Sequence[int] = 1,
    prob: float = 0.9,
    n: int = 500,
    observed: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
    simulator: UserSimulator | None = None,
    random_seed: RandomSeed = None,
) -> Figure:
    """Compare the Kaplan-Meier curve of the data with those of data sets simulated from the fit.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    var_name
        A variable of `pk.time_to_event`; or an observed variable of event times, inside `pymc.Censored` if some are
        censored. By default the first.
    by
        Stratify by a name in the model, or by a value for each observation or subject. Numbers with more than six
        distinct values are cut into thirds.
    events
        Which of each subject's repeated events to show: ``(1, 2, 3)`` gives a panel for each.
    prob
        The probability that the band covers the curve at any one time, if the model is true.
    n
        The number of simulated data sets.
    observed, simulator
        For a likelihood in a Potential. ``observed`` is a DataFrame or a dict with ``time``, ``event`` (1, or 0 for the
        end of follow-up) and, if a subject has several rows, ``subject`` (its label). ``simulator(values, rng)``
        returns such a table, where ``values`` has the estimates, new random effects and the Deterministics, by name.
    random_seed
        As in `fit`. By default the fit's own.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> rng = np.random.default_rng(0)
    >>> times = np.minimum(rng.lognormal(rng.normal(1, 1, (30, 1)), 0.5, (30, 4)), 8)
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=30)
    ...     distribution = pm.LogNormal.dist(level[:, None], pm.HalfFlat("sigma"))
    ...     _ = pm.Censored("time", distribution, lower=None, upper=8, observed=times)
    ...     figure = pymc_saem.plots.survival(pymc_saem.fit(progressbar=False), n=100)
    """
    fitted = Fitted(idata, model)
    rng = generator(idata, random_seed)
    n = whole_number("n", n, LEAST_SIMULATIONS)
    probability("prob", prob)
    numbers = [whole_number("events", k, 1) for k in (events if isinstance(events, Iterable) else [events])]
    if (observed is None) != (simulator is None):
        raise ValueError("Give both observed= and simulator=, or neither.")
    rv = event_variable(fitted, var_name)
    if simulator is None and rv is not None:
        return draw_events(fitted, rv, n, rng, by, numbers, prob)
    if simulator is None:
        if numbers != [1]:
            raise ValueError(
                "events= needs observed= and simulator=, or pk.time_to_event. Split this variable's rows with by=."
            )
        outcome = fitted.outcome(var_name)
        label = outcome.name
        data, replicates = model_records(fitted, outcome, n, rng)
        groups = strata(None if by is None else column(fitted, outcome.rows, by, "by"), len(data.time))
        caveats.warn(fitted.caveats(outcome), stacklevel=2)
    else:
        subjects = fitted.reading.subject_axis[1]
        label = "time"
        data = Records.of(observed, subjects, "observed")
        tables = user_replicates(fitted, simulator, n, rng)
        replicates = (Records.of(table, subjects, "simulator's result") for table in tables)
        groups = strata(None if by is None else subject_column(fitted, by, "by"), len(subjects))
    _require_few(numbers, groups)
    return _figure(curves(data, replicates, numbers, groups, prob), label, prob)


def draw_events(
    fitted: Fitted,
    rv: Variable,
    n: int,
    rng: np.random.Generator,
    by: Source | None = None,
    numbers: Sequence[int] = (1,),
    prob: float = 0.9,
) -> Figure:
    """`survival`, for a variable of `pk.time_to_event`."""
    if set(numbers) - {1} and rv.ndim < _REPEATED_DIMS:
        raise ValueError(f"events= needs repeated events, and {rv.name} has one for each subject at most.")
    groups = strata(None if by is None else process_column(fitted, rv, by), rv.type.shape[0])
    _require_few(numbers, groups)
    data, replicates = process_records(fitted, rv, n, rng)
    return _figure(curves(data, replicates, list(numbers), groups, prob), f"time to {rv.name}", prob)


def _require_few(numbers: Sequence[int], groups: Mapping[str, np.ndarray]) -> None:
    count = len(numbers) * len(groups)
    if not 0 < count <= _MOST_PANELS:
        raise ValueError(f"events and by make {count} panels. Ask for 1 to {_MOST_PANELS}.")


def _figure(panels: list[Curves], label: str, prob: float) -> Figure:
    figure, axes = style.check_panels(len(panels))
    for ax, panel in zip(axes, panels, strict=True):
        _draw(ax, panel, prob)
    figure.supxlabel(style.text(label), fontsize=10)
    figure.supylabel("fraction without the event", fontsize=10)
    style.legend(figure)
    return figure


def _draw(ax: Axes, panel: Curves, prob: float) -> None:
    lower, median, upper = panel.band
    name = f"simulated ({100 * prob:g}% band)"
    ax.fill_between(panel.grid, lower, upper, color=style.SKY, alpha=0.5, linewidth=0, label=name)
    ax.plot(panel.grid, median, color=style.BLUE, linestyle="--", linewidth=1, label="simulated median")

    data = panel.data
    times, levels = curve(data.time, data.event)
    levels = np.append(1, levels)
    end = min(data.time.max(initial=0), panel.grid[-1])
    ax.step([0, *times, end], [*levels, levels[-1]], where="post", color=style.BLACK, label="observed")
    censored = np.unique(data.time[~data.event])
    if len(censored):
        alpha = min(1, _SOLID_TICKS / len(censored) + 0.1)
        ax.plot(censored, data.survival(censored), "|", color=style.BLACK, alpha=alpha, label="censored")
    ax.set_title(style.text(panel.title), fontsize=10)
    ax.set_ylim(-0.02, 1.02)
