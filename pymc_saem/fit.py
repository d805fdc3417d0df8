"""The driver: PyMC model, problem, chains, estimate, result."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from typing import Any

import numpy as np

from pymc_saem._compat import Result, is_result, make_result
from pymc_saem.errors import ConvergenceWarning, ModelError
from pymc_saem.estimate import Estimate, InfeasibleStart, Settings, finish, start
from pymc_saem.model.diagnosis import not_finite
from pymc_saem.model.reading import Reading
from pymc_saem.progress import Progress
from pymc_saem.results import groups
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.reopening import earlier_estimates
from pymc_saem.results.shrinkage import Shrinkage
from pymc_saem.saem.run import Run
from pymc_saem.saem.schedule import Schedule, whole_number
from pymc_saem.seeds import entropy
from pymc_saem.shards import Shards, available_cores, split


def fit(
    model: Any = None,
    *,
    method: str = "fsaem",
    random_effects: Sequence[Any] | None = None,
    fixed: Mapping[Any, Any] | None = None,
    initvals: Any = None,
    priors: bool = False,
    schedule: Schedule | None = None,
    refine: bool = True,
    chains: int | None = None,
    draws: int | None = None,
    backend: str = "auto",
    cores: int | None = None,
    client: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Result:
    """Fit a mixed-effects model by maximum likelihood.

    Parameters
    ----------
    model
        A `pymc.Model`; by default the one in context. It is not changed. Priors give each population parameter its
        support and its start, and are otherwise ignored.
    method
        ``"fsaem"`` simulates the random effects with nlme-IMH, and ``"saem"`` with the reference random walks.
    random_effects
        Variables or names. By default they are found from the graph.
    fixed
        Values to hold, by name: ``{"beta": 0.75}``. For part of a vector, name the element, ``"beta[age]"``, or give
        NaN for the free ones.
    initvals
        Starting values on the natural scale, by name, or an earlier result.
    priors
        Maximise the marginal likelihood times the priors.
    schedule
        Iterations, step sizes and kernels; automatic by default.
    refine
        Finish with Newton steps on the importance-sampling likelihood. False returns SAEM's own estimate.
    chains, draws
        The size of the groups ``conditional`` and ``posterior``: by default 4 chains of 250 draws, with fewer draws
        beyond 64 subjects. ``draws=0`` leaves those two groups out.
    backend
        ``"numba"`` compiles fused kernels, ``"numpy"`` compiles nothing, and ``"auto"`` compiles whenever it can.
    cores
        Threads to use; by default all. The result does not depend on it.
    client
        A `dask.distributed.Client`, over whose workers the subjects are spread.
    random_seed
        An integer or a `numpy.random.Generator`. The result records the seed used.
    progressbar
        Show the phase and the present estimates.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        What `pymc.sample` returns, with the groups ``estimate``, ``std_error``, ``fit``, ``saem_trace``,
        ``individual``, ``conditional``, ``posterior``, ``observed_data`` and ``constant_data``.

    Raises
    ------
    ModelError
        If the model cannot be fitted as written.

    Warns
    -----
    ConvergenceWarning
        If the numbers cannot be trusted. ``idata["fit"]["status"]`` repeats the advice.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    >>> round(float(idata["estimate"]["mean"]), 1)
    5.0
    """
    settings = Settings(method, Schedule() if schedule is None else schedule, bool(refine))
    seed, chains = entropy(random_seed), whole_number("chains", 4 if chains is None else chains, 1)
    cores = available_cores() if cores is None else whole_number("cores", cores, 1)
    initvals = earlier_estimates(initvals, model) if is_result(initvals) else initvals
    reading = Reading(
        model, random_effects=random_effects, fixed=fixed, initvals=initvals, priors=priors, backend=backend
    )
    problem, quantities = reading.problem, Quantities(reading)
    draws = groups.default_draws(problem.n_subjects) if draws is None else whole_number("draws", draws, 0)
    _check(reading, settings, chains * draws)
    record = asdict(settings) | reading.arguments | {"chains": chains, "draws": draws, "random_seed": seed}
    lengths = settings.schedule.exploration, settings.schedule.smoothing
    total = None if lengths[0] is None or lengths[1] is None else lengths[0] + lengths[1]

    shards = Shards(split(problem, np.random.SeedSequence(seed)), cores)
    with closing(shards), Progress(progressbar, quantities.describe) as progress, np.errstate(all="ignore"):

        def observe(phase: str, run: Run, theta: np.ndarray) -> None:
            progress.update(phase, run.phases.iterations, total, theta)

        try:
            run = start(shards, problem, settings)
        except InfeasibleStart as failure:
            raise not_finite(reading, failure.subjects) from None
        estimate, drawn, shrinkage = Estimate(run, None), {}, None
        try:
            estimate = finish(shards, problem, settings, run, observe)
            observe("drawing", run, estimate.theta)
            if np.isfinite(estimate.marginal.log_likelihoods.sum()):
                drawn = groups.effect_groups(shards, quantities, estimate, chains, draws, np.random.default_rng(seed))
                shrinkage = Shrinkage.of(shards, reading)
        except KeyboardInterrupt:
            pass  # what has been reached is returned, and its status says so
        result = groups.estimate_groups(quantities, estimate, record, shrinkage) | drawn | groups.data_groups(reading)
        converged = bool(result["fit"]["converged"])
        progress.update(
            "converged" if converged else "stopped", run.phases.iterations, total, estimate.theta, last=True
        )
    if not converged or reading.unused.any():
        warnings.warn(
            str(result["fit"]["status"].item()), UserWarning if converged else ConvergenceWarning, stacklevel=2
        )
    return make_result(result)


def _check(reading: Reading, settings: Settings, total_draws: int) -> None:
    if settings.schedule.proposal == "linearised" and not reading.problem.gaussian_rows:
        raise ModelError("The linearised proposal needs Normal or LogNormal observations. Use proposal='laplace'.")
    if (size := total_draws * reading.problem.phi.size) > groups.MAX_DRAWN:
        raise ValueError(f"The draws would hold {size:,} values, and the limit is {groups.MAX_DRAWN:,}. Ask for fewer.")
