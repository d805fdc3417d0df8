"""The groups of a result that describe the population and the data."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from pymc_saem import __version__
from pymc_saem.integrate.covariance import ESTIMATED
from pymc_saem.methods.interface import Estimate, History
from pymc_saem.methods.kinds import SAMPLED
from pymc_saem.model.coords import spare
from pymc_saem.model.observation import family
from pymc_saem.model.reading import Reading
from pymc_saem.results.datasets import SUBJECTS, Labeller, with_subjects
from pymc_saem.results.fingerprint import fingerprint
from pymc_saem.results.quantities import FIXED, UNUSED, Quantities
from pymc_saem.results.shrinkage import Shrinkage
from pymc_saem.results.status import Remarks, describe

FORMAT_VERSION = 1


def estimate_groups(
    quantities: Quantities, estimate: Estimate, settings: Mapping[str, Any], shrinkage: Shrinkage, remarks: Remarks
) -> dict[str, xr.Dataset]:
    """``estimate``, ``std_error``, ``fit`` and ``saem_trace``."""
    reading = quantities.reading
    labeller = Labeller(reading.model)
    fit = _fit(quantities, estimate, shrinkage, remarks)
    fit.attrs = _attributes(reading, settings) | {"n_variances": shrinkage.n_variances}
    values = quantities.named(fit["quantity_estimate"].values.copy())
    errors = quantities.named(np.sqrt(fit["covariance"].values.diagonal()))
    if quantities.large:
        large = Quantities(reading, quantities.large)
        values |= large.named(_reported(large, estimate))
        errors |= large.named(np.sqrt(large.uncertainty(estimate.theta, estimate.information, diagonal=True)[0]))
    return {
        "estimate": labeller.dataset(values),
        "std_error": labeller.dataset(errors),
        "fit": fit,
        "saem_trace": _trace(labeller, quantities, estimate.history),
    }


def _reported(quantities: Quantities, estimate: Estimate) -> np.ndarray:
    """A parameter at its bound is reported there, and not where the search stopped."""
    if estimate.marginal is None:
        return quantities.at(estimate.theta)
    return quantities.in_the_limit(estimate.theta, estimate.marginal.towards_bound)


def _attributes(reading: Reading, settings: Mapping[str, Any]) -> dict[str, Any]:
    priors = [p.name for p in reading.population if family(p.rv) not in ("FlatRV", "HalfFlatRV")]
    priors += [penalty.name for penalty in reading.roles.penalties]
    return {
        "format_version": FORMAT_VERSION,
        "inference_library": "pymc_saem",
        "inference_library_version": __version__,
        "pymc_version": pymc.__version__,
        "method": settings["method"],
        "backend": reading.problem.density.name,
        "backend_note": reading.fallback,
        "random_seed": str(settings["random_seed"]),  # may exceed 64 bits
        "settings": json.dumps(settings),
        "data_fingerprint": fingerprint(reading),
        "ignored_priors": json.dumps([] if settings["priors"] else priors),
    }


def _fit(quantities: Quantities, estimate: Estimate, shrinkage: Shrinkage, remarks: Remarks) -> xr.Dataset:
    reading = quantities.reading
    reached = quantities.at(estimate.theta)
    covariance, status = quantities.uncertainty(estimate.theta, estimate.information)
    lower, upper = quantities.bounds(estimate.theta)
    faults, notes = describe(quantities, estimate, status, remarks)
    variables = {
        **_likelihood(reading, estimate),
        "converged": not faults,
        "interrupted": remarks.interrupted,
        "status": " ".join(faults + notes if faults else ["Converged.", *notes]),
        "iterations": estimate.history.iterations,
        "covariance": (("quantity", "quantity_bis"), covariance),
        "quantity_estimate": ("quantity", _reported(quantities, estimate)),
        "quantity_reached": ("quantity", reached),
        "quantity_variable": ("quantity", quantities.variables),
        "quantity_shrinkage": ("quantity", shrinkage.beside(np.where(status == FIXED, np.nan, reached))),
        "shrinkage": ("random_effect", shrinkage.values),
        "quantity_status": ("quantity", status),
        "lower_bound": ("quantity", lower),
        "upper_bound": ("quantity", upper),
        **_unconstrained(reading, estimate),
    }
    coords = dict.fromkeys(("quantity", "quantity_bis"), quantities.labels)
    coords |= dict.fromkeys(("parameter", "parameter_bis"), reading.labels)
    return with_subjects(variables, coords | {"random_effect": np.array(shrinkage.labels, str)}, *reading.subject_axis)


def _likelihood(reading: Reading, estimate: Estimate) -> dict[str, object]:
    found = estimate.marginal
    n = reading.problem.n_subjects
    free = reading.problem.free
    shares = found.log_likelihoods if found else np.full(n, np.nan)
    deviance = -2 * shares.sum()
    names = "sampled_log_likelihood", "sampled_log_likelihood_mcse"
    sampled = dict(zip(names, found.sampled, strict=True)) if found and found.sampled else {}
    return sampled | {
        "log_likelihood": shares.sum(),
        "log_likelihood_mcse": found.mcse if found else np.nan,
        "likelihood_kind": found.kind if found else SAMPLED,
        "subject_log_likelihood": (SUBJECTS, shares),
        "aic": deviance + 2 * len(free),
        "bic": deviance + np.log(reading.n_observations if reading.subjects.tied else n) * len(free),
        "bicc": deviance + reading.bicc_charges[free].sum(),
        "n_parameters": len(free),
        "n_subjects": n,
        "tied_effects": reading.subjects.tied,
        "n_observations": reading.n_observations,
    }


def _unconstrained(reading: Reading, estimate: Estimate) -> dict[str, object]:
    """For every element of θ, held or free."""
    problem = reading.problem
    found = estimate.marginal
    size = len(problem.full_theta)
    status = np.full(size, ESTIMATED, object)
    status[reading.unused] = UNUSED
    status[reading.held] = FIXED
    status[problem.free] = found.information.status if found else ESTIMATED
    covariance = np.zeros((size, size))
    covariance[np.ix_(problem.free, problem.free)] = found.information.covariance if found else np.nan
    scores = np.zeros((problem.n_subjects, size))
    scores[:, problem.free] = found.scores if found and problem.n_subjects > 1 else np.nan
    return {
        "unconstrained": ("parameter", problem.expand(estimate.theta)),
        "unconstrained_covariance": (("parameter", "parameter_bis"), covariance),
        "parameter_status": ("parameter", status.astype(str)),
        "subject_score": ((SUBJECTS, "parameter"), scores),
    }


def _trace(labeller: Labeller, quantities: Quantities, history: History) -> xr.Dataset:
    """Draw 0 is the start."""
    count = len(history.thetas)
    arrays = quantities.named(quantities(quantities.reading.problem.expand(np.stack(history.thetas, axis=1))).T[None])
    for name in dict.fromkeys(["step_size", *(name for figures in history.figures for name in figures)]):
        values = np.array([np.nan, *(figures.get(name, np.nan) for figures in history.figures)])
        arrays[spare(name, [*arrays, *labeller.model.coords])] = _filled(values, count)[None]
    trace = labeller.dataset(arrays, {"chain": [0], "draw": np.arange(count)})
    exploration = history.iterations if history.explored is None else history.explored
    return trace.assign_attrs(exploration=exploration, pilot=history.piloted)


def _filled(values: np.ndarray, count: int) -> np.ndarray:
    """A figure for every iteration, so that ArviZ can plot it: the next one known, or else the last."""
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return np.full(count, np.nan)
    return values[known[np.minimum(np.searchsorted(known, np.arange(count)), len(known) - 1)]]


def data_groups(reading: Reading) -> dict[str, xr.Dataset]:
    """``observed_data`` and ``constant_data``, as PyMC writes them."""
    model = reading.model
    labeller = Labeller(model)
    observed = {rv.name: np.asarray(reading.tracer(rv), rv.dtype).copy() for rv in model.observed_RVs}
    values = set()
    for value in (model.rvs_to_values[rv] for rv in model.observed_RVs):
        while value.owner and len(value.owner.inputs) == 1:  # a cast
            value = value.owner.inputs[0]
        values.add(value)
    constants = {
        name: np.array(x.data if isinstance(x, Constant) else x.get_value())
        for name, x in model.named_vars.items()
        if isinstance(x, Constant | SharedVariable) and x not in values
    }
    groups = {"observed_data": observed, "constant_data": constants}
    return {name: labeller.dataset(arrays) for name, arrays in groups.items() if arrays}
