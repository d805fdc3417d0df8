"""A fit as one HTML file, to show a colleague."""

import platform
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path

import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

from pymc_saem._util.checks import whole_number
from pymc_saem._util.files import FilePath, replacing
from pymc_saem._util.seeds import RandomSeed
from pymc_saem.diagnostics.approximating import approximate, require_same_data
from pymc_saem.diagnostics.binning import strata
from pymc_saem.diagnostics.columns import Source, Sources, column, for_outcome, x_axis
from pymc_saem.diagnostics.fitted import Fitted, generator, seed_of
from pymc_saem.diagnostics.predictive_check import LEAST_SIMULATIONS, compare, model_sample
from pymc_saem.diagnostics.residual_table import residual_table
from pymc_saem.model.compat import Result
from pymc_saem.plots import check, effects, goodness, style, subjects
from pymc_saem.plots.traces import convergence
from pymc_saem.predictive import caveats
from pymc_saem.predictive.outcomes import Outcome
from pymc_saem.reporting import page
from pymc_saem.results.reopening import recorded
from pymc_saem.results.summarising import summary

_LIBRARIES = ("pymc_saem", "pymc", "pytensor", "arviz", "numpy", "scipy", "matplotlib")


def report(
    idata: Result,
    path: FilePath,
    model: pm.Model | None = None,
    *,
    title: str = "Model fit",
    x: Sources | None = None,
    by: Sources | None = None,
    covariates: effects.Covariates | None = None,
    figures: Mapping[str, Figure] | None = None,
    n: int = 500,
    random_seed: RandomSeed = None,
) -> Path:
    """Write the tables, warnings, plots, versions and seed of a fit to one self-contained HTML file.

    A part that does not apply to the model is replaced by a line that says why.

    Parameters
    ----------
    idata
        The result of `fit`.
    path
        The file, which is replaced only once the new one is complete.
    model
        The fitted model, by default the one in context. With none, the report has what the result alone can give.
    title
        The page's heading.
    x, by
        As in `plots.vpc`. With several observed variables, each may be a dict by their names.
    covariates
        As in `plots.covariates`.
    figures
        Further Matplotlib figures, by caption.
    n
        The number of simulated data sets in the predictive check.
    random_seed
        As in `fit`. By default the fit's own.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import tempfile, numpy as np, pymc as pm, pymc_saem
    >>> y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    >>> with pm.Model(), tempfile.TemporaryDirectory() as folder:
    ...     level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=3)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     pymc_saem.report(pymc_saem.fit(progressbar=False), f"{folder}/fit.html").name
    'fit.html'
    """
    estimates = summary(idata)
    n = whole_number("n", n, LEAST_SIMULATIONS)
    figures = figures or {}
    if not all(isinstance(figure, Figure) for figure in figures.values()):
        raise TypeError("figures must be a dict from captions to Matplotlib figures.")
    seed = seed_of(idata, random_seed)
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    opening = [page.paragraph(estimates.attrs["status"], alert=not estimates.attrs["converged"])]
    with replacing(path) as draft, style.detached():
        sections = {
            "Estimates": [f'<div class="scroll">{estimates._repr_html_()}</div>'],  # type: ignore[operator]
            "Convergence": [_attempt("Each parameter should level off before the end.", partial(convergence, idata))],
        }
        if model is None:
            sections["Diagnostics"] = [page.paragraph("Residuals and predictive checks need the model: pass model=.")]
        else:
            diagnostics = _Diagnostics(Fitted(idata, model), x, n, seed)
            sections |= diagnostics.sections(by, covariates)
            opening += [page.paragraph(message, alert=True) for message in dict.fromkeys(diagnostics.caveats)]
            caveats.warn(diagnostics.caveats, stacklevel=2)
        sections["Further figures"] = [page.picture(figure, str(name)) for name, figure in figures.items()]
        sections["Settings and versions"] = [page.pairs(_provenance(idata, seed))]
        draft.write_text(page.page(str(title), opening, sections), encoding="utf-8", errors="backslashreplace")
    return Path(path).expanduser()


def _attempt(caption: str, draw: Callable[[], Figure]) -> str:
    """The picture, or why it does not apply."""
    try:
        return page.picture(draw(), caption)
    except ValueError as reason:
        first_sentence = caption.split(". ")[0].rstrip(".")
        return page.paragraph(f"Not shown: {first_sentence}. {reason}")


