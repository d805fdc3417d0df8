"""Widens a proposal over a plateau, where an effect no longer changes the predictions and only its prior holds it.

A fast absorption makes one. It can reach twenty standard deviations beyond the peak and hold a tenth of the mass,
which a pilot about the peak would not see, and which the Monte Carlo error would not show to be missing.
"""

import numpy as np

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.integrate import points
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.other_modes import trial_subjects

_POINTS = 16  # along each effect
_REACH = 2.2  # of those, in prior standard deviations either way
_FAR = 4  # standard deviations of an effect, given the others: a pilot has seen what is nearer
_MATTERS = 1e-3  # the least mass of a plateau
_RAISED = 3  # times its mass counts in the moments, since to cover too little costs more than to cover too much
_MOST = 0.5  # but no more than this


def widened(state: Conditionals, which: np.ndarray, gaussian: Gaussian) -> Gaussian:
    """Some subjects' Gaussians, with the moments of what lies far out along each effect."""
    n = len(which)
    some = trial_subjects(n)
    phi, mass = _far_points(state, which[some], gaussian[some])
    if len(some) < n and np.any(mass.sum(1) > _MATTERS):
        some = np.arange(n)
        phi, mass = _far_points(state, which, gaussian)
    found = mass.sum(1) > _MATTERS
    if not found.any():
        return gaussian

    near = gaussian[some[found]]
    u = near.whiten(phi[found])
    total = mass[found].sum(1, keepdims=True)
    share = (mass[found] * np.minimum(_RAISED, _MOST / total))[:, None]
    mean = (u * share).sum(2)
    second = (u * share) @ u.mT + (1 - share.sum(2, keepdims=True)) * np.eye(u.shape[1])
    white = Gaussian.from_covariance(mean, second - mean[:, :, None] * mean[:, None])
    return gaussian.updated(some[found], near.compose(white))


def _far_points(state: Conditionals, which: np.ndarray, gaussian: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """Draws in each of which one effect lies on a grid over its prior, and the mass that each stands for."""
    n, d = gaussian.mean.shape
    prior = state.prior[which]
    effect = np.repeat(np.arange(d), _POINTS)
    draw = np.arange(d * _POINTS)
    spacing = 2 * _REACH * prior.sd[:, effect] / _POINTS
    phi = gaussian.place(state.rng.standard_normal((n, d, d * _POINTS)))
    phi[:, effect, draw] = prior.mean[:, effect] + spacing * (draw % _POINTS - _POINTS / 2 + state.rng.random((n, 1)))

    # The density of the other effects is the Gaussian's, over that of this one given them.
    u = gaussian.whiten(phi)
    precision = np.square(gaussian.inverse).sum(1)[:, effect]
    squares = np.square((gaussian.inverse.mT @ u)[:, effect, draw]) / precision
    log_q = (squares - np.square(u).sum(1) - np.log(precision / (2 * np.pi))) / 2 - gaussian.log_volume[:, None]
    log_whole = state.peak[which] + state.modes[which].log_volume  # Laplace's, with the same powers of 2π left out
    log_weight = state.problem.value(state.theta, phi, which) - log_q - log_whole[:, None]
    return phi, np.nan_to_num(points.weights(log_weight) * spacing * (squares > _FAR**2))
