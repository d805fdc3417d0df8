"""`sample`: the whole Bayesian posterior, from a quick fit, through tuning, to the draws."""

import math
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_saem._util.checks import whole_number
from pymc_saem._util.progress import Progress
from pymc_saem._util.seeds import RandomSeed, entropy
from pymc_saem.compiler.native.lanes import FEWEST_LANES
from pymc_saem.core.executors import Executor, Threads
from pymc_saem.core.working import one_blas_thread, working_on
from pymc_saem.errors import ConvergenceWarning
from pymc_saem.model.compat import Result, is_result, make_result
from pymc_saem.model.population import Given
from pymc_saem.results.groups import data_groups
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.reopening import earlier_estimates
from pymc_saem.sampling.beginning import Centre, begin, quick_fit
from pymc_saem.sampling.checking import complaints
from pymc_saem.sampling.joint import iterate
from pymc_saem.sampling.posterior import Posterior
from pymc_saem.sampling.targets import joint_target
from pymc_saem.sampling.trace import Trace
from pymc_saem.sampling.tuning import TUNE, Tuned, tuning


def sample(
    model: pm.Model | None = None,
    *,
    draws: int = 1000,
    tune: int = TUNE,
    chains: int = 4,
    cores: int | None = None,
    initvals: Given | Result | Sequence[Given | None] | None = None,
    var_names: Iterable[str] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Result:
    """Draw from the exact Bayesian posterior of a mixed-effects model, with its priors.

    Parameters
    ----------
    model
        A `pymc.Model` or a `bambi.Model`; by default the one in context. It is not changed, and its random effects
        may be centred or not.
    draws, tune, chains
        Each chain keeps ``draws`` iterations, after ``tune``. The chains run side by side, so four cost as much as one.
    cores
        Threads, over which the subjects of a large study are spread. The result does not depend on it.
    initvals
        Where the quick fit that precedes tuning starts: values on the natural scale by name, or a result of `fit`.
        With a list of them, each chain starts from a quick fit of its own.
    var_names
        The variables to keep. By default, all the free ones and the Deterministics.
    random_seed
        An integer or a `numpy.random.Generator`.
    progressbar
        Show the phase and the first chain's population parameters.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        What `pymc.sample` returns: ``posterior``, ``sample_stats``, ``observed_data`` and ``constant_data``. After
        Ctrl-C it holds the draws so far.

    Raises
    ------
    ModelError
        If the model has a structure that needs `pymc.sample`.

    Warns
    -----
    ConvergenceWarning
        If a trajectory diverged, an R-hat is above 1.01, or an effective sample size is below 100 for each chain.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Normal("mean", 5, 2), pm.LogNormal("omega", 0, 0.5), shape=3)
    ...     _ = pm.Normal("y", level[:, None], 0.2, observed=y)
    ...     idata = pymc_saem.sample(random_seed=1, progressbar=False)
    >>> idata["posterior"]["level"].mean(["chain", "draw"]).values.round(1)
    array([4., 6., 5.])
    """
    began = time.perf_counter()
    draws = whole_number("draws", draws, 1)
    tune = whole_number("tune", tune, 0)
    chains = whole_number("chains", chains, 1)
    threads = Threads(cores)
    seed = entropy(random_seed)
    rng = np.random.default_rng(seed)

    readings = [Posterior.read(model, each) for each in _starts(initvals, model, chains)]
    posterior = readings[0]
    reading = posterior.reading
    trace = Trace(reading, var_names, chains, draws)
    progress = Progress(progressbar, Quantities(reading).describe)
    with threads, progress, working_on(posterior.problem), one_blas_thread():
        progress.update("starting", 0, 0, posterior.problem.theta)
        centres = [quick_fit(posterior, x.problem.theta, np.random.SeedSequence(seed), threads) for x in readings]
        lanes = FEWEST_LANES * math.ceil(chains / FEWEST_LANES)  # the spare ones cost nothing, and help with tuning
        centres = [centres[k % len(centres)] for k in range(lanes)]
        _run(rng, posterior, centres, trace, (tune, draws), threads, progress)
        groups = trace.groups(rng)
        population = {p.name for p in reading.population}
        free = {name: x for name, x in trace.arrays.items() if reading.model[name] in reading.model.free_RVs}
        found = complaints(free, population, groups["sample_stats"]["diverging"].values)
    if found:
        advice = "Raise tune and draws, check that the priors are proper and not too wide, or compare with pm.sample."
        warnings.warn(" ".join([*found, advice]), ConvergenceWarning, stacklevel=2)

    attributes = {"inference_library": "pymc_saem", "random_seed": str(seed), "tuning_steps": tune}
    attributes["sampling_time"] = time.perf_counter() - began
    return make_result({name: x.assign_attrs(attributes) for name, x in groups.items()} | data_groups(reading))


def _starts(initvals: object, model: pm.Model | None, chains: int) -> list[Given | None]:
    """One for all the chains, or one for each."""
    is_list = isinstance(initvals, list | tuple)
    given: list[Any] = list(initvals) if isinstance(initvals, list | tuple) else [initvals]
    if is_list and len(given) != chains:
        raise ValueError(
            f"initvals has {len(given)} entries for {chains} chains. Give one dict, or one for each chain."
        )
    starts = [earlier_estimates(each, model) if is_result(each) else each for each in given]
    for each in starts:
        if each is not None and not isinstance(each, Mapping):
            raise TypeError(f"initvals must be a dict from names to values, or a fit, not {type(each).__name__}.")
    return starts


def _run(
    rng: np.random.Generator,
    posterior: Posterior,
    centres: list[Centre],
    trace: Trace,
    lengths: tuple[int, int],
    executor: Executor,
    progress: Progress,
) -> None:
    """Tune, and fill the trace. Ctrl-C ends it early, once there is a draw to show."""
    tune, draws = lengths
    start = Tuned(*begin(rng, posterior, centres))
    for k, state in enumerate(tuning(rng, posterior, centres[0], start, tune, executor)):
        progress.update("tuning", k, k / (tune + draws), state.position.theta[:, 0])
    joint, at = state
    target = joint_target(joint.problem, executor)
    try:
        for k in range(draws):
            done = iterate(rng, joint, target, at)
            at = done.position
            trace.add(joint.problem, done)
            progress.update("sampling", k, (tune + k) / (tune + draws), at.theta[:, 0])
    except KeyboardInterrupt:
        trace.flush(joint.problem)
        if not trace.length:
            raise
    trace.flush(joint.problem)
    progress.update("done" if trace.length == draws else "stopped", trace.length, 1, at.theta[:, 0], last=True)
