"""Crossed, tied and widely nested effects, against dense Gaussian algebra, quadrature and lme4."""

import json
import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, optimize, special, stats

import pymc_saem
from pymc_saem import ModelError
from pymc_saem.integrate.tied import ordering
from tests import exact

ROOT = Path(__file__).parents[2]
LME4 = ROOT.parent / "shared" / "crossed"
QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}

RNG = np.random.default_rng(3)
SUBJECT, ITEM = np.divmod(np.sort(RNG.choice(20 * 9, 150, replace=False)), 9)
X = RNG.normal(size=150)
Y = 2 + (0.5 + RNG.normal(0, 0.7, 20)[SUBJECT]) * X + RNG.normal(0, 1, 20)[SUBJECT] + RNG.normal(0, 0.9, 9)[ITEM]
Y += RNG.normal(0, 0.5, 150)
SAME_SUBJECT = SUBJECT[:, None] == SUBJECT
SAME_ITEM = ITEM[:, None] == ITEM


def dense(y, mean, covariance, sigma):
    root = linalg.cholesky(covariance + sigma**2 * np.eye(len(y)), lower=True)
    return stats.multivariate_normal.logpdf(y - mean, cov=stats.Covariance.from_cholesky(root))


def intercepts(spelling="centred"):
    with pm.Model(coords={"subject": [f"s{k}" for k in range(20)], "item": range(9)}) as model:
        mean = pm.Normal("mean", 0, 10) + pm.Normal("slope", 0, 10) * pm.Data("x", X)
        omega_u = pm.HalfNormal("omega_u")
        omega_v = pm.HalfNormal("omega_v")
        if spelling == "centred":
            effects = (
                pm.Normal("u", 0, omega_u, dims="subject")[SUBJECT] + pm.Normal("v", 0, omega_v, dims="item")[ITEM]
            )
        elif spelling == "standard":
            effects = (omega_u * pm.Normal("u", shape=20))[SUBJECT] + omega_v * pm.Normal("v", shape=9)[ITEM]
        else:
            effects = np.eye(20)[SUBJECT] @ pm.Normal("u", 0, omega_u, shape=20)
            effects += np.eye(9)[ITEM] @ pm.Normal("v", 0, omega_v, shape=9)
        pm.Normal("y", mean + effects, pm.HalfNormal("sigma"), observed=Y)
    return model


def of_intercepts(mean, slope, omega_u, omega_v, sigma):
    return dense(Y, mean + slope * X, omega_u**2 * SAME_SUBJECT + omega_v**2 * SAME_ITEM, sigma)


@pytest.fixture(scope="module")
def answer():
    return exact.maximise(of_intercepts, {"mean": 2, "slope": 0.5, "omega_u": 1, "omega_v": 1, "sigma": 1})


@pytest.fixture(scope="module")
def fitted():
    model = intercepts()
    return pymc_saem.fit(model, **QUIET), model


@pytest.mark.parametrize("spelling", ["centred", "standard", "matrices"])
def test_crossed_intercepts_are_exact(spelling, answer):
    idata = pymc_saem.fit(intercepts(spelling), **QUIET)
    exact.assert_matches(idata, answer)
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(answer.log_likelihood, abs=1e-4)
    assert idata["fit"]["likelihood_kind"] == "exact"


def test_the_effects_have_their_conditional_distribution(fitted):
    idata, _ = fitted
    e = {name: float(x) for name, x in idata["estimate"].items()}
    design = np.hstack([np.eye(20)[SUBJECT], np.eye(9)[ITEM]])
    prior = np.diag(np.repeat([e["omega_u"], e["omega_v"]], [20, 9]) ** -2.0)
    covariance = np.linalg.inv(prior + design.T @ design / e["sigma"] ** 2)
    mean = covariance @ design.T @ (Y - e["mean"] - e["slope"] * X) / e["sigma"] ** 2
    found = np.hstack([idata["individual"]["u"], idata["individual"]["v"]])
    np.testing.assert_allclose(found, [mean, mean, np.sqrt(covariance.diagonal())], atol=1e-6)
    drawn = np.dstack([idata["conditional"]["u"], idata["conditional"]["v"]]).reshape(-1, 29)
    np.testing.assert_allclose(np.cov(drawn.T), covariance, atol=0.2 * covariance.max())


