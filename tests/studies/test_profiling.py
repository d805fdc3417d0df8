from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import brentq, minimize
from scipy.stats import chi2

import pymc_saem
from pymc_saem import ConvergenceWarning, ModelError
from pymc_saem.studies import refit

THRESHOLD = chi2.ppf(0.95, 1)


def exact_limit(deviance, start, k, far, threshold=THRESHOLD):
    """Where a closed-form deviance, minimised over all but its k-th argument, has risen by the threshold."""
    best = minimize(deviance, start)

    def rise(value):
        return minimize(lambda x: deviance(np.insert(x, k, value)), np.delete(start, k)).fun - best.fun - threshold

    return brentq(rise, best.x[k], far, xtol=1e-5)


def test_sleepstudy_equals_the_closed_form(quiet):
    table = pd.read_csv(Path(__file__).parents[2] / "examples/data/sleepstudy.csv")
    i, y, design = pd.factorize(table.id)[0], table.reaction.to_numpy(), np.c_[np.ones(10), np.arange(10)]
    with pm.Model(coords={"effect": ["intercept", "slope"]}) as model:
        mu = pm.Normal("mu", [200, 0], 100, dims="effect")
        chol, corr, sd = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(20))
        pm.Deterministic("sd", sd, dims="effect")
        pm.Deterministic("rho", corr[0, 1])
        b = pm.MvNormal("b", mu, chol=chol, shape=(18, 2))
        pm.Normal("y", b[i, 0] + b[i, 1] * table.day.values, pm.HalfNormal("sigma", 50), observed=y)
    idata = pymc_saem.fit(model, random_seed=0, draws=0, progressbar=False)
    found = pymc_saem.profile(idata, model, var_names=["mu", "sd", "rho", "sigma"], **quiet).summary

    def deviance(x):
        root = design * np.exp(x[2:4])
        covariance = root @ [[1, np.tanh(x[4])], [np.tanh(x[4]), 1]] @ root.T + np.exp(2 * x[5]) * np.eye(10)
        residuals = y.reshape(18, 10) - design @ x[:2]
        return 18 * np.linalg.slogdet(covariance)[1] + np.sum(residuals.T * np.linalg.solve(covariance, residuals.T))

    best = minimize(deviance, [251, 10, 3.2, 1.7, 0.1, 3.2])
    assert list(found.index) == ["mu[intercept]", "mu[slope]", "sd[intercept]", "sd[slope]", "rho", "sigma"]
    for k, forward in enumerate([np.array, np.array, np.log, np.log, np.arctanh, np.log]):
        for side, column in ((-1, "ci_lower"), (1, "ci_upper")):
            limit = forward(found[column].iloc[k])
            held = minimize(lambda x, *at: deviance(np.insert(x, *at)), np.delete(best.x, k), (k, limit))
            root = np.sign(limit - best.x[k]) * np.sqrt(held.fun - best.fun)
            assert root == pytest.approx(side * np.sqrt(THRESHOLD), abs=0.01), (found.index[k], column)


@pytest.mark.parametrize("spread", [0.0, 0.35, 0.55], ids=["at zero", "far from a peak", "near zero"])
def test_a_variance_that_may_be_zero(layout, quiet, spread):
    noise = layout.data(omega=0)
    means = noise.mean(1, keepdims=True)
    y = noise - means + spread * (means - means.mean()) / means.std() + 10
    row = pymc_saem.profile(*layout.fitted(y).args, var_names="omega", **quiet).summary.loc["omega"]
    assert (row["ci_lower"], row["status"]) == (0, "no lower limit")
    exact = exact_limit(lambda x: layout.deviance(y, *x), np.array([10, 0.2, 1]), 1, 2)
    assert row["ci_upper"] == pytest.approx(exact, rel=0.01)


def test_points_lie_on_the_profile_and_are_plotted(base, layout, quiet):
    result = pymc_saem.profile(*base.args, var_names="mean", ci_prob=0.99, **quiet)
    n, variance = len(base.y), base.y.mean(1).var()
    exact = n * np.log1p(np.square(result.points["value"] - base.y.mean()) / variance)
    np.testing.assert_allclose(result.points["deviance"], exact, atol=0.03)
    half = np.sqrt(variance * np.expm1(chi2.ppf(0.99, 1) / n))
    assert result.summary.loc["mean", "ci_upper"] == pytest.approx(base.y.mean() + half, abs=0.005 * half)

    result.summary.index, result.points["quantity"] = [r"$\nonsense$"], r"$\nonsense$"
    figure = result.plot()
    figure.canvas.draw()
    [ax] = figure.axes
    assert ax.get_xlabel() == r"$\nonsense$"
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), result.points["value"])
    assert ax.lines[2].get_ydata()[0] == pytest.approx(chi2.ppf(0.99, 1))
    plt.close(figure)


