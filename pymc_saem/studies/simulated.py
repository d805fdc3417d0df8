"""Problems with simulated data. They are read here, in the user's process, so that workers need no PyMC."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_saem.core.executors import Job
from pymc_saem.errors import ModelError, listed
from pymc_saem.model.recensoring import censored_afresh
from pymc_saem.predictive import caveats
from pymc_saem.predictive.simulation import Simulator
from pymc_saem.studies import refit
from pymc_saem.studies.base import Base
from pymc_saem.studies.refit import Fitter


class Source:
    """Simulates from a model at its ``theta``. It warns if the simulations cannot be like the data."""

    def __init__(self, base: Base) -> None:
        reading = base.reading
        if reading.roles.potentials:
            raise ModelError(
                f"Data cannot be simulated from the Potential {listed([v.name for v in reading.roles.potentials])}. "
                "Write that likelihood as an observed distribution, or use the bootstrap by subject."
            )
        self._base = base
        self._simulator = Simulator(reading)
        caveats.warn(caveats.of_data_sets(reading, [rv.name for rv in reading.roles.observed]), stacklevel=3)

    def job(self, fits: Sequence[tuple[Base, Fitter]], seeds: Sequence[np.random.SeedSequence]) -> Job:
        """Fits each model to one new data set."""
        drawn = self._simulator(self._base.theta, 1, np.random.default_rng(seeds[0]))
        observed = {name: values[0] for name, values in drawn.items()}
        # A NaN would pass for a missing observation.
        if sum(np.isfinite(x).sum() for x in observed.values()) < self._base.n_values:
            return partial(refit.abandoned, "simulated data not finite", len(fits))
        fitters = []
        for base, fitter in fits:
            problem = censored_afresh(base.read(base.estimates, observed=observed)).problem
            problem = replace(problem, full_theta=fitter.problem.full_theta, free=fitter.problem.free)
            fitters.append(replace(fitter, problem=problem))
        return partial(refit.each, fitters, seeds[1])
