"""Tests of hypotheses, and the comparison of fits."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from pymc_saem._util.checks import one_of
from pymc_saem._util.frozen import frozen
from pymc_saem.errors import ConvergenceWarning, listed
from pymc_saem.methods.kinds import APPROXIMATE, DESCRIPTIONS
from pymc_saem.model.compat import Result, is_result
from pymc_saem.results.fingerprint import same_data
from pymc_saem.results.labels import natural_values, positions, quantity_labels
from pymc_saem.results.reopening import likelihood_kind, recorded, require_fit
from pymc_saem.results.scales import Scales

_CRITERIA = ("aic", "bic", "bicc")
_SINGULAR = 1e-9  # an eigenvalue of a correlation matrix below this is rounding error
# A reduced model may seem the better one by noise: up to so many Monte Carlo errors, and what an optimiser leaves.
_NOISE_ERRORS = 5
_OPTIMISER_SLACK = 0.1


@frozen
class WaldTest:
    """What `wald_test` returns."""

    statistic: float
    df: int
    pvalue: float


@frozen
class LikelihoodRatioTest:
    """What `likelihood_ratio_test` returns."""

    statistic: float
    df: int
    pvalue: float
    mcse: float  # of the statistic
    boundary: bool  # whether the p-value is from the mixture of chi-square distributions


def wald_test(idata: Result, names: str | Sequence[str], value: ArrayLike = 0.0) -> WaldTest:
    """Test jointly that some population quantities have given values.

    The test is made on the scale of the intervals in `summary`, so the two agree.

    Parameters
    ----------
    idata
        The result of `fit`.
    names
        Variables, or elements such as ``"beta[age]"``. To test a contrast, make it a `pymc.Deterministic`.
    value
        Under the null hypothesis: one number, or one for each element.

    Returns
    -------
    WaldTest
        With the chi-square ``statistic``, its ``df`` and the ``pvalue``.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    >>> pymc_saem.wald_test(idata, "mean", 3.0).pvalue < 0.001
    True
    """
    require_fit(idata)
    fit = idata["fit"]
    which = positions(idata, names, "names")
    if not len(which):
        raise ValueError("names is empty. Give at least one population quantity.")
    _check_finished({"the fit": idata})
    labels = np.array(quantity_labels(idata))[which]
    status = fit["quantity_status"].values[which]
    lacking = [f"{label} ({why})" for label, why in zip(labels, status, strict=True) if why != "estimated"]
    if lacking:
        raise ValueError(f"No standard error for {listed(lacking)}. Leave them out, or use likelihood_ratio_test.")

    low = fit["lower_bound"].values[which]
    high = fit["upper_bound"].values[which]
    null = _null_values(value, labels, low, high)
    edge = (null == low) | (null == high)
    if edge.any():
        warnings.warn(
            f"The value tested is a bound of {listed(labels[edge])}, where Wald's test is unreliable. "
            "Use likelihood_ratio_test.",
            stacklevel=2,
        )

    # A bound is infinitely far away on the unbounded scale, so it is tested on the natural one.
    estimate = natural_values(idata)[which]
    scales = Scales(estimate, np.where(edge, -np.inf, low), np.where(edge, np.inf, high))
    covariance = fit["covariance"].values[np.ix_(which, which)]
    error = np.sqrt(covariance.diagonal())
    z = (scales.forward(estimate) - scales.forward(null)) / (scales.slope * error)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / error / error[:, None])
    if eigenvalues[0] < _SINGULAR:
        raise ValueError(f"Some of {listed(labels)} are functions of the others. Name each one once.")
    statistic = float(np.square(z @ eigenvectors) @ (1 / eigenvalues))
    return WaldTest(statistic, len(which), _tail(len(which), statistic))


def _null_values(value: ArrayLike, labels: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The values to test, checked against the quantities' number and range."""
    null = np.ravel(np.asarray(value, float))
    if len(null) not in (1, len(labels)) or not np.isfinite(null).all():
        raise ValueError(f"value must be one finite number, or one for each of {listed(labels)}; not {value!r}.")
    outside = (null < low) | (null > high)
    if outside.any():
        raise ValueError(f"value is outside the range of {listed(labels[outside])}.")
    return null


