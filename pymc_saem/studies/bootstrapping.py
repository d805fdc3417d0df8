"""The bootstrap, by subject or parametric."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_saem._util.checks import one_of
from pymc_saem.core.workers import Job
from pymc_saem.errors import unknown_name
from pymc_saem.model.compat import Result
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Symbolic
from pymc_saem.results.status import listed
from pymc_saem.studies import refit
from pymc_saem.studies.base import Base
from pymc_saem.studies.journal import Record
from pymc_saem.studies.refit import CONVERGED, Refit
from pymc_saem.studies.simulated import Source
from pymc_saem.studies.study import INTERRUPTED, Study, probability, replicates, require_convergence, warn_of_failures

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
    model: Any = None,
    *,
    n: int = 200,
    method: str = "subjects",
    strata: Any = None,
    ci_prob: float = 0.95,
    checkpoint: Any = None,
    cores: int | None = None,
    client: Any = None,
    random_seed: Any = None,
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
    n, ci_prob, base = replicates(n), probability("ci_prob", ci_prob), Base(idata, model)
    parametric = one_of("method", method, ("subjects", "parametric")) == "parametric"
    if parametric and strata is not None:
        raise ValueError("A parametric bootstrap keeps every subject's design, so it takes no strata.")
    base.require_own_data()
    require_convergence(base)
    source = Source(base) if parametric else None
    stratum = None if strata is None else _strata(base.reading, strata)
    groups = [] if parametric else _groups(stratum, base.reading.subjects.count)
    estimate = base.natural(base.theta)[0]
    common = {"checkpoint": checkpoint, "cores": cores, "client": client, "random_seed": random_seed}
    study = Study("bootstrap", [base], {"method": method, "strata": stratum}, _PRECISION, progressbar, **common)

    def job(k: int) -> Job:
        seeds = [study.stream(k, 0), study.stream(k, 1)]
        return source.job([(base, study.fitter)], seeds) if source else partial(refit.resampled, groups, seeds)

    def digest(_: int, fits: list[Refit]) -> Record:
        return {"status": fits[0].status, "theta": fits[0].full_theta}

    with study:
        records = study.run("Bootstrap", [str(k) for k in range(n)], job, digest, {"status": INTERRUPTED})
    status = pd.Series([record["status"] for record in records], name="status").rename_axis("replicate")
    warn_of_failures(status, "replicates", "The summary leaves them out, and may be too narrow if they are many.")
    good = status.index[status == CONVERGED]
    values = pd.DataFrame(base.natural(np.array([records[k]["theta"] for k in good])), good, base.labels)
    columns = {
        "estimate": estimate,
        "median": values.median(),
        "bias": values.mean() - estimate,
        "std_error": values.std(),
        "ci_lower": values.quantile((1 - ci_prob) / 2),
        "ci_upper": values.quantile((1 + ci_prob) / 2),
    }
    return Bootstrap(pd.DataFrame(columns), values.reindex(status.index), status, study.seed)


def _groups(stratum: np.ndarray | None, count: int) -> list[np.ndarray]:
    stratum = np.zeros(count, int) if stratum is None else stratum
    groups = [np.flatnonzero(stratum == each) for each in range(stratum.max() + 1)]
    if 2 * sum(len(group) == 1 for group in groups) > count:
        raise ValueError("Most subjects are alone in their stratum, and could not be resampled. Use fewer strata.")
    return groups


def _strata(reading: Reading, strata: Any) -> np.ndarray:
    """A number for each subject."""
    count, labels = reading.subjects.count, reading.subject_axis[1]
    rows = reading.terms[0][1] if len(reading.terms) == 1 else None  # each observation's subject
    if isinstance(strata, str):
        if strata not in reading.model.named_vars or isinstance(reading.tracer(reading.model[strata]), Symbolic):
            raise unknown_name("strata", strata, [v.name for v in reading.model.data_vars], "a pm.Data of the model")
        strata = reading.tracer(reading.model[strata])
    if isinstance(strata, pd.Series) and (rows is None or len(strata) != len(rows) or len(rows) == count):
        # A plain range is a column's row numbers, not labels.
        strata = strata.to_numpy() if strata.index.equals(pd.RangeIndex(count)) and not strata.index.name else strata
        strata = strata.to_dict() if isinstance(strata, pd.Series) and strata.index.is_unique else strata
    if isinstance(strata, Mapping):
        if absent := [label for label in labels if label not in strata]:
            raise ValueError(f"strata has no value for the subjects {listed(absent)}.")
        strata = [strata[label] for label in labels]
    values = np.asarray(strata, object)
    owner = np.arange(count) if values.shape == (count,) else rows
    if owner is None or values.shape != owner.shape:
        also = "" if rows is None else f" or each of the {len(rows)} observations"
        raise ValueError(
            f"strata needs one value for each of the {count} subjects{also}, but has shape {values.shape}."
        )
    codes, stratum = pd.factorize(values)[0], np.zeros(count, int)
    stratum[owner] = codes
    if len(bad := np.unique(owner[(codes < 0) | (stratum[owner] != codes)])):
        raise ValueError(f"strata is missing, or varies, within the subjects {listed(labels[bad])}.")
    return np.asarray(pd.factorize(stratum)[0])
