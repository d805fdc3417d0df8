"""A Bambi model as a PyMC model whose free variables are those that Bambi's own fit reports.

Bambi samples a centred intercept and standardised group effects, and converts its draws afterwards. Here Bambi builds
a copy of the model in which nothing needs converting, so fixed values, tests and studies have Bambi's names and scales.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy, deepcopy
from functools import partial

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from bambi.backend import PyMCModel
from bambi.backend.utils import get_distribution_from_prior
from pytensor.graph.basic import Variable

from pymc_saem.errors import ModelError, listed
from pymc_saem.model.formulas import FormulaModel, parts
from pymc_saem.model.formulas.coding import record_coding
from pymc_saem.model.formulas.parts import Part, name_of
from pymc_saem.model.formulas.starts import choose_starts

# Bambi's own keep a probability off 0 and 1 by a switch, which flattens the tails and hides the link from the rewrites.
_INVERSE_LINKS = {
    "logit": pt.sigmoid,
    "probit": lambda x: 0.5 * pt.erfc(x * -np.sqrt(0.5)),
    "cloglog": lambda x: -pt.expm1(-pt.exp(x)),
}


def from_bambi(spec: Part) -> FormulaModel:
    """The Bambi model is left as it was, built or not."""
    _refuse_gaussian_processes(spec)
    backend = PyMCModel()
    backend.INVLINKS = backend.INVLINKS | _INVERSE_LINKS
    # Bambi's model becomes a submodel of this one, which so gets its variables and keeps them from any in context.
    with FormulaModel(model=None) as model, _dense_products():
        backend.build(_as_reported(spec, model))
        centred = _centre_intercept_priors(spec, model)
        _add_potentials(spec, model, centred)
    # Bambi's results leave out the family's parameters at each row. They can still be predicted by name.
    for part in parts.predicted(spec).values():
        model.deterministics.remove(model[name_of(part)])
    model.table = _complete_rows(spec)
    model.predictors = _predictors(spec)
    choose_starts(spec, model)
    record_coding(spec, model)
    return model


def _refuse_gaussian_processes(spec: Part) -> None:
    """Their weights would be taken for population parameters, and so fitted with no smoothing."""
    names = [name_of(term) for part in parts.predicted(spec).values() for term in part.hsgp_terms.values()]
    if names:
        raise ModelError(f"The Gaussian process {listed(names)} cannot be fitted. Use a spline, such as bs(x, df=5).")


@contextmanager
def _dense_products() -> Iterator[None]:
    """Group effects must be gathered by index, for the compiler to see which rows each one touches."""
    before = bambi.config["SPARSE_DOT"]
    bambi.config["SPARSE_DOT"] = False
    try:
        yield
    finally:
        bambi.config["SPARSE_DOT"] = before


def _as_reported(spec: Part, model: pm.Model) -> Part:
    """A copy with uncentred predictors and centred group effects. It shares only what building leaves alone."""
    new = copy(spec)
    new.center_predictors = False
    new.noncentered = False
    new.potentials = None
    parts.with_parameters(new, {name: copy(part) for name, part in parts.parameters(spec).items()})
    for name, part in parts.predicted(new).items():
        part.terms = {key: copy(term) for key, term in part.terms.items()}
        for term in part.common_terms.values():
            term.prior = deepcopy(term.prior)
        noncentred = spec.noncentered.get(name, True) if isinstance(spec.noncentered, dict) else spec.noncentered
        for term in part.group_specific_terms.values():
            term.prior = _group_prior(term.prior, noncentred, model)
        if _is_centred(spec, part):
            part.intercept_term.prior = bambi.Prior("Flat")
    return new


def _group_prior(given: Part, noncentred: bool, model: pm.Model) -> Part:
    prior = deepcopy(given)
    if getattr(prior, "noncentered", None) is not None:
        noncentred = prior.noncentered
        prior.noncentered = None
    if noncentred and prior.name == "Normal" and isinstance(prior.args.get("sigma"), bambi.Prior):
        prior.args = {"sigma": prior.args["sigma"]}  # Bambi's non-centred form has no mean, whatever the prior says
    distribution = get_distribution_from_prior(prior)
    if getattr(distribution, "__module__", None) == pm.Normal.__module__:  # the elements are independent
        prior.dist = partial(_groups_last, distribution, model)
    return prior


def _groups_last(
    distribution: Callable[..., Variable], model: pm.Model, name: str, dims: list[str], **arguments: object
) -> Variable:
    """Declare a group effect with its axes in the order of Bambi's results, which its `predict` counts on."""
    if len(dims) == 1:
        return distribution(name, dims=dims, **arguments)
    groups, *others = dims
    reported = [*sorted(others, key=list(model.coords).index), groups]
    order = [dims.index(dim) for dim in reported]
    moved = {key: pt.atleast_Nd(x, n=len(dims)).transpose(order) for key, x in arguments.items()}
    return distribution(name, dims=reported, **moved).transpose(np.argsort(order).tolist())


def _is_centred(spec: Part, part: Part) -> bool:
    return bool(spec.center_predictors and part.intercept_term is not None and part.common_terms)


def _centre_intercept_priors(spec: Part, model: pm.Model) -> dict[str, Variable]:
    """Bambi's prior for an intercept is about the prediction at the mean row. Gives those predictions, by name."""
    centred = {}
    for part in parts.predicted(spec).values():
        if not _is_centred(spec, part):
            continue
        name = name_of(part.intercept_term)
        intercept = model[name]
        terms = part.common_terms.values()
        shifts = [parts.at_mean_row(term, model[name_of(term)], (-1,) * intercept.ndim) for term in terms]
        centred[name] = intercept + sum(shifts)
        prior = part.intercept_term.prior
        if prior.name != "Flat":
            with pm.Model(model=None):
                distribution = get_distribution_from_prior(prior)(name, **prior.args)
            pm.Potential(f"{name}_prior", pm.logp(distribution, centred[name]))
    return centred


def _add_potentials(spec: Part, model: pm.Model, centred: dict[str, Variable]) -> None:
    variables = dict(model.named_vars) | centred
    for count, (named, constraint) in enumerate(spec.potentials or ()):
        names = named if isinstance(named, list | tuple) else [named]
        for name in names:
            if name not in variables:
                raise ModelError(f"A potential of the Bambi model names {name!r}. Name one of its terms instead.")
        pm.Potential(f"pot_{count}", constraint(*(variables[name] for name in names)))


def _predictors(spec: Part) -> list[str]:
    terms = [term.term for part in parts.predicted(spec).values() for term in part.terms.values()]
    used = {name for term in terms for name in getattr(term, "expr", term).var_names}
    return [name for name in spec.data.columns if name in used]


def _complete_rows(spec: Part) -> pd.DataFrame:
    """With ``dropna``, Bambi leaves out the rows that lack a column of the main formula."""
    design = parts.parameters(spec)[spec.family.likelihood.parent].design
    used = spec.data[list(design.response.data.columns)]
    return spec.data[used.notna().all(axis=1).to_numpy()]
