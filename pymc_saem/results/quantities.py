"""The population quantities on their natural scale: free variables, and Deterministics of those alone."""

from collections.abc import Mapping

import numpy as np

from pymc_saem.integrate.covariance import BOUNDARY, ESTIMATED, UNIDENTIFIED, Information
from pymc_saem.model import population
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic, Tensor

FIXED = "fixed"
UNUSED = "unused"

_MAX_LISTED = 400  # elements of a Deterministic that gets a trace, draws and a place in the covariance matrix
_DIFFERENCE = 1e-5  # of a parameter's scale: the step of a central difference
_RESOLVED = 1e-9  # of θ: a shorter step would lose too many digits
_ROUNDING = 1e-15  # a smaller relative change is none, as on a correlation matrix's diagonal
_BOUND_SHARE = 0.01  # a quantity is at a bound if a unit step of the logarithms there outweighs this of its variance
# A quantity changes along a flat direction if its parts' changes there do not cancel, and are felt beside its variance.
_UNCANCELLED = 0.1
_FELT = 1e-5
# A quantity's range is found by sending θ out in many directions, to two distances. A bound is the same at both.
_DIRECTIONS = 96
_DISTANCES = (24, 32)  # of a logarithm; and as powers of two for another parameter
_TO_BOUND = (24, 48)  # the same for a parameter at its bound, where the second leaves no digit of the way there
_SAME_BOUND = 1e-3
_ZERO_BOUND = 1e-6  # of the estimate


