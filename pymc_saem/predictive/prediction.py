"""Predictions, with intervals, for the fitted subjects or for new ones."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr

from pymc_saem._util.checks import one_of, probability, whole_number
from pymc_saem._util.seeds import RandomSeed
from pymc_saem.errors import ModelError, listed
from pymc_saem.model.compat import Result
from pymc_saem.model.labelled import plain_model
from pymc_saem.predictive import caveats, stored
from pymc_saem.predictive.batches import Work, replicates
from pymc_saem.predictive.distributions import Distribution
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.forward import Choice, Forward, pick
from pymc_saem.predictive.measured import (
    as_measured,
    covariates,
    is_imputed,
    measured_values,
    observed_part,
    predictors,
    whole_name,
)
from pymc_saem.predictive.regimens.design import Design, design_for
from pymc_saem.predictive.regimens.tables import Table
from pymc_saem.predictive.simulation import ignored_potentials
from pymc_saem.results.reopening import require_fit

if TYPE_CHECKING:
    from distributed import Client

LEVELS = ("individual", "population", "typical")
_FEW_DRAWS = 100  # with fewer, an end of a 90% interval rests on under five


@dataclass(frozen=True)
class _Subjects:
    """The stored values of each random effect, and which of its elements the fit has."""

    values: Values
    known: Values


def predict(
    idata: Result,
    model: pm.Model | None = None,
    *,
    events: Table | None = None,
    level: str = "individual",
    var_names: str | Sequence[str] | None = None,
    prob: float | None = 0.9,
    noise: bool = False,
    uncertainty: bool = False,
    n: int = 1000,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    cores: int | None = None,
    client: "Client | None" = None,
) -> xr.Dataset:
    """Predict for the times and subjects that the model now holds, or for another event table.

    Parameters
    ----------
    idata
        The result of `fit`.
    model
        The fitted model, one changed by `pymc.set_data`, or one built again on new data. By default the one in context.
        A covariate that is an observed variable stays as measured.
    events
        For a model built with `pymc_saem.pk`, another event table to predict for: from `pk.read_events`, or a
        DataFrame, which with no ID is one regimen for all the fit's subjects. A known subject keeps each covariate that
        the table leaves out, unless it changed in time. The result has each observation's subject and time.
    level
        ``"individual"`` predicts at each subject's conditional mode (IPRED), with an interval from its conditional
        distribution. Subjects are matched to the fit by label, and new ones are treated as at the next level.
        ``"population"`` predicts at typical random effects (PRED), with an interval that covers new subjects.
        ``"typical"`` gives that prediction with its confidence interval.
    var_names
        Observed variables, random effects or Deterministics. By default the observed variables.
    prob
        The probability of the equal-tailed interval, or None for no interval.
    noise
        Let the interval cover new observations, with their residual error and censoring, and not their mean.
    uncertainty
        Let the interval cover the uncertainty of the estimates too. It always does at the level ``"typical"``.
    n
        The number of replicates behind the interval.
    random_seed, progressbar, cores, client
        As in `fit`.

    Returns
    -------
    xarray.Dataset
        With a first dim ``statistic``: ``"prediction"``, ``"lower"`` and ``"upper"``.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     predicted = pymc_saem.predict(idata)
    >>> predicted["y"].sel(statistic="prediction").values[:, 0].round(1).tolist()
    [4.0, 6.0, 5.0]
    """
    require_fit(idata)
    model = plain_model(model)
    n = whole_number("n", n, 2)
    one_of("level", level, LEVELS)
    if prob is not None:
        probability("prob", prob)
    names = stored.outcome_names(idata, model) if var_names is None else stored.as_names(var_names)
    design = design_for(idata, model, events, names)
    caveats.warn(design.caveats_at(level, noise), stacklevel=2)
    predictor = Predictor(idata, design, design.names, level)
    result = predictor.point()
    if prob is None:
        return design.dataset(result, {"statistic": ["prediction"]})

    work = predictor.replicator(n, noise, uncertainty or level == "typical")
    for name, x in replicates(work, n, predictor.forward.size, random_seed, progressbar, cores, client).items():
        result[name] = np.concatenate([result[name], interval_ends(x, prob)])
    return design.dataset(result, {"statistic": ["prediction", "lower", "upper"]})


def interval_ends(drawn: np.ndarray, prob: float) -> np.ndarray:
    ends = [0.5 - prob / 2, 0.5 + prob / 2]
    if drawn.dtype.kind == "f":
        return np.quantile(drawn.astype(float, copy=False), ends, axis=0)
    return np.quantile(drawn.astype(float), ends, axis=0, method="inverted_cdf")


class Predictor:
    """Runs a model forwards at one level, with its measured predictors as they are."""

    def __init__(self, idata: Result, design: Design, names: list[str], level: str) -> None:
        model = design.model
        fitted_effects = stored.effect_names(idata, model)
        if not names:
            raise ModelError(
                "The model has no observed variable. Name a Deterministic or a random effect in var_names."
            )
        self._idata = idata
        self._design = design
        self._model = model
        self._level = level
        self.forward = stored.forward_at_estimate(idata, model, names)
        self._distributions = {name: Distribution(self.forward, name) for name in self.forward.variables}

        # An outcome that predicts another does so by its measured values, unless they are a new design's placeholders.
        of_design = covariates(model, fitted_effects)
        outcomes = [rv for rv in predictors(model) if rv not in of_design and stored.was_fitted(idata, model, rv.name)]
        outcomes = [rv for rv in outcomes if measured_values(model, rv).shape == self.forward.shapes.get(rv.name)]
        self._measured = as_measured(model, self.forward, of_design + outcomes)
        self._measured_outcomes = {rv.name: whole_name(model, rv.name) for rv in outcomes}
        self._effects = [
            name
            for name in self.forward.variables
            if name in fitted_effects or (is_imputed(name) and observed_part(name) in self._measured)
        ]

    def point(self) -> Values:
        modes = _Subjects({}, {})
        if self._level == "individual":
            stored.require_group(self._idata, "individual", "level='individual'")
            statistics = self._subjects("individual")
            modes = _Subjects({name: x[:1] for name, x in statistics.values.items()}, statistics.known)
            named = {name: known for name, known in modes.known.items() if self._design.is_named(name)}
            _warn_of_new_subjects(self._model, named)

        def centre(name: str, values: Values) -> np.ndarray:
            return self._distributions[name].centre(values, median=name in self._effects)

        return _run(self.forward, self._measured, self._measured_outcomes, modes, centre, 1)

    def replicator(self, n: int, noise: bool, uncertainty: bool) -> Work:
        """What makes some of the ``n`` replicates behind an interval. It holds no model, since Dask may pickle it."""
        forward = self.forward
        distributions = self._distributions
        measured = self._measured
        measured_outcomes = self._measured_outcomes
        population = stored.population_draws(self._idata, self._model, forward) if uncertainty else {}
        subjects = _Subjects({}, {})
        if self._level == "individual":
            group = "posterior" if uncertainty else "conditional"
            stored.require_group(self._idata, group, "an interval (prob=None for none)")
            subjects = self._subjects(group)
        drawn = set() if self._level == "typical" else set(self._effects)
        if noise:
            drawn |= distributions.keys() - self._effects
        predicted = distributions.keys() - drawn - (measured.keys() - measured_outcomes.keys())
        lacking = [name for name, x in distributions.items() if name in predicted and not x.has_formula]
        caveats.warn(self._interval_caveats(population | subjects.values, lacking), stacklevel=3)

        def work(numbers: np.ndarray, rng: np.random.Generator) -> Values:
            def new(name: str, values: Values) -> np.ndarray:
                if name in lacking:
                    return np.full((1, *forward.shapes[name]), np.nan)
                if name in drawn:
                    return forward.draw(name, values, len(numbers), rng)
                return distributions[name].centre(values)

            own = _Subjects(stored.some(subjects.values, numbers, n), subjects.known)
            given = stored.some(population, numbers, n) | measured
            return _run(forward, given, measured_outcomes, own, new, len(numbers))

        return work

    def _interval_caveats(self, draws: Values, lacking: list[str]) -> list[str]:
        messages = []
        held = min(map(len, draws.values()), default=_FEW_DRAWS)
        if held < _FEW_DRAWS:
            messages.append(f"The interval rests on the {held} draws that the fit stored. Fit with more draws.")
        if lacking:
            messages.append(
                f"PyMC has no formula for the mean of {listed(lacking)}, so its interval is NaN. Pass noise=True or "
                "prob=None, or name a Deterministic in var_names."
            )
        if self._level == "population":
            messages += ignored_potentials(self._idata, self._design.fitted)
        return messages

    def _subjects(self, group: str) -> _Subjects:
        """Imputed values have no labels, so the fit's hold only where the same values are missing."""
        found = _Subjects({}, {})
        for name in self._effects:
            if is_imputed(name) and not stored.was_fitted(self._idata, self._model, observed_part(name)):
                continue
            if name in self._idata[group] or not is_imputed(name):
                shape = self.forward.shapes[name]
                found.values[name], found.known[name] = self._design.matched(self._idata, group, name, shape)
        return found


