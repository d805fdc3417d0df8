"""How far the conditional modes of the random effects have shrunk towards their population means."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.model.population import labels
from pymc_saem.model.reading import Reading

# Relative differences below which two sds are one, and so come from one parameter.
_SAME_FOR_SUBJECTS = 1e-6
_SAME_AS_QUANTITY = 1e-7
_SAME_AS_OTHER = 1e-9
_POWERS = np.array([1, 2, -2])  # that make an sd itself, a variance and a precision


@frozen
class Shrinkage:
    """For each random effect, 1 - sd(η) / ω, with η the mode less the subject's prior mean on the Gaussian scale."""

    labels: list[str]
    values: np.ndarray
    omegas: np.ndarray  # NaN where subjects differ in it
    n_variances: int  # the occasions of one variable share one

    @classmethod
    def unknown(cls) -> "Shrinkage":
        return cls([], np.zeros(0), np.zeros(0), 0)

    @classmethod
    def of(cls, deviations: Callable[[np.ndarray], Sequence[np.ndarray]], reading: Reading) -> "Shrinkage":
        """``deviations`` is that of `integrate.draws`, for all the subjects at the estimate."""
        if not reading.continuous:
            return cls.unknown()
        subjects = reading.subjects
        variable = np.zeros(subjects.n_effects, int)
        for k, effect in enumerate(reading.effects):
            variable[subjects.slot[effect.span]] = k
        eta, omega = map(subjects.elements, deviations(variable))
        owners = (subjects.subject[effect.span].reshape(effect.shape) for effect in reading.continuous)
        axes = [[axis for axis in range(owner.ndim) if np.diff(owner, axis=axis).any()] for owner in owners]
        return cls._pooled(reading, eta, omega, axes)

    @classmethod
    def of_tied(cls, reading: Reading, eta: np.ndarray, omega: np.ndarray) -> "Shrinkage":
        """From each element's. The levels of a variable are along its longest axis."""
        axes = [[int(np.argmax(effect.shape))] if effect.shape else [] for effect in reading.effects]
        return cls._pooled(reading, eta, omega, axes)

    @classmethod
    def _pooled(cls, reading: Reading, eta: np.ndarray, omega: np.ndarray, axes: list[list[int]]) -> "Shrinkage":
        """``axes`` are those of each variable that run over its subjects."""
        names = []
        values = []
        omegas = []
        for effect, pooled in zip(reading.continuous, axes, strict=True):
            z = _by_subject((eta / omega)[effect.span].reshape(effect.shape), pooled)
            sd = _by_subject(omega[effect.span].reshape(effect.shape), pooled)
            names += labels(reading.model, effect.name, effect.shape, without=pooled)
            values.append(1 - z.std(0, ddof=1) if len(z) > 1 else np.full(z.shape[1], np.nan))
            omegas.append(np.where(np.ptp(sd, axis=0) < _SAME_FOR_SUBJECTS * sd[0], sd[0], np.nan))
        return cls(names, np.concatenate(values), np.concatenate(omegas), sum(map(_distinct, omegas)))

    def beside(self, quantities: np.ndarray) -> np.ndarray:
        """For each population value that is the sd, variance or precision of some effects, their mean shrinkage."""
        forms = self.omegas[:, None, None] ** _POWERS[:, None]
        match = np.any(np.abs(forms - quantities) < _SAME_AS_QUANTITY * forms, axis=1)
        match &= ~np.isnan(self.values)[:, None]  # a variable of one subject has no shrinkage
        return np.where(match, self.values[:, None], 0).sum(0) / np.where(match.any(0), match.sum(0), np.nan)


def _by_subject(values: np.ndarray, pooled: list[int]) -> np.ndarray:
    """A matrix, with the axes that run over subjects as its rows."""
    count = int(np.prod([values.shape[axis] for axis in pooled]))
    return np.moveaxis(values, pooled, range(len(pooled))).reshape(count, -1)


def _distinct(omegas: np.ndarray) -> int:
    """Standard effects that could not be centred all have an sd of one, and may each have a scale of their own."""
    logs = np.sort(np.log(omegas))
    return len(logs) - int(np.sum((np.diff(logs) < _SAME_AS_OTHER) & (np.abs(logs[1:]) > _SAME_FOR_SUBJECTS)))
