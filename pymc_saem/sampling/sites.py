"""A Gaussian stand-in for each subject's likelihood, and how it changes with θ.

Times the prior, it gives a Gaussian close to the subject's conditional distribution at any θ: exactly that one in a
linear mixed model. These are the sites of expectation propagation. They steer the sampler and do not enter its target.
"""

from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.native.products import matmul
from pymc_saem.core.gaussian import Gaussian, factor
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.modes import prior_gaussian
from pymc_saem.integrate.transport import difference_step
from pymc_saem.integrate.variational import standard_points

_POINTS = 16  # for the mean and for each effect
_WIDTH = 1.2  # of the points, in standard deviations, so that they see where a skewed distribution leads
_HEAVIEST = 6.0  # times the mean weight: a softly applied limit, so that no few points decide a regression
_RIDGE = 1e-9  # in standard coordinates, for points whose weights leave a direction empty
_ROUNDS = 2  # in which the Gaussian moves from the mode to the conditional moments
_STEP = 1e-2  # of a parameter's scale: long enough to outweigh the tolerance of the search for the prior's mode
_FELT = 0.01  # the share of a conditional precision below which a site's changes cannot be told from noise
_STEEPEST = 3.0  # the most that the logarithm of a stretch may change over one parameter's scale


@frozen
class Site:
    """A concave parabola in φ. With s = exp(stretch @ (θ, 1)) for each effect, its curvature is s s' * ``curvature``.

    Its gradient at the subject's anchor is s² * (slope @ (θ, 1)).
    """

    curvature: np.ndarray  # (subjects, effects, effects)
    slope: np.ndarray  # (subjects, effects, parameters + 1)
    stretch: np.ndarray  # the same shape


@frozen
class Sites:
    anchor: Gaussian  # each subject's conditional distribution, at the θ about which the sites were fitted
    likelihood: Site
    prior: Site | None  # none for a Gaussian prior, which needs no stand-in


class _Parabola(NamedTuple):
    """Through a point of each subject."""

    at: np.ndarray  # (subjects, effects)
    gradient: np.ndarray
    curvature: np.ndarray

    def slopes(self, phi: np.ndarray) -> np.ndarray:
        """At (subjects, effects, draws)."""
        return self.gradient[:, :, None] - matmul(self.curvature, phi - self.at[:, :, None])

    def slope(self, phi: np.ndarray) -> np.ndarray:
        return self.slopes(phi[:, :, None])[:, :, 0]


def fit_sites(problem: Problem, theta: np.ndarray, scale: np.ndarray, start: Gaussian) -> Sites:
    """About θ, from Gaussians at the modes. ``scale`` is how far each parameter must move to change a subject."""
    centre = None if problem.gaussian_prior else prior_gaussian(problem, theta, start)
    prior = _prior(problem, theta, start, centre)
    anchor = start
    for _ in range(_ROUNDS):
        anchor = _product(prior, _concave(_regression(problem, theta, prior, anchor), anchor), anchor)

    step = difference_step(theta, scale, _STEP)
    thetas = [theta, *(theta + np.diag(step))]
    priors = [_prior(problem, each, anchor, centre) for each in thetas]
    rests = [_regression(problem, each, own, anchor) for each, own in zip(thetas, priors, strict=True)]
    likelihood = _site(rests, anchor, theta, step)
    return Sites(anchor, likelihood, None if centre is None else _site(priors, anchor, theta, step))


def _prior(problem: Problem, theta: np.ndarray, anchor: Gaussian, centre: Gaussian | None) -> _Parabola:
    """The log prior, or its Laplace approximation from a search that starts at ``centre``."""
    if centre is None:
        return _Parabola(anchor.mean, *problem.curvature("prior", theta, anchor.mean)[1:])
    found = prior_gaussian(problem, theta, prior_gaussian(problem, theta, centre))  # again, for the curvature there
    return _Parabola(found.mean, np.zeros_like(found.mean), matmul(found.inverse.mT, found.inverse))


