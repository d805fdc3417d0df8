import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.stats import chi2

import pymc_saem
from pymc_saem import ConvergenceWarning, ModelError

N = 60


def fitted(model, **arguments):
    return pymc_saem.fit(model, random_seed=0, draws=0, progressbar=False, **arguments), model


def regression(x, effects, seed=0):
    """Subjects' means follow a linear regression, so the likelihood ratio has a closed form."""
    rng = np.random.default_rng(seed)
    y = (x @ effects + rng.normal(size=N))[:, None] + 0.5 * rng.normal(size=(N, 3))
    with pm.Model(coords={"covariate": list("abcdef"[: x.shape[1]])}) as model:
        level = pm.Normal("level", pm.Flat("mean") + x @ pm.Flat("beta", dims="covariate"), pm.HalfNormal("omega", 1))
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma", 1), observed=y)

    def deviance(columns):
        return N * np.log(np.linalg.lstsq(np.c_[np.ones(N), x[:, sorted(columns)]], y.mean(1))[1][0])

    return model, deviance


@pytest.fixture(scope="module")
def proxy():
    """The covariate c is nearly a + b. It enters first, and must leave once they are in."""
    x = np.random.default_rng(1).normal(size=(N, 5))
    x[:, 2] = x[:, 0] + x[:, 1] + 0.7 * x[:, 2]
    model, deviance = regression(x, [2, 2, 0, 0, 0])
    return fitted(model, fixed={"beta": 0}), deviance


@pytest.mark.parametrize("criterion", ["bicc", "lrt"])
def test_the_path_equals_the_closed_form(proxy, quiet, criterion):
    args, deviance = proxy
    search = pymc_saem.select_covariates(*args, candidates="beta", criterion=criterion, **quiet)
    assert search.selected == ["beta[a]", "beta[b]"]
    taken = search.path[search.path["accepted"]]
    assert taken[["action", "candidate"]].iloc[[1, -1]].values.tolist() == [["add", "beta[c]"], ["remove", "beta[c]"]]
    bars = {"add": chi2.ppf(0.95, 1), "remove": chi2.ppf(0.99, 1)} if criterion == "lrt" else {}
    inside = set()
    for _, rows in search.path.iloc[1:].groupby("step"):
        columns = np.array(["abcde".index(label[5]) for label in rows["candidate"]])
        exact = np.array([deviance(inside - {k}) - deviance(inside | {k}) for k in columns])
        known, action = rows["statistic"].notna().to_numpy(), rows["action"].iloc[0]
        np.testing.assert_allclose(rows["statistic"][known], exact[known], atol=0.05)
        gain = (exact - bars.get(action, np.log(N))) * (1 if action == "add" else -1)
        assert rows["accepted"].tolist() == ((gain == gain.max()) & (gain > 0)).tolist()
        inside ^= set(columns[rows["accepted"]])
    assert taken["bicc"].iloc[-1] == pytest.approx(float(search.idata["fit"]["bicc"]), abs=0.05)
    np.testing.assert_array_equal(search.fixed["beta"], [np.nan, np.nan, 0, 0, 0])
    assert "beta[a], beta[b]" in repr(search)


def test_score_statistics_and_the_fits_they_spare(quiet):
    model, deviance = regression(np.random.default_rng(2).normal(size=(N, 6)), [0.7, 0, 0, 0, 0, 0])
    args = fitted(model, fixed={"beta": 0})
    few, every = (pymc_saem.select_covariates(*args, candidates=["beta"], screen=s, **quiet) for s in (True, False))
    assert few.selected == every.selected and "beta[a]" in few.selected
    assert few.n_fits < every.n_fits / 2
    first = few.path[few.path["step"] == 1].sort_values("candidate")
    explained = -np.expm1(np.array([deviance({k}) - deviance(set()) for k in range(6)]) / N)
    np.testing.assert_allclose(first["screening"], N * explained / (1 - 2 * explained), rtol=0.1, atol=0.05)


def test_groups_and_a_start_from_the_full_model(proxy, quiet):
    (_, model), deviance = proxy
    groups = {"both": ["beta[a]", "beta[1]"], "noise": ["beta[d]", "beta[e]"]}
    search = pymc_saem.select_covariates(*fitted(model, fixed={"beta[c]": 0}), candidates=groups, **quiet)
    removal = search.path[search.path["accepted"]].iloc[-1]
    assert (search.selected, removal["candidate"], removal["df"]) == (["both"], "noise", 2)
    assert removal["pvalue"] == pytest.approx(chi2.sf(deviance({0, 1}) - deviance({0, 1, 3, 4}), 2), abs=0.02)


def test_a_copy_of_a_selected_covariate_is_not_added(quiet):
    x = np.random.default_rng(3).normal(size=(N, 1))
    args = fitted(regression(np.hstack([x, x]), [1, 0])[0], fixed={"beta": 0})
    with pytest.warns(ConvergenceWarning, match="1 of 4 fits failed"):
        search = pymc_saem.select_covariates(*args, candidates="beta", screen=False, **quiet)
    assert len(search.selected) == 1
    assert "unidentified" in search.path["status"].tolist()


def test_two_true_effects_among_twelve_are_found(quiet):
    found, t = 0, np.array([0.5, 1, 2, 6, 12, 24, 48, 96])
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, effects = rng.normal(size=(N, 4)), np.zeros((4, 3))
        effects[0, 1], effects[1, 2] = 0.15, -0.2  # each explains about a third of its parameter's variance

        def concentration(exp, logs):
            ka, volume, k = (exp(logs[:, j : j + 1]) for j in range(3))
            return 100 * ka / (volume * (ka - k)) * (exp(-k * t) - exp(-ka * t))

        logs = np.log([1, 8, 0.03]) + x @ effects + [0.5, 0.2, 0.25] * rng.normal(size=(N, 3))
        y = concentration(np.exp, logs) + 0.6 * rng.normal(size=(N, len(t)))
        with pm.Model(coords={"covariate": list("abcd"), "effect": ["ka", "V", "k"]}) as model:
            mean = pm.Normal("mu", [0, 2, -3], 1) + x @ pm.Flat("beta", dims=("covariate", "effect"))
            phi = pm.Normal("phi", mean, pm.HalfNormal("omega", 0.5, dims="effect"))
            pm.Normal("y", concentration(pt.exp, phi), pm.HalfNormal("sigma", 1), observed=y)
        search = pymc_saem.select_covariates(*fitted(model, fixed={"beta": 0}), candidates="beta", **quiet)
        found += {"beta[a, V]", "beta[b, k]"} <= set(search.selected)
        assert len(search.selected) <= 4 and search.n_fits < 20  # one unscreened step would take twelve
    assert found >= 9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"candidates": "betas"}, "Did you mean 'beta'"),
        ({"candidates": "beta[z]"}, "not an element of beta"),
        ({"candidates": []}, "at least one"),
        ({"candidates": {"one": "beta", "two": "beta[a]"}}, r"beta\[a\] in more than one"),
        ({"candidates": {"one": ["beta[a]", "mean"]}}, "Fix all or none"),
        ({"candidates": "omega"}, "edge of its support"),
        ({"candidates": "beta", "criterion": "aic"}, "criterion must be"),
        ({"candidates": "beta", "forward": 5}, "forward must be between"),
    ],
)
def test_bad_arguments(proxy, quiet, arguments, message):
    with pytest.raises((ValueError, ModelError), match=message):
        pymc_saem.select_covariates(*proxy[0], **arguments, **quiet)
