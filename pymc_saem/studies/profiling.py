"""Profile-likelihood intervals."""

import warnings
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_saem._util.checks import probability
from pymc_saem._util.files import FilePath
from pymc_saem._util.seeds import RandomSeed
from pymc_saem.core.executors import Job
from pymc_saem.errors import ConvergenceWarning, ModelError, listed
from pymc_saem.integrate.covariance import ESTIMATED
from pymc_saem.model.compat import Result
from pymc_saem.results.labels import positions
from pymc_saem.results.scales import Scales
from pymc_saem.studies import refit
from pymc_saem.studies.base import ROUNDING, Base, Names
from pymc_saem.studies.journal import Record
from pymc_saem.studies.refit import CONVERGED, Refit
from pymc_saem.studies.study import Execution, Study, warn_of_failures
from pymc_saem.studies.walk import Axis, Peak, walk

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure

_SIDES = {"lower": -1, "upper": 1}
_MAX_PANELS = 60
_PRECISION = 1.0  # that of a fit, since a limit rests on a small difference of log-likelihoods

# A deviance below zero shows a higher maximum only if it is beyond what the optimiser and the sampling can miss.
_OPTIMISER_SLACK = 0.1
_MONTE_CARLO_SLACK = 10  # standard errors of the log-likelihood

# The first step of a parameter that has no standard error is one for a logarithm or logit, and otherwise:
_RELATIVE_STEP = 0.1
_LEAST_STEP = 0.01

Limits = dict[tuple[int, str], Record]  # what `walk` found, by the position of a quantity and the side


@dataclass(frozen=True, eq=False)
class Profile:
    """The result of `profile`.

    Attributes
    ----------
    summary
        A row for each quantity: ``estimate``, ``ci_lower``, ``ci_upper`` and ``status``. A limit is the quantity's own
        bound, or infinite, if the data exclude nothing on that side. It is NaN if its fits failed.
    points
        A row for each point of each profile: ``quantity``, ``value`` and ``deviance``, which is twice the fall of the
        log-likelihood from its maximum.
    ci_prob
        The coverage of the intervals.
    random_seed
        The seed that repeats the study.
    """

    summary: pd.DataFrame
    points: pd.DataFrame
    ci_prob: float
    random_seed: int

    def __repr__(self) -> str:
        table = self.summary.to_string(float_format="{:.4g}".format)
        return f"{table}\n\n{100 * self.ci_prob:g}% profile-likelihood intervals."

    def plot(self) -> "Figure":
        """Draw each profile, with the threshold and the limits. Returns a Matplotlib figure."""
        from pymc_saem.studies.profile_plot import draw

        if len(self.summary) > _MAX_PANELS:
            raise ValueError(f"A figure holds at most {_MAX_PANELS} profiles. Choose some with var_names.")
        return draw(self.summary, self.points, _root_threshold(self.ci_prob) ** 2)


