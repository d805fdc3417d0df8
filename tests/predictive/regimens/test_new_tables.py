"""predict and simulate on another event table, against the closed form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_saem
from pymc_saem import DataError, ModelError, pk
from tests.predictive.regimens import study
from tests.predictive.regimens.study import TIMES, WEIGHT, build, estimate, fit, modes, oral, regimen, typical

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def point(model, table, level="population", name="y"):
    return pymc_saem.predict(fit(), model, events=table, level=level, var_names=name, prob=None)[name].values[0]


def test_known_subjects_keep_their_effects_and_covariates_in_any_order(tmp_path):
    pymc_saem.save(fit(), tmp_path / "fit.nc")
    table = pd.concat([regimen(44, OCC=2), regimen(7, 50, OCC=1)])
    predicted = pymc_saem.predict(pymc_saem.load(tmp_path / "fit.nc"), build(), events=table, prob=None)["y"]
    expected = []
    for subject, occasion, amount in [(44, 2, 250), (7, 1, 50)]:
        CL, lag = modes(subject, occasion)
        expected += list(oral(TIMES, amount, CL * (WEIGHT[subject] / 70) ** 0.75, lag))
    np.testing.assert_allclose(predicted.values[0], expected, rtol=1e-9)
    assert predicted["y_ID"].values.tolist() == [44] * 3 + [7] * 3
    assert predicted["y_TIME"].values.tolist() == [*TIMES, *TIMES]


def test_a_table_with_no_id_is_for_everyone_on_a_new_occasion():
    with pytest.warns(UserWarning, match="one new OCC"):
        found = point(build(), regimen(SS=1, II=12).drop(columns="ID"), "individual")
    own = [(modes(subject), WEIGHT[subject]) for subject in study.SUBJECTS]
    expected = [oral(TIMES, 250, CL * (weight / 70) ** 0.75, lag, 12) for (CL, lag), weight in own]
    np.testing.assert_allclose(found, np.ravel(expected), rtol=1e-9)


def test_a_new_subject_is_predicted_at_the_population_level():
    with pytest.warns(UserWarning, match="The fit has no subject new"):
        found = point(build(), regimen(wt=120, OCC=1), "individual")
    np.testing.assert_allclose(found, typical(TIMES, 250, (120 / 70) ** 0.75), rtol=1e-9)


def test_simulated_subjects_and_occasions_have_the_fitted_distributions():
    table = pd.DataFrame(
        {"ID": 31, "TIME": [0, 9, 50, 59], "EVID": [4, 0] * 2, "AMT": [80, 0] * 2, "OCC": [1, 1, 3, 3]}
    )
    names = ["y", "f", "eta", "kappa", "lag"]
    drawn = pymc_saem.simulate(fit(), build(), events=table, var_names=names, n=2000, random_seed=0)
    CL = estimate("CL_pop") * np.exp(drawn["eta"].values + drawn["kappa"].values) * (WEIGHT[31] / 70) ** 0.75
    np.testing.assert_allclose(drawn["f"], oral(9, 80, CL, drawn["lag"].values), rtol=1e-9)
    spreads = [
        drawn["eta"].std(),
        np.diff(drawn["kappa"]).std() / 2**0.5,
        np.std(drawn["y"].values - drawn["f"].values),
    ]
    np.testing.assert_allclose(spreads, [estimate(name) for name in ("omega", "gamma", "a")], rtol=0.06)


def column(name):
    return study.events().covariate(name)


def weight_in_pytensor(table):
    weight = pm.Data("weight", table.covariate("WT"))
    return pt.sqrt(1 + pt.sin(weight) ** 2) * weight / weight.mean()


def by_category(table):
    return (pt.as_tensor([1.0, 1.4]) * pm.modelcontext(None)["omega"])[pd.factorize(table.covariate("SEX"))[0]]


def design_matrix(table):
    matrix = np.column_stack([np.log(table.covariate("WT") / 70), table.covariate("SEX") == "F", np.ones(10)])
    return pt.exp(matrix @ (pt.as_tensor([0.7, -0.2, 0.1]) * pm.modelcontext(None)["omega"]))


MEAN = np.mean(list(WEIGHT.values()))
FACTORS = {
    "centred": (lambda t: 1 + 0.01 * (column("WT") - column("WT").mean()), lambda: 1 + 0.01 * (101 - MEAN)),
    "logarithm": (lambda t: 1 + np.log(column("WT") / 70), lambda: 1 + np.log(101 / 70)),
    "exponential": (lambda t: np.exp(0.02 * column("AGE")), lambda: np.exp(0.02 * 50)),
    "two columns": (lambda t: column("WT") / column("AGE") ** 2 * 9, lambda: 101 / 50**2 * 9),
    "text": (lambda t: np.where(column("SEX") == "F", 0.8, 1), lambda: 0.8),
    "threshold": (lambda t: np.where(column("WT") > 72, 1.5, 1), lambda: 1.5),
    "by row": (lambda t: t.table["CRCL"].to_numpy() / 100, lambda: 0.3),
    "dose": (lambda t: column("DOSE") * 1.0, lambda: 250),
    "in pytensor": (weight_in_pytensor, lambda: np.sqrt(1 + np.sin(101) ** 2) * 101 / MEAN),
    "category": (by_category, lambda: estimate("omega")),
    "design matrix": (design_matrix, lambda: np.exp((0.7 * np.log(101 / 70) - 0.1) * estimate("omega"))),
}


@pytest.mark.parametrize("spelling", FACTORS)
def test_a_covariate_is_followed_however_it_is_spelled(spelling):
    factor, expected = FACTORS[spelling]
    found = point(build(factor), regimen(WT=101, AGE=50, SEX="F", CRCL=30))
    np.testing.assert_allclose(found, typical(TIMES, 250, expected()), rtol=1e-8)


def unknown(table):
    return 1 + np.sin(table.covariate("WT")) ** 2


def test_an_array_that_no_formula_gives_stays_with_its_subject():
    found = point(build(unknown), regimen(5))
    np.testing.assert_allclose(found, typical(TIMES, 250, 1 + np.sin(WEIGHT[5]) ** 2), rtol=1e-9)


@pytest.mark.parametrize(
    ("factor", "table", "message"),
    [
        (study.allometric, regimen(), "needs WT, and subject new is new"),
        (weight_in_pytensor, regimen(5, WT=[60, 60, 61, 61]), "one value of WT for each subject"),
        (FACTORS["by row"][0], regimen(5), "needs CRCL, which changes within subject 5"),
        (FACTORS["text"][0], regimen(5, SEX="X"), "SEX is X"),
        (FACTORS["threshold"][0], regimen(WT=72), "WT is 72"),
        (lambda t: column("DOSE") / 50, regimen(5), "another value of .*DOSE"),
        (unknown, regimen(WT=70), "not known for the new subject new"),
        (unknown, regimen(5, WT=70), "another value of WT"),
        (lambda t: pt.exp(pm.modelcontext(None)["eta"].mean()) * np.ones(10), regimen(5), "eta of different subjects"),
        (lambda t: pt.cumsum(pm.modelcontext(None)["lag"]), regimen(5), "cannot follow the model through"),
    ],
)
def test_what_cannot_be_carried_is_refused(factor, table, message):
    with pytest.raises(ModelError, match=message):
        point(build(factor), table)


def test_a_misspelt_covariate_is_pointed_out():
    with pytest.warns(UserWarning, match="no column Weight.*keep their fitted WT"):
        point(build(), regimen(5, Weight=100))


def test_doses_keep_their_route():
    table = study.events().table
    table = pk.read_events(table.assign(CMT=2 * (table["AMT"] > 0)))
    with pytest.raises(DataError, match="no column CMT"):
        point(build(table=table), regimen(5))


def as_ode(table, CL, lag):
    def rhs(t, y, p):
        return [-study.KA * y[0], study.KA * y[0] - p["CL"] / study.V * y[1]]

    def output(t, y, p):
        return {"cp": y[1] / study.V, "gut": y[0]}

    return pk.ode(table, rhs, initial=[0, 0], parameters={"CL": CL}, output=output, lag={1: lag})


def by_error_model(table, f, a):
    pk.error_model("y", table, f, additive=a, endpoint="cp")
    pk.error_model("gut", table, f, additive=a, endpoint="gut")


def by_hand(table, f, a):
    rows = table.observations
    for name, endpoint in [("y", "cp"), ("gut", "gut")]:
        own = (rows["DVID"] == endpoint).to_numpy()
        pm.Normal(name, f[own], a, observed=rows["DV"][own])


@pytest.mark.parametrize("observe", [by_error_model, by_hand])
def test_endpoints_of_an_ode(observe):
    table = study.events().table
    table = pk.read_events(table.assign(DVID=np.where(table["TIME"] % 100 == 2.5, "gut", "cp")))
    model = build(solve=as_ode, observe=observe, table=table)
    expected = typical(TIMES, 250, 1)
    np.testing.assert_allclose(point(model, regimen(WT=70)), expected, rtol=1e-5)
    mixed = regimen(WT=70, DVID=["cp", "cp", "gut", "cp"])
    both = pymc_saem.predict(fit(), model, events=mixed, level="population", prob=None)
    np.testing.assert_allclose(both["y"][0], expected[[0, 2]], rtol=1e-5)
    np.testing.assert_allclose(both["gut"][0], 250 * np.exp(-study.KA * (3 - np.exp(estimate("log_lag")))), rtol=1e-5)
    with pytest.raises(DataError, match="which of the endpoints"):
        pymc_saem.predict(fit(), model, events=regimen(WT=70))


def test_new_rows_are_censored_by_the_fit_s_assay_or_their_own():
    table = study.events().table
    low = table["DV"] < 0.6
    model = build(table=pk.read_events(table.assign(CENS=low.astype(int), DV=table["DV"].mask(low, 0.6))))
    for columns, limit in [({}, 0.6), ({"LLOQ": 0.9}, 0.9)]:
        drawn = pymc_saem.simulate(fit(), model, events=regimen(5, 40, **columns), n=50, random_seed=0)["y"]
        assert drawn.min() == pytest.approx(limit) and drawn.max() > limit


def test_the_model_is_left_as_it_was():
    model = build()
    before = pymc_saem.predict(fit(), model, prob=None), list(model.named_vars), dict(model.coords)
    point(model, regimen(WT=80))
    assert pymc_saem.predict(fit(), model, prob=None).identical(before[0])
    assert (list(model.named_vars), dict(model.coords)) == before[1:]


def test_a_model_with_no_table_is_refused():
    with pytest.raises(ModelError, match="built with the functions of"):
        point(build(solve=lambda t, CL, lag: CL[t.observation_row], observe=by_plain_normal), regimen(5))


def by_plain_normal(table, f, a):
    pm.Normal("y", f, a, observed=table.observations["DV"])
