import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_saem
from pymc_saem import ConvergenceWarning, compare, likelihood_ratio_test, summary, wald_test
from pymc_saem.results.fingerprint import digest


def fit(model, **options):
    return pymc_saem.fit(model, random_seed=0, draws=0, progressbar=False, **options)


def test_wald_is_the_closed_form(one_way):
    exact, null = one_way.exact(), np.array([5.2, 0.0])
    z = (exact["beta"] - null) / exact["error"]
    one, both = wald_test(one_way.fitted(), "beta[x]"), wald_test(one_way.fitted(), "beta", null)
    assert (one.df, both.df) == (1, 2)
    np.testing.assert_allclose([one.statistic, both.statistic], [z[1] ** 2, z @ z], rtol=0.05)
    assert both.pvalue == pytest.approx(np.exp(-both.statistic / 2))


def test_wald_agrees_with_the_interval_and_uses_covariances(one_way):
    idata = one_way.fitted()
    assert wald_test(idata, "omega", summary(idata).loc["omega", "ci_lower"]).pvalue == pytest.approx(0.05)
    names = ["omega", "sigma"]
    estimate = summary(idata, names)["estimate"].to_numpy()
    covariance = idata["fit"]["covariance"].sel(quantity=names, quantity_bis=names).values / np.outer(
        estimate, estimate
    )
    expected = np.log(estimate) @ np.linalg.solve(covariance, np.log(estimate))
    assert wald_test(idata, names, 1).statistic == pytest.approx(expected)


def test_wald_refuses_what_it_cannot_test(one_way):
    idata = one_way.fitted()
    with pytest.warns(UserWarning, match="bound of omega"):
        wald_test(idata, "omega")
    for arguments, message in [
        ((["omega", "variance"], 1), "functions of the others"),
        (("sigma", -1), "outside the range of sigma"),
        (("beta", [1, 2, 3]), "one for each"),
        (([],), "empty"),
        (("level",), "not a population quantity"),
    ]:
        with pytest.raises(ValueError, match=message):
            wald_test(idata, *arguments)
    with pytest.raises(ValueError, match=r"sigma \(fixed\)"):
        wald_test(fit(one_way.model(), fixed={"sigma": 1}), "sigma", 2)


def test_ratio_for_a_coefficient(one_way):
    expected = one_way.exact(slope=False)["deviance"] - one_way.exact()["deviance"]
    for reduced in (one_way.fitted(slope=False), fit(one_way.model(), fixed={"beta[x]": 0})):
        test = likelihood_ratio_test(one_way.fitted(), reduced)
        assert (test.df, test.boundary) == (1, False)
        assert abs(test.statistic - expected) < 4 * test.mcse + 0.01
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))
    with pytest.raises(ValueError, match="larger model first"):
        likelihood_ratio_test(reduced, one_way.fitted())


def test_ratio_for_a_variance_fixed_at_zero(one_way):
    exact, reduced = one_way.exact(), fit(one_way.model(), fixed={"omega": 0})
    pooled = 96 * np.log(2 * np.pi * np.e * np.var(one_way.y - exact["beta"][1] * one_way.x[:, None]))
    test = likelihood_ratio_test(one_way.fitted(), reduced)
    assert test.boundary and test.statistic == pytest.approx(pooled - exact["deviance"], abs=0.15)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert likelihood_ratio_test(one_way.fitted(), reduced, boundary=False).pvalue == pytest.approx(2 * test.pvalue)


def test_ratio_for_a_correlated_effect_left_out(one_way):
    t = np.arange(4) - 1.5
    y = one_way.y + 0.4 * np.random.default_rng(3).normal(size=(24, 1)) * t
    with pm.Model() as model:
        chol = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist())[0]
        b = pm.MvNormal("b", np.zeros(2), chol=chol, shape=(24, 2))
        pm.Normal("y", pm.Flat("mean") + b[:, :1] + b[:, 1:] * t, pm.HalfFlat("sigma"), observed=y)
    test = likelihood_ratio_test(fit(model), fit(one_way.model(y, slope=False)))
    assert (test.df, test.boundary) == (2, True)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())


