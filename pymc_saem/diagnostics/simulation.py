"""New data sets from a fitted model."""

import numpy as np

from pymc_saem.diagnostics.expressions import Values
from pymc_saem.diagnostics.forward import Forward
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading


class Simulator:
    """Simulates a model's observed variables, with new random effects, at any full θ. It pickles with cloudpickle.

    Potentials take no part. A law that cannot be drawn from raises `ModelError`.
    """

    def __init__(self, reading: Reading) -> None:
        self._names = [p.name for p in reading.population]
        self._natural = Evaluation(reading.tape, [p.natural for p in reading.population])
        self._missing = {rv.name: np.isnan(reading.tracer(rv)) for rv in reading.roles.observed}
        start = {name: x[0] for name, x in self._population(reading.problem.full_theta).items()}
        self._forward = Forward(reading.model, start, list(self._missing))

    def _population(self, full_theta: np.ndarray) -> Values:
        return {k: np.moveaxis(x, -1, 0) for k, x in zip(self._names, self._natural(full_theta[:, None]), strict=True)}

    def __call__(self, full_theta: np.ndarray, n: int, rng: np.random.Generator) -> Values:
        """Each of ``model.observed_RVs`` by name, as (n, *its shape). What is NaN in the data stays NaN."""
        drawn = self._forward.simulate(self._population(full_theta), n, rng)
        return {
            k: np.where(gap, np.nan, drawn[k]) if gap.any() else drawn[k].copy() for k, gap in self._missing.items()
        }


def simulate_observed(reading: Reading, full_theta: np.ndarray, n: int, rng: np.random.Generator) -> Values:
    """One call of a `Simulator`."""
    return Simulator(reading)(full_theta, n, rng)
