"""Times to events: the density against closed forms and SciPy, and simulations against their distribution."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_saem
from pymc_saem import DataError, ModelError, pk
from pymc_saem.model.reading import Reading
from pymc_saem.pk.hazards.variable import process_of
from tests.pk.reference import read, value


def weibull(t, y, p):
    return p["shape"] / p["scale"] * (t / p["scale"]) ** (p["shape"] - 1)


def log_density(events, hazard, **keywords):
    with pm.Model() as model:
        rv = pk.time_to_event("e", events, hazard, **keywords)
    return pm.logp(rv, model.rvs_to_values[rv])


def draws(events, hazard, seed=0, **keywords):
    with pm.Model():
        rv = pk.time_to_event("e", events, hazard, **keywords)
    return process_of(rv).draw([value(x) for x in rv.owner.inputs[2:]], np.random.default_rng(seed))


def visits(count, times, **columns):
    return pk.read_events(
        pd.DataFrame({"ID": np.repeat(range(count), len(times)), "TIME": [*times] * count, **columns})
    )


@pytest.mark.parametrize("shape", [0.5, 1.0, 2.3])
def test_weibull_in_each_kind_of_record(shape):
    keywords = {"parameters": {"shape": pytensor.shared(shape), "scale": pytensor.shared(np.array([6.0, 9.0]))}}
    one, two = (stats.weibull_min(shape, scale=scale) for scale in (6, 9))
    single = read("ID,TIME,DV / 1,0,0 / 1,2,0 / 1,5,1 / 2,0,0 / 2,8,0")
    several = read("ID,TIME,DV / 1,0,0 / 1,2,1 / 1,5,1 / 1,7,0 / 2,0,0 / 2,8,1")
    counted = read("ID,TIME,DV / 1,0,0 / 1,2,1 / 1,5,3 / 2,0,0 / 2,4,0 / 2,8,2")

    def counts(distribution, times):
        return stats.poisson(-np.diff(distribution.logsf(times)))

    exact = [one.logpdf([2, 5]).sum() - one.logsf([2, 5]).sum() + one.logsf(7), two.logpdf(8)]
    first, second = counts(one, [0, 2, 5]), counts(two, [0, 4, 8]).logpmf([0, 2]).sum()
    cases = [
        (single, {}, [one.logpdf(5), two.logsf(8)]),
        (single, {"entry": [1, 3]}, [one.logpdf(5) - one.logsf(1), two.logsf(8) - two.logsf(3)]),
        (single, {"interval": True}, [np.log(one.sf(2) - one.sf(5)), two.logsf(8)]),
        (several, {"repeated": True}, exact),
        (counted, {"repeated": True, "interval": True}, [first.logpmf([1, 3]).sum(), second]),
        (counted, {"repeated": 4, "interval": True}, [first.logpmf(1)[0] + first.logsf(2)[1], second]),
    ]
    for events, kind, expected in cases:
        np.testing.assert_allclose(value(log_density(events, weibull, **keywords, **kind)), expected, rtol=3e-6)


# Repeated doses, a clearance that changes, and a reset; the events are between rows, on a dose, and after the reset.
REGIMEN = """ID,TIME,AMT,EVID,ADDL,II,DV,CRCL / 1,0,100,1,2,4,.,1 / 1,2.5,.,0,.,.,1,1.5 / 1,8,.,0,.,.,1,0.7 / \
1,11,50,4,.,.,.,1.2 / 1,13,.,0,.,.,1,0.9 / 1,16,.,0,.,.,0,2"""


def by_scipy(CL, lag, beta, covariates, times=(2.5, 8, 13)):
    rows, factors = np.array([0, 2.5, 8, 11, 13, 16]), np.array([1, 1.5, 0.7, 1.2, 0.9, 2])
    doses = {lag: 100, 4 + lag: 100, 8 + lag: 100, 11 + lag: 50}

    def hazard(t, y, k):
        return 0.05 * np.exp(beta * y[1] / 10) * factors[k] * (1 + t)

    y, total = np.zeros(3), 0
    cuts = sorted({*rows, *doses, *times})
    for start, end in pairwise(cuts):
        y[:2] *= start != 11
        y[0] += doses.get(start, 0)
        k = np.searchsorted(rows, end) - (covariates == "previous")

        def slopes(t, y, k=k):
            return [-1.2 * y[0], 1.2 * y[0] - CL * factors[k] / 10 * y[1], hazard(t, y, k)]

        y = integrate.solve_ivp(slopes, (start, end), y, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
        total += np.log(hazard(end, y, k)) if end in times else 0
    return total - y[2]


@pytest.mark.parametrize(("covariates", "estimated"), [("next", True), ("previous", False)])
def test_a_hazard_that_follows_the_concentration(covariates, estimated):
    events = read(REGIMEN)
    factor = events.table.CRCL.to_numpy()
    point = np.array([3.0, 0.4, 0.15])
    x = pytensor.shared(point)
    lag = {1: x[1] if estimated else 0.4}
    conc = pk.compartment_model(events, CL=x[0] * factor, V=10, ka=1.2, lag=lag, covariates=covariates)
    with pm.Model() as model:
        rv = pk.time_to_event(
            "e",
            events,
            lambda t, y, p: 0.05 * pt.exp(x[2] * y[1] / p["V"]) * p["factor"] * (1 + t),
            system=1000 * conc,
            parameters={"factor": factor},
            repeated=True,
        )
    records = model.rvs_to_values[rv].data
    density = pm.logp(rv, records).sum()
    np.testing.assert_allclose(value(density), by_scipy(*point, covariates), rtol=3e-6)
    if estimated:
        sides = [[by_scipy(*moved, covariates) for moved in point + sign * 1e-5 * np.eye(3)] for sign in (1, -1)]
        np.testing.assert_allclose(value(pytensor.grad(density, x)), np.subtract(*sides) / 2e-5, rtol=1e-4)

    other = records.copy()
    other[0, :3, 0] = 0.3, 10.5, 15.2  # times that the table has no rows for
    found = value(pm.logp(rv, pytensor.shared(other)))
    np.testing.assert_allclose(found, by_scipy(*point, covariates, (0.3, 10.5, 15.2)), rtol=3e-6)


def test_simulated_times_solve_for_the_integral():
    """An infusion into a saturable system. The same random numbers under a unit hazard are the integrals."""
    events = visits(40, [0, 30], AMT=[100, 0] * 40, RATE=[20, 0] * 40)
    [amount] = pk.ode(events, lambda t, y, p: [-8 * y[0] / (20 + y[0])], initial=[0])
    records = draws(events, lambda t, y, p: y[0] / 300, system=amount, repeated=True)
    targets = draws(events, lambda t, y, p: 1.0, repeated=True)[records[..., 1] == 1][:, 0]

    def slopes(t, y):
        return [20 * (t < 5) - 8 * y[0] / (20 + y[0]), y[0] / 300]

    solved = integrate.solve_ivp(slopes, (0, 30), [0, 0], dense_output=True, rtol=1e-10, atol=1e-12).sol
    assert len(targets) > 80
    np.testing.assert_allclose(solved(records[records[..., 1] == 1][:, 0])[1], targets, rtol=1e-5)


def test_simulations_have_their_distribution():
    events = visits(3000, [0, 2, 5, 9])
    keywords = {"parameters": {"shape": pytensor.shared(0.7), "scale": pytensor.shared(np.full(3000, 6.0))}}
    true = stats.weibull_min(0.7, scale=6)
    time, event = draws(events, weibull, **keywords).T
    assert (time[event == 0] == 9).all()
    assert stats.binomtest(int(event.sum()), 3000, true.cdf(9)).pvalue > 1e-3
    assert stats.kstest(true.cdf(time[event == 1]) / true.cdf(9), "uniform").pvalue > 1e-3

    records = draws(events, weibull, 1, **keywords, repeated=True, interval=True)
    counts = np.array([((records[..., 0] == t) * records[..., 1]).sum(1) for t in (2, 5, 9)])
    expected = -np.diff(true.logsf([0, 2, 5, 9]))
    assert (np.abs(counts.mean(1) - expected) < 4 * np.sqrt(expected / 3000)).all()
    np.testing.assert_allclose(counts.var(1), expected, rtol=0.15)


def test_an_event_hides_the_end_of_follow_up_but_not_the_doses():
    """The first subject's doses go on after its event, and it is followed as long as the others, at their visits."""
    table = "ID,TIME,AMT,ADDL,II,DV / 1,0,1,9,10,. / 1,5,.,.,.,1 / 2,0,0,.,.,. / 2,20,.,.,.,0 / 2,40,.,.,.,0"
    events = read(table)
    [doses] = pk.ode(events, lambda t, y, p: [0], initial=[0])

    def after_the_third(t, y, p):
        return 1e4 * (y[0] > 2.5)

    np.testing.assert_allclose(draws(events, after_the_third, system=doses), [[20, 1], [40, 0]], atol=2e-3)
    np.testing.assert_array_equal(draws(events, after_the_third, system=doses, interval=True), [[40, 1], [40, 0]])


