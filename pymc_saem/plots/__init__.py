"""Diagnostic plots. Each returns a Matplotlib figure."""

from pymc_saem.plots.check import vpc
from pymc_saem.plots.effects import covariates, random_effects
from pymc_saem.plots.events import survival
from pymc_saem.plots.forests import forest
from pymc_saem.plots.goodness import observed_vs_predicted, residuals
from pymc_saem.plots.subjects import individual_fits
from pymc_saem.plots.traces import convergence

__all__ = [
    "convergence",
    "covariates",
    "forest",
    "individual_fits",
    "observed_vs_predicted",
    "random_effects",
    "residuals",
    "survival",
    "vpc",
]