def likelihood_ratio_test(
    full: Result, reduced: Result, *, boundary: bool | None = None, check_data: bool = True
) -> LikelihoodRatioTest:
    """Test a model against a special case of it. That the two are nested is not checked.

    Parameters
    ----------
    full, reduced
        Results of `fit` on the same data.
    boundary
        Whether ``reduced`` puts a variance at zero. The p-value is then from an equal mixture of chi-square
        distributions with ``df - 1`` and ``df`` degrees of freedom: right for one variance, with its covariances, and
        conservative for several. By default, true if ``reduced`` has fewer random effects or fixes a parameter at its
        bound.
    check_data
        Refuse fits of different data. A `pymc.Potential` does not say which arrays are the response, so two models
        with different time-varying covariates need False.

    Returns
    -------
    LikelihoodRatioTest
        With ``statistic``, ``df``, ``pvalue``, the statistic's Monte Carlo error ``mcse``, and ``boundary``.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     full = pymc_saem.fit(progressbar=False)
    ...     reduced = pymc_saem.fit(fixed={"omega": 0}, progressbar=False)
    >>> test = pymc_saem.likelihood_ratio_test(full, reduced)
    >>> test.df, test.boundary, test.pvalue < 0.05
    (1, True, True)
    """
    _check_comparable({"full": full, "reduced": reduced}, check_data)
    large = full["fit"]
    small = reduced["fit"]
    df = int(large["n_parameters"]) - int(small["n_parameters"])
    if df < 1:
        raise ValueError(
            f"full has {int(large['n_parameters'])} estimated parameters and reduced has {int(small['n_parameters'])}. "
            "Pass the larger model first. For models that are not nested, use compare."
        )
    statistic = 2 * (float(large["log_likelihood"]) - float(small["log_likelihood"]))
    mcse = 2 * float(np.hypot(float(large["log_likelihood_mcse"]), float(small["log_likelihood_mcse"])))
    if statistic < -_NOISE_ERRORS * mcse - _OPTIMISER_SLACK:
        warnings.warn(
            f"The log-likelihood of reduced is higher by {-statistic / 2:.3g}: the models are not nested, or full is "
            "at a local optimum. Fit it again with initvals=reduced or with several starts.",
            ConvergenceWarning,
            stacklevel=2,
        )
    statistic = max(statistic, 0.0)
    if boundary is None:
        in_full, in_reduced = (count_variances(fit, fit["unconstrained"].values) for fit in (large, small))
        boundary = in_full > in_reduced
    boundary = bool(boundary)
    return LikelihoodRatioTest(statistic, df, ratio_pvalue(statistic, df, boundary), mcse, boundary)


def compare(fits: Mapping[Hashable, Result], *, criterion: str = "bicc", check_data: bool = True) -> pd.DataFrame:
    """Rank fits of the same data by an information criterion, the best first.

    Parameters
    ----------
    fits
        Results of `fit`, by name.
    criterion
        ``"aic"``, ``"bic"`` or ``"bicc"``.
    check_data
        As in `likelihood_ratio_test`.

    Returns
    -------
    pandas.DataFrame
        A row for each fit: ``n_parameters``, ``log_likelihood``, ``log_likelihood_mcse``, the three criteria,
        ``delta`` (the chosen one less the best), its Monte Carlo error ``delta_mcse``, and ``converged``.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     pooled = pymc_saem.fit(fixed={"omega": 0}, progressbar=False)
    ...     mixed = pymc_saem.fit(progressbar=False)
    >>> list(pymc_saem.compare({"pooled": pooled, "mixed": mixed}).index)
    ['mixed', 'pooled']
    """
    one_of("criterion", criterion, _CRITERIA)
    if not isinstance(fits, Mapping) or not fits or is_result(fits):  # a result is a Mapping too
        raise TypeError("compare takes a dict from names to results of pymc_saem.fit.")
    _check_comparable(fits, check_data)
    columns = ("n_parameters", "log_likelihood", "log_likelihood_mcse", *_CRITERIA, "converged")
    rows = [[idata["fit"][column].item() for column in columns] for idata in fits.values()]
    table = pd.DataFrame(rows, index=list(fits), columns=columns).sort_values(criterion, kind="stable")
    noise = table["log_likelihood_mcse"].to_numpy()
    table.insert(len(columns) - 1, "delta", table[criterion] - table[criterion].iloc[0])
    table.insert(len(columns), "delta_mcse", np.append(0, 2 * np.hypot(noise[1:], noise[0])))
    return table


