"""The visual predictive check for event times."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pymc_saem._util.checks import whole_number
from pymc_saem.diagnostics.binning import strata
from pymc_saem.diagnostics.columns import Rows, column, subject_column
from pymc_saem.diagnostics.fitted import Fitted, generator
from pymc_saem.diagnostics.kaplan_meier import Records, curve, follow_up
from pymc_saem.diagnostics.predictive_check import UserSimulator, band, user_replicates
from pymc_saem.errors import ModelError
from pymc_saem.model.compat import Result
from pymc_saem.plots import style
from pymc_saem.predictive.prediction import check_probability

_MOST_PANELS = 24


def survival(
    idata: Result,
    model: Any = None,
    *,
    var_name: str | None = None,
    by: Any = None,
    events: int | Sequence[int] = 1,
    prob: float = 0.9,
    n: int = 500,
    observed: Any = None,
    simulator: UserSimulator | None = None,
    random_seed: Any = None,
) -> Figure:
    """Compare the Kaplan-Meier curve of the data with those of data sets simulated from the fit.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    var_name
        An observed variable of event times, inside `pymc.Censored` if some are censored. By default the first.
    by
        Stratify by a name in the model, or by a value for each observation or subject. Numbers with more than six
        distinct values are cut into thirds.
    events
        With ``observed``, which of each subject's events to show: ``(1, 2, 3)`` gives a panel for each.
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
    ...     law = pm.LogNormal.dist(level[:, None], pm.HalfFlat("sigma"))
    ...     _ = pm.Censored("time", law, lower=None, upper=8, observed=times)
    ...     figure = pymc_saem.plots.survival(pymc_saem.fit(progressbar=False), n=100)
    """
    fitted, rng, n = Fitted(idata, model), generator(idata, random_seed), whole_number("n", n, 20)
    check_probability("prob", prob)
    numbers = [whole_number("events", k, 1) for k in (events if isinstance(events, Iterable) else [events])]
    if (observed is None) != (simulator is None):
        raise ValueError("Give both observed= and simulator=, or neither.")
    if simulator is None:
        if numbers != [1]:
            raise ValueError("events= needs observed= and simulator=. Split an observed variable's rows with by=.")
        outcome = fitted.outcome(var_name)
        label, (data, replicates) = outcome.name, model_records(fitted, var_name, n, rng)
        groups = strata(None if by is None else column(fitted, Rows.of(fitted, outcome), by, "by"), len(data.time))
    else:
        subjects = fitted.reading.subject_axis[1]
        label, data = "time", Records.of(observed, subjects, "observed")
        tables = user_replicates(fitted, simulator, n, rng)
        replicates = (Records.of(table, subjects, "simulator's result") for table in tables)
        groups = strata(None if by is None else subject_column(fitted, by, "by"), len(subjects))
    if not 0 < len(numbers) * len(groups) <= _MOST_PANELS:
        raise ValueError(f"events and by make {len(numbers) * len(groups)} panels. Ask for 1 to {_MOST_PANELS}.")
    return _draw(curves(data, replicates, numbers, groups, prob), label, prob)


@dataclass(frozen=True)
class Curves:
    title: str
    time: np.ndarray  # of the data, with a row for each unit
    event: np.ndarray
    grid: np.ndarray
    band: np.ndarray  # (lower, median, upper; grid)


def model_records(fitted: Fitted, var_name: Any, n: int, rng: np.random.Generator) -> tuple[Records, Iterator[Records]]:
    outcome = fitted.outcome(var_name)
    if (outcome.side == 1).any() or (outcome.y < 0).any() or outcome.law.interval:
        raise ModelError(f"{outcome.name} has negative or left-censored values, so it is no time to an event.")
    unit, event = np.arange(len(outcome.y)), outcome.side == 0
    limit = outcome.regions[1][0] if outcome.regions else np.full(len(unit), np.inf)
    pairs = zip(fitted.simulate(outcome, n, rng), follow_up(outcome.y, event, limit, n, rng), strict=True)
    return Records(unit, outcome.y, event), (Records(unit, np.minimum(t, end), t < end) for t, end in pairs)


def curves(
    data: Records, replicates: Iterable[Records], numbers: list[int], groups: dict[str, np.ndarray], prob: float
) -> list[Curves]:
    grid, simulated = np.linspace(0, data.time[np.isfinite(data.time)].max(), 300), []
    for records in replicates:
        reached = [records.to_event(number) for number in numbers]
        simulated.append([each.survival(units, grid) for each in reached for units in groups.values()])
    bands, found = iter(band(np.array(simulated), prob).swapaxes(0, 1)), []
    for number in numbers:
        own = data.to_event(number)
        for title, units in groups.items():
            rows, parts = np.isin(own.unit, units), [f"event {number}" * (numbers != [1]), title]
            found.append(Curves(", ".join(filter(None, parts)), own.time[rows], own.event[rows], grid, next(bands)))
    return found


def _draw(panels: list[Curves], label: str, prob: float) -> Figure:
    figure, axes = style.panels(len(panels), 3, (3.4, 2.9) if len(panels) > 1 else (6.6, 3.8), sharex=True, sharey=True)
    for ax, own in zip(axes, panels, strict=True):
        lower, median, upper = own.band
        name = f"simulated ({100 * prob:g}% band)"
        ax.fill_between(own.grid, lower, upper, color=style.SKY, alpha=0.5, linewidth=0, label=name)
        ax.plot(own.grid, median, color=style.BLUE, linestyle="--", linewidth=1, label="simulated median")
        times, levels = curve(own.time, own.event)
        levels, end = np.append(1, levels), min(own.time.max(initial=0), own.grid[-1])
        ax.step([0, *times, end], [*levels, levels[-1]], where="post", color=style.BLACK, label="observed")
        if len(ends := np.unique(own.time[~own.event])):
            heights = levels[np.searchsorted(times, ends, "right")]
            ax.plot(ends, heights, "|", color=style.BLACK, alpha=min(1, 50 / len(ends) + 0.1), label="censored")
        ax.set_title(style.text(own.title), fontsize=10)
        ax.set_ylim(-0.02, 1.02)
    figure.supxlabel(style.text(label), fontsize=10)
    figure.supylabel("fraction without the event", fontsize=10)
    style.legend(figure)
    return figure
