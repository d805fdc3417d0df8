"""The distribution of all the random effects given the data, at an estimate."""

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.tied.expansion import Expansion
from pymc_saem.integrate.tied.mode import find_mode
from pymc_saem.integrate.tied.weighing import Weighed

_MOST_WIDENING = 2.0  # of a log sd: a straight line says nothing of θ so far from the estimate


@frozen
class Conditional:
    """Laplace's normal distribution, unless a sample corrects it. Effects are in the model's order."""

    expansion: Expansion
    drift: np.ndarray  # (elements of x, free parameters): the derivatives of the mode
    widening: np.ndarray  # and of the logarithm of each element's sd
    weighed: Weighed | None = None

    @property
    def mode(self) -> np.ndarray:
        """(effects, 1)."""
        return self.expansion.joint.effects(self.expansion.mode.local.x)

    @property
    def normal_sd(self) -> np.ndarray:
        return np.sqrt(self.expansion.joint.effects(self.expansion.variances))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(effects, count)."""
        if self.weighed is None:
            return self._at(rng.standard_normal((len(self.mode), count)))
        return self._at(self.weighed.sample.resampled(self.weighed.weights, self.weighed.shares, count, rng))

    def balanced(self, pairs: int, rng: np.random.Generator) -> np.ndarray:
        """Draws for a mean: in opposite pairs, if the distribution is symmetric."""
        if self.weighed is not None:
            return self.draw(2 * pairs, rng)
        half = self.draw(pairs, rng)
        return np.hstack([half, 2 * self.mode - half])

    def carried(self, effects: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Draws at the estimate as draws after a step in θ for each, to first order in their location and scale."""
        joint = self.expansion.joint
        stretch = np.exp(np.clip(joint.effects(self.widening) @ steps, -_MOST_WIDENING, _MOST_WIDENING))
        return self.mode + joint.effects(self.drift) @ steps + stretch * (effects - self.mode)

    def deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """Each mode less the centre of its prior, and that prior's sd, as a normal distribution. NaN if it has none."""
        prior = self.expansion.joint.prior()
        mode = find_mode(prior, self.expansion.mode.designs[0].theta, prior.start)
        if mode is None:
            return np.full(len(self.mode), np.nan), np.full(len(self.mode), np.nan)
        return (self.mode - prior.effects(mode.local.x))[:, 0], np.sqrt(prior.effects(Expansion(prior, mode).variances))

    def _at(self, white: np.ndarray) -> np.ndarray:
        return self.mode + self.expansion.joint.effects(self.expansion.mode.factor.colour(white))
