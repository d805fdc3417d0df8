"""The groups of a result."""

import json
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from pymc_saem.core.shards import Shards
from pymc_saem.core.working import working_on
from pymc_saem.integrate import draws
from pymc_saem.methods.estimate import Estimate
from pymc_saem.methods.saem.schedule import KERNELS
from pymc_saem.model.coords import spare
from pymc_saem.model.densities import family
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Tensor
from pymc_saem.results.censored import censored_group
from pymc_saem.results.datasets import SUBJECTS, Labeller, with_subjects
from pymc_saem.results.fingerprint import fingerprint
from pymc_saem.results.quantities import FIXED, UNUSED, Quantities
from pymc_saem.results.shrinkage import Shrinkage
from pymc_saem.results.status import Remarks, describe

FORMAT_VERSION = 1
MAX_DRAWN = 200_000_000  # values in the draws of the random effects
_MAX_DERIVED = 5_000_000  # values in the draws of one Deterministic that is larger than the random effects


def default_draws(n_subjects: int) -> int:
    return int(np.clip(250 * (64 / n_subjects) ** (2 / 3), 4, 250))


def estimate_groups(
    quantities: Quantities, estimate: Estimate, settings: Mapping[str, Any], shrinkage: Shrinkage, remarks: Remarks
) -> dict[str, xr.Dataset]:
    """``estimate``, ``std_error``, ``fit`` and ``saem_trace``."""
    reading, information = quantities.reading, estimate.marginal.information if estimate.marginal else None
    problem, labeller = reading.problem, Labeller(reading.model)
    trace = quantities(problem.expand(np.stack([*estimate.run.phases.thetas, estimate.theta], axis=1)))
    fit = _fit(quantities, estimate, trace[:, -1], shrinkage, remarks)
    fit.attrs = _attributes(reading, settings) | {"n_variances": shrinkage.n_variances}
    values, errors = quantities.named(trace[:, -1]), quantities.named(np.sqrt(fit["covariance"].values.diagonal()))
    if quantities.large:
        large = Quantities(reading, quantities.large)
        values |= large.named(large(problem.expand(estimate.theta)[:, None])[:, 0])
        errors |= large.named(np.sqrt(large.uncertainty(estimate.theta, information, diagonal=True)[0]))
    return {
        "estimate": labeller.dataset(values),
        "std_error": labeller.dataset(errors),
        "fit": fit,
        "saem_trace": _trace(labeller, quantities.named(trace[:, :-1].T[None]), estimate),
    }


def _attributes(reading: Reading, settings: Mapping[str, Any]) -> dict[str, Any]:
    import pymc

    from pymc_saem import __version__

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


def _fit(
    quantities: Quantities, estimate: Estimate, values: np.ndarray, shrinkage: Shrinkage, remarks: Remarks
) -> xr.Dataset:
    reading, found = quantities.reading, estimate.marginal
    problem = reading.problem
    covariance, status = quantities.uncertainty(estimate.theta, found.information if found else None)
    n, size, free = problem.n_subjects, len(problem.full_theta), problem.free
    parameter_status = np.where(reading.held, FIXED, np.where(reading.unused, UNUSED, "estimated")).astype(object)
    unconstrained_covariance, scores = np.zeros((size, size)), np.zeros((n, size))
    unconstrained_covariance[np.ix_(free, free)] = found.information.covariance if found else np.nan
    scores[:, free] = found.scores if found else np.nan
    if found:
        parameter_status[free] = found.information.status
    shares = found.log_likelihoods if found else np.full(n, np.nan)
    deviance = -2 * shares.sum()
    lower, upper = quantities.bounds(estimate.theta)
    faults, notes = describe(reading, quantities, estimate, status, remarks)
    variables = {
        "log_likelihood": shares.sum(),
        "log_likelihood_mcse": found.mcse if found else np.nan,
        "subject_log_likelihood": (SUBJECTS, shares),
        "aic": deviance + 2 * len(free),
        "bic": deviance + np.log(n) * len(free),
        "bicc": deviance + reading.bicc_charges[free].sum(),
        "n_parameters": len(free),
        "n_subjects": n,
        "n_observations": reading.n_observations,
        "converged": not faults,
        "interrupted": remarks.interrupted,
        "status": " ".join(faults + notes if faults else ["Converged.", *notes]),
        "iterations": estimate.run.phases.iterations,
        "covariance": (("quantity", "quantity_bis"), covariance),
        "quantity_estimate": ("quantity", values),
        "quantity_variable": ("quantity", quantities.variables),
        "quantity_shrinkage": ("quantity", shrinkage.beside(np.where(status == FIXED, np.nan, values))),
        "shrinkage": ("random_effect", shrinkage.values),
        "quantity_status": ("quantity", status),
        "lower_bound": ("quantity", lower),
        "upper_bound": ("quantity", upper),
        "unconstrained": ("parameter", problem.expand(estimate.theta)),
        "unconstrained_covariance": (("parameter", "parameter_bis"), unconstrained_covariance),
        "parameter_status": ("parameter", parameter_status.astype(str)),
        "subject_score": ((SUBJECTS, "parameter"), scores),
    }
    coords = dict.fromkeys(("quantity", "quantity_bis"), quantities.labels)
    coords |= dict.fromkeys(("parameter", "parameter_bis"), reading.labels)
    return with_subjects(variables, coords | {"random_effect": np.array(shrinkage.labels, str)}, *reading.subject_axis)


