"""SAEM with no refinement, where conditional distributions are far from Gaussian. The answers come from quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.mcmc.mixture import Mixture
from pymc_saem.mcmc.pool import pool
from pymc_saem.methods.interface import Start
from pymc_saem.methods.saem.curvature import Curvature
from pymc_saem.methods.saem.method import Saem
from pymc_saem.model.reading import Reading

GRID = np.linspace(-6, 6, 3001)


def alone(problem, seed):
    estimates = Saem(refine=False).estimates(problem, Start(np.random.SeedSequence(seed)))
    return next(each for each in estimates if each.state is None).theta


def by_quadrature(rows, start):
    """The estimate, and its errors from the subjects' scores. θ begins with the effect's mean and log sd."""

    def each(theta):
        return special.logsumexp(rows(theta) + stats.norm.logpdf(GRID, theta[0], np.exp(theta[1])), axis=1)

    best = optimize.minimize(lambda theta: -each(theta).sum(), start).x
    scores = optimize.approx_fprime(best, each, 1e-6)
    return best, np.sqrt(np.linalg.inv(scores.T @ scores).diagonal())


@pytest.fixture(scope="module")
def two_modes():
    """Only the square of each level is seen, and precisely: its sign has two narrow modes, far apart."""
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(1, 1, (150, 1)) ** 2, 0.05, (150, 2))
    with pm.Model() as model:
        level = pm.Normal("level", pm.Flat("mu", initval=1.0), pm.HalfFlat("omega"), shape=len(y))
        pm.Normal("y", level[:, None] ** 2, 0.05, observed=y)
    rows = stats.norm.logpdf(y[:, :, None], GRID**2, 0.05).sum(1)
    return Reading(model).problem, *by_quadrature(lambda theta: rows, [1, 0])


@pytest.fixture(scope="module")
def common_lag():
    """Absorption at a widely varying rate, after a lag that ends just before the first sample."""
    rng = np.random.default_rng(0)
    t = np.array([0.25, 0.5, 1.0])

    def absorbed(log_rate, lag, xp):
        return 1 - xp.exp(-xp.exp(log_rate)[:, None] * xp.maximum(t - lag, 0))

    y = rng.normal(absorbed(rng.normal(1.5, 1.2, 40), 0.22, np), 0.1)
    with pm.Model() as model:
        log_rate = pm.Normal("log_rate", pm.Flat("mu", initval=1.0), pm.HalfFlat("omega"), shape=len(y))
        pm.Normal("y", absorbed(log_rate, pm.HalfFlat("lag", initval=0.15), pt), 0.1, observed=y)

    def rows(theta):
        return -np.square((y[:, None] - absorbed(GRID, np.exp(theta[2]), np)) / 0.1).sum(2) / 2

    return Reading(model).problem, *by_quadrature(rows, [1.5, 0.2, np.log(0.22)])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("case", ["two_modes", "common_lag"])
def test_it_ends_near_the_maximum(request, case, seed):
    problem, best, errors = request.getfixturevalue(case)
    assert np.abs((alone(problem, seed) - best) / errors).max() < 0.3


def test_a_small_pool_keeps_the_target_and_its_weighted_mean_has_no_bias():
    rng = np.random.default_rng(0)
    target = stats.loggamma(1.5)
    proposal = Mixture.around(Gaussian.standard(np.ones((1, 1))), True)  # off centre, so that wrong weights show
    phi = target.rvs((1, 1, 20_000), random_state=rng)
    drawn = pool(rng, phi, lambda x: (target.logpdf(x[:, 0]), x), proposal, 3)
    assert stats.kstest(drawn.chosen.phi.ravel(), target.cdf).pvalue > 0.001
    assert np.mean(drawn.chosen.phi != phi) > 0.3
    np.testing.assert_allclose(drawn.chosen.log_density, target.logpdf(drawn.chosen.phi[:, 0]))
    assert drawn.weight.ravel() @ drawn.phi.ravel() / phi.size == pytest.approx(target.mean(), abs=0.02)


def test_a_chain_stays_if_its_pool_has_no_density():
    phi = np.full((1, 1, 4), 2.0)
    proposal = Mixture.around(Gaussian.standard(np.zeros((1, 1))))
    drawn = pool(np.random.default_rng(0), phi, lambda x: (np.full_like(x[:, 0], -np.inf), x), proposal, 3)
    np.testing.assert_array_equal(drawn.chosen.phi, phi)


def test_the_spread_of_the_scores_supplies_a_curvature_that_differences_miss():
    metric = Curvature(np.diag([100.0, 0]), np.zeros((2, 2)), np.diag([100.0, 400])).complete(
        np.zeros(2, bool), np.ones(2)
    )
    np.testing.assert_allclose(metric.sd, [0.1, 0.1])


@pytest.mark.parametrize(("step_size", "information"), [(1, 100), (0.5, 50), (0.01, 20)])
def test_shrinking_steps_come_to_use_the_observed_information(step_size, information):
    curvature = Curvature(np.array([[100.0]]), np.array([[80.0]]), np.array([[15.0]]))
    assert curvature.observed(step_size, np.zeros(1, bool), np.ones(1)).sd == pytest.approx(information**-0.5)
