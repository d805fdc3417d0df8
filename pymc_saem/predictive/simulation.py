"""New data sets from a fitted model."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_saem._util.checks import whole_number
from pymc_saem.model.compat import Result
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.labelled import plain_model
from pymc_saem.model.reading import Reading
from pymc_saem.model.roles import find_roles
from pymc_saem.predictive import stored
from pymc_saem.predictive.batches import replicates
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.forward import Forward
from pymc_saem.results.datasets import Labeller
from pymc_saem.results.reopening import recorded
from pymc_saem.results.status import listed


def simulate(
    idata: Result,
    model: Any = None,
    *,
    n: int = 1,
    var_names: str | Sequence[str] | None = None,
    uncertainty: bool = False,
    random_seed: Any = None,
    progressbar: bool = True,
    cores: int | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Simulate new data sets: new subjects, with the design and covariates that the model now holds.

    Parameters
    ----------
    idata
        The result of `fit`.
    model
        The fitted model, one changed by `pymc.set_data`, or one built again on new data. By default the one in context.
    n
        The number of data sets.
    var_names
        Variables and Deterministics to return. By default the observed variables and the random effects.
    uncertainty
        Give each data set its own population parameters, from the group ``posterior``, in place of the estimate.
    random_seed, progressbar, cores, client
        As in `fit`.

    Returns
    -------
    xarray.Dataset
        With a first dim ``replicate``, and then the model's own.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     pymc_saem.simulate(idata, n=100)["y"].shape
    (100, 3, 2)
    """
    effects, model, n = recorded(idata)["random_effects"], plain_model(model), whole_number("n", n, 1)
    names = [*stored.outcome_names(idata, model), *effects] if var_names is None else stored.as_names(var_names)
    forward = stored.forward_at_estimate(idata, model, names)
    warn_of_potentials(idata, model)
    draws = stored.population_draws(idata, model, forward) if uncertainty else {}

    def work(numbers: np.ndarray, rng: np.random.Generator) -> Values:
        return forward.simulate(stored.some(draws, numbers, n), len(numbers), rng)

    drawn = replicates(work, n, forward.size, random_seed, progressbar, cores, client)
    return Labeller(model).dataset(drawn, {"replicate": np.arange(n)})


def warn_of_potentials(idata: Result, model: Any) -> None:
    if model.potentials and (ignored := find_roles(model, recorded(idata)["random_effects"]).potentials):
        warnings.warn(
            f"Simulation ignores the Potential {listed([x.name for x in ignored])}. That is right if it is the "
            "likelihood of other data, and wrong if it shapes the law of the random effects.",
            stacklevel=3,
        )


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
