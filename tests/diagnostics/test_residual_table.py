import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_saem
from pymc_saem import pk


@pytest.mark.parametrize("form", ["centred", "noncentred"])
def test_a_linear_model_has_its_closed_forms(line, fit, form):
    model = line.build(line.data, form=form)
    idata = line.idata if form == "centred" else fit(model, draws=0)
    table, estimate = pymc_saem.residuals(idata, model, n=4000), idata["estimate"]
    assert table["subject"].tolist() == line.data["id"].tolist() and table["DV"].tolist() == line.data["y"].tolist()
    for own in line.exact(line.data, idata):
        found = {name: values.to_numpy() for name, values in table.loc[own.rows].items()}
        assert found["PRED"] == pytest.approx(own.X @ estimate["mu"].values, abs=1e-9)
        assert found["IPRED"] == pytest.approx(own.X @ own.mode, abs=1e-7)
        assert found["IWRES"] == pytest.approx((found["DV"] - own.X @ own.mode) / float(estimate["sigma"]), abs=1e-7)
        assert found["CWRES"] == pytest.approx(np.linalg.solve(linalg.sqrtm(own.V), own.r), abs=1e-7)
        white = np.linalg.solve(np.linalg.cholesky(own.V), own.r)
        assert stats.norm.cdf(found["NPDE"]) == pytest.approx(stats.norm.cdf(white), abs=0.05)
    assert table.equals(pymc_saem.residuals(idata, model, n=4000))


def test_npde_are_standard_normal_under_the_true_model_and_not_under_a_wrong_one(decay):
    table = pymc_saem.residuals(*decay.true)
    z, censored = table["NPDE"].to_numpy().reshape(decay.n, -1), decay.y == decay.limit
    assert censored.mean() > 0.05 and np.array_equal(table["CENS"], censored.ravel())
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert z.mean(0) == pytest.approx(0, abs=0.09) and np.cov(z.T) == pytest.approx(np.eye(6), abs=0.13)
    hidden = table[table["CENS"] == 1]
    assert hidden["CWRES"].isna().all() and table["CWRES"].isna().sum() == len(hidden)
    assert (hidden["IWRES"] < (decay.limit - hidden["IPRED"]) / float(decay.true[0]["estimate"]["sigma"])).all()
    wrong = pymc_saem.residuals(*decay.wrong)["NPDE"].to_numpy().reshape(decay.n, -1)
    assert np.abs(wrong.mean(0)).max() > 0.5


def test_counts_get_randomised_quantile_residuals(fit):
    rng = np.random.default_rng(3)
    y = rng.poisson(np.exp(rng.normal(0.5, 0.6, (400, 1))), (400, 3))
    with pm.Model():
        u = pm.Normal("u", pm.Flat("mu"), pm.HalfNormal("omega"), shape=400)
        pm.Poisson("y", pt.exp(u)[:, None], observed=y)
        table = pymc_saem.residuals(fit(None, draws=0))
    distribution, u = stats.poisson(table["IPRED"]), stats.norm.cdf(table["IWRES"])
    place = (u - distribution.cdf(table["DV"] - 1)) / distribution.pmf(table["DV"])
    assert place.min() > 0 and place.max() < 1 and stats.kstest(place, "uniform").pvalue > 0.01
    assert stats.kstest(table["NPDE"][::3], "norm").pvalue > 0.01 and table["CWRES"].isna().all()


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_values_several_variables_and_a_multivariate_one(fit):
    rng = np.random.default_rng(4)
    level = rng.normal(0, 1, 12)
    a, b, c = (rng.normal(level[:, None], 0.5, (12, 3)) for _ in range(3))
    a[2, 1], b[0, 0], c[5] = np.nan, np.nan, np.nan
    with pm.Model(coords={"id": list("abcdefghijkl")}):
        u, sigma = pm.Normal("u", pm.Flat("mu"), pm.HalfNormal("omega"), dims="id"), pm.HalfNormal("sigma")
        pm.LogNormal("a", u, sigma, observed=np.exp(a.T))
        pm.Censored("b", pm.Normal.dist(u[:, None], sigma), lower=None, upper=0.5, observed=np.minimum(b, 0.5))
        pm.MvNormal("c", u[:, None] * np.ones(3), sigma**2 * np.eye(3), observed=c)
        idata = fit(None)
        table, drawn = pymc_saem.residuals(idata, n=100), pymc_saem.simulate(idata, n=2)
        predicted = pymc_saem.predict(idata, prob=None)
    mode = pd.Series(idata["individual"]["u"].values[0], list("abcdefghijkl"))
    for name, data, link in (("a", a.T, np.log), ("b", b, np.asarray), ("c", c, np.asarray)):
        own = table[table["variable"] == name]
        assert own["row"].tolist() == np.flatnonzero(~np.isnan(data)).tolist()
        assert link(own["IPRED"].to_numpy()) == pytest.approx(mode[own["subject"]].to_numpy(), abs=1e-4)
        assert predicted[name].values.ravel()[own["row"]] == pytest.approx(own["IPRED"].to_numpy(), abs=1e-3)
        own = own[own["CENS"] == 0]
        expected = (data.ravel()[own["row"]] - link(own["IPRED"].to_numpy())) / float(idata["estimate"]["sigma"])
        assert own["IWRES"].to_numpy() == pytest.approx(expected)
        assert drawn[name].shape == (2, *data.shape) and np.isfinite(drawn[name]).all()
    assert (table["CENS"] == -1).sum() == (b >= 0.5).sum() and np.isfinite(table["NPDE"]).all()


def test_rows_censored_to_an_interval_stay_within_it(fit):
    rng = np.random.default_rng(5)
    dv = rng.normal(np.repeat(rng.normal(3, 1, 15), 4), 0.4)
    table = pd.DataFrame({"ID": np.repeat(range(15), 4), "TIME": np.tile(range(4), 15), "DV": np.maximum(dv, 2.5)})
    events = pk.read_events(table.assign(CENS=1 * (dv < 2.5), LIMIT=np.where(dv < 2.5, 0, np.nan)))
    with pm.Model(coords={"subject": events.subjects}):
        u = pm.Normal("u", pm.Normal("mu", 3), pm.HalfNormal("omega"), dims="subject")
        pk.error_model("y", events, u[events.observation_subject], additive=pm.HalfNormal("a"))
        idata = fit(None, draws=0)
        own = pymc_saem.residuals(idata, n=100).query("variable == 'y_interval'")
    imputed = own["IPRED"] + own["IWRES"] * float(idata["estimate"]["a"])
    assert len(own) == (dv < 2.5).sum() and (own["CENS"] == 1).all() and imputed.between(0, 2.5).all()


def test_a_distribution_that_cannot_be_drawn_from_gives_nan_and_says_so(line):
    with pm.Model(coords=line.model.coords) as model:
        b = pm.Normal("b", pm.Flat("mu", shape=2), pm.HalfFlat("omega", shape=2), dims=("subject", "effect"))
        pm.CustomDist("y", b[:, 0], logp=lambda y, f: -((y - f) ** 2) / pt.constant(2.0), observed=np.ones(30))
        pm.Normal("other", b[:, 1], pm.HalfFlat("sigma"), observed=np.ones(30))
    with pytest.warns(UserWarning, match="y has no PRED.*random="):
        table = pymc_saem.residuals(line.idata, model, n=50).set_index("variable")
    assert table.loc["y", "NPDE"].isna().all() and np.isfinite(table.loc["other", "NPDE"]).all()
