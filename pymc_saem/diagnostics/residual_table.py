"""Predictions and residuals, a row for each observation."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import truncnorm

from pymc_saem._util.checks import whole_number
from pymc_saem.diagnostics.fitted import Fitted, generator
from pymc_saem.diagnostics.grouping import MAX_ROWS
from pymc_saem.diagnostics.linearisation import Linearisation
from pymc_saem.diagnostics.npde import npde
from pymc_saem.diagnostics.outcomes import Outcome
from pymc_saem.model.compat import Result
from pymc_saem.predictive.forward import NoSampler
from pymc_saem.predictive.simulation import warn_of_potentials


def residuals(idata: Result, model: Any = None, *, n: int | None = None, random_seed: Any = None) -> pd.DataFrame:
    """Tabulate predictions and residuals.

    Parameters
    ----------
    idata
        The result of `fit`.
    model
        The fitted model, or the same on other data, to validate the fit. By default the one in context.
    n
        The number of simulated data sets behind NPDE. By default 1,000, and fewer beyond 50,000 observations.
    random_seed
        As in `fit`. By default the fit's own, so that the table is the same every time.

    Returns
    -------
    pandas.DataFrame
        A row for each observation that is not missing, in the data's order.

        ``variable``, ``row``, ``subject``, ``DV``, ``CENS``
            The observed variable, the flat position in it, the subject's label and the value. ``CENS`` is 1 if the
            true value is below ``DV``, and -1 if it is above.
        ``PRED``, ``IPRED``
            The mean at typical random effects, and at their conditional modes. For a LogNormal, the median.
        ``IWRES``
            ``(DV - IPRED) / sd`` for a Normal, and the quantile residual for any other law. It is randomised for
            discrete and for censored values.
        ``CWRES``
            For Normal and LogNormal values that are not censored; otherwise NaN.
        ``NPDE``
            Standard normal under the model. For discrete values it is randomised, and not decorrelated.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     table = pymc_saem.residuals(pymc_saem.fit(progressbar=False))
    >>> table["IPRED"].round(1).tolist()
    [4.0, 4.0, 6.0, 6.0, 5.0, 5.0]
    """
    return residual_table(Fitted(idata, model), n, random_seed)


def residual_table(fitted: Fitted, n: int | None = None, random_seed: Any = None) -> pd.DataFrame:
    outcomes = fitted.outcomes
    rng = generator(fitted.idata, random_seed)
    longest = int(np.bincount(np.concatenate([outcome.subject for outcome in outcomes])).max())
    if longest > MAX_ROWS:
        raise ValueError(f"One subject has {longest:,} observations, and the limit for residuals is {MAX_ROWS:,}.")
    total = sum(len(outcome.y) for outcome in outcomes)
    n = max(int(np.clip(5e7 // total, 100, 1000)), 4 * longest) if n is None else whole_number("n", n, 2 * longest)
    warn_of_potentials(fitted.idata, fitted.model)
    table = pd.concat([_rows(fitted, outcome, n, rng) for outcome in outcomes], ignore_index=True)
    linearisation = Linearisation(fitted)
    if len(linearisation.y):
        table.loc[linearisation.position, "CWRES"] = linearisation.weighted_residuals()
    return table


def _rows(fitted: Fitted, outcome: Outcome, n: int, rng: np.random.Generator) -> pd.DataFrame:
    columns: dict[str, Any] = {
        "variable": outcome.name,
        "row": outcome.row,
        "subject": fitted.reading.subject_axis[1][outcome.subject],
        "DV": outcome.y,
        "CENS": outcome.side,
    }
    work = {
        "PRED": lambda: outcome.centre(fitted.typical),
        "IPRED": lambda: outcome.centre(fitted.individual),
        "IWRES": lambda: _quantile_residuals(fitted, outcome, rng),
        "CWRES": lambda: np.nan,
        "NPDE": lambda: npde(outcome, fitted.simulate(outcome, n, rng), rng),
    }
    lacking: dict[str, NoSampler] = {}
    for name, compute in work.items():
        try:
            columns[name] = compute()
        except NoSampler as error:
            columns[name], lacking[name] = np.nan, error
    if lacking:
        warnings.warn(f"{outcome.name} has no {', '.join(lacking)}. {next(iter(lacking.values()))}", stacklevel=4)
    return pd.DataFrame(columns)


def _quantile_residuals(fitted: Fitted, outcome: Outcome, rng: np.random.Generator) -> np.ndarray:
    """Dunn and Smyth's: a standard normal draw between the normal scores of what the data say of the value."""
    shape, (low, high) = fitted.forward.shapes[outcome.rv.name], outcome.bounds

    def score(y: np.ndarray) -> np.ndarray:
        return outcome.rows(outcome.law.normal_score(fitted.individual, outcome.unrows(y, shape))[None])[0]

    # Just below the value, since a continuous law may have an atom, as a hurdle has at zero.
    start, out = score(np.where(low < high, low, low - 1e-300 - np.abs(low) * 1e-15)), score(high)
    if (wide := start < out - 1e-6).any():
        out[wide] = truncnorm.ppf(rng.uniform(1e-12, 1, wide.sum()), start[wide], out[wide])
    return out
