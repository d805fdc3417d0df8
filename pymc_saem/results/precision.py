"""How firmly the data hold the estimates: their correlations, and the subjects that move them most."""

import numpy as np
import pandas as pd

from pymc_saem.integrate.covariance import ESTIMATED, UNIDENTIFIED
from pymc_saem.model.compat import Result, result_groups
from pymc_saem.results.labels import quantity_labels

DISTANCE = "cook_distance"


def with_errors(idata: Result, which: np.ndarray) -> np.ndarray:
    """Those of some quantities' positions that have a standard error."""
    fit = idata["fit"]
    known = (fit["quantity_status"].values == ESTIMATED) & (fit["covariance"].values.diagonal() > 0)
    return np.asarray(which[known[which]])


def correlations(idata: Result, which: np.ndarray) -> pd.DataFrame:
    """Of the estimates of some quantities, which have standard errors."""
    labels = np.array(quantity_labels(idata), object)[which]
    return pd.DataFrame(_correlation(idata["fit"]["covariance"].values[np.ix_(which, which)]), labels, labels)


def condition_number(idata: Result) -> float:
    """The largest eigenvalue of the estimates' correlation matrix over the smallest.

    It is of the vector that was optimised, which has no constraint to make it singular. Taking a parameter's logarithm
    does not change a correlation by the delta method.
    """
    _, covariance = _inside(idata)
    if not len(covariance):
        return np.nan
    eigenvalues = np.linalg.eigvalsh(_correlation(covariance))
    flat = (idata["fit"]["parameter_status"].values == UNIDENTIFIED).any()
    return np.inf if flat or eigenvalues[0] <= 0 else float(eigenvalues[-1] / eigenvalues[0])


def why_no_influence(idata: Result) -> str | None:
    inside, _ = _inside(idata)
    if not inside.any():
        return "No parameter has a standard error, so the subjects' influence cannot be measured."
    if not np.isfinite(idata["fit"]["subject_score"].values[:, inside]).all():
        return "The subjects share random effects, so none has a score of its own to measure its influence."
    return None


def influence(idata: Result, which: np.ndarray) -> pd.DataFrame:
    """Cook's distance of each subject; and how far each quantity moves without it, in its standard errors.

    Without a subject the score at the estimate is minus that subject's. One Newton step is taken from there, with the
    information less an average subject's share.
    """
    reason = why_no_influence(idata)
    if reason:
        raise ValueError(reason)
    fit = idata["fit"]
    inside, covariance = _inside(idata)
    scores = fit["subject_score"].values[:, inside]
    scores = scores * len(scores) / (len(scores) - 1)
    steps = -scores @ covariance
    columns = [-(steps * scores).sum(1) / len(covariance)]
    names = [DISTANCE]
    if "variability" in result_groups(idata):  # the first release did not keep the slopes
        slopes = idata["variability"]["jacobian"].values[np.ix_(which, inside)]
        columns += list(slopes @ steps.T / np.sqrt(fit["covariance"].values.diagonal()[which, None]))
        names += list(np.array(quantity_labels(idata), object)[which])
    [subjects] = fit["subject_log_likelihood"].dims
    table = pd.DataFrame(np.transpose(columns), fit[subjects].to_index(), names)
    return table.iloc[np.argsort(-columns[0], kind="stable")]


def _inside(idata: Result) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the unconstrained parameters that have standard errors, and their covariance."""
    fit = idata["fit"]
    covariance = fit["unconstrained_covariance"].values
    inside = (fit["parameter_status"].values == ESTIMATED) & (covariance.diagonal() > 0)
    return inside, covariance[np.ix_(inside, inside)]


def _correlation(covariance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(covariance.diagonal())
    return np.asarray(np.clip(covariance / sd / sd[:, None], -1, 1))
