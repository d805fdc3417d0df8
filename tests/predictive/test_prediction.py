import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.stats import norm

import pymc_saem

Z = norm.ppf(0.95)
NEW = pd.DataFrame({"id": ["s7", "s7", "s2"], "time": [0.0, 9.0, 5.0], "y": 0.0})
X = np.c_[np.ones(3), NEW["time"]]


def assert_interval(found, centre, variance):
    sd = np.sqrt(variance)
    assert found[0] == pytest.approx(centre, abs=1e-5)
    assert (found[1:] - centre) / sd == pytest.approx(np.array([[-Z], [Z]]) + 0 * sd, abs=0.25)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("way", ["rebuilt", "set_data"])
def test_known_subjects_at_new_times_are_matched_by_label(line, way, noise):
    model = line.build(NEW if way == "rebuilt" else line.data, None if way == "set_data" else ["s2", "s7"])
    if way == "set_data":  # the observed values keep their old length
        pm.set_data({"time": NEW["time"], "index": pd.Index(model.coords["subject"]).get_indexer(NEW["id"])}, model)
    exact = {own.label: own for own in line.exact(line.data, line.idata)}
    centre = np.array([x @ exact[label].mode for x, label in zip(X, NEW["id"], strict=True)])
    variance = np.array([x @ exact[label].covariance @ x for x, label in zip(X, NEW["id"], strict=True)])
    found = pymc_saem.predict(line.idata, model, noise=noise, random_seed=0)["y"].values
    assert_interval(found, centre, variance + noise * line.estimate.sigma**2)


def test_population_and_typical_levels(line):
    model, centre = line.build(NEW), X @ line.estimate.mu
    found = pymc_saem.predict(line.idata, model, level="population", random_seed=0)["y"].values
    assert_interval(found, centre, X**2 @ line.estimate.omega**2)
    covariance = line.idata["fit"]["covariance"].values[:2, :2]
    found = pymc_saem.predict(line.idata, model, level="typical", random_seed=0)["y"].values
    assert_interval(found, centre, np.einsum("ri,ij,rj->r", X, covariance, X))


def test_a_new_subject_beside_a_known_one_gets_the_population_distribution(line):
    with pytest.warns(UserWarning, match="no subject stranger"):
        found = pymc_saem.predict(line.idata, line.build(NEW.replace("s7", "stranger")), random_seed=0)["y"].values
    assert_interval(found[:, :2], X[:2] @ line.estimate.mu, X[:2] ** 2 @ line.estimate.omega**2)
    assert found[0, 2] == pytest.approx(X[2] @ line.idata["individual"]["b"].sel(subject="s2").values[0])


def test_one_subject_with_no_observations_and_effects_in_another_order(line):
    with pm.Model(coords={"subject": ["s2"], "effect": ["slope", "level"]}) as model:
        mu, omega = pm.Normal("mu", dims="effect"), pm.HalfNormal("omega", dims="effect")
        b = pm.Normal("b", mu, omega, dims=("subject", "effect"))
        pm.Normal("y", b[0, 1] + b[0, 0] * X[:, 1], pm.HalfNormal("sigma"))
    found = pymc_saem.predict(line.idata, model, prob=None)["y"].values
    assert found[0] == pytest.approx(X @ line.idata["individual"]["b"].sel(subject="s2").values[0])
    assert pymc_saem.predict(line.idata, model, level="population")["y"].values[0] == pytest.approx(
        X @ line.estimate.mu
    )
    assert pymc_saem.simulate(line.idata, model, n=2)["y"].shape == (2, 3)


def test_refusals(line):
    with pm.Model() as model:
        b = pm.Normal("b", pm.Normal("mu", shape=2), pm.HalfNormal("omega", shape=2), shape=(4, 2))
        pm.Normal("y", b[:, 0], pm.HalfNormal("sigma"))
    with pytest.raises(pymc_saem.ModelError, match="distinct labels"):
        pymc_saem.predict(line.idata, model)
    with pytest.raises(ValueError, match="between 0 and 1"):
        pymc_saem.predict(line.idata, line.model, prob=90)
    with pytest.raises(ValueError, match="level must be one of"):
        pymc_saem.predict(line.idata, line.model, level="subject")
