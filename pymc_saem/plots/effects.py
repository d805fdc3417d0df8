"""The random effects, from conditional draws. Unlike modes these do not shrink: pooled, they follow the fitted law."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_saem.diagnostics.binning import MAX_STRATA, is_continuous, level_name
from pymc_saem.diagnostics.columns import Column, subject_column, subject_covariates
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.errors import ModelError, unknown_name
from pymc_saem.model.compat import Result
from pymc_saem.model.population import labels
from pymc_saem.plots import style
from pymc_saem.predictive import stored

_MOST = 8
_SCALE = "standardised conditional draws (η / ω)"


@dataclass(frozen=True)
class Scores:
    """Draws of one random effect, on the scale where its fitted law is standard normal."""

    name: str
    label: str
    subject: np.ndarray  # (elements,)
    z: np.ndarray  # (draws, elements)


def random_effects(idata: Result, model: Any = None, *, var_names: str | Sequence[str] | None = None) -> Figure:
    """Plot the distribution of each random effect against its fitted law, and the random effects in pairs.

    Each is standardised by its law: for a Normal or LogNormal that gives η / ω, net of the model's covariates.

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
    idata: Result, model: Any = None, *, covariates: Any = None, var_names: str | Sequence[str] | None = None
) -> Figure:
    """Plot the random effects against covariates. A trend shows an effect that the model lacks.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model: by default the one in context.
    covariates
        Up to eight: a DataFrame or a dict, with a value for each subject or for each observation, or names of
        `pymc.Data`. A DataFrame indexed by the subjects' labels is matched by them. By default the model's
        `pymc.Data` that are constant within subjects.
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


def effect_scores(fitted: Fitted, var_names: Any = None) -> list[Scores]:
    reading, conditional = fitted.reading, stored.group(fitted.idata, "conditional", "a plot of the random effects")
    draws = {}
    for name in fitted.effects:
        draws[name], known = stored.matched(conditional[name], fitted.model, fitted.forward.shapes[name])
        if not known.all():
            raise ModelError(f"The fit has no draws of {name} for some of this model's subjects. Use the fitted model.")
    count = min(int(np.clip(2000 // reading.subjects.count, 1, 10)), len(draws[name]))
    values = [fitted.forward.population | fitted.data | stored.some(draws, np.array([k]), count) for k in range(count)]
    found = []
    for effect in reading.effects:
        z = np.stack([fitted.laws[effect.name].normal_score(each, each[effect.name][0]) for each in values])
        owner = reading.subject_of(effect.natural)
        pooled = [axis for axis in range(owner.ndim) if np.diff(owner, axis=axis).any()]
        names = labels(fitted.model, effect.name, owner.shape, without=pooled)
        place = np.moveaxis(np.arange(owner.size).reshape(owner.shape), pooled, range(len(pooled)))
        for label, at in zip(names, place.reshape(-1, len(names)).T, strict=True):
            scores = z.reshape(count, -1)[:, at]
            if np.isfinite(scores).any():  # not so with a variance of zero
                found.append(Scores(effect.name, label, owner.ravel()[at], np.clip(scores, -9, 9)))
    if var_names is None:
        return found
    choices = dict.fromkeys(key for x in found for key in (x.name, x.label))
    for name in (wanted := stored.as_names(var_names)):
        if name not in choices:
            raise unknown_name("var_names", name, choices, "a random effect")
    return [x for x in found if x.name in wanted or x.label in wanted]


def _shown(fitted: Fitted, var_names: Any) -> tuple[list[Scores], str]:
    if not (scores := effect_scores(fitted, var_names)):
        raise ModelError("No random effect varies between the subjects.")
    return scores[:_MOST], _SCALE + f"; the first {_MOST} of {len(scores)}" * (len(scores) > _MOST)


def draw_effects(fitted: Fitted, var_names: Any = None) -> Figure:
    scores, caption = _shown(fitted, var_names)
    figure, axes = style.grid(len(scores), len(scores), (2.3, 2.0) if len(scores) > 1 else (6, 3.4), sharex=True)
    reach = max(3.5, *(np.nanmax(np.abs(x.z)) + 0.2 for x in scores))
    line = np.linspace(-reach, reach, 200)
    for (i, j), ax in np.ndenumerate(axes):
        across, up = scores[j], scores[i]
        if j > i:
            ax.remove()
            continue
        if i == j:
            ax.hist(up.z.ravel(), 25, range=(-reach, reach), density=True, color=style.SKY, label="conditional draws")
            ax.plot(line, np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi), color=style.BLACK, label="fitted law")
            ax.set_title(style.text(up.label, 24), fontsize=10)
            ax.set_ylabel("density")
        else:
            _scatter(ax, *_paired(across, up))
            ax.set(ylim=(-reach, reach), ylabel=style.text(up.label, 22) if j == 0 else "")
        if i == len(scores) - 1:
            ax.set_xlabel(style.text(across.label, 24))
    figure.supxlabel(caption, fontsize=10)
    style.legend(figure)
    return figure


def _paired(one: Scores, other: Scores) -> tuple[np.ndarray, np.ndarray, int]:
    """Element by element if they correspond, and else each subject's first element; and the number of subjects."""
    subjects, first, second = np.intersect1d(one.subject, other.subject, return_indices=True)
    if np.array_equal(one.subject, other.subject):
        return one.z.ravel(), other.z.ravel(), len(subjects)
    return one.z[:, first].ravel(), other.z[:, second].ravel(), len(subjects)


