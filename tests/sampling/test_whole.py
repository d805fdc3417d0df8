"""`sample` against posteriors that quadrature gives."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_saem
from pymc_saem import ConvergenceWarning, ModelError, pk
from pymc_saem.model.compat import is_result, result_groups
from pymc_saem.sampling import targets, whole
from pymc_saem.sampling.checking import complaints

EFFECT = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERROR = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SUCCESSES = np.array([0, 0, 1, 2, 3, 5, 6, 6])
TRIALS = 6
Z = 4.0  # Monte Carlo standard errors


def schools(centred=True):
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, dims="school")
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
        pm.Normal("y", theta, pm.Data("error", ERROR, dims="school"), observed=EFFECT, dims="school")
    return model


def binary():
    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 2), shape=8)
        pm.Binomial("y", TRIALS, logit_p=u, observed=SUCCESSES)
    return model


def short(model, **options):
    options = {"draws": 20, "tune": 20, "random_seed": 0, "progressbar": False} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return pymc_saem.sample(model, **options)


def assert_follows(draws, grid, mass):
    """The mean, the sd and the 5% and 95% quantiles, each within its Monte Carlo error."""
    draws = np.asarray(draws)
    mass = mass / mass.sum()
    mean = mass @ grid
    low, high = np.interp([0.05, 0.95], np.cumsum(mass) - mass / 2, grid)
    checks = (draws, mean), ((draws - mean) ** 2, mass @ (grid - mean) ** 2), (draws < low, 0.05), (draws < high, 0.95)
    for values, expected in checks:
        batches = values.reshape(40, -1).mean(1)
        assert abs(batches.mean() - expected) < Z * batches.std(ddof=1) / np.sqrt(40)
    assert az.ess(draws) > draws.size / 5


@pytest.fixture(scope="module")
def eight_schools():
    """Each grid with its masses: of mu, of log tau, and of the first school's effect."""
    mu = np.linspace(-15, 25, 161)[:, None]
    log_tau = np.linspace(-12, 5, 341)
    tau = np.exp(log_tau)
    log_mass = stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, scale=5) + log_tau
    log_mass += sum(stats.norm.logpdf(y, mu, np.hypot(tau, s)) for y, s in zip(EFFECT, ERROR, strict=True))
    mass = np.exp(log_mass - log_mass.max())
    variance = 1 / (1 / tau**2 + 1 / ERROR[0] ** 2)
    mean = variance * (mu / tau**2 + EFFECT[0] / ERROR[0] ** 2)
    edges = np.arange(-30.125, 70, 0.5)
    below = [np.sum(mass * special.ndtr((edge - mean) / np.sqrt(variance))) for edge in edges]
    return (mu[:, 0], mass.sum(1)), (log_tau, mass.sum(0)), (edges[1:] - 0.25, np.diff(below))


@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools_whose_mode_is_at_zero_variance(eight_schools, centred):
    idata = pymc_saem.sample(schools(centred), draws=2000, random_seed=0, progressbar=False)
    posterior = idata["posterior"]
    found = posterior["mu"], np.log(posterior["tau"]), posterior["theta"].sel(school="A")
    for draws, exact in zip(found, eight_schools, strict=True):
        assert_follows(draws, *exact)


def test_eight_binary_groups():
    mu = np.linspace(-7, 7, 113)[:, None]
    log_tau = np.linspace(-5, 2.6, 153)
    z = np.linspace(-7, 7, 281)
    u = mu[..., None] + np.exp(log_tau)[:, None] * z
    log_mass = stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(np.exp(log_tau), scale=2) + log_tau
    failure = -np.logaddexp(0, u)
    log_mass += sum(np.log(np.exp(k * u + TRIALS * failure) @ stats.norm.pdf(z)) for k in SUCCESSES)
    mass = np.exp(log_mass - log_mass.max())
    first = np.exp(TRIALS * failure) * stats.norm.pdf(z)  # the group with no success, whose distribution is skewed
    first *= (mass / first.sum(2))[..., None]
    counts, edges = np.histogram(u, np.linspace(-40, 10, 1001), weights=first)

    posterior = pymc_saem.sample(binary(), draws=2000, random_seed=0, progressbar=False)["posterior"]
    assert_follows(posterior["mu"], mu[:, 0], mass.sum(1))
    assert_follows(np.log(posterior["tau"]), log_tau, mass.sum(0))
    assert_follows(posterior["u"][..., 0], edges[1:] - 0.025, counts)


