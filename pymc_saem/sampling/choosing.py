"""Which variables to sample."""

from collections.abc import Iterable
from typing import TypeAlias

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError, unknown_name
from pymc_saem.model.labelled import is_labelled
from pymc_saem.model.roles import find_roles

Wanted: TypeAlias = str | Variable | Iterable[str | Variable] | None


def informed(model: pm.Model) -> list[Variable]:
    """The free variables that the data depend on."""
    reached = set(ancestors([*model.observed_RVs, *model.potentials]))
    return [rv for rv in model.free_RVs if rv in reached]


def step_variables(model: pm.Model, wanted: Wanted) -> list[Variable]:
    """Free variables from variables, value variables or names. Names also serve for a model that `pymc.do` copied."""
    for name, variable in model.named_vars.items():
        if is_labelled(variable):
            raise ModelError(f"{name} comes from pymc.dims, which NlmeIMH cannot sample. Use pm.Normal and the like.")
    if wanted is None:
        wanted = _random_effects(model)
    elif isinstance(wanted, str | Variable):
        wanted = [wanted]
    chosen = {_free_variable(model, variable) for variable in wanted}
    return [rv for rv in model.free_RVs if rv in chosen]


def is_whole(model: pm.Model, moved: list[Variable]) -> bool:
    """Whether they are all that the data depend on."""
    return set(informed(model)) <= set(moved)


def _random_effects(model: pm.Model) -> list[Variable]:
    free = informed(model)
    population_is_fixed = all(rv.ndim and set(ancestors(rv.owner.inputs)).isdisjoint(free) for rv in free)
    if free and population_is_fixed:
        return free
    return [rv for rv in find_roles(model, None).random_effects if rv.dtype.startswith("float")]


def _free_variable(model: pm.Model, variable: str | Variable) -> Variable:
    by_name = {rv.name: rv for rv in model.free_RVs}
    known = by_name | {model.rvs_to_values[rv].name: rv for rv in model.free_RVs}
    name = variable if isinstance(variable, str) else getattr(variable, "name", None)
    if name not in known:
        behind = _vectors_behind(model, model.named_vars.get(name, variable))
        if behind:
            raise ModelError(
                f"{name or 'An expression in vars'} is computed from other variables. Give NlmeIMH the free "
                f"variable behind it: {', '.join(behind)}."
            )
        raise unknown_name("vars", name or variable, by_name, "a free variable of the model")
    if not known[name].dtype.startswith("float"):
        raise ModelError(f"{name} is discrete, and NlmeIMH moves continuous variables. Leave it to another step.")
    return known[name]


def _vectors_behind(model: pm.Model, expression: object) -> list[str]:
    """The free variables with a subject axis that it is computed from, if it is an expression."""
    if not isinstance(expression, Variable) or expression in model.basic_RVs:
        return []
    inputs = set(ancestors([expression], blockers=model.basic_RVs))
    return [rv.name for rv in model.free_RVs if rv in inputs and rv.ndim]
