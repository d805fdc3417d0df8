"""Predictions, with intervals, for the fitted subjects or for new ones."""

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from pymc_saem._util.checks import one_of, whole_number
from pymc_saem.errors import ModelError
from pymc_saem.model.compat import Result
from pymc_saem.model.labelled import plain_model
from pymc_saem.predictive import stored
from pymc_saem.predictive.batches import replicates
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.forward import Choice, Forward, pick
from pymc_saem.predictive.laws import Law
from pymc_saem.predictive.simulation import warn_of_potentials
from pymc_saem.results.datasets import Labeller
from pymc_saem.results.reopening import recorded
from pymc_saem.results.status import listed

_FEW = 100  # stored draws


def predict(
    idata: Result,
    model: Any = None,
    *,
    level: str = "individual",
    var_names: str | Sequence[str] | None = None,
    prob: float | None = 0.9,
    noise: bool = False,
    uncertainty: bool = False,
    n: int = 1000,
    random_seed: Any = None,
    progressbar: bool = True,
    cores: int | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Predict at the times and for the subjects that the model now holds.

    Parameters
    ----------
    idata
        The result of `fit`.
    model
        The fitted model, one changed by `pymc.set_data`, or one built again on new data. By default the one in context.
        Its observed values are not used.
    level
        ``"individual"`` predicts at each subject's conditional mode (IPRED), with an interval from its conditional
        law. Subjects are matched to the fit by label, and new ones are treated as at the next level.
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
    effects, model, n = recorded(idata)["random_effects"], plain_model(model), whole_number("n", n, 2)
    one_of("level", level, ("individual", "population", "typical"))
    if prob is not None:
        check_probability("prob", prob)
    names = stored.outcome_names(idata, model) if var_names is None else stored.as_names(var_names)
    if not names:
        raise ModelError("The model has no observed variable. Name a Deterministic or a random effect in var_names.")
    forward = stored.forward_at_estimate(idata, model, names)
    laws = {name: Law(forward, name) for name in forward.variables}
    effects = [name for name in effects if name in laws]
    modes: Values = {}
    known: Values = {}
    if level == "individual":
        individual = stored.group(idata, "individual", "level='individual'").sel(statistic="mode")
        modes, known = _subjects_values(individual, model, forward, effects)
        _warn_of_new_subjects(model, known)

    def run(population: Values, own: Values, otherwise: Choice, count: int) -> Values:
        """With the subjects' own values where the fit has them."""

        def choose(name: str, values: Values) -> np.ndarray:
            return np.where(known[name], own[name], otherwise(name, values)) if name in own else otherwise(name, values)

        return pick(forward.run(population | {k: x for k, x in own.items() if known[k].all()}, choose), names, count)

    result = run({}, modes, lambda name, values: laws[name].centre(values, name in effects), 1)
    if prob is None:
        return Labeller(model).dataset(result, {"statistic": ["prediction"]})

    uncertainty = uncertainty or level == "typical"
    population = stored.population_draws(idata, model, forward) if uncertainty else {}
    conditional: Values = {}
    if level == "individual":
        draws = stored.group(idata, "posterior" if uncertainty else "conditional", "an interval (prob=None for none)")
        conditional, _ = _subjects_values(draws, model, forward, effects)
    if (held := min(map(len, (population | conditional).values()), default=_FEW)) < _FEW:
        warnings.warn(f"The interval rests on the {held} draws that the fit stored. Fit with more draws.", stacklevel=2)
    drawn = {name for name in laws if (level != "typical" if name in effects else noise)}
    if lacking := [name for name, law in laws.items() if name not in drawn and not law.has_formula]:
        warnings.warn(
            f"PyMC has no formula for the mean of {listed(lacking)}, so its interval is NaN. Pass noise=True or "
            "prob=None, or name a Deterministic in var_names.",
            stacklevel=2,
        )
    if level == "population":
        warn_of_potentials(idata, model)

    def work(numbers: np.ndarray, rng: np.random.Generator) -> Values:
        def new(name: str, values: Values) -> np.ndarray:
            if name in lacking:
                return np.full((1, *forward.shapes[name]), np.nan)
            return forward.draw(name, values, len(numbers), rng) if name in drawn else laws[name].centre(values)

        return run(stored.some(population, numbers, n), stored.some(conditional, numbers, n), new, len(numbers))

    for name, x in replicates(work, n, forward.size, random_seed, progressbar, cores, client).items():
        method: Any = "linear" if x.dtype.kind == "f" else "inverted_cdf"
        ends = np.quantile(x.astype(float, copy=False), [0.5 - prob / 2, 0.5 + prob / 2], axis=0, method=method)
        result[name] = np.concatenate([result[name], ends])
    return Labeller(model).dataset(result, {"statistic": ["prediction", "lower", "upper"]})


def check_probability(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.9, not {value!r}.")


def _subjects_values(group: xr.Dataset, model: Any, forward: Forward, effects: list[str]) -> tuple[Values, Values]:
    """The stored values of each random effect, and which of its elements the fit has."""
    pairs = {name: stored.matched(group[name], model, forward.shapes[name]) for name in effects}
    return {name: x for name, (x, _) in pairs.items()}, {name: known for name, (_, known) in pairs.items()}


def _warn_of_new_subjects(model: Any, known: Values) -> None:
    for name, mask in known.items():
        for axis, dim in enumerate(model.named_vars_to_dims.get(name, ()) if not mask.all() else ()):
            new = np.flatnonzero(~np.moveaxis(mask, axis, 0).reshape(mask.shape[axis], -1).any(1))
            if len(new) > 0 and (len(new) < mask.shape[axis] or not mask.any()) and model.coords.get(dim):
                labels = listed([str(model.coords[dim][k]) for k in new])
                warnings.warn(f"The fit has no {dim} {labels}: predicted at the population level.", stacklevel=3)
                return
