"""Maximum-likelihood fitting of nonlinear mixed-effects models written in PyMC."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_saem._util.garbage import uncollected
from pymc_saem.errors import ConvergenceWarning, DataError, ModelError

if TYPE_CHECKING:
    from pymc_saem.fitting.driver import fit as fit
    from pymc_saem.methods.saem.schedule import Schedule as Schedule

__version__ = "0.1.0"

# Loaded at first use, so that importing the package stays quick, and worker processes need not import PyMC.
# None stands for a subpackage.
_LAZY: dict[str, str | None] = {
    "fit": "fitting.driver",
    "Schedule": "methods.saem.schedule",
    "bootstrap": "studies.bootstrapping",
    "profile": "studies.profiling",
    "select_covariates": "studies.selection",
    "simulation_study": "studies.trials",
    "pk": None,
    "plots": None,
    "approximations": "diagnostics.approximating",
    "exposure": "predictive.exposures",
    "predict": "predictive.prediction",
    "report": "reporting.report",
    "residuals": "diagnostics.residual_table",
    "simulate": "predictive.simulation",
    "NlmeIMH": "sampling.step",
    "sample": "sampling.whole",
    "sample_conditional": "sampling.conditional",
    "compare": "results.inference",
    "likelihood_ratio_test": "results.inference",
    "load": "results.saving",
    "save": "results.saving",
    "wald_test": "results.inference",
    "summary": "results.summarising",
}

__all__ = ["ConvergenceWarning", "DataError", "ModelError", *_LAZY]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'pymc_saem' has no attribute {name!r}")
    with uncollected():
        module = import_module(f"pymc_saem.{_LAZY[name] or name}")
    globals()[name] = getattr(module, name) if _LAZY[name] else module
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
