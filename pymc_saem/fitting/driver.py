"""The driver: PyMC model, problem, chains, estimate, result."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from pymc_saem._util.checks import whole_number
from pymc_saem._util.files import FilePath
from pymc_saem._util.progress import Progress
from pymc_saem._util.seeds import entropy
from pymc_saem.core.cluster import ClusterShards
from pymc_saem.core.executors import Cluster, in_threads
from pymc_saem.core.shards import Shard, Shards
from pymc_saem.core.working import working_on
from pymc_saem.errors import ConvergenceWarning, ModelError
from pymc_saem.fitting.building import Builder
from pymc_saem.fitting.checkpoint import Checkpoint
from pymc_saem.fitting.search import Search
from pymc_saem.fitting.starts import count_starts, given_starts, recorded_starts
from pymc_saem.methods.estimate import Settings
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.model.compat import Result, is_result, make_result
from pymc_saem.model.reading import Reading
from pymc_saem.results.groups import MAX_DRAWN, default_draws
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.reopening import earlier_estimates


def fit(
    model: Any = None,
    *,
    method: str = "fsaem",
    random_effects: Sequence[Any] | None = None,
    fixed: Mapping[Any, Any] | None = None,
    initvals: Any = None,
    starts: int | Sequence[Any] | None = None,
    priors: bool = False,
    schedule: Schedule | None = None,
    refine: bool = True,
    chains: int | None = None,
    draws: int | None = None,
    backend: str = "auto",
    cores: int | None = None,
    client: Any = None,
    checkpoint: FilePath | None = None,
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
    starts
        Fit from several starts and keep the best. A number counts the model's own start and others scattered about
        it; a list holds what ``initvals`` takes. The group ``optima`` has the distinct optima found.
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
    checkpoint
        A file in which to keep the fit's state. If it exists, the fit resumes from it, to the same result.
    random_seed
        An integer or a `numpy.random.Generator`. The result records the seed used.
    progressbar
        Show the phase and the present estimates.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        What `pymc.sample` returns, with the groups ``estimate``, ``std_error``, ``fit``, ``saem_trace``,
        ``individual``, ``conditional``, ``posterior``, ``observed_data`` and ``constant_data``; and ``censored`` and
        ``optima`` where they apply. After Ctrl-C it holds what had been reached, marked as ``interrupted``.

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
    chains, count = whole_number("chains", 4 if chains is None else chains, 1), count_starts(starts)
    share = _sharing(cores, client)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    seed = entropy(store.seed if store and random_seed is None else random_seed)

    # The model becomes a problem.
    initvals = earlier_estimates(initvals, model) if is_result(initvals) else initvals
    reading = Reading(
        model, random_effects=random_effects, fixed=fixed, initvals=initvals, priors=priors, backend=backend
    )
    quantities, thetas = Quantities(reading), given_starts(reading, initvals, starts)
    draws = default_draws(reading.subjects.count) if draws is None else whole_number("draws", draws, 0)
    _check(reading, settings, chains * draws)
    record = asdict(settings) | reading.arguments | {"random_seed": seed, "starts": recorded_starts(starts, thetas)}
    saved = store.resume(reading, record) if store else None

    with Progress(progressbar, quantities.describe) as progress, working_on(reading.problem):
        search = Search(reading, settings, seed, share, progress, store)
        builder = Builder(quantities, record | {"chains": chains, "draws": draws})
        try:
            # The chains give an estimate, and that gives the result.
            attempt = search.run(thetas, count, saved, retry=starts is None and schedule is None)
            search.show("drawing", attempt, attempt.estimate.theta)
            builder.draw(attempt)
        except KeyboardInterrupt:
            if search.reached is None:
                raise
            attempt = search.reached  # its status says that it was interrupted
        finally:
            search.close()
        result = builder.groups(search, attempt)
        converged = bool(result["fit"]["converged"])
        search.show("converged" if converged else "stopped", attempt, attempt.estimate.theta, last=True)
    if not converged or reading.unused.any() or reading.one_for_each_subject:
        warnings.warn(
            str(result["fit"]["status"].item()), UserWarning if converged else ConvergenceWarning, stacklevel=2
        )
    return make_result(result)


def _sharing(cores: int | None, client: Any) -> Callable[[list[Shard]], Shards]:
    """Where the subjects' work is done: in threads, or on a cluster."""
    executor = in_threads(cores, client)
    if isinstance(executor, Cluster):
        return partial(ClusterShards, cluster=executor)
    return partial(Shards, cores=cores)


def _check(reading: Reading, settings: Settings, total_draws: int) -> None:
    if reading.problem.n_subjects == 1:
        raise ModelError("One subject cannot be fitted. To estimate its random effects, use sample_conditional.")
    if settings.schedule.proposal == "linearised" and not reading.problem.gaussian_rows:
        raise ModelError("The linearised proposal needs Normal or LogNormal observations. Use proposal='laplace'.")
    if (size := total_draws * reading.problem.phi.size) > MAX_DRAWN:
        raise ValueError(f"The draws would hold {size:,} values, and the limit is {MAX_DRAWN:,}. Ask for fewer.")
