"""An independence proposal that is Gaussian where that is enough, with heavy tails and a second part where not."""

import math

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.native.formula import Operations, evaluate
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.mcmc import tails

_FACTORS = 4  # densities that are multiplied before a logarithm is taken: so few cannot underflow


@frozen
class Mixture:
    """``main``, or ``rival`` with probability ``rival_share``.

    An independence sampler sticks wherever the target is far above its proposal. Heavy tails bound that ratio.
    """

    main: Gaussian
    heavy: np.ndarray  # (subjects,): whether the standard coordinates are those of `tails`, in place of normal ones
    rival: Gaussian
    rival_share: np.ndarray  # (subjects,)

    @classmethod
    def around(cls, main: Gaussian, heavy: np.ndarray | bool = False) -> "Mixture":
        """With no second part."""
        n = len(main.mean)
        return cls(main, np.full(n, heavy), main, np.zeros(n))

    def __getitem__(self, which: np.ndarray) -> "Mixture":
        return Mixture(self.main[which], self.heavy[which], self.rival[which], self.rival_share[which])

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """φ, (subjects, effects, size)."""
        return self.place(rng, self.standard(rng, size))

    def standard(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Standard coordinates, which are independent and symmetric about zero."""
        n, d = self.main.mean.shape
        if self.heavy.all():
            return tails.draw(rng, (n, d, size))
        u = rng.standard_normal((n, d, size))
        u[self.heavy] = tails.draw(rng, (int(self.heavy.sum()), d, size))
        return u

    def place(self, rng: np.random.Generator, u: np.ndarray) -> np.ndarray:
        """φ from standard coordinates, each by a part drawn for it."""
        phi = self.main.place(u)
        some = np.flatnonzero(self.rival_share)
        if len(some):
            by_rival = rng.random((len(some), 1, u.shape[2])) < self.rival_share[some, None, None]
            phi[some] = _blend(by_rival, phi[some], self.rival[some].place(u[some]))
        return phi

    def whiten(self, rng: np.random.Generator, phi: np.ndarray) -> np.ndarray:
        """A draw of the standard coordinates given that `place` made φ of them."""
        if not self.rival_share.any():
            return self.main.whiten(phi)
        chance = np.exp(_part(self.main, self.heavy, 1 - self.rival_share, phi) - self.log_density(phi))
        by_main = rng.random(chance.shape) < chance
        return np.where(by_main[:, None], self.main.whiten(phi), self.rival.whiten(phi))

    def log_density(self, phi: np.ndarray) -> np.ndarray:
        """(subjects, effects, draws) -> (subjects, draws)."""
        log_density = _part(self.main, self.heavy, 1 - self.rival_share, phi)
        some = np.flatnonzero(self.rival_share)
        if len(some):
            second = _part(self.rival[some], self.heavy[some], self.rival_share[some], phi[some])
            log_density[some] = evaluate(_log_sum, np.stack([log_density[some], second], axis=1))
        return log_density


def _part(gaussian: Gaussian, heavy: np.ndarray, share: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The logarithm of one part's share times its density."""
    return evaluate(_log_part, phi, gaussian.mean, gaussian.inverse, heavy, np.log(share) - gaussian.log_volume)


def _log_part(
    op: Operations, phi: np.ndarray, mean: np.ndarray, inverse: np.ndarray, heavy: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    d = len(phi)
    centred = phi - mean
    u = [(inverse[i, i:] * centred[i:]).sum(0) for i in range(d)]
    each = [tails.density(op, x, tails.tail_share(d)) for x in u]
    tailed = sum(op("log", math.prod(each[first : first + _FACTORS])) for first in range(0, d, _FACTORS))
    normal = -0.5 * (sum(x * x for x in u) + d * math.log(2 * math.pi))
    return offset + op("where", heavy, tailed, normal)


def _log_sum(op: Operations, x: np.ndarray) -> np.ndarray:
    """log(exp(x[0]) + exp(x[1]))."""
    return op("max", *x) + op("softplus", -op("abs", x[0] - x[1]))


def _blend(second: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``numpy.where(second, b, a)``, which is slow on a random mask. It overwrites b."""
    b -= a
    b *= second
    return np.add(a, b, out=b)
