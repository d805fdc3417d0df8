"""The figures that other tools report, at this fit's estimate."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm

from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.grouping import MAX_ROWS
from pymc_saem.diagnostics.linearisation import Linearisation, of_non_gaussian_effects
from pymc_saem.errors import ModelError, listed
from pymc_saem.integrate.covariance import BOUNDARY, ESTIMATED
from pymc_saem.integrate.laplace import expected_log_volume
from pymc_saem.methods.kinds import APPROXIMATE
from pymc_saem.model.compat import Result
from pymc_saem.results.labels import as_text, match_labels, quantity_labels
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.reopening import likelihood_kind

_LOG_TWO_PI = np.log(2 * np.pi)
_STEP = 1e-3  # in standard errors: central differences then err by about a millionth
_FLAT = 1e-9  # eigenvalues of the information below this share of the largest are the error of those differences
_SUBJECTS_FOR_SANDWICH = 5  # for each parameter: the scores' covariance is estimated from the subjects


@dataclass(frozen=True, eq=False)
class Approximations:
    """What `approximations` returns.

    Attributes
    ----------
    std_errors : pandas.DataFrame
        For each population quantity: ``estimate``, and the standard errors ``observed`` (the fit's own),
        ``linearised`` and ``sandwich``.
    objective : pandas.DataFrame
        ``log_likelihood`` and ``ofv``, in the rows ``importance_sampling``, ``laplace`` and ``foce``.
    notes : tuple of str
        Why a figure is missing or weak.
    """

    std_errors: pd.DataFrame
    objective: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        tables = self.std_errors.to_string(float_format="{:.4g}".format), self.objective.round(3).to_string()
        return "\n\n".join([*tables, *self.notes])


def approximations(idata: Result, model: pm.Model | None = None) -> Approximations:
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
    reading = fitted.reading
    if not np.isfinite(fitted.idata["fit"]["log_likelihood"].item()):
        raise ValueError("This fit was interrupted, and has no likelihood. Pass it as initvals to fit, to go on.")
    if reading.classes:
        raise ModelError(
            f"These approximations cannot sum out the latent classes {listed(reading.classes.names)}. Rely on the "
            "fit's own likelihood and standard errors."
        )
    fitted.require_same_data()
    linearisation = Linearisation(fitted)
    linearised = "FOCE and linearised standard errors"
    notes = []
    if not linearisation.complete:
        notes.append(f"{linearised} need Normal or LogNormal observations, none of them censored.")
    elif np.bincount(linearisation.subject).max() > MAX_ROWS:
        notes.append(f"{linearised} are limited to {MAX_ROWS:,} observations a subject.")
    usable = None if notes else linearisation
    figures = f"Laplace, {linearised}" if usable else "Laplace's figures"
    notes += of_non_gaussian_effects(fitted, figures, "Rely on the fit's own likelihood and standard errors.")
    if reading.subjects.count < _SUBJECTS_FOR_SANDWICH * len(reading.problem.free):
        notes.append(
            f"With fewer than {_SUBJECTS_FOR_SANDWICH} subjects for each parameter, sandwich standard errors are "
            "unreliable."
        )
    return Approximations(_std_errors(fitted, usable), _objective(fitted, usable), tuple(notes))


def _objective(fitted: Fitted, linearisation: Linearisation | None) -> pd.DataFrame:
    problem = fitted.reading.problem
    conditional = fitted.conditional
    peaks = problem.value(problem.theta, conditional.mean[:, :, None]).sum() + conditional.mean.size * _LOG_TWO_PI / 2
    expected = expected_log_volume(problem, problem.theta, conditional.mean).sum() if linearisation else np.nan
    approximate_fit = likelihood_kind(fitted.idata) in APPROXIMATE
    sampled = fitted.idata["fit"].get("sampled_log_likelihood" if approximate_fit else "log_likelihood", np.nan)
    log_likelihood = pd.Series(
        {
            "importance_sampling": float(sampled),
            "laplace": peaks + conditional.log_volume.sum(),
            "foce": peaks + expected,
        }
    )
    return pd.DataFrame({"log_likelihood": log_likelihood, "ofv": -2 * log_likelihood - _omitted_constant(fitted)})


def _omitted_constant(fitted: Fitted) -> float:
    """What NONMEM's OFV leaves out of -2 log-likelihood."""
    constant = 0.0
    for outcome in fitted.outcomes:
        measured = outcome.y[outcome.side == 0]
        if outcome.observed.normal or outcome.observed.family == "MvNormalRV":
            constant += len(measured) * _LOG_TWO_PI
        if outcome.observed.logged:
            constant += 2 * np.log(measured).sum()
    return constant


def _std_errors(fitted: Fitted, linearisation: Linearisation | None) -> pd.DataFrame:
    fit = fitted.idata["fit"]
    problem = fitted.reading.problem
    quantities = Quantities(fitted.reading)
    order = match_labels(map(as_text, fit["parameter"].values), map(as_text, fitted.reading.labels))
    covariance = fit["unconstrained_covariance"].values[np.ix_(order, order)]
    sd = np.sqrt(covariance.diagonal())
    slope = quantities.jacobian(problem.full_theta, np.where(problem.full_bounded | ~(sd > 0), 1, sd))

    scores = fit["subject_score"].values[:, order]
    scores = scores - scores.mean(0)  # with priors, or without refinement, they do not add up to zero
    sandwich = np.square(scores @ covariance @ slope.T).sum(0)

    linearised = np.full(len(slope), np.nan)
    inside = (fit["parameter_status"].values[order] != BOUNDARY) & (sd > 0)
    if linearisation and inside.any():
        steps = np.diag(_STEP * np.where(problem.full_bounded, np.minimum(sd, 1), sd))[:, inside]
        turned = slope @ steps
        inverse = np.linalg.pinv(linearisation.information(steps[problem.free]), _FLAT, hermitian=True)
        linearised = np.einsum("qi,ij,qj->q", turned, inverse, turned)

    labels = quantity_labels(fitted.idata)
    own = match_labels(map(as_text, quantities.labels), map(as_text, labels))
    variances = {"observed": fit["covariance"].values.diagonal()}
    for name, values in {"linearised": linearised, "sandwich": sandwich}.items():
        variances[name] = np.where(own >= 0, values[own], np.nan)
    estimated = fit["quantity_status"].values == ESTIMATED
    errors = {name: np.sqrt(np.where(estimated, values, np.nan)) for name, values in variances.items()}
    return pd.DataFrame({"estimate": fit["quantity_estimate"].values} | errors, labels)
