"""A result's values, laid out for a model whose data may be new."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError, listed
from pymc_saem.model.compat import Result, result_groups
from pymc_saem.model.coords import label_index
from pymc_saem.model.formulas.coding import require_same_coding
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.forward import Forward
from pymc_saem.predictive.measured import is_imputed, measured_values, whole_name
from pymc_saem.results.labels import match_labels
from pymc_saem.results.reopening import reached_estimates, recorded

Names: TypeAlias = str | Variable | Iterable[str | Variable]

# How many axes each group has before those of a variable. Their names give way to the model's, so they are counted.
_LEADING_AXES = {"estimate": 0, "individual": 1, "conditional": 2, "posterior": 2}


def outcome_names(idata: Result, model: pm.Model) -> list[str]:
    """The observed variables, and those that were observed in the fit."""
    earlier = [str(name) for name in result_groups(idata).get("observed_data", ())]
    earlier += [name.removesuffix("_observed") for name in earlier]
    names = [rv.name for rv in model.basic_RVs if rv in model.observed_RVs or rv.name in earlier]
    return [whole_name(model, name) for name in names]


def effect_names(idata: Result, model: pm.Model) -> list[str]:
    """The fit's random effects. Other data need not lack the covariates that the fit imputed."""
    names = [name for name in recorded(idata)["random_effects"] if name in model.named_vars or not is_imputed(name)]
    missing = [name for name in names if name not in model.named_vars]
    if missing:
        raise ModelError(f"The fit is of another model: this one has no {listed(missing)}.")
    return names


def as_names(var_names: Names) -> list[str]:
    given = [var_names] if isinstance(var_names, str | Variable) else var_names
    return list(dict.fromkeys(getattr(x, "name", x) for x in given))


def was_fitted(idata: Result, model: pm.Model, name: str) -> bool:
    """Whether an observed variable of the model has the values that it had in the fit."""
    observed = result_groups(idata).get("observed_data", {})
    if name not in observed or name not in model.named_vars:
        return False
    return np.array_equal(measured_values(model, model[name]), observed[name].values, equal_nan=True)


def require_group(idata: Result, name: str, purpose: str) -> None:
    if name not in result_groups(idata):
        raise ValueError(f"This result has no group {name!r}, which {purpose} needs. Let fit finish, with draws > 0.")


def forward_at_estimate(idata: Result, model: pm.Model, names: Sequence[str]) -> Forward:
    require_same_coding(idata, model)
    effects = effect_names(idata, model)
    free = {rv.name: rv for rv in model.free_RVs}
    shared = [name for name in recorded(idata)["population"] if name in free]
    population = {name: _population_values(idata, "estimate", model, name)[0] for name in shared}
    known = {*shared, *effects, *outcome_names(idata, model)}
    needed = set(ancestors([model[name] for name in names if name in model.named_vars], [free[k] for k in shared]))
    # A new variable may hang on the fitted ones. One that does not is a parameter, and its prior is no estimate.
    new = [rv for name, rv in free.items() if rv in needed and name not in known and not is_imputed(name)]
    unfitted = [rv.name for rv in new if set(model.basic_RVs).isdisjoint(ancestors(rv.owner.inputs))]
    if unfitted:
        raise ModelError(f"The fit is of another model: it has no estimate of {listed(unfitted)}.")
    return Forward(model, population, names)


def population_draws(idata: Result, model: pm.Model, forward: Forward) -> Values:
    require_group(idata, "posterior", "the uncertainty of the estimates")
    return {name: _population_values(idata, "posterior", model, name) for name in forward.population}


def _population_values(idata: Result, group: str, model: pm.Model, name: str) -> np.ndarray:
    shape = model[name].type.shape
    if None in shape:
        shape = Tracer(Tape())(model[name]).shape
    values, known = matched(idata, group, model, name, shape)
    if not known.all():
        raise ModelError(f"The fit has no estimate of some elements of {name}. Keep the labels of its dims.")
    return values


def matched(
    idata: Result, group: str, model: pm.Model, name: str, shape: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """A variable's stored values, (draws, *shape), in the order of the model's labels; and which elements it has.

    The group ``individual`` gives its statistics in place of draws, with the mode first.
    """
    stored: xr.DataArray = (reached_estimates(idata) if group == "estimate" else idata[group])[name]
    leading = _LEADING_AXES[group]
    values = stored.values.reshape(-1, *stored.shape[leading:])
    if values.ndim != len(shape) + 1:
        raise ModelError(f"The fit is of another model: there {name} has shape {values.shape[1:]}, and here {shape}.")
    known = np.ones(shape, bool)
    dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
    for axis, old_dim in enumerate(stored.dims[leading:]):
        position = _positions(stored[old_dim].to_index(), model.coords.get(dims[axis]), shape[axis])
        if position is None:
            raise ModelError(
                f"{name} has {shape[axis]} elements along axis {axis}, and had {stored.sizes[old_dim]} in the fit. To "
                "match them, give that axis a dim with distinct labels, in both models: "
                "pm.Model(coords={'subject': ids})."
            )
        if not np.array_equal(position, np.arange(stored.sizes[old_dim])):
            values = values.take(position, axis + 1)
            np.moveaxis(known, axis, 0)[position < 0] = False
    return values, known


def _positions(before: Sequence[object], labels: Sequence[object] | None, length: int) -> np.ndarray | None:
    """Where each element of an axis stood in the fit, or -1. None if that cannot be told."""
    if labels is None or len(labels) != length:
        return np.arange(length) if length == len(before) else None
    position = match_labels(before, labels)
    unmoved = np.array_equal(position, np.arange(len(before)))
    return position if unmoved or label_index(before).is_unique else None


def some(draws: Values, numbers: np.ndarray, total: int) -> Values:
    """The stored draws for some of ``total`` replicates, spread evenly over all the chains."""
    return {name: x[numbers * len(x) // total] for name, x in draws.items()}