def test_correlated_slopes_crossed_with_items():
    with pm.Model():
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(1))
        u = pm.MvNormal("u", pm.Normal("beta", 0, 10, shape=2), chol=chol, shape=(20, 2))[SUBJECT]
        v = pm.Normal("v", 0, pm.HalfNormal("omega_v"), shape=9)
        pm.Normal("y", u[:, 0] + u[:, 1] * X + v[ITEM], pm.HalfNormal("sigma"), observed=Y)
        idata = pymc_saem.fit(**QUIET)

    def log_likelihood(mean, slope, omega_0, omega_1, rho, omega_v, sigma):
        own = omega_0**2 + omega_1**2 * np.outer(X, X) + rho * omega_0 * omega_1 * np.add.outer(X, X)
        return dense(Y, mean + slope * X, own * SAME_SUBJECT + omega_v**2 * SAME_ITEM, sigma)

    start = {"mean": 2, "slope": 0.5, "omega_0": 1, "omega_1": 0.7, "rho": 0, "omega_v": 1, "sigma": 0.5}
    names = {"mean": ("beta", 0), "slope": ("beta", 1), "omega_0": ("chol_stds", 0), "omega_1": ("chol_stds", 1)}
    exact.assert_matches(idata, exact.maximise(log_likelihood, start), names | {"rho": ("chol_corr", (0, 1))})


def test_effects_that_sum_to_zero_beside_shrunken_coefficients():
    features = np.column_stack([X, np.eye(9)[ITEM] - 1 / 9])
    with pm.Model():
        u = pm.ZeroSumNormal("u", sigma=pm.HalfNormal("omega_u"), shape=20)
        beta = pm.Normal("beta", 0, pm.HalfNormal("omega_beta"), shape=10)
        pm.Normal("y", pm.Flat("mean") + u[SUBJECT] + features @ beta, pm.HalfNormal("sigma"), observed=Y)
        idata = pymc_saem.fit(**QUIET)

    def log_likelihood(mean, omega_u, omega_beta, sigma):
        return dense(Y, mean, omega_u**2 * (SAME_SUBJECT - 1 / 20) + omega_beta**2 * features @ features.T, sigma)

    exact.assert_matches(idata, exact.maximise(log_likelihood, {"mean": 2, "omega_u": 1, "omega_beta": 1, "sigma": 1}))


def test_a_school_with_more_classes_than_a_subject_may_have_effects():
    rng = np.random.default_rng(1)
    school_of = np.repeat(np.arange(8), [55, *[5] * 7])
    room = np.arange(len(school_of)).repeat(2)
    school = school_of[room]
    y = rng.normal(5, 2, 8)[school] + rng.normal(0, 1, len(school_of))[room] + rng.normal(0, 1, len(room))
    with pm.Model():
        u = pm.Normal("u", pm.Flat("mean"), pm.HalfFlat("omega_u"), shape=8)
        pm.Normal("y", pm.Normal("v", u[school_of], pm.HalfFlat("omega_v"))[room], pm.HalfFlat("sigma"), observed=y)
        idata = pymc_saem.fit(**QUIET)

    def log_likelihood(mean, omega_u, omega_v, sigma):
        return dense(y, mean, omega_u**2 * (school[:, None] == school) + omega_v**2 * (room[:, None] == room), sigma)

    exact.assert_matches(idata, exact.maximise(log_likelihood, {"mean": 5, "omega_u": 2, "omega_v": 1, "sigma": 1}))


