"""Maximum-likelihood fitting of nonlinear mixed-effects models written in PyMC."""

from importlib import import_module
from typing import Any

from pymc_saem.errors import ConvergenceWarning, DataError, ModelError
from pymc_saem.fit import fit
from pymc_saem.saem.schedule import Schedule

__version__ = "0.1.0"

# Loaded at first use, so that importing the package stays quick. None stands for a subpackage.
_LAZY: dict[str, str | None] = {
    "pk": None,
    "summary": "results.summarising",
}

__all__ = ["ConvergenceWarning", "DataError", "ModelError", "Schedule", "fit", *_LAZY]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'pymc_saem' has no attribute {name!r}")
    module = import_module(f"pymc_saem.{_LAZY[name] or name}")
    value = globals()[name] = getattr(module, name) if _LAZY[name] else module
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
