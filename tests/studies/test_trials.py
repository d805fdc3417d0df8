import numpy as np
import pymc as pm
import pytest
from scipy.stats import chi2

import pymc_saem
from pymc_saem import ModelError
from pymc_saem.studies.base import Base


@pytest.fixture
def data_sets(monkeypatch):
    """The simulated observations, once for each model that is fitted to them."""
    seen, read = [], Base.read

    def spy(self, initvals, **changes):
        seen.extend(x.reshape(-1, 4) for x in changes.get("observed", {}).values())
        return read(self, initvals, **changes)

    monkeypatch.setattr(Base, "read", spy)
    return seen


def test_the_tables_equal_closed_forms_on_a_new_design(base, layout, quiet, data_sets):
    design, n = layout.model(np.zeros((40, 4))), 24
    study = pymc_saem.simulation_study(
        base.idata, design, n=n, truth={"mean": 0.5}, reduced={"mean": 0}, ci_prob=0.6, alpha=0.3, **quiet
    )
    full, null = np.array(data_sets[::4]), np.array(data_sets[2::4])
    assert full.shape == (n, 40, 4)
    assert abs(full.mean() - 0.5) < 0.25 and abs(null.mean()) < 0.25  # four standard errors

    truth = np.array([0.5, float(base.idata["estimate"]["omega"]), float(base.idata["estimate"]["sigma"])])
    misses, table = np.array([layout.estimates(y) for y in full]) - truth, study.summary
    np.testing.assert_allclose(table["truth"], truth)
    np.testing.assert_allclose(table["bias"], misses.mean(0), atol=0.003)
    np.testing.assert_allclose(table["rmse"], np.sqrt(np.square(misses).mean(0)), rtol=0.01)
    errors = full.mean(2).std(1) / np.sqrt(40)
    np.testing.assert_allclose(study.std_errors["mean"], errors, rtol=0.03)
    covered = np.square(misses[:, 0] / study.std_errors["mean"]) < chi2.ppf(0.6, 1)
    assert table.loc["mean", "coverage"] == pytest.approx(covered.mean())

    for row, column, data in (("power", "full", full), ("type_I_error", "reduced", null)):
        exact = 40 * np.log1p(data.mean((1, 2)) ** 2 / data.mean(2).var(1))
        np.testing.assert_allclose(study.statistics[column], exact, atol=0.1)
        assert study.tests.loc[row, "rate"] == pytest.approx((study.statistics[column] > chi2.ppf(0.7, 1)).mean())
    assert "48 data sets, 0 failed" in repr(study)


def test_a_variance_is_tested_against_the_mixture(base, layout, quiet, data_sets):
    study = pymc_saem.simulation_study(*base.args, n=8, reduced={"omega": 0}, alpha=0.4, **quiet)
    null = data_sets[2::4]
    exact = [layout.deviance(y, y.mean(), 0, y.std()) - layout.deviance(y, *layout.estimates(y)) for y in null]
    np.testing.assert_allclose(study.statistics["reduced"], exact, atol=0.1)
    assert study.tests["rate"].tolist() == [(study.statistics["reduced"] > chi2.ppf(0.2, 1)).mean(), 1]


def test_a_pair_of_models(base, quiet, data_sets):
    with pm.Model() as smaller:
        level = pm.Normal("level", 9.5, pm.HalfNormal("tau", 1), shape=24)
        pm.Normal("y", level[np.repeat(np.arange(24), 4)], pm.HalfNormal("s", 1), observed=base.y.ravel())
    pair = pymc_saem.fit(smaller, random_seed=0, draws=0, progressbar=False), smaller
    study = pymc_saem.simulation_study(*base.args, n=3, reduced=pair, **quiet)
    exact = [24 * np.log1p((y.mean() - 9.5) ** 2 / y.mean(1).var()) for y in data_sets[::2]]
    np.testing.assert_allclose(study.statistics.to_numpy().ravel(), exact, atol=0.1)
    with pytest.raises(ModelError, match="larger fit first"):
        pymc_saem.simulation_study(*pair, reduced=base.args, **quiet)


def test_bad_arguments(base, layout, quiet):
    with pytest.raises(ModelError, match="truth names 'means'"):
        pymc_saem.simulation_study(*base.args, truth={"means": 1}, **quiet)
    with pytest.raises(TypeError, match="the pair"):
        pymc_saem.simulation_study(*base.args, reduced=base.idata, **quiet)
    with pytest.raises(ModelError, match="same variables and rows"):
        pymc_saem.simulation_study(*base.args, reduced=layout.fitted(base.y[:9], fixed={"mean": 9}).args, **quiet)
