"""The population quantities on their natural scale: free variables, and Deterministics of those alone."""

from collections.abc import Mapping

import numpy as np

from pymc_saem.integrate.covariance import BOUNDARY, ESTIMATED, UNIDENTIFIED, Information
from pymc_saem.model import population
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic, Tensor

FIXED, UNUSED = "fixed", "unused"
_MAX_LISTED = 400  # elements of a Deterministic that gets a trace, draws and a place in the covariance matrix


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
        given = [
            np.broadcast_to(np.asarray(reading.fixed.get(name, np.nan), float), s) for name, s in self.shapes.items()
        ]
        self._given = np.concatenate([[], *(x.ravel() for x in given)])[:, None]

    def __call__(self, full_theta: np.ndarray) -> np.ndarray:
        """(parameters, draws) -> (quantities, draws)."""
        return np.where(np.isnan(self._given), self.evaluation(full_theta)[0], self._given)

    def named(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Split the last axis into the variables."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()], dtype=int)
        parts = zip(self.shapes.items(), np.split(values, ends[:-1], axis=-1), strict=False)
        return {name: part.reshape((*values.shape[:-1], *shape)) for (name, shape), part in parts}

    def describe(self, theta: np.ndarray) -> Mapping[str, float]:
        values = self(self.reading.problem.expand(theta)[:, None])[: self.n_declared, 0]
        return dict(zip(self.labels, values.tolist(), strict=False))

    def jacobian(self, full_theta: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """(quantities, parameters), by central differences over a small part of each ``scale``."""
        finite = np.where(np.isfinite(full_theta), np.abs(full_theta), 0)
        step = np.diag(np.maximum(1e-5 * scale, 1e-9 * finite))
        up, down = np.split(self(full_theta[:, None] + np.hstack([step, -step])), 2, axis=1)
        rounding = np.abs(up - down) <= 1e-15 * np.abs(up)  # as on a correlation matrix's diagonal
        return np.where(rounding, 0, up - down) / (2 * step.diagonal())

    def uncertainty(
        self, theta: np.ndarray, found: Information | None, diagonal: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The covariance by the delta method, and each quantity's status. What has no standard error gets NaN."""
        reading, problem = self.reading, self.reading.problem
        full, free = problem.expand(theta), problem.free
        scale = np.ones(len(full))
        if found is not None:
            sd = np.sqrt(found.covariance.diagonal())
            scale[free] = np.where(problem.bounded | ~(sd > 0), 1, sd)
        jacobian = self.jacobian(full, scale)
        slope, status = jacobian[:, free], np.full(len(jacobian), ESTIMATED, dtype=object)
        status[~np.any(slope != 0, axis=1)] = FIXED
        covariance = np.full((len(slope),) * (2 - diagonal), np.nan)
        if found is not None:
            spread = slope @ found.covariance
            variance = (spread * slope).sum(1)
            covariance = variance if diagonal else spread @ slope.T
            at_bound = np.square(slope[:, found.status == BOUNDARY]).sum(1)
            status[at_bound > 0.01 * variance] = BOUNDARY
            # A quantity that stays level along every flat direction is identified, even if its parts are not.
            along = np.abs(slope @ found.flat) > 0.1 * (np.abs(slope) @ np.abs(found.flat))
            size = np.square(slope @ found.flat) > 1e-5 * variance[:, None]
            touched = np.any(slope[:, found.status == UNIDENTIFIED] != 0, axis=1)
            status[np.any(along & size, axis=1) & touched] = UNIDENTIFIED
        status[np.any(jacobian[:, reading.unused] != 0, axis=1)] = UNUSED
        unknown = (status != ESTIMATED) & (status != FIXED)
        covariance[unknown], covariance[..., unknown] = np.nan, np.nan
        return covariance, status.astype(str)

    def bounds(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range of each quantity, found by sending θ far out. It sets the scale on which intervals are formed."""
        problem = self.reading.problem
        signs = np.random.default_rng(0).choice([-1.0, 0.0, 1.0], (len(theta), 96))
        near, far = (
            self(problem.expand(signs * reach[:, None]))
            for reach in (np.where(problem.bounded, k, 2.0**k * (1 + np.abs(theta))) for k in (24, 32))
        )
        size = np.abs(self(problem.expand(theta)[:, None])[:, 0])
        limits = []
        for extreme, side in ((np.fmin, -1), (np.fmax, 1)):
            a, b = extreme.reduce(near, axis=1), extreme.reduce(far, axis=1)
            limit = np.where(np.abs(b) < 1e-6 * size, 0, [float(f"{x:.10g}") for x in b])
            limits.append(np.where(np.isfinite(b) & (np.abs(a - b) <= 1e-3 * (size + np.abs(b))), limit, side * np.inf))
        return limits[0], limits[1]
