"""The random effects against their fitted distributions, each other and covariates."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_saem.diagnostics.binning import MAX_STRATA, categories, is_continuous
from pymc_saem.diagnostics.columns import Column, Source, Sources, subject_column, subject_covariates
from pymc_saem.diagnostics.covariate_data import table_covariates
from pymc_saem.diagnostics.effects import Scores, effect_scores
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.errors import ModelError, listed
from pymc_saem.model.compat import Result
from pymc_saem.model.formulas import FormulaModel
from pymc_saem.plots import style
from pymc_saem.predictive.stored import Names

Covariates: TypeAlias = pd.DataFrame | Sources | Sequence[Source]

_MOST = 8  # panels along a side, beyond which they are too small to read
_LEAST_REACH = 3.5  # of an axis of normal scores
_LINE = 2  # points, which always lie on one, so that their correlation says nothing
_LEVEL_TICKS = 50  # characters in the names of categories, beyond which they are turned upright


def random_effects(
    idata: Result, model: pm.Model | None = None, *, var_names: str | Sequence[str] | None = None
) -> Figure:
    """Plot each random effect against its fitted distribution, and the effects in pairs.

    Each is standardised by that distribution: for a Normal or LogNormal that gives η / ω, net of covariates.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    var_names
        Random effects, or elements such as ``"eta[CL]"``. By default all. The first eight are shown.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     figure = pymc_saem.plots.random_effects(idata)
    """
    return draw_effects(Fitted(idata, model), var_names)


def covariates(
    idata: Result,
    model: pm.Model | None = None,
    *,
    covariates: Covariates | None = None,
    var_names: str | Sequence[str] | None = None,
) -> Figure:
    """Plot the random effects against covariates. A trend shows an effect that the model lacks.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    covariates
        Up to eight: a DataFrame or a dict, with a value for each subject or for each observation, or names of
        `pymc.Data` or of an event table's columns. A DataFrame indexed by the subjects' labels is matched by them. By
        default those of the model's data, measured covariates and columns that are constant within subjects.
    var_names
        Random effects, or elements such as ``"eta[CL]"``. By default all. The first eight are shown.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     figure = pymc_saem.plots.covariates(idata, covariates={"sex": ["F", "M", "F"]})
    """
    fitted = Fitted(idata, model)
    return draw_covariates(fitted, covariate_columns(fitted, covariates), var_names)


def _shown(scores: list[Scores]) -> tuple[list[Scores], str]:
    """The scores that fit in a figure, and its caption."""
    if not scores:
        raise ModelError("No random effect varies between the subjects.")
    caption = "standardised conditional draws (η / ω)"
    if len(scores) > _MOST:
        caption += f"; the first {_MOST} of {len(scores)}"
    return scores[:_MOST], caption


def draw_effects(fitted: Fitted, var_names: Names | None = None) -> Figure:
    scores, caption = _shown(effect_scores(fitted, var_names))
    figure, axes = style.grid(len(scores), len(scores), (2.3, 2.0) if len(scores) > 1 else (6, 3.4), sharex=True)
    reach = max(_LEAST_REACH, *(np.nanmax(np.abs(x.z)) + 0.2 for x in scores))
    for (i, j), ax in np.ndenumerate(axes):
        if j > i or scores[i].grouping != scores[j].grouping:
            ax.remove()
        elif j == i:
            _histogram(ax, scores[i], reach)
        else:
            _scatter(ax, *_paired(scores[j], scores[i]))
            ax.set(ylim=(-reach, reach), ylabel=style.text(scores[i].label, 22) if j == 0 else "")
    for column, effect in zip(axes.T, scores, strict=True):
        lowest = [ax for ax in column if ax in figure.axes][-1]
        lowest.set_xlabel(style.text(effect.label, 24))
        lowest.tick_params(labelbottom=True)
    figure.supxlabel(caption, fontsize=10)
    style.legend(figure)
    return figure


def _histogram(ax: Axes, effect: Scores, reach: float) -> None:
    line = np.linspace(-reach, reach, 200)
    ax.hist(effect.z.ravel(), 25, range=(-reach, reach), density=True, color=style.SKY, label="conditional draws")
    ax.plot(line, np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi), color=style.BLACK, label="fitted distribution")
    ax.set_title(style.text(effect.label, 24), fontsize=10)
    ax.set_ylabel("density")


def _paired(one: Scores, other: Scores) -> tuple[np.ndarray, np.ndarray, int]:
    """Element by element if they correspond, and else each subject's first element; and the number of subjects."""
    subjects, first, second = np.intersect1d(one.subject, other.subject, return_indices=True)
    if np.array_equal(one.subject, other.subject):
        return one.z.ravel(), other.z.ravel(), len(subjects)
    return one.z[:, first].ravel(), other.z[:, second].ravel(), len(subjects)


