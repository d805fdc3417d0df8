"""The coefficients that a covariate search may free, and the tests that screen them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pymc_saem.errors import ModelError
from pymc_saem.results.status import listed
from pymc_saem.studies.base import Base

Subset = frozenset[int]  # the candidates that are in a model


class Candidates:
    """Each is a group of elements of θ, which are held at their null values while it is out of the model."""

    def __init__(self, base: Base, given: Any) -> None:
        self._base, reading = base, base.reading
        if isinstance(given, Mapping):
            groups = {str(label): self._positions(names) for label, names in given.items()}
        else:
            groups = {reading.labels[k]: [k] for k in self._positions(given)}
        self.labels, self.groups = list(groups), [np.array(group, int) for group in groups.values()]
        if not groups or not all(groups.values()):
            raise ValueError("candidates must name at least one coefficient, and so must each group in it.")
        self.everything, counts = np.unique(np.concatenate(self.groups), return_counts=True)
        if len(twice := self.everything[counts > 1]):
            raise ValueError(f"candidates has {listed([reading.labels[k] for k in twice])} in more than one group.")
        if mixed := [label for label, group in groups.items() if np.ptp(reading.held[group].astype(int))]:
            raise ValueError(f"The fit holds only some of the coefficients of {listed(mixed)}. Fix all or none.")
        self.first = frozenset(k for k, group in enumerate(self.groups) if not reading.held[group].any())
        self.null = base.read(base.estimates, fixed=self.fixed(frozenset())).problem.full_theta
        if len(edge := self.everything[~np.isfinite(self.null[self.everything])]):
            raise ModelError(
                f"{listed([reading.labels[k] for k in edge])} cannot be searched: the value without an effect is on "
                "the edge of its support. Give a coefficient a prior that allows both signs, such as pm.Normal."
            )

    def _positions(self, names: Any) -> list[int]:
        single = isinstance(names, str) or hasattr(names, "owner") or not isinstance(names, Iterable)
        found: list[int] = []
        for name in [names] if single else names:
            [(variable, mask)] = self._base.named({name: 0.0}, "candidates").items()
            p = next(p for p in self._base.reading.population if p.name == variable)
            if p.natural.size != p.size:
                raise ModelError(f"{p.name} cannot be searched: its transform ties its elements together.")
            found += (p.span.start + np.flatnonzero(np.broadcast_to(np.equal(mask, 0), p.shape))).tolist()
        return list(dict.fromkeys(found))

    def inside(self, subset: Iterable[int]) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(self.groups[k] for k in sorted(subset))])

    def free(self, subset: Subset) -> np.ndarray:
        return np.union1d(np.setdiff1d(self._base.reading.problem.free, self.everything), self.inside(subset))

    def start(self, subset: Subset, full_theta: np.ndarray) -> np.ndarray:
        theta, outside = full_theta.copy(), np.setdiff1d(self.everything, self.inside(subset))
        theta[outside] = self.null[outside]
        return theta

    def fixed(self, subset: Subset) -> dict[str, Any]:
        """The ``fixed`` argument of `fit` for a model. A null value is the one that the base fit held, or else zero."""
        fixed, inside = dict(self._base.fixed), self.inside(subset)
        for p in self._base.reading.population:
            span = np.arange(p.span.start, p.span.stop)
            if (searched := np.isin(span, self.everything)).any():
                values = np.broadcast_to(np.asarray(fixed.pop(p.name, np.nan), float), p.shape).flatten()
                values[searched & np.isnan(values)] = 0
                values[np.isin(span, inside)] = np.nan
                if not np.isnan(values).all():
                    fixed[p.name] = values.reshape(p.shape)[()]
        return fixed


def score_statistic(score: np.ndarray, information: np.ndarray, tested: np.ndarray, nuisance: np.ndarray) -> float:
    """Rao's statistic with the observed information. It is infinite where that is not positive, as far from a peak.

    In a linear regression it is n R² / (1 - 2 R²), above the likelihood ratio: it errs towards trying a candidate.
    """
    if not np.isfinite(score.sum() + information.sum()):
        return np.inf
    unit = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    score, information = score * unit, information * unit * unit[:, None]
    tested = tested[information.diagonal()[tested] != 0]
    across = information[np.ix_(tested, nuisance)]
    regression = across @ np.linalg.pinv(information[np.ix_(nuisance, nuisance)], 1e-7, hermitian=True)
    score = score[tested] - regression @ score[nuisance]
    return quadratic_form(score, information[np.ix_(tested, tested)] - regression @ across.T, np.inf)


def quadratic_form(x: np.ndarray, matrix: np.ndarray, indefinite: float) -> float:
    """x' matrix⁻¹ x."""
    try:
        return float(np.square(np.linalg.solve(np.linalg.cholesky(matrix), x)).sum())
    except np.linalg.LinAlgError:
        return indefinite
