"""A fit loosens its solver's tolerance only where the answer stays that of the closed form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_saem
from pymc_saem import pk
from pymc_saem.core.shards import Shard
from pymc_saem.integrate.coarsening import coarsest
from pymc_saem.integrate.conditionals import feasible_start
from pymc_saem.model.reading import Reading

SUBJECTS = 12
TIMES = np.array([1.0, 3, 6, 10, 16, 24])


def logistic(rate, time):
    return 1 / (1 + 19 * np.exp(-rate * time))


def growth(noise, solved):
    rng = np.random.default_rng(3)
    rates = 0.3 * np.exp(0.2 * rng.standard_normal((SUBJECTS, 1)))
    y = logistic(rates, TIMES) + noise * rng.standard_normal((SUBJECTS, len(TIMES)))
    subject = np.repeat(np.arange(SUBJECTS), len(TIMES))
    table = pd.DataFrame({"ID": subject, "TIME": np.tile(TIMES, SUBJECTS), "DV": y.ravel(), "EVID": 0, "AMT": 0.0})
    first = table.groupby("ID").head(1).assign(TIME=0.0, EVID=2, DV=np.nan)
    events = pk.read_events(pd.concat([first, table]).sort_values(["ID", "TIME"]))
    with pm.Model() as model:
        rate = pm.LogNormal("rate", pm.Normal("mean", -1.2), pm.HalfNormal("omega", 0.2), shape=SUBJECTS)
        if solved:
            size = pk.ode(
                events,
                lambda t, y, p: [p["rate"] * y[0] * (1 - y[0])],
                initial=[0.05],
                parameters={"rate": rate},
                output=lambda t, y, p: y[0],
            )
        else:
            size = logistic(rate[subject], table["TIME"].to_numpy())
        pm.Normal("y", size, pm.HalfNormal("sigma", noise), observed=y.ravel())
    return model


def coarseness(noise):
    problem = Reading(growth(noise, solved=True)).problem
    state, _ = feasible_start(Shard(problem, np.random.default_rng(0)), problem.theta, linearised=True)
    return coarsest(state.at_modes(restart=True), SUBJECTS).coarseness


def test_precise_data_keep_a_tighter_tolerance():
    assert coarseness(noise=1e-5) == 1
    assert coarseness(noise=0.05) >= 100


@pytest.mark.parametrize("noise", [0.05, 1e-4])
def test_the_fit_is_that_of_the_closed_form(noise):
    solved, exact = (pymc_saem.fit(growth(noise, each), random_seed=1, progressbar=False) for each in (True, False))
    assert solved["fit"]["converged"]
    assert float(solved["fit"]["log_likelihood"]) == pytest.approx(float(exact["fit"]["log_likelihood"]), abs=0.05)
    for name in ("mean", "omega", "sigma"):
        error = float(exact["std_error"][name])
        assert float(solved["estimate"][name]) == pytest.approx(float(exact["estimate"][name]), abs=0.05 * error)
        assert float(solved["std_error"][name]) == pytest.approx(error, rel=0.02)
