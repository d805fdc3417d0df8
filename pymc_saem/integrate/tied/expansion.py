"""Laplace's approximation about the joint mode, and its exact derivatives by θ.

It is log p(y, x̂) - log|H| / 2, with its constant. The determinant's derivative is a trace, which needs H⁻¹ only where
two effects meet in a row. That x̂ moves with θ takes one more solve (Kristensen et al. 2016, on TMB).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_saem.compiler.functions import Number
from pymc_saem.integrate.tied.joint import Design, Joint
from pymc_saem.integrate.tied.mode import Derivatives, Mode, concave

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class _Spread(NamedTuple):
    """What H⁻¹ means for the rows of a table."""

    covariances: list[Number]  # of the pairs of predictors in `Rows.bends`
    leverages: list[Number]  # the derivative of -log|H| / 2 by each slot's coefficient
    skews: list[Number]  # and by each predictor


class _Scores(NamedTuple):
    """The rows' shares in the score, by the element of θ."""

    through: list[dict[int, np.ndarray]]  # the derivatives of each predictor
    pulls: list[Number]  # and those of the approximation by the predictor
    direct: dict[int, np.ndarray]  # all that is not through the predictors' values


class Expansion:
    """Each figure is computed when it is first asked for. Derivatives are by the full θ."""

    def __init__(self, joint: Joint, mode: Mode) -> None:
        self.joint = joint
        self.mode = mode
        self._n_parameters = len(mode.designs[0].theta)

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each subject's part of the logarithm of the Gaussian integral."""
        roots = self.mode.factor.roots
        return np.bincount(self.joint.subject[: len(roots)], LOG_ROOT_TWO_PI - np.log(roots))

    @cached_property
    def log_likelihoods(self) -> np.ndarray:
        """Of each subject."""
        pairs = zip(self.mode.designs, self.mode.local.tables, strict=True)
        return sum((self._by_subject(design, table.value) for design, table in pairs), self.volumes)

    @cached_property
    def scores(self) -> np.ndarray:
        """(subjects, parameters)."""
        scores = np.zeros((self.joint.n_subjects, self._n_parameters))
        for design, shares in zip(self.mode.designs, self._scores, strict=True):
            for parameter, share in shares.direct.items():
                scores[:, parameter] += self._by_subject(design, share)
            for slopes, pull in zip(shares.through, shares.pulls, strict=True):
                for parameter, slope in slopes.items():
                    scores[:, parameter] += self._by_subject(design, slope * pull)
        return scores

    @property
    def variances(self) -> np.ndarray:
        """Of each element of x."""
        return self._inverted[0]

    @cached_property
    def skew(self) -> np.ndarray:
        """The derivative of -log|H| / 2 by x. Newton's step for it leads from the mode to the mean, to first order."""
        slope = np.zeros_like(self.mode.local.x)
        for design, spread in zip(self.mode.designs, self._inverted[1], strict=True):
            design.pull_back(spread.skews, slope)
        return slope

    @cached_property
    def guess(self) -> np.ndarray:
        """Of the information, and never indefinite.

        It is Gauss and Newton's for the predictors, as the mode follows θ, plus the outer product of the rows' other
        scores. In a linear Gaussian model the first is exact for the mean, and each is about half that of a variance.
        """
        tables = list(zip(self.mode.designs, self.mode.local.tables, self._scores, strict=True))
        explicit = [[self._matrix(design, slopes) for slopes in shares.through] for design, _, shares in tables]
        pull = np.zeros((self.joint.pattern.length, self._n_parameters))
        for (design, table, _), slopes in zip(tables, explicit, strict=True):
            design.pull_back(_bent(design, table.second, slopes), pull)
        drift = self.mode.factor.solve(pull)

        guess = np.zeros((self._n_parameters, self._n_parameters))
        for (design, table, shares), slopes in zip(tables, explicit, strict=True):
            total = [slope + change for slope, change in zip(slopes, design.changes(drift), strict=True)]
            for slope, bent in zip(total, _bent(design, concave(design, table.second), total), strict=True):
                guess -= slope.T @ design.whole(bent, self._n_parameters)
            direct = np.hstack([np.zeros((len(design.rows), 0)), *shares.direct.values()])
            used = np.array(list(shares.direct), int)
            guess[np.ix_(used, used)] += direct.T @ direct
        return (guess + guess.T) / 2

    @cached_property
    def widening(self) -> np.ndarray:
        """How fast each parameter widens the distribution of the effects: 1 for each effect whose log sd it is."""
        rates = np.zeros(self._n_parameters)
        for design, table in list(zip(self.mode.designs, self.mode.local.tables, strict=True))[: self.joint.n_priors]:
            slopes = design.rows.gradient_kernel(design.theta, table.predictors)[1 + len(table.predictors) :]
            rates[design.rows.parameters] -= [design.whole(slope).sum() for slope in slopes]
        return rates

    @cached_property
    def _inverted(self) -> tuple[np.ndarray, list[_Spread]]:
        pattern = self.joint.pattern
        inverse = self.mode.factor.inverse()
        variances = np.concatenate([inverse[: pattern.n_staged], pattern.core(inverse).diagonal(), [0]])
        pairs = zip(self.mode.designs, self.mode.local.tables, strict=True)
        return variances, [_spread(design, table, inverse) for design, table in pairs]

    @cached_property
    def _scores(self) -> list[_Scores]:
        tables = zip(self.mode.designs, self.mode.local.tables, self._inverted[1], strict=True)
        shift = self.mode.factor.solve(self.skew)
        return [_row_scores(*table, self.mode.local.x, shift) for table in tables]

    def _by_subject(self, design: Design, values: Number) -> np.ndarray:
        column = design.whole(values)[:, 0]
        count = len(self.volumes)
        return np.bincount(design.rows.subject, column, count) if count > 1 else column.sum(keepdims=True)

    def _matrix(self, design: Design, columns: dict[int, np.ndarray]) -> np.ndarray:
        matrix = np.zeros((len(design.rows), self._n_parameters))
        for parameter, column in columns.items():
            matrix[:, parameter, None] = column
        return matrix