def test_a_ridge_has_no_limits_but_its_sum_has(base, quiet):
    with pm.Model() as model:
        total = pm.Deterministic("total", pm.Normal("a", 4, 1) + pm.Normal("b", 4, 1))
        level = pm.Normal("level", total, pm.HalfNormal("omega", 1), shape=len(base.y))
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma", 1), observed=base.y)
    with pytest.warns(ConvergenceWarning, match="Not identified"):
        idata = pymc_saem.fit(model, random_seed=0, draws=0, progressbar=False)
    found = pymc_saem.profile(idata, model, var_names=["a", "total"], **quiet).summary
    assert found.loc["a", ["ci_lower", "ci_upper"]].tolist() == [-np.inf, np.inf]
    half = np.sqrt(base.y.mean(1).var() * np.expm1(THRESHOLD / len(base.y)))
    assert found.loc["total", "ci_lower"] == pytest.approx(base.y.mean() - half, abs=0.01 * half)
    with pytest.raises(ValueError, match="needs a fit that has converged"):
        pymc_saem.bootstrap(idata, model, **quiet)


def test_failed_fits_give_no_limit(base, quiet, monkeypatch):
    attempt = refit._attempt
    failed = refit.Refit.failed("numerical failure")
    monkeypatch.setattr(refit, "_attempt", lambda p, *rest: failed if p.full_log_prior else attempt(p, *rest))
    with pytest.warns(ConvergenceWarning, match="2 of 2 limits failed"):
        row = pymc_saem.profile(*base.args, var_names="sigma", **quiet).summary.loc["sigma"]
    assert np.isnan([row["ci_lower"], row["ci_upper"]]).all()
    assert "numerical failure" in row["status"]


def test_a_deterministic_can_be_added_after_the_fit(base, layout, quiet):
    with base.model.copy() as model:
        pm.Deterministic("share", model["omega"] ** 2 / (model["omega"] ** 2 + model["sigma"] ** 2))
        row = pymc_saem.profile(base.idata, var_names="share", **quiet).summary.loc["share"]

    def deviance(x):
        return layout.deviance(base.y, x[0], np.exp(x[1] / 2 + x[2]), np.exp(x[2]))

    exact = [1 / (1 + np.exp(-exact_limit(deviance, np.array([10.0, 1, 0]), 1, far))) for far in (-1, 4)]
    np.testing.assert_allclose([row["ci_lower"], row["ci_upper"]], exact, atol=0.002)


def test_names_are_checked(base, layout, quiet):
    with pytest.raises(ModelError, match="Did you mean 'omega'"):
        pymc_saem.profile(*base.args, var_names="omegas", **quiet)
    with pytest.raises(ModelError, match="sigma, which the fit did not move"):
        pymc_saem.profile(*layout.fitted(base.y, fixed={"sigma": 1}).args, var_names="sigma", **quiet)


def test_an_estimate_at_an_infinite_bound_has_its_lower_limit():
    hits = np.random.default_rng(1).binomial(45, 0.27, 18)
    with pm.Model() as model:
        mean, kappa = pm.Uniform("mean", 0, 1), pm.HalfNormal("kappa", 10)
        pm.Binomial("hits", 45, pm.Beta("rate", mean * kappa, (1 - mean) * kappa, shape=18), observed=hits)
    options = {"cores": 1, "random_seed": 0, "progressbar": False}
    row = pymc_saem.profile(pymc_saem.fit(model, **options), model, var_names="kappa", **options).summary.loc["kappa"]
    means = np.linspace(0.2, 0.35, 301)[:, None]
    at_limit = stats.betabinom.logpmf(hits, 45, means * row["ci_lower"], (1 - means) * row["ci_lower"]).sum(1).max()
    assert row["estimate"] == row["ci_upper"] == np.inf
    assert stats.binom.logpmf(hits, 45, hits.mean() / 45).sum() - at_limit == pytest.approx(1.92, abs=0.1)
