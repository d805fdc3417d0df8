"""Laplace's approximation of each subject's likelihood, and FOCEI's, with their scores, on one shard.

With f the log density, both are f + V + (d/2) log 2π at the mode of f, where V = -log det(C) / 2. For Laplace, C is
minus the Hessian of f in φ. For FOCEI it is the expected curvature of the ``linearised`` kernel. The score allows for
the move of the mode with θ, which comes from the implicit function theorem.
"""

from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.classes import Pool
from pymc_saem.core.gaussian import Gaussian, factor, updated
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.modes import best_gaussian, conditional_gaussian, prior_gaussian
from pymc_saem.integrate.transport import difference_step

# The stencil's reach, in conditional standard deviations. Differences over it err by about its square over six.
_REACH = 2e-3
_WIDE_REACH = 2e-2  # for a density without a program, whose gradient is itself a difference
_SETTLED = 1e-6  # of a standard deviation: how far a mode or an axis of its Gaussian may be off
_POLISHES = 6  # full Newton steps after the search, each of which about doubles the digits
_TRUSTED = 0.3  # standard deviations: a longer Newton step needs a line search
_IRREGULAR = 0.05  # a mode or an axis that is still so far off after them is on a kink or a plateau
_SEARCH_TOLERANCE = 0.01  # as `conditional_gaussian` takes it
_DIFFERENCE = 2e-4  # of a scale: the step by which FOCEI's curvature is differenced
_MOSTLY = 0.99  # of a subject's probability: a latent class with no more than the rest hardly matters
_LOG_TWO_PI = np.log(2 * np.pi)


@frozen
class Expanded(Conditionals):
    """``modes`` has Laplace's Gaussians."""

    expected: bool  # whether the curvature is FOCEI's
    regular: np.ndarray  # whether each mode is a smooth peak. If not, the search's own Gaussian stands in
    log_likelihoods: np.ndarray
    scores: np.ndarray  # (subjects, parameters)
    drift: np.ndarray  # (subjects, effects, parameters): the slope of the modes by θ
    squares: np.ndarray  # (parameters,): the complete-data scores' expected squares, summed over the subjects


@frozen
class _Stencil:
    """Derivatives of f at a Gaussian's mean. Those by φ are along its axes, and come before those by θ."""

    value: np.ndarray
    slope: np.ndarray  # (subjects, effects + parameters)
    bend: np.ndarray  # (subjects, effects + parameters, effects): the change of the slope along each axis
    twist: np.ndarray  # (subjects, effects + parameters): the slope of half the sum of f's second derivatives

    @classmethod
    def at(cls, problem: Problem, theta: np.ndarray, about: Gaussian, which: np.ndarray) -> "_Stencil":
        n, d = about.mean.shape
        reach = _REACH if problem.cost else _WIDE_REACH
        offsets = reach * np.hstack([np.zeros((d, 1)), np.eye(d), -np.eye(d)])
        out = problem.evaluate("gradient", theta, about.place(np.broadcast_to(offsets, (n, *offsets.shape))), which)
        slopes = np.concatenate([about.root.mT @ out[:, 1 : 1 + d], out[:, 1 + d :]], axis=1)
        centre, up, down = np.split(slopes, [1, 1 + d], axis=2)
        twist = (up + down - 2 * centre).sum(2) / (2 * reach**2)
        return cls(out[:, 0, 0], centre[:, :, 0], (up - down) / (2 * reach), twist)

    def updated(self, which: np.ndarray, other: "_Stencil") -> "_Stencil":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Stencil(*(updated(ours, which, theirs) for ours, theirs in pairs))

    def newton(self) -> Gaussian:
        """Newton's step and Laplace's Gaussian, in the stencil's coordinates. NaN unless f is concave."""
        d = self.bend.shape[2]
        root, inverse = factor(-(self.bend[:, :d] + self.bend[:, :d].mT) / 2)
        return Gaussian((root @ root.mT @ self.slope[:, :d, None])[:, :, 0], root, inverse)


def begin(state: Conditionals, expected: bool) -> tuple[Expanded, None]:
    """From a feasible start."""
    found = state.at_modes(restart=True)
    return _expanded(found, found.theta, _searched(found.problem, found.theta, found.modes), expected), None


def move(state: Expanded, theta: np.ndarray) -> tuple[Expanded, None]:
    """To another θ. Each mode is followed there, from where its drift leads or else from where it was."""
    problem = state.problem
    mean = state.modes.mean
    starts = np.stack([mean + state.drift @ (theta - state.theta), mean], axis=2)
    best = problem.value(theta, starts).argmax(1)
    modes = replace(state.modes, mean=starts[np.arange(len(best)), :, best])
    return _expanded(state, theta, _searched(problem, theta, modes), state.expected), None


def recheck(state: Expanded) -> tuple[Expanded, bool]:
    """Search from the prior's centre too. Also says whether that found a higher mode."""
    problem = state.problem
    prior = prior_gaussian(problem, state.theta, state.prior)
    modes, peak = best_gaussian(problem, state.theta, (state.modes, state.peak), prior, state.linearised)
    if np.array_equal(peak, state.peak):
        return state, False
    return _expanded(state, state.theta, _searched(problem, state.theta, modes), state.expected), True


