"""Predictions and residuals, a row for each observation."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import log_ndtr, ndtri_exp

from pymc_saem._util.checks import whole_number
from pymc_saem._util.seeds import RandomSeed
from pymc_saem.diagnostics.fitted import Fitted, generator
from pymc_saem.diagnostics.grouping import MAX_ROWS
from pymc_saem.diagnostics.linearisation import Linearisation, of_non_gaussian_effects
from pymc_saem.diagnostics.npde import npde
from pymc_saem.model.compat import Result
from pymc_saem.predictive import caveats
from pymc_saem.predictive.forward import NoSampler
from pymc_saem.predictive.outcomes import Outcome, Part

_SIMULATIONS = (100, 1000)  # the least and the most by default; 1,000 is what the authors of NPDE advise
_SIMULATED_VALUES = 50_000_000  # by default, which is 400 MB
_LEAST_FOR_EACH_ROW = 2  # simulations for each of a subject's rows, so that their covariance has full rank
_JUST_BELOW = 1e-15  # relative: a few units in the last place
_NARROW = 1e-6  # normal scores closer than this are those of a measured value
_LEAST_UNIFORM = 1e-12  # since zero would give an infinite residual


def residuals(
    idata: Result, model: pm.Model | None = None, *, n: int | None = None, random_seed: RandomSeed = None
) -> pd.DataFrame:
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
            ``(DV - IPRED) / sd`` for a Normal, and the quantile residual for any other distribution. It is
            randomised for discrete and for censored values.
        ``CWRES``
            For Normal and LogNormal values that are not censored, with independent subjects; otherwise NaN.
        ``NPDE``
            Standard normal under the model. For discrete values it is randomised, and not decorrelated.

        With crossed, tied or widely nested effects, the subjects are the levels of the largest grouping, and NPDE are
        given one conditional draw of the effects that they share.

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
    fitted = Fitted(idata, model)
    table, messages = residual_table(fitted, n, random_seed)
    caveats.warn(messages, stacklevel=2)
    return table


def residual_table(fitted: Fitted, n: int | None, random_seed: RandomSeed) -> tuple[pd.DataFrame, list[str]]:
    """The table, and why some of its columns are missing or cannot be trusted."""
    fitted.require_outcomes()
    rng = generator(fitted.idata, random_seed)
    n = _simulations(fitted, n)
    messages = []
    tables = []
    for outcome in fitted.outcomes:
        table, lacking = _rows(fitted, outcome, n, rng)
        tables.append(table)
        messages += lacking + fitted.caveats(outcome)
    table = pd.concat(tables, ignore_index=True)
    if fitted.tied:
        return table, messages
    linearisation = Linearisation(fitted)
    if len(linearisation.y):
        table.loc[linearisation.position, "CWRES"] = linearisation.weighted_residuals()
        messages += of_non_gaussian_effects(fitted, "CWRES", "They need not be standard normal. Rely on NPDE.")
    return table, messages


def _simulations(fitted: Fitted, n: int | None) -> int:
    subject = np.concatenate([outcome.subject for outcome in fitted.outcomes])
    longest = int(np.bincount(subject).max())
    if longest > MAX_ROWS:
        raise ValueError(f"One subject has {longest:,} observations, and the limit for residuals is {MAX_ROWS:,}.")
    if n is not None:
        return whole_number("n", n, _LEAST_FOR_EACH_ROW * longest)
    affordable = int(np.clip(_SIMULATED_VALUES // len(subject), *_SIMULATIONS))
    return max(affordable, 2 * _LEAST_FOR_EACH_ROW * longest)


def _rows(fitted: Fitted, outcome: Outcome, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, list[str]]:
    """An outcome's rows, as yet without CWRES; and a message if PyMC's lack of a sampler leaves columns empty."""
    columns: dict[str, object] = {
        "variable": outcome.join([np.full(len(part.kept), part.name, object) for part in outcome.parts]),
        "row": outcome.join([part.rows.row for part in outcome.parts]),
        "subject": fitted.reading.subject_axis[1][outcome.subject],
        "DV": outcome.y,
        "CENS": outcome.side,
    }
    work = {
        "PRED": lambda: fitted.prediction(outcome, fitted.typical),
        "IPRED": lambda: fitted.prediction(outcome, fitted.individual),
        "IWRES": lambda: _quantile_residuals(fitted, outcome, rng),
        "CWRES": lambda: np.nan,
        "NPDE": lambda: npde(outcome, fitted.simulate(outcome, n, rng, fitted.shared), rng),
    }
    lacking: dict[str, NoSampler] = {}
    for name, compute in work.items():
        try:
            columns[name] = compute()
        except NoSampler as error:
            columns[name] = np.nan
            lacking[name] = error
    reasons = list(lacking.values())[:1]
    return pd.DataFrame(columns), [f"{outcome.name} has no {', '.join(lacking)}. {reason}" for reason in reasons]


def _quantile_residuals(fitted: Fitted, outcome: Outcome, rng: np.random.Generator) -> np.ndarray:
    """Dunn and Smyth's: a standard normal draw between the normal scores of what the data say of the value."""
    low, high = outcome.limits.bounds(outcome.y)
    if outcome.observed.discrete:
        low = low - 1
    else:  # just below the value, since a continuous distribution may have an atom, as a hurdle has at zero
        low = np.where(low < high, low, low - np.finfo(float).tiny - _JUST_BELOW * np.abs(low))
    start = _normal_scores(fitted, outcome, low)
    residuals = _normal_scores(fitted, outcome, high)
    wide = start < residuals - _NARROW
    if wide.any():
        residuals[wide] = _normal_between(rng.uniform(_LEAST_UNIFORM, 1, wide.sum()), start[wide], residuals[wide])
    return residuals


def _normal_between(share: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Quantiles of a truncated standard normal, from the tail that keeps its digits. scipy.stats is slow to import."""
    sign = np.where(low > 0, -1, 1)
    log_mass = np.logaddexp(np.log1p(-share) + log_ndtr(sign * low), np.log(share) + log_ndtr(sign * high))
    return np.asarray(sign * ndtri_exp(log_mass))


def _normal_scores(fitted: Fitted, outcome: Outcome, y: np.ndarray) -> np.ndarray:
    """Of a value for each row, given the conditional modes."""

    def of_part(part: Part) -> np.ndarray:
        whole = np.full(fitted.forward.shapes[part.rv.name], np.nan)
        whole.flat[part.kept] = y[outcome.positions(part)]
        return fitted.distributions[part.rv.name].normal_score(fitted.individual, whole)[None]

    return outcome.gather(of_part)[0]
