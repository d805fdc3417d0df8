"""A Gaussian law for each subject's φ."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_saem.compiler.native.products import matmul


@dataclass(frozen=True)
class Gaussian:
    """φ = mean + root @ u with u standard normal. ``root`` and its ``inverse`` are upper triangular."""

    mean: np.ndarray  # (subjects, effects)
    root: np.ndarray  # (subjects, effects, effects)
    inverse: np.ndarray

    @classmethod
    def standard(cls, mean: np.ndarray) -> "Gaussian":
        identity = np.tile(np.eye(mean.shape[1]), (len(mean), 1, 1))
        return cls(mean, identity, identity)

    @classmethod
    def from_covariance(cls, mean: np.ndarray, covariance: np.ndarray) -> "Gaussian":
        inverse, root = (x.transpose(0, 2, 1)[:, ::-1, ::-1].copy() for x in factor(covariance[:, ::-1, ::-1]))
        return cls(mean, root, inverse)

    def __getitem__(self, which: Any) -> "Gaussian":
        return Gaussian(self.mean[which], self.root[which], self.inverse[which])

    def updated(self, which: Any, other: "Gaussian") -> "Gaussian":
        """A copy in which some subjects have another law."""
        parts = self.mean.copy(), self.root.copy(), self.inverse.copy()
        parts[0][which], parts[1][which], parts[2][which] = other.mean, other.root, other.inverse
        return Gaussian(*parts)

    @property
    def log_volume(self) -> np.ndarray:
        return np.log(self.root.diagonal(axis1=1, axis2=2)).sum(1)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.square(self.root).sum(2))

    def place(self, u: np.ndarray) -> np.ndarray:
        """φ from standard coordinates, both (subjects, effects, draws)."""
        phi = self.root * u if self.root.shape[1] == 1 else matmul(self.root, u)
        phi += self.mean[:, :, None]
        return phi

    def whiten(self, phi: np.ndarray) -> np.ndarray:
        return matmul(self.inverse, phi - self.mean[:, :, None])


def factor(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The upper triangular root of each matrix's inverse, and that root's inverse. NaN where it is not definite.

    NumPy's Cholesky would raise for all subjects when one fails, and a second call would have to invert it.
    """
    n, d, _ = precision.shape
    work = np.zeros((d, 2 * d, n))
    work[:, :d] = precision.transpose(1, 2, 0)
    for k in range(d):
        work[k, d + k] = 1
        row = work[k, k : d + k + 1]
        row /= np.sqrt(row[0])
        work[k + 1 :, k + 1 : d + k + 1] -= row[1 : d - k, None] * row[1:]
        work[k + 1 :, k] = 0
    return work[:, d:].transpose(2, 1, 0).copy(), work[:, :d].transpose(2, 0, 1).copy()
