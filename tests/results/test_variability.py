"""CV, correlations, residual shrinkage and influence, against closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_saem
from pymc_saem import summary
from pymc_saem.integrate.covariance import Information
from pymc_saem.model.reading import Reading
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.variability import variability_group

N, TIMES = 5, np.array([0.0, 1, 2])
SD, RHO = np.array([0.3, 0.5]), -0.6
COVARIANCE = np.outer(SD, SD) * [[1, RHO], [RHO, 1]]
CV = np.sqrt(np.exp(SD**2) - 1)
NONE = np.nan


def described(spelling):
    """The group at the model's start, which takes no fit."""
    with pm.Model() as model:
        mu, unit = pm.Flat("mu"), pm.HalfFlat("unit")
        a, b = spelling(mu, unit)
        pm.Normal("y", a[:, None] + b.reshape((N, -1)) * TIMES, 1, observed=np.ones((N, 3)))
    reading = Reading(model, backend="numpy")
    found = Information(np.eye(2), np.full(2, "estimated"), np.eye(2), np.zeros((2, 0)), True)
    return variability_group(Quantities(reading), reading.problem.theta, found, reading.problem.phi)


def etas(unit):
    return [pm.Normal(name, 0, sd * unit, shape=N) for name, sd in zip("ab", SD, strict=True)]


def joint(mu, unit):
    return pm.MvNormal("eta", mu * np.ones(2), COVARIANCE * unit, shape=(N, 2))


def by_cholesky(mu, unit):
    return mu + pm.Normal("z", shape=(N, 2)) @ (unit * np.linalg.cholesky(COVARIANCE)).T


def pair(x, first=pt.exp, second=pt.exp):
    return first(x[0]), second(x[1])


def columns(x):
    return x[:, 0], x[:, 1]


def occasions(mu, unit):
    eta = pm.Normal("eta", 0, SD[0] * unit, shape=N)
    return pt.zeros(N), pt.exp(mu + eta[:, None] + pm.Normal("kappa", 0, SD[1] * unit, shape=(N, 3)))


