"""A covariate that the model describes stays as measured."""

import numpy as np
import pymc as pm
import pytest

import pymc_saem
from pymc_saem import plots

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

N = 40
RNG = np.random.default_rng(0)
WEIGHT = RNG.normal(5, 2, N)
Y = RNG.normal((3 * WEIGHT + RNG.normal(0, 0.5, N))[:, None], 0.3, (N, 3))
PARTLY = np.where(np.arange(N) % 5 == 0, np.nan, WEIGHT)


def build(weight):
    with pm.Model(coords={"subject": range(N)}) as model:
        wt = pm.Normal("wt", pm.Normal("centre", 5), pm.HalfNormal("spread"), observed=weight, dims="subject")
        eta = pm.Normal("eta", 0, pm.HalfNormal("omega"), dims="subject")
        pm.Normal("y", (pm.Normal("beta", 2) * wt + eta)[:, None], pm.HalfNormal("sigma"), observed=Y)
    return model


@pytest.mark.parametrize("weight", [WEIGHT, PARTLY], ids=["whole", "partly missing"])
def test_predictions_simulations_and_plots(weight, fit):
    model = build(weight)
    idata, known = fit(model), ~np.isnan(weight)
    at = {name: float(x) for name, x in idata["estimate"].items()}
    typical = at["beta"] * np.where(known, weight, at["centre"])
    own = (typical + idata["individual"]["eta"].values[0])[known]
    sd = np.hypot(at["omega"], at["sigma"])

    population = pymc_saem.predict(idata, model, level="population", noise=True, random_seed=0)
    assert population["y"].values[0, :, 0] == pytest.approx(typical)
    assert population["y"].values[2, known, 0] == pytest.approx(typical[known] + 1.645 * sd, abs=0.3 * sd)
    assert (population["wt"].values[:, known] == weight[known]).all()
    assert pymc_saem.predict(idata, model)["y"].values[0, known, 0] == pytest.approx(own)
    table = pymc_saem.residuals(idata, model).query("variable == 'y'")[::3]
    assert table["PRED"].to_numpy() == pytest.approx(typical)
    assert table["IPRED"].to_numpy()[known] == pytest.approx(own, abs=1e-3)
    assert np.corrcoef(table["NPDE"][known], (Y[:, 0] - typical)[known])[0, 1] > 0.95

    drawn = pymc_saem.simulate(idata, model, n=2000, random_seed=0)
    assert (drawn["wt"].values[:, known] == weight[known]).all()
    spread = np.where(known, sd, np.hypot(sd, at["beta"] * at["spread"]))
    assert drawn["y"].values[:, :, 0].std(0) == pytest.approx(spread, rel=0.07)
    assert plots.vpc(idata, model, by="wt", n=20).axes[0].get_ylabel() == "y"
    assert [ax.get_xlabel() for ax in plots.covariates(idata, model).axes] == ["wt"]

    # Other values are missing, or none is. The fit's imputed values are then of no use.
    for other in (np.roll(PARTLY, 1), WEIGHT + 1):
        found = pymc_saem.predict(idata, build(other), prob=None)["wt"].values[0]
        assert found == pytest.approx(np.where(np.isnan(other), at["centre"], other))


def test_an_outcome_that_predicts_another(fit):
    rng = np.random.default_rng(1)
    response = rng.normal(2 * Y, 0.1)
    with pm.Model():
        level = pm.Normal("level", pm.Normal("mu", 15), pm.HalfNormal("omega", 5), shape=N)
        first = pm.Normal("first", level[:, None], pm.HalfNormal("sigma"), observed=Y)
        pm.Normal("second", pm.Normal("beta", 1) * first, 0.1, observed=response)
        idata = fit(None)
        predicted, drawn = pymc_saem.predict(idata), pymc_saem.simulate(idata, random_seed=0)
    beta = float(idata["estimate"]["beta"])
    assert predicted["first"].values[0, :, 0] == pytest.approx(idata["individual"]["level"].values[0])
    assert predicted["second"].values[0] == pytest.approx(beta * Y)
    assert drawn["second"].values == pytest.approx(beta * drawn["first"].values, abs=0.5)
    assert np.abs(drawn["first"].values - Y).mean() > 3