class _Diagnostics:
    """The sections that need the model. ``caveats`` gathers the reasons to distrust those that have been drawn."""

    def __init__(self, fitted: Fitted, x: Sources | None, n: int, seed: int) -> None:
        require_same_data(fitted)
        self.caveats: list[str] = []
        self._fitted = fitted
        self._x = x
        self._n = n
        self._seed = seed

    def sections(self, by: Sources | None, covariates: effects.Covariates | None) -> dict[str, list[str]]:
        fitted = self._fitted
        outcomes = [outcome for outcome in fitted.outcomes if not fitted.is_covariate(outcome)]
        # The user's own arguments are tried first: a fault in them is an error, and not a part that does not apply.
        for outcome in outcomes:
            x_axis(fitted, outcome, self._x)
            own_by = for_outcome(by, outcome)
            if own_by is not None:
                strata(column(fitted, outcome.rows, own_by, "by"), len(outcome.y))
        columns = effects.covariate_columns(fitted, covariates)

        sections = {f"Fit of {outcome.name}": self._fit_of(outcome, for_outcome(by, outcome)) for outcome in outcomes}
        if not outcomes:
            reason = "A Potential cannot be simulated. Give plots.vpc or plots.survival a simulator, and pass figures=."
            sections["Goodness of fit"] = [page.paragraph(reason)]
        caption = "Random effects. Under the model their draws are standard normal."
        sections["Random effects"] = [_attempt(caption, partial(effects.draw_effects, fitted))]
        if columns:
            caption = "Random effects against covariates. A trend shows an effect that the model lacks."
            sections["Random effects"].append(_attempt(caption, partial(effects.draw_covariates, fitted, columns)))
        return sections | {"For comparison with other tools": _approximations(fitted)}

    @cached_property
    def _residuals(self) -> pd.DataFrame:
        table, messages = residual_table(self._fitted, None, self._seed)
        self.caveats += messages
        return table

    def _fit_of(self, outcome: Outcome, by: Source | None) -> list[str]:
        fitted = self._fitted

        def predictive_check() -> Figure:
            sample = model_sample(fitted, outcome, self._x, self._n, generator(fitted.idata, self._seed))
            self.caveats += sample.caveats
            return check.draw_check(compare(fitted, sample, by))

        return [
            _attempt("Individual fits.", lambda: subjects.draw_fits(fitted, outcome, self._x)),
            _attempt("Observations against predictions.", lambda: goodness.draw_predicted(fitted, outcome)),
            _attempt(
                "Residuals. Under the model NPDE are standard normal, with no trend.",
                lambda: goodness.draw_residuals(fitted, outcome, self._residuals, self._x),
            ),
            _attempt(
                f"Visual predictive check, from {self._n:,} simulated data sets. "
                "Under the model about one point in ten is outside its band.",
                predictive_check,
            ),
        ]


def _approximations(fitted: Fitted) -> list[str]:
    try:
        found = approximate(fitted)
    except ValueError as reason:
        return [page.paragraph(f"Not shown. {reason}")]
    return [
        page.paragraph("The objective function value (OFV) in NONMEM's convention, at this estimate."),
        page.table(found.objective.dropna(), "{:.2f}"),
        page.paragraph("Standard errors: from the observed information, by linearisation, and by the sandwich."),
        page.table(found.std_errors.dropna(subset="observed").dropna(axis=1, how="all")),
        *map(page.paragraph, found.notes),
    ]


def _provenance(idata: Result, seed: int) -> dict[str, object]:
    made = idata["fit"].attrs
    versions = [f"{name} {import_module(name).__version__}" for name in _LIBRARIES]
    settings = {name: _plain(value) for name, value in recorded(idata).items() if name != "population"}
    return {name: text for name, text in settings.items() if text} | {
        "fitted with": f"pymc_saem {made['inference_library_version']}, pymc {made['pymc_version']}, {made['backend']}",
        "report's random_seed": seed,
        "reported with": ", ".join([*versions, f"Python {platform.python_version()}"]),
    }


def _plain(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} = {x}" for name, x in value.items() if x is not None)
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)
