import io

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_saem
from pymc_saem import pk, plots
from pymc_saem.diagnostics.columns import column, x_axis
from pymc_saem.diagnostics.effects import effect_scores
from pymc_saem.diagnostics.fitted import Fitted


def drawn(ax, label):
    return next(x for x in ax.lines if x.get_label() == label).get_xydata().T


def test_convergence_shows_each_parameters_own_path(line):
    [ax] = plots.convergence(line.idata, "omega[slope]").axes
    assert drawn(ax, "SAEM")[1] == pytest.approx(line.idata["saem_trace"]["omega"].values[0, :, 1])


def test_individual_curves_run_between_the_observations(decay):
    idata, model = decay.true
    figure = plots.individual_fits(idata, model, subjects=[7])
    t, f = drawn(figure.axes[0], "individual (IPRED)")
    size, rate = (idata["individual"][name].values[0, 7] for name in "Ak")
    assert len(np.unique(t)) > 50 and figure.get_supxlabel().startswith("hour")
    assert f == pytest.approx(np.log(size * (np.exp(-rate * t) + 2 * np.exp(-8 * rate * t))), abs=1e-3)


def test_curves_are_not_interpolated_where_other_data_change_with_x(line):
    with line.build(line.data) as model:
        t = line.data["time"].to_numpy()
        pm.Normal("z", model["b"][model["index"], 0] * t + t**2, 1, observed=line.data["y"])
    x, _ = drawn(plots.individual_fits(line.idata, model, var_name="z", x=t).axes[0], "individual (IPRED)")
    assert np.isin(x, t).all()


def test_the_axis_and_strata_are_found_by_name_row_subject_or_label(line):
    fitted = Fitted(line.idata, line.model)
    rows, ids = fitted.outcome("y").rows, line.data["id"].tolist()
    x = x_axis(fitted, fitted.outcome("y"), None)
    assert x.label == "time" and x.values.tolist() == line.data["time"].tolist()
    labels = list(line.model.coords["subject"])
    for given in ("subject", labels, ids, pd.Series(labels, labels).sort_index()):
        assert column(fitted, rows, given, "by").values.tolist() == ids


def test_the_time_of_an_event_table_is_found_behind_a_lag(line):
    table = pd.DataFrame({"ID": np.repeat(["s1", "s2"], 4), "TIME": [0, 1, 2, 5, 0, 3, 4, 9], "AMT": [9, 0, 0, 0] * 2})
    events = pk.read_events(table.assign(DV=[None, 1, 1, 1] * 2))
    with pm.Model(coords={"subject": events.subjects, "effect": ["level", "slope"]}) as model:
        b = pm.Normal("b", pm.Flat("mu", shape=2), pm.HalfFlat("omega", shape=2), dims=("subject", "effect"))
        f = pk.compartment_model(events, CL=pt.exp(b[:, 1]), V=abs(b[:, 0]), lag={1: pt.sigmoid(b[:, 1])})
        pk.error_model("y", events, f, additive=pm.HalfFlat("sigma"))
    fitted = Fitted(line.idata, model)
    x = x_axis(fitted, fitted.outcome("y"), None)
    assert (x.label, x.values.tolist()) == ("TIME", [1, 2, 5, 3, 4, 9])


def test_conditional_draws_do_not_shrink_and_show_a_missing_covariate(fit):
    rng = np.random.default_rng(8)
    weight = rng.normal(size=400)
    with pm.Model():
        pm.Data("weight", weight)
        u = pm.LogNormal("u", pm.Flat("mu"), pm.HalfNormal("omega"), shape=400)
        pm.Normal("y", pt.log(u), 1, observed=rng.normal(0.8 * weight + rng.normal(0, 0.6, 400), 1))
        idata = fit(None)
        [scores] = effect_scores(Fitted(idata))
        [ax] = plots.covariates(idata).axes
    modes = np.log(idata["individual"]["u"].values[0]) / float(idata["estimate"]["omega"])
    assert modes.std() < 0.8 and scores.z.std() == pytest.approx(1, abs=0.06)
    assert ax.get_xlabel() == "weight" and float(ax.texts[0].get_text().removeprefix("r = ")) > 0.25


