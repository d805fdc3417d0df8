"""The numbers of a visual predictive check. The data and each simulated data set go through the same steps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_saem._util.checks import one_of
from pymc_saem.diagnostics.binning import Bins, bin_numbers, level_name, strata
from pymc_saem.diagnostics.columns import Column, Source, Sources, column, given_axis, potential_rows, x_axis
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.following import Followed, Simulation
from pymc_saem.predictive import caveats, stored
from pymc_saem.predictive.batches import batch_width
from pymc_saem.predictive.expressions import Values
from pymc_saem.predictive.outcomes import Outcome, Rows

UserSimulator = Callable[[Values, np.random.Generator], object]

PERCENTILES = "percentiles"
LEAST_SIMULATIONS = 20  # fewer cannot give a 90% band
MAX_CATEGORIES = 12  # a panel each
_FEW_VALUES = 6  # a user's simulator that gives no more whole numbers than this is taken to give categories
_BINARY = 2  # categories, of which one says all


@dataclass(frozen=True)
class Sample:
    """The data beside their simulations."""

    name: str
    rows: Rows
    x: Column
    pool: np.ndarray  # (1 + replicates, rows), with the data first
    kind: str
    censored: dict[str, np.ndarray]  # masks of the pool
    caveats: list[str]


@dataclass(frozen=True)
class Check:
    sample: Sample
    table: pd.DataFrame
    strata: dict[str, np.ndarray]
    shown: np.ndarray  # the data, after any correction
    corrected: bool
    prob: float


def model_sample(
    fitted: Fitted,
    outcome: Outcome,
    x: Sources | None,
    n: int,
    rng: np.random.Generator,
    simulation: Simulation | None = None,
) -> Sample:
    """Simulated from the model's own distribution. All that lies beyond a limit counts as at it."""
    axis = x_axis(fitted, outcome, x)
    limits = outcome.limits
    simulated, messages = (simulation or Followed(fitted).simulate)(outcome, n, rng)
    pool = np.clip(np.vstack([outcome.y, simulated]), limits.lower, limits.upper)
    masks = {"fraction below limit": pool <= limits.lower, "fraction above limit": pool >= limits.upper}
    censored = {name: mask for name, mask in masks.items() if mask.any()}
    kind = "count" if outcome.observed.discrete else "continuous"
    if outcome.observed.family in ("BernoulliRV", "CategoricalRV") and pool.max() < MAX_CATEGORIES:
        kind = "categorical"
    return Sample(outcome.name, outcome.rows, axis, pool, kind, censored, messages + caveats.of_limits(outcome))


def user_sample(
    fitted: Fitted, name: str | None, x: Sources | None, observed: ArrayLike | None, replicates: Iterator[object]
) -> Sample:
    """From a user's simulator. Without ``observed``, the data are those of the model's variable of that name."""
    if observed is None:
        outcome = fitted.outcome(name)
        name = outcome.name
        rows = outcome.rows
        y = outcome.y
        axis = x_axis(fitted, outcome, x)
    else:
        if x is None or isinstance(x, Mapping):
            raise ValueError("Give x=, with a value for each observation.")
        name = name or getattr(observed, "name", None) or "observed"
        data = np.asarray(observed, float)
        rows = _rows_of(fitted, data)
        y = data.ravel()[rows.row]
        axis = given_axis(fitted, rows, x)
    pool = np.stack([y, *(_at_rows(np.asarray(replicate, float), rows) for replicate in replicates)])
    kind = "continuous"
    if np.array_equal(pool, pool.round()):
        kind = "categorical" if len(np.unique(pool)) <= _FEW_VALUES else "count"
    return Sample(str(name), rows, axis, pool, kind, {}, [])


def _rows_of(fitted: Fitted, data: np.ndarray) -> Rows:
    """A Potential with as many elements as the data tells whose they are."""
    row = np.flatnonzero(~np.isnan(data))
    owners = (np.asarray(rows.subject)[row] for rows in potential_rows(fitted) if rows.shape == (data.size,))
    return Rows(data.shape, row, (), next(owners, None))


def _at_rows(replicate: np.ndarray, rows: Rows) -> np.ndarray:
    if replicate.shape != rows.shape:
        raise ValueError(f"simulator must return the data's shape, {rows.shape}, not {replicate.shape}.")
    values = replicate.ravel()[rows.row]
    if not np.isfinite(values).all():
        raise ValueError("simulator returned a value that is not finite, where the data have one.")
    return values


