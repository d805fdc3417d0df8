"""Fits that the tests of predictions, diagnostics, plots and reports share. Each is made once."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib import pyplot

import pymc_saem


def quick_fit(model, **keywords):
    return pymc_saem.fit(model, **{"random_seed": 0, "progressbar": False, "backend": "numpy"} | keywords)


@pytest.fixture(scope="session")
def fit():
    return quick_fit


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def line_model(data, labels=None, form="centred"):
    """A random intercept and slope. The data are in pm.Data, and the rows need not be sorted."""
    labels = pd.unique(data["id"]) if labels is None else labels
    with pm.Model(coords={"subject": labels, "effect": ["level", "slope"]}) as model:
        i, t = pm.Data("index", pd.Index(labels).get_indexer(data["id"])), pm.Data("time", data["time"].to_numpy())
        mu, omega = pm.Normal("mu", 0, 10, dims="effect"), pm.HalfNormal("omega", 1, dims="effect")
        if form == "centred":
            b = pm.Normal("b", mu, omega, dims=("subject", "effect"))
        else:
            b = mu + omega * pm.Normal("z", 0, 1, dims=("subject", "effect"))
        pm.Normal("y", b[i, 0] + b[i, 1] * t, pm.HalfNormal("sigma", 1), observed=pm.Data("dv", data["y"].to_numpy()))
    return model


def exact_line(data, idata):
    """Each subject's closed forms at a fit's estimate."""
    mu, omega, sigma = (idata["estimate"][name].values for name in ("mu", "omega", "sigma"))
    for label, own in data.groupby("id", sort=False):
        X, prior = np.c_[np.ones(len(own)), own["time"]], np.diag(omega**2)
        V, r = X @ prior @ X.T + sigma**2 * np.eye(len(own)), own["y"].to_numpy() - X @ mu
        gain = prior @ X.T @ np.linalg.inv(V)
        yield SimpleNamespace(
            label=label, rows=own.index, X=X, V=V, r=r, mode=mu + gain @ r, covariance=prior - gain @ X @ prior
        )


@pytest.fixture(scope="session")
@cache
def line():
    rng = np.random.default_rng(1)
    i = rng.permutation(np.repeat(np.arange(30), rng.integers(1, 8, 30)))
    t, b = rng.uniform(0, 4, len(i)), rng.normal([5, -1], [1.5, 0.7], (30, 2))
    data = pd.DataFrame({"id": [f"s{k}" for k in i], "time": t, "y": rng.normal(b[i, 0] + b[i, 1] * t, 0.5)})
    model = line_model(data)
    idata = quick_fit(model)
    estimate = SimpleNamespace(**{name: idata["estimate"][name].values for name in ("mu", "omega", "sigma")})
    return SimpleNamespace(data=data, model=model, idata=idata, build=line_model, exact=exact_line, estimate=estimate)


@pytest.fixture(scope="session")
@cache
def decay():
    """Two exponentials in 1,500 subjects, drawn by NumPy and censored; fitted as that, and wrongly as one."""
    rng, n, t, limit = np.random.default_rng(2), 1500, np.array([0.25, 1, 2, 4, 8, 14.0]), -1.2
    size, rate = np.exp(rng.normal([2, -1.5], 0.3, (n, 2))).T[:, :, None]
    y = np.maximum(rng.normal(np.log(size * (np.exp(-rate * t) + 2 * np.exp(-8 * rate * t))), 0.2), limit)

    def build(fast):
        with pm.Model(coords={"subject": range(n), "hour": t}) as model:
            mu, omega = pm.Normal("mu", [2, -1], 3, shape=2), pm.HalfNormal("omega", 0.5, shape=2)
            size, rate = (pm.LogNormal(x, mu[k], omega[k], dims="subject")[:, None] for k, x in enumerate("Ak"))
            f = pt.log(size * (pt.exp(-rate * t) + fast * pt.exp(-8 * rate * t)))
            distribution = pm.Normal.dist(f, pm.HalfNormal("sigma", 0.5))
            pm.Censored("y", distribution, lower=limit, upper=None, observed=y, dims=("subject", "hour"))
        return quick_fit(model, draws=0, backend="auto"), model

    return SimpleNamespace(true=build(2), wrong=build(0), t=t, n=n, y=y, limit=limit)