def by_quadrature(rows, omega_u, items):
    """Every subject meets three items. ``rows(u, v)`` is (subjects, items, nodes of u, nodes of v) of log densities.

    ``items`` is a grid for v, and the logarithm of its weights. Given the three, each subject is integrated alone.
    """
    z, weights = special.roots_hermitenorm(25)
    v, log_weights = items
    each = np.exp(rows(omega_u * z[:, None], v))
    subjects = np.einsum("u,sua,sub,suc->sabc", weights / weights.sum(), *each.transpose(1, 0, 2, 3), optimize=True)
    prior = log_weights[:, None, None] + log_weights[:, None] + log_weights
    return special.logsumexp(np.log(subjects + 1e-300).sum(0) + prior)


def normal_grid(sd, reach, points):
    v, step = np.linspace(-reach, reach, points, retstep=True)
    return v, stats.norm.logpdf(v, 0, sd) + np.log(step)


@pytest.fixture(scope="module")
def answers():
    """Three binary answers from each of 40 subjects, for whom Laplace's approximation is poor."""
    rng = np.random.default_rng(11)
    return rng.random((40, 3)) < special.expit(0.3 + rng.normal(0, 2, (40, 1)) + np.array([-1.2, 0.1, 1.2]))


def binary(answers):
    with pm.Model() as model:
        u = pm.Normal("u", pm.Flat("mean"), pm.HalfFlat("omega_u"), shape=40)
        pm.Bernoulli("y", logit_p=u[:, None] + pm.Normal("v", 0, pm.HalfFlat("omega_v"), shape=3), observed=answers)
    return model


def test_a_crossed_binary_model_against_quadrature(answers):
    def log_likelihood(mean, omega_u, omega_v):
        def rows(u, v):
            return special.log_expit(np.where(answers, 1, -1)[:, :, None, None] * (mean + u + v))

        return by_quadrature(rows, omega_u, normal_grid(omega_v, 4.5, 25))

    answer = exact.maximise(log_likelihood, {"mean": 0.3, "omega_u": 2, "omega_v": 1})
    idata = pymc_saem.fit(binary(answers), **QUIET)
    exact.assert_matches(idata, answer)
    assert idata["fit"]["likelihood_kind"] == "corrected_laplace"
    assert abs(idata["fit"]["log_likelihood"] - answer.log_likelihood) < 0.005 + 4 * idata["fit"]["log_likelihood_mcse"]


def test_laplaces_method_maximises_that_approximation_and_says_so(answers):
    design = np.array([[*np.eye(40)[i], *np.eye(3)[j]] for i, j in product(range(40), range(3))])
    y = answers.ravel()

    def log_likelihood(mean, omega_u, omega_v):
        precision = np.repeat([omega_u, omega_v], [40, 3]) ** -2.0
        x = np.zeros(43)
        for _ in range(30):
            p = special.expit(mean + design @ x)
            curvature = np.diag(precision) + design.T * (p * (1 - p)) @ design
            x += np.linalg.solve(curvature, design.T @ (y - p) - precision * x)
        volume = np.log(precision).sum() - np.linalg.slogdet(curvature)[1]
        return stats.bernoulli.logpmf(y, p).sum() + (volume - precision @ x**2) / 2

    idata = pymc_saem.fit(binary(answers), method="laplace", **QUIET)
    exact.assert_matches(idata, exact.maximise(log_likelihood, {"mean": 0.3, "omega_u": 2, "omega_v": 1}))
    assert "Laplace" in idata["fit"]["status"].item()


