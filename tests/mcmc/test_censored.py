import numpy as np
import pytest
from scipy import integrate, stats

from pymc_saem.mcmc.censored import log_mass, tail_distance, truncated_mean, truncated_normal

INF = np.inf
LIMITS = [
    (-INF, 0.3),
    (-INF, 9),
    (-INF, -40),
    (-INF, -1e3),
    (2, INF),
    (60, INF),
    (-1, 2),
    (-38.1, -38),
    (50, 51),
    (1, 1.001),
]


@pytest.mark.parametrize(("low", "high"), LIMITS)
def test_the_truncated_normal_far_into_the_tail(low, high):
    peak = np.clip(0, low, high)
    reach = 40 / max(abs(peak), 4)
    x = np.linspace(max(low, peak - reach), min(high, peak + reach), 40_001)
    density = np.exp((peak - x) * (peak + x) / 2)
    cdf = integrate.cumulative_simpson(density, x=x, initial=0)
    limits = np.array([low], float), np.array([high], float)
    assert truncated_mean(*limits)[0] == pytest.approx(integrate.simpson(x * density, x=x) / cdf[-1], abs=1e-7 * reach)
    assert log_mass(*limits)[0] == pytest.approx(np.log(cdf[-1]) + stats.norm.logpdf(peak), abs=1e-7)
    uniform = (np.arange(1000) + 0.5) / 1000
    np.testing.assert_allclose(
        np.interp(np.sort(truncated_normal(uniform, *limits)), x, cdf / cdf[-1]), uniform, atol=1e-5
    )
    extremes = truncated_normal(np.array([2.0**-53, 1]), *limits)
    assert np.all(np.isfinite(extremes) & (low <= extremes) & (extremes <= high))


@pytest.mark.parametrize("guess", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("family", "limit"), [(stats.t(2), 30), (stats.t(4), -50), (stats.beta(2, 0.7), 0.4)])
def test_the_tail_of_any_family(family, limit, guess):
    uniform = (np.arange(200) + 0.5) / 200
    with np.errstate(all="ignore"):
        distance = tail_distance(uniform, lambda x: family.logsf(limit + x), np.full(200, guess), False)
    np.testing.assert_allclose(family.sf(limit + distance) / family.sf(limit), uniform, atol=0.003)


def test_the_tail_of_a_count():
    family, uniform = stats.poisson(6), (np.arange(200) + 0.5) / 200
    with np.errstate(all="ignore"):
        distance = tail_distance(uniform, lambda x: family.logsf(7 + x), np.full(200, 3.5), True)
    np.testing.assert_array_equal(8 + distance, family.isf(uniform * family.sf(7)))
