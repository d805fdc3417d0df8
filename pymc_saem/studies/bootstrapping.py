"""The bootstrap, by subject or parametric."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm

from pymc_saem._util.checks import one_of, probability
from pymc_saem._util.files import FilePath
from pymc_saem._util.seeds import RandomSeed
from pymc_saem.core.executors import Job
from pymc_saem.errors import ModelError
from pymc_saem.model.compat import Result
from pymc_saem.studies import refit
from pymc_saem.studies.base import Base
from pymc_saem.studies.journal import Record
from pymc_saem.studies.refit import CONVERGED, Refit
from pymc_saem.studies.simulated import Source
from pymc_saem.studies.strata import Strata, groups_of, stratum_numbers
from pymc_saem.studies.study import INTERRUPTED, Execution, Study, replicates, warn_of_failures

if TYPE_CHECKING:
    from distributed import Client

_PRECISION = 5.0  # an error of 0.05 standard errors in each replicate widens the intervals by a thousandth


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The result of `bootstrap`.

    Attributes
    ----------
    summary
        A row for each quantity: ``estimate``, the replicates' ``median``, ``bias`` and ``std_error``, and the
        percentile interval, ``ci_lower`` to ``ci_upper``.
    replicates
        A row of estimates for each replicate; NaN if it failed.
    status
        For each replicate, ``"converged"`` or why it failed.
    random_seed
        The seed that repeats the study.
    """

    summary: pd.DataFrame
    replicates: pd.DataFrame = field(repr=False)
    status: pd.Series = field(repr=False)
    random_seed: int

    @property
    def n_failed(self) -> int:
        """The replicates that the summary leaves out."""
        return int((self.status != CONVERGED).sum())

    def __repr__(self) -> str:
        table = self.summary.to_string(float_format="{:.4g}".format)
        return f"{table}\n\n{len(self.status)} replicates, {self.n_failed} failed."


def bootstrap(
    idata: Result,
    model: pm.Model | None = None,
    *,
    n: int = 200,
    method: str = "subjects",
    strata: Strata | None = None,
    ci_prob: float = 0.95,
    checkpoint: FilePath | None = None,
    cores: int | None = None,
    client: "Client | None" = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Bootstrap:
    """Refit a model to resampled data, for standard errors and percentile intervals.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model; by default the one in context.
    n
        The number of replicates.
    method
        ``"subjects"`` draws whole subjects with replacement. ``"parametric"`` simulates from the fitted model.
    strata
        Keep the number of subjects in each of these groups: a value for each subject or for each observation, a dict
        or Series by subject label, or the name of a `pymc.Data` that holds the values.
    ci_prob
        The coverage of the intervals.
    checkpoint
        A file that receives each replicate as it ends. If it exists the study goes on from it, with any ``n``.
    cores
        Local processes; by default one for each core. The result does not depend on it.
    client
        A `dask.distributed.Client`, whose workers take the place of the local processes.
    random_seed, progressbar
        As in `fit`.

    Returns
    -------
    Bootstrap
        With ``summary``, ``replicates``, ``status``, ``n_failed`` and ``random_seed``.

    Warns
    -----
    ConvergenceWarning
        If some replicates failed, or the study was interrupted.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.random.default_rng(0).normal(size=(30, 3)) + np.arange(30)[:, None]
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=30)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     result = pymc_saem.bootstrap(idata, n=20, cores=1, random_seed=1, progressbar=False)
    >>> result.replicates.shape
    (20, 3)
    """
    n = replicates(n)
    ci_prob = probability("ci_prob", ci_prob)
    base = Base(idata, model)
    parametric = one_of("method", method, ("subjects", "parametric")) == "parametric"
    if parametric and strata is not None:
        raise ValueError("A parametric bootstrap keeps every subject's design, so it takes no strata.")
    if base.reading.subjects.tied and not parametric:
        raise ModelError(
            "Crossed, tied or widely nested effects leave no small independent subjects to resample. "
            "Use method='parametric'."
        )
    base.require_own_data()
    if not bool(base.fit["converged"]):
        raise ValueError(f"This study needs a fit that has converged. {base.fit['status'].item()}")
    source = Source(base) if parametric else None
    stratum = None if strata is None else stratum_numbers(base.reading, strata)
    groups = groups_of(stratum, base.reading.subjects.count)
    estimate = base.natural(base.theta)[0]
    execution = Execution(checkpoint, cores, client, random_seed, progressbar)
    study = Study("bootstrap", [base], {"method": method, "strata": stratum}, _PRECISION, execution)

    def job(k: int) -> Job:
        seeds = [study.stream(k, 0), study.stream(k, 1)]  # for the data, and for the fit
        if source is None:
            return partial(refit.resampled, groups, seeds)
        return source.job([(base, study.fitter)], seeds)

    def digest(_: int, fits: list[Refit]) -> Record:
        return {"status": fits[0].status, "theta": fits[0].full_theta}

    with study:
        records = study.run("Bootstrap", [str(k) for k in range(n)], job, digest, {"status": INTERRUPTED})
    status = pd.Series([record["status"] for record in records], name="status").rename_axis("replicate")
    warn_of_failures(status, "replicates", "The summary leaves them out, and may be too narrow if they are many.")
    good = status.index[status == CONVERGED]
    values = pd.DataFrame(base.natural(np.array([records[k]["theta"] for k in good])), good, base.labels)
    return Bootstrap(_summary(values, estimate, ci_prob), values.reindex(status.index), status, study.seed)


def _summary(values: pd.DataFrame, estimate: np.ndarray, ci_prob: float) -> pd.DataFrame:
    columns = {
        "estimate": estimate,
        "median": values.median(),
        "bias": values.mean() - estimate,
        "std_error": values.std(),
        "ci_lower": values.quantile((1 - ci_prob) / 2),
        "ci_upper": values.quantile((1 + ci_prob) / 2),
    }
    return pd.DataFrame(columns)
