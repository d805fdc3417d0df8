"""The solver, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.integrate import solve_ivp

from pymc_saem import DataError, ModelError, pk
from pymc_saem.compiler.graph import Graph
from pymc_saem.pk.solving.steppers import explicit_step, stiff_step
from tests.pk import reference
from tests.pk.reference import PATHS, read, solve_linear, value


def observed_at(times, dose=0):
    first = np.arange(len(times) + 1) == 0
    return pk.read_events(pd.DataFrame({"ID": 1, "TIME": [0, *times], "AMT": dose * first, "EVID": 1 * first}))


@pytest.mark.parametrize(("method", "order"), [("explicit", 5), ("stiff", 5)])
def test_the_order_of_each_method(method, order):
    """y' = t y², whose solution is 2 / (3 - t²). A graph of constants computes at once."""
    g, errors = Graph(), []
    for h in (0.08, 0.01):
        arguments = lambda t, y: [(1 + t) * y[0] * y[0]], [g.const(1)], g.const(h)
        step, known = (stiff_step, ([[g.const(2)]], [g.const(1)])) if method == "stiff" else (explicit_step, ())
        [new], [estimate], _ = step(*known, *arguments)
        errors.append([new.key - 2 / (3 - (1 + h) ** 2), estimate.key])
    true, estimated = np.log(np.abs(np.divide(*errors))) / np.log(8)
    assert true > order + 0.7
    assert estimated == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("seed", range(4))
def test_random_regimens_match_matrix_exponentials(seed, path):
    rng = np.random.default_rng(seed)
    events = reference.random_events(rng, 3)
    CL, ka = np.exp(0.3 * rng.normal(size=(2, len(events.table)))) * [[3], [fast := 1 if seed < 2 else 1e4]]
    matrices = [reference.system_matrix(CL[r], 10, ka[r], [2 * fast], [8]) for r in range(len(CL))]
    dosing = reference.random_dosing(rng, events, 3)
    wrap = pytensor.shared if seed % 2 else np.asarray

    def rhs(t, y, p):
        absorbed, exchange = p["ka"] * y[0], p["Q"] * (y[1] / 10 - y[2] / 8)
        return [-absorbed, absorbed - exchange - p["CL"] / 10 * y[1], exchange]

    wrapped = {name: {c: wrap(x) for c, x in values.items()} for name, values in dosing.items()}
    states = solve_linear(path, events, rhs, 3, parameters={"CL": CL, "ka": ka, "Q": 2 * fast}, **wrapped)
    expected = reference.amounts_at_observations(events, matrices, dosing)
    np.testing.assert_allclose(value(states).T, expected, rtol=2e-5, atol=1e-8)


def robertson(t, y, p):
    exchange, loss = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-exchange, exchange - loss, loss]


def van_der_pol(t, y, p):
    return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]


def forced(t, y, p):
    return [-1e6 * (y[0] - np.cos(t))]


def binding(t, y, p):
    bound = 1e3 * y[0] * y[1] - y[2]
    return [-0.1 * y[0] - bound, 0.2 * (1 - y[1]) - bound, bound - 0.05 * y[2]]


@pytest.mark.parametrize(
    ("rhs", "initial", "times"),
    [
        (robertson, [1, 0, 0], [0.4, 40, 4e3, 4e5]),
        (van_der_pol, [2, 0], [500, 1200]),
        (forced, [0], [1, 5]),
        (binding, [100, 1, 0], [0.1, 10, 30, 60]),
    ],
)
def test_stiff_systems_in_few_steps(rhs, initial, times):
    states = pk.ode(observed_at(times), rhs, initial=initial, atol=1e-12, max_steps=2000)
    expected = solve_ivp(rhs, (0, times[-1]), initial, "LSODA", times, args=(None,), rtol=1e-11, atol=1e-15).y
    np.testing.assert_allclose(value(pt.stack(states)), expected, rtol=2e-5)


