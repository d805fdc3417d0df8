"""Draws of the random effects at known population parameters, without `pymc.sample`."""

import warnings
from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_saem._util.checks import one_of, whole_number
from pymc_saem._util.seeds import RandomSeed, entropy
from pymc_saem.core.executors import Executor, Threads
from pymc_saem.core.working import working_on
from pymc_saem.errors import ConvergenceWarning, ModelError, listed
from pymc_saem.methods.interface import InfeasibleStart
from pymc_saem.model import population
from pymc_saem.model.compat import Result, make_result
from pymc_saem.model.diagnosis import not_finite
from pymc_saem.model.evaluation import Evaluation
from pymc_saem.model.labelled import plain_model
from pymc_saem.model.reading import Reading
from pymc_saem.results.datasets import SUBJECTS, Labeller, with_subjects
from pymc_saem.results.effects import MAX_DRAWN
from pymc_saem.results.groups import data_groups
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.reopening import reopen
from pymc_saem.sampling.chains import R_HAT_LIMIT, Chains, Plan, run_chains
from pymc_saem.sampling.choosing import informed
from pymc_saem.sampling.proposals import is_linearised
from pymc_saem.sampling.sampler import KERNELS, Sampler

Values = Mapping[str | Variable, ArrayLike]

_BLOCK = 40_000  # values transformed together, so that they stay in the cache
_NARROWEST_BLOCK = 256  # draws, below which Python's own overhead would matter more than the cache
_LARGEST_DETERMINISTIC = MAX_DRAWN // 10  # values kept of one that is larger than the random effects
_THREADED = 1_000_000  # values drawn, below which threads cost more than they save


def sample_conditional(
    idata: Result = None,
    model: pm.Model | None = None,
    *,
    fixed: Values | None = None,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    kernel: str = "auto",
    proposal: str = "auto",
    cores: int | None = None,
    random_seed: RandomSeed = None,
) -> Result:
    """Sample each subject's random effects given its data, at known population parameters.

    Parameters
    ----------
    idata
        A fit, whose estimate is used. Without one, `pymc.do` or ``fixed`` must give every population parameter.
    model
        By default the one in context. With a fit, it may be the same model built on other subjects, or on one.
    fixed
        Values of population parameters by name, in place of a fit.
    draws, tune, chains
        Each chain keeps ``draws`` iterations, after ``tune``: by default 31, or 300 for a kernel that has step sizes.
    kernel
        ``"auto"`` moves nlme-IMH's proposal to the conditional mean and covariance, and repeats fewer states than
        accepting candidates one by one. For comparison: ``"imh"``, ``"reference"``, ``"mala"`` and ``"advi"``, as in
        `NlmeIMH` but with one move for each draw.
    proposal
        The covariance at the mode, as in `NlmeIMH`.
    cores
        Threads, over which large samples are spread. The result does not depend on it.
    random_seed
        An integer or a `numpy.random.Generator`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        ``posterior`` has the random effects and the Deterministics, with the population variables as constants.
        ``sample_stats`` has ``accept``. ``proposal`` has each subject's ``acceptance``, and for an independence
        sampler the ``mean`` and ``covariance`` of its Gaussian, on the unconstrained scale.

    Warns
    -----
    ConvergenceWarning
        If the chains of some subject disagree.

    Examples
    --------
    >>> import pymc as pm, pymc_saem
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=2)
    ...     _ = pm.Normal("y", level, 0.1, observed=[4.0, 8.0])
    ...     result = pymc_saem.sample_conditional(fixed={"mean": 6, "omega": 0.1}, random_seed=1)
    >>> result["posterior"]["level"].mean(["chain", "draw"]).values.round(1)
    array([5., 7.])
    """
    draws = whole_number("draws", draws, 1)
    chains = whole_number("chains", chains, 1)
    tune = None if tune is None else whole_number("tune", tune, 0)
    one_of("kernel", kernel, ("auto", *KERNELS))
    threads = Threads(cores)
    seed = entropy(random_seed)

    reading = _read(idata, model, fixed)
    problem = reading.problem
    size = chains * (draws + (tune or 0)) * problem.phi.size
    if size > MAX_DRAWN:
        raise ValueError(f"The chains would hold {size:,} values, and the limit is {MAX_DRAWN:,}. Ask for fewer draws.")

    refined = kernel == "auto"
    sampler = Sampler(problem, "imh" if refined else kernel, is_linearised(proposal, problem))
    with threads if size > _THREADED else Executor() as executor:
        try:
            found = run_chains(sampler, Plan(chains, draws, tune, refined, executor), seed)
        except InfeasibleStart as failure:
            raise not_finite(reading, failure.subjects) from None
        arrays = _natural(reading, found.phi, executor)
    if found.doubtful.any():
        doubtful = reading.subject_axis[1][found.doubtful]
        warnings.warn(
            f"The chains disagree (R-hat above {R_HAT_LIMIT}) for {len(doubtful)} of the subjects: "
            f"{listed(doubtful)}. Ask for more draws, or use NUTS on the model from pm.do.",
            ConvergenceWarning,
            stacklevel=2,
        )

    leading = {"chain": np.arange(chains), "draw": np.arange(draws)}
    attributes = {"inference_library": "pymc_saem", "kernel": kernel, "random_seed": str(seed)}
    groups = {
        "posterior": Labeller(reading.model).dataset(arrays, leading).assign_attrs(attributes),
        "sample_stats": xr.Dataset({"accept": (list(leading), found.accepted.mean(0))}, leading),
        "proposal": _proposal(reading, found, sampler.is_independent),
    }
    return make_result(groups | data_groups(reading))


