"""Whatever labels and names PyMC takes, the numbers are those that plain ones give, also after saving."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_saem
from pymc_saem import plots
from pymc_saem.diagnostics.binning import strata
from pymc_saem.diagnostics.columns import Column
from pymc_saem.model.coords import label_array

N = 6
RNG = np.random.default_rng(0)
Y = RNG.normal(10 + 2 * np.arange(N)[:, None] + [0, 1, 2], 0.4)
LABELS = {
    "tuples": [("north" if k % 2 else "south", k) for k in range(N)],
    "intervals": pd.interval_range(0, N),
    "intervals of time": pd.interval_range(pd.Timestamp("2020-01-01"), periods=N),
    "timestamps": pd.date_range("2020-01-01", periods=N, tz="Europe/Paris"),
    "mixed": [1, "1", 2.5, ("a", 1), pd.Timestamp("2020-01-01"), frozenset("b")],
}
NAMES = [
    ("draw", "chain", "statistic", "status", "parameter"),
    ("replicate", "statistic", "chain", "parameter", "quantity"),
    ("chain", "draw", "y", "statistic", "replicate"),
]


def build(labels, names=("u", "beta", "y", "subject", "visit"), rows=slice(None)):
    effect, coefficient, outcome, subject, visit = names
    with pm.Model(coords={subject: list(labels)[rows], visit: list(labels)[:3]}) as model:
        beta = pm.Normal(coefficient, 10, dims=visit)
        u = pm.Normal(effect, 0, pm.HalfNormal("omega", 3), dims=subject)
        pm.Normal(outcome, u[:, None] + beta, pm.HalfNormal("sigma"), observed=Y[rows], dims=(subject, visit))
    return model


@pytest.fixture(scope="module")
def plain(fit):
    model = build(range(N))
    return pymc_saem.residuals(fit(model), model, n=20)


@pytest.mark.parametrize("kind", LABELS)
def test_labels(kind, plain, fit, tmp_path):
    labels = list(LABELS[kind])
    if kind == "mixed":
        assert len(strata(Column("by", label_array(labels)), N)) == N
        labels[1] = "one"  # in a file, "1" would be the same label as 1
    model = build(labels)
    pymc_saem.save(fit(model), tmp_path / "fit.nc")
    idata = pymc_saem.load(tmp_path / "fit.nc")
    table = pymc_saem.residuals(idata, model, n=20)
    assert table["subject"].tolist()[::3] == labels
    assert table["IPRED"].to_numpy() == pytest.approx(plain["IPRED"].to_numpy())
    backwards = pymc_saem.predict(idata, build(labels, rows=slice(None, None, -1)), n=10)["y"]
    assert backwards.values[0, ::-1].ravel() == pytest.approx(plain["IPRED"].to_numpy(), abs=1e-3)
    assert pymc_saem.approximations(idata, model).std_errors.notna().all(axis=None)
    for subjects in (labels[3], [labels[3]]):
        [ax] = plots.individual_fits(idata, model, x=[0, 1, 2], subjects=subjects).axes
        assert ax.collections[0].get_offsets()[:, 1].tolist() == Y[3].tolist()
    assert len(plots.vpc(idata, model, by="subject", n=20).axes) == N
    by_label = pd.Series(np.arange(N) == 0, pd.Index(labels, tupleize_cols=False))[::-1]
    [ax] = plots.covariates(idata, model, covariates={"first": by_label}).axes
    assert ax.lines[-3].get_ydata()[0] < -0.5  # the median of the last box, which is the first subject's
    records = {"subject": labels, "time": Y[:, 0], "event": np.ones(N)}
    assert plots.survival(idata, model, observed=records, simulator=lambda values, rng: records, n=20).axes


@pytest.mark.parametrize("names", NAMES, ids="-".join)
def test_names_that_results_use_too(names, plain, fit):
    model = build(LABELS["tuples"], names)
    idata = fit(model)
    predicted = pymc_saem.predict(idata, model, uncertainty=True, n=10)[names[2]]
    assert predicted.values[0].ravel() == pytest.approx(plain["IPRED"].to_numpy(), abs=1e-3)
    assert pymc_saem.simulate(idata, model, n=2, uncertainty=True)[names[2]].shape == (2, *Y.shape)
    assert pymc_saem.residuals(idata, model, n=20)["CWRES"].to_numpy() == pytest.approx(plain["CWRES"].to_numpy())
    assert len(plots.convergence(idata).axes) == 5 and len(plots.random_effects(idata, model).axes) == 1


def test_the_report_has_every_part(fit, tmp_path):
    model = build(LABELS["mixed"], NAMES[0])
    path = pymc_saem.report(fit(model), tmp_path / "fit.html", model, covariates=["status"], n=20)
    assert "Not shown" not in path.read_text(encoding="utf-8")
