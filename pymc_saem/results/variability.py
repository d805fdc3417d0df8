"""The group ``variability``: what `summary` says of the random effects and residuals, and only the model can tell."""

import numpy as np
import xarray as xr

from pymc_saem._util.frozen import frozen
from pymc_saem.compiler.graph import PHI
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.integrate.covariance import Information
from pymc_saem.integrate.modes import prior_gaussian
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.observation import family, observation
from pymc_saem.model.population import labels
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic
from pymc_saem.model.variables import Parameter
from pymc_saem.results.exponents import log_bases
from pymc_saem.results.quantities import Quantities

_GAUSSIAN = ("NormalRV", "LogNormalRV", "MvNormalRV", "LogitNormalRV")  # on their unconstrained scales
_SAME = 1e-6  # a smaller relative difference between two variances, or a smaller correlation, is rounding
_MOST_SUBJECTS = 500  # whose distributions are compared, to tell whether they all have one


@frozen
class _Effect:
    """A random effect, or a column of one: the axes along which the subject changes are pooled."""

    label: str
    variable: Parameter
    elements: np.ndarray  # positions among those of all the random effects


def variability_group(quantities: Quantities, theta: np.ndarray, found: Information, modes: np.ndarray) -> xr.Dataset:
    """At a free θ. ``modes`` is φ, (subjects, effects)."""
    reading = quantities.reading
    problem = reading.problem
    effects = _effects(reading)
    sd, correlation, bases = _distribution(reading, effects, theta, modes)
    residual = _residual_shrinkage(reading, theta, modes)
    scale = np.sqrt(found.covariance.diagonal())
    steps = np.ones(len(problem.full_theta))
    steps[problem.free] = np.where(problem.bounded | ~(scale > 0), 1, scale)
    variables = {
        "sd": ("random_effect", sd),
        "cv": ("random_effect", np.sqrt(np.expm1(np.square(sd * bases)))),
        "correlation": (("random_effect", "random_effect_bis"), correlation),
        "residual_shrinkage": ("outcome", np.array(list(residual.values()), float)),
        "jacobian": (("quantity", "parameter"), quantities.jacobian(problem.expand(theta), steps)),
    }
    names = np.array([effect.label for effect in effects], str)
    coords = {"random_effect": names, "random_effect_bis": names, "outcome": np.array(list(residual), str)}
    return xr.Dataset(variables, coords | {"quantity": quantities.labels, "parameter": reading.labels})


def _effects(reading: Reading) -> list[_Effect]:
    found = []
    for variable in reading.continuous:
        owner = reading.subjects.subject[variable.span].reshape(variable.shape)
        pooled = [axis for axis in range(owner.ndim) if np.diff(owner, axis=axis).any()]
        names = labels(reading.model, variable.name, owner.shape, without=pooled)
        places = np.arange(variable.span.start, variable.span.stop).reshape(owner.shape)
        columns = np.moveaxis(places, pooled, range(len(pooled))).reshape(-1, len(names)).T
        if pooled:  # a variable of one subject alone describes no population
            found += [_Effect(name, variable, column) for name, column in zip(names, columns, strict=True)]
    return found


