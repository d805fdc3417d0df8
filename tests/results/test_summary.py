import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_saem
from pymc_saem import ModelError, summary
from pymc_saem.results.scales import Scales


def test_figures_are_the_closed_forms(one_way):
    table, exact = summary(one_way.fitted(), ci_prob=0.9), one_way.exact()
    assert isinstance(table, pd.DataFrame)
    assert list(table.index) == ["beta[one]", "beta[x]", "omega", "sigma", "variance"]
    row, reach = table.loc["beta[x]"], stats.norm.ppf(0.95) * exact["error"]
    expected = exact["beta"][1] + np.array([0, -reach, reach])
    np.testing.assert_allclose(row[["estimate", "ci_lower", "ci_upper"]].astype(float), expected, atol=0.01)
    assert row["rse_percent"] == pytest.approx(100 * exact["error"] / abs(exact["beta"][1]), rel=0.03)
    assert table.attrs["aic"] == pytest.approx(exact["deviance"] + 8, abs=0.15)
    assert table.attrs["bic"] == pytest.approx(exact["deviance"] + 4 * np.log(24), abs=0.15)
    assert table.attrs["bicc"] == pytest.approx(exact["deviance"] + 3 * np.log(24) + np.log(96), abs=0.15)


def test_the_interval_of_a_variance_is_the_square_of_its_sds(one_way):
    ends = summary(one_way.fitted())[["ci_lower", "ci_upper"]]
    np.testing.assert_allclose(ends.loc["variance"], ends.loc["omega"] ** 2, rtol=1e-6)


def test_intervals_on_each_scale():
    inf, z = np.inf, stats.norm.ppf(0.975) * np.array([-1, 1])
    scales = Scales(np.array([-3, 2.0, 0.6, 1, 0.2]), np.array([-inf, 1, -1, -inf, 0]), np.array([inf, inf, 1, 4, 1]))
    expected = [
        -3 + 0.5 * z,
        1 + np.exp(0.5 * z),
        np.tanh(np.arctanh(0.6) + 0.5 * z / 0.64),
        4 - 3 * np.exp(-0.5 * z / 3),
        special.expit(special.logit(0.2) + 0.5 * z / 0.16),
    ]
    np.testing.assert_allclose(np.transpose(scales.interval(np.full(5, 0.5), 0.95)), expected)


@pytest.mark.parametrize("centred", [True, False])
def test_shrinkage_in_any_spelling(one_way, centred):
    exact, table = one_way.exact(), summary(one_way.fitted(centred=centred))
    expected = 100 * (1 - exact["omega"] / np.sqrt(exact["between"]) * np.sqrt(24 / 23))
    shown = table["shrinkage_percent"].dropna()
    assert list(shown.index) == ["omega", "variance"]
    np.testing.assert_allclose([*shown, *table.attrs["shrinkage_percent"].values()], expected, atol=0.5)


def test_shrinkage_of_occasions_is_about_their_subject():
    rng = np.random.default_rng(2)
    y = rng.normal(size=(30, 1, 1)) + 0.7 * rng.normal(size=(30, 2, 1)) + 0.5 * rng.normal(size=(30, 2, 3))
    for nested in (True, False):
        with pm.Model():
            level, gamma = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=30), pm.HalfFlat("gamma")
            visit = pm.Normal("visit", level[:, None] if nested else 0, gamma, shape=(30, 2))
            mean = visit if nested else level[:, None] + visit
            pm.Normal("y", mean[..., None], pm.HalfFlat("sigma"), observed=y)
            idata = pymc_saem.fit(random_seed=0, draws=0, progressbar=False)
        mean, omega, gamma, sigma = (float(idata["estimate"][x]) for x in ("mean", "omega", "gamma", "sigma"))
        kappa = gamma**2 * np.linalg.solve(omega**2 + (gamma**2 + sigma**2 / 3) * np.eye(2), y.mean(2).T - mean)
        expected = 100 * np.mean(1 - kappa.std(1, ddof=1) / gamma)
        assert summary(idata).loc["gamma", "shrinkage_percent"] == pytest.approx(expected, abs=0.01)
        assert idata["fit"].attrs["n_variances"] == 2


def test_printing(one_way):
    table = summary(one_way.fitted())
    for text in (repr(table), str(table), table._repr_html_(), repr(table.round(2))):
        assert all(x in text for x in ("beta[x]", "BICc", "Monte Carlo error", "Priors were ignored", "Converged"))
    options = {"priors": True, "fixed": {"sigma": 1}, "draws": 0, "random_seed": 0, "progressbar": False}
    table = summary(pymc_saem.fit(one_way.model(), **options))
    assert "times the priors" in repr(table) and "ignored" not in repr(table)
    assert table.loc["sigma", "status"] == "fixed" and table.loc["sigma", ["std_error", "ci_lower"]].isna().all()


def test_names_stay_text_and_long_deterministics_stay_out(one_way):
    with pm.Model(coords={"subject": one_way.ids}) as model:
        mean = pm.Flat("<b>{x}")
        level = pm.Normal("<i>", mean, pm.HalfFlat("omega"), dims="subject")
        pm.Deterministic("each", mean * one_way.x, dims="subject")
        pm.Deterministic("curve", mean * np.arange(50_000.0))
        pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=one_way.y)
    idata = pymc_saem.fit(model, random_seed=0, progressbar=False)
    page = summary(idata)._repr_html_()
    assert "&lt;b&gt;{x}" in page and "&lt;i&gt;" in page and "<b>" not in page and "<i>" not in page
    assert "ignored" not in page.replace("_ignore", "")  # flat priors are none
    assert len(summary(idata)) == 3 and len(summary(idata, "each")) == 24
    for group in ("estimate", "std_error"):
        np.testing.assert_allclose(idata[group]["curve"], np.arange(50_000) * float(idata[group]["<b>{x}"]), rtol=1e-6)


def test_bad_arguments(one_way):
    assert list(summary(one_way.fitted(), ["sigma", "beta[x]"]).index) == ["sigma", "beta[x]"]
    with pytest.raises(ModelError, match="Did you mean 'omega'"):
        summary(one_way.fitted(), "omegas")
    with pytest.raises(ValueError, match="ci_prob"):
        summary(one_way.fitted(), ci_prob=95)
    with pytest.raises(TypeError, match=r"result of pymc_saem\.fit"):
        summary({"fit": 1})
