"""From a result back to the model that it came from."""

import json
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_saem.errors import ModelError
from pymc_saem.methods.approximate import Approximate
from pymc_saem.methods.kinds import APPROXIMATE, SAMPLED
from pymc_saem.methods.saem.method import Saem
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.model.compat import Result, is_result, result_groups
from pymc_saem.model.formulas.coding import require_same_coding
from pymc_saem.model.labelled import plain_model
from pymc_saem.model.reading import Reading
from pymc_saem.results.labels import match_labels


def require_fit(idata: Result) -> None:
    if not is_result(idata) or not {"estimate", "fit"} <= result_groups(idata).keys():
        raise TypeError("Expected the result of pymc_saem.fit, with the groups 'estimate' and 'fit'.")


def reached_estimates(idata: Result) -> xr.Dataset:
    """The group ``estimate``, but where the search stopped for what it reports at a bound: a model may fail there."""
    groups = result_groups(idata)
    estimate = groups["estimate"]
    fit = groups["fit"]
    if "quantity_reached" not in fit:
        return estimate
    reported = fit["quantity_estimate"].values
    reached = fit["quantity_reached"].values
    variable = fit["quantity_variable"].values
    for name in set(variable[reported != reached]) & estimate.keys():
        values = estimate[name].values
        at_bound = values == reported[variable == name].reshape(values.shape)  # unless the user has changed it
        inside = np.where(at_bound, reached[variable == name].reshape(values.shape), values)
        estimate = estimate.assign({name: estimate[name].copy(data=inside)})
    return estimate


def earlier_estimates(idata: Result, model: pm.Model | None) -> dict[str, np.ndarray]:
    """An earlier fit as starting values, for the variables and labels that this model shares with it."""
    require_fit(idata)
    model = plain_model(model)
    estimate = reached_estimates(idata)
    starts = {}
    for rv in model.free_RVs:
        if rv.name not in estimate.data_vars or estimate[rv.name].ndim != rv.ndim:
            continue
        value = _by_label(estimate[rv.name], model)
        if all(length in (None, found) for length, found in zip(rv.type.shape, value.shape, strict=True)):
            # A variance that was fixed at zero is no place to start from.
            edge = (value == 0) & (model.rvs_to_transforms.get(rv) is not None)
            starts[rv.name] = np.where(edge, np.nan, value)
    return starts


def recorded(idata: Result) -> dict[str, Any]:
    """The arguments that the fit was made with."""
    require_fit(idata)
    return dict(json.loads(idata["fit"].attrs["settings"]))


def likelihood_kind(idata: Result) -> str:
    """One of `methods.kinds`. A fit from before they were recorded was by importance sampling."""
    fit = idata["fit"]
    return str(fit["likelihood_kind"].item()) if "likelihood_kind" in fit else SAMPLED


def recorded_settings(idata: Result) -> Saem | Approximate:
    record = recorded(idata)
    if record["method"] in APPROXIMATE:
        return Approximate(record["method"], probe=False)
    return Saem(record["method"], Schedule(**record["schedule"]), record["refine"], probe=False)


def reopen(idata: Result, model: pm.Model | None = None, *, centre: bool = True) -> Reading:
    """Read a model with a fit's roles and fixed values, starting at its estimate. Its data may be new."""
    record = recorded(idata)
    model = plain_model(model)
    require_same_coding(idata, model)
    missing = [name for name in [*record["population"], *record["random_effects"]] if name not in model.named_vars]
    if missing:
        raise ModelError(f"The fit is of another model: this one has no {', '.join(missing)}.")

    estimate = reached_estimates(idata)
    values = {name: _by_label(estimate[name], model) for name in record["population"]}
    for name, value in values.items():
        if np.isnan(value).any() and not estimate[name].isnull().any():
            raise ModelError(f"The fit has no estimate of some elements of {name}. Keep the labels of its dims.")
    fixed = {}
    for name, value in record["fixed"].items():
        whole = np.broadcast_to(np.array(value, float), estimate[name].shape)
        fixed[name] = _by_label(estimate[name].copy(data=whole), model)

    reading = Reading(
        model,
        random_effects=record["random_effects"],
        fixed=fixed,
        initvals=values,
        priors=record["priors"],
        backend=record["backend"],
        centre=centre,
    )
    extra = [p.name for p in reading.population if p.name not in record["population"]]
    if extra:
        raise ModelError(f"The fit is of another model: it has no estimate of {', '.join(extra)}.")
    return reading


def _by_label(stored: xr.DataArray, model: pm.Model) -> np.ndarray:
    """The values in the order of the model's labels, with NaN for new ones. An axis that shares none is left alone."""
    values = stored.values
    dims = model.named_vars_to_dims.get(stored.name, ())
    for axis, (old, new) in enumerate(zip(stored.dims, dims, strict=False)):
        labels = model.coords.get(new)
        if labels is None or old not in (new, new.replace("/", "_")):
            continue
        position = match_labels(stored[old].to_index(), labels)
        if np.any(position >= 0):
            values = values.take(position, axis)
            np.moveaxis(values, axis, 0)[position < 0] = np.nan
    return values
