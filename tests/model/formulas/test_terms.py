"""Bambi's terms, names and priors, against the closed form of a linear model."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.compile import Mode
from scipy.interpolate import BSpline

import pymc_saem
from pymc_saem import ModelError
from pymc_saem.model.formulas.cautions import of_bambi_s_own
from pymc_saem.model.labelled import plain_model
from tests import exact
from tests.model.formulas.tables import TABLE, fit

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds")

X = TABLE["x"].to_numpy()
ONES = np.ones(len(X))


def generalised_least_squares(fixed, random, table=TABLE):
    """The coefficients, the sds of the effects and of the noise, and the log-likelihood."""
    y, subject = table["y"].to_numpy(), table["number"].to_numpy()
    same = subject[:, None] == subject

    def profiled(sigma, **omegas):
        scaled = random * list(omegas.values())
        root = np.linalg.cholesky(same * (scaled @ scaled.T) + sigma**2 * np.eye(len(y)))
        white = np.linalg.solve(root, np.c_[y, fixed])
        beta, [squares], *_ = np.linalg.lstsq(white[:, 1:], white[:, 0])
        return beta, -squares / 2 - np.log(root.diagonal()).sum() - len(y) * np.log(2 * np.pi) / 2

    start = {f"omega{k}": 0.5 for k in range(random.shape[1])} | {"sigma": 1}
    answer = exact.maximise(lambda **sds: profiled(**sds)[1], start)
    return np.r_[profiled(**answer.estimate)[0], list(answer.estimate.values())], answer.log_likelihood


def assert_linear(idata, names, expected):
    table = pymc_saem.summary(idata)
    assert sorted(table.index) == sorted(names)
    np.testing.assert_array_less(np.abs(table["estimate"][names] - expected[0]), 0.02 * table["std_error"][names])
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(expected[1], abs=0.01)


def test_the_sleep_study_has_lme4_s_figures():
    """lmer(Reaction ~ Days + (Days || Subject), sleepstudy, REML = FALSE)"""
    model = bmb.Model("reaction ~ day + (day | id)", pd.read_csv("examples/data/sleepstudy.csv"))
    idata = fit(model)
    names = ["Intercept", "day", "1|id_sigma", "day|id_sigma", "sigma"]
    assert_linear(idata, names, ([251.405, 10.4673, 24.171, 5.7994, 25.556], -876.002))
    assert float(idata["std_error"]["Intercept"]) == pytest.approx(6.708, rel=0.01)
    assert float(idata["posterior"]["Intercept"].mean()) == pytest.approx(251.4, abs=1)
    assert not model.built


def test_splines_factors_interactions_and_scaled_terms():
    knots = np.r_[[X.min()] * 4, np.median(X), [X.max()] * 4]
    spline = BSpline.design_matrix(X, knots, 3).toarray()[:, 1:]
    levels = np.c_[TABLE["f"] == "b", TABLE["f"] == "c"]
    exposure = TABLE["exposure"].to_numpy()
    scaled = (exposure - exposure.mean()) / exposure.std()
    fixed = np.c_[ONES, spline, levels, scaled, levels * scaled[:, None]]
    names = ["Intercept", *(f"bs(x, df=4)[{k}]" for k in range(4)), "f[b]", "f[c]", "scale(exposure)"]
    names += ["f:scale(exposure)[b]", "f:scale(exposure)[c]", "1|g_sigma", "center(x)|g_sigma", "sigma"]
    idata = fit(bmb.Model("y ~ bs(x, df=4) + f * scale(exposure) + (center(x) | g)", TABLE), draws=0)
    assert_linear(idata, names, generalised_least_squares(fixed, np.c_[ONES, X - X.mean()]))


def test_a_factor_as_a_group_effect_has_the_axes_that_bambi_predicts_from():
    model = bmb.Model("y ~ 0 + f + (0 + f | g)", TABLE)
    idata = fit(model, draws=5)
    levels = pd.get_dummies(TABLE["f"]).to_numpy(float)
    names = [f"{term}[{level}]" for term in ("f", "f|g_sigma") for level in "abc"]
    assert_linear(idata, [*names, "sigma"], generalised_least_squares(levels, levels))
    draw = model.predict(idata, inplace=False)["posterior"].isel(chain=0, draw=0)
    pairs = TABLE[["f", "g"]].to_numpy()
    expected = [draw["f"].loc[f] + draw["f|g"].sel(f__expr_dim=f, g__factor_dim=g) for f, g in pairs[:5]]
    np.testing.assert_allclose(draw["mu"][:5], expected)


def test_aliases_and_dropped_rows():
    table = TABLE.assign(x=TABLE["x"].where(np.arange(len(X)) % 7 > 0))
    model = bmb.Model("y ~ x + (1 | g)", table, dropna=True)
    model.set_alias({"Intercept": "start", "x": "slope", "1|g": "u"})
    model.build()
    kept = table.dropna()
    expected = generalised_least_squares(np.c_[np.ones(len(kept)), kept["x"]], np.ones((len(kept), 1)), kept)
    assert_linear(fit(model, draws=0), ["start", "slope", "u_sigma", "sigma"], expected)
    assert plain_model(model).table.index.equals(kept.index)


def test_the_priors_are_bambi_s_own_on_the_reported_scale():
    """Bambi's intercept is the prediction at the mean row, and so is what its prior is about."""
    priors = {"Intercept": bmb.Prior("Normal", mu=3, sigma=0.2)}
    model = bmb.Model("y ~ x + (1 | g)", TABLE, priors=priors, noncentered=False)
    model.build()
    rng = np.random.default_rng(0)
    point = {"sigma_log__": 0.1, "Intercept": 0.7, "x": 0.5, "1|g_sigma_log__": -0.3, "1|g": rng.normal(size=30)}
    centred = point | {"Intercept": 0.7 + 0.5 * X.mean()}
    unoptimised = Mode(linker="py", optimizer=None)
    ours = plain_model(model).compile_logp(mode=unoptimised)(point)
    assert ours == pytest.approx(model.backend.model.compile_logp(mode=unoptimised)(centred))


def test_the_model_inside_bambi_s_is_known_by_its_centred_predictors():
    def cautions(formula, **options):
        model = bmb.Model(formula, TABLE, **options)
        model.build()
        assert of_bambi_s_own(plain_model(model)) == []
        return of_bambi_s_own(model.backend.model)

    assert "Pass the Bambi model" in cautions("y ~ x + (1 | g)")[0]
    assert cautions("y ~ x + (1 | g)", center_predictors=False) == []
    assert cautions("y ~ 1 + (1 | g)") == []


def test_a_model_in_context_is_left_alone():
    with pm.Model() as outer:
        plain_model(bmb.Model("y ~ x + (1 | g)", TABLE))
    assert not outer.named_vars


def test_a_gaussian_process_is_refused_by_name():
    with pytest.raises(ModelError, match=r"hsgp\(x.*Use a spline"):
        fit(bmb.Model("y ~ hsgp(x, m=5, c=1.5) + (1 | g)", TABLE))
