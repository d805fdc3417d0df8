import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_saem
from pymc_saem import ConvergenceWarning, ModelError, sample_conditional
from pymc_saem.sampling import conditional

SUCCESSES, POPULATION = np.array([0, 1, 4, 7]), {"mean": -1.5, "omega": 4.0}
Y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2], [7.0, 7.5], [3.0, 3.6]])


def binary():
    """Like toenail: a run of zeros leaves one tail as wide as the prior."""
    with pm.Model(coords={"patient": list("abcd")}) as model:
        u = pm.Normal("u", pm.Normal("mean"), pm.HalfNormal("omega"), dims="patient")
        pm.Binomial("y", 7, logit_p=u, observed=SUCCESSES)
    return model


def linear(y):
    with pm.Model(coords={"subject": range(len(y))}) as model:
        z = pm.Normal("z", dims="subject")
        level = pm.Deterministic("level", pm.Normal("mean") + pm.HalfNormal("omega") * z, dims="subject")
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma"), observed=y)
    return model


@pytest.fixture(scope="module")
def fitted():
    return pymc_saem.fit(linear(Y), random_seed=0, progressbar=False, draws=0)


def assert_mean(x, expected):
    """Within 4.5 standard errors, from independent chains."""
    means = np.asarray(x).mean(1)
    assert np.all(np.abs(means.mean(0) - expected) < 4.5 * means.std(0, ddof=1) / np.sqrt(len(means)))


@pytest.mark.parametrize("kernel", ["auto", "imh", "reference", "mala", "advi"])
def test_quantiles_are_those_of_quadrature(kernel):
    result = sample_conditional(model=binary(), fixed=POPULATION, kernel=kernel, chains=40, draws=600, random_seed=0)
    grid = np.linspace(-30, 30, 60_001)[:, None]
    density = stats.norm.pdf(grid, -1.5, 4) * stats.binom.pmf(SUCCESSES, 7, special.expit(grid))
    levels = density.cumsum(0) / density.sum(0)
    # A Gaussian proposal is slow to reach the far tail: that is what the others improve on.
    for level in (0.1, 0.5, 0.9) if kernel == "advi" else (0.01, 0.1, 0.5, 0.9, 0.99):
        assert_mean(result["posterior"]["u"].values < grid[(levels < level).sum(0), 0], level)
    assert result["proposal"]["patient"].values.tolist() == list("abcd")
    if kernel == "mala":
        np.testing.assert_allclose(result["proposal"]["acceptance"], 0.57, atol=0.04)


@pytest.mark.parametrize("y", [Y, np.array([[9.0], [1.0]]), np.array([[6.0, 6.5, 7.0]])], ids=["own", "new", "one"])
@pytest.mark.parametrize(("kernel", "proposal"), [("auto", "auto"), ("imh", "laplace")])
def test_subjects_under_a_fit_have_the_closed_form_distribution(fitted, y, kernel, proposal):
    result = sample_conditional(
        fitted, linear(y), chains=40, draws=200, kernel=kernel, proposal=proposal, random_seed=1
    )
    mean, omega, sigma = (float(fitted["estimate"][name]) for name in ("mean", "omega", "sigma"))
    variance = 1 / (omega**-2 + y.shape[1] / sigma**2)
    centre, level = variance * (mean / omega**2 + y.sum(1) / sigma**2), result["posterior"]["level"]
    assert level.dims == ("chain", "draw", "subject")
    assert_mean(level, centre)
    assert_mean((level - centre) ** 2, variance)
    assert result["sample_stats"]["accept"].mean() > 0.999
    np.testing.assert_allclose(result["proposal"]["covariance"].values.ravel(), variance / omega**2, rtol=1e-4)
    np.testing.assert_allclose(result["posterior"]["sigma"], sigma)


def test_do_and_fixed_agree_and_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(conditional, "_THREADED", 0)
    draws = [
        sample_conditional(model=model, fixed=fixed, draws=20_000, cores=cores, random_seed=seed)["posterior"]["u"]
        for model, fixed, cores, seed in [
            (binary(), POPULATION, 1, 0),
            (binary(), POPULATION, 2, 0),
            (pm.do(binary(), POPULATION), None, 1, 0),
            (pm.do(binary(), {"mean": -1.5}), {"omega": 4.0}, 1, 0),
            (binary(), POPULATION, 1, 1),
        ]
    ]
    np.testing.assert_array_equal(draws[0], draws[1])
    np.testing.assert_allclose(draws[0], draws[2], atol=1e-6)
    np.testing.assert_allclose(draws[0], draws[3], atol=1e-6)
    assert not np.allclose(draws[0], draws[4])


