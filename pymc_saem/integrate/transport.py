"""How each subject's conditional distribution moves when θ does.

EM holds φ still while it moves θ, and crawls when the two are tied. Here φ is carried along by an affine field,
chosen so that its conditional law hardly changes. Any field gives a valid EM step and, by Stein's identity, an unbiased
score. The right one removes the missing information: the step is then close to Newton's on the marginal likelihood,
and the score has little Monte Carlo error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_saem.compiler.native.products import matmul
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem


@dataclass(frozen=True)
class Transport:
    """dφ/dθ[k] = field[:, :, :, k] @ (φ - centre, 1). Its linear part is upper triangular.

    Over a finite step the centre moves in a straight line, and the rest stretches about it exponentially.
    """

    centre: np.ndarray  # (subjects, effects)
    field: np.ndarray  # (subjects, effects, effects + 1, parameters)

    @classmethod
    def still(cls, centre: np.ndarray, n_parameters: int) -> "Transport":
        n, d = centre.shape
        return cls(centre, np.zeros((n, d, d + 1, n_parameters)))

    @classmethod
    def fit(cls, problem: Problem, theta: np.ndarray, scale: np.ndarray, law: Gaussian) -> "Transport":
        """From how θ changes the gradient in φ, one standard deviation from the centre of ``law`` along each axis."""
        (n, d), p = law.mean.shape, len(theta)
        if not p:
            return cls.still(law.mean, 0)
        step = difference_step(theta, scale, 1e-6)
        points = law.place(np.tile(np.hstack([np.eye(d), -np.eye(d)]), p + 1))
        thetas = np.repeat(theta[:, None] + step[:, None] * np.eye(p, p + 1, 1), 2 * d, axis=1)
        out = problem.evaluate("gradient", thetas, points)
        # The gradients' slope along each axis, and their mean: (subjects, effects, 1 + parameters, effects + 1).
        summary = np.hstack([np.vstack([np.eye(d), -np.eye(d)]) / 2, np.full((2 * d, 1), 1 / (2 * d))])
        slopes = ((matmul(law.root.transpose(0, 2, 1), out[:, 1 : 1 + d])).reshape(-1, 2 * d) @ summary).reshape(
            n, d, p + 1, -1
        )
        slopes = np.ascontiguousarray(slopes.transpose(1, 3, 2, 0))  # subjects last, for speed
        change = (slopes[:, :, 1:] - slopes[:, :, :1]) / step[:, None]
        precision = np.maximum(-slopes[range(d), range(d), 0], 0.5)
        linear = change[:, :d] + change[:, :d].transpose(1, 0, 2, 3)
        # A triangular B with B + B' equal to the change of curvature keeps the Jacobian a product of diagonal terms.
        linear *= (np.triu(np.ones((d, d))) / 2 - np.eye(d) / 4)[:, :, None, None]
        change[:, :d] = linear / np.sqrt(precision * precision[:, None])[:, :, None]
        change[:, d] /= precision[:, None]
        change[..., ~np.isfinite(change.sum((0, 1, 2)) + out[:, 0].sum(1))] = 0
        return cls(law.mean, cls.unwhitened(change.transpose(3, 0, 1, 2), law, law.mean))

    @staticmethod
    def unwhitened(field: np.ndarray, law: Gaussian, centre: np.ndarray) -> np.ndarray:
        """A field in the standard coordinates of ``law``, as one in φ about ``centre``."""
        n, d = centre.shape
        to_standard = np.zeros((n, d + 1, d + 1))
        to_standard[:, :d, :d], to_standard[:, :d, d:], to_standard[:, d, d] = (
            law.inverse,
            law.whiten(centre[:, :, None]),
            1,
        )
        turn = np.broadcast_to(to_standard.transpose(0, 2, 1)[:, None], (n, d, d + 1, d + 1))
        return matmul(turn, matmul(law.root, field.reshape(n, d, -1)).reshape(field.shape))

    def __getitem__(self, which: Any) -> "Transport":
        return Transport(self.centre[which], self.field[which])

    @cached_property
    def divergence(self) -> np.ndarray:
        return np.einsum("niik->nk", self.field[:, :, :-1])

    def offsets(self, phi: np.ndarray) -> np.ndarray:
        """(φ - centre, 1), for φ of shape (subjects, effects, draws)."""
        n, d, draws = phi.shape
        z = np.ones((n, d + 1, draws))
        np.subtract(phi, self.centre[:, :, None], out=z[:, :d])
        return z

    def _rate(self, steps: np.ndarray) -> np.ndarray:
        """The field along each step: (subjects, effects, effects + 1, *steps' other axes)."""
        n, d, _, p = self.field.shape
        return (self.field.reshape(n * d * (d + 1), p) @ steps).reshape(n, d, d + 1, *steps.shape[1:])

    def nudged(self, phi: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """φ and its `offsets` after each small step of θ, (parameters, steps), side by side along the draws."""
        (n, d, draws), count = phi.shape, steps.shape[1]
        rate = self._rate(steps).transpose(0, 1, 3, 2)
        stretch = (rate[..., :d] + np.eye(d)[:, None]).reshape(n, d * count, d)
        z = np.empty((n, d + 1, count, draws))
        z[:, d] = 1
        z[:, :d] = matmul(stretch, phi - self.centre[:, :, None]).reshape(n, d, count, draws)
        moved = z[:, :d] + (self.centre[:, :, None] + rate[..., d])[..., None]
        return moved.reshape(n, d, -1), z.reshape(n, d + 1, -1)

    def flows(self, step: np.ndarray, halvings: int = 3) -> list[tuple[np.ndarray, np.ndarray]]:
        """The new centre and the stretch about it, for a step of θ, for half of it, and so on."""
        d, rate = self.centre.shape[1], self._rate(step)
        small = rate[:, :, :d] / 2**halvings
        stretches = [np.eye(d) + small + matmul(small, small) / 2]  # the exponential, by repeated squaring
        for _ in range(halvings):
            stretches.append(matmul(stretches[-1], stretches[-1]))
        return [(self.centre + rate[:, :, d] / 2**k, stretch) for k, stretch in enumerate(stretches[::-1])]

    def after(self, flow: tuple[np.ndarray, np.ndarray]) -> "Transport":
        """The same field, about the centre that a flow leads to."""
        return Transport(flow[0], self.field)

    def carry(self, flow: tuple[np.ndarray, np.ndarray], phi: np.ndarray) -> np.ndarray:
        return flow[0][:, :, None] + matmul(flow[1], phi - self.centre[:, :, None])

    def carry_law(self, flow: tuple[np.ndarray, np.ndarray], law: Gaussian) -> Gaussian:
        root = matmul(flow[1], law.root)
        return Gaussian(self.carry(flow, law.mean[:, :, None])[:, :, 0], root, np.linalg.inv(root))

    def scores(self, out: np.ndarray, z: np.ndarray, groups: int, weights: np.ndarray) -> np.ndarray:
        """Weighted sums of the score over equal groups of draws: (subjects, groups, parameters).

        ``out`` is the gradient kernel's result at the points with `offsets` z, which are overwritten.
        """
        n, d, _, p = self.field.shape
        z *= weights[:, None]
        z = z.reshape(n, d + 1, groups, -1).transpose(0, 2, 3, 1)

        def summed(out: np.ndarray) -> np.ndarray:
            slopes = out[:, 1:].reshape(n, d + p, groups, -1).transpose(0, 2, 1, 3)
            carried = matmul(matmul(slopes[:, :, :d], z).reshape(n, groups, -1), self.field.reshape(n, d * (d + 1), p))
            return carried + matmul(slopes[:, :, d:], z[..., d:])[..., 0]

        total = np.einsum("ngm->ng", weights.reshape(n, groups, -1))
        return _without_holes(summed, out) + np.einsum("ng,nk->ngk", total, self.divergence)

    def total_scores(self, out: np.ndarray, z: np.ndarray, groups: int) -> np.ndarray:
        """The same with equal weights that add to one, summed over the subjects: (groups, parameters)."""
        (_, d, _, p), draws = self.field.shape, z.shape[2]

        def summed(out: np.ndarray) -> np.ndarray:
            products = (out[:, 1 : 1 + d, None] * z[:, None]).reshape(-1, draws)
            return products.T @ self.field.reshape(len(products), p) + out[:, 1 + d :].sum(0).T

        return _without_holes(summed, out).reshape(groups, draws // groups, p).mean(1) + self.divergence.sum(0)


def _without_holes(summed: Callable[[np.ndarray], np.ndarray], out: np.ndarray) -> np.ndarray:
    """A point with no density may have no gradient either."""
    sums = summed(out)
    return sums if np.isfinite(sums.sum()) else summed(np.where(np.isfinite(out) & np.isfinite(out[:, :1]), out, 0))


def difference_step(theta: np.ndarray, scale: np.ndarray, fraction: float) -> np.ndarray:
    """Steps for differencing a gradient, given the distance over which each parameter changes a subject's density."""
    return (theta + np.maximum(fraction * scale, 1e-11 * np.abs(theta))) - theta
