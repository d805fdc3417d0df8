"""The parts of a report that `summary` gives, and so need no model."""

import numpy as np
import pandas as pd

from pymc_saem.model.compat import Result
from pymc_saem.reporting import page
from pymc_saem.results.printing import footnotes, formats
from pymc_saem.results.summarising import summary

_MOST_COLUMNS = 40  # of estimates: a wider table cannot be read
_MOST_SUBJECTS = 5
_MOST_MOVES = 3  # of the estimates that one subject moves
_HEADINGS = {  # short ones, so that a phone shows more columns
    "std_error": "SE",
    "rse_percent": "RSE %",
    "ci_lower": "lower",
    "ci_upper": "upper",
    "shrinkage_percent": "shrinkage %",
    "cv_percent": "CV %",
}


def estimates(table: pd.DataFrame) -> list[str]:
    notes = footnotes(table.attrs)[:-1]  # the last is the status, with which the page opens
    return [_numbers(table), *map(page.paragraph, notes)]


def effects(idata: Result) -> list[str]:
    try:
        table = summary(idata, kind="effects")
    except ValueError as reason:
        return [page.paragraph(f"Not shown: CV and correlations. {reason}")]
    figures = table.iloc[:, :3].dropna(axis=1, how="all")
    if figures.empty:
        return []
    parts = [
        page.paragraph("Each effect's sd, on the scale where it is Gaussian; and its CV, if it is log-normal."),
        _numbers(figures),
    ]
    correlations = table.iloc[:, 3:].set_axis(table.index, axis=1)
    related = (correlations.abs() > 0).sum(axis=1).to_numpy() > 1
    if related.any():
        parts += [page.paragraph("Correlations of the effects."), _triangle(correlations.iloc[related, related])]
    return parts


def precision(idata: Result) -> list[str]:
    correlations = summary(idata, kind="correlations")
    parts = []
    if len(correlations) > _MOST_COLUMNS:
        parts.append(page.paragraph("The estimates are too many to show their correlations: see kind= of summary."))
    elif len(correlations) > 1:
        parts += [page.paragraph("Correlations of the estimates."), _triangle(correlations)]
    try:
        influence = summary(idata, kind="influence").head(_MOST_SUBJECTS)
    except ValueError as reason:
        return [*parts, page.paragraph(f"Not shown: influential subjects. {reason}")]
    subjects = {f"{influence.index.name} {label}": _moves(row) for label, row in influence.iterrows()}
    caption = (
        "The most influential subjects, and how far the estimates would move without each, in standard errors. These "
        "are first-order figures from the subjects' scores: confirm a large one by a refit."
    )
    return [*parts, page.paragraph(caption), page.pairs(subjects)]


def _triangle(correlations: pd.DataFrame) -> str:
    below = np.tri(len(correlations), k=-1, dtype=bool)
    return page.shaded(correlations.where(below).iloc[1:, :-1])


def _numbers(table: pd.DataFrame) -> str:
    table = table.dropna(axis=1, how="all")
    options = formats(table)
    options["formatters"] = {_HEADINGS[name]: form for name, form in options["formatters"].items()}
    return page.scrolling(table.rename(columns=_HEADINGS).to_html(border=0, **options))


def _moves(row: pd.Series) -> str:
    """From a subject's distance and moves. A fit of the first release has only the distance."""
    distance = f"Cook's distance {row.iloc[0]:.2g}"
    return f"{_largest(row.iloc[1:])} ({distance})" if len(row) > 1 else distance


def _largest(moves: pd.Series) -> str:
    most = moves.iloc[np.argsort(-moves.abs().to_numpy())[:_MOST_MOVES]]
    return ", ".join(f"{name} {move:+.2f}" for name, move in most.items())