def _distribution(
    reading: Reading, effects: list[_Effect], theta: np.ndarray, modes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sds and the correlations on the Gaussian scale, and `log_bases`.

    They are those of the centred effects, so every spelling agrees. NaN stands for what is not Gaussian, or differs
    between subjects.
    """
    if not effects:
        return np.zeros(0), np.zeros((0, 0)), np.zeros(0)
    subjects = reading.subjects
    problem = reading.problem
    prior = prior_gaussian(problem, theta, prior_gaussian(problem, theta, Gaussian.standard(modes)))
    covariance = prior.root @ prior.root.mT
    holds = _nesting(reading, covariance)
    places = np.zeros((len(subjects.slot), len(effects)))
    for k, effect in enumerate(effects):
        places[effect.elements, k] = 1

    # Each effect is moved by one unit either way, and takes the occasions within it along.
    steps = subjects.arrange(places)
    steps = steps + holds @ steps
    offsets = np.concatenate([np.zeros((*modes.shape, 1)), steps, -steps], axis=2)
    full = problem.expand(theta)
    moved = reading.elements(full, prior.mean[:, :, None] + offsets)
    signs = np.sign([moved[x.elements[0], 1 + k] - moved[x.elements[0], 0] for k, x in enumerate(effects)])
    bases = np.array([1.0 if family(x.variable.rv) == "LogNormalRV" else np.nan for x in effects])
    if np.isnan(bases).any():
        bases = np.where(np.isnan(bases), log_bases(reading, full, moved), bases)

    own = np.eye(subjects.n_effects) - holds
    shared = _shared_covariance(reading, effects, own @ covariance @ own.mT) * signs * signs[:, None]
    gaussian = [problem.gaussian_prior or family(x.variable.rv) in _GAUSSIAN for x in effects]
    sd = np.where(gaussian, np.sqrt(shared.diagonal()), np.nan)
    correlation = np.clip(shared / sd / sd[:, None], -1, 1)
    return sd, np.where(np.abs(correlation) < _SAME, 0, correlation), bases


def _nesting(reading: Reading, covariance: np.ndarray) -> np.ndarray:
    """(subjects, inner, outer): one where a centred occasion holds its subject's effect, whose variance they share."""
    subjects = reading.subjects
    variable = np.zeros(subjects.n_effects, int)
    for k, effect in enumerate(reading.effects):
        variable[subjects.slot[effect.span]] = k
    variance = covariance.diagonal(axis1=1, axis2=2)
    outer = variance[:, None, :]
    within = (np.abs(covariance - outer) < _SAME * outer) & (variance[:, :, None] > outer)
    inherited = np.where(within & (variable != variable[:, None]), outer, 0)
    return np.asarray((inherited > 0) & (inherited == inherited.max(2, keepdims=True)), float)


def _shared_covariance(reading: Reading, effects: list[_Effect], covariance: np.ndarray) -> np.ndarray:
    """From each subject's by slot, the one by effect that they all have. Of several occasions, the first counts."""
    subjects = reading.subjects
    slot = np.full((subjects.count, len(effects)), -1)
    for k, effect in enumerate(effects):
        owners, first = np.unique(subjects.subject[effect.elements], return_index=True)
        slot[owners, k] = subjects.slot[effect.elements[first]]
    some = np.linspace(0, subjects.count - 1, min(subjects.count, _MOST_SUBJECTS)).astype(int)
    slot = slot[some]
    each = covariance[some[:, None, None], slot[:, :, None], slot[:, None, :]]
    each[(slot[:, :, None] < 0) | (slot[:, None, :] < 0)] = np.nan
    low = np.fmin.reduce(each)
    high = np.fmax.reduce(each)
    size = np.sqrt(np.outer(high.diagonal(), high.diagonal()))
    return np.where(high - low <= _SAME * size, high, np.nan)


def _residual_shrinkage(reading: Reading, theta: np.ndarray, modes: np.ndarray) -> dict[str, float]:
    """1 - sd(IWRES) of each observed variable, over its Normal or LogNormal rows that are not censored."""
    terms = []
    moments = []
    for term, _ in reading.terms:
        if term.mean is not None and term.sd is not None and reading.tape.depends(term.mean) & PHI:
            terms.append(term)
            moments.append(Symbolic(np.stack([term.mean, term.sd])))
    if not terms:
        return {}
    full = reading.problem.expand(theta)
    values = Evaluation(reading.tape, moments)(full[:, None], reading.elements(full, modes[:, :, None]))
    residuals: dict[str, np.ndarray] = {}
    for term, (mean, sd) in zip(terms, values, strict=True):
        z = (_gaussian_values(reading, term.name)[term.rows] - mean[:, 0]) / sd[:, 0]
        whole = term.name.removesuffix("_observed")  # PyMC's name for what is not missing
        name = whole if f"{whole}_unobserved" in reading.model.named_vars else term.name
        residuals[name] = np.append(residuals.get(name, []), z)
    return {name: float(1 - z.std(ddof=1)) for name, z in residuals.items() if len(z) > 1}


def _gaussian_values(reading: Reading, name: str) -> np.ndarray:
    """An observed variable's values, flat as its terms have them, and as logarithms if it is log-normal."""
    observed = observation(reading.model[name])
    y = np.asarray(reading.tracer(reading.model[name]), float).ravel()
    if observed.mask is not None:
        present = np.asarray(reading.tracer(observed.mask)).ravel()
        y = y[np.cumsum(present) - 1]
    return np.log(y) if observed.logged else y
