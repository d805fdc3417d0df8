"""Importance sampling and Louis's information, against the negative binomial that a gamma rate gives Poisson counts."""

import numpy as np
import pymc as pm
import pytest
from scipy import differentiate, special, stats

from pymc_saem.core import problem as problem_module
from pymc_saem.core.executors import Executor
from pymc_saem.core.shards import placed, split
from pymc_saem.integrate import importance, points
from pymc_saem.integrate.conditionals import feasible_start
from pymc_saem.integrate.metric import Metric
from pymc_saem.methods.aims import Aim, Aims
from pymc_saem.methods.survey import Survey
from pymc_saem.model.reading import Reading

COUNTS = np.random.default_rng(0).negative_binomial(1.5, 0.3, 60)
THETA = np.log([1.1, 4.5])  # the shape and the mean, away from their estimates


def exact(theta):
    """Each subject's log-likelihood, along the first axis."""
    shape, mean = np.exp(theta)
    return stats.nbinom.logpmf(COUNTS.reshape(-1, *[1] * shape.ndim), shape, shape / (shape + mean))


@pytest.fixture(scope="module")
def problem():
    with pm.Model() as model:
        shape, mean = pm.HalfFlat("shape"), pm.HalfFlat("mean")
        pm.Poisson("y", pm.Gamma("rate", shape, shape / mean, shape=len(COUNTS)), observed=COUNTS)
    return Reading(model).problem


def aim(error, n=60):
    return Aim.up_to(error, error, 800, n)


def survey(problem, seed, level=4, shards=1):
    parts = placed(split(problem, np.random.SeedSequence(seed), shards), Executor())
    found, _ = parts.advance(feasible_start, THETA, False)
    with np.errstate(all="ignore"):
        return Survey.at(problem, found, THETA, np.ones(2), importance.Plan(level, True, True))


@pytest.mark.parametrize("shards", [1, 3])
def test_each_subjects_likelihood_and_score(problem, shards):
    _, found = survey(problem, 0, shards=shards).sharpened(np.eye(2), aim(0.01)).likelihoods(aim(0.003))
    np.testing.assert_allclose(found.log_likelihood, exact(THETA), atol=0.003)
    np.testing.assert_allclose(found.score, differentiate.jacobian(exact, THETA).df, atol=0.01)
    assert found.variance.sum() < 1.5 * 0.003**2


def test_the_errors_of_a_coarse_pass_are_honest_and_it_has_no_bias(problem):
    surveys = [survey(problem, seed, level=3) for seed in range(40)]
    truth = [exact(THETA).sum(), *differentiate.jacobian(exact, THETA).df.sum(0)]
    misses = np.array([each.totals.values for each in surveys]) - truth
    stated = np.sqrt(np.mean([each.totals.noise.diagonal() for each in surveys], axis=0))
    np.testing.assert_allclose(misses.std(0) / stated, 1, rtol=0.4)
    assert np.all(np.abs(misses.mean(0)) < 3.5 * stated / np.sqrt(len(surveys)))


@pytest.mark.parametrize("kinks", [False, True])
def test_the_information_near_the_surveyed_point(problem, kinks):
    near = THETA + 0.05
    right = -differentiate.hessian(lambda theta: exact(theta).sum(0), near).ddf
    metric = Metric.of(right, problem.bounded, np.ones(2))
    found = survey(problem, 0).evidence(near, metric, Aims.of(problem, 1.0), kinks, problem.prior_only)
    np.testing.assert_allclose(found.matrix, right, atol=0.02 * right.diagonal().min())


def test_a_subject_with_two_modes_has_both_integrated():
    y = np.array([4.0, 6, 9, 5])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("root", pm.Flat("mu"), pm.HalfFlat("omega"), shape=4) ** 2, 0.5, observed=y)
    problem, theta = Reading(model).problem, np.array([0.4, np.log(2)])
    found, _ = placed(split(problem, np.random.SeedSequence(0)), Executor()).advance(feasible_start, theta, True)
    with np.errstate(all="ignore"):
        _, each = Survey.at(problem, found, theta, np.ones(2), importance.Plan(5, True, True)).likelihoods(aim(0.01, 4))
    grid, step = np.linspace(-5, 5, 4001, retstep=True)
    joint = stats.norm.logpdf(y[:, None], grid**2, 0.5) + stats.norm.logpdf(grid, 0.4, 2)
    np.testing.assert_allclose(each.log_likelihood, special.logsumexp(joint, b=step, axis=1), atol=0.03)


@pytest.mark.parametrize("d", [1, 3, 8])
def test_the_points_have_the_density_that_they_claim(d):
    u, log_q = points.pilot(np.random.default_rng(d), 5, d, 4096)
    weight = np.exp(stats.norm.logpdf(u).sum(1) - log_q)
    np.testing.assert_allclose(weight.mean(1), 1, atol=0.02)
    np.testing.assert_allclose((weight[:, None] * u**2).mean(2), 1, atol=0.05)


@pytest.mark.parametrize("kinked", [False, True])
def test_rows_from_reweighted_points_are_those_of_the_exact_likelihood(monkeypatch, kinked):
    """Two parameters are in the prior alone. The third is in the rows, and comes from carried points."""
    monkeypatch.setattr(problem_module, "_WORTH_SPARING", 0)
    rng = np.random.default_rng(1)
    time = np.array([0.5, 1, 1.5, 2.5])
    theta = np.array([0.1, np.log(0.5), np.log(0.4)])

    def curve(m, lag):
        return m.maximum(time - m.exp(lag), 0) if kinked else m.exp(-time * m.exp(lag)) * 3

    y = curve(np, rng.normal(0, 0.5, (40, 1))) + rng.normal(0, 0.4, (40, 4))
    with pm.Model() as model:
        lag = pm.Normal("lag", pm.Flat("mu"), pm.HalfFlat("omega"), shape=40)
        pm.Normal("y", curve(pm.math, lag[:, None]), pm.HalfFlat("sigma"), observed=y)
    problem = Reading(model).problem
    assert list(problem.prior_only) == [True, True, False]

    grid = np.linspace(-4, 4, 4001)
    squares = np.square(y[:, None] - curve(np, grid[:, None])).sum(2)

    def height(x):
        joint = -squares / 2 / np.exp(2 * x[2]) - 4 * x[2] + stats.norm.logpdf(grid, x[0], np.exp(x[1]))
        return special.logsumexp(joint, axis=1).sum()

    steps = 1e-3 * np.eye(3)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    right = (
        np.array([[-sum(i * j * height(theta + i * a + j * b) for i, j in signs) for a in steps] for b in steps]) / 4e-6
    )
    found, _ = placed(split(problem, np.random.SeedSequence(0)), Executor()).advance(feasible_start, theta, True)
    with np.errstate(all="ignore"):
        there = Survey.at(problem, found, theta, np.ones(3), importance.Plan(5, True, True))
        metric = Metric.of(right, problem.bounded, np.ones(3))
        matrix = there.evidence(theta, metric, Aims.of(problem, 1.0), kinked, problem.prior_only).matrix
    np.testing.assert_allclose(
        matrix * metric.unit * metric.unit[:, None], right * metric.unit * metric.unit[:, None], atol=0.02
    )