def test_running_out_of_room_warns():
    with pytest.warns(UserWarning, match="reached 100 events"):
        draws(visits(2, [0, 500]), lambda t, y, p: 1.0, repeated=True)


def joint_model(events):
    with pm.Model(coords={"subject": events.subjects}) as model:
        CL = pm.LogNormal("CL", pm.Normal("log_CL", 0.5), pm.HalfNormal("omega"), dims="subject")
        conc = pk.compartment_model(events, CL=CL, V=20)
        pk.error_model("conc", events, conc, exponential=pm.HalfNormal("sigma"), endpoint="conc")
        base, beta = pm.HalfNormal("base", 0.3), pm.Normal("beta")
        pk.time_to_event(
            "seizure",
            events,
            lambda t, y, p: base * pt.exp(-beta * y[0] / p["V"]),
            system=conc,
            endpoint="seizure",
            repeated=True,
        )
    return model


TRUTH = {"log_CL": 0.7, "omega": 0.3, "sigma": 0.15, "base": 0.25, "beta": 0.4}


@pytest.fixture(scope="module")
def joint():
    """The events are drawn by thinning, from the closed form."""
    rng = np.random.default_rng(0)
    rows = []
    for who in range(60):
        dose, k = 100 * (who % 2 + 0.2), rng.lognormal(TRUTH["log_CL"], TRUTH["omega"]) / 20

        def conc(t, dose=dose, k=k):
            return sum(dose / 20 * np.exp(-k * (t - given)) * (t > given) for given in (0, 24))

        candidates = rng.uniform(0, 48, rng.poisson(48 * TRUTH["base"]))
        times = candidates[rng.random(len(candidates)) < np.exp(-TRUTH["beta"] * conc(candidates))]
        own = [(t, 0, conc(t) * rng.lognormal(0, TRUTH["sigma"]), "conc") for t in (2, 20)]
        own += [(0, dose, np.nan, None), (24, dose, np.nan, None), (48, 0, 0, "seizure")]
        rows += [(who, *row, dose) for row in sorted(own + [(t, 0, 1, "seizure") for t in times], key=lambda x: x[0])]
    model = joint_model(pk.read_events(pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV", "DVID", "ARM"])))
    return model, pymc_saem.fit(model, random_seed=0, progressbar=False)


def test_a_joint_fit_finds_the_truth(joint):
    _, idata = joint
    assert idata["fit"].attrs["backend"] == "numba"
    assert idata["fit"]["converged"]
    for name, true in TRUTH.items():
        assert abs(idata["estimate"][name] - true) < 3 * idata["std_error"][name], name


def test_simulated_records_are_read_as_a_table_of_them_would_be(joint):
    model, idata = joint
    simulated = pymc_saem.simulate(idata, model, random_seed=1, progressbar=False)["seizure"][0]
    assert simulated.dims == ("seizure_subject", "seizure_number", "seizure_field")
    new = simulated.to_series().unstack().query("event == 1").reset_index()
    new = pd.DataFrame({"ID": new.seizure_subject, "TIME": new.time, "DV": 1, "DVID": "seizure"})
    table = model["seizure"].tag.table_call.events.table[["ID", "TIME", "AMT", "DV", "DVID"]]
    table = pd.concat([table.query("not (DVID == 'seizure' and DV == 1)"), new]).sort_values(["ID", "TIME"])
    problems = [
        Reading(model, observed={"seizure": simulated.values}).problem,
        Reading(joint_model(pk.read_events(table))).problem,
        Reading(model).problem,
    ]
    replaced, rebuilt, old = (each.value(each.theta, each.phi[:, :, None]) for each in problems)
    np.testing.assert_allclose(replaced, rebuilt, rtol=1e-6)
    assert np.abs(replaced - old).mean() > 1


def test_the_survival_plot_needs_no_simulator(joint):
    model, idata = joint
    figure = pymc_saem.plots.survival(idata, model, by="ARM", events=(1, 4), n=40)
    assert [ax.get_title() for ax in figure.axes][:2] == ["event 1, ARM: 20", "event 1, ARM: 120"]
    for ax in figure.axes:
        median, observed = (line.get_xydata() for line in ax.lines[:2])
        assert np.abs(np.interp(observed[:, 0], *median.T) - observed[:, 1]).mean() < 0.12


def test_a_new_regimen_is_simulated(joint):
    model, idata = joint
    arms = pd.DataFrame({"ID": [100, 100, 101, 101], "TIME": [0, 10] * 2, "AMT": [1e-9, 0, 1e9, 0]})
    records = pymc_saem.simulate(idata, model, events=arms.assign(DVID="seizure"), n=100, random_seed=0)["seizure"]
    placebo, treated = records.sel(seizure_field="event").sum("seizure_number").mean("replicate").values
    assert abs(placebo - 10 * idata["estimate"]["base"]) < 4 * np.sqrt(placebo / 100)
    assert treated == 0


@pytest.mark.parametrize(
    ("table", "keywords", "error", "message"),
    [
        ("ID,TIME,DV / 1,0,0 / 1,2,1 / 1,3,1", {}, DataError, "line 4.*repeated=True"),
        ("ID,TIME,DV / 1,0,0 / 1,2,2", {"repeated": True}, DataError, "line 3.*1 for an event"),
        ("ID,TIME,DV / 1,0,0 / 1,2,.5", {"repeated": True, "interval": True}, DataError, "line 3.*number of events"),
        ("ID,TIME,DV / 1,7,1", {}, DataError, "line 2.*Add an earlier row"),
        ("ID,TIME,DV,CENS / 1,0,0,0 / 1,7,1,-1", {}, DataError, "line 3, column CENS"),
        ("ID,TIME,DV,EVID / 1,0,0,0 / 1,5,0,0 / 1,0,.,3 / 1,2,1,0", {}, DataError, "line 4.*Let TIME run on"),
        ("ID,TIME,DV / 1,1,0 / 1,2,1", {"entry": 0}, DataError, "line 2.*after its entry"),
        ("ID,TIME,DV / 1,1,0 / 1,2,0", {"entry": 3}, DataError, "before its entry"),
        ("ID,TIME,DV / 1,0,0 / 1,2,1", {"repeated": "yes"}, ModelError, "repeated must be"),
        ("ID,TIME,DV / 1,0,0 / 1,2,1", {"system": pt.ones(2)}, ModelError, "what one call"),
        ("ID,TIME,DV / 1,0,0 / 1,2,1", {"parameters": {"H": 1}}, ModelError, "'h'"),
    ],
)
def test_refusals(table, keywords, error, message):
    with pytest.raises(error, match=message):
        log_density(read(table), lambda t, y, p: p["h"], **{"parameters": {"h": 1}} | keywords)