def _bent(design: Design, second: list[Number], changes: list[np.ndarray]) -> list[Number]:
    """The change of the first derivatives, over a change of the predictors."""
    bent: list[Number] = [0.0] * len(changes)
    for (a, b), bend in zip(design.rows.bends, second, strict=True):
        bent[a] = bent[a] + bend * changes[b]
        if a != b:
            bent[b] = bent[b] + bend * changes[a]
    return bent


def _spread(design: Design, table: Derivatives, inverse: np.ndarray) -> _Spread:
    slots = design.rows.slots
    coefficients = design.coefficients
    covariances: list[Number] = [0.0] * len(table.second)
    leverages: list[Number] = [0.0] * len(slots)
    for one, other, bend, position in design.table.meetings:
        entry = inverse[position, None]
        twice = one != other and slots[one].predictor == slots[other].predictor
        covariances[bend] = covariances[bend] + entry * (coefficients[one] * coefficients[other] * (1 + twice))
        for own, partner in {(one, other), (other, one)}:
            if slots[own].coefficient.depends:
                leverages[own] = leverages[own] + entry * (table.second[bend] * coefficients[partner])
    return _Spread(covariances, leverages, design.rows.skew_kernel(design.theta, [*table.predictors, *covariances]))


def _row_scores(design: Design, table: Derivatives, spread: _Spread, x: np.ndarray, shift: np.ndarray) -> _Scores:
    rows = design.rows
    changes = design.changes(shift)
    bent = _bent(design, table.second, changes)
    pulls = [first + skew + more for first, skew, more in zip(table.first, spread.skews, bent, strict=True)]
    explicit = rows.score_kernel(design.theta, [*table.predictors, *spread.covariances, *changes])
    direct = {parameter: design.whole(share) for parameter, share in zip(rows.parameters, explicit, strict=True)}
    through: list[dict[int, np.ndarray]] = [{} for _ in pulls]
    for slope, value in zip(rows.slopes, design.slopes, strict=True):
        if slope.slot is not None:
            place = design.table.places[slope.slot]
            share = value * (spread.leverages[slope.slot] + table.first[slope.predictor] * shift[place])
            direct[slope.parameter] = design.whole(direct.get(slope.parameter, 0.0) + share)
            value = value * x[place]
        own = through[slope.predictor]
        own[slope.parameter] = design.whole(own[slope.parameter] + value if slope.parameter in own else value)
    return _Scores(through, pulls, direct)
