"""Exposure, and the curves of individual fits, against closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy.optimize import brentq

import pymc_saem
from pymc_saem import DataError, ModelError, pk
from pymc_saem.predictive import curves
from tests.predictive.regimens import study
from tests.predictive.regimens.study import KA, WEIGHT, V, build, estimate, fit, modes, oral

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def dose(subject="new", amount=200, **columns):
    return pd.DataFrame({"ID": subject, "TIME": [0.0], "AMT": amount, **columns})


def point(model, table, level="population", **keywords):
    return pymc_saem.exposure(fit(), model, events=table, level=level, prob=None, **keywords)["prediction"].unstack()


def at_steady_state(amount, CL, lag, interval, level):
    k = CL / V
    peak = lag + np.log(KA * np.expm1(-k * interval) / (k * np.expm1(-KA * interval))) / (KA - k)

    def curve(t):
        return oral(t, amount, CL, lag, interval)

    rises, falls = (brentq(lambda t: curve(t) - level, *ends) for ends in [(lag, peak), (peak, lag + interval)])
    measures = {"AUC": amount / CL, "Cmax": curve(peak), "Tmax": peak, "Cmin": curve(lag), "trough": curve(interval)}
    return measures | {"time_above": falls - rises}


def test_each_subject_at_steady_state():
    found = point(build(), dose(SS=1, II=24, OCC=2).drop(columns="ID"), "individual", interval=(0, 24), above=4)
    for subject in study.SUBJECTS:
        CL, lag = modes(subject, 2)
        expected = at_steady_state(200, CL * (WEIGHT[subject] / 70) ** 0.75, lag, 24, 4)
        assert found.loc[subject].to_dict() == pytest.approx(expected, rel=1e-6)


def test_replicates_have_their_own_lag_and_are_shared_between_regimens():
    regimens = {"once": dose(5, SS=1, II=24, OCC=1), "twice": dose(5, 100, SS=1, II=12, ADDL=1, OCC=1)}
    keywords = {"events": regimens, "interval": (0, 24), "n": 200, "random_seed": 0}
    each = pymc_saem.exposure(fit(), build(), summarise=False, above=4, **keywords)
    draws = fit()["conditional"].sel(subject=5)
    kappa = draws["kappa"].values[..., 2 * study.SUBJECTS.index(5)]
    CL = estimate("CL_pop") * np.exp(draws["eta"].values + kappa).ravel() * (WEIGHT[5] / 70) ** 0.75
    own = zip(CL, draws["lag"].values.ravel(), strict=True)
    expected = pd.DataFrame([at_steady_state(200, *pair, 24, 4) for pair in own])
    expected = expected.iloc[np.arange(200) * len(expected) // 200]
    np.testing.assert_allclose(each.loc["once"], expected, rtol=1e-6)
    np.testing.assert_allclose(each.loc["twice", "AUC"], expected["AUC"], rtol=1e-6)
    assert each.loc["twice", "Tmax"].max() < 12  # the first of two equal peaks
    summary = pymc_saem.exposure(fit(), build(), prob=0.8, **keywords).loc["once", 5, "Cmax"]
    np.testing.assert_allclose(summary[["lower", "upper"]], expected["Cmax"].quantile([0.1, 0.9]), rtol=1e-6)


def test_a_delayed_bolus_peaks_as_it_arrives_and_a_dose_at_the_end_is_left_out():
    model = build(solve=lambda table, CL, lag: pk.compartment_model(table, CL=CL, V=V, lag={1: lag}))
    k = estimate("CL_pop") / V
    lag = np.exp(estimate("log_lag"))
    found = point(model, dose(WT=70, ADDL=9, II=8), interval=(8, 16 + lag)).loc["new"]
    highest = 200 / V * (1 + np.exp(-8 * k))
    assert found["Cmax"] == pytest.approx(highest, rel=1e-8)
    assert found["Tmax"] == pytest.approx(8 + lag, rel=1e-7)
    assert found["trough"] == pytest.approx(highest * np.exp(-8 * k), rel=1e-8)
    before = 200 / V * (np.exp(-k * (8 - lag)) - np.exp(-8 * k))
    assert found["AUC"] == pytest.approx((before - highest * np.expm1(-8 * k)) / k, rel=1e-8)


def test_saturable_elimination_of_a_bolus():
    def solve(table, CL, lag):
        def rhs(t, y, p):
            return [-p["Vmax"] * y[0] / (2 * V + y[0])]

        return pk.ode(table, rhs, initial=[0], parameters={"Vmax": 4 * CL}, output=lambda t, y, p: y[0] / V)

    found = point(build(solve=solve), dose(amount=300, WT=70), interval=(0, 500), above=1).loc["new"]
    rate = 4 * estimate("CL_pop") / V
    assert found["AUC"] == pytest.approx(10 * (10 / 2 + 2) / rate, rel=1e-5)
    assert found["time_above"] == pytest.approx((10 - 1 + 2 * np.log(10)) / rate, rel=1e-5)


@pytest.mark.parametrize(("covariates", "factors"), [("next", [0.5, 2]), ("previous", [1, 0.5])])
def test_a_covariate_that_changes_in_time(covariates, factors):
    def solve(table, CL, lag):
        return pk.compartment_model(table, CL=CL, V=V, covariates=covariates)

    model = build(lambda table: table.table["CRCL"].to_numpy() / 100, solve)
    table = pd.DataFrame({"ID": 5, "TIME": [0, 4, 10], "AMT": [90, 0, 0], "CRCL": [100, 50, 200]})
    first, second = estimate("CL_pop") / V * np.array(factors)
    expected = -3 * np.expm1(-4 * first) / first - 3 * np.exp(-4 * first) * np.expm1(-6 * second) / second
    assert point(model, table).loc[5, "AUC"] == pytest.approx(expected, rel=1e-8)


def test_what_follows_the_solver_may_depend_on_time():
    def solve(table, CL, lag):
        time = table.observations["TIME"].to_numpy()
        return 0 * study.solution(table, CL, lag) + pt.sin(pt.as_tensor(time / 2))

    found = point(build(solve=solve), dose(WT=70), interval=(0, 5), var_name="f").loc["new"]
    assert found[["AUC", "Tmax"]].tolist() == pytest.approx([2 - 2 * np.cos(2.5), np.pi], rel=1e-7)


def test_a_steady_state_that_stops_within_the_interval_is_pointed_out():
    with pytest.warns(UserWarning, match="Give ADDL"):
        point(build(), dose(5, SS=1, II=12), interval=(0, 24))


def test_a_failed_curve_is_nan_with_a_warning():
    model = build(solve=lambda *given: pt.log(study.solution(*given)))
    with pytest.warns(UserWarning, match="subjects new is NaN"):
        assert point(model, dose(WT=70), interval=(0, 5)).isna().all(axis=None)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({}, DataError, "at one time"),
        ({"interval": (-1, 3)}, DataError, "first row of subject 5"),
        ({"interval": (0, np.inf)}, ValueError, "both finite"),
        ({"interval": (0, 3), "above": [1, 2]}, ValueError, "one finite number"),
        ({"interval": (0, 3), "var_name": "CL"}, ModelError, "not a curve"),
    ],
)
def test_refusals(keywords, error, message):
    with pytest.raises(error, match=message):
        point(build(), dose(5), **keywords)


def test_panels_follow_kinks_and_jumps_that_no_event_marks():
    rng = np.random.default_rng(0)
    kink, jump = rng.uniform(1, 4, (20, 1, 1)), rng.uniform(6, 9, (20, 1, 1))

    def read(active, t):
        return np.exp(-np.abs(t - kink[active])) + 0.5 * (t > jump[active])

    segments = curves.Segments(np.array([0]), np.array([0.0]), np.array([10.0]))
    found = curves.measure(read, segments, np.zeros((20, 0)), np.zeros(0, int), 1e-8, 0.45)[:, 0]
    kink, jump = kink.ravel(), jump.ravel()
    found = dict(zip(curves.MEASURES, found.T, strict=True))
    np.testing.assert_allclose(found["AUC"], 2 - np.exp(-kink) - np.exp(kink - 10) + (10 - jump) / 2, rtol=1e-7)
    np.testing.assert_allclose(found["Tmax"], kink, rtol=1e-6)
    np.testing.assert_allclose(found["time_above"], 10 - jump - 2 * np.log(0.45), rtol=1e-6)


def test_individual_fits_draw_the_curve_of_each_period():
    figure = pymc_saem.plots.individual_fits(fit(), build(), subjects=[12])
    lines = [line.get_data() for line in figure.axes[0].lines if "IPRED" in line.get_label()]
    plt.close(figure)
    assert len(lines) == 2
    for occasion, (time, drawn) in enumerate(lines, 1):
        CL, lag = modes(12, occasion)
        since = time - 100 * (occasion - 1)
        assert since[0] == 0 and np.diff(since).max() < 0.1
        np.testing.assert_allclose(drawn, oral(since, 100, CL * (WEIGHT[12] / 70) ** 0.75, lag), atol=0.01)
