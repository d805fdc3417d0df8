"""An independence proposal that is Gaussian where that is enough, with heavy tails and a second part where not."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_saem.kernels import tails
from pymc_saem.kernels.gaussian import Gaussian


@dataclass(frozen=True)
class Mixture:
    """``law``, or ``rival`` with probability ``rival_share``.

    An independence sampler sticks wherever the target is far above its proposal. Heavy tails bound that ratio.
    """

    law: Gaussian
    heavy: np.ndarray  # (subjects,): whether the standard coordinates are those of `tails`, in place of normal ones
    rival: Gaussian
    rival_share: np.ndarray  # (subjects,)

    @classmethod
    def around(cls, law: Gaussian, heavy: np.ndarray | bool = False) -> "Mixture":
        return cls(law, np.zeros(len(law.mean), bool) | heavy, law, np.zeros(len(law.mean)))

    def __getitem__(self, which: Any) -> "Mixture":
        return Mixture(self.law[which], self.heavy[which], self.rival[which], self.rival_share[which])

    def draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        """φ, (subjects, effects, size), and its log density."""
        n, d = self.law.mean.shape
        if self.heavy.all():
            u, standard = tails.draw(rng, (n, d, size))
        else:
            u = rng.standard_normal((n, d, size))
            standard = _log_normal(u)
            if self.heavy.any():
                u[self.heavy], standard[self.heavy] = tails.draw(rng, (int(self.heavy.sum()), d, size))
        phi, log_density = self.law.place(u), standard - self.law.log_volume[:, None]
        if len(some := np.flatnonzero(self.rival_share)):
            part = self[some]
            second = rng.random((len(some), 1, size)) < part.rival_share[:, None, None]
            phi[some] = x = _blend(second, phi[some], part.rival.place(u[some]))
            # The part that a point came from knows its density already.
            own, other = standard[some], part._standard(_blend(second, part.rival.whiten(x), part.law.whiten(x)))
            swap = second[:, 0] * (other - own)
            log_density[some] = part._mixed(own + swap, other - swap)
        return phi, log_density

    def log_density(self, phi: np.ndarray) -> np.ndarray:
        standard = self._standard(self.law.whiten(phi))
        log_density = standard - self.law.log_volume[:, None]
        if len(some := np.flatnonzero(self.rival_share)):
            part = self[some]
            log_density[some] = part._mixed(standard[some], part._standard(part.rival.whiten(phi[some])))
        return log_density

    def _standard(self, u: np.ndarray) -> np.ndarray:
        if self.heavy.all():
            return tails.log_density(u)
        return np.where(self.heavy[:, None], tails.log_density(u), _log_normal(u))

    def _mixed(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.logaddexp(
            first + (np.log1p(-self.rival_share) - self.law.log_volume)[:, None],
            second + (np.log(self.rival_share) - self.rival.log_volume)[:, None],
        )


def _blend(second: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`numpy.where`, which is slow on a random mask. It overwrites b."""
    b -= a
    b *= second
    return np.add(a, b, out=b)


def _log_normal(u: np.ndarray) -> np.ndarray:
    return -0.5 * (np.einsum("ijk,ijk->ik", u, u) + u.shape[1] * np.log(2 * np.pi))
