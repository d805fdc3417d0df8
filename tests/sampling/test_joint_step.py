"""`NlmeIMH` with the population variables among its own."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_saem
from pymc_saem import ModelError
from tests.sampling.test_whole import EFFECT, ERROR, assert_follows, eight_schools, schools  # noqa: F401 - a fixture

QUIET = {"cores": 1, "quiet": True, "compute_convergence_checks": False, "random_seed": 0}


def test_pm_sample_needs_no_other_step(eight_schools):  # noqa: F811
    with schools() as model:
        pm.Normal("new_school", model["mu"], model["tau"])
        idata = pm.sample(2000, tune=10, chains=2, step=pymc_saem.NlmeIMH(model.free_RVs), **QUIET)
    posterior = idata["posterior"]
    found = posterior["mu"], np.log(posterior["tau"]), posterior["theta"].sel(school="A")
    for draws, exact in zip(found, eight_schools, strict=True):
        assert_follows(draws, *exact)
    assert stats.kstest(np.ravel((posterior["new_school"] - posterior["mu"]) / posterior["tau"]), "norm").pvalue > 1e-3
    assert {"accept", "diverging"} <= set(idata["sample_stats"].data_vars)


def test_exact_draws_keep_their_distribution_from_any_point():
    """The model has switched off a transform, on whose scale the posterior is Gaussian."""
    with pm.Model() as model:
        typical = pm.LogNormal("typical", 1, 0.5, default_transform=None)
        level = pm.Normal("level", pm.math.log(typical), 0.7, shape=8)
        pm.Normal("y", level, ERROR / 10, observed=EFFECT / 10)
        step = pymc_saem.NlmeIMH(model.free_RVs, rng=1)
    design = np.column_stack([np.ones(8), 0.7 * np.eye(8)]) / (ERROR / 10)[:, None]
    prior = np.diag([4.0, *np.ones(8)])
    covariance = np.linalg.inv(prior + design.T @ design)
    mean = covariance @ (design.T @ (EFFECT / ERROR) + prior[0])
    before = np.random.default_rng(0).multivariate_normal(mean, covariance, 500)
    points = [step.step({"typical": np.exp(x[0]), "level": x[0] + 0.7 * x[1:]})[0] for x in before]
    after = np.array([[np.log(point["typical"]), *point["level"]] for point in points])
    after[:, 1:] = (after[:, 1:] - after[:, :1]) / 0.7
    white = np.linalg.solve(np.linalg.cholesky(covariance), (after - mean).T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(before[:, 0], after[:, 0])[0, 1]) < 0.8


def test_the_sampling_state_and_a_pickle_resume_a_chain():
    with schools() as model:
        step = pymc_saem.NlmeIMH(model.free_RVs, rng=1)
    point, _ = step.step(model.initial_point(random_seed=0))
    state = step.sampling_state
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    expected, _ = step.step(point)
    step.sampling_state = state
    for resumed in (step, copy):
        np.testing.assert_array_equal(resumed.step(point)[0]["theta"], expected["theta"])


def test_what_is_no_joint_move_is_refused():
    with schools() as model:
        with pytest.raises(ModelError, match=r"all of model\.free_RVs"):
            pymc_saem.NlmeIMH(["mu", "theta"])
        with pytest.raises(ValueError, match="joint move"):
            pymc_saem.NlmeIMH(model.free_RVs, kernel="mala")