@pytest.mark.parametrize("kernel", ["auto", "imh"])
def test_two_distant_modes_get_their_masses(kernel):
    with pm.Model():
        x = pm.Normal("x", 0.3, 1.5, shape=2)
        pm.Normal("y", x**2, 0.01, observed=[4.0, 1.0])
        result = sample_conditional(kernel=kernel, chains=40, draws=300, random_seed=0)
    assert_mean(result["posterior"]["x"] > 0, special.expit(2 * 0.3 * np.array([2, 1]) / 1.5**2))


def test_a_thin_ring_gets_the_random_walks_and_a_warning():
    with pm.Model():
        x = pm.Normal("x", [0.3, 0.1], 1, shape=(3, 2))
        pm.Normal("y", (x**2).sum(1), 1e-4, observed=[1.0, 2.0, 3.0])
        with pytest.warns(ConvergenceWarning, match="chains disagree .* of the subjects: "):
            sample_conditional(draws=300, random_seed=0)


def test_a_start_outside_the_support_and_a_single_draw():
    with pm.Model():
        x = pm.Normal("x", 0, 1, shape=600)
        pm.Uniform("y", -x, x, observed=np.full(600, 0.5))
        draws = sample_conditional(draws=1, chains=1, random_seed=0)["posterior"]["x"].values.ravel()
    # The density is exp(-x² / 2) / x above 0.5.
    assert stats.kstest(draws, lambda x: 1 - special.exp1(x**2 / 2) / special.exp1(0.125)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fixed": {"mean": 0}}, ModelError, "No value is given for omega"),
        ({"fixed": {"mean": 0, "omega": np.nan}}, ModelError, "No value is given for omega"),
        ({"fixed": {"maen": 0}}, ModelError, "Did you mean 'mean'"),
        ({"fixed": {"mean": 0, "omega": -1}}, ModelError, "omega cannot be fixed"),
        ({"fixed": POPULATION | {"u": 0}}, ModelError, "no random effect"),
        ({"fixed": POPULATION, "proposal": "linearised"}, ModelError, "needs Normal"),
        ({"fixed": POPULATION, "kernel": "nuts"}, ValueError, "kernel must be one of"),
        ({"fixed": POPULATION, "draws": 0}, ValueError, "draws must be"),
        ({"fixed": POPULATION, "draws": 10**9}, ValueError, "the limit is"),
        ({"idata": "fit.nc"}, TypeError, "result of pymc_saem.fit"),
        ({"idata": "fit.nc", "fixed": POPULATION}, ValueError, "not by both"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        sample_conditional(model=binary(), **arguments)


def test_impossible_data_are_named():
    with pm.Model(), pytest.raises(ModelError, match=r"row 1 of y \(subject 1\)"):
        pm.Poisson("y", pm.LogNormal("rate", shape=2), observed=[1, -1])
        sample_conditional()


@pytest.mark.parametrize(("dim", "name"), [("element", "draw"), ("mean", "chain")])
def test_any_names_and_labels_are_kept(dim, name):
    labels = [("north", 1), ("south", 1)]
    with pm.Model(coords={dim: labels}):
        pm.Normal("y", pm.Normal(name, dims=dim), 1, observed=[-2.0, 4.0])
        result = sample_conditional(draws=50, random_seed=0)
    assert result["posterior"][name][dim].values.tolist() == labels
    assert result["proposal"][f"{dim}_"].values.tolist() == labels
    np.testing.assert_allclose(result["proposal"]["mean"][:, 0], [-1, 2], atol=1e-4)


def test_a_curved_ridge_has_the_moments_of_quadrature():
    y = np.array([-1.0, 0.2, 1.0])
    with pm.Model():
        x = pm.Normal("x", shape=(3, 2))
        pm.Normal("y", x[:, 1] - x[:, 0] ** 2, 0.4, observed=y)
        draws = sample_conditional(chains=40, draws=500, random_seed=0)["posterior"]["x"].values
    grid = np.linspace(-6, 6, 2001)[:, None]
    density = stats.norm.pdf(grid) * stats.norm.pdf(y, -(grid**2), np.hypot(1, 0.4))
    assert_mean(draws[..., 0] ** 2, (grid**2 * density).sum(0) / density.sum(0))


def test_the_most_effects_that_a_subject_may_have():
    with pm.Model():
        rate = pm.Gamma("rate", 30, 1, shape=(2, 50))
        pm.Poisson("y", rate.sum(1), observed=[1500, 1600])
        draws = sample_conditional(chains=30, draws=60, random_seed=0)["posterior"]["rate"].values
    assert_mean(draws.sum(3), [1500, 1550])