@pytest.mark.parametrize("dose", [1e-12, 1, 1e9])
@pytest.mark.parametrize("ka", [0.02, 3.0])
def test_the_default_tolerance_suits_any_unit_and_slow_absorption(dose, ka):
    events, p = observed_at([0.01, 1, 30, 12 / min(ka, 0.3)], dose), {"ka": pytensor.shared(ka)}
    amount = pk.ode(
        events,
        lambda t, y, p: [-p["ka"] * y[0], p["ka"] * y[0] - 0.3 * y[1]],
        initial=[0, 0],
        parameters=p,
        output=lambda t, y, p: y[1],
    )
    expected = value(pk.compartment_model(events, CL=0.3, V=1, ka=ka))
    np.testing.assert_allclose(value(amount), expected, rtol=1e-5, atol=1e-9 * min(dose, 1))


@pytest.mark.parametrize(
    ("slope", "expected"),
    [
        (lambda t, y: 3 - y / 2, 6 - 5 * np.exp(-1)),
        (lambda t, y: pt.switch(y < 2, 1.0, 3.0), 5),
        (lambda t, y: 1 / y, np.sqrt(5)),
        (lambda t, y: -y * y, 1 / 3),
        (lambda t, y: -t * y, np.exp(-2)),
    ],
)
def test_only_a_linear_state_moves_in_closed_form(slope, expected):
    [y] = pk.ode(observed_at([2]), lambda t, y, p: [slope(t, y[0])], initial=[1], rtol=1e-9)
    np.testing.assert_allclose(value(y), expected, rtol=1e-6)


def spring(t, y, p):
    """A cosine, with a trace of nonlinearity so that it is stepped."""
    return [y[1], -y[0] - 1e-30 * y[0] ** 3]


def test_the_error_follows_rtol():
    events = observed_at([20.0])
    for rtol in (1e-4, 1e-7, 1e-10):
        x, _ = pk.ode(events, spring, initial=[1, 0], rtol=rtol, atol=rtol)
        assert abs(value(x)[0] - np.cos(20)) < 20 * rtol


def test_a_nonlinear_steady_state_equals_many_doses():
    def rhs(t, y, p):
        return [-30 * y[0] / (100 + y[0]), 0.1 * (100 / (1 + y[0] / 50) - y[1])]

    steady = read("ID,TIME,AMT,SS,II / 1,0,100,1,6 / 1,0,.,.,. / 1,4,.,.,.")
    repeated = read("ID,TIME,AMT,ADDL,II / 1,-1800,100,299,6 / 1,0,100,.,. / 1,0,.,.,. / 1,4,.,.,.")
    found, expected = (value(pt.stack(pk.ode(events, rhs, initial=[0, 100]))) for events in (steady, repeated))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("k", [1e-7, 1, 1e4])
@pytest.mark.parametrize("path", PATHS)
def test_a_constant_infusion_at_any_scale_of_time(k, path):
    events = read("ID,TIME,AMT,RATE,SS / 1,0,0,5,1 / 1,0,.,.,.")
    amount = solve_linear(
        path, events, lambda t, y, p: [-p["k"] * y[0]], 1, parameters={"k": pytensor.shared(float(k))}
    )
    np.testing.assert_allclose(value(amount), 5 / k, rtol=1e-5)


STEADY = "ID,TIME,AMT,SS,II / 1,0,100,1,6 / 1,1,.,.,. / 1,5,.,.,."


@pytest.mark.parametrize(
    ("rhs", "states"),
    [
        (lambda t, y, p: [0, -y[1]], r"y\[0\]"),
        (lambda t, y, p: [-3.0, y[0]], r"y\[0\]"),
        (lambda t, y, p: [y[1] - y[0] / (1 + y[0]), y[0] / (1 + y[0]) - y[1]], r"y\[0\] and y\[1\]"),
    ],
)
def test_a_steady_state_dose_that_nothing_eliminates_is_refused(rhs, states):
    with pytest.raises(DataError, match=f"line 2, column SS: there is no steady state.* limits {states}\\. Add one"):
        pk.ode(read(STEADY), rhs, initial=[0, 0])


