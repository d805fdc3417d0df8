"""A subject's lesser modes and far ridges. Pilots visit them, since a mixture would seldom meet them by itself."""

from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.modes import conditional_gaussian
from pymc_saem.integrate.other_modes import scattered

_STARTS = 48
# Of Newton's method: a search that is cut short ends on a ridge or a plateau, which is as well worth a visit.
_STEPS = 6
_MOST = 5
_APART = 3  # standard deviations
_MATTERS = 1e-4  # the least mass of a place, against the highest mode's, as a Gaussian at each gives it
_WIDTH = 1.2  # of the points about it, against that Gaussian
# A place must hold enough points to fit an expert to. Its weights are raised to this share, by at most this factor.
_LEAST_SHARE = 0.05
_MOST_RAISED = 50


@frozen
class Rivals:
    """For each subject the same number. Where it has fewer, its highest mode stands in."""

    gaussians: list[Gaussian]
    counts: np.ndarray  # how many each subject has

    def __getitem__(self, which: np.ndarray) -> "Rivals":
        return Rivals([each[which] for each in self.gaussians[: self.counts[which].max()]], self.counts[which])

    @classmethod
    def none(cls, n: int) -> "Rivals":
        return cls([], np.zeros(n, int))

    @classmethod
    def search(cls, state: Conditionals, which: np.ndarray) -> "Rivals":
        """The heaviest places that are apart from the highest mode, and from each other."""
        n = len(which)
        repeated = state.problem.take(np.repeat(which, _STARTS))
        starts = scattered(state, which, _STARTS)
        found, peak = conditional_gaussian(repeated, state.theta, starts, state.linearised, steps=_STEPS)
        means = found.mean.reshape(n, _STARTS, -1).mT
        modes = state.modes[which]
        log_mass = (peak + found.log_volume).reshape(n, _STARTS) - (state.peak[which] + modes.log_volume)[:, None]

        def apart(gaussian: Gaussian) -> np.ndarray:
            return np.square(gaussian.whiten(means)).sum(1) > _APART**2

        left = (log_mass > np.log(_MATTERS)) & apart(modes)
        gaussians: list[Gaussian] = []
        counts = np.zeros(n, int)
        while len(gaussians) < _MOST and left.any():
            present = left.any(1)
            heaviest = found[np.arange(n) * _STARTS + np.where(left, log_mass, -np.inf).argmax(1)]
            gaussians.append(modes.updated(present, heaviest[present]))
            counts += present
            left &= apart(heaviest)
        return cls(gaussians, counts)

    def with_places(self, state: Conditionals, which: np.ndarray, phi: np.ndarray) -> "Rivals":
        """With one more for each subject: at this φ, and as wide as the curvature there says."""
        start = replace(state.modes[which], mean=phi)
        there, _ = conditional_gaussian(state.problem.take(which), state.theta, start, state.linearised, steps=1)
        return Rivals([replace(there, mean=phi), *self.gaussians], self.counts + 1)

    def draw(self, rng: np.random.Generator, size: int) -> list[np.ndarray]:
        """So many φ about each."""
        return [each.place(_WIDTH * rng.standard_normal((*each.mean.shape, size))) for each in self.gaussians]

    def log_densities(self, phi: np.ndarray) -> list[np.ndarray]:
        """Of the points that `draw` makes."""
        constant = phi.shape[1] * np.log(2 * np.pi * _WIDTH**2) / 2
        squares = [np.square(each.whiten(phi) / _WIDTH).sum(1) for each in self.gaussians]
        return [-x / 2 - each.log_volume[:, None] - constant for x, each in zip(squares, self.gaussians, strict=True)]


def raised(weight: np.ndarray, owed: np.ndarray) -> np.ndarray:
    """Weights that add to one. ``owed``, (subjects, rivals, draws), is the chance that each rival made each point."""
    mass = (weight[:, None] * owed).sum(2, keepdims=True)
    factor = np.clip(_LEAST_SHARE / mass, 1, _MOST_RAISED)
    weight = weight * (1 + ((factor - 1) * owed).sum(1))
    return weight / weight.sum(1, keepdims=True)
