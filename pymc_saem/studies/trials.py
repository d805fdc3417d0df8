"""Simulation studies: how well a design and a model recover known values, and how often a test rejects."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm

from pymc_saem._util.checks import probability
from pymc_saem._util.files import FilePath
from pymc_saem._util.seeds import RandomSeed
from pymc_saem.core.executors import Job
from pymc_saem.errors import ModelError
from pymc_saem.model.compat import Result, is_result
from pymc_saem.results.inference import check_same_kind, count_variances, ratio_pvalue
from pymc_saem.results.scales import Scales
from pymc_saem.studies.base import Base, Given, Values, overlaid
from pymc_saem.studies.journal import Record
from pymc_saem.studies.refit import CONVERGED, Refit
from pymc_saem.studies.simulated import Source
from pymc_saem.studies.study import INTERRUPTED, Execution, Study, replicates, warn_of_failures

if TYPE_CHECKING:
    from distributed import Client

_PRECISION = 2.0  # twice the Monte Carlo error of a fit, which is still small beside the spread between data sets


@dataclass(frozen=True, eq=False)
class SimulationStudy:
    """The result of `simulation_study`. A column that ends in ``_mcse`` is a Monte Carlo standard error.

    Attributes
    ----------
    summary
        A row for each quantity: ``truth``, ``bias``, ``bias_mcse``, ``relative_bias_percent``, ``rmse``, the ``sd`` of
        the estimates, their ``mean_std_error``, and the ``coverage`` and ``coverage_mcse`` of the intervals that
        `summary` gives. An estimate with no standard error, as at a bound, counts as not covering.
    replicates, std_errors
        A row for each data set; NaN if its fit failed.
    tests
        With ``reduced``, the rows ``type_I_error`` and ``power``: the ``rate`` of rejection, ``rate_mcse``, and the
        number ``n`` of data sets that count. Otherwise None.
    statistics
        With ``reduced``, the likelihood-ratio statistic of each data set from the ``full`` and the ``reduced`` model.
    status
        For each of those data sets, ``"converged"`` or why a fit failed.
    random_seed
        The seed that repeats the study.
    """

    summary: pd.DataFrame
    replicates: pd.DataFrame
    std_errors: pd.DataFrame
    tests: pd.DataFrame | None
    statistics: pd.DataFrame | None
    status: pd.DataFrame
    random_seed: int

    @property
    def n_failed(self) -> int:
        """The data sets that the tables leave out."""
        return int((self.status != CONVERGED).to_numpy().sum())

    def __repr__(self) -> str:
        tables = [x.to_string(float_format="{:.3g}".format) for x in (self.summary, self.tests) if x is not None]
        return "\n\n".join([*tables, f"{self.status.size} data sets, {self.n_failed} failed."])


def simulation_study(
    idata: Result,
    model: pm.Model | None = None,
    *,
    n: int = 200,
    truth: Given | None = None,
    reduced: Given | tuple[Result, pm.Model] | None = None,
    ci_prob: float = 0.95,
    alpha: float = 0.05,
    checkpoint: FilePath | None = None,
    cores: int | None = None,
    client: "Client | None" = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> SimulationStudy:
    """Simulate data sets and fit each, for bias, RMSE and coverage, and for the size and power of a test.

    Parameters
    ----------
    idata
        The result of `fit`. Its estimates are the true values.
    model
        Its model, or the same model with another design, where any observed values will do. By default the one in
        context.
    n
        The number of data sets, from each model.
    truth
        True values to use in place of the estimates, by name.
    reduced
        A special case of the model, to be tested against it by likelihood ratio: values to fix, as in
        ``{"beta": 0}``, or the pair ``(idata, model)`` of a smaller model with the same observed variables. Data from
        it give the type I error.
    ci_prob, alpha
        The nominal coverage of the intervals, and the level of the test.
    checkpoint, cores, client, random_seed, progressbar
        As in `bootstrap`.

    Returns
    -------
    SimulationStudy
        With ``summary``, ``tests``, and the figures of each data set.

    Warns
    -----
    ConvergenceWarning
        If some fits failed, or the study was interrupted.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.random.default_rng(0).normal(size=(30, 3)) + np.arange(30)[:, None]
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=30)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     study = pymc_saem.simulation_study(idata, n=5, reduced={"mean": 0}, cores=1, progressbar=False)
    >>> float(study.tests.loc["power", "rate"])
    1.0
    """
    n = replicates(n)
    ci_prob = probability("ci_prob", ci_prob)
    alpha = probability("alpha", alpha)
    # Each model is fitted as the user's fit was, and simulated from as a "world" that holds the true values.
    full = Base(idata, model)
    true_values = full.named(truth, "truth")
    fitted = [full]
    worlds = {"full": Base(idata, model, true_values) if true_values else full}
    if reduced is not None:
        small, worlds["reduced"] = _reduced(full, reduced, true_values)
        fitted.append(small)
    sources = {name: Source(base) for name, base in worlds.items()}
    options = {"reduced": reduced is not None, "truth": true_values}
    execution = Execution(checkpoint, cores, client, random_seed, progressbar)
    study = Study("simulation_study", [*fitted, *worlds.values()], options, _PRECISION, execution)
    fitters = [
        (base, base.fitter(_PRECISION, world.theta)) for base, world in zip(fitted, worlds.values(), strict=True)
    ]
    data_sets = [(name, k) for k in range(n) for name in worlds]

    def job(j: int) -> Job:
        name, k = data_sets[j]
        return sources[name].job(fitters, [study.stream(k, int(name == "reduced"), part) for part in range(2)])

    def digest(j: int, fits: list[Refit]) -> Record:
        return _record(full, data_sets[j][0], fits)

    with study:
        keys = [f"{name} {k}" for name, k in data_sets]
        records = study.run("Data sets", keys, job, digest, {"status": INTERRUPTED})
    by_world = {name: records[first :: len(worlds)] for first, name in enumerate(worlds)}
    status = _table(by_world, lambda record: record["status"])
    warn_of_failures(status.to_numpy().ravel(), "data sets", "The tables leave them out.")

    good = status.index[status["full"] == CONVERGED]
    kept = [by_world["full"][k] for k in good]
    estimates = pd.DataFrame(full.natural(np.array([record["theta"] for record in kept])), good, full.labels)
    errors = pd.DataFrame([record["std_errors"] for record in kept], good, full.labels, float)
    statistics = None if reduced is None else _table(by_world, _likelihood_ratio)
    return SimulationStudy(
        summary=_recovery(full, worlds["full"], estimates, errors, ci_prob),
        replicates=estimates.reindex(status.index),
        std_errors=errors.reindex(status.index),
        tests=None if statistics is None else _rejections(full, fitted[1], statistics, alpha),
        statistics=statistics,
        status=status,
        random_seed=study.seed,
    )


def _record(full: Base, world: str, fits: list[Refit]) -> Record:
    """What is kept of the fits to one data set, of which the full model's is the first."""
    for fit in fits:
        if not fit.maximised:
            return {"status": fit.status}
    # A test needs only the maxima: under its null hypothesis, some of the full model may not be identified.
    if world == "full" and fits[0].status != CONVERGED:
        return {"status": fits[0].status}
    theta = fits[0].full_theta
    covariance, _ = full.quantities.uncertainty(theta[full.reading.problem.free], fits[0].information)
    return {
        "status": CONVERGED,
        "theta": theta,
        "std_errors": np.sqrt(covariance.diagonal()[full.reported]),
        "log_likelihoods": [fit.log_likelihood for fit in fits],
    }


