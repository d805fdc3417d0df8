"""A result's values, laid out for a model whose data may be new."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError
from pymc_saem.model.compat import Result, result_groups
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.forward import Forward
from pymc_saem.results.reopening import recorded
from pymc_saem.results.status import listed


def whole_name(model: Any, name: str) -> str:
    """PyMC splits a variable with missing values in two. This is the name that the user gave."""
    stem = name.removesuffix("_observed")
    return stem if stem in model.named_vars and f"{stem}_unobserved" in model.named_vars else name


def outcome_names(idata: Result, model: Any) -> list[str]:
    """The observed variables, and those that were observed in the fit."""
    earlier = [str(name) for name in result_groups(idata).get("observed_data", ())]
    earlier += [name.removesuffix("_observed") for name in earlier]
    names = [rv.name for rv in model.basic_RVs if rv in model.observed_RVs or rv.name in earlier]
    return [whole_name(model, name) for name in names]


def as_names(var_names: Any) -> list[str]:
    given = [var_names] if isinstance(var_names, str) or hasattr(var_names, "owner") else var_names
    return list(dict.fromkeys(x if isinstance(x, str) else getattr(x, "name", x) for x in given))


def group(idata: Result, name: str, purpose: str) -> xr.Dataset:
    if (found := result_groups(idata).get(name)) is None:
        raise ValueError(f"This result has no group {name!r}, which {purpose} needs. Let fit finish, with draws > 0.")
    return found


def forward_at_estimate(idata: Result, model: Any, names: Sequence[str]) -> Forward:
    record, estimate = recorded(idata), result_groups(idata)["estimate"]
    if missing := [name for name in record["random_effects"] if name not in model.named_vars]:
        raise ModelError(f"The fit is of another model: this one has no {listed(missing)}.")
    free = {rv.name: rv for rv in model.free_RVs}
    shared = [name for name in record["population"] if name in free]
    population = {name: population_values(estimate[name], model)[0] for name in shared}
    known = {*record["population"], *record["random_effects"], *outcome_names(idata, model)}
    needed = set(ancestors([model[name] for name in names if name in model.named_vars], [free[k] for k in shared]))
    # A new variable may hang on the fitted ones. One that does not is a parameter, and its prior is no estimate.
    others = [rv for name, rv in free.items() if rv in needed and name not in known]
    if extra := [rv.name for rv in others if set(model.basic_RVs).isdisjoint(ancestors(rv.owner.inputs))]:
        raise ModelError(f"The fit is of another model: it has no estimate of {listed(extra)}.")
    return Forward(model, population, names)


def population_values(stored: xr.DataArray, model: Any) -> np.ndarray:
    name = str(stored.name)
    shape = Tracer(Tape())(model[name]).shape if None in model[name].type.shape else model[name].type.shape
    values, known = matched(stored, model, shape)
    if not known.all():
        raise ModelError(f"The fit has no estimate of some elements of {name}. Keep the labels of its dims.")
    return values


def population_draws(idata: Result, model: Any, forward: Forward) -> Values:
    posterior = group(idata, "posterior", "the uncertainty of the estimates")
    return {name: population_values(posterior[name], model) for name in forward.population}


def matched(stored: xr.DataArray, model: Any, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """A variable's stored values, (draws, *shape), in the order of the model's labels; and which elements it has."""
    name, lead = str(stored.name), sum(dim in ("chain", "draw") for dim in stored.dims)
    values = stored.values.reshape(-1, *stored.shape[lead:])
    if values.ndim != len(shape) + 1:
        raise ModelError(f"The fit is of another model: there {name} has shape {values.shape[1:]}, and here {shape}.")
    known = np.ones(shape, bool)
    dims = [*model.named_vars_to_dims.get(name, ()), *[None] * len(shape)]
    for axis, (old, length) in enumerate(zip(stored.dims[lead:], shape, strict=True)):
        labels, before = model.coords.get(dims[axis]), pd.Index(list(stored[old].values), tupleize_cols=False)
        labels = None if labels is None else pd.Index(list(labels), tupleize_cols=False)
        if length == len(before) and (labels is None or labels.equals(before)):
            continue
        if labels is None or len(labels) != length or not before.is_unique:
            raise ModelError(
                f"{name} has {length} elements along axis {axis}, and had {len(before)} in the fit. To match them, "
                "give that axis a dim with distinct labels, in both models: pm.Model(coords={'subject': ids})."
            )
        position = before.get_indexer(labels)
        values = values.take(position, axis + 1)
        np.moveaxis(known, axis, 0)[position < 0] = False
    return values, known


def some(draws: Values, numbers: np.ndarray, total: int) -> Values:
    """The stored draws for some of ``total`` replicates, spread evenly over all the chains."""
    return {name: x[numbers * len(x) // total] for name, x in draws.items()}
