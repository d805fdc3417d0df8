import numpy as np
import pymc as pm
import pytest
from scipy import optimize

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.integrate.modes import best_gaussian, conditional_gaussian, prior_gaussian
from pymc_saem.model.reading import Reading

TIME, MEAN, OMEGA, SIGMA = np.array([0.5, 1, 2, 4]), np.array([2.0, -1.0]), 0.5, 0.3
Y = np.array([[6.0, 5.5, 3.1, 1.9], [9.0, 5.0, 2.2, 0.1], [3.0, 3.1, 2.5, 2.2]])


def curve(phi, exp=np.exp):
    return exp(phi[..., :1] - exp(phi[..., 1:]) * TIME)


def loss(phi, y):
    return np.sum(((y - curve(phi)) / SIGMA) ** 2) / 2 + np.sum(((phi - MEAN) / OMEGA) ** 2) / 2


@pytest.fixture(scope="module")
def problem():
    with pm.Model():
        phi = pm.Normal("phi", MEAN, pm.HalfFlat("omega", initval=OMEGA), shape=(3, 2))
        pm.Normal("y", curve(phi, pm.math.exp), SIGMA, observed=Y)
        return Reading(centre=False).problem


@pytest.mark.parametrize("linearised", [True, False])
def test_the_mode_and_its_covariance(problem, linearised):
    with np.errstate(all="ignore"):
        start = Gaussian.standard(problem.phi + 1)
        law, peak = conditional_gaussian(problem, problem.theta, start, linearised, tolerance=1e-12)
    np.testing.assert_allclose(peak, problem.value(problem.theta, law.mean[:, :, None])[:, 0])
    steps = 1e-4 * np.eye(2)
    for y, mean, inverse in zip(Y, law.mean, law.inverse, strict=True):
        mode = optimize.minimize(loss, MEAN, (y,), method="Nelder-Mead", tol=1e-10).x
        np.testing.assert_allclose(mean, mode, atol=1e-5)
        if linearised:
            slope = (curve(mode + steps) - curve(mode - steps)) / 2e-4
            precision = slope @ slope.T / SIGMA**2 + np.eye(2) / OMEGA**2
        else:
            corners = [(a * b, a * steps[:, None] + b * steps) for a in (1, -1) for b in (1, -1)]
            precision = sum(sign * np.apply_along_axis(loss, 2, mode + move, y) for sign, move in corners) / 4e-8
        np.testing.assert_allclose(inverse.T @ inverse, precision, rtol=1e-3)


def test_a_gaussian_prior_is_found_exactly(problem):
    law = prior_gaussian(problem, problem.theta, Gaussian.standard(problem.phi + 7))
    np.testing.assert_allclose(law.mean, np.tile(MEAN, (3, 1)))
    np.testing.assert_allclose(law.sd, OMEGA)


def test_the_higher_of_two_modes_is_kept():
    with pm.Model():
        x = pm.Normal("x", pm.Flat("mean", initval=0.5), 1, shape=2)
        pm.Normal("y", x**2, 0.1, observed=[4.0, 1.0])
        problem = Reading(centre=False).problem
    low, high = (Gaussian.standard(np.full((2, 1), sign * 1.5)) for sign in (-1, 1))
    for first, second in ((low, high), (high, low)):
        found = conditional_gaussian(problem, problem.theta, first, True)
        np.testing.assert_allclose(
            best_gaussian(problem, problem.theta, found, second, True)[0].mean, [[2], [1]], atol=0.01
        )
