"""Predictive checks under dropout and of Markov chains, against simulations that are written out in NumPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import expit

from pymc_saem import ModelError, plots
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.following import Followed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N, T, DRAWS = 60, 5, 2000
SUBJECT, TIME = np.repeat(np.arange(N), T), np.tile(np.arange(T, dtype=float), N)
TRUTH = {"mu": -0.5, "omega": 0.8}


@pytest.fixture(scope="module")
def idata(fit):
    """Every model here has these two parameters alone, so one result serves them all."""
    with pm.Model() as model:
        pm.Normal("y", level(), 1, observed=np.zeros(N))
    return fit(model, fixed=TRUTH, draws=0)


def level(logged=False):
    family = pm.LogNormal if logged else pm.Normal
    u = family("u", pm.Normal("mu"), pm.HalfNormal("omega"), shape=N)
    return pt.log(u) if logged else u


def simulated(idata, model, **named):
    fitted = Fitted(idata, model)
    found, caveats = Followed.named(fitted, **named).simulate(fitted.outcome("y"), DRAWS, np.random.default_rng(1))
    assert not caveats
    return found


def trial(rng, n):
    """Scores, and the number of visits that each subject attends."""
    u = rng.normal(TRUTH["mu"], TRUTH["omega"], n)
    leaves = rng.exponential(np.exp(0.5 - 2 * u))
    return rng.normal(u[:, None] * (1 + np.arange(T)), 0.5), leaves


def dropout_model(spelling):
    y, leaves = trial(np.random.default_rng(0), N)
    seen = TIME < leaves[SUBJECT]
    visits = np.minimum(np.ceil(leaves), T)
    with pm.Model() as model:
        u = level(logged=spelling == "by visit")
        pm.Normal("y", u[SUBJECT[seen]] * (1 + pm.Data("time", TIME[seen])), 0.5, observed=y.ravel()[seen])
        hazard = pt.exp(2 * u - 0.5)
        if spelling == "time":
            pm.Censored("gone", pm.Exponential.dist(hazard), None, T - 1, observed=np.minimum(leaves, T - 1))
        elif spelling == "potential":
            pm.Potential("gone", -hazard * (visits - 1) + (visits < T) * pt.log1mexp(-hazard))
        else:
            at_risk = seen & (TIME < T - 1)
            last = TIME + 1 == visits[SUBJECT]
            pm.Bernoulli("gone", 1 - pt.exp(-hazard[SUBJECT[at_risk]]), observed=last[at_risk])
    return model, seen, leaves


@pytest.mark.parametrize("spelling", ["time", "potential", "by visit"])
def test_simulated_subjects_are_those_who_leave_when_the_real_ones_did(idata, spelling):
    model, seen, real = dropout_model(spelling)
    found = simulated(idata, model, dropout="gone")
    y, leaves = trial(np.random.default_rng(2), 400_000)
    recorded = (
        (lambda x: np.ceil(50 * np.minimum(x, T - 0.99))) if spelling == "time" else lambda x: np.ceil(x).clip(0, T)
    )
    alike = pd.DataFrame(y).groupby(recorded(leaves))
    mean, sd = (x.loc[recorded(real)].to_numpy().ravel()[seen] for x in (alike.mean(), alike.std()))
    assert np.abs(np.mean((found.mean(0) - mean) / sd)) < 0.04 and np.abs((found.mean(0) - mean) / sd).max() < 0.35
    assert np.mean(found.std(0) / sd) == pytest.approx(1, abs=0.03)


def test_the_last_band_is_that_of_trials_in_which_subjects_drop_out(idata):
    model, seen, _ = dropout_model("time")
    y, leaves = trial(np.random.default_rng(3), 400_000)
    stayed, count = y[leaves > T - 1, -1], np.sum(TIME[seen] == T - 1)
    right = np.quantile(np.median(stayed[: 4000 * count].reshape(-1, count), axis=1), [0.05, 0.95])

    def last_band(**named):
        [ax] = plots.vpc(idata, model, bins=T, n=DRAWS, **named).axes
        [band] = [c.get_paths()[0].vertices for c in ax.collections if c.get_label() == "simulated median"]
        return np.sort(band[band[:, 0] == T - 1, 1])[[0, -1]]

    assert last_band() == pytest.approx(right, abs=0.2)
    with pytest.warns(UserWarning, match="informative dropout"):
        assert last_band(dropout=[])[0] > right[0] + 1


STEPS = {
    "binary": lambda rng, u, y1, y2: rng.random(u.shape) < expit(u - 0.5 + 3 * y1),
    "ordinal": lambda rng, u, y1, y2: np.digitize(rng.logistic(u + np.array([0, 2, 3])[y1.astype(int)]), [0, 2]),
    "count": lambda rng, u, y1, y2: rng.poisson(np.exp(1 + u / 2 + 0.6 * np.log1p(y1))),
    "real": lambda rng, u, y1, y2: rng.normal(u + 0.8 * y1),
    "second order": lambda rng, u, y1, y2: rng.normal(u + 0.8 * y1 - 0.5 * y2),
    "censored": lambda rng, u, y1, y2: np.maximum(rng.normal(u + 0.8 * y1), -1),
}


def chains(kind, size, seed):
    """(*size, 2 + T), with two values from before the study that differ between subjects."""
    rng = np.random.default_rng(seed)
    u, y = rng.normal(TRUTH["mu"], TRUTH["omega"], size), np.zeros((*size, T + 2))
    y[..., 1] = np.arange(N) % 2
    for t in range(2, T + 2):
        y[..., t] = STEPS[kind](rng, u, y[..., t - 1], y[..., t - 2])
    return y


def markov_model(spelling):
    """The model, what to name, the kind of chain, and the order of the model's rows."""
    kind = {"shuffled": "binary", "index": "ordinal", "one-hot": "ordinal"}.get(spelling, spelling)
    kind = kind if kind in STEPS else "real"
    chain = chains(kind, (N,), 0)
    rows = np.random.default_rng(1).permutation(N * T) if spelling == "shuffled" else np.arange(N * T)
    y, y1, y2 = (chain[:, k : k + T].ravel()[rows] for k in (2, 1, 0))
    previous = {"count": {"lag": np.log1p}, "second order": ["lag", "lag2"]}.get(spelling, "lag")
    with pm.Model() as model:
        u = level()[SUBJECT[rows]]
        pm.Data("time", TIME[rows])
        if kind == "binary":
            pm.Bernoulli("y", logit_p=u - 0.5 + 3 * pm.Data("lag", y1), observed=y)
        elif kind == "ordinal":
            shifts = pt.constant([0.0, 2, 3])
            lag = pm.Data("lag", y1.astype(int) if spelling == "index" else np.eye(3)[y1.astype(int)])
            eta = u + (shifts[lag] if spelling == "index" else lag @ shifts)
            pm.OrderedLogistic("y", eta, np.array([0.0, 2]), observed=y, compute_p=False)
        elif kind == "count":
            pm.Poisson("y", pt.exp(1 + u / 2 + 0.6 * pm.Data("lag", np.log1p(y1))), observed=y)
        elif kind == "second order":
            pm.Normal("y", u + 0.8 * pm.Data("lag", y1) - 0.5 * pm.Data("lag2", y2), observed=y)
        elif kind == "censored":
            pm.Censored("y", pm.Normal.dist(u + 0.8 * pm.Data("lag", y1)), -1, None, observed=y)
        elif spelling == "sliced":
            pm.Normal("y", model["u"][:, None] + 0.8 * pm.Data("lag", chain)[:, 1:-1], observed=chain[:, 2:])
        elif spelling == "centred":
            pm.Normal("y", u + 0.4 * pm.Data("lag", 2 * y1 - 5) + 2, observed=y)
        else:
            lag = pm.Data("lag", np.where(TIME == 3, 0, y1) if spelling == "restarted" else y1)
            pm.Normal("y", u + 0.8 * (lag - lag.mean() if spelling == "mean" else lag), observed=y)
    return model, previous, kind, rows


