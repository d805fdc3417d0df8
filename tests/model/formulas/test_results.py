"""What is made of the fit of a Bambi model."""

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_saem
from pymc_saem import ModelError, plots
from tests.model.formulas.tables import GROUPS, TABLE, fit

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds")

FORMULA = "y ~ scale(x) + arm + (1 | g)"
QUIET = {"cores": 1, "random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def fitted():
    model = bmb.Model(FORMULA, TABLE)
    yield fit(model), model
    plt.close("all")


def by_hand(idata):
    """Each row's population prediction, and its best linear unbiased one."""
    estimate = {name: x.item() for name, x in idata["estimate"].data_vars.items()}
    scaled = (TABLE["x"] - TABLE["x"].mean()) / TABLE["x"].std(ddof=0)
    typical = estimate["Intercept"] + estimate["scale(x)"] * scaled + estimate["arm"] * (TABLE["arm"] == "placebo")
    groups = (TABLE["y"] - typical).groupby(TABLE["g"])
    weight = groups.transform("size") + (estimate["sigma"] / estimate["1|g_sigma"]) ** 2
    return typical, typical + groups.transform("sum") / weight


def test_residuals_and_predictions_are_in_the_order_of_the_rows(fitted):
    typical, individual = by_hand(fitted[0])
    table = pymc_saem.residuals(*fitted, n=50)
    assert list(table["subject"]) == list(TABLE["g"])
    np.testing.assert_allclose(table["PRED"], typical, atol=1e-9)
    np.testing.assert_allclose(table["IPRED"], individual, atol=1e-5)
    np.testing.assert_allclose(pymc_saem.predict(*fitted, prob=None)["y"][0], individual, atol=1e-3)
    simulated = pymc_saem.simulate(*fitted, n=400, **QUIET)["y"]
    np.testing.assert_allclose(simulated.mean("replicate"), typical, atol=0.35)


def test_a_saved_fit_serves_bambi_for_a_new_group(fitted, tmp_path):
    idata, model = fitted
    pymc_saem.save(idata, tmp_path / "fit.nc")
    new = TABLE.head(3).assign(g="another")
    drawn = model.predict(pymc_saem.load(tmp_path / "fit.nc"), data=new, sample_new_groups=True, inplace=False)
    np.testing.assert_allclose(drawn["posterior"]["mu"].mean(["chain", "draw"]), by_hand(idata)[0][:3], atol=0.3)


def test_a_formula_that_learnt_other_scales_is_refused(fitted):
    other = bmb.Model(FORMULA, TABLE.head(60))
    for function in (pymc_saem.predict, pymc_saem.residuals):
        with pytest.raises(ModelError, match=r"codes scale\(x\) otherwise"):
            function(fitted[0], other)


def test_plots_and_the_report_name_the_columns(fitted, tmp_path):
    idata, model = fitted
    assert [ax.get_xlabel() for ax in plots.covariates(idata, model).axes] == ["arm"]
    assert [ax.get_xlabel() for ax in plots.covariates(idata, model, covariates=["number"]).axes] == ["number"]
    pymc_saem.report(idata, tmp_path / "fit.html", model, x="x", by="arm", n=50)
    assert "1|g_sigma" in (tmp_path / "fit.html").read_text("utf8")


def test_a_term_is_tested_by_fixing_it_or_by_leaving_it_out(fitted):
    idata, model = fitted
    held = fit(model, fixed={"arm": 0}, initvals=idata, draws=0)
    without = fit(bmb.Model("y ~ scale(x) + (1 | g)", TABLE), initvals=idata, draws=0)
    tests = [pymc_saem.likelihood_ratio_test(idata, reduced) for reduced in (held, without)]
    assert [test.df for test in tests] == [1, 1]
    assert tests[0].statistic == pytest.approx(tests[1].statistic, abs=0.01)
    assert pymc_saem.wald_test(idata, "arm").statistic == pytest.approx(tests[0].statistic, rel=2 / GROUPS)


def test_studies_take_bambi_s_names(fitted):
    table = pymc_saem.summary(fitted[0])
    boot = pymc_saem.bootstrap(*fitted, n=3, strata="arm", **QUIET)
    assert (np.abs(boot.replicates[table.index] - table["estimate"]) < 5 * table["std_error"]).all(axis=None)
    limits = pymc_saem.profile(*fitted, var_names="scale(x)", **QUIET).summary[["ci_lower", "ci_upper"]]
    np.testing.assert_allclose(limits, table.loc[["scale(x)"], ["ci_lower", "ci_upper"]], atol=0.005)
