"""The moves of the whole posterior, each alone: exact draws must keep their distribution.

The target: θ is the logarithm of a gamma variable, and given θ each of two subjects' u is logistic about it.
"""

import numpy as np
import pytest
from scipy import special, stats

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.mcmc.hamiltonian import Position, Scales, hamiltonian
from pymc_saem.mcmc.mixture import Mixture
from pymc_saem.mcmc.refreshing import refreshed

SHAPE = 2.0
CHAINS = 20_000
SCALES = Scales(np.array([[0.6]]), np.array([[1.5], [2.0]]))
OFF_CENTRE = Gaussian.from_covariance(np.array([[1.5], [-1.0]]), np.full((2, 1, 1), 3.0))


def target(theta, u):
    distance = u[:, 0] - theta
    by_u = -np.tanh(distance / 2)
    value = stats.logistic.logpdf(distance) + stats.loggamma.logpdf(theta, SHAPE) / 2
    return np.stack([value, by_u, (SHAPE - np.exp(theta)) / 2 - by_u], axis=1)


def exact(rng):
    theta = np.log(rng.gamma(SHAPE, size=(1, CHAINS)))
    u = theta + rng.logistic(size=(2, 1, CHAINS))
    return Position(theta, u, target(theta, u))


def p_value(at):
    levels = [stats.loggamma.cdf(at.theta[0], SHAPE), *special.expit(at.u[:, 0] - at.theta)]
    return min(stats.kstest(level, "uniform").pvalue for level in levels)


@pytest.mark.parametrize(("step", "steps"), [(0.3, 5), (1.5, 2)])
def test_hamiltonian_moves_keep_the_distribution(step, steps):
    rng = np.random.default_rng(0)
    start = at = exact(rng)
    for _ in range(5):
        orbit = hamiltonian(rng, at, target, SCALES, step, steps)
        at = orbit.position
    assert p_value(at) > 1e-3
    assert np.corrcoef(start.theta, at.theta)[0, 1] < 0.3
    np.testing.assert_allclose(at.out, target(at.theta, at.u))


def test_short_steps_keep_the_energy_to_second_order():
    start = exact(np.random.default_rng(0))
    orbits = (hamiltonian(np.random.default_rng(1), start, target, SCALES, 1 / k, k) for k in (10, 20))
    coarse, fine = (np.abs(orbit.error).mean() for orbit in orbits)
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_independence_moves_keep_the_distribution():
    rng = np.random.default_rng(0)
    start = at = exact(rng)
    for _ in range(5):
        at, accepted = refreshed(rng, at, target, Mixture.around(OFF_CENTRE, np.array([True, False])))
    assert p_value(at) > 1e-3
    assert 0.3 < accepted.mean() < 0.9
    np.testing.assert_array_equal(at.theta, start.theta)
    np.testing.assert_allclose(at.out, target(at.theta, at.u))
