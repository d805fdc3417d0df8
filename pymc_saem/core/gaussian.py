"""A Gaussian distribution for each subject's φ."""

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.native.products import matmul
from pymc_saem.core.problem import Which


@frozen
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
        # With the effects in reverse order, the factors of a precision are those of a covariance, transposed.
        inverse, root = (x.mT[:, ::-1, ::-1].copy() for x in factor(covariance[:, ::-1, ::-1]))
        return cls(mean, root, inverse)

    def __getitem__(self, which: Which) -> "Gaussian":
        return Gaussian(self.mean[which], self.root[which], self.inverse[which])

    def updated(self, which: Which, other: "Gaussian") -> "Gaussian":
        """A copy in which some subjects have another distribution."""
        return Gaussian(
            updated(self.mean, which, other.mean),
            updated(self.root, which, other.root),
            updated(self.inverse, which, other.inverse),
        )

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
        """Standard coordinates from φ."""
        return matmul(self.inverse, phi - self.mean[:, :, None])

    def compose(self, white: "Gaussian") -> "Gaussian":
        """The distribution of φ when its standard coordinates follow ``white``."""
        mean = self.place(white.mean[:, :, None])[:, :, 0]
        return Gaussian(mean, matmul(self.root, white.root), matmul(white.inverse, self.inverse))


def updated(array: np.ndarray, which: Which, values: np.ndarray | float) -> np.ndarray:
    """A copy of an array, with other values for some subjects."""
    copy = array.copy()
    copy[which] = values
    return copy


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
