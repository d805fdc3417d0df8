"""Latent classes, against the sum over the classes of a closed form or of quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_saem
from pymc_saem import ModelError, pk
from tests import exact

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
N = 150
RNG = np.random.default_rng(8)
X = RNG.normal(size=N)
CLASS = RNG.random(N) < special.expit(-0.5 + X)
Y = (1 + 3 * CLASS + RNG.normal(0, 0.6, N))[:, None] + RNG.normal(0, 0.8, (N, 3))


def normal_subjects(y, mean, omega, sigma):
    """The log-likelihood of each subject, with a random intercept."""
    covariance = omega**2 + sigma**2 * np.eye(y.shape[1])
    return stats.multivariate_normal(np.zeros(y.shape[1]), covariance).logpdf(y - np.reshape(mean, (-1, 1)))


def by_class(a, b, mean, gain, omega, sigma):
    shares = special.log_expit([-(a + b * X), a + b * X])
    return shares + [normal_subjects(Y, mean + gain * k, omega, sigma) for k in (0, 1)]


@pytest.fixture(scope="module")
def answer():
    start = {"a": 0, "b": 1, "mean": 1, "gain": 3, "omega": 0.5, "sigma": 1}
    return exact.maximise(lambda **x: special.logsumexp(by_class(**x), axis=0).sum(), start, positive=["gain"])


def shifted(spelling):
    with pm.Model(coords={"subject": [f"s{k}" for k in range(N)]}) as model:
        logit = pm.Flat("a") + pm.Flat("b") * X
        mean = pm.Normal("mean", 1.5, 5)
        gain = pm.HalfNormal("gain", 2)
        omega = pm.HalfNormal("omega")
        if spelling == "indexed":
            high = pm.Categorical("high", logit_p=pm.math.stack([0 * logit, logit], axis=1), dims="subject")
            level = pm.Normal("level", pm.math.stack([mean, mean + gain])[high], omega, dims="subject")
        elif spelling == "product":
            high = pm.Bernoulli("high", logit_p=logit, dims="subject")
            level = pm.Deterministic("level", mean + gain * high + omega * pm.Normal("z", shape=N), dims="subject")
        else:
            high = pm.Bernoulli("high", logit_p=logit, dims="subject")
            eta = pm.Normal("eta", 0, omega, dims="subject")
            level = pm.Deterministic("level", pm.math.switch(high, mean + gain + eta, mean + eta), dims="subject")
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma"), observed=Y)
    return model


@pytest.mark.parametrize(("spelling", "backend"), [("indexed", "auto"), ("product", "numpy"), ("switch", "auto")])
def test_each_spelling_gives_the_exact_fit_and_probabilities(spelling, backend, answer):
    idata = pymc_saem.fit(shifted(spelling), backend=backend, **QUIET)
    exact.assert_matches(idata, answer)
    found = {name: float(idata["estimate"][name]) for name in answer.estimate}
    chances = special.softmax(by_class(**found), axis=0).T
    assert idata["classes"]["high"].dims == ("subject", "high_class")
    np.testing.assert_allclose(idata["classes"]["high"], chances, atol=0.005)

    # The mode is that within the likeliest class, and the draws are of the class and the effect together.
    likeliest = chances.argmax(1)
    weight = 3 * found["omega"] ** 2 / (3 * found["omega"] ** 2 + found["sigma"] ** 2)
    within = (1 - weight) * (found["mean"] + found["gain"] * np.arange(2)) + weight * Y.mean(1, keepdims=True)
    modes = idata["individual"].sel(statistic="mode")
    np.testing.assert_array_equal(modes["high"], likeliest)
    np.testing.assert_allclose(modes["level"], within[np.arange(N), likeliest], atol=1e-4)
    drawn = idata["conditional"]["high"].values.reshape(-1, N)
    assert drawn.dtype.kind == "i"
    np.testing.assert_allclose(drawn.mean(0), chances[:, 1], atol=0.15)
    about_own_class = idata["conditional"]["level"].values.reshape(-1, N) - within[np.arange(N), drawn]
    assert about_own_class.std() == pytest.approx(found["omega"] * np.sqrt(1 - weight), rel=0.02)


def test_narrow_classes_that_the_data_hardly_tell_apart():
    """Each conditional distribution has two modes, thirty of their sds apart."""
    y = Y[:, :1]
    with pm.Model():
        high = pm.Bernoulli("high", pm.Beta("share", 2, 2), shape=N)
        level = pm.Normal("level", pm.Normal("mean", 1, 5) + 3 * high, 0.1)
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma"), observed=y)
        idata = pymc_saem.fit(**QUIET)

    def log_likelihood(share, mean, sigma):
        logs = [normal_subjects(y, mean + 3 * k, 0.1, sigma) for k in (0, 1)]
        return special.logsumexp(logs, b=np.array([[1 - share], [share]]), axis=0).sum()

    exact.assert_matches(idata, exact.maximise(log_likelihood, {"share": 0.4, "mean": 1, "sigma": 1}, ["share"]))


def test_three_classes_alone_from_a_start_where_they_are_alike():
    rng = np.random.default_rng(2)
    y = rng.poisson(np.array([1, 5, 14])[rng.choice(3, N, p=[0.5, 0.3, 0.2]), None], (N, 4))
    with pm.Model():
        kind = pm.Categorical("kind", pm.Dirichlet("share", np.ones(3)), shape=N)
        pm.Poisson("y", pm.LogNormal("rate", 1, 1, shape=3)[kind][:, None], observed=y)
        idata = pymc_saem.fit(**QUIET)

    def log_likelihood(a, b, low, middle, high):
        rows = stats.poisson.logpmf(y[:, :, None], [low, middle, high]).sum(1)
        return special.logsumexp(rows + special.log_softmax([0, a, b]), axis=1).sum()

    rates = {"low": 1, "middle": 5, "high": 14}
    answer = exact.maximise(log_likelihood, {"a": 0, "b": 0} | rates, list(rates))
    order = np.argsort(idata["estimate"]["rate"].values)
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(answer.log_likelihood, abs=0.01)
    np.testing.assert_allclose(idata["estimate"]["rate"][order], [answer.estimate[x] for x in rates], rtol=0.003)
    np.testing.assert_allclose(idata["std_error"]["rate"][order], [answer.std_error[x] for x in rates], rtol=0.05)


def test_a_binary_covariate_that_some_subjects_lack():
    missing = np.arange(N) % 4 == 0
    with pm.Model(), pytest.warns(pm.exceptions.ImputationWarning):
        high = pm.Bernoulli("high", pm.Beta("share", 2, 2), observed=np.ma.masked_array(CLASS.astype(int), missing))
        level = pm.Normal("level", pm.Flat("mean") + pm.Flat("gain") * high, pm.HalfNormal("omega"), shape=N)
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma"), observed=Y)
        idata = pymc_saem.fit(**QUIET)

    def log_likelihood(share, mean, gain, omega, sigma):
        logs = [normal_subjects(Y, mean + gain * k, omega, sigma) for k in (0, 1)]
        possible = np.array([missing | ~CLASS, missing | CLASS])
        return special.logsumexp(logs, b=possible * np.array([[1 - share], [share]]), axis=0).sum()

    start = {"share": 0.4, "mean": 1, "gain": 3, "omega": 0.5, "sigma": 1}
    exact.assert_matches(idata, exact.maximise(log_likelihood, start, ["share"]))


def test_a_class_that_turns_the_sign_of_a_log_normal_effect():
    rng = np.random.default_rng(4)
    y = (np.where(CLASS, 1, -1) * rng.lognormal(0.5, 0.4, N))[:, None] + rng.normal(0, 0.7, (N, 3))
    with pm.Model():
        sign = 1 - 2 * pm.Bernoulli("down", pm.Beta("share", 2, 2), shape=N)
        level = sign * pm.math.exp(pm.Normal("eta", 0, pm.HalfNormal("omega", 0.5), shape=N)) * pm.HalfNormal("size")
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma"), observed=y)
        idata = pymc_saem.fit(**QUIET)
    z = np.linspace(-6, 6, 201)

    def log_likelihood(share, size, omega, sigma):
        grid = np.outer([1, -1], size * np.exp(omega * z)).ravel()
        weights = np.outer([1 - share, share], special.softmax(-(z**2) / 2)).ravel()
        return special.logsumexp(stats.norm.logpdf(y[:, :, None], grid, sigma).sum(1), b=weights, axis=1).sum()

    start = {"share": 0.6, "size": 1.6, "omega": 0.4, "sigma": 0.7}
    exact.assert_matches(idata, exact.maximise(log_likelihood, start, ["share", "size"]))


def test_poor_metabolisers_in_a_compartment_model():
    rng = np.random.default_rng(6)
    times = np.array([1.0, 3, 8, 20])
    clearance = 2 * np.where(CLASS[:60], 0.3, 1) * rng.lognormal(0, 0.2, 60)
    y = 10 * np.exp(-clearance[:, None] / 10 * times) + rng.normal(0, 0.3, (60, 4))
    doses = pd.DataFrame({"ID": range(60), "TIME": 0.0, "AMT": 100.0})
    samples = pd.DataFrame({"ID": np.repeat(range(60), 4), "TIME": np.tile(times, 60), "DV": y.ravel()})
    events = pk.read_events(pd.concat([doses, samples]).sort_values(["ID", "TIME"]))
    with pm.Model():
        poor = pm.Bernoulli("poor", pm.Beta("share", 2, 2), shape=60)
        eta = pm.Normal("eta", 0, pm.HalfNormal("omega", 0.3), shape=60)
        own = pm.LogNormal("CL", 0.5) * pm.Beta("ratio", 2, 2) ** poor * pm.math.exp(eta)
        pk.error_model("y", events, pk.compartment_model(events, own, 10.0), additive=pm.HalfNormal("sigma"))
        idata = pymc_saem.fit(**QUIET)
    z = np.linspace(-6, 6, 201)

    def log_likelihood(share, CL, ratio, omega, sigma):
        curves = 10 * np.exp(-np.outer([1, ratio], CL * np.exp(omega * z)).ravel() / 10 * times[:, None])
        weights = np.outer([1 - share, share], special.softmax(-(z**2) / 2)).ravel()
        return special.logsumexp(stats.norm.logpdf(y[:, :, None], curves, sigma).sum(1), b=weights, axis=1).sum()

    start = {"share": 0.4, "CL": 2, "ratio": 0.3, "omega": 0.2, "sigma": 0.3}
    exact.assert_matches(idata, exact.maximise(log_likelihood, start, ["share", "CL", "ratio"]))


def test_a_saved_fit_gives_residuals_within_each_likeliest_class(tmp_path):
    model = shifted("product")
    pymc_saem.save(pymc_saem.fit(model, **QUIET), tmp_path / "fit.nc")
    idata = pymc_saem.load(tmp_path / "fit.nc")
    table = pymc_saem.residuals(idata, model, random_seed=1)
    np.testing.assert_allclose(table["IPRED"], idata["individual"]["level"].values[0].repeat(3), atol=1e-4)
    assert table["CWRES"].std() == pytest.approx(1, abs=0.08)
    assert table["NPDE"].std() == pytest.approx(1, abs=0.08)
    assert idata["fit"]["random_effect"].values.tolist() == ["z"]
    with pytest.raises(ModelError, match="latent classes high"):
        pymc_saem.approximations(idata, model)
    with pytest.raises(ModelError, match="latent classes"):
        pymc_saem.sample_conditional(idata, model)
    with pytest.raises(ModelError, match=r"latent classes high.*pm\.sample"):
        pymc_saem.sample(model)


@pytest.mark.parametrize("method", ["laplace", "focei"])
def test_the_approximations_are_exact_within_linear_classes(method, answer):
    exact.assert_matches(pymc_saem.fit(shifted("product"), method=method, **QUIET), answer)


def test_a_class_that_the_data_of_some_subjects_rule_out():
    rng = np.random.default_rng(5)
    y = rng.poisson((CLASS * rng.lognormal(0, 0.7, N))[:, None], (N, 3))
    with pm.Model():
        at_risk = pm.Bernoulli("at_risk", logit_p=pm.Flat("log_odds"), shape=N)
        rate = pm.LogNormal("rate", pm.Flat("mean"), pm.HalfNormal("omega"), shape=N)
        pm.Poisson("y", (at_risk * rate)[:, None], observed=y)
        idata = pymc_saem.fit(**QUIET)
    z = np.linspace(-6, 6, 201)

    def log_likelihood(log_odds, mean, omega):
        share = special.expit(log_odds)
        rows = stats.poisson.pmf(y[:, :, None], np.exp(mean + omega * z)).prod(1) @ special.softmax(-(z**2) / 2)
        return np.log(share * rows + (1 - share) * ~y.any(1)).sum()

    exact.assert_matches(idata, exact.maximise(log_likelihood, {"log_odds": 0, "mean": 0, "omega": 0.7}))
    assert idata["conditional"]["at_risk"].values[:, :, y.any(1)].all()
