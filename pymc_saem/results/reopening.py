"""From a result back to the model that it came from."""

import json
from typing import Any

import numpy as np
import pymc as pm

from pymc_saem.errors import ModelError
from pymc_saem.methods.saem.method import Saem
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.model.compat import Result, is_result, result_groups
from pymc_saem.model.reading import Reading


def require_fit(idata: Result) -> None:
    if not is_result(idata) or not {"estimate", "fit"} <= result_groups(idata).keys():
        raise TypeError("Expected the result of pymc_saem.fit, with the groups 'estimate' and 'fit'.")


def earlier_estimates(idata: Result, model: Any) -> dict[str, np.ndarray]:
    """An earlier fit as starting values, for the variables that this model shares with it."""
    require_fit(idata)
    estimate, starts = result_groups(idata)["estimate"], {}
    for rv in pm.modelcontext(model).free_RVs:
        if rv.name in estimate and estimate[rv.name].ndim == rv.ndim:
            value = estimate[rv.name].values
            if all(n in (None, m) for n, m in zip(rv.type.shape, value.shape, strict=True)):
                # A variance that was fixed at zero is no place to start from.
                edge = (value == 0) & (pm.modelcontext(model).rvs_to_transforms.get(rv) is not None)
                starts[rv.name] = np.where(edge, np.nan, value)
    return starts


def recorded(idata: Result) -> dict[str, Any]:
    """The arguments that the fit was made with."""
    require_fit(idata)
    return dict(json.loads(idata["fit"].attrs["settings"]))


def recorded_settings(idata: Result) -> Saem:
    record = recorded(idata)
    return Saem(record["method"], Schedule(**record["schedule"]), record["refine"])


def reopen(idata: Result, model: Any = None, *, centre: bool = True) -> Reading:
    """Read a model with a fit's roles and fixed values, starting at its estimate. Its data may be new."""
    record, model = recorded(idata), pm.modelcontext(model)
    estimate = result_groups(idata)["estimate"]
    if missing := [name for name in [*record["population"], *record["random_effects"]] if name not in model.named_vars]:
        raise ModelError(f"The fit is of another model: this one has no {', '.join(missing)}.")
    reading = Reading(
        model,
        random_effects=record["random_effects"],
        fixed={name: np.array(value, float) for name, value in record["fixed"].items()},
        initvals={name: estimate[name].values for name in record["population"]},
        priors=record["priors"],
        backend=record["backend"],
        centre=centre,
    )
    if extra := [p.name for p in reading.population if p.name not in record["population"]]:
        raise ModelError(f"The fit is of another model: it has no estimate of {', '.join(extra)}.")
    return reading
