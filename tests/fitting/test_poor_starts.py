"""Fits from starts far from the optimum. benchmarks/starts.py runs the same with more of them."""

import numpy as np
import pytest

import pymc_saem
from pymc_saem.methods.interface import Start, solve
from pymc_saem.methods.saem.method import Saem
from pymc_saem.model.reading import Reading
from tests import problems
from tests.methods.test_answers import fit

# Kuhn and Lavielle, Table 2, with standard deviations in place of their variances.
ORANGE = {"mu": 192.05, "beta1": 727.91, "beta2": 348.07, "tau": 1001.49**0.5, "sigma": 61.51**0.5}


def test_kuhn_and_lavielle_s_fifty_starts():
    """Each is normal about the estimate, with an sd of 0.6 times it; a variance's sign is dropped."""
    model, rng = problems.orange(), np.random.default_rng(0)
    for seed in range(50):
        factors = dict(zip(ORANGE, 1 + 0.6 * rng.normal(size=5), strict=True))
        start = {k: x * (abs(factors[k]) ** 0.5 if k in ("tau", "sigma") else factors[k]) for k, x in ORANGE.items()}
        idata = pymc_saem.fit(model, initvals=start, draws=0, random_seed=seed, progressbar=False)
        for name, value in ORANGE.items():
            assert float(idata["estimate"][name]) == pytest.approx(value, rel=2e-3), start


def test_a_parameter_in_large_units_is_not_taken_for_a_fading_logarithm():
    """From a curve that is nearly a step, the ages have little information, and are far from zero."""
    model = problems.orange()
    start = {"mu": 115, "beta1": 460, "beta2": 13, "tau": 38, "sigma": 10}
    for seed in range(30):
        idata = pymc_saem.fit(model, initvals=start, draws=0, random_seed=seed, progressbar=False)
        assert {name: float(idata["estimate"][name]) for name in ORANGE} == pytest.approx(ORANGE, rel=2e-3)


@pytest.mark.parametrize("factor", [0.3, 3])
@pytest.mark.parametrize("name", ["beta1", "beta2"])
def test_a_parameter_with_no_random_effect(name, factor):
    idata = fit(problems.orange(), initvals={name: factor * ORANGE[name]})
    for key, value in ORANGE.items():
        assert float(idata["estimate"][key]) == pytest.approx(value, rel=2e-3)


def test_every_parameter_off_by_up_to_ten_times():
    reading, settings = Reading(problems.theophylline()), Saem(precision=3)
    best = solve(settings, reading.problem, Start(np.random.SeedSequence(0)))
    ka, k = reading.labels.index("ka_pop"), reading.labels.index("k_pop")
    starts = best.theta + np.log(10) * np.random.default_rng(0).uniform(-1, 1, (40, len(best.theta)))
    for start in starts[starts[:, ka] > starts[:, k]][:20]:
        found = solve(settings, reading.problem.starting_at(start), Start(np.random.SeedSequence(1)))
        assert found.marginal.log_likelihoods.sum() == pytest.approx(best.marginal.log_likelihoods.sum(), abs=0.2)
