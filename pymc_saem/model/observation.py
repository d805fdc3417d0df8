"""How each row of a variable is observed: the distribution of its true value, and the limits that censor it.

The likelihood, censored values, simulations, residuals and plots all read a variable through `observation`.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable


def family(rv: Variable) -> str:
    """The name of the variable's op, such as ``NormalRV``."""
    return type(rv.owner.op).__name__


@dataclass(frozen=True, eq=False)
class Limits:
    """The rule by which true values are recorded. The arrays broadcast, and are infinite where a row has no limit.

    A value between ``lower`` and ``upper`` is measured. One between ``floor`` and ``lower`` is recorded as ``lower``,
    and one below ``floor`` as ``floor``; and likewise above. So a record always says where the true value lay.
    """

    lower: np.ndarray
    upper: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self.lower, self.upper, self.floor, self.ceiling]

    def at(self, rows: np.ndarray) -> "Limits":
        return Limits(*(x[rows] for x in self.arrays))

    def record(self, true: np.ndarray) -> np.ndarray:
        within = np.clip(true, self.lower, self.upper)
        return np.select([true <= self.floor, true >= self.ceiling], [self.floor, self.ceiling], within)

    def side(self, recorded: np.ndarray) -> np.ndarray:
        """NONMEM's CENS: 1 where the true value is at most the recorded one, -1 where it is at least that, else 0."""
        return np.select([recorded <= self.lower, recorded >= self.upper], [1, -1], 0)

    def bounds(self, recorded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest true value that each record allows."""
        side = self.side(recorded)
        below = np.where(recorded > self.floor, self.floor, -np.inf)
        above = np.where(recorded < self.ceiling, self.ceiling, np.inf)
        return np.where(side == 1, below, recorded), np.where(side == -1, above, recorded)


@dataclass(frozen=True, eq=False)
class TableRows:
    """What `pk.error_model` knows of a variable's rows, and PyMC cannot state. It is kept in the variable's tag."""

    outcome: str  # the name that the user gave; the rows that have a LIMIT are in a variable of another name
    positions: np.ndarray  # among the table's observations
    limits: Limits
    limits_known: bool  # whether the table tells the limits of the measured rows too
    logged: bool

    def attach(self, rv: Variable) -> None:
        rv.tag.table_rows = self


@dataclass(frozen=True, eq=False)
class Observation:
    """A variable of a model, taken apart."""

    distribution: Variable  # of the true values
    limits: tuple[Variable, ...]  # the fields of `Limits`, or none
    mask: Variable | None  # the elements that the variable holds, where PyMC could not split the distribution itself
    table_rows: TableRows | None

    @property
    def family(self) -> str:
        return family(self.distribution)

    @property
    def logged(self) -> bool:
        return self.family == "LogNormalRV"

    @property
    def normal(self) -> bool:
        """Whether the true values, or their logarithms, are normal."""
        return self.logged or self.family == "NormalRV"

    @property
    def discrete(self) -> bool:
        return not self.distribution.dtype.startswith("float")

    @property
    def parameters(self) -> list[Variable]:
        node = self.distribution.owner
        return list(node.op.dist_params(node))


def observation(rv: Variable) -> Observation:
    distribution = rv
    limits: tuple[Variable, ...] = ()
    mask = None
    if family(rv) == "PartialObservedRV":
        distribution, missing = rv.owner.inputs[:2]
        mask = missing if rv.index else ~missing
    if family(distribution) == "CensoredRV":
        distribution, lower, upper = distribution.owner.inputs
        limits = (lower, upper, pt.constant(-np.inf), pt.constant(np.inf))
    table_rows: TableRows | None = getattr(rv.tag, "table_rows", None)
    if table_rows is not None and np.isfinite(table_rows.limits.arrays).any():
        limits = tuple(map(pt.constant, table_rows.limits.arrays))
        if distribution is rv:  # rows with a LIMIT, whose first parameters are the mean and the sd
            mean, sd = rv.owner.op.dist_params(rv.owner)[:2]
            distribution = (pm.LogNormal if table_rows.logged else pm.Normal).dist(mean, sd)
    return Observation(distribution, limits, mask, table_rows)


def log_probability_between(
    mean: TensorVariable, sd: TensorVariable, low: TensorVariable, high: TensorVariable
) -> TensorVariable:
    """Of a normal value. It is reflected into the lower tail, where the distribution function keeps its digits."""
    centre = -abs((low + high) / 2 - mean) / sd
    half_width = (high - low) / 2 / sd
    near = _log_cdf(centre + half_width)
    far = _log_cdf(centre - half_width)
    return near + pt.log1mexp(far - near)


def _log_cdf(z: TensorVariable) -> TensorVariable:
    """Each branch sees only its own range, so that the one not taken cannot make the gradient NaN."""
    below = pt.switch(z < 0, z, 0) / np.sqrt(2)
    above = pt.switch(z >= 0, z, 0) / np.sqrt(2)
    return pt.switch(z < 0, pt.log(pt.erfcx(-below) / 2) - below**2, pt.log1p(-pt.erfc(above) / 2))
