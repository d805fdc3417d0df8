"""How far the conditional modes of the random effects have shrunk towards their population means."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.core.shards import Shards
from pymc_saem.integrate.draws import deviations
from pymc_saem.model.population import labels
from pymc_saem.model.reading import Reading


@dataclass(frozen=True)
class Shrinkage:
    """For each random effect, 1 - sd(η) / ω, with η the mode less the subject's prior mean on the Gaussian scale."""

    labels: list[str]
    values: np.ndarray
    omegas: np.ndarray  # NaN where subjects differ in it
    n_variances: int  # the occasions of one variable share one

    @classmethod
    def of(cls, shards: Shards, reading: Reading) -> "Shrinkage":
        """The shards must have settled at the estimate."""
        subjects = reading.subjects
        variable = np.zeros(subjects.n_effects, int)
        for k, effect in enumerate(reading.effects):
            variable[subjects.slot[effect.span]] = k
        eta, omega = map(subjects.elements, shards.joined(deviations, variable))
        names, values, omegas = [], [], []
        for effect in reading.effects:
            owner = subjects.subject[effect.span].reshape(effect.shape)
            pooled = [axis for axis in range(owner.ndim) if np.diff(owner, axis=axis).any()]
            count = int(np.prod([owner.shape[axis] for axis in pooled]))
            z, sd = (
                np.moveaxis(x[effect.span].reshape(owner.shape), pooled, range(len(pooled))).reshape(count, -1)
                for x in (eta / omega, omega)
            )
            names += labels(reading.model, effect.name, owner.shape, without=pooled)
            values.append(1 - z.std(0, ddof=1) if count > 1 else np.full(z.shape[1], np.nan))
            omegas.append(np.where(np.ptp(sd, axis=0) < 1e-6 * sd[0], sd[0], np.nan))
        return cls(names, np.concatenate(values), np.concatenate(omegas), sum(map(_distinct, omegas)))

    def beside(self, quantities: np.ndarray) -> np.ndarray:
        """For each population value that is the sd, variance or precision of some effects, their mean shrinkage."""
        forms = self.omegas[:, None, None] ** np.array([1, 2, -2])[:, None]
        match = np.any(np.abs(forms - quantities) < 1e-7 * forms, axis=1)
        return np.where(match, self.values[:, None], 0).sum(0) / np.where(match.any(0), match.sum(0), np.nan)


def _distinct(omegas: np.ndarray) -> int:
    """Standard effects that could not be centred all have an sd of one, and may each have a scale of their own."""
    logs = np.sort(np.log(omegas))
    return len(logs) - int(np.sum((np.diff(logs) < 1e-9) & (np.abs(logs[1:]) > 1e-6)))
