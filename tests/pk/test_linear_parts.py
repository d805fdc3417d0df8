"""Equations that are linear in whole or in part, against matrix exponentials and SciPy."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.integrate import solve_ivp

from benchmarks import solver
from pymc_saem import pk
from tests.pk import reference
from tests.pk.reference import read, solve_linear, value

REGIMEN = (
    "ID,TIME,AMT,RATE,SS,II / 1,0,100,0,1,6 / 1,0.001,.,.,.,. / 1,2,.,.,.,. / 1,3,50,20,.,. / 1,4,.,.,.,."
    " / 1,30,.,.,.,. / 2,0,100,0,.,. / 2,0.01,.,.,.,. / 2,1,.,.,.,. / 2,60,.,.,.,."
    " / 3,0,100,40,1,6 / 3,1,.,.,.,. / 3,5,.,.,.,."
)
# Each system as flows: from which state, to which (None for out), and by which of the rate constants.
CHAIN = [(0, 1, 0), (1, 2, 1), (2, None, 2)]
SYSTEMS = {
    "distinct rates": (CHAIN, [2, 1, 0.2]),
    "rates that meet": (CHAIN, [0.5, 0.5, 0.5]),
    "rates that nearly meet": (CHAIN, [0.5, 0.50001, 0.2]),
    "one rate repeated": ([(0, 1, 0), (1, 2, 0), (2, 3, 0), (3, 4, 0), (4, None, 1)], [2, 0.3]),
    "three exchange": ([(0, 1, 0), (1, 2, 1), (2, 1, 2), (1, 3, 3), (3, 1, 4), (1, None, 5)], [1, 2, 3, 0.3, 0.1, 0.4]),
    "metabolite": ([(0, 1, 0), (1, 0, 1), (0, 2, 2), (2, 3, 3), (3, 2, 4), (2, None, 5)], [1, 2, 0.5, 3, 0.7, 0.3]),
    "complex rates": ([(0, 1, 0), (1, 2, 1), (2, 0, 2), (0, None, 3)], [1, 1.2, 0.9, 0.5]),
}


def matrix_of(flows, rates):
    size = 1 + max(source for source, _, _ in flows)
    matrix = [[0] * size for _ in range(size)]
    for source, target, k in flows:
        matrix[source][source] -= rates[k]
        if target is not None:
            matrix[target][source] += rates[k]
    return matrix


@pytest.mark.parametrize("path", ["exponential", "cascade"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_values_and_derivatives(name, path):
    flows, numbers = SYSTEMS[name]
    events = read(REGIMEN)
    direction = np.sin(1 + np.arange(len(numbers))) * numbers
    shift = pytensor.shared(0.0)

    def rhs(t, y, p):
        rates = [x + p["shift"] * slope for x, slope in zip(numbers, direction, strict=True)]
        return [sum(a * y[j] for j, a in enumerate(row)) for row in matrix_of(flows, rates)]

    def exact(numbers):
        return reference.amounts_at_observations(events, [np.array(matrix_of(flows, numbers), float)] * 13, {}).T

    expected = exact(numbers)
    states = solve_linear(path, events, rhs, len(expected), parameters={"shift": shift})
    np.testing.assert_allclose(value(states), expected, rtol=1e-5, atol=1e-8)
    weights = np.random.default_rng(0).random(expected.shape)
    slope = (exact(numbers + 1e-5 * direction) - exact(numbers - 1e-5 * direction)) / 2e-5
    assert value(pytensor.grad((weights * states).sum(), shift)) == pytest.approx((weights * slope).sum(), rel=1e-4)


@pytest.mark.parametrize("ka", [1e-9, 1e15])
def test_rates_that_are_far_apart_keep_their_digits(ka):
    events = read("ID,TIME,AMT,SS,II / 1,0,100,1,6 / 1,1,.,.,. / 1,300,.,.,.")
    _, amount = pk.ode(events, lambda t, y, p: [-ka * y[0], ka * y[0] - 0.3 * y[1]], initial=[0, 0], rtol=1e-10)
    np.testing.assert_allclose(value(amount), value(pk.compartment_model(events, CL=0.3, V=1, ka=ka)), rtol=1e-8)


@pytest.mark.parametrize("path", ["exponential", "cascade"])
def test_a_parameter_that_is_nan_spoils_its_subject(path):
    def rhs(t, y, p):
        return [-y[0], y[0] - p["CL"] * y[1] / p["V"]]

    events = read("ID,TIME,AMT" + "".join(f" / {i},0,1 / {i},1,." for i in range(3)))
    p = {"CL": pytensor.shared(np.array([np.nan, 1, 1])), "V": pytensor.shared(np.array([1, np.nan, 1]))}
    np.testing.assert_allclose(
        value(solve_linear(path, events, rhs, 2, parameters=p))[1], [np.nan, np.nan, np.exp(-1)], 1e-5
    )


def test_a_linear_system_takes_no_steps():
    events = read("ID,TIME,EVID / 1,0,2 / 1,1000,0")
    x, _ = pk.ode(events, lambda t, y, p: [y[1], 2 - y[0]], initial=[3, 0], max_steps=1, rtol=1e-9)
    np.testing.assert_allclose(value(x), 2 + np.cos(1000), rtol=1e-6)


@pytest.mark.parametrize(("name", "steps"), [("turnover", 30), ("transit_density", 70)])
def test_the_linear_part_does_not_set_the_step(name, steps):
    system = solver.SYSTEMS[name]
    p = solver.draw(system, 3, np.random.default_rng(0))
    found = solver.solve(system, solver.table(system, 3), p, max_steps=steps)
    expected = [solver.by_scipy(system, {key: x[k] for key, x in p.items()}) for k in range(3)]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("times", [[1e-9, 1e-6, 1e-3, 0.05], [3, 20]])
def test_a_root_of_a_state_that_has_barely_begun_to_fill(times):
    def rhs(t, y, p):
        passed = [2 * y[k] for k in range(5)]
        chain = [a - b for a, b in zip([0, *passed], [*passed, 0.3 * y[5]], strict=True)]
        return [*chain, y[5] ** 1.5 - y[6]]

    events = read("ID,TIME,AMT / 1,0,100" + "".join(f" / 1,{t},." for t in times))
    found = value(pt.stack(pk.ode(events, rhs, initial=[0] * 7)))
    start = [100, 0, 0, 0, 0, 0, 0]
    expected = solve_ivp(lambda t, y: rhs(t, abs(y), None), (0, times[-1]), start, t_eval=times, rtol=1e-11, atol=1e-14)
    np.testing.assert_allclose(found, expected.y, rtol=1e-5, atol=1e-8)


def test_derivatives_with_an_input_that_depends_on_time():
    """y' = a sin(t) - k y after a delayed dose, which has a closed form."""
    a, k, lag = inputs = [pytensor.shared(x) for x in (2.0, 0.4, 0.7)]
    t = np.array([1.0, 9, 30])
    events = read("ID,TIME,AMT / 1,0,100 / 1,1,. / 1,9,. / 1,30,.")
    [found] = pk.ode(events, lambda t, y, p: [a * pt.sin(t) - k * y[0]], initial=[0], lag={1: lag})
    expected = 100 * pt.exp(-k * (t - lag)) + a * (k * np.sin(t) - np.cos(t) + pt.exp(-k * t)) / (1 + k**2)
    np.testing.assert_allclose(value(found), value(expected), rtol=1e-5)
    np.testing.assert_allclose(*(value(pt.stack(pytensor.grad(x.sum(), inputs))) for x in (found, expected)), rtol=1e-5)
