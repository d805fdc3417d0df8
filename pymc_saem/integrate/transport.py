"""How each subject's conditional distribution moves when θ does.

EM holds φ still while it moves θ, and crawls when the two are tied. Here φ is carried along by an affine field,
chosen so that its conditional distribution hardly changes. Any field gives a valid EM step and, by Stein's identity, an
unbiased score. The right one removes the missing information: the step is then close to Newton's on the marginal
likelihood, and the score has little Monte Carlo error.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.native.products import matmul
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem, Which

HALVINGS = 3  # of a step, after which two terms of its series give the exponential of the stretch
_DIFFERENCE = 1e-6  # of a parameter's scale: the step by which the stencil differences a gradient
_RESOLVED = 1e-11  # of θ: a shorter step would be lost in its rounding
_LEAST_PRECISION = 0.5  # in standard coordinates, where it should be one: a flat axis must not blow the field up


class Flow(NamedTuple):
    """Where a finite step of θ takes the centre, and how it stretches φ about it."""

    centre: np.ndarray  # (subjects, effects)
    stretch: np.ndarray  # (subjects, effects, effects)


@frozen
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
    def from_stencil(cls, problem: Problem, theta: np.ndarray, scale: np.ndarray, about: Gaussian) -> "Transport":
        """From how θ changes the gradient in φ, one standard deviation either way along each axis of a Gaussian."""
        n, d = about.mean.shape
        p = len(theta)
        if not p:
            return cls.still(about.mean, 0)
        step = difference_step(theta, scale, problem.resolvable(_DIFFERENCE))
        stencil = np.hstack([np.eye(d), -np.eye(d)])
        out = _after_each_step(problem, theta, step, about.place(np.broadcast_to(stencil, (n, d, 2 * d))))

        # The gradient's slope along each axis, and its mean: (effects, effects + 1, 1 + parameters, subjects).
        summary = np.hstack([stencil.T / 2, np.full((2 * d, 1), 1 / (2 * d))])
        slopes = matmul(about.root.mT, out[:, 1 : 1 + d]).reshape(-1, 2 * d) @ summary
        slopes = np.ascontiguousarray(slopes.reshape(n, d, p + 1, -1).transpose(1, 3, 2, 0))
        change = (slopes[:, :, 1:] - slopes[:, :, :1]) / step[:, None]
        precision = np.maximum(-slopes[range(d), range(d), 0], _LEAST_PRECISION)

        # A triangular B with B + B' equal to the change of curvature keeps the Jacobian a product of diagonal terms.
        linear = change[:, :d] + change[:, :d].transpose(1, 0, 2, 3)
        linear *= (np.triu(np.ones((d, d))) / 2 - np.eye(d) / 4)[:, :, None, None]
        change[:, :d] = linear / np.sqrt(precision * precision[:, None])[:, :, None]
        change[:, d] /= precision[:, None]
        change[..., ~np.isfinite(change.sum((0, 1, 2)) + out[:, 0].sum(1))] = 0
        return cls(about.mean, unwhitened(change.transpose(3, 0, 1, 2), about, about.mean))

    def __getitem__(self, which: Which) -> "Transport":
        return Transport(self.centre[which], self.field[which])

    @cached_property
    def divergence(self) -> np.ndarray:
        """The rate at which each parameter stretches each subject's volume."""
        return np.einsum("niik->nk", self.field[:, :, :-1])

    def offsets(self, phi: np.ndarray) -> np.ndarray:
        """(φ - centre, 1), for φ of shape (subjects, effects, draws)."""
        n, d, draws = phi.shape
        offsets = np.ones((n, d + 1, draws))
        np.subtract(phi, self.centre[:, :, None], out=offsets[:, :d])
        return offsets

    def _rate(self, steps: np.ndarray) -> np.ndarray:
        """The field along each step: (subjects, effects, effects + 1, *steps' other axes)."""
        n, d, _, p = self.field.shape
        return (self.field.reshape(n * d * (d + 1), p) @ steps).reshape(n, d, d + 1, *steps.shape[1:])

    def nudged(self, phi: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """φ and its `offsets` after each small step of θ, (parameters, steps), side by side along the draws."""
        n, d, draws = phi.shape
        count = steps.shape[1]
        rate = self._rate(steps).mT
        stretch = (rate[..., :d] + np.eye(d)[:, None]).reshape(n, d * count, d)
        offsets = np.empty((n, d + 1, count, draws))
        offsets[:, d] = 1
        offsets[:, :d] = matmul(stretch, phi - self.centre[:, :, None]).reshape(n, d, count, draws)
        moved = offsets[:, :d] + (self.centre[:, :, None] + rate[..., d])[..., None]
        return moved.reshape(n, d, -1), offsets.reshape(n, d + 1, -1)

    def flows(self, step: np.ndarray) -> list[Flow]:
        """For a step of θ, and for each of its `HALVINGS`."""
        d = self.centre.shape[1]
        rate = self._rate(step)
        small = rate[:, :, :d] / 2**HALVINGS
        stretches = [np.eye(d) + small + matmul(small, small) / 2]
        for _ in range(HALVINGS):
            stretches.append(matmul(stretches[-1], stretches[-1]))
        return [Flow(self.centre + rate[:, :, d] / 2**k, stretch) for k, stretch in enumerate(stretches[::-1])]

    def after(self, flow: Flow) -> "Transport":
        """The same field, about the centre that a flow leads to."""
        return Transport(flow.centre, self.field)

    def carry(self, flow: Flow, phi: np.ndarray) -> np.ndarray:
        return flow.centre[:, :, None] + matmul(flow.stretch, phi - self.centre[:, :, None])

    def carry_gaussian(self, flow: Flow, gaussian: Gaussian) -> Gaussian:
        root = matmul(flow.stretch, gaussian.root)
        return Gaussian(self.carry(flow, gaussian.mean[:, :, None])[:, :, 0], root, np.linalg.inv(root))

    def each_score(self, out: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """At each point, less the `divergence`: (subjects, parameters, draws). ``out`` is the gradient kernel's."""
        n, d, _, p = self.field.shape
        products = (out[:, 1 : 1 + d, None] * self.offsets(phi)[:, None]).reshape(n, d * (d + 1), -1)
        return out[:, 1 + d :] + matmul(self.field.reshape(n, -1, p).mT, products)

    def scores(self, out: np.ndarray, offsets: np.ndarray, groups: int, weights: np.ndarray) -> np.ndarray:
        """Weighted sums of the score over equal groups of draws: (subjects, groups, parameters).

        ``out`` is the gradient kernel's result at the points with these `offsets`, which are overwritten.
        """
        n, d, _, p = self.field.shape
        offsets *= weights[:, None]
        weighted = offsets.reshape(n, d + 1, groups, -1).transpose(0, 2, 3, 1)

        def summed(out: np.ndarray) -> np.ndarray:
            slopes = out[:, 1:].reshape(n, d + p, groups, -1).transpose(0, 2, 1, 3)
            moments = matmul(slopes[:, :, :d], weighted).reshape(n, groups, -1)
            through_phi = matmul(moments, self.field.reshape(n, d * (d + 1), p))
            return through_phi + matmul(slopes[:, :, d:], weighted[..., d:])[..., 0]

        total = np.einsum("ngm->ng", weights.reshape(n, groups, -1))
        return _without_holes(summed, out) + np.einsum("ng,nk->ngk", total, self.divergence)

    def total_scores(self, out: np.ndarray, offsets: np.ndarray, groups: int) -> np.ndarray:
        """The same with equal weights that add to one, summed over the subjects: (groups, parameters)."""
        _, d, _, p = self.field.shape
        draws = offsets.shape[2]

        def summed(out: np.ndarray) -> np.ndarray:
            products = (out[:, 1 : 1 + d, None] * offsets[:, None]).reshape(-1, draws)
            return products.T @ self.field.reshape(len(products), p) + out[:, 1 + d :].sum(0).T

        return _without_holes(summed, out).reshape(groups, draws // groups, p).mean(1) + self.divergence.sum(0)


def _after_each_step(problem: Problem, theta: np.ndarray, step: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The density and its gradient in φ, at θ and after a step of each parameter, side by side along the draws."""
    n, d, draws = phi.shape
    thetas = theta[:, None] + step[:, None] * np.eye(len(theta), len(theta) + 1, 1)

    def evaluate(kernel: str, which: np.ndarray) -> np.ndarray:
        out = problem.evaluate(kernel, np.repeat(thetas[:, which], draws, axis=1), np.tile(phi, which.sum()))
        return out[:, : 1 + d].reshape(n, 1 + d, -1, draws)

    cheap = np.append(False, problem.prior_only)
    if not cheap.any():
        return evaluate("gradient", ~cheap).reshape(n, 1 + d, -1)
    out = np.empty((n, 1 + d, len(cheap), draws))
    out[:, :, ~cheap] = evaluate("gradient", ~cheap)
    prior = evaluate("prior_gradient", np.append(True, problem.prior_only))
    out[:, :, cheap] = out[:, :, :1] + (prior[:, :, 1:] - prior[:, :, :1])
    return out.reshape(n, 1 + d, -1)


def unwhitened(field: np.ndarray, gaussian: Gaussian, centre: np.ndarray) -> np.ndarray:
    """A field in a Gaussian's standard coordinates, as one in φ about ``centre``."""
    n, d = centre.shape
    to_standard = np.zeros((n, d + 1, d + 1))
    to_standard[:, :d, :d] = gaussian.inverse
    to_standard[:, :d, d:] = gaussian.whiten(centre[:, :, None])
    to_standard[:, d, d] = 1
    turn = np.broadcast_to(to_standard.mT[:, None], (n, d, d + 1, d + 1))
    return matmul(turn, matmul(gaussian.root, field.reshape(n, d, -1)).reshape(field.shape))


def _without_holes(summed: Callable[[np.ndarray], np.ndarray], out: np.ndarray) -> np.ndarray:
    """A point with no density may have no gradient either."""
    sums = summed(out)
    if np.isfinite(sums.sum()):
        return sums
    return summed(np.where(np.isfinite(out) & np.isfinite(out[:, :1]), out, 0))


def difference_step(theta: np.ndarray, scale: np.ndarray, fraction: float) -> np.ndarray:
    """Steps for differencing a gradient, given the distance over which each parameter changes a subject's density."""
    return (theta + np.maximum(fraction * scale, _RESOLVED * np.abs(theta))) - theta
