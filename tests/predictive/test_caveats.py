"""Where simulations cannot be like the data, every check says why; and on ordinary models none does."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import expit

import pymc_saem
from pymc_saem import pk, plots
from pymc_saem.model.reading import Reading
from pymc_saem.predictive import caveats

N, T = 40, 6
SUBJECT, TIME = np.repeat(np.arange(N), T), np.tile(np.arange(T, dtype=float), N)


def messages(model):
    return " ".join(caveats.of_data_sets(Reading(model, backend="numpy"), model.named_vars))


def level(n=N):
    return pm.Normal("level", pm.Normal("mu"), pm.HalfNormal("omega"), shape=int(n))


def chains(kind):
    """(subjects, 1 + T), starting with a baseline."""
    rng = np.random.default_rng(0)
    own, y = rng.normal(0, 0.7, N), np.zeros((N, T + 1))
    for t in range(1, T + 1):
        y[:, t] = {
            "binary": rng.random(N) < expit(own - 1.5 + 3 * y[:, t - 1]),
            "count": rng.poisson(np.exp(own / 2 + 0.5 * np.log1p(abs(y[:, t - 1])))),
            "ordinal": np.digitize(rng.logistic(own + y[:, t - 1]), [0, 2]),
            "real": rng.normal(own + 0.7 * y[:, t - 1]),
        }[kind]
    return y


LAGS = {
    "data": ("binary", lambda p: pm.Normal("b") * pm.Data("p", p)),
    "constant": ("binary", lambda p: pm.Normal("b") * (2 * p - 1)),
    "switch": ("binary", lambda p: pt.switch(p > 0, pm.Normal("b"), 0)),
    "logged": ("count", lambda p: pm.Normal("b") * np.log1p(p)),
    "one-hot": ("ordinal", lambda p: np.eye(3)[p.astype(int)] @ pm.Normal("b", shape=3)),
    "middle category": ("ordinal", lambda p: pm.Normal("b") * (p == 1)),
    "index": ("ordinal", lambda p: pm.Normal("b", shape=3)[p.astype(int)]),
    "squared": ("real", lambda p: pm.Normal("b") * p**2),
    "threshold": ("real", lambda p: pm.Normal("b") * (p > 1)),
    "design matrix": ("real", lambda p: np.c_[np.ones(len(p)), (p - p.mean()) / p.std()] @ pm.Normal("b", shape=2)),
}


@pytest.mark.parametrize("order", ["sorted", "shuffled", "with gaps"])
@pytest.mark.parametrize("name", LAGS)
def test_a_previous_observation_is_found_however_it_is_spelled(name, order):
    kind, term = LAGS[name]
    y, rng = chains(kind), np.random.default_rng(1)
    rows = {"sorted": np.arange(N * T), "shuffled": rng.permutation(N * T), "with gaps": np.arange(N * T) % 29 != 3}[
        order
    ]
    with pm.Model() as model:
        # The shuffled rows are given so. The gaps are left by indexing a prediction for every visit.
        given, picked = (rows, ...) if order == "shuffled" else (..., rows)
        f = (level()[SUBJECT[given]] + pm.Normal("trend") * TIME[given] + term(y[:, :-1].ravel()[given]))[picked]
        pm.Normal("y", f, 1, observed=y[:, 1:].ravel()[rows])
    assert "previous observations of y" in messages(model)


@pytest.mark.parametrize(
    "rows",
    [
        slice(None),
        pytest.param(
            np.arange(N * T) % 29 != 3,
            marks=pytest.mark.xfail(strict=True, reason="gaps hide a binary predictor that varies in few subjects"),
        ),
    ],
)
def test_a_previous_observation_times_a_treatment(rows):
    y = chains("binary")
    with pm.Model() as model:
        f = level()[SUBJECT[rows]] + pm.Normal("b") * (y[:, :-1].ravel() * (SUBJECT % 2))[rows]
        pm.Normal("y", f, 1, observed=y[:, 1:].ravel()[rows])
    assert "previous observations of y" in messages(model)


def test_a_previous_observation_sliced_from_a_matrix_of_data():
    with pm.Model() as model:
        y = pm.Data("all", chains("real").T)
        pm.Normal("y", level() + pm.Normal("b") * y[:-1], 1, observed=chains("real").T[1:])
    assert "The predictor all holds previous" in messages(model)


@pytest.mark.parametrize("seed", range(30))
def test_ordinary_designs_are_not_taken_for_previous_observations(seed):
    """Down to no noise and no IIV to speak of, where the design all but settles the previous observation."""
    rng = np.random.default_rng(seed)
    n, noise = rng.choice([4, 12, 60]), rng.choice([0.001, 0.05, 1])
    kept = rng.random(n * T) > rng.choice([0, 0.2])
    i = np.repeat(np.arange(n), T)[kept]
    t = (np.tile(np.arange(T), n) + rng.choice([0, 0.5]) * rng.random(n * T))[kept]
    design = np.c_[
        t, t > 0.9, np.sin(t), np.cos(t), i % 2, (i + t.astype(int)) % 2, t * (i % 3), rng.random(len(t)) < 0.05
    ]
    y = rng.normal(rng.normal(0, noise, n)[i] + design @ (rng.normal(size=8) * (rng.random(8) < 0.4)) + t, noise)
    y = [y, np.round(y), 1.0 * (y > np.median(y))][seed % 3]
    with pm.Model() as model:
        pm.Normal("y", level(n)[i] + design @ pm.Normal("b", shape=8), 1, observed=y)
    assert messages(model) == ""


def dropout_model(spelling, leaves=True):
    rng = np.random.default_rng(2)
    own = rng.normal(size=N)
    time = np.minimum(rng.exponential(5 * np.exp(-own)), T)
    seen = TIME < time[SUBJECT] if leaves else rng.random(N * T) < 0.7
    with pm.Model() as model:
        u = level()
        pm.Normal("y", u[SUBJECT[seen]], pm.HalfNormal("sigma"), observed=rng.normal(own[SUBJECT[seen]]))
        link = pm.Normal("base", -1) + pm.Normal("link", 0.5) * u
        if spelling == "censored":
            pm.Censored("gone", pm.Exponential.dist(pt.exp(link)), None, T, observed=time)
        elif spelling == "log time":
            pm.Censored("gone", pm.Normal.dist(-link, 1), None, np.log(T), observed=np.log(time))
        elif spelling == "by visit":
            last = (time[SUBJECT] < T) & (TIME + 1 > time[SUBJECT])
            at_risk = TIME < time[SUBJECT]
            pm.Bernoulli("gone", logit_p=link[SUBJECT[at_risk]], observed=last[at_risk])
        else:
            pm.Censored("gone", pm.Exponential.dist(pt.exp(model["base"]) * np.ones(N)), None, T, observed=time)
    return model


@pytest.mark.parametrize("spelling", ["censored", "log time", "by visit"])
def test_dropout_is_told_from_an_event_that_ends_nothing(spelling):
    assert "rows of y end with gone" in messages(dropout_model(spelling))
    assert "rows of y end" not in messages(dropout_model(spelling, leaves=False))


@pytest.mark.parametrize("leaves", [True, False])
def test_dropout_by_the_last_observed_value(leaves):
    rng = np.random.default_rng(5)
    y = rng.normal(rng.normal(size=(N, 1)), 0.5, (N, T))
    event = rng.random((N, T)) < expit(y - 2)
    seen = event.cumsum(1) - event == 0 if leaves else rng.random((N, T)) < 0.7
    with pm.Model() as model:
        pm.Normal("y", level()[np.nonzero(seen)[0]], pm.HalfNormal("sigma"), observed=y[seen])
        pm.Bernoulli("gone", logit_p=pm.Normal("a") + pm.Normal("b") * y[seen], observed=event[seen])
    assert ("rows of y end with gone" in messages(model)) == leaves


def test_dropout_completely_at_random_does_no_harm():
    assert messages(dropout_model("at random")) == ""


def censored_model(spelling):
    rng = np.random.default_rng(3)
    y, limit = rng.normal(rng.normal(2, 1, N)[SUBJECT], 0.5), np.where(SUBJECT % 2, 1.0, 2.0)
    below, y = y < limit, np.maximum(y, limit)
    table = pd.DataFrame({"ID": SUBJECT, "TIME": TIME, "DV": y, "CENS": 1 * below})
    tables = {
        "no column": table,
        "whole column": table.assign(LLOQ=limit),
        "half a column": table.assign(LLOQ=np.where(SUBJECT < N / 2, limit, np.nan)),
        "bins": table.assign(DV=np.ceil(y), CENS=1, LIMIT=np.ceil(y) - 1),
    }
    lowers = {
        "every row": limit,
        "one assay has none": np.where(SUBJECT % 2, -np.inf, limit),
        "infinite": np.where(below, limit, -np.inf),
        "zero": np.where(below, limit, 0),
        "just below": np.where(below, limit, y - 0.1),
    }
    with pm.Model() as model:
        f, sigma = level()[SUBJECT], pm.HalfNormal("sigma")
        if spelling in tables:
            pk.error_model("y", pk.read_events(tables[spelling]), f, additive=sigma)
        else:
            pm.Censored("y", pm.Normal.dist(f, sigma), lowers[spelling], None, observed=y)
    return model


@pytest.mark.parametrize("spelling", ["no column", "half a column", "bins", "infinite", "zero", "just below"])
def test_limits_that_measured_rows_lack(spelling):
    assert "known only for the rows that were censored" in messages(censored_model(spelling))


@pytest.mark.parametrize("spelling", ["whole column", "every row", "one assay has none"])
def test_limits_that_are_given(spelling):
    assert messages(censored_model(spelling)) == ""


def markov_model():
    y = chains("real")
    with pm.Model() as model:
        pm.Normal("y", level()[:, None] + pm.Normal("b") * y[:, :-1], pm.HalfNormal("sigma"), observed=y[:, 1:])
    return model


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (markov_model, "Markov"),
        (lambda: dropout_model("censored"), "informative dropout"),
        (lambda: censored_model("no column"), "LLOQ"),
    ],
)
def test_every_use_of_simulations_warns(build, words, fit):
    model = build()
    idata = fit(model, draws=0)
    quiet = {"n": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    uses = [
        lambda: plots.vpc(idata, model, n=20, dropout=[]),
        lambda: pymc_saem.simulate(idata, model),
        lambda: pymc_saem.bootstrap(idata, model, method="parametric", **quiet),
    ]
    if words != "LLOQ":  # NPDE need only the limits of the censored rows
        uses.append(lambda: pymc_saem.residuals(idata, model, n=20))
    for use in uses:
        with pytest.warns(UserWarning, match=words) as caught:
            use()
        assert [w.filename for w in caught if words in str(w.message)] == [__file__]


EFFECTS = {
    "mixture": (False, lambda m, s: pm.NormalMixture("u", [0.5, 0.5], pt.stack([m - 1, m + 1]), s, shape=N)),
    "student": (False, lambda m, s: m + s * pm.StudentT("u", 4, shape=N)),
    "gamma": (False, lambda m, s: pt.log(pm.Gamma("u", s**-2, pt.exp(m), shape=N))),
    "lognormal": (True, lambda m, s: pt.log(pm.LogNormal("u", m, s, shape=N))),
    "non-centred": (True, lambda m, s: m + s * pm.Normal("u", shape=N)),
    "multivariate": (True, lambda m, s: pm.MvNormal("u", m * np.ones(2), s * (1 + np.eye(2)), shape=(N, 2)).sum(1)),
}


@pytest.mark.parametrize("name", EFFECTS)
def test_linearised_figures_say_when_the_effects_are_not_normal(name, fit):
    gaussian, effect = EFFECTS[name]
    rng = np.random.default_rng(4)
    with pm.Model() as model:
        u = effect(pm.Normal("mu"), pm.HalfNormal("omega"))
        pm.Normal("y", u[:, None], 0.5, observed=rng.normal(rng.normal(0, 1.5, (N, 1)), 0.5, (N, 3)))
    idata = fit(model, draws=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pymc_saem.residuals(idata, model, n=20)
    assert sum("CWRES replace the distribution of u" in str(w.message) for w in caught) == (not gaussian)
    assert ("distribution of u" in repr(pymc_saem.approximations(idata, model))) == (not gaussian)
