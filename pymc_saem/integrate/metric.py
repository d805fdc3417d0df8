"""Distances between population vectors in standard errors, and Newton's step, from a curvature of any sign."""

import numpy as np

from pymc_saem._util.frozen import frozen

# A logarithm with less information than this has gone to its bound, and further steps would only lose precision.
NEGLIGIBLE = 1e-4
_NEGLIGIBLE_UNBOUNDED = 1e-8  # the same for another parameter, in units of its scale
_LEAST_EIGENVALUE = 1e-9  # of the scaled curvature, so that a flat direction has a finite length
_CONDITION = 1e-13  # far from the optimum the largest eigenvalue can be so large that the least is lost in rounding
_TRULY_NEGATIVE = -0.999  # a scaled diagonal is ±1 unless it was negligible, and then it counts as positive


@frozen
class Metric:
    """A curvature made positive definite: negative eigenvalues count as positive, so a step leaves a saddle."""

    unit: np.ndarray  # of each parameter; in these units the diagonal is one
    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, curvature: np.ndarray, bounded: np.ndarray, scale: np.ndarray) -> "Metric":
        curvature = np.where(np.isfinite(curvature), curvature, 0)
        least = np.where(bounded, NEGLIGIBLE, _NEGLIGIBLE_UNBOUNDED / scale**2)
        unit = 1 / np.sqrt(np.maximum(np.abs(curvature.diagonal()), least))
        scaled = curvature * unit * unit[:, None]
        np.fill_diagonal(scaled, np.where(curvature.diagonal() * unit**2 < _TRULY_NEGATIVE, -1, 1))
        values, vectors = np.linalg.eigh(scaled)
        floor = max(_LEAST_EIGENVALUE, _CONDITION * np.abs(values).max(initial=0))
        return cls(unit, np.maximum(np.abs(values), floor), vectors)

    @property
    def root(self) -> np.ndarray:
        """Its columns are independent directions, each one standard error long."""
        return self.unit[:, None] * self.vectors / np.sqrt(self.values)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.square(self.root).sum(1))

    @property
    def responses(self) -> np.ndarray:
        """Column k maps a change of the score to the change of estimate k, in its standard errors."""
        return self.root @ self.root.T / self.sd

    def block(self, which: np.ndarray) -> "Metric":
        """Of some parameters, with the others held."""
        if which.all():
            return self
        scaled = (self.vectors[which] * self.values) @ self.vectors[which].T
        return Metric(self.unit[which], *np.linalg.eigh(scaled))

    def length(self, step: np.ndarray) -> float:
        """In standard errors."""
        return float(np.sqrt(np.square((step / self.unit) @ self.vectors) @ self.values))

    def step(self, score: np.ndarray, low: np.ndarray, high: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """Newton's step within a box. A parameter that meets a side stays there while the others are solved again."""
        matrix = (self.vectors * (self.values + damping)) @ self.vectors.T
        slope = score * self.unit
        low = low / self.unit
        high = high / self.unit
        step = np.zeros(len(score))
        free = np.ones(len(score), bool)
        while free.any():
            aim = step.copy()
            aim[free] += np.linalg.solve(matrix[free][:, free], (slope - matrix @ step)[free])
            outside = (aim < low) | (aim > high)
            if not outside.any():
                return aim * self.unit
            room = np.where(outside, (np.clip(aim, low, high) - step) / np.where(outside, aim - step, 1), 1)
            step += room.min() * (aim - step)
            free[room.argmin()] = False
            step = np.clip(step, low, high)
        return step * self.unit


def longest_step(bounded: np.ndarray) -> np.ndarray:
    """A logarithm or logit changes by at most 1 in a step: over more, the likelihood is not near a quadratic."""
    return np.where(bounded, 1.0, np.inf)
