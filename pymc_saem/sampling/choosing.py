"""Which variables to sample."""

from typing import Any

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_saem.errors import ModelError, unknown_name
from pymc_saem.model.labelled import is_labelled
from pymc_saem.model.roles import find_roles


def informed(model: Any) -> list[Variable]:
    """The free variables that the data depend on."""
    reached = set(ancestors([*model.observed_RVs, *model.potentials]))
    return [rv for rv in model.free_RVs if rv in reached]


def step_variables(model: Any, wanted: Any) -> list[Variable]:
    """Free variables from variables, value variables or names. Names also serve for a model that `pymc.do` copied."""
    if labelled := [name for name, v in model.named_vars.items() if is_labelled(v)]:
        raise ModelError(
            f"{labelled[0]} comes from pymc.dims, which NlmeIMH cannot sample. Use pm.Normal and the like."
        )
    if wanted is None:
        free = informed(model)
        if free and all(rv.ndim and set(ancestors(rv.owner.inputs)).isdisjoint(free) for rv in free):
            wanted = free  # the population parameters have been fixed
        else:
            wanted = find_roles(model, None).random_effects
    names = {rv.name: rv for rv in model.free_RVs}
    known, chosen = names | {model.rvs_to_values[rv].name: rv for rv in model.free_RVs}, []
    for variable in [wanted] if isinstance(wanted, str | Variable) else wanted:
        name = variable if isinstance(variable, str) else getattr(variable, "name", None)
        if name not in known:
            source = model.named_vars.get(name, variable)
            if isinstance(source, Variable) and source not in model.basic_RVs:
                below = set(ancestors([source], blockers=model.basic_RVs))
                if vectors := [rv.name for rv in model.free_RVs if rv in below and rv.ndim]:
                    raise ModelError(
                        f"{name or 'An expression in vars'} is computed from other variables. Give NlmeIMH the free "
                        f"variable behind it: {', '.join(vectors)}."
                    )
            raise unknown_name("vars", name or variable, names, "a free variable of the model")
        if not known[name].dtype.startswith("float"):
            raise ModelError(f"{name} is discrete, and NlmeIMH moves continuous variables. Leave it to another step.")
        chosen.append(known[name])
    return [rv for rv in model.free_RVs if rv in chosen]
