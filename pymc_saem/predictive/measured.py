"""Observed variables that others depend on, and the two parts of a variable that has missing values."""

from collections.abc import Collection, Iterable

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.forward import Forward


def whole_name(model: pm.Model, name: str) -> str:
    """PyMC splits a variable with missing values in two. For the observed part, this is the name that the user gave."""
    stem = name.removesuffix("_observed")
    return stem if stem in model.named_vars and f"{stem}_unobserved" in model.named_vars else name


def is_imputed(name: str) -> bool:
    """Whether this is PyMC's name for the missing values of a variable."""
    return name.endswith("_unobserved")


def observed_part(imputed_name: str) -> str:
    return imputed_name.removesuffix("_unobserved") + "_observed"


def measured_values(model: pm.Model, rv: Variable) -> np.ndarray:
    return np.asarray(Tracer(Tape())(model.rvs_to_values[rv]))


def predictors(model: pm.Model) -> list[Variable]:
    """The observed variables on which another variable, or a Potential, depends."""
    inputs = [x for rv in model.basic_RVs for x in rv.owner.inputs]
    used = set(ancestors([*inputs, *model.potentials]))
    return [rv for rv in model.observed_RVs if rv in used]


def covariates(model: pm.Model, effects: Collection[str]) -> list[Variable]:
    """The predictors that belong to the design, since they depend on no random effect. The others are outcomes."""
    random = {model[name] for name in effects if name in model.named_vars and not is_imputed(name)}
    return [rv for rv in predictors(model) if random.isdisjoint(ancestors(rv.owner.inputs))]


def as_measured(model: pm.Model, forward: Forward, variables: Iterable[Variable]) -> Values:
    """The observed values of those of the variables that ``forward`` needs."""
    found = {}
    for rv in variables:
        if rv.name not in forward.variables:
            continue
        values = measured_values(model, rv)
        if values.shape != forward.shapes[rv.name]:
            raise ModelError(
                f"The covariate {rv.name} has shape {forward.shapes[rv.name]}, but its observed values have shape "
                f"{values.shape}. Set them too, with pm.set_data, or build the model again."
            )
        found[rv.name] = values[None]
    return found