def test_a_reduced_model_that_fits_better_is_reported(one_way):
    worse, better = fit(one_way.model(), fixed={"sigma": 3}), fit(one_way.model(slope=False), fixed={"sigma": 1})
    with pytest.warns(ConvergenceWarning, match="not nested"):
        assert likelihood_ratio_test(worse, better).pvalue == 1


def test_compare(one_way):
    fits = {"plain": one_way.fitted(slope=False), "slope": one_way.fitted()}
    table = compare(fits, criterion="aic")
    aic = {"plain": one_way.exact(slope=False)["deviance"] + 6, "slope": one_way.exact()["deviance"] + 8}
    assert list(table.index) == sorted(aic, key=aic.get)
    assert list(table["delta"]) == pytest.approx([0, abs(aic["plain"] - aic["slope"])], abs=0.2)
    assert table.loc["slope", "n_parameters"] == 4 and table["converged"].all()
    for wrong in (list(fits.values()), {}, fits["plain"]):
        with pytest.raises(TypeError, match="dict from names"):
            compare(wrong)
    with pytest.raises(ValueError, match="priors=True"):
        compare(fits | {"map": fit(one_way.model(), priors=True)})


def test_other_data_are_refused_and_other_orders_are_not(one_way):
    changed, dropped = one_way.y.copy(), one_way.y.copy()
    changed[3, 1] += 0.001
    dropped[3, 1] = np.nan
    for y in (changed, dropped):
        with pytest.warns(pm.exceptions.ImputationWarning) if y is dropped else np.errstate():
            other = fit(one_way.model(y, slope=False))
        with pytest.raises(ValueError, match="different data"):
            likelihood_ratio_test(one_way.fitted(), other)
        with pytest.raises(ValueError, match="a and b are fits of different data"):
            compare({"a": one_way.fitted(), "b": other})
    assert len(compare({"a": one_way.fitted(), "b": fit(one_way.model(one_way.y[:, ::-1], centred=False))})) == 2


def test_substituting_the_limit_is_other_data_than_censoring(one_way):
    y = np.maximum(one_way.y, 4.5)
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("mean", 5), pm.HalfFlat("omega"), shape=24)
        pm.Censored("y", pm.Normal.dist(level[:, None], pm.HalfFlat("sigma")), lower=4.5, upper=None, observed=y)
    with pytest.raises(ValueError, match="different data"):
        compare({"censored": fit(model), "substituted": fit(one_way.model(y))})


def test_the_data_of_a_potential(one_way):
    def potential(y, covariate):
        index = np.repeat(np.arange(24), 4)
        with pm.Model() as model:
            level = pm.Normal("level", pm.Flat("mean"), pm.HalfFlat("omega"), shape=24)
            law = pm.Normal.dist(level[index] + pm.Flat("slope") * covariate[index], pm.HalfFlat("sigma"))
            pm.Potential("data", pm.logp(law, y.ravel()))
        return fit(model)

    fits = {"x": potential(one_way.y, one_way.x), "other": potential(one_way.y, np.cos(np.arange(24)))}
    assert len(compare(fits | {"observed": one_way.fitted()})) == 3
    fits["shifted"] = potential(one_way.y + 0.01, one_way.x)
    with pytest.raises(ValueError, match="x and shifted"):
        compare(fits)
    assert len(compare(fits, check_data=False)) == 3


def test_the_digest_ignores_order_type_and_gaps():
    assert digest(np.array([[3, 0], [1, 2]])) == digest(np.array([-0.0, 1, np.nan, 2, 3]))
    assert len({digest(np.array(x)) for x in ([1, 2], [1, 2, 0], [1, 2, 2], [0, 3], [-1, 2])}) == 5
