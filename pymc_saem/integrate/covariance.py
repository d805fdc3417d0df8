"""From the observed information to a covariance, leaving out what the data do not determine."""

from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.metric import longest_step

ESTIMATED = "estimated"
BOUNDARY = "boundary"
UNIDENTIFIED = "unidentified"

_VANISHED = 2e-3  # the information of a logarithm at which the search stops: about so much is left to gain at its bound
_LEAST_SLOPE = 1e-7  # a smaller score is rounding
_LEAVING = 0.2  # the ratio of slope to curvature, near 1/2 or 1, of a likelihood that rises away from a bound
_SPENT_SCORE = 0.02  # of a logarithm: about so much is left to gain at its bound...
_SPENT_OUTER = 1e-4  # ...if the subjects' squared scores add up to no more than this
_NO_SCORE = 1e-24  # the sum of squared scores of a parameter that no subject feels at all
# Eigenvalues of the information, scaled to a unit diagonal:
_SINGULAR = 1e-11  # below this a direction is flat
_SMALL = 0.02  # below this it is flat if subjects hardly feel it, or if the eigenvalue is lost in its noise
_HARDLY_FELT = 0.02  # the subjects' squared scores, against the eigenvalue. At a true maximum the two are about equal
_UNFELT = 1e-13
_NOISE_MARGIN = 3
_LEAST_FELT = 1e-18  # keeps a division finite
_INVOLVED = 0.01  # a parameter with more than this share of a flat direction is not identified
_WEAK = 0.5  # the information of a logarithm below which...
_HEADING = 0.3  # ...a Newton step of this length shows that it is heading for its bound


@frozen
class Evidence:
    """What importance sampling has found at a point, with the log prior's part."""

    score: np.ndarray
    matrix: np.ndarray  # the observed information
    errors: np.ndarray  # replicates of its Monte Carlo error
    outer: np.ndarray  # the outer product of the subjects' scores
    n_subjects: int
    provisional: bool = False  # whether the information has fewer points than its aim asks for

    @property
    def noise(self) -> np.ndarray:
        """The Monte Carlo error of each parameter's own information."""
        return np.sqrt(np.square(self.errors.diagonal(axis1=1, axis2=2)).mean(0))


@frozen
class Information:
    matrix: np.ndarray
    status: np.ndarray  # of each parameter
    covariance: np.ndarray  # zero for a parameter at a bound, and along the flat directions
    flat: np.ndarray  # (parameters, directions) in which the likelihood does not change
    definite: bool  # false at a saddle

    @classmethod
    def of(cls, evidence: Evidence, bounded: np.ndarray, least: float = _VANISHED) -> "Information":
        """A logarithm with less information than ``least`` is at its bound."""
        matrix = evidence.matrix
        p = len(matrix)
        if not np.isfinite(matrix.sum()):
            return cls(matrix, np.full(p, ESTIMATED, object), np.full((p, p), np.nan), np.zeros((p, 0)), False)
        status = _each_alone(evidence, bounded, least)
        silent = np.eye(p)[:, status == UNIDENTIFIED]

        inside = np.flatnonzero(status == ESTIMATED)
        unit = 1 / np.sqrt(np.abs(matrix.diagonal()[inside]))
        values, vectors = np.linalg.eigh(matrix[np.ix_(inside, inside)] * unit * unit[:, None])
        directions = np.zeros((p, len(inside)))
        directions[inside] = unit[:, None] * vectors
        flat = _are_flat(evidence, directions, np.abs(values))
        status[inside[np.square(vectors[:, flat]).sum(1) > _INVOLVED]] = UNIDENTIFIED

        root = directions[:, ~flat] / np.sqrt(np.abs(values[~flat]))
        definite = bool(np.all(values[~flat] > 0))
        return cls(matrix, status, root @ root.T, np.hstack([directions[:, flat], silent]), definite)

    def flat_along(self, pivot: int) -> "Information":
        """Given that the profile likelihood of one parameter is flat."""
        direction = self.covariance[:, pivot] / np.sqrt(self.covariance[pivot, pivot])
        share = np.square(direction) * np.abs(self.matrix.diagonal())
        status = np.where(share > _INVOLVED * share.sum(), UNIDENTIFIED, self.status)
        status[pivot] = UNIDENTIFIED
        flat = np.hstack([self.flat, direction[:, None]])
        return replace(self, status=status, covariance=given(self.covariance, pivot), flat=flat)

    def step(self, score: np.ndarray, bounded: np.ndarray, strides: np.ndarray) -> np.ndarray:
        """Newton's step, or its stride for a parameter that is on its way to a bound."""
        step = self.covariance @ score
        heading = bounded & (np.abs(self.matrix.diagonal()) < _WEAK) & (np.abs(step) > _HEADING)
        # A parameter with next to no information must not hold the others back.
        excess = np.max(np.abs(np.where(heading, 0, step)) / longest_step(bounded), initial=1)
        # Its information falls by e for each of Newton's steps. Far beyond the last of it, the others' loses digits.
        falls = np.log(2 * np.abs(self.matrix.diagonal()) / _VANISHED)
        room = np.where(self.matrix.diagonal() > 0, np.clip(np.abs(step), 1 / 2, 1) * np.maximum(falls, 1), np.inf)
        return np.where(heading, np.minimum(strides, room) * np.sign(step), step / excess)

    def estimate_error(self, noise: np.ndarray) -> float:
        """The largest Monte Carlo error of an estimate, in standard errors, from the covariance of the score's."""
        known = self.status == ESTIMATED
        rows = self.covariance[known]
        variances = np.einsum("ki,ij,kj->k", rows, noise, rows) / self.covariance.diagonal()[known]
        return float(np.sqrt(variances.max(initial=0)))