@pytest.fixture(scope="module")
def binary(fit):
    """One likelihood, as an observed variable and as a Potential."""
    rng, t = np.random.default_rng(9), np.tile([0.0, 1, 2, 3], 60)
    i = np.repeat(np.arange(60), 4)
    y = (rng.logistic(rng.normal(1, 1.5, 60)[i] - t) > 0) * 1
    models = []
    for potential in (False, True):
        with pm.Model() as model:
            logit = pm.Normal("u", pm.Flat("mu"), pm.HalfNormal("omega"), shape=60)[i] - t
            pm.Potential("y", -pt.softplus((1 - 2 * y) * logit)) if potential else pm.Bernoulli(
                "y", logit_p=logit, observed=y
            )
        models.append(model)
    return fit(models[0], draws=0), *models, t, i, y


def test_a_users_simulator_gives_the_check_that_pymcs_distribution_does(binary):
    idata, observed, potential, t, i, y = binary
    own = plots.vpc(idata, potential, x=t, observed=y, simulator=lambda v, rng: rng.logistic(v["u"][i] - t) > 0)
    [one], [other] = own.axes, plots.vpc(idata, observed).axes
    assert drawn(one, "observed fraction")[1] == pytest.approx(y.reshape(60, 4).mean(0))
    bands = [ax.collections[0].get_paths()[0].vertices for ax in (one, other)]
    assert bands[0] == pytest.approx(bands[1], abs=0.04)
    with pytest.raises(pymc_saem.ModelError, match="simulator"):
        plots.vpc(idata, potential)
    with pytest.raises(ValueError, match="data's shape"):
        plots.vpc(idata, potential, x=t, observed=y, simulator=lambda v, rng: v["u"])


def test_the_survival_band_is_about_the_true_curve_under_random_censoring(fit):
    rng = np.random.default_rng(10)
    time, end = rng.exponential(1 / rng.gamma(3, 1 / 3, (200, 1)), (200, 2)), rng.uniform(0.5, 3, (200, 2))
    with pm.Model():
        rate = pm.Gamma("rate", pm.HalfFlat("shape"), pm.HalfFlat("scale"), shape=200)
        distribution, upper = pm.Exponential.dist(rate[:, None]), np.where(time < end, np.inf, end)
        pm.Censored("time", distribution, lower=None, upper=upper, observed=np.minimum(time, end))
        idata = fit(None, fixed={"shape": 3}, draws=0)
        t, median = drawn(plots.survival(idata, n=200).axes[0], "simulated median")
        exact = (1 + t / float(idata["estimate"]["scale"])) ** -3
        assert median == pytest.approx(exact, abs=0.015)

        def simulator(values, rng):
            return {"time": rng.exponential(1 / values["rate"]), "event": np.ones(200)}

        figure = plots.survival(idata, observed={"time": time[:, 0], "event": np.ones(200)}, simulator=simulator, n=200)
    t, median = drawn(figure.axes[0], "simulated median")
    assert median == pytest.approx((1 + t / float(idata["estimate"]["scale"])) ** -3, abs=0.015)


def test_names_stay_text(line):
    odd = pd.Series(np.where(line.data["id"] < "s2", "$x_$", r"<b>\$"), name="$a^$")
    figure = plots.vpc(line.idata, line.model, x=line.data["time"].rename("$t_$"), by=odd, n=20, correct="additive")
    figure.savefig(io.BytesIO())  # mathematics such as this would not parse
    assert [ax.get_title() for ax in figure.axes] == [r"\$a^\$: \$x_\$", r"\$a^\$: <b>\\$"]


@pytest.mark.parametrize(
    ("plot", "keywords", "message"),
    [
        (plots.vpc, {"x": "tim"}, "Did you mean 'time'"),
        (plots.vpc, {"x": [1, 2]}, "a value for each observation"),
        (plots.vpc, {"x": "subject"}, "finite number"),
        (plots.vpc, {"by": "subject"}, "limit is 12"),
        (plots.vpc, {"bins": [3, 1]}, "increasing edges"),
        (plots.vpc, {"bins": [50, 60]}, "No observation lies within"),
        (plots.vpc, {"quantiles": [5, 95]}, "between 0 and 1"),
        (plots.individual_fits, {"subjects": ["nobody"]}, "No subject 'nobody'"),
        (plots.residuals, {"var_name": "b"}, "not an observed variable"),
        (plots.random_effects, {"var_names": "mu"}, "not a random effect"),
        (plots.covariates, {}, "Pass covariates="),
        (plots.survival, {}, "no time to an event"),
    ],
)
def test_bad_arguments_are_named(line, plot, keywords, message):
    with pytest.raises(ValueError, match=message):
        plot(line.idata, line.model, **keywords)
