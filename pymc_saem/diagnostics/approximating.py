"""The figures that other tools report, at this fit's estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.grouping import MAX_ROWS
from pymc_saem.diagnostics.linearisation import Linearisation
from pymc_saem.errors import ModelError
from pymc_saem.integrate.covariance import BOUNDARY, ESTIMATED
from pymc_saem.model.compat import Result, result_groups
from pymc_saem.results.fingerprint import fingerprint, same_data
from pymc_saem.results.quantities import Quantities

_LOG_TWO_PI = np.log(2 * np.pi)
_STEP = 1e-3  # in standard errors
_NORMAL = ("NormalRV", "LogNormalRV", "MvNormalRV")


@dataclass(frozen=True, eq=False)
class Approximations:
    """What `approximations` returns.

    Attributes
    ----------
    std_errors : pandas.DataFrame
        For each population quantity: ``estimate``, and the standard errors ``observed`` (the fit's own),
        ``linearised`` and ``sandwich``.
    objective : pandas.DataFrame
        ``log_likelihood`` and ``ofv``, in the rows ``importance_sampling`` (the fit's own), ``laplace`` and ``foce``.
    notes : tuple of str
        Why a figure is missing or weak.
    """

    std_errors: pd.DataFrame
    objective: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        tables = self.std_errors.to_string(float_format="{:.4g}".format), self.objective.round(3).to_string()
        return "\n\n".join([*tables, *self.notes])


def approximations(idata: Result, model: Any = None) -> Approximations:
    """Give the standard errors and objective function values that NONMEM, Monolix and nlmixr2 would.

    All are taken at this fit's estimate, and not at the optimum of each approximation. The objective function value
    (OFV) is in NONMEM's convention: -2 log-likelihood, less log(2π) for each normal observation that is not censored,
    with log-normal ones taken as normal logarithms. FOCE is with interaction.

    Parameters
    ----------
    idata
        The result of `fit`.
    model
        The fitted model, with the data that it was fitted to. By default the one in context.

    Returns
    -------
    Approximations
        With the DataFrames ``std_errors`` and ``objective``, and ``notes``. FOCE and the linearised standard errors
        are NaN unless all observations are Normal or LogNormal, and none is censored.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     others = pymc_saem.approximations(pymc_saem.fit(progressbar=False))
    >>> round(float(others.objective.loc["foce", "ofv"]), 1)
    -1.6
    """
    return approximate(Fitted(idata, model))


def approximate(fitted: Fitted) -> Approximations:
    reading, fit = fitted.reading, result_groups(fitted.idata)["fit"]
    if not np.isfinite(fit["log_likelihood"].item()):
        raise ValueError("This fit was interrupted, and has no likelihood. Pass it as initvals to fit, to go on.")
    require_same_data(fitted)
    linearisation, notes = Linearisation(fitted), []
    if not linearisation.complete:
        notes.append(
            "FOCE and linearised standard errors need Normal or LogNormal observations, none of them censored."
        )
    elif np.bincount(linearisation.subject).max() > MAX_ROWS:
        notes.append(f"FOCE and linearised standard errors are limited to {MAX_ROWS:,} observations a subject.")
    linear = None if notes else linearisation
    if linear and any(fitted.laws[name].kind not in _NORMAL for name in fitted.effects):
        notes.append(
            "FOCE and linearised standard errors replace each random effect's law by a normal one at its mode."
        )
    if reading.subjects.count < 5 * len(reading.problem.free):
        notes.append("With fewer than five subjects for each parameter, sandwich standard errors are unreliable.")
    return Approximations(_std_errors(fitted, linear), _objective(fitted, linear), tuple(notes))


def require_same_data(fitted: Fitted) -> None:
    fit = fitted.idata["fit"]
    same = same_data(fit.attrs["data_fingerprint"], fingerprint(fitted.reading))
    for name, then in result_groups(fitted.idata).get("constant_data", {}).items():
        if name in fitted.model.named_vars:
            same &= np.array_equal(fitted.reading.tracer(fitted.model[name]), then.values, equal_nan=True)
    if not same or fitted.reading.subjects.count != fit["n_subjects"].item():
        raise ModelError("The model's data are not those of the fit. Set them back with pm.set_data, or fit again.")


def _objective(fitted: Fitted, linear: Linearisation | None) -> pd.DataFrame:
    problem, law = fitted.reading.problem, fitted.conditional
    peaks = problem.value(problem.theta, law.mean[:, :, None]).sum() + law.mean.size * _LOG_TWO_PI / 2
    values = {
        "importance_sampling": fitted.idata["fit"]["log_likelihood"].item(),
        "laplace": peaks + law.log_volume.sum(),
        "foce": peaks + linear.log_volumes().sum() if linear else np.nan,
    }
    constant = 0.0
    for outcome in fitted.outcomes if fitted.data else ():
        if outcome.law.kind in _NORMAL:
            y = outcome.y[outcome.side == 0]
            constant += len(y) * _LOG_TWO_PI + (2 * np.log(y).sum() if outcome.law.logged else 0)
    log_likelihood = pd.Series(values)
    return pd.DataFrame({"log_likelihood": log_likelihood, "ofv": -2 * log_likelihood - constant})


def _std_errors(fitted: Fitted, linear: Linearisation | None) -> pd.DataFrame:
    fit, problem, quantities = fitted.idata["fit"], fitted.reading.problem, Quantities(fitted.reading)
    order = pd.Index(fit["parameter"].values).get_indexer(fitted.reading.labels)
    covariance = fit["unconstrained_covariance"].values[np.ix_(order, order)]
    sd = np.sqrt(covariance.diagonal())
    slope = quantities.jacobian(problem.full_theta, np.where(problem.full_bounded | ~(sd > 0), 1, sd))
    scores = fit["subject_score"].values[:, order]
    # With priors, or without refinement, the scores do not add up to zero.
    sandwich = np.square((scores - scores.mean(0)) @ covariance @ slope.T).sum(0)
    linearised = np.full(len(slope), np.nan)
    inside = (fit["parameter_status"].values[order] != BOUNDARY) & (sd > 0)
    if linear and inside.any():
        steps = np.diag(_STEP * np.where(problem.full_bounded, np.minimum(sd, 1), sd))[:, inside]
        turned = slope @ steps
        inverse = np.linalg.pinv(linear.information(steps[problem.free]), 1e-9, hermitian=True)
        linearised = np.einsum("qi,ij,qj->q", turned, inverse, turned)
    labels = [str(label) for label in fit["quantity"].values]
    variances = pd.DataFrame({"linearised": linearised, "sandwich": sandwich}, quantities.labels).reindex(labels)
    variances.insert(0, "observed", fit["covariance"].values.diagonal())
    table = np.sqrt(variances.loc[fit["quantity_status"].values == ESTIMATED]).reindex(labels)
    table.insert(0, "estimate", fit["quantity_estimate"].values)
    return table
