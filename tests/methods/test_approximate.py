"""`fit(method="laplace")` and `fit(method="focei")`, against the same approximations written out by hand."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_saem
from pymc_saem.fitting import checkpoint
from pymc_saem.methods.ascent import Ascent
from tests import exact

SHARED = Path(__file__).parents[3] / "shared"
QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the published data may not ship with the project")

RNG = np.random.default_rng(5)
X = RNG.normal(size=(40, 4))
BINARY = RNG.random(X.shape) < special.expit(-0.3 + 0.8 * X + RNG.normal(0, 1.6, (40, 1)))
TIMES = np.array([0.5, 2, 5])
DECAY = 10 * np.exp(-np.exp(RNG.normal(-1.5, 0.4, (25, 1))) * TIMES) * (1 + 0.15 * RNG.normal(size=(25, 3)))


def binary_model():
    with pm.Model() as model:
        level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=len(X))
        pm.Bernoulli("y", logit_p=level[:, None] + pm.Flat("slope") * X, observed=BINARY)
    return model


def binary_laplace(mean, omega, slope):
    level = np.zeros(len(X))
    for _ in range(40):
        p = special.expit(level[:, None] + slope * X)
        curvature = (p * (1 - p)).sum(1) + omega**-2
        level += np.clip(((BINARY - p).sum(1) - (level - mean) / omega**2) / curvature, -1, 1)
    peaks = stats.bernoulli.logpmf(BINARY, p).sum(1) + stats.norm.logpdf(level, mean, omega)
    return np.sum(peaks + np.log(2 * np.pi / curvature) / 2)


def decay_model(exp=pm.math.exp):
    with pm.Model() as model:
        log_rate = pm.Normal("log_rate", pm.Normal("mean", -1, 1), pm.HalfNormal("omega", 0.5), shape=len(DECAY))
        f = 10 * pm.math.exp(-exp(log_rate)[:, None] * TIMES)
        pm.Normal("y", f, pm.HalfNormal("sigma", 0.3) * f, observed=DECAY)
    return model


def decay_focei(mean, omega, sigma):
    """Wang (2007). With a proportional error the slope of log f is all that the expected curvature needs."""
    x = np.full(len(DECAY), mean)
    for _ in range(60):
        slope = -np.exp(x)[:, None] * TIMES
        ratio = DECAY / (10 * np.exp(slope))
        curvature = (sigma**-2 + 2) * np.square(slope).sum(1) + omega**-2
        score = (slope * (ratio * (ratio - 1) / sigma**2 - 1)).sum(1) - (x - mean) / omega**2
        x += np.clip(0.7 * score / curvature, -0.3, 0.3)
    f = 10 * np.exp(slope)
    peaks = stats.norm.logpdf(DECAY, f, sigma * f).sum(1) + stats.norm.logpdf(x, mean, omega)
    return np.sum(peaks + np.log(2 * np.pi / curvature) / 2)


@pytest.fixture(scope="module")
def laplace():
    model = binary_model()
    return pymc_saem.fit(model, method="laplace", draws=10, **QUIET), model


@pytest.fixture(scope="module")
def answer():
    return exact.maximise(binary_laplace, {"mean": 0.0, "omega": 1.0, "slope": 0.5})


def assert_equal_to(idata, answer):
    assert idata["fit"]["converged"]
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(answer.log_likelihood, abs=1e-3)
    for name, value in answer.estimate.items():
        assert abs(float(idata["estimate"][name]) - value) < 0.02 * answer.std_error[name]
        assert float(idata["std_error"][name]) == pytest.approx(answer.std_error[name], rel=0.02)


def test_laplace_finds_the_maximum_of_laplaces_approximation(laplace, answer):
    assert_equal_to(laplace[0], answer)


@pytest.mark.filterwarnings("ignore:This fit will be slow")
@pytest.mark.parametrize("exp", [pm.math.exp, wrap_py([pt.dvector], [pt.dvector])(lambda x: np.exp(x))])
def test_focei_finds_the_maximum_of_its_approximation_on_either_back_end(exp):
    model = decay_model(exp)
    idata = pymc_saem.fit(model, method="focei", draws=0, **QUIET)
    answer = exact.maximise(decay_focei, {"mean": -1.5, "omega": 0.4, "sigma": 0.15}, step=0.01)
    assert_equal_to(idata, answer)
    foce = pymc_saem.approximations(idata, model).objective.loc["foce", "log_likelihood"]
    assert foce == pytest.approx(answer.log_likelihood, abs=1e-3)


def test_the_result_says_that_it_is_approximate_and_how_far_off(laplace, tmp_path):
    idata, model = laplace
    pymc_saem.save(idata, tmp_path / "fit.nc")
    idata = pymc_saem.load(tmp_path / "fit.nc")
    assert idata["fit"]["likelihood_kind"] == "laplace"
    assert "This fit is approximate" in idata["fit"]["status"].item()
    mean, omega, slope = (float(idata["estimate"][name]) for name in ("mean", "omega", "slope"))

    def rows(level):
        return stats.bernoulli.logpmf(BINARY.reshape(-1, 1), special.expit(level + slope * X.reshape(-1, 1)))

    true = exact.normal_effect(rows, np.repeat(np.arange(len(X)), 4), mean, omega)
    figures = pymc_saem.approximations(idata, model).objective["log_likelihood"]
    assert figures["importance_sampling"] == pytest.approx(true, abs=0.1)
    assert abs(figures["laplace"] - true) > 0.3


def test_methods_chain_but_their_likelihoods_are_not_compared(laplace):
    idata, model = laplace
    sampled = pymc_saem.fit(model, initvals=idata, fixed={"slope": 0}, draws=0, **QUIET)
    assert float(sampled["saem_trace"]["omega"][0, 0]) == pytest.approx(float(idata["estimate"]["omega"]))
    with pytest.raises(ValueError, match="different kinds"):
        pymc_saem.compare({"a": idata, "b": sampled})
    with pytest.raises(ValueError, match="different kinds"):
        pymc_saem.likelihood_ratio_test(idata, sampled)
    with pytest.raises(ValueError, match="different kinds"):
        pymc_saem.simulation_study(idata, model, n=2, reduced=(sampled, model), **QUIET)


def test_a_variance_of_zero_is_reported_at_its_bound():
    y = np.random.default_rng(0).normal(size=(20, 3))
    y -= 0.8 * y.mean(1, keepdims=True)
    with pm.Model():
        level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=len(y))
        pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
        fits = [pymc_saem.fit(method=method, draws=0, **QUIET) for method in ("laplace", "focei")]
    for idata in fits:
        assert idata["fit"]["converged"]
        assert idata["estimate"]["omega"] == 0
        pooled = stats.norm.logpdf(y, y.mean(), y.std()).sum()
        assert float(idata["fit"]["log_likelihood"]) == pytest.approx(pooled, abs=2e-3)


def test_a_profile_is_of_the_approximation(laplace, answer):
    found = pymc_saem.profile(*laplace, var_names="slope", **QUIET)
    for end in found.summary.loc["slope", ["ci_lower", "ci_upper"]]:
        there = exact.maximise(lambda mean, omega, end=end: binary_laplace(mean, omega, end), {"mean": 0, "omega": 1})
        assert 2 * (answer.log_likelihood - there.log_likelihood) == pytest.approx(3.841, abs=0.05)


def test_a_covariate_search_ends_in_a_fit_by_the_same_method(laplace, answer):
    found = pymc_saem.select_covariates(*laplace, candidates=["slope"], **QUIET)
    assert found.selected == ["slope"]
    assert_equal_to(found.idata, answer)


def test_an_interrupted_fit_resumes_from_its_checkpoint(laplace, tmp_path, monkeypatch):
    idata, model = laplace
    options = {"method": "laplace", "draws": 10, "checkpoint": tmp_path / "fit.npz", **QUIET}
    step = Ascent._quasi_newton

    def interrupted(self, point, memory):
        if memory.taken == 3:
            raise KeyboardInterrupt
        return step(self, point, memory)

    with monkeypatch.context() as patch, pytest.warns(pymc_saem.ConvergenceWarning, match="Interrupted after 3"):
        patch.setattr(Ascent, "_quasi_newton", interrupted)
        patch.setattr(checkpoint, "_INTERVAL", 0)
        patch.setattr(checkpoint, "_WORK_PER_WRITE", 0)
        pymc_saem.fit(model, **options)
    resumed = pymc_saem.fit(model, **options)
    for group in ("estimate", "saem_trace", "conditional"):
        assert resumed[group].equals(idata[group])
    with pytest.raises(ValueError, match="other settings"):
        pymc_saem.fit(model, **options | {"method": "fsaem"})


def test_what_a_method_cannot_do_is_refused(laplace):
    with pytest.raises(pymc_saem.ModelError, match=r"needs Normal or LogNormal.* y "):
        pymc_saem.fit(laplace[1], method="focei")
    with pytest.raises(ValueError, match="settings of SAEM"):
        pymc_saem.fit(laplace[1], method="laplace", schedule=pymc_saem.Schedule())
    with pytest.raises(ValueError, match="focei"):
        pymc_saem.fit(laplace[1], method="foce")


@needs_shared
def test_laplace_matches_lme4_and_glmmtmb_on_nested_counts():
    case = json.loads((SHARED / "crossed/reference.json").read_text())["grouseticks"]
    data = pd.read_csv(SHARED / "crossed" / case["file"])
    design = np.column_stack([np.ones(len(data)), data["YEAR"] == 96, data["YEAR"] == 97, data["cHEIGHT"] / 100])
    with pm.Model():
        log_mean = design @ pm.Flat("beta", shape=4)
        for name, count in case["levels"].items():
            log_mean += pm.Normal(name, 0, pm.HalfFlat(f"sd_{name}"), shape=count)[pd.factorize(data[name])[0]]
        pm.Poisson("y", pm.math.exp(log_mean), observed=data["TICKS"])
        idata = pymc_saem.fit(method="laplace", draws=0, **QUIET)
    for peer in (case["lme4"], case["glmmTMB"]):
        estimate, error = (np.array(list(peer[key].values())) for key in ("estimate", "std_error"))
        assert float(idata["fit"]["log_likelihood"]) == pytest.approx(peer["log_likelihood"], abs=0.02)
        assert np.all(np.abs(idata["estimate"]["beta"].values - estimate) < 0.02 * error)
        np.testing.assert_allclose(idata["std_error"]["beta"], error, rtol=0.01)


@needs_shared
def test_focei_reaches_nonmems_objective():
    published = json.loads((SHARED / "field/published.json").read_text())["moxonidine"]
    model = runpy.run_path(str(SHARED / "field/models.py"))["CASES"]["moxonidine"]()
    idata = pymc_saem.fit(model, method="focei", draws=0, **QUIET)
    assert idata["fit"]["converged"]
    assert -2 * float(idata["fit"]["log_likelihood"]) == pytest.approx(-2 * published["log_likelihood"], abs=0.05)
