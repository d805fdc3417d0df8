"""New data sets from a fitted model."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr

from pymc_saem._util.checks import whole_number
from pymc_saem._util.seeds import RandomSeed
from pymc_saem.model.compat import Result
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.labelled import plain_model
from pymc_saem.model.reading import Reading
from pymc_saem.model.roles import find_roles
from pymc_saem.predictive import caveats, stored
from pymc_saem.predictive.batches import replicates
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.forward import Forward
from pymc_saem.predictive.measured import as_measured, covariates
from pymc_saem.predictive.regimens.design import design_for
from pymc_saem.predictive.regimens.tables import Table
from pymc_saem.results.reopening import reopen, require_fit

if TYPE_CHECKING:
    from distributed import Client


def simulate(
    idata: Result,
    model: pm.Model | None = None,
    *,
    events: Table | None = None,
    n: int = 1,
    var_names: str | Sequence[str] | None = None,
    uncertainty: bool = False,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    cores: int | None = None,
    client: "Client | None" = None,
) -> xr.Dataset:
    """Simulate new data sets: new subjects, with the design and covariates that the model now holds.

    A covariate that is an observed variable stays as measured, and only its missing values are drawn.

    Parameters
    ----------
    idata
        The result of `fit`.
    model
        The fitted model, one changed by `pymc.set_data`, or one built again on new data. By default the one in context.
    events
        For a model built with `pymc_saem.pk`, another event table, as in `predict`. Known subjects lend their
        covariates, and get new random effects.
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
    require_fit(idata)
    model = plain_model(model)
    n = whole_number("n", n, 1)
    effects = stored.effect_names(idata, model)
    names = [*stored.outcome_names(idata, model), *effects] if var_names is None else stored.as_names(var_names)
    design = design_for(idata, model, events, names)
    forward = stored.forward_at_estimate(idata, design.model, design.names)
    measured = as_measured(design.model, forward, covariates(design.model, effects))
    if events is None:
        messages = _caveats(idata, model, forward.variables.keys() - measured.keys())
    else:
        messages = ignored_potentials(idata, model) + design.caveats_at("population", noise=True)
    caveats.warn(messages, stacklevel=2)
    draws = stored.population_draws(idata, design.model, forward) if uncertainty else {}

    def work(numbers: np.ndarray, rng: np.random.Generator) -> Values:
        return forward.simulate(stored.some(draws, numbers, n) | measured, len(numbers), rng)

    drawn = replicates(work, n, forward.size, random_seed, progressbar, cores, client)
    return design.dataset(drawn, {"replicate": np.arange(n)})


def ignored_potentials(idata: Result, model: pm.Model) -> list[str]:
    """The caveat of a model that may have no likelihood."""
    if not model.potentials:
        return []
    return caveats.of_potentials(find_roles(model, stored.effect_names(idata, model)).potentials)


def _caveats(idata: Result, model: pm.Model, drawn: Collection[str]) -> list[str]:
    messages = ignored_potentials(idata, model)
    if not any(rv.name in drawn for rv in model.observed_RVs):
        return messages
    try:
        reading = reopen(idata, model)
    except (ValueError, IndexError):
        return messages  # a new design, whose observed values are placeholders: no data have shaped it
    return messages + caveats.of_data_sets(reading, drawn)


class Simulator:
    """Simulates all of a model's observed variables, with new random effects, at any full θ.

    A covariate that the model describes is drawn too, since a study must see how its parameters vary. Potentials take
    no part. It pickles with cloudpickle.
    """

    def __init__(self, reading: Reading) -> None:
        self._names = [p.name for p in reading.population]
        self._natural = Evaluation(reading.tape, [p.natural for p in reading.population])
        self._missing = {rv.name: np.isnan(reading.tracer(rv)) for rv in reading.roles.observed}
        start = {name: x[0] for name, x in self._population(reading.problem.full_theta).items()}
        self._forward = Forward(reading.model, start, list(self._missing))

    def _population(self, full_theta: np.ndarray) -> Values:
        values = self._natural(full_theta[:, None])
        return {name: np.moveaxis(x, -1, 0) for name, x in zip(self._names, values, strict=True)}

    def __call__(self, full_theta: np.ndarray, n: int, rng: np.random.Generator) -> Values:
        """Each of ``model.observed_RVs`` by name, as (n, *its shape). What is NaN in the data stays NaN."""
        drawn = self._forward.simulate(self._population(full_theta), n, rng)
        for name, missing in self._missing.items():
            if missing.any():
                drawn[name] = np.where(missing, np.nan, drawn[name])
        return drawn
