import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import pymc_saem


@pytest.mark.parametrize("form", ["centred", "noncentred"])
def test_a_linear_model_has_its_closed_forms(line, fit, form):
    model = line.build(line.data, form=form)
    idata = line.idata if form == "centred" else fit(model, draws=0)
    found, exact = pymc_saem.approximations(idata, model), list(line.exact(line.data, idata))
    ofv = sum(np.linalg.slogdet(x.V)[1] + x.r @ np.linalg.solve(x.V, x.r) for x in exact)
    assert found.objective.loc[["laplace", "foce"], "ofv"].tolist() == pytest.approx([ofv, ofv], abs=1e-6)
    assert found.objective.loc["importance_sampling", "ofv"] == pytest.approx(ofv, abs=0.1)

    omega, sigma = (idata["estimate"][name].values for name in ("omega", "sigma"))
    means, spreads, scores = 0, 0, []
    for x in exact:
        W = np.linalg.inv(x.V)
        slopes = [*(2 * w * np.outer(c, c) for w, c in zip(omega, x.X.T, strict=True)), 2 * sigma * np.eye(len(W))]
        means += x.X.T @ W @ x.X
        spreads += np.array([[np.trace(W @ a @ W @ b) / 2 for a in slopes] for b in slopes])
        scores.append([*(x.X.T @ W @ x.r), *((x.r @ W @ a @ W @ x.r - np.trace(W @ a)) / 2 for a in slopes)])
    expected = np.sqrt([*np.linalg.inv(means).diagonal(), *np.linalg.inv(spreads).diagonal()])
    assert found.std_errors["linearised"].to_numpy() == pytest.approx(expected, rel=1e-5)
    sandwich = np.linalg.norm(np.array(scores) @ idata["fit"]["covariance"].values, axis=0)
    assert found.std_errors["sandwich"].to_numpy() == pytest.approx(sandwich, rel=0.02)


def test_laplace_and_foce_with_interaction_on_a_nonlinear_model(fit):
    rng, t = np.random.default_rng(6), np.array([0.5, 1, 3])
    y = 10 * np.exp(-0.5 * np.exp(rng.normal(0, 0.4, (15, 1))) * t) * rng.normal(1, 0.2, (15, 3))
    with pm.Model():
        k = pm.LogNormal("k_pop") * pt.exp(pm.Normal("eta", 0, pm.HalfNormal("omega"), shape=15))
        f = 10 * pt.exp(-k[:, None] * t)
        pm.Normal("y", f, pm.HalfNormal("b") * f, observed=y)
        idata = fit(None, draws=0)
        found = pymc_saem.approximations(idata).objective["ofv"]
    k_pop, omega, b = (float(idata["estimate"][name]) for name in ("k_pop", "omega", "b"))

    def deviance(eta, own):
        f = 10 * np.exp(-k_pop * np.exp(eta) * t)
        return np.sum(np.log((b * f) ** 2) + ((own - f) / (b * f)) ** 2) + np.log(omega**2) + (eta / omega) ** 2

    laplace = foce = 0
    for own in y:
        eta = optimize.minimize_scalar(deviance, (-0.1, 0.1), args=(own,), tol=1e-12).x
        low, least, high = (deviance(eta + h, own) for h in (-1e-4, 0, 1e-4))
        laplace += least + np.log((low + high - 2 * least) / 2e-8)
        foce += least + np.log(omega**-2 + (b**-2 + 2) * np.sum((k_pop * np.exp(eta) * t) ** 2))
    assert [found["laplace"], found["foce"]] == pytest.approx([laplace, foce], abs=1e-3)
    assert abs(laplace - foce) > 0.02


def test_log_normal_data_count_as_normal_logarithms_and_fixed_values_have_no_error(fit):
    y = np.random.default_rng(7).normal(np.arange(8)[:, None], 0.5, (8, 2))
    with pm.Model():
        u = pm.Normal("u", pm.Flat("mu"), pm.HalfNormal("omega"), shape=8)
        pm.LogNormal("y", u[:, None], pm.HalfNormal("sigma"), observed=np.exp(y))
        found = pymc_saem.approximations(fit(None, fixed={"omega": 2, "sigma": 0.5}, draws=0))
    distribution = stats.multivariate_normal(np.full(2, found.std_errors.loc["mu", "estimate"]), 4 + np.eye(2) / 4)
    assert found.objective.loc["foce", "ofv"] == pytest.approx(
        -2 * distribution.logpdf(y).sum() - 16 * np.log(2 * np.pi)
    )
    assert found.std_errors["linearised"].tolist() == pytest.approx([(4.125 / 8) ** 0.5, np.nan, np.nan], nan_ok=True)


def test_censored_data_have_no_foce_and_other_data_are_refused(decay, line):
    found = pymc_saem.approximations(*decay.true)
    assert np.isnan(found.objective.loc["foce", "ofv"]) and "censored" in repr(found)
    assert found.std_errors["sandwich"].to_numpy() == pytest.approx(found.std_errors["observed"].to_numpy(), rel=0.15)
    for column in ("y", "time"):
        with pytest.raises(pymc_saem.ModelError, match="not those of the fit"):
            pymc_saem.approximations(line.idata, line.build(line.data.assign(**{column: line.data[column] + 1})))