def _table(by_world: dict[str, list[Record]], figure: Callable[[Record], object]) -> pd.DataFrame:
    """One figure of each data set, with a column for each model that data came from."""
    columns = {name: [figure(record) for record in records] for name, records in by_world.items()}
    return pd.DataFrame(columns).rename_axis("replicate")


def _likelihood_ratio(record: Record) -> float:
    if record["status"] != CONVERGED:
        return np.nan
    full, reduced = record["log_likelihoods"]
    return max(2 * (full - reduced), 0.0)


def _reduced(full: Base, reduced: object, true_values: Values) -> tuple[Base, Base]:
    """The smaller model as it is fitted, and as it is simulated from."""
    match reduced:
        case (idata, model) if is_result(idata):
            small = Base(idata, model)
            world = small
            _require_same_design(full, small)
            check_same_kind({"the fit": full.idata, "reduced": idata})
        case Mapping() if not is_result(reduced):
            held = full.named(reduced, "reduced")
            small = Base(full.idata, full.model, held)
            world = Base(full.idata, full.model, overlaid(true_values, held))
        case _:
            raise TypeError("reduced must be values to fix, such as {'beta': 0}, or the pair (idata, model) of a fit.")
    for base in (full, small):
        base.require_likelihood("A likelihood-ratio test")
    if len(small.reading.problem.free) >= len(full.reading.problem.free):
        raise ModelError("reduced must have fewer estimated parameters than the model. Pass the larger fit first.")
    return small, world


def _require_same_design(full: Base, small: Base) -> None:
    shapes = [{rv.name: np.shape(b.reading.tracer(rv)) for rv in b.reading.roles.observed} for b in (full, small)]
    if shapes[0] != shapes[1] or full.reading.n_observations != small.reading.n_observations:
        raise ModelError(f"Both models must observe the same variables and rows: found {shapes[0]} and {shapes[1]}.")


def _recovery(full: Base, world: Base, estimates: pd.DataFrame, errors: pd.DataFrame, ci_prob: float) -> pd.DataFrame:
    """The summary of `SimulationStudy`."""
    truth = pd.Series(world.quantities(world.theta[:, None])[full.reported, 0], full.labels)
    low, high = (bound[full.reported] for bound in full.bounds)
    ends = [Scales(x, low, high).interval(s, ci_prob) for x, s in zip(estimates.values, errors.values, strict=True)]
    covered = [(lower <= truth.values) & (truth.values <= upper) for lower, upper in ends]
    coverage = pd.DataFrame(covered, columns=full.labels, dtype=float).mean()
    misses = estimates - truth
    columns = {
        "truth": truth,
        "bias": misses.mean(),
        "bias_mcse": misses.sem(),
        "relative_bias_percent": 100 * misses.mean() / truth.where(truth != 0),
        "rmse": np.sqrt(np.square(misses).mean()),
        "sd": estimates.std(),
        "mean_std_error": errors.mean(),
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / len(covered)),
    }
    return pd.DataFrame(columns)


def _rejections(full: Base, small: Base, statistics: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """By the p-values of `likelihood_ratio_test`."""
    df = len(full.reading.problem.free) - len(small.reading.problem.free)
    boundary = count_variances(full.fit, full.theta) > count_variances(small.fit, small.theta)
    rows = {}
    for row, world in (("type_I_error", "reduced"), ("power", "full")):
        rejected = pd.Series([ratio_pvalue(x, df, boundary) < alpha for x in statistics[world].dropna()], dtype=float)
        rate = np.float64(rejected.mean())
        rows[row] = rate, np.sqrt(rate * (1 - rate) / len(rejected)), len(rejected)
    return pd.DataFrame(rows.values(), list(rows), ["rate", "rate_mcse", "n"])
