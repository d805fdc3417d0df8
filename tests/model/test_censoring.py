"""Censored fits, and their censored values, against quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_saem
from pymc_saem import ModelError, Schedule, pk
from tests.exact import assert_matches, maximise, normal_effect

N, INF = 30, np.inf
SUBJECT, TIME = np.repeat(np.arange(N), 4), np.tile([0.0, 1, 2, 3], N)
TRUTH = {"mean": 1.0, "omega": 0.6, "slope": -0.3, "sigma": 0.4}
FAMILIES = {  # each as PyMC and as SciPy have it
    "normal": (lambda f, s: pm.Normal.dist(f, s), lambda f, s: stats.norm(f, s)),
    "proportional": (
        lambda f, s: pm.Normal.dist(pt.exp(f), s * pt.exp(f)),
        lambda f, s: stats.norm(np.exp(f), s * np.exp(f)),
    ),
    "lognormal": (lambda f, s: pm.LogNormal.dist(f, s), lambda f, s: stats.lognorm(s, scale=np.exp(f))),
    "student": (lambda f, s: pm.StudentT.dist(4, mu=f, sigma=s), lambda f, s: stats.t(4, f, s)),
    "logistic": (lambda f, s: pm.Logistic.dist(f, s), lambda f, s: stats.logistic(f, s)),
    "weibull": (lambda f, s: pm.Weibull.dist(1 / s, pt.exp(f)), lambda f, s: stats.weibull_min(1 / s, scale=np.exp(f))),
    "gamma": (
        lambda f, s: pm.Gamma.dist(s**-2, s**-2 / pt.exp(f)),
        lambda f, s: stats.gamma(s**-2, 0, np.exp(f) * s**2),
    ),
    "poisson": (lambda f, s: pm.Poisson.dist(3 * pt.exp(f)), lambda f, s: stats.poisson(3 * np.exp(f))),
}
Z = np.linspace(-7, 7, 101)


def latent(family):
    rng = np.random.default_rng(0)
    level = TRUTH["mean"] + TRUTH["omega"] * np.append([-2.5, 2.5], rng.normal(size=N - 2))
    return (
        FAMILIES[family][1](level[SUBJECT] + TRUTH["slope"] * TIME, TRUTH["sigma"]).rvs(random_state=rng).astype(float)
    )


def predictor():
    level = pm.Normal("level", pm.Normal("mean", 0.5), pm.HalfNormal("omega"), shape=N)
    return level[SUBJECT] + pm.Normal("slope") * TIME


def fit(model, **options):
    return pymc_saem.fit(model, random_seed=0, progressbar=False, **options)


class Data:
    """Row k is known to lie in [low[k], high[k]]; the two are equal if it was measured, and NaN if it is missing."""

    def __init__(self, family, low, high):
        self.family, self.low, self.high, self.discrete = FAMILIES[family][1], low, high, family == "poisson"
        self.censored = np.flatnonzero(low < high)

    def rows(self, level, slope, sigma):
        out, measured, hidden = np.zeros((len(TIME), len(level))), self.low == self.high, self.censored
        family, y = self.family(level + slope * TIME[measured, None], sigma), self.low[measured, None]
        out[measured] = family.logpmf(y) if self.discrete else family.logpdf(y)
        family = self.family(level + slope * TIME[hidden, None], sigma)
        low, high = self.low[hidden, None] - self.discrete, self.high[hidden, None]
        mass = family.cdf(high) - (below := family.cdf(low))
        if (below > 0.5).any():
            mass = np.where(below > 0.5, family.sf(low) - family.sf(high), mass)
        out[hidden] = np.log(mass + 1e-300)
        return out

    def answer(self):
        def log_likelihood(mean, omega, slope, sigma=None):
            return normal_effect(lambda level: self.rows(level, slope, sigma), SUBJECT, mean, omega, len(Z))

        return maximise(log_likelihood, {k: x for k, x in TRUTH.items() if k != "sigma" or not self.discrete})

    def assert_values(self, idata, name="y"):
        """The mean and sd of each censored value, by a grid over the random effect and over the value's quantiles."""
        at = {k: float(idata["estimate"].get(k, 1)) for k in TRUTH}
        level, rows = at["mean"] + at["omega"] * Z, self.censored
        by_subject = self.rows(level, at["slope"], at["sigma"]).reshape(N, 4, -1).sum(1)
        weight = special.softmax(by_subject + stats.norm.logpdf(Z), axis=1)[SUBJECT[rows], :, None]
        family = self.family((level + at["slope"] * TIME[rows, None])[..., None], at["sigma"])
        low, high = family.cdf(self.low[rows, None, None] - self.discrete), family.cdf(self.high[rows, None, None])
        nodes, sizes = np.polynomial.legendre.leggauss(24)
        values = family.ppf(np.clip(low + (high - low) * (nodes + 1) / 2, 1e-15, 1 - 1e-15))
        mean = (weight * values * sizes / 2).sum((1, 2))
        sd = np.sqrt((weight * (values - mean[:, None, None]) ** 2 * sizes / 2).sum((1, 2)))
        group = idata["censored"]
        draws = group[name].values.reshape(-1, len(rows))
        assert np.all((self.low[rows] <= draws) & (draws <= self.high[rows]))
        np.testing.assert_array_less(np.abs(group[f"{name}_mean"].values - mean), 0.2 * sd)
        z = (draws - mean) / sd
        assert np.abs(z.mean(0)).max() < 0.25 and abs(z.mean()) < 0.04 and abs(z.std() - 1) < 0.06


