"""The carried M-step, on a linear model whose marginal likelihood is a closed form."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import differentiate, optimize

from pymc_saem import Schedule
from pymc_saem.core.shards import split
from pymc_saem.integrate.metric import Metric
from pymc_saem.methods.interface import Start
from pymc_saem.methods.saem import newton, scores
from pymc_saem.methods.saem.iteration import iteration
from pymc_saem.methods.saem.method import Saem
from pymc_saem.methods.saem.simulation import Plan, simulate
from pymc_saem.model.reading import Reading

# Two noisy rows for each subject: most of the information is missing, and plain EM crawls.
N = 200
_rng = np.random.default_rng(0)
Y = _rng.normal(5, 0.7, (N, 1)) + _rng.normal(0, 2, (N, 2))
THETA = np.array([4.8, np.log(0.9), np.log(1.9)])


def exact(theta):
    mu, between, within = theta[0], np.exp(2 * theta[1]), np.exp(2 * theta[2])
    of_mean = between + within / 2
    squares = (Y.mean(1).var() + (Y.mean() - mu) ** 2) / of_mean + 2 * Y.var(1).mean() / within
    return -N / 2 * (squares + np.log(2 * of_mean * within) + 2 * np.log(2 * np.pi))


@pytest.fixture(scope="module")
def problem():
    with pm.Model() as model:
        level = pm.Normal("level", pm.Flat("mu"), pm.HalfFlat("omega"), shape=N)
        pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=Y)
    return Reading(model).problem.starting_at(THETA)


def begun(problem, **schedule):
    seed = np.random.SeedSequence(0)
    return Saem(schedule=Schedule(**schedule)).begin(problem, Start(seed), split(problem, seed, 1))


def drawn(problem, renewal):
    run, shards = begun(problem, chains=256)
    [state] = shards.map(lambda state: state)
    state, _ = simulate(state, THETA, Plan(None, 1, 0, needs_modes=True, rescue=False, restart=False))
    return newton.with_transport(state, renewal, run.scale), run.scale


@pytest.mark.parametrize("renewal", ["stencil", "learnt"])
def test_with_the_transport_no_information_is_missing(problem, renewal):
    state, scale = drawn(problem, renewal)
    score = differentiate.jacobian(exact, THETA).df
    np.testing.assert_allclose(scores.complete_scores(state)[1].groups, np.tile(score, (4, 1)), atol=0.01)
    np.testing.assert_allclose(
        scores.complete_curvature(state, scale), -differentiate.hessian(exact, THETA).ddf, atol=2
    )


def test_without_it_the_score_is_right_but_noisy(problem):
    state, scale = drawn(problem, None)
    found = scores.complete_scores(state)[1]
    np.testing.assert_allclose(found.groups.mean(0), differentiate.jacobian(exact, THETA).df, atol=4)
    assert found.groups.std(0).min() > 0.1
    # The missing information about mu: the conditional variance of a level, over the fourth power of omega.
    assert found.within[0, 0] == pytest.approx(N / (1 / 0.9**2 + 2 / 1.9**2) / 0.9**4, rel=0.05)
    assert scores.complete_curvature(state, scale)[0, 0] == pytest.approx(N / 0.9**2, rel=1e-3)


def test_the_line_search_sees_the_marginal_likelihood(problem):
    step = np.array([0.1, -0.05, 0.03])
    [rises] = newton.gains(drawn(problem, "stencil")[0], step)
    np.testing.assert_allclose(rises, [exact(THETA + step / 2**k) - exact(THETA) for k in range(4)], atol=0.02)


def test_it_arrives_in_a_few_iterations_where_plain_em_does_not(problem):
    best = -optimize.minimize(lambda theta: -exact(theta), THETA).fun
    far = problem.starting_at(np.array([4.0, np.log(2), 0]))
    gaps = {}
    for m_step in ("newton", "em"):
        run, shards = begun(far, m_step=m_step, annealing=0, chains=16)
        for _ in range(8):  # each with a new transport
            run, shards = iteration(far, "fsaem", replace(run, newton=newton.Newton()), shards)
        gaps[m_step] = best - exact(run.phases.theta)
    assert gaps["newton"] < 0.01 and gaps["em"] > 0.5


def test_the_prior_s_parameters_add_no_evaluations_to_the_curvature(problem):
    state, scale = drawn(problem, "stencil")
    kernels = []

    def density(kernel, theta, phi, subjects):
        kernels.extend([kernel] * phi.shape[2])
        return problem.density(kernel, theta, phi, subjects)

    costly = replace(state, problem=replace(problem, density=density, cost=1e6))
    curvature = scores.complete_curvature(costly, scale)
    np.testing.assert_allclose(curvature, -differentiate.hessian(exact, THETA).ddf, atol=2)
    assert kernels.count("gradient") == 3 * 256 // 4  # the point itself, the level and sigma


def test_a_worn_stencil_does_not_shake_a_weak_variance(problem):
    best = -optimize.minimize(lambda theta: -exact(theta), THETA).fun
    far = problem.starting_at(np.array([4.0, np.log(2), 0]))
    run, shards = begun(far, annealing=0, chains=16)
    for _ in range(12):
        run, shards = iteration(far, "fsaem", run, shards)
    assert max(best - exact(theta) for theta in run.phases.history.thetas[6:]) < 0.3**2 / 2


@pytest.mark.parametrize("seed", range(10))
def test_a_step_stays_in_its_box_and_goes_uphill(seed):
    rng = np.random.default_rng(seed)
    root, score, high = rng.normal(size=(5, 5)), 5 * rng.normal(size=5), rng.random(5)
    curvature = root @ root.T + np.eye(5)
    metric = Metric.of(curvature, np.zeros(5, bool), np.ones(5))
    np.testing.assert_allclose(
        metric.step(score, np.full(5, -np.inf), np.full(5, np.inf)), np.linalg.solve(curvature, score)
    )
    step = metric.step(score, -high, high)
    assert np.all(np.abs(step) <= high * (1 + 1e-12)) and score @ step - step @ curvature @ step / 2 > 0
