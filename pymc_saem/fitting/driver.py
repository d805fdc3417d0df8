"""The driver: PyMC model, problem, chains, estimate, result."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_saem._util.checks import whole_number
from pymc_saem._util.files import FilePath
from pymc_saem._util.garbage import uncollected
from pymc_saem._util.progress import Progress
from pymc_saem._util.seeds import entropy
from pymc_saem._util.stages import watched_by
from pymc_saem.core.executors import in_threads
from pymc_saem.core.working import working_on
from pymc_saem.errors import ConvergenceWarning, ModelError
from pymc_saem.fitting.building import Drawn, all_groups
from pymc_saem.fitting.checkpoint import Checkpoint, CheckpointFile
from pymc_saem.fitting.choosing import method_for, settings_of
from pymc_saem.fitting.search import Search, Standing
from pymc_saem.fitting.starts import count_starts, given_starts, recorded_starts
from pymc_saem.fitting.tally import Tally
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.model.compat import Result, is_result, make_result
from pymc_saem.model.reading import Reading
from pymc_saem.results.effects import MAX_DRAWN, default_draws
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.reopening import earlier_estimates

if TYPE_CHECKING:
    from distributed import Client

Values = Mapping[str | Variable, ArrayLike]

_CHAINS = 4
_SEARCH_SHARE = 0.9  # of the progress bar; the rest is for the draws


def fit(
    model: pm.Model | None = None,
    *,
    method: str = "fsaem",
    random_effects: Sequence[str | Variable] | None = None,
    fixed: Values | None = None,
    initvals: Values | Result | None = None,
    starts: int | Sequence[Values | Result] | None = None,
    priors: bool = False,
    schedule: Schedule | None = None,
    refine: bool = True,
    chains: int | None = None,
    draws: int | None = None,
    backend: str = "auto",
    cores: int | None = None,
    client: "Client | None" = None,
    checkpoint: FilePath | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Result:
    """Fit a mixed-effects model by maximum likelihood.

    Parameters
    ----------
    model
        A `pymc.Model` or a `bambi.Model`; by default the one in context. It is not changed. Priors give each
        population parameter its support and its start, and are otherwise ignored.
    method
        ``"fsaem"`` simulates the random effects with nlme-IMH, and ``"saem"`` with the reference random walks. Both
        maximise the likelihood itself. ``"laplace"`` maximises Laplace's approximation of it, as lme4 and glmmTMB do,
        and ``"focei"`` the approximation of NONMEM's FOCE with interaction.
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
        SAEM's iterations, step sizes and kernels; automatic by default.
    refine
        Finish SAEM with Newton steps on the importance-sampling likelihood. False returns SAEM's own estimate.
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
        Show the phase, how far a long stage has come, and the present estimates.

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
    settings = settings_of(method, schedule, bool(refine))
    chains = whole_number("chains", _CHAINS if chains is None else chains, 1)
    count = count_starts(starts)
    executor = in_threads(cores, client)
    file = None if checkpoint is None else CheckpointFile(checkpoint)
    seed = entropy(file.seed if file and random_seed is None else random_seed)

    # The model becomes a problem.
    initvals = earlier_estimates(initvals, model) if is_result(initvals) else initvals
    with uncollected():
        reading = Reading(
            model, random_effects=random_effects, fixed=fixed, initvals=initvals, priors=priors, backend=backend
        )
    quantities = Quantities(reading)
    tally = Tally(given_starts(reading, initvals, starts))
    draws = default_draws(reading.n_levels) if draws is None else whole_number("draws", draws, 0)
    _check(reading, chains * draws)
    chosen = method_for(settings, reading)
    record = asdict(settings) | reading.arguments
    record |= {"random_seed": seed, "starts": recorded_starts(starts, tally.starts)}
    store = None if file is None else Checkpoint(file.path, reading, record)
    saved = None
    if store and file and file.header:
        tally, saved = store.resume(file)

    # The problem gives an estimate, and that gives the result.
    retry = starts is None and schedule is None
    search = Search(reading, chosen, np.random.SeedSequence(seed), executor, count, retry, saved)
    record |= {"chains": chains, "draws": draws}
    with executor, Progress(progressbar, quantities.describe) as progress, working_on(reading.problem):
        standing, drawn = _watched(search, tally, store, progress, quantities, record)
        groups = all_groups(standing, quantities, record, drawn)
        converged = bool(groups["fit"]["converged"])
        _show(progress, "converged" if converged else "stopped", standing, count, last=True)
    if not converged or reading.unused.any() or reading.cautions:
        warnings.warn(groups["fit"]["status"].item(), UserWarning if converged else ConvergenceWarning, stacklevel=2)
    return make_result(groups)


def _watched(
    search: Search,
    tally: Tally,
    store: Checkpoint | None,
    progress: Progress,
    quantities: Quantities,
    record: Mapping[str, object],
) -> tuple[Standing, Drawn | None]:
    """Run the search and make the draws. After Ctrl-C there are none, and the standing is the last one reached."""
    standing = None
    phase = ""

    def show_stage(name: str, done: float) -> None:
        if standing is not None:
            _show(progress, f"{phase}: {name} {done:.0%}", standing, search.count)

    try:
        with watched_by(show_stage):
            for standing in search.standings(tally):
                if store:
                    store.keep(standing)
                phase = standing.current.estimate.phase
                _show(progress, phase, standing, search.count)
            assert standing is not None
            phase = "drawing"
            _show(progress, phase, standing, search.count)
            return standing, Drawn.at(standing.reached.estimate, quantities, record)
    except KeyboardInterrupt:
        if standing is None:
            raise
        return standing, None


def _show(progress: Progress, phase: str, standing: Standing, count: int, last: bool = False) -> None:
    attempt = standing.reached if last else standing.current
    estimate = attempt.estimate
    count = max(count, len(standing.tally.starts))
    done = _SEARCH_SHARE * min((len(standing.tally.outcomes) + estimate.done) / count, 1)
    progress.update(phase, estimate.history.iterations, done, estimate.theta, last, (attempt.index, count))


def _check(reading: Reading, total_draws: int) -> None:
    if reading.problem.n_subjects == 1 and not reading.subjects.tied:
        raise ModelError("One subject cannot be fitted. To estimate its random effects, use sample_conditional.")
    size = total_draws * reading.problem.phi.size
    if size > MAX_DRAWN:
        raise ValueError(f"The draws would hold {size:,} values, and the limit is {MAX_DRAWN:,}. Ask for fewer.")
    if reading.fallback:
        warnings.warn(f"This fit will be slow. {reading.fallback}", stacklevel=3)
