"""Maximum-likelihood fitting of nonlinear mixed-effects models written in PyMC."""

from pymc_saem.errors import ConvergenceWarning, DataError, ModelError

__all__ = ["ConvergenceWarning", "DataError", "ModelError"]
