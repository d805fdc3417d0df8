"""Awkward data, bounds, fixed values and parameters that the data cannot determine."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_saem import ConvergenceWarning, Schedule
from tests import exact, problems
from tests.exact import Answer, assert_matches
from tests.idioms import IDIOMS, LINEAR, ROWS, I, N, T, U, W, gaussian, intercept, lognormal, slope
from tests.methods.test_answers import ONES, START, fit, random_intercept

NOISE = np.random.default_rng(3).normal(size=(N, ROWS))


def model_of(n=N):
    return pm.Model(coords={"subject": range(n)})


def intercept_answer(y, subject, t):
    ones = np.ones((len(y), 1))
    return exact.maximise(
        lambda mu_u, omega_u, slope, sigma: exact.linear(y, subject, mu_u + slope * t, ones, omega_u**2, sigma), START
    )


@pytest.fixture(scope="module")
def theophylline():
    idata = fit(problems.theophylline())
    estimate, se = (
        {name: float(x) for name, x in idata[group].data_vars.items()} for group in ("estimate", "std_error")
    )
    return (
        pd.read_csv(problems.DATA / "theophylline.csv"),
        idata,
        Answer(estimate, se, float(idata["fit"]["log_likelihood"])),
    )


def test_order_and_labels_change_nothing(theophylline):
    table, plain, answer = theophylline
    shuffled = table.sample(frac=1, random_state=0).assign(id=lambda t: [f"patient {7 * i}" for i in t.id])
    idata = fit(problems.theophylline(shuffled, order=("k", "ka", "V")))
    assert_matches(idata, answer)
    labels = [f"patient {7 * i}" for i in plain["individual"]["subject"].values]
    np.testing.assert_allclose(idata["individual"]["V"].sel(subject=labels), plain["individual"]["V"], rtol=0.03)
    shares = idata["fit"]["subject_log_likelihood"].sel(subject=labels)
    np.testing.assert_allclose(shares, plain["fit"]["subject_log_likelihood"], atol=0.03)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_change_only_the_scale(theophylline, unit):
    table, _, answer = theophylline
    idata = fit(problems.theophylline(table.assign(conc=table.conc * unit), volume=30 / unit, sigma=unit))
    factors = {"V_pop": 1 / unit, "sigma": unit}
    scaled = (
        {name: x * factors.get(name, 1) for name, x in part.items()} for part in (answer.estimate, answer.std_error)
    )
    assert_matches(idata, Answer(*scaled, answer.log_likelihood - len(table) * np.log(unit)))


@pytest.mark.parametrize("y_unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("t_unit", [1e-6, 1e6])
def test_units_change_only_the_scale_even_with_the_same_start(y_unit, t_unit):
    with model_of() as model:
        gaussian(intercept()[I] + slope() * (T * t_unit), LINEAR * y_unit)
    answer = exact.maximise(random_intercept, START)
    scaled = (
        {k: x * y_unit / (t_unit if k == "slope" else 1) for k, x in part.items()}
        for part in (answer.estimate, answer.std_error)
    )
    assert_matches(fit(model), Answer(*scaled, answer.log_likelihood - len(I) * np.log(y_unit)))


def test_a_covariate_far_from_zero():
    with model_of() as model:
        gaussian(intercept()[I] + slope() * (T + 2000))
    answer = exact.maximise(random_intercept, START)
    del answer.estimate["mu_u"]
    assert_matches(fit(model), answer)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("how", ["dropped", "nan", "masked", "wide"])
def test_subjects_with_one_observation_or_none(how):
    keep = (I >= 8) | ((I >= 3) & (T == T[2]))
    with model_of() as model:
        u, b = intercept(), slope()
        if how == "dropped":
            gaussian(u[I[keep]] + b * T[keep], LINEAR[keep])
        elif how == "wide":
            gaussian(u[:, None] + b * T[:ROWS], np.where(keep, LINEAR, np.nan).reshape(N, ROWS))
        else:
            gaussian(u[I] + b * T, np.where(keep, LINEAR, np.nan) if how == "nan" else np.ma.array(LINEAR, mask=~keep))
    idata = fit(model)
    assert_matches(idata, intercept_answer(LINEAR[keep], I[keep], T[keep]))
    assert idata["fit"]["n_observations"] == keep.sum()
    unseen = idata["individual"]["u"].isel(subject=0)
    np.testing.assert_allclose(unseen, [idata["estimate"][name] for name in ("mu_u", "mu_u", "omega_u")], rtol=0.01)


def test_one_long_subject_among_short_ones():
    rng = np.random.default_rng(0)
    subject = np.concatenate([np.zeros(5000, int), np.repeat(np.arange(1, 60), 5)])
    t = rng.uniform(0, 5, len(subject))
    y = 2 + rng.normal(size=60)[subject] + 0.5 * t + 0.6 * rng.normal(size=len(t))
    with model_of(60) as model:
        gaussian(intercept()[subject] + slope() * t, y)
    assert_matches(fit(model), intercept_answer(y, subject, t))


def test_ten_random_effects():
    rng = np.random.default_rng(0)
    n, x = 40, rng.normal(size=(25, 10))
    y = (1 + rng.normal(size=(n, 10))) @ x.T + 0.5 * rng.normal(size=(n, 25))
    with pm.Model() as model:
        gaussian(
            pm.Normal("b", pm.Flat("mu"), pm.HalfNormal("omega", 1, shape=2)[np.arange(10) % 2], shape=(n, 10)) @ x.T, y
        )

    def log_likelihood(mu, omega_0, omega_1, sigma):
        covariance = (x * np.tile([omega_0, omega_1], 5) ** 2) @ x.T + sigma**2 * np.eye(25)
        return stats.multivariate_normal.logpdf(y, mu * x.sum(1), covariance).sum()

    answer = exact.maximise(log_likelihood, {"mu": 1, "omega_0": 1, "omega_1": 1, "sigma": 0.5})
    assert_matches(fit(model), answer, {"omega_0": ("omega", 0), "omega_1": ("omega", 1)})


@pytest.mark.parametrize("fixed", [{"beta[1]": 0.3}, {"beta": [np.nan, 0.3]}])
def test_one_fixed_element_stays_exact(fixed):
    idata = fit(IDIOMS["design_matrix"](), fixed=fixed | {"sigma": 0.7})
    answer = exact.maximise(lambda mu, omega: random_intercept(mu, omega, 0.3, 0.7), {"mu": 2, "omega": 1})
    assert_matches(idata, answer, {"mu": ("beta", 0)})
    for group in ("estimate", "saem_trace", "posterior"):
        assert (idata[group]["beta"].values[..., 1] == 0.3).all()
        assert (idata[group]["sigma"] == 0.7).all()
    assert idata["fit"]["n_parameters"] == 2
    assert float(idata["fit"]["aic"]) == pytest.approx(4 - 2 * answer.log_likelihood, abs=0.2)


def test_everything_fixed_gives_the_likelihood():
    idata = fit(IDIOMS["wide"](), fixed=START)
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(random_intercept(**START), abs=0.05)


@pytest.mark.parametrize("name", ["wide_subjects_last", "design_matrix"])
def test_a_variance_fixed_at_zero(name):
    if name == "design_matrix":
        idata, expected = (
            fit(IDIOMS[name](), fixed={"omega": 0}),
            exact.maximise(lambda a, b, sigma: random_intercept(a, 0, b, sigma), {"a": 2, "b": 0.5, "sigma": 1}),
        )
    else:
        idata, expected = fit(IDIOMS[name](), fixed={"omega[1, 0]": 0}), exact.maximise(random_intercept, START)
    assert_matches(idata, Answer({"sigma": expected.estimate["sigma"]}, expected.std_error, expected.log_likelihood))


def test_structural_zeros_stay_zero():
    with model_of() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        b = pm.MvNormal("b", pm.Normal("mu", 0, 5, shape=2), chol=chol, shape=(N, 2))
        gaussian(b[I, 0] + b[I, 1] * T)
    idata = fit(model, fixed={"chol[1]": 0})

    def log_likelihood(a, b, omega_a, omega_b, sigma):
        return exact.linear(LINEAR, I, a + b * T, np.c_[ONES, T], np.diag([omega_a, omega_b]) ** 2, sigma)

    answer = exact.maximise(log_likelihood, {"a": 2, "b": 0.5, "omega_a": 1, "omega_b": 0.3, "sigma": 0.5})
    assert_matches(idata, answer, {"a": ("mu", 0), "b": ("mu", 1), "omega_a": ("chol", 0), "omega_b": ("chol", 2)})
    assert (idata["posterior"]["chol_corr"].values[..., 0, 1] == 0).all()


def test_an_estimate_at_the_edge_of_its_interval():
    with model_of() as model:
        gaussian(intercept()[I] + pm.Uniform("slope", 0, 0.3) * T)
    idata = fit(model)
    answer = exact.maximise(lambda **rest: random_intercept(slope=0.3, **rest), {"mu_u": 2, "omega_u": 1, "sigma": 1})
    assert_matches(idata, answer)
    assert float(idata["estimate"]["slope"]) == pytest.approx(0.3, abs=1e-4)
    assert max(idata[group]["slope"].max() for group in ("saem_trace", "posterior")) <= 0.3
    assert "At a bound" in idata["fit"]["status"].item()


def no_slope_variance():
    """Every subject has exactly the same least-squares slope."""
    centred = T[:ROWS] - T.mean()
    noise = NOISE - np.outer(NOISE @ centred, centred) / (centred @ centred)
    return 2 + U[I, 0] + 0.5 * T + 0.5 * noise.ravel(), T - T.mean()


@pytest.mark.parametrize("centred", [True, False])
def test_a_variance_whose_estimate_is_zero(centred):
    y, t = no_slope_variance()
    with model_of() as model:
        b, omega = slope(), pm.HalfNormal("omega_b")
        each = pm.Normal("b", b, omega, dims="subject") if centred else b + omega * pm.Normal("z", dims="subject")
        gaussian(intercept()[I] + each[I] * t, y)
    idata = fit(model)
    assert_matches(idata, intercept_answer(y, I, t))
    assert idata["estimate"]["omega_b"] < 1e-3
    assert np.isnan(idata["std_error"]["omega_b"])
    assert "At a bound, and so without standard errors: omega_b" in idata["fit"]["status"].item()


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_correlation_of_one(by_hand):
    y, t = no_slope_variance()
    y = y + 0.3 * U[I, 0] * t
    with model_of() as model:
        if by_hand:
            sd, rho = pm.HalfNormal("sd", 1, shape=2), pm.Uniform("rho", -1, 1)
            law = {"cov": pt.outer(sd, sd) * pt.where(np.eye(2), 1, rho)}
        else:
            chol, corr, sd = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1), store_in_trace=False)
            law, _, _ = {"chol": chol}, pm.Deterministic("sd", sd), pm.Deterministic("rho", corr[0, 1])
        b = pm.MvNormal("b", pm.Normal("mu", 0, 5, shape=2), shape=(N, 2), **law)
        gaussian(b[I, 0] + b[I, 1] * t, y)

    def log_likelihood(a, b, omega_a, omega_b, sigma):
        return exact.linear(y, I, a + b * t, (omega_a + omega_b * t)[:, None], 1.0, sigma)

    idata = fit(model)
    answer = exact.maximise(log_likelihood, {"a": 2, "b": 0.5, "omega_a": 1, "omega_b": 0.3, "sigma": 0.5})
    assert_matches(idata, answer, {"a": ("mu", 0), "b": ("mu", 1), "omega_a": ("sd", 0), "omega_b": ("sd", 1)})
    assert idata["estimate"]["rho"] > 0.999
    assert np.isnan(idata["std_error"]["rho"])
    assert "rho" in idata["fit"]["status"].item()


def unidentified(model, names):
    with pytest.warns(ConvergenceWarning, match="Not identified"):
        idata = fit(model)
    assert {name for name, se in idata["std_error"].data_vars.items() if np.isnan(se)} == names
    assert all(name in idata["fit"]["status"].item() for name in names)
    assert not idata["fit"]["converged"]
    return idata


def test_a_product_is_identified_but_its_factors_are_not():
    with model_of() as model:
        product = pm.Deterministic("slope", pm.HalfNormal("F") * pm.Normal("gain", 1))
        gaussian(intercept()[I] + product * T)
    idata, answer = unidentified(model, {"F", "gain"}), exact.maximise(random_intercept, START)
    for name, se in answer.std_error.items():
        assert float(idata["std_error"][name]) == pytest.approx(se, rel=0.05)
        assert float(idata["estimate"][name]) == pytest.approx(answer.estimate[name], abs=0.05 * se)


def test_bioavailability_and_volume():
    with model_of() as model:
        mean = pm.Beta("F", 2, 2) * 100 / lognormal("V", 10)[I] * pt.exp(-lognormal("k", 0.3)[I] * T)
        gaussian(mean, 10 * np.exp(0.3 * U[I, 0] - 0.3 * np.exp(0.3 * U[I, 1]) * T) + 0.3 * NOISE.ravel())
    unidentified(model, {"F", "V_pop"})


def test_two_variances_with_one_observation_each():
    with model_of() as model:
        gaussian(intercept(), 2 + W)
    unidentified(model, {"omega_u", "sigma"})


def test_a_covariate_that_is_always_zero():
    with model_of() as model:
        gaussian(intercept()[I] + slope() * T + pm.Normal("dummy") * (T > 100))
    unidentified(model, {"dummy"})


def test_a_parameter_that_does_not_reach_the_likelihood():
    with model_of() as model:
        pm.HalfNormal("spare")
        gaussian(intercept()[I] + slope() * T)
    with pytest.warns(UserWarning, match="spare"):
        idata = fit(model)
    assert_matches(idata, exact.maximise(random_intercept, START))
    assert np.isnan(idata["std_error"]["spare"])
    assert idata["fit"]["n_parameters"] == 4


def test_an_effect_with_a_known_variance_must_be_named():
    with model_of() as model:
        gaussian(intercept()[I] + pm.Normal("b", 0.5, 0.2, dims="subject")[I] * T)
    with pytest.warns(UserWarning, match="an element for each subject: b"):
        fit(model)

    def log_likelihood(mu_u, omega_u, sigma):
        return exact.linear(LINEAR, I, mu_u + 0.5 * T, np.c_[ONES, T], np.diag([omega_u, 0.2]) ** 2, sigma)

    answer = exact.maximise(log_likelihood, {"mu_u": 2, "omega_u": 1, "sigma": 0.5})
    assert_matches(fit(model, random_effects=["u", "b"]), answer)


def test_a_run_that_is_too_short_says_so():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        idata = fit(problems.orange(), schedule=Schedule(exploration=1, smoothing=0), refine=False)
    assert not idata["fit"]["converged"]


def test_a_likelihood_that_jumps_with_the_random_effect():
    rng = np.random.default_rng(0)
    subject, t = np.repeat(np.arange(40), 8), np.tile(np.arange(8.0), 40)
    y = 1.5 * (t > rng.normal(3.5, 1.2, 40)[subject]) + 0.5 * rng.normal(size=len(t))
    with model_of(40) as model:
        change = pm.Normal("change", pm.Normal("mu", 3), pm.HalfNormal("omega", 2), dims="subject")
        gaussian(pm.Normal("jump", 1) * (change[subject] < t), y)

    def log_likelihood(mu, omega, jump, sigma):
        mass = np.diff(stats.norm.cdf([-np.inf, *range(8), np.inf], mu, omega))
        rows = stats.norm.logpdf(y[:, None], jump * (t[:, None] >= np.arange(9)), sigma)
        return exact.one_effect(rows, subject, [0, 1], np.log(mass))

    assert_matches(fit(model), exact.maximise(log_likelihood, {"mu": 3.5, "omega": 1, "jump": 1.5, "sigma": 0.5}))


def test_two_modes_for_each_subject():
    y = (1 + U[I, 0]) ** 2 + 0.3 * NOISE.ravel()
    with model_of() as model:
        gaussian(intercept(mean=pm.Normal("mu", 0.5))[I] ** 2, y)

    def log_likelihood(mu, omega_u, sigma):
        return exact.normal_effect(
            lambda u: -0.5 * ((y[:, None] - u**2) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi)),
            I,
            mu,
            omega_u,
            701,
        )

    assert_matches(fit(model), exact.maximise(log_likelihood, {"mu": 1, "omega_u": 1, "sigma": 0.3}))