SPELLINGS = {
    "LogNormal": (lambda mu, u: [pm.LogNormal(x, mu, s * u, shape=N) for x, s in zip("ab", SD, strict=True)], CV, 0),
    "product": (lambda mu, u: [pt.exp(mu) * pt.exp(eta) for eta in etas(u)], CV, 0),
    "linear": (lambda mu, u: pair([mu + x for x in etas(u)], first=lambda x: x), [NONE, CV[1]], 0),
    "base ten": (
        lambda mu, u: pair([mu + x for x in etas(u)], first=lambda x: 10**x),
        [np.sqrt(np.exp((np.log(10) * SD[0]) ** 2) - 1), CV[1]],
        0,
    ),
    "logistic": (lambda mu, u: pair([mu + x for x in etas(u)], lambda x: 1 / (1 + pt.exp(-x))), [NONE, CV[1]], 0),
    "rate": (lambda mu, u: pair(etas(u), second=lambda k: pt.exp(mu - k[:, None] * TIMES)), [CV[0], NONE], 0),
    "MvNormal": (lambda mu, u: pair(columns(joint(mu, u))), CV, RHO),
    "Cholesky": (lambda mu, u: pair(columns(by_cholesky(mu, u))), CV, RHO),
    "subtracted": (lambda mu, u: pair(columns(joint(0, u)), second=lambda x: pt.exp(mu - x)), CV, RHO),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_cv_and_the_correlation(name):
    spelling, cv, rho = SPELLINGS[name]
    group = described(spelling)
    np.testing.assert_allclose(group["sd"], SD)
    np.testing.assert_allclose(group["cv"], cv)
    np.testing.assert_allclose(group["correlation"], [[1, rho], [rho, 1]])


def test_occasions_are_taken_about_their_subject():
    group = described(occasions)
    np.testing.assert_allclose(group["cv"], CV[[0, 1, 1, 1]])
    np.testing.assert_allclose(group["correlation"], np.eye(4))


def test_an_effect_that_is_not_gaussian_or_whose_sd_differs_gets_no_figure():
    def spelling(mu, unit):
        return pair([pm.StudentT("a", 4, mu, sigma=unit, shape=N), pm.Normal("b", 0, unit * np.arange(1, N + 1))])

    group = described(spelling)
    assert group["sd"].isnull().all() and group["cv"].isnull().all()


def test_the_cv_stands_beside_its_sd_and_residuals_are_of_logarithms(one_way):
    y = np.exp(one_way.y)
    y[0, 0] = np.nan
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        level = pm.LogNormal("level", pm.Flat("mean"), pt.sqrt(pm.HalfFlat("omega2")), shape=one_way.n)
        pm.LogNormal("y", pt.log(level)[:, None], pm.HalfFlat("sigma"), observed=y)
    idata = pymc_saem.fit(model, random_seed=0, draws=0, progressbar=False)
    table = summary(idata)
    mean, omega2, sigma = table.loc[["mean", "omega2", "sigma"], "estimate"]
    cv = 100 * np.sqrt(np.exp(omega2) - 1)
    assert table["cv_percent"].dropna().to_dict() == pytest.approx({"omega2": cv})
    assert summary(idata, kind="effects").loc["level", "cv_percent"] == pytest.approx(cv)
    assert f"CV of log-normal effects: level {cv:.1f}%" in repr(table)
    modes = (np.nansum(np.log(y), 1) / sigma**2 + mean / omega2) / (np.isfinite(y).sum(1) / sigma**2 + 1 / omega2)
    expected = 100 * (1 - np.nanstd(np.log(y) - modes[:, None], ddof=1) / sigma)
    assert table.attrs["residual_shrinkage_percent"] == pytest.approx({"y": expected}, abs=0.01)


def test_correlations_of_estimates_and_the_condition_number(one_way):
    """The means are orthogonal to all else. ω² = between - within / m, and those two are independent."""
    exact, n, m = one_way.exact(), one_way.n, one_way.m
    within = m * (exact["between"] - exact["omega"] ** 2)
    of_within, of_between = 2 * within**2 / (n * (m - 1)), 2 * exact["between"] ** 2 / n
    r = -np.sqrt(of_within / m**2 / (of_between + of_within / m**2))
    expected = np.eye(4)
    expected[2, 3] = expected[3, 2] = r
    np.testing.assert_allclose(summary(one_way.fitted(), kind="correlations"), expected, atol=0.02)
    figures = summary(one_way.fitted()).attrs
    assert figures["condition_number"] == pytest.approx((1 - r) / (1 + r), rel=0.05)
    assert figures["estimate_correlations"] == [("omega", "sigma", pytest.approx(r, abs=0.02))]


def test_influence_is_that_of_refits(one_way):
    def refit(kept):
        design, y = np.c_[np.ones(one_way.n), one_way.x][kept], one_way.y[kept]
        beta = np.linalg.lstsq(design, y.mean(1))[0]
        within = y.var(1, ddof=1).mean()
        return np.array([*beta, np.sqrt(np.mean((y.mean(1) - design @ beta) ** 2) - within / one_way.m), within**0.5])

    idata, everyone = one_way.fitted(), np.arange(one_way.n)
    table = summary(idata, kind="influence")
    errors = summary(idata)["std_error"].to_numpy()[:4]
    moves = np.array([refit(everyone != k) - refit(everyone) for k in everyone]) / errors
    found = table.loc[list(one_way.ids)].to_numpy()
    np.testing.assert_allclose(found[:, 1:], moves, rtol=0.2, atol=0.03)
    distances = (moves @ np.linalg.inv(summary(idata, kind="correlations")) * moves).sum(1) / 4
    np.testing.assert_allclose(found[:, 0], distances, rtol=0.35)
    assert list(table.index[:3]) == [one_way.ids[k] for k in np.argsort(-distances)[:3]]
    assert f"most: {table.index[0]} (" in repr(summary(idata))


@pytest.mark.parametrize("version", [5, 6])
def test_a_fit_of_the_first_release_has_what_its_file_can_give(version):
    idata = pymc_saem.load(Path(__file__).parent / "fixtures" / f"format-1-pymc{version}.nc")
    table = summary(idata)
    assert table["cv_percent"].isna().all() and "Condition number" in repr(table) and "Cook's distance" in repr(table)
    assert list(summary(idata, kind="influence")) == ["cook_distance"]
    with pytest.raises(ValueError, match="earlier release"):
        summary(idata, kind="effects")


def test_summaries_can_still_be_joined_and_bad_kinds_are_refused(one_way):
    assert len(pd.concat([summary(one_way.fitted()), summary(one_way.fitted(centred=False))])) == 10
    with pytest.raises(ValueError, match="kind"):
        summary(one_way.fitted(), kind="influences")
    with pytest.raises(ValueError, match="Leave it out"):
        summary(one_way.fitted(), "omega", kind="effects")
