"""All that the algorithms know of a model: independent subjects, each with a vector φ, and one population vector θ."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Protocol

import numpy as np

from pymc_saem._util.frozen import frozen

Which = slice | np.ndarray  # some of the subjects: their positions, or a mask
EVERYONE = slice(None)
_WORTH_SPARING = 400  # operations in one subject's density
_SOLVER_STEP = 1e-2  # of a scale: over less, a gradient changes as much by its solver's error, which can be erratic
_PRIOR_STEP = 1e-2  # of a parameter's scale: long, because a second difference loses half the digits


class Density(Protocol):
    """log p(y, φ; θ) for each subject. A value that would be NaN or +inf is -inf.

    ``theta`` is (parameters,), or (parameters, draws) to give each draw its own. ``phi`` is (subjects, effects, draws)
    and the result is (subjects, outputs, draws). A curvature is minus a Hessian: its lower triangle, row by row.

    ================== ==================================================================
    kernel             outputs
    ================== ==================================================================
    ``value``          the log density
    ``gradient``       that, and its derivatives by φ and then by θ
    ``linearised``     that, its derivatives by φ, and the Gauss-Newton curvature in φ
    ``prior``          log p(φ; θ) alone, its derivatives by φ, and its curvature in φ
    ``prior_gradient`` log p(φ; θ) alone, and its derivatives by φ and then by θ
    ``declared``       the unconstrained random effects as the model declares them
    ================== ==================================================================
    """

    @property
    def name(self) -> str: ...

    def __call__(self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray: ...


@frozen
class Problem:
    """Its methods take and differentiate by the free elements of θ alone."""

    density: Density
    subjects: np.ndarray  # the density's subjects that take part; one may appear several times
    phi: np.ndarray  # (subjects, effects): where to start
    full_theta: np.ndarray  # where to start, with the values that are held
    free: np.ndarray  # positions in full_theta
    full_bounded: np.ndarray  # whether each is the logarithm or logit of something
    gaussian_rows: bool
    gaussian_prior: bool
    cost: float  # operations in one subject's density
    smooth: bool = False  # true if the density is known to have no kink or jump
    in_rows: tuple[int, ...] | None = None  # the positions in full_theta that p(y | φ; θ) depends on, if known
    full_log_prior: Callable[[np.ndarray], np.ndarray] | None = None  # (parameters, draws) -> (draws,)
    adaptive: bool = False  # whether the density has a solver, and so takes the further argument...
    coarseness: float = 1  # ...that multiplies its tolerance
    owners: np.ndarray | None = None  # if the subjects are members of latent classes, the real subject of each

    @property
    def n_subjects(self) -> int:
        return len(self.subjects)

    @property
    def n_real_subjects(self) -> int:
        return self.n_subjects if self.owners is None else len(np.unique(self.owners))

    @property
    def n_effects(self) -> int:
        return int(self.phi.shape[1])

    @property
    def theta(self) -> np.ndarray:
        return self.full_theta[self.free]

    @property
    def bounded(self) -> np.ndarray:
        return self.full_bounded[self.free]

    @property
    def prior_only(self) -> np.ndarray:
        """Which free elements of θ change nothing but a Gaussian prior, so that p(y | φ) need not be found again.

        None, if the density is so cheap that it is not worth a kernel to spare it.
        """
        if self.in_rows is None or not self.gaussian_prior or self.cost < _WORTH_SPARING:
            return np.zeros(len(self.free), bool)
        return ~np.isin(self.free, self.in_rows)

    @property
    def exact(self) -> "Problem":
        """With the model's own tolerance."""
        return self if self.coarseness == 1 else replace(self, coarseness=1)

    def resolvable(self, fraction: float) -> float:
        """This fraction of a scale, or a larger one if differences of the gradient over it would be noise."""
        return max(fraction, _SOLVER_STEP) if self.adaptive else fraction

    def take(self, which: Which) -> "Problem":
        """Some of the subjects, by position. A bootstrap sample repeats them."""
        owners = None if self.owners is None else self.owners[which]
        return replace(self, subjects=self.subjects[which], phi=self.phi[which], owners=owners)

    def starting_at(self, theta: np.ndarray) -> "Problem":
        return replace(self, full_theta=self.expand(theta))

    def expand(self, theta: np.ndarray) -> np.ndarray:
        """The free elements of θ, with those that are held."""
        if len(self.free) == len(self.full_theta):
            return theta
        full = np.empty((len(self.full_theta), *theta.shape[1:]))
        full.T[...] = self.full_theta
        full[self.free] = theta
        return full

    def evaluate(self, kernel: str, theta: np.ndarray, phi: np.ndarray, which: Which = EVERYONE) -> np.ndarray:
        loosening = {"coarseness": self.coarseness} if self.adaptive else {}
        out = self.density(kernel, self.expand(theta), phi, self.subjects[which], **loosening)
        if kernel in ("gradient", "prior_gradient") and len(self.free) < len(self.full_theta):
            first = 1 + self.n_effects
            return out[:, np.concatenate([np.arange(first), first + self.free])]
        return out

    def value(self, theta: np.ndarray, phi: np.ndarray, which: Which = EVERYONE) -> np.ndarray:
        return self.evaluate("value", theta, phi, which)[:, 0]

    def curvature(
        self, kernel: str, theta: np.ndarray, phi: np.ndarray, which: Which = EVERYONE
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, gradient and curvature matrix of ``linearised`` or ``prior``, at one φ for each subject."""
        d = self.n_effects
        out = self.evaluate(kernel, theta, phi[:, :, None], which)[:, :, 0]
        return out[:, 0], out[:, 1 : 1 + d], out[:, 1 + d + symmetric_index(d)]

    def log_prior(self, theta: np.ndarray) -> np.ndarray:
        """For (parameters, draws). Zero unless priors are asked for."""
        if self.full_log_prior is None:
            return np.zeros(theta.shape[1])
        return np.nan_to_num(self.full_log_prior(self.expand(theta)), nan=-np.inf, neginf=-np.inf)

    def prior_terms(self, theta: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and curvature of the log prior, by central differences on the given scale."""
        p = len(theta)
        if self.full_log_prior is None:
            return np.zeros(p), np.zeros((p, p))
        step = _PRIOR_STEP * scale
        moves = np.hstack([np.diag(step), -np.diag(step)])
        values = self.log_prior((theta[:, None, None] + moves[:, :, None] + moves[:, None, :]).reshape(p, -1))
        (up, mixed), (_, down) = values.reshape(2, p, 2, p).transpose(0, 2, 1, 3)
        return np.diag(up - down) / (4 * step), (mixed + mixed.T - up - down) / (4 * np.outer(step, step))


@cache
def symmetric_index(d: int) -> np.ndarray:
    """Where each entry of a symmetric matrix is in its packed lower triangle."""
    row = np.maximum.outer(range(d), range(d))
    column = np.minimum.outer(range(d), range(d))
    return row * (row + 1) // 2 + column