def profile(
    idata: Result,
    model: pm.Model | None = None,
    *,
    var_names: Names | None = None,
    ci_prob: float = 0.95,
    checkpoint: FilePath | None = None,
    cores: int | None = None,
    client: "Client | None" = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Profile:
    """Find confidence intervals from the profile likelihood.

    An interval holds the values that a likelihood-ratio test would not reject, with all else estimated again.

    Parameters
    ----------
    idata, model
        The result of `fit`, and its model; by default the one in context.
    var_names
        Population variables, Deterministics of them, or elements such as ``"beta[age]"``. By default, all.
    ci_prob
        The coverage of the intervals.
    checkpoint, cores, client, random_seed, progressbar
        As in `bootstrap`. Each limit is one job.

    Returns
    -------
    Profile
        With ``summary``, ``points`` and ``plot()``.

    Warns
    -----
    ConvergenceWarning
        If a limit was not found, or a higher likelihood than the fit's was.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    ...     result = pymc_saem.profile(idata, var_names="mean", cores=1, random_seed=1, progressbar=False)
    >>> result.summary.loc["mean", ["ci_lower", "ci_upper"]].astype(float).round(1).tolist()
    [3.7, 6.3]
    """
    ci_prob = probability("ci_prob", ci_prob)
    base = Base(idata, model)
    base.require_own_data()
    chosen = _chosen(base, var_names)
    twin = _twins(base)
    execution = Execution(checkpoint, cores, client, random_seed, progressbar)
    with Study("profile", [base], {"ci_prob": ci_prob}, _PRECISION, execution) as study:
        peak = _peak(study, base)
        estimate = base.quantities(peak.full_theta[:, None])[:, 0]
        limits = _limits(study, base, peak, estimate, twin[chosen].tolist(), _root_threshold(ci_prob))
    warn_of_failures((record["status"] for record in limits.values()), "limits", "They are NaN in the summary.")
    summary, points = _tables(base, estimate, {(k, side): limits[twin[k], side] for k in chosen for side in _SIDES})

    best = points.loc[points["deviance"].idxmin()]
    if best["deviance"] < -_OPTIMISER_SLACK - _MONTE_CARLO_SLACK * float(base.fit["log_likelihood_mcse"]):
        message = (
            f"The log-likelihood is higher by {-best['deviance'] / 2:.3g} at {best['quantity']} = {best['value']:.4g}, "
            "so the fit is at a local maximum and the intervals are wrong. Fit again with initvals near that value."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Profile(summary, points, ci_prob, study.seed)


def _limits(study: Study, base: Base, peak: Peak, estimate: np.ndarray, quantities: list[int], z: float) -> Limits:
    """Walk to both limits of each quantity, once however often it is listed."""
    lower, upper = base.bounds
    wanted = [(k, side) for k in dict.fromkeys(quantities) for side in _SIDES]

    def job(j: int) -> Job:
        k, side = wanted[j]
        axis = Axis(base.quantities.evaluation, k, Scales(estimate[k], lower[k], upper[k]), base.bound_sides[k])
        return partial(walk, axis, _SIDES[side], peak, z, study.stream(1, k, int(side == "upper")))

    # The value in the key keeps a checkpoint from serving a Deterministic that has been redefined.
    keys = [f"{side} {k} {base.quantities.labels[k]} {estimate[k]:.9g}" for k, side in wanted]
    return dict(zip(wanted, study.run("Profile limits", keys, job, lambda _, record: record), strict=True))


def _tables(base: Base, estimate: np.ndarray, limits: Limits) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The summary and the points of `Profile`."""
    lower, upper = base.bounds
    rows = {}
    points = []
    for k in dict.fromkeys(k for k, _ in limits):
        label = base.quantities.labels[k]
        low = limits[k, "lower"]
        high = limits[k, "upper"]
        notes = [*_notes("lower", low, lower[k]), *_notes("upper", high, upper[k])]
        reported = {-1: lower[k], 0: estimate[k], 1: upper[k]}[base.bound_sides[k]]
        rows[label] = reported, low["limit"], high["limit"], ", ".join(notes) or CONVERGED
        values = [*low["values"][::-1], estimate[k], *high["values"]]
        deviances = [*low["deviances"][::-1], 0, *high["deviances"]]
        points += [(label, *point) for point in zip(values, deviances, strict=True)]
    summary = pd.DataFrame(rows.values(), list(rows), ["estimate", "ci_lower", "ci_upper", "status"])
    return summary, pd.DataFrame(points, columns=["quantity", "value", "deviance"])


def _notes(side: str, record: Record, bound: float) -> list[str]:
    if record["status"] != CONVERGED:
        return [f"{side} limit failed: {record['status']}"]
    return [f"no {side} limit"] if record["limit"] == bound else []


def _root_threshold(ci_prob: float) -> float:
    return NormalDist().inv_cdf((1 + ci_prob) / 2)


def _chosen(base: Base, var_names: Names | None) -> np.ndarray:
    # The names are the model's, not the fit's, so that a Deterministic can be added after fitting.
    names = xr.Dataset(
        {"quantity_variable": ("quantity", base.quantities.variables)}, {"quantity": base.quantities.labels}
    )
    asked = base.reported if var_names is None else positions({"fit": names}, var_names, "var_names")
    chosen = np.array([k for k in dict.fromkeys(asked.tolist()) if k in base.reported], int)
    if not len(chosen):
        held = listed([base.quantities.labels[k] for k in asked]) or "nothing"
        raise ModelError(f"There is no estimated quantity to profile: asked for {held}, which the fit did not move.")
    return chosen


def _twins(base: Base) -> np.ndarray:
    """For each quantity, the first that is the same function of θ, as a correlation matrix's two halves are."""
    values = base.scattered
    same = np.isclose(values[:, None], values, rtol=ROUNDING, atol=0).all(2) | np.eye(len(values), dtype=bool)
    return np.asarray(same.argmax(1))


def _peak(study: Study, base: Base) -> Peak:
    """The maximum is found again, since every deviance is measured from it."""
    problem = study.fitter.problem

    def digest(_: int, found: Refit) -> Record:
        if not found.maximised or found.information is None:
            raise ValueError(f"A profile needs the likelihood's maximum, but the fit ends as: {found.status}.")
        # A parameter at a bound, or along a ridge, has no variance: give it the scale of its first step.
        restart = study.fitter.restart(found, problem.free)
        vague = (found.information.status != ESTIMATED) | (restart != found.full_theta)[problem.free]
        first_step = np.where(problem.bounded, 1, _RELATIVE_STEP * np.abs(restart[problem.free]) + _LEAST_STEP)
        covariance = np.where(vague | vague[:, None], np.diag(first_step**2), found.information.covariance)
        return {"theta": found.full_theta, "restart": restart, "value": found.log_likelihood, "covariance": covariance}

    job = partial(refit.varied, problem.full_theta, problem.free, study.stream(0))
    [top] = study.run("Maximum", ["maximum"], lambda _: job, digest)
    return Peak(np.array(top["theta"]), np.array(top["restart"]), top["value"], np.array(top["covariance"]))