def ratio_pvalue(statistic: float, df: int, boundary: bool) -> float:
    """With a variance on its bound, the distribution is an equal mixture of two chi-squares."""
    return (_tail(df, statistic) + _tail(df - boundary, statistic)) / 2


def _tail(df: int, statistic: float) -> float:
    """P(chi-square >= statistic). With no degrees of freedom all its mass is at zero."""
    return float(chdtrc(df, statistic)) if df else float(statistic <= 0)


def count_variances(fit: xr.Dataset, unconstrained: np.ndarray) -> int:
    """Only differences between fits mean anything. A value fixed at its bound is infinite when unconstrained."""
    return int(fit.attrs["n_variances"]) - int(np.isinf(unconstrained).sum())


def _check_finished(fits: Mapping[Hashable, Result], stacklevel: int = 3) -> None:
    """Refuse a fit with no likelihood, and warn of one that did not converge."""
    for name, idata in fits.items():
        fit = idata["fit"]
        if not np.isfinite(fit["log_likelihood"]):
            raise ValueError(f"There is no likelihood for {name}. {fit['status'].item()}")
        if not fit["converged"]:
            message = f"The figures of {name} cannot be trusted. {fit['status'].item()}"
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def _check_comparable(fits: Mapping[Hashable, Result], check_data: bool) -> None:
    """Refuse fits whose likelihoods do not measure the same thing."""
    for name, idata in fits.items():
        if recorded(idata)["priors"]:
            raise ValueError(f"{name} was fitted with priors=True, so it does not maximise the likelihood.")
    check_same_kind(fits)
    if check_data:
        for one, other in combinations(fits, 2):
            _check_same_data(f"{one} and {other}", fits[one]["fit"], fits[other]["fit"])
    _check_finished(fits, stacklevel=4)


def check_same_kind(fits: Mapping[Hashable, Result]) -> None:
    """The error of an approximation would pass for a difference between the models."""
    kinds = {name: likelihood_kind(idata) for name, idata in fits.items()}
    for one, other in combinations(kinds, 2):
        pair = {kinds[one], kinds[other]}
        if len(pair) > 1 and not pair.isdisjoint(APPROXIMATE):
            raise ValueError(
                f"The log-likelihoods of {one} ({DESCRIPTIONS[kinds[one]]}) and {other} ({DESCRIPTIONS[kinds[other]]}) "
                "are of different kinds, so they cannot be compared. Fit both with the same method; initvals takes an "
                "earlier result."
            )


def _check_same_data(names: str, one: xr.Dataset, other: xr.Dataset) -> None:
    if not same_data(one.attrs["data_fingerprint"], other.attrs["data_fingerprint"]):
        raise ValueError(
            f"{names} are fits of different data ({int(one['n_observations'])} and {int(other['n_observations'])} "
            "observations), so their likelihoods cannot be compared. Fit both to the same rows, in the same units; use "
            "pm.LogNormal in place of taking logarithms. If they differ only in the covariates of a Potential, pass "
            "check_data=False."
        )
