"""The numbers of a visual predictive check. The data and each simulated data set go through the same steps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_saem.diagnostics.binning import bin_numbers
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.predictive import stored
from pymc_saem.predictive.batches import MAX_VALUES
from pymc_saem.predictive.expressions import Values

UserSimulator = Callable[[Values, np.random.Generator], Any]
MAX_CATEGORIES = 12
PERCENTILES = "percentiles"


def user_replicates(fitted: Fitted, simulator: UserSimulator, n: int, rng: np.random.Generator) -> Iterator[Any]:
    """Call it with the estimates, new random effects, and the Deterministics of both."""
    if not callable(simulator):
        raise TypeError(f"simulator must be a function of (values, rng), not {type(simulator).__name__}.")
    population, derived = fitted.reading.deterministics
    names = [*(p.name for p in fitted.reading.population), *population, *fitted.effects, *derived]
    forward = stored.forward_at_estimate(fitted.idata, fitted.model, names)
    width = max(1, MAX_VALUES // 20 // forward.size)
    for start in range(0, n, width):
        drawn = forward.simulate({}, count := min(width, n - start), rng)
        for k in range(count):
            yield simulator({name: x[k].copy() for name, x in drawn.items()}, rng)


def check_table(
    pool: np.ndarray,
    x: np.ndarray,
    strata: Mapping[str, np.ndarray],
    bins: Any,
    quantiles: Sequence[float],
    shares: Mapping[str, np.ndarray],
    prob: float,
    correction: tuple[str, np.ndarray] | None = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each statistic in each bin; and the observed values as corrected, NaN outside the bins.

    ``pool`` is (1 + replicates, rows), with the data first. Each of ``shares`` is a mask of that shape.
    """
    records, shown = [], np.full(len(x), np.nan)
    for stratum, members in strata.items():
        numbers = bin_numbers(x[members], bins)
        for number in np.unique(numbers[numbers >= 0]):
            rows = members[numbers == number]
            values = (
                pool[:, rows] if correction is None else _corrected(pool[:, rows], correction[0], correction[1][rows])
            )
            shown[rows] = values[0]
            statistics = {(name, name): mask[:, rows].mean(1) for name, mask in shares.items()}
            statistics |= {(PERCENTILES, f"{100 * q:g}%"): np.quantile(values, q, axis=1) for q in quantiles}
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
