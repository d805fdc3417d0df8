"""The model made linear in φ about the conditional modes, under which each subject's rows are jointly normal."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.grouping import by_subject
from pymc_saem.errors import listed
from pymc_saem.integrate.modes import prior_gaussian
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.tape import Symbolic

_STEP = 1e-3  # in conditional standard deviations: central differences then err by about a millionth
_CUBIC = 1e-7  # third differences of a log density above this share of its size are not rounding


@dataclass(frozen=True)
class Moments:
    """A row is its ``mean``, plus ``loading`` times its subject's standard normal vector, plus noise with ``sd``."""

    mean: np.ndarray
    loading: np.ndarray  # (rows, effects)
    sd: np.ndarray
    sd_loading: np.ndarray  # the slope of the sd along that vector

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """(subjects, rows) -> (subjects, rows, rows)."""
        loading = self.loading[rows]
        return np.asarray(loading @ loading.transpose(0, 2, 1) + self.sd[rows, None] ** 2 * np.eye(rows.shape[1]))


def of_non_gaussian_effects(fitted: Fitted, figures: str, consequence: str) -> list[str]:
    """The caveat of figures that take the random effects for normal, if some are not."""
    names = _non_gaussian_effects(fitted)
    if not names:
        return []
    return [f"{figures} replace the distribution of {listed(names)} by a normal one, which it is not. {consequence}"]


def _non_gaussian_effects(fitted: Fitted) -> list[str]:
    """The random effects whose log density is not quadratic in φ, along a line through each subject's distribution."""
    reading = fitted.reading
    theta = reading.problem.full_theta
    direction = np.random.default_rng(0).standard_normal(fitted.prior.mean.shape)
    line = fitted.prior.place(direction[:, :, None] * np.linspace(-1, 1, 5))
    terms = [term for term, _ in reading.priors]
    densities = Evaluation(reading.tape, [Symbolic(term.ids) for term in terms])
    totals: dict[str, np.ndarray] = {}  # a density and its Jacobian are terms of one name
    for term, values in zip(terms, densities(theta[:, None], reading.elements(theta, line)), strict=True):
        totals[term.name] = totals.get(term.name, 0) + values.sum(0)
    quadratic = {name: np.abs(np.diff(x, 3)).max() <= _CUBIC * np.abs(x).max() for name, x in totals.items()}
    return [name for name in totals if not quadratic[name]]


class Linearisation:
    """Of the rows that are normal or log-normal, and not censored. The latter are taken on the log scale.

    Attributes
    ----------
    position
        Of each of those rows, among the rows of all the outcomes end to end.
    complete
        Whether they are the whole likelihood.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        terms = [term for term, _ in fitted.reading.terms if len(term.ids)]
        gaussian = [term for term in terms if term.mean is not None]
        self.complete = len(gaussian) == len(terms)
        columns = [np.zeros((5, 0))]
        offset = 0
        for outcome in fitted.outcomes:
            parts = {part.rv.name: part for part in outcome.parts}
            for term in (term for term in gaussian if term.name in parts):
                part = parts[term.name]
                at = outcome.positions(part)[np.searchsorted(part.term_row, term.rows)]
                y = np.log(outcome.y[at]) if outcome.observed.logged else outcome.y[at]
                columns.append(np.array([y, offset + at, outcome.subject[at], term.mean, term.sd], float))
            offset += len(outcome.y)
        table = np.hstack(columns)
        self.y = table[0]
        self.position, self.subject, mean_ids, sd_ids = table[1:].astype(int)
        self._evaluation = Evaluation(fitted.reading.tape, [Symbolic(mean_ids), Symbolic(sd_ids)])

    def at(self, theta: np.ndarray) -> Moments:
        """For any free θ, about the same modes."""
        reading = self._fitted.reading
        conditional = self._fitted.conditional
        full = reading.problem.expand(theta)
        subjects, size = conditional.mean.shape
        points = np.hstack([np.zeros((size, 1)), _STEP * np.eye(size), -_STEP * np.eye(size)])
        phi = conditional.place(np.tile(points, (subjects, 1, 1)))
        mean, sd = self._evaluation(full[:, None], reading.elements(full, phi))
        slope, sd_slope = ((x[:, 1 : size + 1] - x[:, size + 1 :]) / (2 * _STEP) for x in (mean, sd))

        # The slopes are along the conditional distribution's axes. Turn them to the population's.
        with np.errstate(all="ignore"):
            prior = prior_gaussian(reading.problem, theta, self._fitted.prior)
        shift = conditional.whiten(prior.mean[:, :, None])[self.subject, :, 0]
        root = (conditional.inverse @ prior.root)[self.subject]
        loading, sd_loading = (np.einsum("ri,rij->rj", x, root) for x in (slope, sd_slope))
        return Moments(mean[:, 0] + (slope * shift).sum(1), loading, sd[:, 0], sd_loading)

    def weighted_residuals(self) -> np.ndarray:
        """CWRES: whitened by the symmetric square root of the covariance, which does not depend on the rows' order."""
        moments = self.at(self._fitted.reading.problem.theta)
        residuals = np.empty(len(self.y))
        for rows in by_subject(self.subject):
            values, vectors = np.linalg.eigh(moments.covariance(rows))
            # Rounding can take an eigenvalue below the least residual variance, which bounds it.
            values = np.maximum(values, np.square(moments.sd[rows]).min(1, keepdims=True))
            turned = np.einsum("sij,si->sj", vectors, (self.y - moments.mean)[rows])
            residuals[rows] = np.einsum("sij,sj->si", vectors, turned / np.sqrt(values))
        return residuals

    def information(self, steps: np.ndarray) -> np.ndarray:
        """Fisher's information of the normal model, by central differences along each column of ``steps``."""
        theta = self._fitted.reading.problem.theta
        count = steps.shape[1]
        here = self.at(theta)
        ends = [(self.at(theta + step), self.at(theta - step)) for step in steps.T]
        total = np.zeros((count, count))
        for rows in by_subject(self.subject, count * int(np.bincount(self.subject).max())):
            whiten = np.linalg.inv(np.linalg.cholesky(here.covariance(rows)))
            means = [whiten @ (up.mean[rows] - down.mean[rows])[:, :, None] for up, down in ends]
            covariances = [
                whiten @ (up.covariance(rows) - down.covariance(rows)) @ whiten.swapaxes(1, 2) for up, down in ends
            ]
            mean_slopes = np.reshape(means, (count, -1)) / 2
            covariance_slopes = np.reshape(covariances, (count, -1)) / 2
            total += mean_slopes @ mean_slopes.T + covariance_slopes @ covariance_slopes.T / 2
        return total
