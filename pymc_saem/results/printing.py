"""The table of estimates as text and as HTML, with the figures of the whole fit beneath it."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pymc_saem.errors import listed
from pymc_saem.methods.kinds import CORRECTED, DESCRIPTIONS, SAMPLED

_MOST_PAIRS = 3  # of estimates, in a footnote
_MOST_NAMES = 20  # in a footnote
_LINE_WIDTH = 110  # of a printed footnote: about that of the table
_WHOLE_FROM = 1e3  # from here, four significant digits leave none after the point
_WHOLE_BELOW = 1e7  # from here, an exponent is easier to read than a row of digits


class Summary(pd.DataFrame):
    """A DataFrame that prints the figures of the whole fit beneath its rows."""

    @property
    def _constructor(self) -> "type[Summary]":
        return Summary

    def __repr__(self) -> str:
        table = str(self.to_string(**formats(self)))
        notes = [textwrap.fill(line, _LINE_WIDTH, subsequent_indent="  ") for line in footnotes(self.attrs)]
        return "\n".join([table, "", *notes]) if notes else table

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(line)}</p>" for line in footnotes(self.attrs))
        # The classes keep a notebook from reading a name such as $x_1$ as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.to_html(**formats(self))}{notes}</div>'


def formats(table: pd.DataFrame) -> dict[str, Any]:
    """Arguments for pandas' printing."""
    percents = [name for name, kind in table.dtypes.items() if str(name).endswith("_percent") and kind.kind == "f"]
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


def _of_variability(figures: Mapping[str, Any]) -> list[str]:
    items = {
        "Residual shrinkage": [f"{name} {x:.1f}%" for name, x in figures.get("residual_shrinkage_percent", {}).items()],
        "CV of log-normal effects": [f"{name} {x:.1f}%" for name, x in figures.get("cv_percent", {}).items()],
        "Correlations of effects": _pairs(figures.get("effect_correlations", [])),
    }
    return [f"{title}: {listed(parts, _MOST_NAMES)}." for title, parts in items.items() if parts]


def _of_precision(figures: Mapping[str, Any]) -> list[str]:
    lines = []
    pairs = _pairs(figures.get("estimate_correlations", []))
    if pairs:
        condition = figures["condition_number"]
        shown = "infinite" if np.isinf(condition) else f"{condition:,.1f}"
        lines.append(f"Condition number {shown}. Most correlated estimates: {listed(pairs, _MOST_PAIRS)}.")
    subjects = [
        f"{label} ({most[0]} {most[1]:+.1f} SE)" if most else f"{label} (Cook's distance {distance:.2g})"
        for label, distance, *most in figures.get("influential_subjects", [])
    ]
    if subjects:
        lines.append(f"Subjects whose removal would move the estimates most: {', '.join(subjects)}.")
    return lines


def _pairs(correlations: Sequence[tuple[str, str, float]]) -> list[str]:
    return [f"{one} with {other} {value:z.2f}" for one, other, value in correlations]


def footnotes(figures: Mapping[str, Any]) -> list[str]:
    """The lines beneath a summary, from its ``attrs``. A table that pandas has derived from one may have none."""
    if "log_likelihood" not in figures:
        return []
    units = "{n_subjects} subjects, "
    if figures.get("tied_effects"):
        units = "{n_subjects} independent groups, " if figures["n_subjects"] > 1 else ""
    lines = [units + "{n_observations} observations, {n_parameters} estimated parameters."]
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
    lines += _of_variability(figures) + _of_precision(figures)
    lines.append(f"Intervals: {100 * figures['ci_prob']:g}%, formed on the unconstrained scale.")
    if figures["priors"]:
        lines.append("The estimates maximise the likelihood times the priors, which the log-likelihood leaves out.")
    elif figures["ignored_priors"]:
        lines.append("Priors were ignored: they gave only bounds and starting values. Pass priors=True to use them.")
    return [*lines, figures["status"]]