class Quantities:
    """All their elements in one vector, as a function of the full θ."""

    def __init__(self, reading: Reading, tensors: Mapping[str, Tensor] | None = None) -> None:
        self.reading = reading
        derived = reading.deterministics[0]
        self.large = {name: x for name, x in derived.items() if x.size > _MAX_LISTED}
        if tensors is None:
            tensors = {p.name: p.natural for p in reading.population}
            tensors |= {name: x for name, x in derived.items() if name not in self.large}
        self.shapes = {name: x.shape for name, x in tensors.items()}
        self.n_declared = sum(p.natural.size for p in reading.population)
        self.labels = [x for name, shape in self.shapes.items() for x in population.labels(reading.model, name, shape)]
        self.variables = np.array([name for name, x in tensors.items() for _ in range(x.size)], str)
        ids = np.concatenate([np.zeros(0, int), *(reading.tape.ids(x).ravel() for x in tensors.values())])
        self.evaluation = Evaluation(reading.tape, [Symbolic(ids)])
        # Fixed values are reported as given, without a round trip through their transform.
        given = (np.full(shape, reading.fixed.get(name, np.nan), float) for name, shape in self.shapes.items())
        self._given = np.concatenate([[], *(x.ravel() for x in given)])[:, None]

    def __call__(self, full_theta: np.ndarray) -> np.ndarray:
        """(parameters, draws) -> (quantities, draws)."""
        return np.where(np.isnan(self._given), self.evaluation(full_theta)[0], self._given)

    def at(self, theta: np.ndarray) -> np.ndarray:
        """At one free θ."""
        return self(self.reading.problem.expand(theta)[:, None])[:, 0]

    def in_the_limit(self, theta: np.ndarray, towards_bound: np.ndarray) -> np.ndarray:
        """At one free θ, once the parameters that are at a bound have been taken there."""
        here = self.at(theta)
        if not towards_bound.any():
            return here
        near, far = (self.at(theta + distance * towards_bound) for distance in _TO_BOUND)
        limit = np.where(np.abs(far) < _ZERO_BOUND * np.abs(here), 0, far)
        limit = np.where(np.abs(np.abs(limit) - 1) < _ROUNDING, np.sign(limit), limit)  # as of a correlation
        boundless = np.abs(far - near) > _SAME_BOUND * (np.abs(near) + np.abs(here))
        return np.where(np.isnan(far), here, np.where(boundless, np.copysign(np.inf, far - near), limit))

    def named(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Split the last axis into the variables."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()], dtype=int)
        parts = zip(self.shapes.items(), np.split(values, ends[:-1], axis=-1), strict=False)
        return {name: part.reshape((*values.shape[:-1], *shape)) for (name, shape), part in parts}

    def describe(self, theta: np.ndarray) -> Mapping[str, float]:
        return dict(zip(self.labels, self.at(theta)[: self.n_declared].tolist(), strict=False))

    def jacobian(self, full_theta: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """(quantities, parameters), by central differences over a small part of each ``scale``."""
        finite = np.where(np.isfinite(full_theta), np.abs(full_theta), 0)
        step = np.diag(np.maximum(_DIFFERENCE * scale, _RESOLVED * finite))
        values = self(full_theta[:, None] + np.hstack([step, -step]))
        up, down, _ = np.split(values, [len(step), 2 * len(step)], axis=1)
        return np.where(np.abs(up - down) <= _ROUNDING * np.abs(up), 0, up - down) / (2 * step.diagonal())

    def uncertainty(
        self, theta: np.ndarray, found: Information | None, diagonal: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The covariance by the delta method, and each quantity's status. What has no standard error gets NaN."""
        problem = self.reading.problem
        scale = np.ones(len(problem.full_theta))
        if found is not None:
            sd = np.sqrt(found.covariance.diagonal())
            scale[problem.free] = np.where(problem.bounded | ~(sd > 0), 1, sd)
        jacobian = self.jacobian(problem.expand(theta), scale)
        slope = jacobian[:, problem.free]
        status = np.full(len(jacobian), ESTIMATED, object)
        status[~np.any(slope != 0, axis=1)] = FIXED
        covariance = np.full((len(slope),) * (2 - diagonal), np.nan)
        if found is not None:
            spread = slope @ found.covariance
            variance = (spread * slope).sum(1)
            covariance = variance if diagonal else spread @ slope.T
            status[np.square(slope[:, found.status == BOUNDARY]).sum(1) > _BOUND_SHARE * variance] = BOUNDARY
            status[_are_unidentified(found, slope, variance)] = UNIDENTIFIED
        status[np.any(jacobian[:, self.reading.unused] != 0, axis=1)] = UNUSED
        unknown = (status != ESTIMATED) & (status != FIXED)
        covariance[unknown] = covariance[..., unknown] = np.nan
        return covariance, status.astype(str)

    def bounds(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range of each quantity. It sets the scale on which intervals are formed."""
        problem = self.reading.problem
        signs = np.random.default_rng(0).choice([-1.0, 0.0, 1.0], (len(theta), _DIRECTIONS))
        reaches = (np.where(problem.bounded, k, 2.0**k * (1 + np.abs(theta))) for k in _DISTANCES)
        near, far = (self(problem.expand(signs * reach[:, None])) for reach in reaches)
        size = np.abs(self.at(theta))
        lower = _limit(np.fmin.reduce(near, axis=1), np.fmin.reduce(far, axis=1), size, -np.inf)
        upper = _limit(np.fmax.reduce(near, axis=1), np.fmax.reduce(far, axis=1), size, np.inf)
        return lower, upper


def _are_unidentified(found: Information, slope: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A quantity that stays level along every flat direction is identified, even if its parts are not."""
    change = np.abs(slope @ found.flat)
    uncancelled = change > _UNCANCELLED * (np.abs(slope) @ np.abs(found.flat))
    felt = np.square(change) > _FELT * variance[:, None]
    return np.any(uncancelled & felt, axis=1) & np.any(slope[:, found.status == UNIDENTIFIED] != 0, axis=1)


def _limit(near: np.ndarray, far: np.ndarray, size: np.ndarray, otherwise: float | np.ndarray) -> np.ndarray:
    """What values far out and further out tend to, without the last digits of the way there."""
    settled = np.isfinite(far) & (np.abs(near - far) <= _SAME_BOUND * (size + np.abs(far)))
    rounded = np.where(np.abs(far) < _ZERO_BOUND * size, 0, [float(f"{x:.10g}") for x in far])
    return np.where(settled, rounded, otherwise)