def _read(idata: Result, model: pm.Model | None, fixed: Values | None) -> Reading:
    if isinstance(idata, pm.Model):
        raise TypeError("The first argument is a fit. Pass a model as model=...")
    if idata is None:
        return _read_fixed(plain_model(model), fixed)
    if fixed is not None:
        raise ValueError("Give the population parameters either by a fit or by fixed=, not by both.")
    return reopen(idata, model, centre=False)


def _read_fixed(model: pm.Model, fixed: Values | None) -> Reading:
    """Whatever is left free is a random effect, since the graph no longer shows it once its parents are constants."""
    given = population.by_name(model, fixed, "fixed", model.free_RVs)
    effects = [rv for rv in informed(model) if rv.name not in given]
    advice = "Pass a fit, or give every population parameter a value with fixed={...} or pm.do."
    scalars = [rv.name for rv in effects if not rv.ndim]
    if scalars:
        raise ModelError(f"No value is given for {', '.join(scalars)}. {advice} A random effect needs a subject axis.")
    if not effects:
        raise ModelError("There is no random effect to sample: the data depend on no variable that is left free.")
    try:
        reading = Reading(model, random_effects=effects, fixed=fixed, centre=False)
    except ModelError as error:
        if len(effects) == 1:
            raise
        names = ", ".join(rv.name for rv in effects)
        raise ModelError(
            f"{error} (The variables left free, {names}, were taken for random effects. {advice})"
        ) from None
    loose = [reading.labels[k] for k in reading.problem.free]
    if loose:
        raise ModelError(f"No value is given for {', '.join(loose)}. {advice}")
    return reading


def _natural(reading: Reading, phi: np.ndarray, executor: Executor) -> dict[str, np.ndarray]:
    """The model's variables for each draw of φ, with the axes (chains, draws) first.

    Population variables are included, or `pymc.sample_posterior_predictive` would draw them from their priors.
    """
    theta = reading.problem.full_theta
    n, d, chains, draws = phi.shape
    flat = phi.reshape(n, d, chains * draws)
    tensors = {effect.name: effect.natural for effect in reading.effects}
    largest = max(len(reading.subjects.slot), _LARGEST_DETERMINISTIC // (chains * draws))
    tensors |= {name: x for name, x in reading.deterministics[1].items() if x.size <= largest}
    evaluation = Evaluation(reading.tape, list(tensors.values()))
    values = {name: np.empty((*x.shape, chains * draws)) for name, x in tensors.items()}
    width = max(_NARROWEST_BLOCK, _BLOCK // sum(x.size for x in tensors.values()))

    def fill(first: int) -> None:
        part = slice(first, first + width)
        with working_on(reading.problem):
            found = evaluation(theta[:, None], reading.elements(theta, flat[:, :, part]))
        for whole, some in zip(values.values(), found, strict=True):
            whole[..., part] = some

    list(executor.map(fill, range(0, chains * draws, width)))
    arrays = {
        name: np.moveaxis(x.reshape(*x.shape[:-1], chains, draws), (-2, -1), (0, 1)) for name, x in values.items()
    }
    if reading.population:
        quantities = Quantities(reading)
        arrays |= quantities.named(np.tile(quantities(theta[:, None])[:, 0], (chains, draws, 1)))
    return arrays


def _proposal(reading: Reading, found: Chains, independent: bool) -> xr.Dataset:
    variables: dict[str, object] = {"acceptance": (SUBJECTS, found.accepted.mean((1, 2)))}
    coords = {}
    if independent:
        coords = dict.fromkeys(("element", "element_bis"), reading.slot_labels)
        variables["mean"] = (SUBJECTS, "element"), found.mean
        variables["covariance"] = (SUBJECTS, *coords), found.root @ found.root.transpose(0, 2, 1)
    return with_subjects(variables, coords, *reading.subject_axis)