def clipped(family, left=True, right=True, gaps=False):
    """A third or more censored, by limits that vary by row, with some subjects censored throughout."""
    y = latent(family)
    lower = np.quantile(y, np.tile([0.3, 0.35, 0.4], 40), method="lower") if left else np.full(len(y), -INF)
    upper = np.quantile(y, np.tile([0.6, 0.65], 60), method="lower") if right else np.full(len(y), INF)
    seen = np.where(gaps & (np.arange(len(y)) % 11 == 5), np.nan, np.clip(y, lower, upper))
    data = Data(family, np.where(seen == lower, -INF, seen), np.where(seen == upper, INF, seen))
    assert len(data.censored) >= 0.3 * len(y) and np.bincount(SUBJECT[data.censored]).max() == 4
    with pm.Model() as model:
        dist = FAMILIES[family][0](predictor(), None if family == "poisson" else pm.HalfNormal("sigma"))
        pm.Censored("y", dist, lower if left else None, upper if right else None, observed=seen)
    return model, data


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("normal", {"gaps": True}),
        ("proportional", {"right": False}),
        ("lognormal", {}),
        ("student", {"right": False}),
        ("logistic", {"gaps": True}),
        ("weibull", {"left": False}),
        ("gamma", {"right": False}),
        ("poisson", {}),
    ],
)
def test_either_side_with_any_family(family, options):
    model, data = clipped(family, **options)
    idata, name = fit(model), "y_observed" if "gaps" in options else "y"
    assert_matches(idata, data.answer())
    np.testing.assert_array_equal(idata["censored"][f"{name}_row"], data.censored)
    data.assert_values(idata, name)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_intervals_of_an_event_table(family):
    y = latent(family)
    low, high = np.where(TIME > 0, np.floor(y), y), np.where(TIME > 0, np.floor(y) + 1, y)
    low[low == 0] = 0.01 if family == "lognormal" else 0
    table = pd.DataFrame({"ID": SUBJECT, "TIME": TIME, "DV": high, "CENS": 1 * (TIME > 0), "LIMIT": low})
    with pm.Model() as model:
        f, sigma = predictor(), pm.HalfNormal("sigma")
        error = {"exponential": sigma} if family == "lognormal" else {"additive": sigma}
        pk.error_model("y", pk.read_events(table), pt.exp(f) if family == "lognormal" else f, **error)
    data = Data(family, low, high)
    idata, answer = fit(model), data.answer()
    assert_matches(idata, answer)
    data.assert_values(idata, "y_interval")
    assert_matches(fit(model, schedule=Schedule(censoring="gibbs"), draws=0), answer)


