"""The coefficients that a covariate search may free, and the tests that screen them."""

from collections.abc import Iterable, Mapping

import numpy as np
from pytensor.graph.basic import Variable

from pymc_saem.errors import ModelError, listed
from pymc_saem.studies.base import Base, Names, Values

Subset = frozenset[int]  # the candidates that are in a model

_SINGULAR = 1e-7  # an eigenvalue of a unit-diagonal information, against the largest, that is a ridge's
_TINY = 1e-300  # keeps a parameter with no information from a division by zero


class Candidates:
    """Each is a group of elements of θ, which are held at their null values while it is out of the model."""

    def __init__(self, base: Base, given: Names | Mapping[str, Names]) -> None:
        self._base = base
        reading = base.reading
        if isinstance(given, Mapping):
            groups = {str(label): self._positions(names) for label, names in given.items()}
        else:
            groups = {reading.labels[k]: [k] for k in self._positions(given)}
        _check_groups(base, groups)
        self.labels = list(groups)
        self.groups = [np.array(group, int) for group in groups.values()]
        self.everything = np.sort(np.concatenate(self.groups))
        self.first = frozenset(k for k, group in enumerate(self.groups) if not reading.held[group].any())
        self.null = base.read(base.estimates, fixed=self.fixed(frozenset())).problem.full_theta
        on_edge = [reading.labels[k] for k in self.everything if not np.isfinite(self.null[k])]
        if on_edge:
            raise ModelError(
                f"{listed(on_edge)} cannot be searched: the value without an effect is on "
                "the edge of its support. Give a coefficient a prior that allows both signs, such as pm.Normal."
            )

    def _positions(self, names: Names) -> list[int]:
        """In θ, of the elements that the names stand for."""
        if isinstance(names, str | Variable) or not isinstance(names, Iterable):
            names = [names]
        found: list[int] = []
        for name in names:
            [(variable, values)] = self._base.named({name: 0.0}, "candidates").items()
            p = next(p for p in self._base.reading.population if p.name == variable)
            if p.natural.size != p.size:
                raise ModelError(f"{p.name} cannot be searched: its transform ties its elements together.")
            is_named = np.broadcast_to(~np.isnan(values), p.shape)
            found += (p.span.start + np.flatnonzero(is_named)).tolist()
        return list(dict.fromkeys(found))

    def inside(self, subset: Iterable[int]) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(self.groups[k] for k in sorted(subset))])

    def free(self, subset: Subset) -> np.ndarray:
        return np.union1d(np.setdiff1d(self._base.reading.problem.free, self.everything), self.inside(subset))

    def start(self, subset: Subset, full_theta: np.ndarray) -> np.ndarray:
        """θ, with the candidates that are out of the model at their null values."""
        theta = full_theta.copy()
        outside = np.setdiff1d(self.everything, self.inside(subset))
        theta[outside] = self.null[outside]
        return theta

    def fixed(self, subset: Subset) -> Values:
        """The ``fixed`` argument of `fit` for a model. A null value is the one that the base fit held, or else zero."""
        fixed = dict(self._base.fixed)
        inside = self.inside(subset)
        for p in self._base.reading.population:
            span = np.arange(p.span.start, p.span.stop)
            searched = np.isin(span, self.everything)
            if searched.any():
                values = np.broadcast_to(np.asarray(fixed.pop(p.name, np.nan), float), p.shape).flatten()
                values[searched & np.isnan(values)] = 0
                values[np.isin(span, inside)] = np.nan
                if not np.isnan(values).all():
                    fixed[p.name] = values.reshape(p.shape)[()]
        return fixed


def _check_groups(base: Base, groups: dict[str, list[int]]) -> None:
    if not groups or not all(groups.values()):
        raise ValueError("candidates must name at least one coefficient, and so must each group in it.")
    elements, counts = np.unique(np.concatenate(list(groups.values())), return_counts=True)
    twice = [base.reading.labels[k] for k in elements[counts > 1]]
    if twice:
        raise ValueError(f"candidates has {listed(twice)} in more than one group.")
    mixed = [label for label, group in groups.items() if len(set(base.reading.held[group])) > 1]
    if mixed:
        raise ValueError(f"The fit holds only some of the coefficients of {listed(mixed)}. Fix all or none.")


def score_statistic(score: np.ndarray, information: np.ndarray, tested: np.ndarray, nuisance: np.ndarray) -> float:
    """Rao's statistic with the observed information. It is infinite where that is not positive, as far from a peak.

    In a linear regression it is n R² / (1 - 2 R²), above the likelihood ratio: it errs towards trying a candidate.
    """
    if not np.isfinite(score.sum() + information.sum()):
        return np.inf
    unit = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), _TINY))
    score = score * unit
    information = information * unit * unit[:, None]
    tested = tested[information.diagonal()[tested] != 0]
    across = information[np.ix_(tested, nuisance)]
    regression = across @ np.linalg.pinv(information[np.ix_(nuisance, nuisance)], _SINGULAR, hermitian=True)
    score = score[tested] - regression @ score[nuisance]
    return quadratic_form(score, information[np.ix_(tested, tested)] - regression @ across.T, np.inf)


def quadratic_form(x: np.ndarray, matrix: np.ndarray, indefinite: float) -> float:
    """x' matrix⁻¹ x, or ``indefinite`` if the matrix is not positive definite."""
    try:
        return float(np.square(np.linalg.solve(np.linalg.cholesky(matrix), x)).sum())
    except np.linalg.LinAlgError:
        return indefinite
