"""Starting values from the data.

Bambi's priors are wide on purpose, and most are centred on zero. There an inverse link has no density, and a log link
may be many orders of magnitude from the data.
"""

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point

from pymc_saem.model.formulas import parts
from pymc_saem.model.formulas.parts import Part, name_of
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer

_GROUP_SHARE = 0.5  # of the response's sd, for each group effect: neither the groups nor the noise start negligible
_UNITLESS_LINKS = ("log", "logit", "probit", "cloglog", "softmax")  # on these scales an sd above one is rare
_STEP = 1e-6  # of the response's sd: a difference that gives the link's slope
_NO_MEAN = ("Categorical", "Cumulative", "StoppingRatio", "Multinomial", "DirichletMultinomial", "VonMises")


def choose_starts(spec: Part, model: pm.Model) -> None:
    """Intercepts start at the mean response, and group sds that have Bambi's own priors at a share of its sd."""
    for name, part in parts.predicted(spec).items():
        link = spec.family.link[name]
        centre, spread = _on_link_scale(spec, link) if part.is_parent else (np.nan, np.nan)
        if link.name in _UNITLESS_LINKS or not spread > 0:
            spread = np.fmin(spread, 1)
        if part.intercept_term is not None:
            _start_intercept(spec, model, part, centre)
        for term in part.group_specific_terms.values():
            _start_sd(model, term, _GROUP_SHARE * spread)
    if spec.family.likelihood.name in ("Normal", "StudentT"):
        _start_residual_sd(spec, model)


def _response_values(spec: Part) -> np.ndarray:
    """On the scale of the family's main parameter."""
    likelihood = spec.family.likelihood.name
    data = np.asarray(parts.response(spec).data, float)
    y, *more = data.reshape(len(data), -1).T  # more has the trials, censoring codes, limits or weights
    with np.errstate(all="ignore"):
        if likelihood in ("Binomial", "BetaBinomial", "ZeroInflatedBinomial"):
            y = y / more[0]
        elif likelihood.endswith("LogNormal"):
            y = np.log(y)
    return y[np.isfinite(y)]


def _on_link_scale(spec: Part, link: Part) -> tuple[float, float]:
    """The response's mean and sd, carried through the link. NaN if the family's main parameter is no mean."""
    if spec.family.likelihood.name in _NO_MEAN or link.link is None:
        return np.nan, np.nan
    y = _response_values(spec)
    with np.errstate(all="ignore"):
        centre, beside = link.link(y.mean() + np.array([0, _STEP]) * y.std())
        return centre, abs(beside - centre) / _STEP


def _start_residual_sd(spec: Part, model: pm.Model) -> None:
    """Bambi's own scale counts a response's limits among its values, and is then no number."""
    sigma = model.named_vars.get(name_of(parts.parameters(spec)["sigma"]))
    if sigma in model.free_RVs and not np.isfinite(_prior_centre(model, sigma.name)).all():
        model.set_initval(sigma, _response_values(spec).std())


def _start_intercept(spec: Part, model: pm.Model, part: Part, centre: float) -> None:
    """So that the mean row is predicted at ``centre``, or else where Bambi would start it."""
    intercept = model[name_of(part.intercept_term)]
    if intercept not in model.free_RVs or model.rvs_to_transforms[intercept] is not None:
        return
    if np.isfinite(centre):
        start = centre - sum(term.data.mean() for term in part.offset_terms.values())
    else:
        start = part.intercept_term.prior.args.get("mu", 0.0)
    shape = _prior_centre(model, intercept.name).shape
    for term in part.common_terms.values():
        start = start - parts.at_mean_row(term, _prior_centre(model, name_of(term)), shape)
    model.set_initval(intercept, np.full(shape, start, float))


def _prior_centre(model: pm.Model, name: str) -> np.ndarray:
    """A Deterministic, such as a horseshoe, is centred on zero."""
    tracer = Tracer(Tape())
    if model[name] not in model.free_RVs:
        return np.zeros(tracer(model[name]).shape)
    return np.asarray(tracer(support_point(model[name])))


def _start_sd(model: pm.Model, term: Part, spread: float) -> None:
    name = f"{name_of(term)}_{term.hyperprior_alias.get('sigma', 'sigma')}"
    if not term.prior.auto_scale or name not in model.named_vars:
        return
    size = np.sqrt(np.square(np.asarray(term.predictor, float)).mean(0))
    shape = _prior_centre(model, name).shape
    start = spread / np.where(size > 0, size, 1)
    model.set_initval(model[name], np.broadcast_to(start.T, shape[::-1]).T.copy() if shape else start.item())
