"""Conditional draws of the random effects. Unlike modes these do not shrink: pooled, they follow the population."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.errors import unknown_name
from pymc_saem.model.population import labels
from pymc_saem.model.variables import Parameter
from pymc_saem.predictive import stored
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.measured import is_imputed

_POINTS = 2000  # draws of all subjects together: enough for a histogram
_MOST_DRAWS = 10  # of one subject, since more would pass for more subjects
_REACH = 9  # a normal score that stands for any beyond it, where the distribution function has lost its digits


@dataclass(frozen=True)
class Scores:
    """Draws of one random effect, on the scale where its fitted distribution is standard normal."""

    name: str
    label: str
    subject: np.ndarray  # (elements,)
    z: np.ndarray  # (draws, elements)
    grouping: str | None = None  # if not the subjects', the first effect with these levels, which `subject` then holds


def effect_scores(fitted: Fitted, var_names: stored.Names | None = None) -> list[Scores]:
    """Of each random effect that varies, or of each of its columns. By default not of imputed covariates."""
    draws = _conditional_draws(fitted)
    found = [scores for effect in fitted.reading.continuous for scores in _scores(fitted, effect, draws)]
    if var_names is None:
        return [x for x in found if not is_imputed(x.name)] or found
    wanted = stored.as_names(var_names)
    choices = dict.fromkeys(key for x in found for key in (x.name, x.label))
    for name in wanted:
        if name not in choices:
            raise unknown_name("var_names", name, choices, "a random effect")
    return [x for x in found if x.name in wanted or x.label in wanted]


def _conditional_draws(fitted: Fitted) -> list[Values]:
    """A few replicates of all the variables."""
    draws = fitted.stored_effects("conditional", "a plot of the random effects")
    wanted = int(np.clip(_POINTS // fitted.reading.subjects.count, 1, _MOST_DRAWS))
    count = min(wanted, *map(len, draws.values()))
    return [fitted.forward.population | fitted.data | stored.some(draws, np.array([k]), count) for k in range(count)]


def _scores(fitted: Fitted, effect: Parameter, draws: list[Values]) -> list[Scores]:
    """The axes along which the subject changes are pooled, and each element of the others has scores of its own."""
    distribution = fitted.distributions[effect.name]
    z = np.stack([distribution.normal_score(values, values[effect.name][0]).ravel() for values in draws])
    owner, grouping = _levels(fitted, effect) if fitted.tied else (fitted.reading.subject_of(effect.natural), None)
    pooled = [axis for axis in range(owner.ndim) if np.diff(owner, axis=axis).any()]
    names = labels(fitted.model, effect.name, owner.shape, without=pooled)
    place = np.moveaxis(np.arange(owner.size).reshape(owner.shape), pooled, range(len(pooled)))
    return [
        Scores(effect.name, label, owner.ravel()[at], np.clip(z[:, at], -_REACH, _REACH), grouping)
        for label, at in zip(names, place.reshape(-1, len(names)).T, strict=True)
        if np.isfinite(z[:, at]).any()  # not so with a variance of zero
    ]


def _levels(fitted: Fitted, effect: Parameter) -> tuple[np.ndarray, str | None]:
    """The subject or else the level of each element of a tied effect, and `Scores.grouping`."""
    shape = effect.natural.shape
    own = fitted.groupings.get(effect.name)
    if own is None:
        return np.arange(effect.natural.size).reshape(shape), effect.name
    level = np.indices(shape)[own.axis]
    subject = None if fitted.main is None else own.within(fitted.main)
    if fitted.main and own.is_like(fitted.main):
        return level, None
    if subject is not None and (subject >= 0).all():
        return subject[level], None
    return level, next(name for name, other in fitted.groupings.items() if own.is_like(other))