def _scatter(ax: Axes, x: np.ndarray, z: np.ndarray, subjects: int) -> None:
    known = np.isfinite(x) & np.isfinite(z)
    x = x[known]
    z = z[known]
    style.points(ax, x, z, label="_")
    style.reference(ax)
    style.trend(ax, x, z, int(np.clip(np.sqrt(subjects) / 2, 3, 8)))
    if len(x) > _LINE and np.ptp(x) and np.ptp(z):
        style.note(ax, f"r = {np.corrcoef(x, z)[0, 1]:z.2f}")


def _boxes(ax: Axes, effect: Scores, values: pd.Series) -> None:
    """One for each category of a covariate, with its number of subjects."""
    codes, levels = categories(values)
    groups = [effect.z[:, codes[effect.subject] == k].ravel() for k in range(len(levels))]
    median = {"color": style.RED, "linewidth": 1.8}
    ax.boxplot(groups, widths=0.5, manage_ticks=False, medianprops=median, flierprops={"markersize": 2})
    names = [f"{style.text(level, 12)}\n({np.sum(codes == k)})" for k, level in enumerate(levels)]
    ax.set_xticks(range(1, len(levels) + 1), names, rotation=90 if sum(map(len, names)) > _LEVEL_TICKS else 0)
    ax.set_xlim(0.4, len(levels) + 0.6)
    style.reference(ax)


def covariate_columns(fitted: Fitted, given: Covariates | None) -> list[Column]:
    of_table = {name: x for name, x in table_covariates(fitted).items() if name not in fitted.model.named_vars}

    def read(source: Source) -> Column:
        return subject_column(fitted, of_table.get(source, source) if isinstance(source, str) else source, "covariates")

    if given is None:
        return [*subject_covariates(fitted), *map(read, of_table)][:_MOST]
    if isinstance(given, pd.DataFrame | Mapping):
        found = [Column(str(k), subject_column(fitted, x, f"covariates[{k!r}]").values) for k, x in given.items()]
    elif isinstance(given, list | tuple) and all(isinstance(x, str) or hasattr(x, "name") for x in given):
        found = [read(x) for x in given]
    else:
        found = [read(given)]
    if len(found) > _MOST:
        raise ValueError(f"There are {len(found)} covariates, and one figure holds {_MOST}. Plot them in groups.")
    return found


def _of_subjects(fitted: Fitted, var_names: Names | None) -> list[Scores]:
    """A covariate has a value for each subject, and so none for the levels of a grouping that is crossed with them."""
    scores = effect_scores(fitted, var_names)
    others = list(dict.fromkeys(x.name for x in scores if x.grouping))
    own = [x for x in scores if not x.grouping]
    if others and (var_names is not None or not own):
        raise ModelError(
            f"Covariates are plotted against the effects of {fitted.reading.subject_axis[0]}, and the levels of "
            f"{listed(others)} are not within those. Plot their draws, in idata['conditional'], yourself."
        )
    return own


def draw_covariates(fitted: Fitted, columns: list[Column], var_names: Names | None = None) -> Figure:
    if not columns:
        if isinstance(fitted.model, FormulaModel):
            raise ValueError("No predictor is constant within the subjects. Name columns of the data in covariates=.")
        raise ValueError(
            "The model has no pm.Data that is a covariate of the subjects. Pass covariates={name: values}."
        )
    scores, caption = _shown(_of_subjects(fitted, var_names))
    series = [pd.Series(column.values).infer_objects() for column in columns]
    for column, values in zip(columns, series, strict=True):
        if not is_continuous(values) and not 0 < values.nunique() <= MAX_STRATA:
            raise ValueError(f"{column.label} has {values.nunique()} categories. It needs from 1 to {MAX_STRATA}.")
    figure, axes = style.grid(len(scores), len(columns), (2.8, 2.1), sharex="col", sharey="row")
    for effect, row in zip(scores, axes, strict=True):
        for values, ax in zip(series, row, strict=True):
            if is_continuous(values):
                x = np.tile(values.to_numpy(float)[effect.subject], len(effect.z))
                _scatter(ax, x, effect.z.ravel(), len(values))
            else:
                _boxes(ax, effect, values)
        row[0].set_ylabel(style.text(effect.label, 22))
    for column, ax in zip(columns, axes[-1], strict=True):
        ax.set_xlabel(style.text(column.label, 28))
    figure.suptitle(caption, fontsize=10)
    return figure