def given(covariance: np.ndarray, known: int) -> np.ndarray:
    """The covariance that is left once one parameter is known."""
    left = covariance - np.outer(covariance[known], covariance[known]) / covariance[known, known]
    left[known] = left[:, known] = 0
    np.fill_diagonal(left, np.maximum(left.diagonal(), 0))
    return left


def _each_alone(evidence: Evidence, bounded: np.ndarray, least: float) -> np.ndarray:
    """The status that each parameter's own information gives it.

    Near its bound the likelihood is flat in a logarithm: slope and curvature vanish together. If the slope still
    points away from the bound, the curvature is negative and the search must go on.
    """
    diagonal = evidence.matrix.diagonal()
    leaving = (diagonal < 0) & (np.abs(evidence.score) > np.maximum(_LEAST_SLOPE, _LEAVING * np.abs(diagonal)))
    # The information can be lost in its noise long before it vanishes. The subjects' scores are then the better guide.
    spent = (evidence.outer.diagonal() < _SPENT_OUTER) & (np.abs(evidence.score) < _SPENT_SCORE)
    lost = spent & (np.abs(diagonal) < _NOISE_MARGIN * evidence.noise)
    vanished = bounded & (((np.abs(diagonal) < least) & ~leaving) | lost)
    status = np.full(len(diagonal), ESTIMATED, object)
    status[vanished] = BOUNDARY
    status[(diagonal == 0) | (vanished & (evidence.outer.diagonal() < _NO_SCORE))] = UNIDENTIFIED
    return status


def _are_flat(evidence: Evidence, directions: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Along a ridge no subject's likelihood changes, even where a slight slope gives the ridge some curvature."""
    noise = np.sqrt(np.square(np.einsum("ik,rij,jk->rk", directions, evidence.errors, directions)).mean(0))
    outer = directions.T @ evidence.outer @ directions
    felt = outer.diagonal()
    if evidence.n_subjects > 2 * len(directions):
        # With enough subjects, allow for the error of the directions: take the least felt nearby.
        spectrum, axes = np.linalg.eigh(outer)
        felt = 1 / (np.square(axes) / np.maximum(spectrum, _LEAST_FELT)).sum(1)
    unfelt = felt < np.maximum(_HARDLY_FELT * size, _UNFELT)
    return (size < _SINGULAR) | ((size < _SMALL) & (unfelt | (size < _NOISE_MARGIN * noise)))
