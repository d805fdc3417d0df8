"""One model on every path: both back ends, the tape, PyTensor's gradient, a fit and NUTS."""

import json
import pickle
import warnings

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_saem
from pymc_saem import pk
from pymc_saem.compiler.interpreter import Interpreted
from pymc_saem.model.general import General
from pymc_saem.model.reading import Reading
from tests.pk import reference
from tests.pk.reference import PATHS, SHARED, needs_shared, read, solve_linear, value


def positive(name, start):
    return pm.LogNormal(name, np.log(start), 1.0, initval=start)


def individual(name, start, size):
    return pm.LogNormal(name, pt.log(positive(f"{name}_pop", start)), positive(f"omega_{name}", 0.3), shape=size)


def effect(t, y, p):
    absorbed, power = p["ka"] * y[0], (y[1] / p["V"]) ** p["hill"]
    return [-absorbed, absorbed - p["CL"] * y[1] / (p["V"] + 0.001 * y[1]), 0.4 * (p["R0"] / (1 + power) - y[2])]


def oral(t, y, p):
    return [-p["ka"] * y[0], p["ka"] * y[0] - p["CL"] / p["V"] * y[1]]


def predict(case, events, draw):
    """``draw(name, typical)`` gives a parameter for each subject."""
    table, subject = events.table, events.row_subject
    weight = 1 + 0.2 * np.sin(np.arange(len(table)))
    given = {"CL": draw("CL", 3e4 if case == "stiff" else 3), "V": draw("V", 10), "ka": draw("ka", 1)}
    dosing = {"rate": {int(c): 30 for c in table.CMT[table.RATE == -1]}}
    dosing["duration"] = {int(c): 2 for c in table.CMT[table.RATE == -2]}
    if case in ("timed", "linear timed", "ode timed"):
        given["CL"] = given["CL"][subject] * weight ** draw("power", 0.75)[subject]
        dosing |= {"lag": {1: draw("lag", 2)}, "bioavailability": {2: draw("F", 0.8)}}
        dosing["duration"] = dict.fromkeys(dosing["duration"], draw("duration", 2))
    if case == "three":
        given |= {"Q": (draw("Q", 2), 5), "Vp": (8, draw("Vp", 12))}
    if case in ("one", "three", "timed"):
        return pk.compartment_model(events, **given, **dosing)
    if case == "linear timed":
        return pk.ode(
            events, oral, initial=[0, 0], parameters=given, output=lambda t, y, p: y[1] / p["V"], rtol=1e-9, **dosing
        )
    given |= {"hill": draw("hill", 2), "R0": draw("R0", 5)}
    initial, output = [0, 0, given["R0"]], lambda t, y, p: p["CL"] * y[1] / 30 + y[2]
    return pk.ode(events, effect, initial=initial, parameters=given, output=output, rtol=1e-9, **dosing)


CASES = ["one", "three", "timed", "linear timed", "ode timed", "stiff"]


def events_for(case):
    return reference.random_events(np.random.default_rng(1), 2, subjects=4, steady=case != "stiff")


def check_back_ends(model, interpret=True):
    """The compiled gradient against differences of the tape's values, and the interpreter against both."""
    reading = Reading(model, centre=False)
    problem = reading.problem
    assert problem.density.name == "numba"
    phi = problem.phi[:, :, None] + 0.1 * np.random.default_rng(0).normal(size=(*problem.phi.shape, 5))
    arguments = problem.full_theta, phi, problem.subjects
    found = problem.density("gradient", *arguments)
    assert np.isfinite(found).all()
    general = General(reading.tape, reading.subjects, reading.priors, reading.terms)
    np.testing.assert_allclose(found, general("gradient", *arguments), rtol=1e-4, atol=1e-4)
    if interpret:
        np.testing.assert_allclose(found, Interpreted(reading.program)("gradient", *arguments), rtol=1e-8, atol=1e-8)
    alone = problem.density("gradient", problem.full_theta, phi[1:2, :, 2:3], problem.subjects[1:2])
    np.testing.assert_array_equal(alone, found[1:2, :, 2:3])
    return reading


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_of_a_fit(case):
    events = events_for(case)
    with pm.Model() as model:
        f = predict(case, events, lambda name, typical: individual(name, typical, 4))
        pm.Normal("y", f, 3, observed=np.full(len(events.observations), 5))
    assert check_back_ends(model, interpret=case in CASES[:4]).subjects.count == 4


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_in_pytensor(case):
    events, rng, inputs = events_for(case), np.random.default_rng(0), []

    def draw(name, typical):
        inputs.append(pytensor.shared(typical * np.exp(0.1 * rng.normal(size=4))))
        return inputs[-1]

    total = predict(case, events, draw) @ rng.normal(size=len(events.observations))
    slopes = value(pt.stack(pytensor.grad(total, inputs, disconnected_inputs="ignore")))
    for x, slope in zip(inputs, slopes, strict=True):
        centre, sides = x.get_value(), []
        step = 1e-4 * centre * rng.normal(size=4)
        for point in (centre + step, centre - step, centre):
            x.set_value(point)
            sides.append(value(total))
        assert slope @ step == pytest.approx((sides[0] - sides[1]) / 2, rel=1e-4, abs=1e-9)