def test_a_compartment_model_has_the_posterior_of_its_formula():
    rng = np.random.default_rng(0)
    times = np.array([1.0, 4, 10])
    y = 10 * np.exp(-rng.lognormal(-2, 0.3, (6, 1)) * times) + rng.normal(0, 0.5, (6, 3))
    doses = pd.DataFrame({"ID": range(6), "TIME": 0.0, "AMT": 10.0})
    samples = pd.DataFrame({"ID": np.repeat(range(6), 3), "TIME": np.tile(times, 6), "DV": y.ravel()})
    events = pk.read_events(pd.concat([doses, samples]).sort_values(["ID", "TIME"]))
    with pm.Model():
        clearance = pm.LogNormal("CL", pm.Normal("mu", -2, 1), 0.3, shape=6)
        pk.error_model("y", events, pk.compartment_model(events, clearance, 1.0), additive=0.5)
        posterior = pymc_saem.sample(random_seed=0, progressbar=False)["posterior"]
    grid = np.linspace(-4, 0, 801)
    subjects = stats.norm.pdf(y[:, :, None], 10 * np.exp(-np.exp(grid) * times[:, None]), 0.5).prod(1)
    mass = (subjects @ stats.norm.pdf(grid[:, None], grid, 0.3)).prod(0) * stats.norm.pdf(grid, -2, 1)
    assert_follows(posterior["mu"], grid, mass)


def test_the_result_is_laid_out_as_pymcs():
    model = schools(centred=False)
    idata = short(model, chains=5)
    assert is_result(idata)
    assert set(result_groups(idata)) == {"posterior", "sample_stats", "observed_data", "constant_data"}
    posterior = idata["posterior"]
    assert list(posterior.data_vars) == ["mu", "tau", "z", "theta"]
    assert dict(posterior["theta"].sizes) == {"chain": 5, "draw": 20, "school": 8}
    np.testing.assert_allclose(posterior["theta"], posterior["mu"] + posterior["tau"] * posterior["z"], atol=1e-9)
    assert len(np.unique(posterior["mu"][:, -1])) == 5
    assert idata["sample_stats"]["diverging"].dtype == bool
    some = short(model, chains=5, var_names=["tau"])["posterior"]
    assert list(some.data_vars) == ["tau"]
    np.testing.assert_array_equal(some["tau"], posterior["tau"])


def test_the_seed_alone_decides_the_draws(monkeypatch):
    monkeypatch.setattr(targets, "_JOB", 1)
    alone, apart, other = (short(schools(), cores=k, random_seed=seed) for k, seed in ((1, 0), (2, 0), (1, 1)))
    np.testing.assert_array_equal(alone["posterior"]["theta"], apart["posterior"]["theta"])
    assert not np.array_equal(alone["posterior"]["theta"], other["posterior"]["theta"])


def test_chains_with_starts_of_their_own_show_a_second_mode():
    y = np.random.default_rng(0).normal(9, 0.5, (10, 3))
    with pm.Model():
        level = pm.Normal("level", pm.Normal("root", 0, 3) ** 2, pm.LogNormal("omega", -1, 0.3), shape=10)
        pm.Normal("y", level[:, None], 0.5, observed=y)
        with pytest.warns(ConvergenceWarning, match="R-hat is above 1.01 for root"):
            idata = pymc_saem.sample(
                draws=100, tune=50, chains=2, initvals=[{"root": 2}, {"root": -2}], random_seed=0, progressbar=False
            )
    np.testing.assert_allclose(idata["posterior"]["root"].mean("draw"), [3, -3], atol=0.2)


def test_each_fault_gets_a_sentence():
    rng = np.random.default_rng(0)
    good = rng.normal(size=(4, 500, 30))
    calm = np.zeros((4, 500), bool)
    assert complaints({"a": good, "b": good, "held": np.ones((4, 500))}, {"a"}, calm) == []
    stuck = good.copy()
    stuck[0, :, 17] += 1
    assert complaints({"b": stuck}, set(), calm)[0] == "R-hat is above 1.01 for b."
    [slow] = complaints({"a": good[:1, :25].repeat(20, axis=1)}, {"a"}, calm[:1])
    assert "effective sample size" in slow
    calm[0, :3] = True
    assert complaints({}, set(), calm)[0].startswith("3 of 2000 trajectories diverged")


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    left, iterate = iter(range(7)), whole.iterate

    def interrupted(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return iterate(*arguments)

    monkeypatch.setattr(whole, "iterate", interrupted)
    assert short(schools())["posterior"]["theta"].shape == (4, 7, 8)


def test_what_it_cannot_sample_is_sent_to_pymc():
    with pm.Model() as discrete:
        level = pm.Normal("level", pm.Bernoulli("on", 0.5), pm.HalfNormal("omega"), shape=8)
        pm.Normal("y", level, observed=EFFECT)
    with pm.Model() as flat:
        pm.Normal("y", pm.Normal("mean"), observed=EFFECT)
    for model in (discrete, flat):
        with pytest.raises(ModelError, match=r"pm\.sample"):
            short(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws"),
        ({"tune": -1}, "tune"),
        ({"var_names": ["thetta"]}, "Did you mean 'theta'"),
        ({"initvals": [{}, {}]}, "2 entries for 4 chains"),
        ({"initvals": {"tau": -1}}, "tau cannot start"),
        ({"draws": 10**8}, "var_names"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        short(schools(), **options)
