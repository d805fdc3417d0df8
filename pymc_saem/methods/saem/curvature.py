"""The curvature by which the score is turned into a step.

Near the estimate, that of the complete data is the observed information plus the variance of the score within subjects,
and the information is about the variance of the score between them. Those variances cost no evaluation. They also see a
kink, which differences of the score miss, so they keep a differenced curvature from being much too small.
"""

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.metric import Metric

# The shares of those variances below which the curvature may not fall. A step is stable with half the true curvature,
# and a few subjects' scores can overstate the information several times.
_WITHIN = 0.5
_BETWEEN = 0.25
_SLOWEST = 0.1  # the least share of the complete information that is taken to be observed: less is lost in its noise


@frozen
class Curvature:
    differenced: np.ndarray  # of the complete-data log-likelihood
    within: np.ndarray  # this and the next are zero while θ travels: they then say little of the curvature
    between: np.ndarray

    @classmethod
    def of(cls, differenced: np.ndarray) -> "Curvature":
        return cls(differenced, np.zeros_like(differenced), np.zeros_like(differenced))

    def towards(self, other: "Curvature", weight: float) -> "Curvature":
        return Curvature(
            self.differenced + weight * (other.differenced - self.differenced),
            self.within + weight * (other.within - self.within),
            self.between + weight * (other.between - self.between),
        )

    def complete(self, bounded: np.ndarray, scale: np.ndarray) -> Metric:
        """The differenced curvature, raised in each direction to what the variances call for."""
        least = _WITHIN * self.within + _BETWEEN * self.between
        # The diagonal comes first. It sets a metric's units, and an entry that is near zero by chance would warp them.
        diagonal = self.differenced.diagonal()
        lack = np.where(np.abs(diagonal) < least.diagonal(), least.diagonal() - diagonal, 0)
        metric = Metric.of(self.differenced + np.diag(lack), bounded, scale)
        white = _whitened(metric, least)
        if np.trace(white) < 1:
            return metric
        return _coloured(metric, _clipped(white, 1, np.inf), bounded, scale)

    def observed(self, step_size: float, bounded: np.ndarray, scale: np.ndarray) -> Metric:
        """The complete curvature less the missing information, without which shrinking steps stall in weak directions.

        It stays so large that no step of this size is longer than a whole one with the complete curvature.
        """
        complete = self.complete(bounded, scale)
        if step_size == 1:
            return complete
        between = _whitened(complete, self.between)
        rest = np.eye(len(scale)) - _whitened(complete, self.within)
        larger = between + _clipped(rest - between, 0, np.inf)
        return _coloured(complete, _clipped(larger, max(step_size, _SLOWEST), 1), bounded, scale)


def _whitened(metric: Metric, matrix: np.ndarray) -> np.ndarray:
    """In the coordinates in which the metric is the identity."""
    white = metric.root.T @ matrix @ metric.root
    return white if np.isfinite(white.sum()) else np.zeros_like(white)


def _coloured(metric: Metric, white: np.ndarray, bounded: np.ndarray, scale: np.ndarray) -> Metric:
    """The inverse of `_whitened`."""
    back = metric.vectors * np.sqrt(metric.values) / metric.unit[:, None]
    return Metric.of(back @ white @ back.T, bounded, scale)


def _clipped(matrix: np.ndarray, least: float, most: float) -> np.ndarray:
    """With its eigenvalues in this range."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.clip(values, least, most)) @ vectors.T