def test_a_nonlinear_mean_with_crossed_effects():
    rng = np.random.default_rng(2)
    y = np.exp(0.5 + rng.normal(0, 0.4, (25, 1))) * special.expit([-0.9, 0.2, 0.8]) + rng.normal(0, 0.4, (25, 3))
    with pm.Model():
        size = pm.LogNormal("size", pm.Flat("mean"), pm.HalfNormal("omega_u", 0.5), shape=25)
        v = pm.Normal("v", 0, pm.HalfNormal("omega_v"), shape=3)
        pm.Normal("y", size[:, None] * pm.math.sigmoid(v), pm.HalfNormal("sigma"), observed=y)
        idata = pymc_saem.fit(fixed={"omega_v": 0.7}, **QUIET)

    def log_likelihood(mean, omega_u, sigma):
        def rows(u, v):
            return stats.norm.logpdf(y[:, :, None, None], np.exp(mean + u) * special.expit(v), sigma)

        return by_quadrature(rows, omega_u, normal_grid(0.7, 3, 33))

    exact.assert_matches(idata, exact.maximise(log_likelihood, {"mean": 0.5, "omega_u": 0.4, "sigma": 0.4}))


def test_a_profile_ends_where_the_exact_likelihood_has_fallen_enough(fitted, answer):
    found = pymc_saem.profile(*fitted, var_names="omega_v", **QUIET).summary.loc["omega_v"]
    for end in found[["ci_lower", "ci_upper"]]:
        best = optimize.minimize(lambda x, end=end: -of_intercepts(*x[:3], end, x[3]), [2, 0.5, 1, 0.8])
        assert 2 * (answer.log_likelihood + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.1)


def test_only_a_parametric_bootstrap_applies(fitted, answer):
    found = pymc_saem.bootstrap(*fitted, n=40, method="parametric", **QUIET).summary
    assert found.loc["mean", "std_error"] == pytest.approx(answer.std_error["mean"], rel=0.35)
    with pytest.raises(ModelError, match="method='parametric'"):
        pymc_saem.bootstrap(*fitted, **QUIET)


def test_the_diagnostics_take_the_largest_grouping_for_the_subjects(fitted, tmp_path):
    idata, model = fitted
    table = pymc_saem.residuals(idata, model, random_seed=1).sort_values("row")
    modes = idata["individual"].sel(statistic="mode")
    typical = float(idata["estimate"]["mean"]) + float(idata["estimate"]["slope"]) * X
    assert table["subject"].tolist() == [f"s{k}" for k in SUBJECT]
    np.testing.assert_allclose(table["IPRED"], typical + modes["u"].values[SUBJECT] + modes["v"].values[ITEM])
    assert table["NPDE"].std() == pytest.approx(1, abs=0.15)
    page = pymc_saem.report(idata, tmp_path / "report.html", model, n=100).read_text("utf8")
    assert page.count("<figure") >= 5


def test_too_many_tied_effects_are_refused_by_name(monkeypatch):
    monkeypatch.setattr(ordering, "MAX_CORE", 0)
    with pytest.raises(ModelError, match=r"too many random effects in u \(20\).*pm\.sample"):
        pymc_saem.fit(intercepts(), **QUIET)


@pytest.mark.skipif(not LME4.is_dir(), reason="lme4's data may not ship with the project")
@pytest.mark.parametrize("name", ["Penicillin", "VerbAgg"])
def test_lme4s_data_give_glmmtmbs_fit(name):
    reference = json.loads((LME4 / "reference.json").read_text())[name]
    build = runpy.run_path(str(ROOT / "benchmarks" / "crossed.py"))["build"]
    idata = pymc_saem.fit(build(name, pd.read_csv(LME4 / reference["file"])), method="laplace", draws=0, **QUIET)
    theirs = reference["glmmTMB"]
    values = {f"beta[{term}]": x for term, x in theirs["estimate"].items()}
    values |= {f"sd_{group}": x for group, x in theirs["sd"].items()}
    ours = pymc_saem.summary(idata).loc[list(values)]
    np.testing.assert_array_less(np.abs(ours["estimate"] - list(values.values())), 0.02 * ours["std_error"])
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(theirs["log_likelihood"], abs=0.02)
