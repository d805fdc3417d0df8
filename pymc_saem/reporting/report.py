"""A fit as one HTML file, to show a colleague."""

import platform
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path

import pymc as pm
from matplotlib.figure import Figure

from pymc_saem import __version__
from pymc_saem._util.checks import whole_number
from pymc_saem._util.files import FilePath, replacing
from pymc_saem._util.seeds import RandomSeed
from pymc_saem.diagnostics.columns import Sources
from pymc_saem.diagnostics.fitted import Fitted, seed_of
from pymc_saem.diagnostics.following import Followed
from pymc_saem.diagnostics.predictive_check import LEAST_SIMULATIONS
from pymc_saem.model.compat import Result
from pymc_saem.plots import effects, style
from pymc_saem.plots.traces import convergence
from pymc_saem.predictive import caveats
from pymc_saem.predictive.chains import Previous
from pymc_saem.reporting import page, tables
from pymc_saem.reporting.sections import Diagnostics, attempt
from pymc_saem.results.reopening import recorded
from pymc_saem.results.summarising import summary

_LIBRARIES = ("pymc", "pytensor", "arviz", "numpy", "scipy", "matplotlib")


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
    n: int | None = None,
    dropout: str | Sequence[str] | None = None,
    previous: Previous | None = None,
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
        The number of simulated data sets behind the predictive checks and NPDE. By default 500, and beyond 3,000
        observations fewer, down to 40.
    dropout, previous
        As in `plots.vpc`.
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
    n = None if n is None else whole_number("n", n, LEAST_SIMULATIONS)
    figures = figures or {}
    if not all(isinstance(figure, Figure) for figure in figures.values()):
        raise TypeError("figures must be a dict from captions to Matplotlib figures.")
    seed = seed_of(idata, random_seed)
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    opening = [page.paragraph(estimates.attrs["status"], alert=not estimates.attrs["converged"])]
    with replacing(path) as draft, style.detached():
        sections = {
            "Estimates": tables.estimates(estimates),
            "Precision": tables.precision(idata),
            "Convergence": [attempt("Each parameter should level off before the end.", partial(convergence, idata))],
        }
        if model is None:
            sections["Random effects"] = tables.effects(idata)
            sections["Diagnostics"] = [page.paragraph("Residuals and predictive checks need the model: pass model=.")]
        else:
            diagnostics = Diagnostics(Followed.named(Fitted(idata, model), dropout, previous), x, n, seed)
            sections |= diagnostics.sections(by, covariates)
            opening += [page.paragraph(message, alert=True) for message in dict.fromkeys(diagnostics.caveats)]
            caveats.warn(diagnostics.caveats, stacklevel=2)
        sections["Further figures"] = [page.picture(figure, str(name)) for name, figure in figures.items()]
        sections["Settings and versions"] = [page.pairs(_provenance(idata, seed))]
        draft.write_text(page.page(str(title), opening, sections), encoding="utf-8", errors="backslashreplace")
    return Path(path).expanduser()


def _provenance(idata: Result, seed: int) -> dict[str, object]:
    made = idata["fit"].attrs
    versions = [f"pymc_saem {__version__}", *(f"{name} {version(name)}" for name in _LIBRARIES)]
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