def _trace(labeller: Labeller, arrays: dict[str, np.ndarray], estimate: Estimate) -> xr.Dataset:
    """Draw 0 is the start."""
    run = estimate.run
    count = len(run.phases.thetas)
    rates = np.vstack([np.full(len(KERNELS), np.nan), *run.acceptance])[:count]
    extra = {"step_size": np.append(np.nan, run.step_sizes)[:count]}
    extra |= {f"acceptance_{k}": rate for k, rate in zip(KERNELS, rates.T, strict=True) if not np.isnan(rate).all()}
    for name, values in extra.items():
        # Every iteration has a figure, so that ArviZ can plot it: the nearest one at which the kernel ran.
        known = np.flatnonzero(~np.isnan(values))
        filled = (
            values[known[np.minimum(np.searchsorted(known, np.arange(count)), len(known) - 1)]]
            if len(known)
            else values
        )
        arrays[spare(name, [*arrays, *labeller.model.coords])] = filled[None]
    trace = labeller.dataset(arrays, {"chain": [0], "draw": np.arange(count)})
    exploration = count - 1 if run.phases.explored is None else run.phases.explored
    return trace.assign_attrs(exploration=exploration, pilot=run.phases.piloted)


def effect_groups(
    shards: Shards, quantities: Quantities, estimate: Estimate, chains: int, n_draws: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """``individual``, ``conditional``, ``posterior`` and ``censored``."""
    reading, labeller = quantities.reading, Labeller(quantities.reading.model)
    problem, total = reading.problem, chains * n_draws
    full = problem.expand(estimate.theta)
    tensors: dict[str, Tensor] = {effect.name: effect.natural for effect in reading.effects}
    largest = max(len(reading.subjects.slot), _MAX_DERIVED // max(total, 500))
    tensors |= {name: x for name, x in reading.deterministics[1].items() if x.size <= largest}
    evaluation = Evaluation(reading.tape, list(tensors.values()))

    def natural(theta: np.ndarray, phi: np.ndarray) -> list[np.ndarray]:
        with working_on(problem):
            return evaluation(theta.reshape(len(theta), -1), reading.elements(theta, phi))

    def dataset(values: list[np.ndarray], others: Mapping[str, np.ndarray]) -> xr.Dataset:
        arrays = (np.moveaxis(x, -1, 0).reshape(chains, n_draws, *x.shape[:-1]) for x in values)
        leading = {"chain": np.arange(chains), "draw": np.arange(n_draws)}
        return labeller.dataset({**others, **dict(zip(tensors, arrays, strict=True))}, leading)

    individual = _individual(shards, reading, estimate.theta, tensors, natural)
    groups = {"individual": labeller.dataset(individual, {"statistic": ["mode", "mean", "sd"]})}
    if not total:
        return groups | censored_group(shards, reading, estimate.theta, None, chains, rng)
    thetas = _population_draws(estimate, problem.bounded, total, rng)
    conditional, posterior = shards.joined(draws.draw, chains, n_draws, thetas)
    population = quantities.named(quantities(problem.expand(thetas)).T.reshape(chains, n_draws, -1))
    values = list(shards.each(lambda pair: natural(*pair), [(full, conditional), (problem.expand(thetas), posterior)]))
    return groups | {
        "conditional": dataset(values[0], {}),
        "posterior": dataset(values[1], population),
        **censored_group(shards, reading, estimate.theta, conditional, chains, rng),
    }


def _individual(
    shards: Shards,
    reading: Reading,
    theta: np.ndarray,
    tensors: Mapping[str, Tensor],
    natural: Callable[[np.ndarray, np.ndarray], list[np.ndarray]],
) -> dict[str, np.ndarray]:
    """The mode, mean and sd of each tensor. The moments come from importance sampling, a slice of points at a time."""
    full, n = reading.problem.expand(theta), reading.subjects.count
    modes = natural(full, shards.joined(draws.settle, theta)[0][:, :, None])
    owners = [reading.subject_of(x) for x in tensors.values()]

    def weighted_sums(sample: list[np.ndarray]) -> list[np.ndarray]:
        """Of each tensor's distance from its mode, to the powers zero, one and two."""
        (phi, weight), sums = sample, []
        with np.errstate(all="ignore"):
            for values, mode, owner in zip(natural(full, phi), modes, owners, strict=True):
                own = weight.take(owner, axis=0)
                values -= mode
                np.copyto(values, 0, where=own == 0)  # a point with no weight may have no value either
                products = (np.einsum(",".join(["...m"] * (k + 1)) + "->...", own, *[values] * k) for k in range(3))
                sums.append(np.stack(list(products)))
        return sums

    samples = (shards.joined(draws.weighted, *span) for span in draws.spans(n))
    sums = reduce(lambda a, b: list(map(np.add, a, b)), shards.each(weighted_sums, samples))
    individual = {}
    for name, mode, owner, (total, *moments) in zip(tensors, modes, owners, sums, strict=True):
        first, second = moments / total
        if np.all(owner >= 0):
            individual[name] = np.stack([mode[..., 0], mode[..., 0] + first, np.sqrt(np.maximum(second - first**2, 0))])
    return individual


def _population_draws(estimate: Estimate, bounded: np.ndarray, total: int, rng: np.random.Generator) -> np.ndarray:
    """From the asymptotic normal law. What is at a bound, or along a flat direction, stays at the estimate."""
    covariance = np.nan_to_num(estimate.marginal.information.covariance) if estimate.marginal else np.zeros((0, 0))
    sd = np.sqrt(covariance.diagonal())
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    steps = sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ rng.standard_normal((len(sd), total))
    return estimate.theta[:, None] + np.where(bounded[:, None], np.clip(steps, -30, 30), steps)


def data_groups(reading: Reading) -> dict[str, xr.Dataset]:
    """``observed_data`` and ``constant_data``, as PyMC writes them."""
    model, labeller = reading.model, Labeller(reading.model)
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