@pytest.mark.parametrize("slope", [lambda y: -10 * y / (1 + y), lambda y: 0.01 * y])
def test_parameters_with_no_steady_state_fail(slope):
    [amount] = pk.ode(read(STEADY), lambda t, y, p: [slope(y[0])], initial=[0])
    assert np.isnan(value(amount)).all()


@pytest.mark.parametrize("states", [3, 5])
def test_accumulators_count_from_the_steady_state_dose(states):
    """The amount, its AUC, a clock, a survival, and a hazard that grows with the clock."""

    def rhs(t, y, p):
        return [-0.1 * y[0], y[0], 1] + ([-1e-3 * y[0] * y[3], 2 * y[2]] if states == 5 else [])

    t = np.array([1, 5])
    peak = 100 / (1 - np.exp(-0.6))
    auc = peak * (1 - np.exp(-0.1 * t)) / 0.1
    expected = [peak * np.exp(-0.1 * t), auc, t, np.exp(-1e-3 * auc), t**2]
    found = pk.ode(read(STEADY), rhs, initial=[0, 0, 0, 1, 0][:states])
    np.testing.assert_allclose(value(pt.stack(found)), expected[:states], rtol=1e-5)


def test_a_steady_state_that_takes_more_cycles_than_the_limit():
    """With Michaelis-Menten elimination, Km log(peak / trough) + dose = Vmax * interval. It needs 20,000 cycles."""
    capacity = pytensor.shared(18.0)
    [amount] = pk.ode(
        read("ID,TIME,AMT,SS,II / 1,0,100,1,6 / 1,0,.,.,."),
        lambda t, y, p: [-capacity * y[0] / (2000 + y[0])],
        initial=[0],
    )
    peak = 100 / -pt.expm1(-(6 * capacity - 100) / 2000)
    np.testing.assert_allclose(value(amount), value(peak), rtol=1e-5)
    np.testing.assert_allclose(*(value(pytensor.grad(x.sum(), capacity)) for x in (amount, peak)), rtol=1e-4)


def test_a_conserved_receptor_has_a_steady_state():
    def rhs(t, y, p):
        bound = 0.01 * y[0] * y[1] - 0.1 * y[2]
        return [-0.2 * y[0] - bound, -bound, bound]

    repeated = read("ID,TIME,AMT,ADDL,II / 1,-600,100,100,6 / 1,1,.,.,. / 1,5,.,.,.")
    found, expected = (value(pt.stack(pk.ode(events, rhs, initial=[0, 30, 0]))) for events in (read(STEADY), repeated))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_row_with_evid_2_shows_the_solver_a_short_pulse():
    events = read("ID,TIME,EVID / 1,0,2 / 1,50,2 / 1,50.01,2 / 1,100,0")
    [y] = pk.ode(events, lambda t, y, p: [pt.switch((t > 50) & (t < 50.01), 100.0, 0.0)], initial=[0])
    np.testing.assert_allclose(value(y), 1, rtol=1e-4)


def test_a_failed_solve_spoils_only_what_follows_in_its_own_subject():
    events = read("ID,TIME,EVID" + "".join(f" / {i},0,2 / {i},0.5,0 / {i},2,0 / {i},0,3 / {i},0.5,0" for i in "abc"))
    start = np.array([0.25, 1, 0.1])
    y, large = pk.ode(events, lambda t, y, p: y**2, initial=[start], output=lambda t, y, p: [y[0], y[0] > 9])
    expected = 1 / (1 / start[:, None] - [0.5, 2, 0.5])
    expected[1, 1] = np.nan  # past the pole
    np.testing.assert_allclose(value(y), expected.ravel(), rtol=1e-5)
    np.testing.assert_array_equal(value(large), 0 * expected.ravel())