def _run(
    forward: Forward, given: Values, measured_outcomes: dict[str, str], own: _Subjects, new: Choice, count: int
) -> Values:
    """The named variables, with the subjects' own values where the fit has them, and else with new ones."""

    def choose(name: str, values: Values) -> np.ndarray:
        if name in own.values:
            return np.where(own.known[name], own.values[name], new(name, values))
        return new(name, values)

    complete = {name: x for name, x in own.values.items() if own.known[name].all()}
    values = forward.run(given | complete, choose)
    predictions: Values = {}
    for part, whole in measured_outcomes.items():  # their measured values served only to predict the others
        again = forward.run({name: x for name, x in values.items() if name != part}, choose)
        predictions |= {name: again[name] for name in (part, whole) if name in again}
    return pick(values | predictions, forward.names, count)


def _warn_of_new_subjects(model: pm.Model, known: Values) -> None:
    for name, mask in known.items():
        dims = model.named_vars_to_dims.get(name, ())
        for axis, dim in enumerate(dims):
            new = ~np.moveaxis(mask, axis, 0).reshape(mask.shape[axis], -1).any(1)
            if new.any() and model.coords.get(dim):
                labels = listed([str(model.coords[dim][k]) for k in np.flatnonzero(new)])
                warnings.warn(f"The fit has no {dim} {labels}: predicted at the population level.", stacklevel=4)
                return