def figures(state: Expanded) -> tuple[np.ndarray, np.ndarray]:
    pool = Pool.of(state.problem.owners, state.log_likelihoods)
    return pool.log_likelihoods, pool.mean(state.scores)


def regular(state: Expanded) -> tuple[np.ndarray]:
    return (Pool.of(state.problem.owners, state.log_likelihoods).mean(state.regular) > _MOSTLY,)


def squares(state: Expanded) -> tuple[np.ndarray]:
    return (state.squares,)


def _searched(problem: Problem, theta: np.ndarray, start: Gaussian) -> Gaussian:
    return conditional_gaussian(problem, theta, start, linearised=False, tolerance=_SEARCH_TOLERANCE)[0]


def _polished(problem: Problem, theta: np.ndarray, about: Gaussian, axes: bool) -> tuple[Gaussian, _Stencil]:
    """A stencil at each mode. With ``axes``, it lies along those of Laplace's Gaussian, as its ``twist`` needs."""
    stencil = _Stencil.at(problem, theta, about, np.arange(problem.n_subjects))
    for _ in range(_POLISHES):
        newton = stencil.newton()
        distance, askew = _misses(newton)
        which = np.flatnonzero(~(np.maximum(distance, axes * askew) < _SETTLED) & np.isfinite(stencil.value))
        if not len(which):
            break
        trusted = distance[which] < _TRUSTED
        near = which[trusted]
        far = which[~trusted]
        about = about.updated(near, about[near].compose(newton[near]))
        if len(far):
            about = about.updated(far, _searched(problem.take(far), theta, about[far]))
        stencil = stencil.updated(which, _Stencil.at(problem, theta, about[which], which))
    return about, stencil


def _misses(newton: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """How far each stencil is from the mode, and its axes from those of Laplace's Gaussian."""
    return np.abs(newton.mean).max(1), np.abs(newton.root - np.eye(newton.mean.shape[1])).max((1, 2))


def _expanded(state: Conditionals, theta: np.ndarray, near: Gaussian, expected: bool) -> Expanded:
    problem = state.problem
    d = problem.n_effects
    about, stencil = _polished(problem, theta, near, axes=not expected)
    newton = stencil.newton()
    regular = np.maximum(*_misses(newton)) < _IRREGULAR
    not_concave = ~np.isfinite(newton.root.sum((1, 2)))
    newton = newton.updated(not_concave, Gaussian.standard(np.zeros((not_concave.sum(), d))))
    mixed = stencil.bend[:, d:]
    drift = newton.root @ newton.root.mT @ mixed.mT
    pool = Pool.of(problem.owners, stencil.value + about.log_volume)
    squares = np.nansum(pool.weighted(np.square(stencil.slope[:, d:]) + np.square(mixed).sum(2)), axis=0)

    if expected:
        scale = parameter_scale(problem, theta, squares)
        volume, volume_slope = _expected_volume(problem, theta, about, scale)
    else:
        volume = about.log_volume + newton.log_volume
        volume_slope = stencil.twist
    slope = stencil.slope + volume_slope
    heights = stencil.value + volume + d * _LOG_TWO_PI / 2
    return state.becoming(
        Expanded,
        theta=theta,
        modes=about,
        peak=stencil.value,
        expected=expected,
        regular=regular,
        log_likelihoods=heights,
        scores=slope[:, d:] + (slope[:, None, :d] @ drift)[:, 0],
        drift=about.root @ drift,
        squares=squares,
    )


def parameter_scale(problem: Problem, theta: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """About how far each parameter must move to change one subject's density."""
    ceiling = np.where(problem.bounded, 1, np.maximum(np.abs(theta), 1))
    return np.fmin(np.sqrt(problem.n_real_subjects / squares), ceiling)


def expected_log_volume(problem: Problem, theta: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """FOCEI's V for each subject."""
    return _expected_gaussian(problem, theta, modes).log_volume


def _expected_gaussian(problem: Problem, theta: np.ndarray, modes: np.ndarray) -> Gaussian:
    return Gaussian(modes, *factor(problem.curvature("linearised", theta, modes)[2]))


def _expected_volume(
    problem: Problem, theta: np.ndarray, about: Gaussian, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """FOCEI's V, and its slope along the Gaussian's axes and then by θ.

    The differences are central: near a variance of zero, the slopes of V and of f cancel to many digits.
    """
    n, d = about.mean.shape
    lengths = np.concatenate([np.full(d, _DIFFERENCE), difference_step(theta, scale, _DIFFERENCE)])
    cheap = np.append(np.zeros(d, bool), problem.prior_only)
    row, column = np.tril_indices(d)
    changes = np.empty((n, len(row), len(lengths)))
    for kernel, which in (("linearised", ~cheap), ("prior", cheap)):
        if not which.any():
            continue
        forwards = np.diag(lengths)[:, which]
        moves = np.hstack([forwards, -forwards])
        phi = about.place(np.broadcast_to(moves[:d], (n, d, moves.shape[1])))
        up, down = np.split(problem.evaluate(kernel, theta[:, None] + moves[d:], phi)[:, 1 + d :], 2, axis=2)
        changes[:, :, which] = (up - down) / 2

    expected = _expected_gaussian(problem, theta, about.mean)
    weights = (expected.root @ expected.root.mT)[:, row, column] * np.where(row == column, -1 / 2, -1)
    return expected.log_volume, (weights[:, None] @ changes)[:, 0] / lengths