@pytest.mark.parametrize("family", ["normal", "weibull"])
def test_intervals_in_a_potential(family):
    low = np.floor(2 * latent(family)) / 2 + 0.001
    with pm.Model() as model:
        dist = FAMILIES[family][0](predictor(), pm.HalfNormal("sigma"))
        pm.Potential("y", pm.math.logdiffexp(pm.logcdf(dist, low + 0.5), pm.logcdf(dist, low)))
    assert_matches(fit(model, draws=0), Data(family, low, low + 0.5).answer())


def test_below_the_limit_but_above_zero():
    """Beal's M4: a normal distribution truncated at zero, and then censored."""
    y = np.maximum(np.abs(latent("normal")), 0.5)
    with pm.Model() as model:
        pm.Censored("y", pm.TruncatedNormal.dist(predictor(), pm.HalfNormal("sigma"), lower=0), 0.5, None, observed=y)
    data = Data("normal", np.where(y == 0.5, 0, y), y)

    def log_likelihood(mean, omega, slope, sigma):
        def rows(level):
            return data.rows(level, slope, sigma) - special.log_ndtr((level + slope * TIME[:, None]) / sigma)

        return normal_effect(rows, SUBJECT, mean, omega)

    idata = fit(model)
    assert_matches(idata, maximise(log_likelihood, TRUTH))
    assert 0 < idata["censored"]["y"].min() < 0.01 and 0.49 < idata["censored"]["y"].max() <= 0.5


@pytest.mark.parametrize(("family", "method", "m_step"), [("normal", "fsaem", "newton"), ("lognormal", "saem", "em")])
def test_gibbs_alone_reaches_the_estimate(family, method, m_step):
    model, data = clipped(family, right=False)
    schedule = Schedule(censoring="gibbs", exploration=50, smoothing=500, m_step=m_step)
    idata, answer = fit(model, method=method, schedule=schedule, refine=False, draws=0), data.answer()
    for name, value in answer.estimate.items():
        assert abs(float(idata["estimate"][name]) - value) < 0.4 * answer.std_error[name]
    assert set(idata["censored"].data_vars) == {"y_mean"}


def test_gibbs_with_one_censored_row_far_in_the_tail():
    y = latent("normal")
    y[7] = -3
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(predictor(), pm.HalfNormal("sigma")), -3, None, observed=y)
    idata = fit(model, schedule=Schedule(censoring="gibbs", exploration=10, smoothing=5))
    assert_matches(idata, Data("normal", np.where(y == -3, -INF, y), y).answer())
    assert abs(float(idata["saem_trace"]["sigma"][0, -1]) / float(idata["estimate"]["sigma"]) - 1) < 0.1


def test_gibbs_refuses_what_it_cannot_draw():
    with pytest.raises(ModelError, match="Normal or LogNormal"):
        fit(clipped("logistic")[0], schedule=Schedule(censoring="gibbs"))
    with pytest.raises(ValueError, match="one chain"):
        Schedule(censoring="gibbs", chains=4)
    with pytest.raises(ValueError, match="censoring must be"):
        Schedule(censoring="m3")


def test_a_censored_variable_may_have_the_name_of_a_dim_of_its_draws():
    y = np.maximum(latent("normal"), 0)
    with pm.Model() as model:
        pm.Censored("draw", pm.Normal.dist(predictor(), pm.HalfNormal("sigma")), 0, None, observed=y)
    Data("normal", np.where(y == 0, -INF, y), y).assert_values(fit(model), "draw")