def _regression(problem: Problem, theta: np.ndarray, prior: _Parabola, about: Gaussian) -> _Parabola:
    """The parabola whose gradient best fits that of the log density less the prior's, over the conditional.

    By Stein's identity, with the prior it has the conditional mean and covariance.
    """
    n, d = about.mean.shape
    points = standard_points(d, _POINTS * (1 + d))
    z = _WIDTH * points
    phi = about.place(np.broadcast_to(z, (n, *z.shape)))
    out = problem.evaluate("gradient", theta, phi)
    slopes = out[:, 1 : 1 + d] - prior.slopes(phi)
    usable = np.isfinite(out[:, 0] + slopes.sum(1))
    weight = _weights(np.where(usable, out[:, 0] + np.square(points).sum(0) / 2, -np.inf))
    slopes = np.where(usable[:, None], slopes, 0) * weight[:, None]

    mean = weight @ z.T
    gradient = slopes.sum(2)
    second = (weight @ (z[:, None] * z).reshape(d * d, -1).T).reshape(n, d, d)
    root, _ = factor(second - mean[:, :, None] * mean[:, None] + _RIDGE * np.eye(d))
    joint = (slopes.reshape(n * d, -1) @ z.T).reshape(n, d, d) - gradient[:, :, None] * mean[:, None]
    bend = -matmul(matmul(joint, matmul(root, root.mT)), about.inverse)
    return _Parabola(about.place(mean[:, :, None])[:, :, 0], gradient, (bend + bend.mT) / 2)


def _weights(log_weight: np.ndarray) -> np.ndarray:
    weight = np.exp(log_weight - log_weight.max(1, keepdims=True))
    weight /= 1 + weight / (_HEAVIEST * weight.mean(1, keepdims=True))
    return weight / weight.sum(1, keepdims=True)


def _concave(parabola: _Parabola, about: Gaussian) -> _Parabola:
    """With negative curvature taken for none, so that its sum with any prior's is definite."""
    white = _finite(matmul(matmul(about.root.mT, parabola.curvature), about.root))
    values, vectors = np.linalg.eigh(white)
    half = matmul(about.inverse.mT, vectors * np.sqrt(np.maximum(values, 0))[:, None])
    return parabola._replace(curvature=matmul(half, half.mT))


def _product(prior: _Parabola, rest: _Parabola, old: Gaussian) -> Gaussian:
    """The Gaussian that two parabolas make. A subject for which they make none keeps the old one."""
    root, inverse = factor(prior.curvature + rest.curvature)
    gradient = prior.slope(rest.at) + rest.gradient
    mean = rest.at + matmul(root, matmul(root.mT, gradient[:, :, None]))[:, :, 0]
    failed = ~np.isfinite(mean.sum(1))
    return Gaussian(mean, root, inverse).updated(failed, old[failed])


def _site(parabolas: list[_Parabola], anchor: Gaussian, theta: np.ndarray, step: np.ndarray) -> Site:
    """From the parabola at θ, and those after a step of each parameter."""
    curvature = _concave(parabolas[0], anchor).curvature
    diagonals = np.stack([each.curvature.diagonal(axis1=1, axis2=2) for each in parabolas], axis=2)
    size = curvature.diagonal(axis1=1, axis2=2) + _FELT * np.square(anchor.inverse).sum(1)
    growth = _finite(np.log1p((diagonals - diagonals[:, :, :1]) / size[:, :, None]) / 2)
    growth = growth.clip(-_STEEPEST * _STEP, _STEEPEST * _STEP)

    gradients = []
    for each, s in zip(parabolas, np.exp(growth).transpose(2, 0, 1), strict=True):
        modelled = each._replace(curvature=curvature * s[:, :, None] * s[:, None])
        gradients.append(modelled.slope(anchor.mean) / np.square(s))
    return Site(curvature, _line(np.stack(gradients, axis=2), theta, step), _line(growth, theta, step))


def _line(values: np.ndarray, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The coefficients of (θ, 1), from the values at θ and after each step."""
    rates = _finite((values[:, :, 1:] - values[:, :, :1]) / step)
    return np.concatenate([rates, _finite(values[:, :, :1]) - (rates @ theta)[:, :, None]], axis=2)


def _finite(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), x, 0)