SMALL = "ID,TIME,AMT,DV" + "".join(
    f" / {i},0,100,. / {i},{1 + i / 4},.,{8 - i / 2} / {i},6,50,. / {i},9,.,{5 + i % 3}" for i in range(6)
)


def decay(t, y, p):
    return [-p["k"] * y[0], p["k"] * y[0] - p["k"] * y[1]]


@pytest.mark.parametrize("path", PATHS)
def test_the_interpreter_solves_stiff_and_mild_subjects_together(path):
    events = read(SMALL)
    with pm.Model() as model:
        k = individual("k", 0.1, 6) * np.array([1, 1e5, 1, 1, 1e4, 1])
        states = solve_linear(path, events, decay, 2, parameters={"k": k}, rtol=1e-7, lag={1: positive("lag", 0.3)})
        pk.error_model("y", events, states[1] / 10, additive=1)
    check_back_ends(model)


@pytest.mark.parametrize("case", ["occasions", "no effects", "one row", "some rows", "two models", "chained"])
def test_ways_to_use_a_solution(case):
    events = read(SMALL)
    dv, subject, count = events.observations.DV.to_numpy(), events.observation_subject, 6
    with pm.Model() as model:
        if case == "occasions":  # two IDs are one person
            f, count = pk.compartment_model(events, individual("CL", 1, 3)[[0, 1, 2, 2, 1, 0]], np.arange(8, 14)), 3
        elif case == "no effects":
            f = pk.compartment_model(events, positive("CL", 1), 10) * individual("scale", 1, 6)[subject]
        else:
            f = pk.compartment_model(events, CL := individual("CL", 1, 6), positive("V", 10))
        if case == "one row":
            f, dv = f[1::2], dv[1::2]
        elif case == "some rows":
            f = pt.concatenate([f[:5], CL[subject[5:]] * np.arange(7)])
        elif case == "two models":
            f += pk.compartment_model(events, CL, 30, ka=positive("ka", 2))
        elif case == "chained":
            f = pk.compartment_model(events, f[::2] / 8, 10)
        pm.Normal("y", f, 1, observed=dv)
    assert check_back_ends(model).subjects.count == count


def test_a_solution_that_subjects_share_is_not_given_to_one_of_them():
    events = read("ID,TIME,AMT / 1,0,100 / 1,1,. / 1,5,.")
    with pm.Model() as model:
        curve = pk.compartment_model(events, positive("CL", 1), 10)
        pm.Normal("y", individual("scale", 1, 3)[:, None] * curve, observed=np.full((3, 2), 7))
    reading = Reading(model)
    assert "several subjects" in reading.fallback
    assert np.ptp(reading.problem.value(reading.problem.theta, reading.problem.phi[:, :, None])) == 0


def small_model(solver):
    events = read(SMALL)
    with pm.Model() as model:
        k = positive("k_pop", 0.1) * pt.exp(pm.Normal("eta", 0, positive("omega", 0.3), shape=6))
        if solver == "by hand":
            t, rate = events.observations.TIME.to_numpy(), k[events.observation_subject]
            f = sum(c * (1 + rate * s) * pt.exp(-rate * s) for c, s in ((10, t), (5 * (t > 6), t - 6)))
        elif solver == "closed":
            f = pk.compartment_model(events, 10 * k, 10) + pk.compartment_model(events, 10 * k, 10, ka=k)
        else:
            f = sum(pk.ode(events, decay, initial=[0, 0], parameters={"k": k})) / 10
        pk.error_model("y", events, f, additive=0.3, proportional=positive("b", 0.1))
    return model


