"""The table of estimates."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pymc_saem._util.checks import probability
from pymc_saem.errors import listed
from pymc_saem.methods.kinds import CORRECTED, DESCRIPTIONS, SAMPLED
from pymc_saem.model.compat import Result
from pymc_saem.results.labels import natural_values, positions, quantity_labels
from pymc_saem.results.reopening import likelihood_kind, recorded
from pymc_saem.results.scales import Scales

_MOST_NAMES = 20  # in a footnote
_MOST_ROWS = 100  # a larger Deterministic would bury the parameters, and is shown only if named
_LINE_WIDTH = 110  # of a printed footnote: about that of the table
_WHOLE_FROM = 1e3  # from here, four significant digits leave none after the point
_WHOLE_BELOW = 1e7  # from here, an exponent is easier to read than a row of digits
_LIKELIHOOD = ("log_likelihood", "log_likelihood_mcse", "aic", "bic", "bicc")
_FIGURES = (*_LIKELIHOOD, "n_parameters", "n_subjects", "n_observations", "converged", "status")


def summary(idata: Result, var_names: str | Sequence[str] | None = None, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """Tabulate the population estimates.

    Parameters
    ----------
    idata
        The result of `fit`.
    var_names
        Variables, or elements such as ``"beta[age]"``. By default all, less each Deterministic that has a value for
        each subject, or over 100 values.
    ci_prob
        The coverage of the confidence intervals. Each is formed on the scale where its quantity has no bounds.

    Returns
    -------
    pandas.DataFrame
        A row for each element, with ``estimate``, ``std_error``, ``rse_percent``, ``ci_lower``, ``ci_upper``,
        ``shrinkage_percent`` (beside the sd or variance of a random effect) and ``status``. Printing it also shows the
        log-likelihood, the information criteria and the fit's notes, which are in its ``attrs``.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     idata = pymc_saem.fit(progressbar=False)
    >>> round(float(pymc_saem.summary(idata).loc["mean", "std_error"]), 1)
    0.5
    """
    record = recorded(idata)
    ci_prob = probability("ci_prob", ci_prob)
    fit = idata["fit"]
    estimate = natural_values(idata)
    status = fit["quantity_status"].values
    error = np.where(status == "fixed", np.nan, np.sqrt(fit["covariance"].values.diagonal()))
    lower, upper = Scales(estimate, fit["lower_bound"].values, fit["upper_bound"].values).interval(error, ci_prob)
    columns = {
        "estimate": estimate,
        "std_error": error,
        "rse_percent": 100 * error / np.where(estimate == 0, np.nan, np.abs(estimate)),
        "ci_lower": lower,
        "ci_upper": upper,
        "shrinkage_percent": 100 * fit["quantity_shrinkage"].values,
        "status": status.astype(str),
    }
    names = _shown(idata, record["population"]) if var_names is None else var_names
    table = Summary(columns, index=quantity_labels(idata)).iloc[positions(idata, names, "var_names")]
    effects = map(str, fit["random_effect"].values)
    table.attrs = {
        **{name: fit[name].item() for name in _FIGURES},
        "likelihood_kind": likelihood_kind(idata),
        "ci_prob": float(ci_prob),
        "integrated": list(record["random_effects"]),
        "maximised": _maximised(idata, record["population"]),
        "priors": record["priors"],
        "ignored_priors": json.loads(fit.attrs["ignored_priors"]),
        "shrinkage_percent": dict(zip(effects, (100 * fit["shrinkage"].values).tolist(), strict=True)),
    }
    return table


def _maximised(idata: Result, population: list[str]) -> list[str]:
    """The free variables of which some element was estimated."""
    fit = idata["fit"]
    estimated = ~np.isin(fit["quantity_status"].values, ("fixed", "unused"))
    moved = set(fit["quantity_variable"].values[estimated])
    return [name for name in population if name in moved]


def _shown(idata: Result, population: list[str]) -> list[str]:
    """The free variables, and each small Deterministic that does not run over the subjects."""
    [subjects] = idata["fit"]["subject_log_likelihood"].dims
    by_subject = {subjects, subjects.removesuffix("_")}  # see `with_subjects`
    return [
        name
        for name, x in idata["estimate"].data_vars.items()
        if name in population or (x.size <= _MOST_ROWS and by_subject.isdisjoint(x.dims))
    ]


class Summary(pd.DataFrame):
    """A DataFrame that prints the figures of the whole fit beneath its rows."""

    @property
    def _constructor(self) -> "type[Summary]":
        return Summary

    def __repr__(self) -> str:
        table = str(self.to_string(**self._formats()))
        notes = [textwrap.fill(line, _LINE_WIDTH, subsequent_indent="  ") for line in _footnotes(self.attrs)]
        return "\n".join([table, "", *notes]) if notes else table

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(line)}</p>" for line in _footnotes(self.attrs))
        # The classes keep a notebook from reading a name such as $x_1$ as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.to_html(**self._formats())}{notes}</div>'

    def _formats(self) -> dict[str, object]:
        percents = [name for name, kind in self.dtypes.items() if str(name).endswith("_percent") and kind.kind == "f"]
        return {"na_rep": "", "float_format": _number, "formatters": dict.fromkeys(percents, "{:.1f}".format)}


def _number(x: float) -> str:
    """Four significant digits, or more for a whole number."""
    if x == 0:
        return "0"
    return f"{x:.0f}" if _WHOLE_FROM <= abs(x) < _WHOLE_BELOW else f"{x:#.4g}"


def _accuracy(kind: str, mcse: float) -> str:
    """What kind of figure it is, and its Monte Carlo error if it has one."""
    error = f"Monte Carlo error {mcse:.2g}"
    if kind == SAMPLED:
        return error
    return f"{DESCRIPTIONS[kind]}; {error}" if kind == CORRECTED else DESCRIPTIONS[kind]


def _footnotes(figures: Mapping[str, Any]) -> list[str]:
    """The lines beneath a summary, from its ``attrs``. A table that pandas has derived from one may have none."""
    if "log_likelihood" not in figures:
        return []
    lines = ["{n_subjects} subjects, {n_observations} observations, {n_parameters} estimated parameters."]
    if np.isfinite(figures["log_likelihood"]):
        kind = figures.get("likelihood_kind", SAMPLED)
        noise = figures["log_likelihood_mcse"]
        lines += [
            f"Log-likelihood {{log_likelihood:.2f}} ({_accuracy(kind, noise)}).",
            f"AIC {{aic:.2f}}, BIC {{bic:.2f}}, BICc {{bicc:.2f}} ({_accuracy(kind, 2 * noise)}).",
        ]
    lines = [line.format(**figures) for line in lines]
    lines.append(f"Integrated out: {listed(figures['integrated'], _MOST_NAMES)}.")
    lines.append(f"Maximised: {listed(figures['maximised'], _MOST_NAMES) or 'nothing'}.")
    # A variable of one subject alone has no spread, and so no shrinkage.
    shrinkage = [f"{name} {value:.1f}%" for name, value in figures["shrinkage_percent"].items() if not np.isnan(value)]
    if shrinkage:
        lines.append(f"Shrinkage (sd): {', '.join(shrinkage)}.")
    lines.append(f"Intervals: {100 * figures['ci_prob']:g}%, formed on the unconstrained scale.")
    if figures["priors"]:
        lines.append("The estimates maximise the likelihood times the priors, which the log-likelihood leaves out.")
    elif figures["ignored_priors"]:
        lines.append("Priors were ignored: they gave only bounds and starting values. Pass priors=True to use them.")
    return [*lines, figures["status"]]
