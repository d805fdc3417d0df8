"""An effect that saturates, as a fast absorption does, against a grid."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_saem

Y = np.linspace(0.66, 0.74, 40)
SD = 0.07


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_mass_of_a_plateau_is_not_lost(seed):
    """The response reaches one within a few of the peak's standard deviations, and the prior reaches thirty."""
    with pm.Model():
        rate = pm.LogNormal("rate", 3, 4, shape=len(Y))
        pm.Normal("y", 1 - pm.math.exp(-rate), SD, observed=Y)
        fit = pymc_saem.fit(random_effects=["rate"], random_seed=seed, draws=0, progressbar=False)["fit"]
    grid, spacing = np.linspace(-25, 31, 50_001, retstep=True)
    density = stats.norm.pdf(grid, 3, 4) * stats.norm.pdf(Y[:, None], -np.expm1(-np.exp(grid)), SD)
    exact = np.log(density.sum(1) * spacing).sum()
    assert float(fit["log_likelihood"]) == pytest.approx(exact, abs=0.05)