def _scatter(ax: Axes, x: np.ndarray, z: np.ndarray, subjects: int) -> None:
    known = np.isfinite(x) & np.isfinite(z)
    x, z = x[known], z[known]
    style.points(ax, x, z, label="_")
    style.reference(ax)
    style.trend(ax, x, z, int(np.clip(np.sqrt(subjects) / 2, 3, 8)))
    if len(x) > 2 and np.ptp(x) and np.ptp(z):
        backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        ax.text(
            0.04, 0.97, f"r = {np.corrcoef(x, z)[0, 1]:z.2f}", transform=ax.transAxes, va="top", size=9, bbox=backing
        )


def covariate_columns(fitted: Fitted, given: Any) -> list[Column]:
    if given is None:
        return subject_covariates(fitted)[:_MOST]
    if isinstance(given, pd.DataFrame | Mapping):
        found = [Column(str(k), subject_column(fitted, x, f"covariates[{k!r}]").values) for k, x in given.items()]
    else:
        several = isinstance(given, list | tuple) and all(isinstance(x, str) or hasattr(x, "name") for x in given)
        found = [subject_column(fitted, x, "covariates") for x in (given if several else [given])]
    if len(found) > _MOST:
        raise ValueError(f"There are {len(found)} covariates, and one figure holds {_MOST}. Plot them in groups.")
    return found


def draw_covariates(fitted: Fitted, columns: list[Column], var_names: Any = None) -> Figure:
    if not columns:
        raise ValueError(
            "The model has no pm.Data that is a covariate of the subjects. Pass covariates={name: values}."
        )
    scores, caption = _shown(fitted, var_names)
    series = [pd.Series(column.values).infer_objects() for column in columns]
    for column, values in zip(columns, series, strict=True):
        if not is_continuous(values) and not 0 < values.nunique() <= MAX_STRATA:
            raise ValueError(f"{column.label} has {values.nunique()} categories. It needs from 1 to {MAX_STRATA}.")
    figure, axes = style.grid(len(scores), len(columns), (2.8, 2.1), sharex="col", sharey="row")
    for (i, j), ax in np.ndenumerate(axes):
        effect, values = scores[i], series[j]
        if is_continuous(values):
            x = np.tile(values.to_numpy(float)[effect.subject], len(effect.z))
            _scatter(ax, x, effect.z.ravel(), len(values))
        else:
            codes, levels = pd.factorize(values, sort=True)
            groups = [effect.z[:, codes[effect.subject] == k].ravel() for k in range(len(levels))]
            looks = {"medianprops": {"color": style.RED, "linewidth": 1.8}, "flierprops": {"markersize": 2}}
            ax.boxplot(groups, widths=0.5, manage_ticks=False, **looks)
            names = [f"{style.text(level_name(x), 12)}\n({np.sum(codes == k)})" for k, x in enumerate(levels)]
            ax.set_xticks(range(1, len(levels) + 1), names, rotation=90 * (sum(map(len, names)) > 50))
            ax.set_xlim(0.4, len(levels) + 0.6)
            style.reference(ax)
        ax.set_xlabel(style.text(columns[j].label, 28) if i == len(scores) - 1 else "")
        ax.set_ylabel(style.text(effect.label, 22) if j == 0 else "")
    figure.suptitle(caption, fontsize=10)
    return figure
