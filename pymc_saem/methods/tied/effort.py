"""How large a sample corrects Laplace's approximation, and where it is centred."""

from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.integrate.tied.expansion import Expansion
from pymc_saem.integrate.tied.sample import Sample
from pymc_saem.integrate.tied.units import Units
from pymc_saem.integrate.tied.weighing import weigh

# Work is counted in rows, times the points at which each is computed.
_FIRST_WORK = 4e6  # about a tenth of a second
_MOST_WORK = 1.5e8
_MOST_KEPT = 3e7  # effects times points
_PAIRS = (16, 512)  # the range of the first sample
_MOST_PAIRS = 8192
_POINTS = (1, 8, 32, 64)  # at first, for blocks of no effects, of one, of two, and of more
_MOST_FINER = 8  # times as many in the end
_LEAST_GROWTH = 2  # less is not worth starting again for
_MARGIN = 1.5  # a sample grows by this much more than its error asks, since that is itself an estimate

_PILOT_PAIRS = 4
_RECENTRINGS = 6
_CENTRED = 0.1  # the squared distance from the mean, in sds, which is what it adds to the variance of the log weights
_ABOVE_NOISE = 3


@frozen
class Effort:
    units: Units
    n_rows: int
    pairs: int  # of draws of the shared effects
    points: int  # of each block, with each draw

    @classmethod
    def first(cls, expansion: Expansion) -> "Effort":
        units = Units.of(expansion.joint)
        points = _first_points(units)
        n_rows = expansion.joint.n_rows
        return cls(units, n_rows, int(np.clip(_FIRST_WORK / (2 * points * n_rows), *_PAIRS)), points)

    @property
    def work(self) -> int:
        return 2 * self.pairs * self.points * self.n_rows

    @property
    def room(self) -> float:
        """How many times larger the sample may become."""
        kept = 2 * self.pairs * self.points * max(self.units.n_inner, len(self.units.units.of))
        kept = max(kept, 2 * self.pairs * len(self.units.elements.of))
        return min(_MOST_WORK / self.work, _MOST_KEPT / kept, _MOST_PAIRS / self.pairs)

    def grown(self, excess: float) -> "Effort | None":
        """For an error that is ``excess`` times too large. None if the sample has no room to grow."""
        if self.room < _LEAST_GROWTH:
            return None
        factor = float(np.clip(_MARGIN * excess**2, _LEAST_GROWTH, self.room))
        finer = 2 if 1 < self.points < _MOST_FINER * _first_points(self.units) else 1
        return replace(self, pairs=int(self.pairs * factor / finer), points=self.points * finer)

    def sample(self, expansion: Expansion, rng: np.random.Generator) -> Sample:
        """About the mean. The joint mode lies far from that of the shared effects when many blocks are skewed."""
        factor = expansion.mode.factor
        centre = factor.whiten(expansion.skew)[:, 0]
        shared = np.arange(len(centre)) >= self.units.n_inner
        for _ in range(_RECENTRINGS):
            pilot = weigh(expansion, Sample.draw(self.units, centre, _PILOT_PAIRS, self.points, rng))
            # With a curvature of one, the mean slope is Newton's step to where it vanishes.
            slopes = factor.whiten(pilot.slopes[:, 0::2] + pilot.slopes[:, 1::2]) * shared[:, None] / 2
            step = slopes.mean(1)
            noise = slopes.var(1, ddof=1).sum() / _PILOT_PAIRS
            if not step @ step > max(_CENTRED, _ABOVE_NOISE * noise):
                break
            centre = centre + step
        return Sample.draw(self.units, centre, self.pairs, self.points, rng)


def _first_points(units: Units) -> int:
    return _POINTS[min(int(units.sizes.max(initial=0)), len(_POINTS) - 1)]