def assert_same_distribution(found, right):
    """Each visit's mean and sd in the two groups of starts, and the products of neighbours."""
    for statistic in (lambda y: y, np.square, lambda y: y[..., 1:] * y[..., :-1]):
        one, other = (statistic(y).reshape(len(y), N // 2, 2, -1).mean(1) for y in (found, right))
        error = np.sqrt(one.var(0) / len(one) + other.var(0) / len(other))
        assert (np.abs(one.mean(0) - other.mean(0)) < 4.5 * error).all()


@pytest.mark.parametrize(
    "spelling", ["binary", "shuffled", "index", "one-hot", "count", "centred", "sliced", "second order", "censored"]
)
def test_chains_follow_their_own_values(idata, spelling):
    model, previous, kind, rows = markov_model(spelling)
    found = simulated(idata, model, previous=previous)[:, np.argsort(rows)].reshape(-1, N, T)
    assert_same_distribution(found, chains(kind, (DRAWS, N), 2)[..., 2:])


@pytest.mark.parametrize("spelling", ["binary", "one-hot", "second order"])
def test_the_arrays_need_not_be_named(idata, spelling):
    model, _, kind, _ = markov_model(spelling)
    assert_same_distribution(simulated(idata, model).reshape(-1, N, T), chains(kind, (DRAWS, N), 2)[..., 2:])


def test_what_is_left_out_or_cannot_be_followed_is_warned_of(idata):
    with pytest.warns(UserWarning, match="lag2 holds previous"):
        plots.vpc(idata, markov_model("second order")[0], n=20, previous="lag")
    with pytest.warns(UserWarning) as caught:
        plots.vpc(idata, markov_model("count")[0], n=200)
    assert "Markov" in str(caught[0].message) and "Give the function" in str(caught[1].message)


@pytest.mark.parametrize(
    ("spelling", "named", "message"),
    [
        ("real", {"previous": "lags"}, "Did you mean 'lag'"),
        ("real", {"previous": "time"}, "does not depend"),
        ("real", {"previous": {"lag": np.square}}, "does not hold an earlier value"),
        ("restarted", {"previous": "lag"}, "start afresh"),
        ("mean", {"previous": "lag"}, "joins the elements of lag"),
        ("count", {"previous": "lag"}, "Give the function"),
        ("real", {"dropout": "u"}, "not an observed variable or a Potential"),
        ("real", {"dropout": "y"}, "the variable to check"),
        ("real", {"previous": "lag", "simulator": print}, "Leave them out"),
    ],
)
def test_what_cannot_be_followed_is_refused(idata, spelling, named, message):
    with pytest.raises(ValueError, match=message):
        plots.vpc(idata, markov_model(spelling)[0], n=200, **named)


def test_dropout_by_the_observed_values_or_with_other_data_is_refused(idata):
    model, *_ = markov_model("real")
    with model:
        pm.Bernoulli("gone", logit_p=model["y"], observed=TIME == T - 1)
        pm.Normal("exact", model["u"], 1e-4, observed=np.zeros(N))
    with pytest.raises(ModelError, match="depends on the observed values"):
        plots.vpc(idata, model, dropout="gone")
    with pytest.raises(ModelError, match="too few would have the records of exact"):
        plots.vpc(idata, model, dropout="exact")
