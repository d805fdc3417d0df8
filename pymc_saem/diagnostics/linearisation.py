"""The model made linear in φ about the conditional modes, under which each subject's rows are jointly normal."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.grouping import by_subject
from pymc_saem.integrate.modes import prior_gaussian
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.tape import Symbolic

_STEP = 1e-3  # in conditional standard deviations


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
        self._fitted, reading = fitted, fitted.reading
        parts, offset = [np.zeros((5, 0))], 0
        for outcome in fitted.outcomes if fitted.data else ():
            for term, subject in reading.terms:
                if term.name == outcome.rv.name and term.mean is not None:
                    at = np.searchsorted(outcome.term_row, term.rows)
                    y = np.log(outcome.y[at]) if outcome.law.logged else outcome.y[at]
                    parts.append(np.array([y, offset + at, subject, term.mean, term.sd], float))
            offset += len(outcome.y)
        columns = np.hstack(parts)
        self.y, (self.position, self.subject, mean, sd) = columns[0], columns[1:].astype(int)
        self.complete = all(term.mean is not None for term, _ in reading.terms)
        self._evaluation = Evaluation(reading.tape, [Symbolic(mean), Symbolic(sd)])

    def at(self, theta: np.ndarray) -> Moments:
        """For any free θ, about the same modes."""
        reading, law, own = self._fitted.reading, self._fitted.conditional, self.subject
        full, (count, d) = reading.problem.expand(theta), law.mean.shape
        points = np.hstack([np.zeros((d, 1)), _STEP * np.eye(d), -_STEP * np.eye(d)])
        phi = law.place(np.tile(points, (count, 1, 1)))
        mean, sd = self._evaluation(full[:, None], reading.elements(full, phi))
        slope, sd_slope = ((x[:, 1 : d + 1] - x[:, d + 1 :]) / (2 * _STEP) for x in (mean, sd))
        with np.errstate(all="ignore"):
            prior = prior_gaussian(reading.problem, theta, self._fitted.prior)
        shift, root = law.whiten(prior.mean[:, :, None])[:, :, 0], (law.inverse @ prior.root)[own]
        loading, sd_loading = (np.einsum("ri,rij->rj", x, root) for x in (slope, sd_slope))
        return Moments(mean[:, 0] + (slope * shift[own]).sum(1), loading, sd[:, 0], sd_loading)

    def weighted_residuals(self) -> np.ndarray:
        """CWRES: whitened by the symmetric square root of the covariance, which does not depend on the rows' order."""
        moments, out = self.at(self._fitted.reading.problem.theta), np.empty(len(self.y))
        for _, rows in by_subject(self.subject):
            values, vectors = np.linalg.eigh(moments.covariance(rows))
            # Rounding can take an eigenvalue below the least residual variance, which bounds it.
            values = np.maximum(values, np.square(moments.sd[rows]).min(1, keepdims=True))
            turned = np.einsum("sij,si->sj", vectors, (self.y - moments.mean)[rows])
            out[rows] = np.einsum("sij,sj->si", vectors, turned / np.sqrt(values))
        return out

    def information(self, steps: np.ndarray) -> np.ndarray:
        """Fisher's information of the normal model, by central differences along each column of ``steps``."""
        theta, p = self._fitted.reading.problem.theta, steps.shape[1]
        here, total = self.at(theta), np.zeros((p, p))
        ends = [(self.at(theta + step), self.at(theta - step)) for step in steps.T]
        for _, rows in by_subject(self.subject, p * int(np.bincount(self.subject).max())):
            whiten = np.linalg.inv(np.linalg.cholesky(here.covariance(rows)))
            means = [whiten @ (up.mean[rows] - down.mean[rows])[:, :, None] for up, down in ends]
            spreads = [
                whiten @ (up.covariance(rows) - down.covariance(rows)) @ whiten.swapaxes(1, 2) for up, down in ends
            ]
            first, second = (np.reshape(x, (p, -1)) / 2 for x in (means, spreads))
            total += first @ first.T + second @ second.T / 2
        return total

    def log_volumes(self) -> np.ndarray:
        """Each subject's -log det(H) / 2, with H the expected curvature in φ that FOCE with interaction uses."""
        moments, prior = self.at(self._fitted.reading.problem.theta), self._fitted.prior
        a, c = moments.loading / moments.sd[:, None], moments.sd_loading / moments.sd[:, None]
        curvature = np.tile(np.eye(a.shape[1]), (len(prior.mean), 1, 1))
        np.add.at(curvature, self.subject, a[:, :, None] * a[:, None] + 2 * c[:, :, None] * c[:, None])
        return np.asarray(prior.log_volume - np.linalg.slogdet(curvature)[1] / 2)