@pytest.mark.parametrize("solver", ["closed", "ode"])
def test_every_kernel_equals_superposition_by_hand_after_pickling(solver):
    expected = Reading(small_model("by hand")).problem
    problem = Reading(pickle.loads(cloudpickle.dumps(small_model(solver)))).problem
    phi = expected.phi[:, :, None] + np.linspace(-1, 1, 4)
    for kernel in ("value", "gradient", "linearised", "declared"):
        problem = pickle.loads(pickle.dumps(problem))
        found, exact = (each.evaluate(kernel, each.theta, phi) for each in (problem, expected))
        np.testing.assert_allclose(found, exact, rtol=1e-11 if solver == "closed" else 1e-4)
    assert problem.cost > expected.cost


def test_an_endpoint_may_have_no_rows():
    events = pk.read_events(read(SMALL).table.assign(DVID="cp"))
    found = []
    for other in (False, True):
        with pm.Model():
            f = pk.compartment_model(events, individual("CL", 1, 6), 10)
            pk.error_model("cp", events, f, additive=1, endpoint="cp")
            if other:
                with pytest.warns(UserWarning, match="endpoint is 'effect'. Its variable has no rows"):
                    pk.error_model("effect", events, f, additive=1, endpoint="effect")
            idata = pymc_saem.fit(fixed={"omega_CL": 0.3}, random_seed=0, progressbar=False, draws=0)
        found.append(float(idata["fit"]["log_likelihood"]))
    assert found[1] == pytest.approx(found[0], abs=0.05)


def test_nuts():
    events = read("ID,TIME,AMT / 1,0,100 / 1,1,. / 1,5,.")
    # Without a C compiler PyMC 5 starts at once. PyMC 6 uses Numba either way.
    with pm.Model(), pytensor.config.change_flags(cxx=""), warnings.catch_warnings(record=True) as caught:
        conc = pk.compartment_model(events, pm.Normal("CL", 1, 1), 10)
        pm.Normal("y", conc, 0.05, observed=10 * np.exp(-0.2 * np.array([1, 5])))
        idata = pm.sample(300, tune=100, chains=1, random_seed=0, progressbar=False, compute_convergence_checks=False)
    assert not [w for w in caught if "object mode" in str(w.message)]
    assert "diverging" in idata["sample_stats"]
    sd = 0.05 / np.hypot(np.exp(-0.2), 5 * np.exp(-1))
    assert float(idata["posterior"]["CL"].mean()) == pytest.approx(2, abs=0.5 * sd)
    assert float(idata["posterior"]["CL"].std()) == pytest.approx(sd, rel=0.3)


@needs_shared
def test_phenobarbital_meets_the_exact_estimates():
    exact = json.loads((SHARED / "cases" / "reference.json").read_text())["phenobarbital"]
    events = pk.read_events(SHARED / "cases" / "data" / "phenobarbital.csv")
    with pm.Model():
        CL, V = (individual(name, x, 59) * events.covariate("WT") for name, x in (("CL", 0.01), ("V", 2.0)))
        pk.error_model("y", events, pk.compartment_model(events, CL, V), proportional=positive("b", 0.3))
        idata = pymc_saem.fit(random_seed=0, progressbar=False, draws=0)
    for name, error in exact["std_error"].items():
        assert float(idata["estimate"][name]) == pytest.approx(exact["estimate"][name], abs=0.1 * error)
        assert float(idata["std_error"][name]) == pytest.approx(error, rel=0.05)
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(exact["log_likelihood"], abs=0.1)


@needs_shared
def test_simulated_typical_values_are_recovered():
    events = pk.read_events(SHARED / "events" / "oral_1cpt.csv")
    with pm.Model():
        p = {name: individual(name, x, 120) for name, x in {"CL": 2.0, "V": 40.0, "ka": 2.0}.items()}
        pk.error_model("y", events, pk.compartment_model(events, **p), proportional=positive("b", 0.4))
        idata = pymc_saem.fit(random_seed=0, progressbar=False, draws=0)
    for name in p:
        true, error = np.exp(np.log(events.covariate(name)).mean()), float(idata["std_error"][f"{name}_pop"])
        assert float(idata["estimate"][f"{name}_pop"]) == pytest.approx(true, abs=3 * error)
