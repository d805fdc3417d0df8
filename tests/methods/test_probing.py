"""The status says no more than is known: each weak direction is checked with the likelihood itself."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_saem
from pymc_saem import ConvergenceWarning
from tests import exact
from tests.exact import linear

TIME = np.linspace(0, 1, 5)
SCHOOLS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def fit(model=None, **options):
    return pymc_saem.fit(model, **{"random_seed": 1, "progressbar": False} | options)


def level(n):
    return pm.Normal("level", pm.Normal("mu", 0, 10), pm.HalfNormal("tau"), shape=n)[:, None]


def skewed(y):
    with pm.Model() as model:
        pm.SkewNormal("y", mu=level(len(y)), sigma=pm.HalfNormal("sigma"), alpha=pm.Normal("alpha", 0, 5), observed=y)
    return model


@pytest.mark.parametrize("alpha", [4, -4])
def test_a_skew_that_starts_on_its_shoulder_is_found(alpha):
    rng = np.random.default_rng(2)
    y = rng.normal(0, 1, (40, 1)) + stats.skewnorm.rvs(alpha, size=(40, 8), random_state=rng)
    z = np.linspace(-5, 5, 201)

    def loss(x):
        rows = stats.skewnorm.logpdf(y[:, :, None], x[3], x[0] + x[1] * z, abs(x[2])).sum(1)
        return -special.logsumexp(rows + special.log_softmax(-(z**2) / 2), axis=1).sum()

    best = optimize.minimize(loss, [0, 1, 1, alpha])
    idata = fit(skewed(y), draws=0)
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(-best.fun, abs=0.1)
    assert float(idata["estimate"]["alpha"]) == pytest.approx(best.x[3], rel=0.05)


def test_an_inflection_is_no_maximum():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 1, (20, 1)) + 2 * TIME + rng.normal(0, 0.5, (20, 5))
    with pm.Model():
        pm.Normal("y", level(20) + pm.Normal("root", -0.3) ** 3 * TIME, pm.HalfNormal("sigma"), observed=y)
        assert float(fit(draws=0)["estimate"]["root"]) ** 3 == pytest.approx(
            np.polyfit(TIME, y.mean(0), 1)[0], rel=0.01
        )
        with pytest.warns(ConvergenceWarning, match="higher further on"):
            fit(starts=1, draws=0)


@pytest.mark.parametrize("seed", range(4, 8))
@pytest.mark.parametrize("ridge", ["product", "squares"])
def test_a_ridge_among_few_groups_is_named(seed, ridge):
    rng = np.random.default_rng(seed)
    y = rng.normal(3, 1, (6, 1)) + rng.normal(0, 0.7, (6, 5))
    with pm.Model():
        if ridge == "product":
            mean = pm.Normal("first", 1) * pm.Normal("u", pm.Normal("second", 1), pm.HalfNormal("tau"), shape=6)
        else:
            mean = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("first"), shape=6)
            mean += pm.Normal("v", 0, pm.HalfNormal("second"), shape=6)
        pm.Normal("y", mean[:, None], pm.HalfNormal("sigma"), observed=y)
        with pytest.warns(ConvergenceWarning, match="Not identified.*first.*second"):
            errors = fit(starts=1, draws=0)["std_error"]
    within = y.var(1, ddof=1).mean()
    assert np.isnan(errors["first"]) and float(errors["sigma"]) == pytest.approx((within / 48) ** 0.5, rel=0.02)


def test_a_coefficient_that_separates_the_outcomes_has_no_estimate():
    rng = np.random.default_rng(0)
    exposed = np.arange(6) == 5
    y = (rng.random((30, 6)) < special.expit(rng.normal(0, 1.5, (30, 1)))) | exposed
    with pm.Model(), pytest.warns(ConvergenceWarning, match="without standard errors: effect\\."):
        pm.Bernoulli("y", logit_p=level(30) + pm.Normal("effect") * exposed, observed=y)
        fit(starts=1, draws=0)


def test_collinear_coefficients_keep_their_standard_errors():
    rng = np.random.default_rng(0)
    year = 2000 + np.arange(5.0)
    y = rng.normal(0, 1, (20, 1)) + rng.normal(0, 0.5, (20, 5))
    with pm.Model():
        pm.Normal("y", level(20) + pm.Normal("trend") * year, pm.HalfNormal("sigma"), observed=y)
        idata = fit()
    error = float(idata["estimate"]["sigma"]) / np.sqrt(20 * np.square(year - year.mean()).sum())
    assert float(idata["std_error"]["trend"]) == pytest.approx(error, rel=0.01)
    assert float(idata["posterior"]["trend"].std()) == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("spelling", ["sd", "variance", "precision", "standard"])
def test_eight_schools_have_no_spread(spelling, tmp_path):
    with pm.Model() as model:
        mu, spread = pm.Normal("mu", 0, 5), pm.HalfCauchy("spread", 5)
        sd = spread ** {"variance": 0.5, "precision": -0.5}.get(spelling, 1)
        mean = mu + sd * pm.Normal("z", shape=8) if spelling == "standard" else pm.Normal("mean", mu, sd, shape=8)
        pm.Normal("y", mean, SCHOOL_ERRORS, observed=SCHOOLS)
    pymc_saem.save(fit(model), tmp_path / "fit.nc")
    idata = pymc_saem.load(tmp_path / "fit.nc")
    pooled = np.average(SCHOOLS, weights=SCHOOL_ERRORS**-2)
    height = stats.norm.logpdf(SCHOOLS, pooled, SCHOOL_ERRORS).sum()
    bound = np.inf if spelling == "precision" else 0
    assert pymc_saem.summary(idata).loc["spread", "estimate"] == float(idata["estimate"]["spread"]) == bound
    assert bound or idata["posterior"]["spread"].max() < 1e-3
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(height, abs=0.01)

    # What is made of the fit works at the bound.
    np.testing.assert_allclose(pymc_saem.residuals(idata, model)["IPRED"], pooled, atol=0.05)
    assert np.isfinite(pymc_saem.predict(idata, model)["y"]).all()
    by_name = {name: idata["estimate"][name].values for name in ("mu", "spread")}
    for initvals in [idata] if bound else [idata, by_name]:
        assert float(fit(model, initvals=initvals, draws=0)["estimate"]["spread"]) == bound


def test_a_correlation_of_one_is_reported_as_one():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 1, (12, 1)) * (1 + TIME / 2) + rng.normal(0, 0.5, (12, 5))
    with pm.Model():
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(1))
        u = pm.MvNormal("u", pm.Normal("mu", shape=2), chol=chol, shape=(12, 2))
        pm.Normal("y", u[:, :1] + u[:, 1:] * TIME, pm.HalfNormal("sigma"), observed=y)
        idata = fit()
        np.testing.assert_array_equal(idata["estimate"]["chol_corr"], 1)
        assert np.isfinite(pymc_saem.simulate(idata, uncertainty=True)["y"]).all()


@pytest.mark.parametrize("seed", [0, 1, 4, 5])
def test_no_draw_of_a_weak_concentration_is_ruled_out(seed):
    hits = np.random.default_rng(seed).binomial(45, 0.27, 18)
    with pm.Model():
        mean, kappa = pm.Uniform("mean", 0, 1), pm.Pareto("kappa", 1.5, 1)
        pm.Binomial("hits", 45, pm.Beta("rate", mean * kappa, (1 - mean) * kappa, shape=18), observed=hits)
        idata = fit()
    mean, kappa = (idata["posterior"][name].values.reshape(-1, 1) for name in ("mean", "kappa"))
    drops = float(idata["fit"]["log_likelihood"]) - stats.betabinom.logpmf(
        hits, 45, mean * kappa, (1 - mean) * kappa
    ).sum(1)
    # With two parameters the drop is a unit exponential, or less where the likelihood levels off.
    assert drops.min() > -0.05 and drops.mean() < 1.2 and drops.max() < 15


def test_draws_follow_a_curved_ridge():
    rng = np.random.default_rng(3)
    dose = np.array([0, 1, 2, 4, 8.0])
    y = rng.normal(5, 1, (15, 1)) + 20 * dose / (25 + dose) + rng.normal(0, 1, (15, 5))
    with pm.Model():
        effect = pm.Normal("Emax", 10, 5) * dose / (pm.HalfNormal("ED50", 10) + dose)
        pm.Normal("y", level(15) + effect, pm.HalfNormal("sigma"), observed=y)
        idata = fit(chains=1, draws=200)
    draws = zip(*(idata["posterior"][name].values[0] for name in ("mu", "tau", "Emax", "ED50", "sigma")), strict=True)
    heights = [
        linear(
            y.ravel(),
            np.repeat(range(15), 5),
            np.tile(mu + top * dose / (half + dose), 15),
            np.ones((75, 1)),
            tau**2,
            sd,
        )
        for mu, tau, top, half, sd in draws
    ]
    assert float(idata["fit"]["log_likelihood"]) - np.mean(heights) < 4  # 2.5 for a quadratic in five parameters


def test_a_calendar_year_as_a_covariate_is_no_ridge():
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(240), 6)
    y = rng.random(240) < rng.uniform(size=40)[subject]

    def fitted(x, offset):
        with pm.Model():
            u = pm.Normal("u", 0, pm.HalfFlat("omega"), shape=40)
            pm.Bernoulli("y", logit_p=pm.Flat("intercept") + pm.Flat("slope") * x + offset + u[subject], observed=y)
            return fit(draws=0)

    plain = fitted(visit, 0)
    dated = fitted(2020 + visit, float(plain["estimate"]["slope"]) * visit)  # which leaves a slope of zero
    assert float(dated["std_error"]["slope"]) == pytest.approx(float(plain["std_error"]["slope"]), rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_logit_that_the_user_wrote_can_be_at_its_bound(seed):
    """The data ask for a plateau a little above one, so the likelihood is highest where the logit is infinite."""
    rng = np.random.default_rng(1)
    x = np.linspace(0, 1, 4)
    y = rng.normal(0, 1, (40, 1)) + 1.1 * x + rng.normal(0, 0.4, (40, 4))
    with pm.Model():
        level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=40)
        plateau = pm.Deterministic("plateau", pm.math.sigmoid(pm.Flat("logit")))
        pm.Normal("y", level[:, None] + plateau * x, pm.HalfFlat("sigma"), observed=y)
        idata = pymc_saem.fit(random_seed=seed, progressbar=False)

    def log_likelihood(mean, omega, sigma):
        return exact.linear((y - x).ravel(), np.arange(40).repeat(4), mean, np.ones((160, 1)), omega**2, sigma)

    exact.assert_matches(idata, exact.maximise(log_likelihood, {"mean": 0, "omega": 1, "sigma": 0.4}))
    assert idata["estimate"]["logit"] == np.inf
    assert idata["estimate"]["plateau"] == 1