def test_max_steps():
    found = [value(pk.ode(observed_at([1e3]), spring, initial=[1, 0], max_steps=n)[0]) for n in (50, 1e5)]
    np.testing.assert_allclose(found, [[np.nan], [np.cos(1e3)]], rtol=1e-2)


def test_a_urine_compartment_is_emptied_and_stays_off_until_turned_on():
    events = read("ID,TIME,AMT,EVID,CMT / 1,0,8,1,1 / 1,1,0,0,-2 / 1,2,0,0,2 / 1,2,0,2,2 / 1,3,0,0,2")
    _, urine = pk.ode(events, lambda t, y, p: np.log(2) * y[0] * np.array([-1, 1]), initial=[0, 0])
    np.testing.assert_allclose(value(urine), [4, 0, 1], rtol=1e-5)


def test_endpoints_a_matrix_and_scalars_from_outside():
    events = read("ID,TIME,AMT,DVID / 1,0,1,. / 1,1,.,a / 1,1,.,b / 1,2,.,a")
    k, matrix = pytensor.shared(0.5), np.array([[-1.0, 0], [1, 0]])
    found = pk.ode(
        events,
        lambda t, y, p: pt.exp(k) * (matrix @ y),
        initial=[0, 0],
        output=lambda t, y, p: {"b": k * y[1], "a": y[0]},
    )
    k.set_value(0.25)
    left = np.exp(-np.exp(0.25) * np.array([1, 2]))
    np.testing.assert_allclose(value(found), [left[0], 0.25 * (1 - left[0]), left[1]], rtol=1e-5)


def test_a_system_too_large_to_compile_is_refused():
    matrix, k = np.random.default_rng(0).random((14, 14)), {f"k{i}": pytensor.shared(1.0) for i in range(40)}
    with pytest.raises(ModelError, match="limit for compiling"):
        pk.ode(observed_at([1]), lambda t, y, p: sum(p.values()) * (matrix @ y), initial=[1] * 14, parameters=k)


VECTOR = pytensor.shared(np.ones(2), name="CL")


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"rhs": lambda t, y, p: [0, 0]}, ModelError, "returns 2 derivatives, but initial gives 1"),
        ({"rhs": lambda t, y, p: [p["kel"]], "parameters": {"kel_": 1}}, ModelError, "Did you mean 'kel_'"),
        ({"rhs": lambda t, y, p: [-VECTOR * y[0]]}, ModelError, "vector .* parameters="),
        ({"rhs": lambda t, y, p: [-(VECTOR * y[0]).sum()]}, ModelError, "uses CL from the model directly"),
        ({"rhs": lambda t, y, p: [y[1]]}, ModelError, "initial gives 1"),
        ({"rhs": lambda t, y, p: [1 if t > 2 else 0]}, ModelError, "pt.switch"),
        ({"rhs": lambda t, y, p: None}, ModelError, "What rhs returns must be numbers"),
        ({"rhs": lambda t, y, p: pt.sort(y)}, ModelError, "rhs cannot be compiled"),
        ({"rhs": 1}, ModelError, "rhs must be a function"),
        ({"initial": 0}, ModelError, "initial must be a list"),
        ({"initial": [0] * 31}, ModelError, "1 to 30"),
        ({"rtol": 0}, ModelError, "rtol"),
        ({"atol": [1, 1]}, ModelError, "atol"),
        ({"output": lambda t, y, p: {"a": y[0]}}, DataError, "line 4, column DVID: output has no endpoint 'b'"),
    ],
)
def test_refusals(given, error, message):
    events = read("ID,TIME,AMT,DVID / 1,0,1,. / 1,1,.,a / 2,1,.,b")
    with pytest.raises(error, match=message):
        pk.ode(events, **{"rhs": lambda t, y, p: -y, "initial": [0]} | given)
