"""Linear systems whose input depends on time, against closed forms."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_saem import pk
from tests.pk.reference import read, value

TIMES = np.array([0.5, 2, 3, 7, 24, 100])
EVENTS = read("ID,TIME,AMT,EVID / 1,0,.,2 / " + " / ".join(f"1,{time},.,0" for time in TIMES))
SWITCHES = {
    "where": lambda t, at: pt.where(t > at, t - at, 0),
    "maximum": lambda t, at: pt.maximum(t - at, 0),
    "minimum": lambda t, at: -pt.minimum(at - t, 0),
}


@pytest.mark.parametrize("rate", [0.05, 1, 30, 1e4])
def test_a_daily_rhythm_through_a_chain(rate):
    frequency = 2 * np.pi / 24

    def rhs(t, y, p):
        return [2 + pt.cos(frequency * t) - rate * y[0], rate * y[0] - 0.2 * y[1]]

    def response(s):
        """To the input exp(s t), from empty."""
        own = [(np.exp(s * TIMES) - np.exp(-k * TIMES)) / (s + k) for k in (0.2, rate)]
        return np.real(rate * (own[0] - own[1]) / (rate - 0.2))

    found = value(pk.ode(EVENTS, rhs, initial=[0, 0])[1])
    np.testing.assert_allclose(found, 2 * response(0) + response(1j * frequency), rtol=1e-5)


@pytest.mark.parametrize("lag", [0, 1.2, 3])
@pytest.mark.parametrize("switch", SWITCHES)
def test_a_pulse_after_a_lag_and_its_derivative(switch, lag):
    shift = pytensor.shared(0.0)

    def rhs(t, y, p):
        x = 4 * SWITCHES[switch](t, p["lag"])
        return [4 * x**3 * pt.exp(-x) / 6 - 0.1 * y[0]]

    def exact(lag):
        since = np.maximum(TIMES - lag, 0)
        return (4 / 3.9) ** 4 * np.exp(-0.1 * since) * special.gammainc(4, 3.9 * since)

    [amount] = pk.ode(EVENTS, rhs, initial=[0], parameters={"lag": lag + shift})
    np.testing.assert_allclose(value(amount), exact(lag), rtol=1e-5, atol=1e-8)
    slope = (exact(lag + 1e-5) - exact(lag - 1e-5)).sum() / 2e-5
    assert value(pytensor.grad(amount.sum(), shift)) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(("start", "stop"), [(2, 7), (2.5, 5), (0, 50)])
def test_an_input_that_is_switched_on_and_off(start, stop):
    [amount] = pk.ode(EVENTS, lambda t, y, p: [5.0 * (t >= start) * (t < stop) - 0.3 * y[0]], initial=[0])
    on, off = (np.exp(-0.3 * np.maximum(TIMES - at, 0)) for at in (start, stop))
    np.testing.assert_allclose(value(amount), 5 / 0.3 * (off - on), rtol=2e-5, atol=1e-8)


@pytest.mark.parametrize("switch", SWITCHES)
def test_no_step_is_taken_before_an_input_begins(switch):
    def rhs(t, y, p):
        return [3 + pt.sin(SWITCHES[switch](t, TIMES[-1])) - y[0]]

    [amount] = pk.ode(EVENTS, rhs, initial=[0], max_steps=1)
    np.testing.assert_allclose(value(amount), -3 * np.expm1(-TIMES), rtol=1e-12)


def test_a_switch_that_turns_back_within_a_stretch_is_followed():
    """It is off at both ends of the last stretch, and on in between."""
    [amount] = pk.ode(EVENTS, lambda t, y, p: [pt.maximum((t - 30) * (90 - t), 0)], initial=[0])
    assert value(amount)[-1] == pytest.approx(60**3 / 6, rel=1e-5)


def test_an_input_that_overflows_spoils_only_what_comes_after_it():
    [amount] = pk.ode(EVENTS, lambda t, y, p: [pt.exp(t * 150) / pt.exp(t * 149)], initial=[1])
    found = value(amount)
    np.testing.assert_allclose(found[:3], np.exp(TIMES[:3]), rtol=1e-5)
    assert np.isnan(found[3:]).all()
