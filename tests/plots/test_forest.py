"""Covariate effects, against the formulas of the models that have them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_saem import ModelError, pk, plots

N = 21  # so that the percentiles are the second, the middle and the last but one
RNG = np.random.default_rng(0)
WEIGHT = RNG.permutation(np.linspace(50, 90, N))
SEX = RNG.permutation(np.where(np.arange(N) < 8, "F", "M"))
FEMALE, SIZE = (SEX == "F").astype(float), np.log(WEIGHT / 70)
Y = RNG.normal(np.exp(RNG.normal(2 + 0.75 * SIZE - 0.3 * FEMALE, 0.1))[:, None], 0.5, (N, 3))
ROW = np.repeat(np.arange(N), 3)
CHANGES = {"weight = 52": [np.log(52 / 70), 0], "weight = 88": [np.log(88 / 70), 0], "sex = F": [0, 1]}
GIVEN = {"weight": WEIGHT, "sex": SEX}


def build(spelling):
    with pm.Model() as model:
        mu, beta, omega = pm.Flat("mu"), pm.Flat("beta", shape=2), pm.HalfFlat("omega")
        eta = pm.Normal("eta", 0, omega, shape=N) if spelling != "matrix" else None
        if spelling == "matrix":
            f = pm.LogNormal("CL", mu + np.c_[SIZE, FEMALE] @ beta, omega)[ROW]
        elif spelling == "centred in the model":
            weight = pm.Data("weight", WEIGHT)
            shift = pt.stack([beta[1], 0])[(SEX == "M").astype(int)]
            f = pm.Deterministic("CL", pt.exp(mu + shift + eta) * (weight / weight.mean()) ** beta[0])[ROW]
        elif spelling == "by row":
            f = mu + eta[pm.Data("index", ROW)] + beta[0] * SIZE[ROW] + beta[1] * FEMALE[ROW]
        elif spelling == "interaction":
            f = pm.Deterministic("CL", pt.exp(mu + eta + beta[0] * SIZE + beta[1] * (SIZE * FEMALE)))[ROW]
        else:
            table = pd.DataFrame({"ID": ROW, "TIME": [0, 1, 2] * N, "AMT": [1, 0, 0] * N, "DV": Y.ravel()})
            events = pk.read_events(table.assign(weight=WEIGHT[ROW], sex=SEX[ROW]))
            CL = pt.exp(mu + eta + beta[1] * FEMALE)[ROW] * (events.table["weight"].to_numpy() / 70) ** beta[0]
            pk.error_model("y", events, pk.compartment_model(events, CL=CL, V=1.0), additive=pm.HalfFlat("sigma"))
            return model
        pm.Normal("y", f, pm.HalfFlat("sigma"), observed=Y.ravel())
    return model


def test_the_columns_of_an_event_table_are_plotted_against_the_effects(fit):
    model = build("event table")
    idata = fit(build("centred in the model"))
    assert [ax.get_xlabel() for ax in plots.covariates(idata, model).axes] == ["weight", "sex"]
    [ax] = plots.covariates(idata, model, covariates="weight").axes
    assert ax.dataLim.intervalx.tolist() == [50, 90]


@pytest.fixture(scope="module")
def fits(fit):
    """One result for each name of the random effect."""
    return {"CL": fit(build("matrix"), draws=0), "eta": fit(build("centred in the model"), draws=0)}


@pytest.mark.parametrize("spelling", ["matrix", "centred in the model", "by row", "event table"])
def test_every_spelling_gives_walds_intervals(fits, spelling):
    idata = fits["CL" if spelling == "matrix" else "eta"]
    [ax] = plots.forest(idata, build(spelling), covariates=None if spelling == "event table" else GIVEN).axes
    assert [label.get_text().split("\n")[0] for label in ax.get_yticklabels()] == list(CHANGES)
    changes = np.array(list(CHANGES.values()))
    names = ["beta[0]", "beta[1]"]
    covariance = idata["fit"]["covariance"].sel(quantity=names, quantity_bis=names).values
    errors = np.sqrt(np.diag(changes @ covariance @ changes.T))
    expected = (changes @ idata["estimate"]["beta"].values)[:, None] + 1.959964 * errors[:, None] * [0, -1, 1]
    found = np.c_[ax.lines[0].get_xdata(), np.array(ax.collections[0].get_segments())[:, :, 0]]
    if spelling == "by row":
        assert ax.get_xlabel() == "y: difference from the reference"
    else:
        assert ax.get_xlabel() == "CL: ratio to the reference"
        found = np.log(found)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("spelling", "options", "error", "message"),
    [
        ("interaction", {"covariates": GIVEN}, ModelError, "no function of one covariate"),
        ("centred in the model", {}, ModelError, "Name every covariate"),
        ("by row", {}, ValueError, "No covariate was found"),
        ("by row", {"var_names": "etas"}, ModelError, "Did you mean 'eta'"),
        ("by row", {"covariates": {"age": [1, 2]}}, ValueError, "has shape"),
    ],
)
def test_what_has_no_typical_value_is_refused(fits, spelling, options, error, message):
    with pytest.raises(error, match=message):
        plots.forest(fits["eta"], build(spelling), **options)
