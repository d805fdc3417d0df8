import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special

import pymc_saem
from tests.problems import theophylline

TIMES, MEAN, COVARIANCE = np.arange(1.0, 8), np.array([20, 0.5]), np.array([[4, 0.0574], [0.0574, 0.00328]])


def infusion(phi):
    return phi[:, 0, None] * (1 - np.exp(-phi[:, 1, None] * TIMES))


def exact_maximum(y, start):
    """The rate is integrated on a grid, and given the rate the plateau is Gaussian."""
    z = np.linspace(-6, 6, 161)

    def loss(parameters):
        plateau, rate, rate_sd, slope, own, noise = parameters
        shape = 1 - np.exp(-(rate + rate_sd * z)[:, None] * TIMES)
        residual, size = y[:, None] - (plateau + slope * z)[:, None] * shape, np.square(shape).sum(1)
        squares = np.square(residual).sum(2) - own * np.square((residual * shape).sum(2)) / (noise + own * size)
        deviance = squares / noise + len(TIMES) * np.log(2 * np.pi * noise) + np.log1p(own * size / noise)
        return -special.logsumexp(special.log_softmax(-(z**2) / 2) - deviance / 2, axis=1).sum()

    bounds = [(10, 40), (0.1, 1), (0, 0.3), (-9, 9), (0, 50), (5, 50)]
    return -optimize.minimize(loss, start, method="SLSQP", bounds=bounds).fun


@pytest.mark.parametrize("seed", range(3))
def test_a_variance_at_zero_gives_way_to_a_higher_maximum(seed):
    """Kuhn and Lavielle's infusion design, with data whose likelihood has two maxima."""
    rng = np.random.default_rng([3, 5])
    y = rng.normal(infusion(rng.multivariate_normal(MEAN, COVARIANCE, 30)), 4)
    narrow, wide = exact_maximum(y, [20, 0.52, 0.005, -3, 1, 14]), exact_maximum(y, [21, 0.5, 0.15, -1, 5, 14])
    assert wide > narrow + 0.4
    with pm.Model():
        start = np.linalg.cholesky(COVARIANCE)[np.tril_indices(2)]
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(1), initval=start)
        phi = pm.MvNormal("phi", pm.Normal("mu", MEAN, 100), chol=chol, shape=(30, 2))
        pm.Normal("y", infusion(phi), pm.HalfNormal("sigma", 4), observed=y)
        fit = pymc_saem.fit(random_seed=seed, draws=0, progressbar=False)["fit"]
    assert fit["converged"]
    assert float(fit["log_likelihood"]) == pytest.approx(wide, abs=0.1)


@pytest.mark.parametrize(
    "start", [(3.01, 0.22, 3.85, 0.02, 0.36, 0.91, 1.19), (0.57, 4.77, 3.58, 0.04, 0.03, 0.4, 0.82)]
)
def test_a_far_start_does_not_end_with_its_rates_swapped(start):
    """From these starts the first attempt ends with absorption slower than elimination, 14.6 lower."""
    names = ("ka_pop", "omega_ka", "V_pop", "omega_V", "k_pop", "omega_k", "sigma")
    options = {"initvals": dict(zip(names, start, strict=True)), "random_seed": 0, "draws": 0, "progressbar": False}
    alone, helped = (pymc_saem.fit(theophylline(), starts=starts, **options) for starts in (1, None))
    assert alone["estimate"]["ka_pop"] < alone["estimate"]["k_pop"]
    assert helped["estimate"]["ka_pop"] > helped["estimate"]["k_pop"]
    assert helped["fit"]["log_likelihood"] > alone["fit"]["log_likelihood"] + 10