def user_replicates(fitted: Fitted, simulator: UserSimulator, n: int, rng: np.random.Generator) -> Iterator[object]:
    """Call it with the estimates, new random effects, and the Deterministics of both."""
    if not callable(simulator):
        raise TypeError(f"simulator must be a function of (values, rng), not {type(simulator).__name__}.")
    population, derived = fitted.reading.deterministics
    names = [*(p.name for p in fitted.reading.population), *population, *fitted.effects, *derived]
    forward = stored.forward_at_estimate(fitted.idata, fitted.model, names)
    width = batch_width(forward.size)
    for start in range(0, n, width):
        count = min(width, n - start)
        drawn = forward.simulate(fitted.covariates, count, rng)
        for k in range(count):
            yield simulator({name: x[k].copy() for name, x in drawn.items()}, rng)


def compare(
    fitted: Fitted,
    sample: Sample,
    by: Source | None = None,
    bins: Bins = None,
    correct: bool | str = False,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
    prob: float = 0.9,
) -> Check:
    """The statistics that suit the sample's kind, in each stratum and bin. The arguments are those of `plots.vpc`."""
    pool = sample.pool
    groups = strata(None if by is None else column(fitted, sample.rows, by, "by"), pool.shape[1])
    correction = None
    if correct:
        form = one_of("correct", "proportional" if correct is True else correct, ("proportional", "additive"))
        if sample.kind == "categorical":
            raise ValueError("Categories cannot be prediction-corrected. Stratify them with by=.")
        correction = form, fitted.prediction(fitted.outcome(sample.name), fitted.typical)
    shares = dict(sample.censored)
    if sample.kind == "count":
        shares["fraction of zeros"] = pool == 0
    elif sample.kind == "categorical":
        shares = _categories(sample)
        quantiles = ()
    if not len(quantiles) and not shares:
        raise ValueError("quantiles is empty. Give at least one, such as (0.5,).")
    table, shown = check_table(pool, sample.x.values, groups, bins, sorted(quantiles), shares, prob, correction)
    return Check(sample, table, groups, shown, bool(correct), prob)


def _categories(sample: Sample) -> dict[str, np.ndarray]:
    levels = np.unique(sample.pool)
    if len(levels) > MAX_CATEGORIES:
        raise ValueError(f"There are {len(levels)} categories, and the limit is {MAX_CATEGORIES}. Use kind='count'.")
    if len(levels) == _BINARY:
        levels = levels[1:]
    return {f"fraction with {sample.name} = {level_name(level)}": sample.pool == level for level in levels}


def check_table(
    pool: np.ndarray,
    x: np.ndarray,
    strata: Mapping[str, np.ndarray],
    bins: Bins,
    quantiles: Sequence[float],
    shares: Mapping[str, np.ndarray],
    prob: float,
    correction: tuple[str, np.ndarray] | None = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each statistic in each bin; and the observed values as corrected, NaN outside the bins.

    ``pool`` is (1 + replicates, rows), with the data first. Each of ``shares`` is a mask of that shape. ``correction``
    is its form, and each row's population prediction.
    """
    records = []
    shown = np.full(len(x), np.nan)
    for stratum, members in strata.items():
        numbers = bin_numbers(x[members], bins)
        for number in np.unique(numbers[numbers >= 0]):
            rows = members[numbers == number]
            values = pool.take(rows, axis=1)
            if correction is not None:
                form, typical = correction
                values = _corrected(values, form, typical[rows])
            shown[rows] = values[0]
            statistics = {(name, name): mask[:, rows].mean(1) for name, mask in shares.items()}
            percentiles = np.quantile(np.sort(values), quantiles, axis=1)  # sorting first is several times quicker
            statistics |= {(PERCENTILES, f"{100 * q:g}%"): x for q, x in zip(quantiles, percentiles, strict=True)}
            for key, each in statistics.items():
                records.append((stratum, *key, np.median(x[rows]), len(rows), each[0], *band(each[1:], prob)))
    if not records:
        raise ValueError(f"No observation lies within the bins: x runs from {x.min():g} to {x.max():g}.")
    columns = ["stratum", "panel", "statistic", "x", "count", "observed", "lower", "median", "upper"]
    return pd.DataFrame(records, columns=columns), shown


def band(simulated: np.ndarray, prob: float) -> np.ndarray:
    """The lower end, the median and the upper end, along the first axis. A new replicate falls inside with ``prob``."""
    return np.asarray(np.quantile(simulated, [0.5 - prob / 2, 0.5, 0.5 + prob / 2], axis=0, method="weibull"))


def _corrected(values: np.ndarray, form: str, typical: np.ndarray) -> np.ndarray:
    """Bergstrand, Hooker, Wallin and Karlsson: bring each row to the bin's median population prediction."""
    if form == "additive":
        return np.asarray(values + (np.median(typical) - typical))
    if (typical < 0).any():
        raise ValueError("Some population predictions are negative, so ratios mean nothing. Use correct='additive'.")
    return np.asarray(values * np.divide(np.median(typical), typical, out=np.ones(len(typical)), where=typical > 0))
