"""A result in the hands of ArviZ and PyMC."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

from pymc_saem.model.compat import PYMC_5, result_groups

UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 0, "progressbar": False}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_summary_and_rhat(one_way):
    idata, exact = one_way.fitted(), one_way.exact()
    table = az.summary(idata, var_names=["beta", "level"], round_to=5)
    assert table.loc["beta[x]", "mean"] == pytest.approx(exact["beta"][1], abs=4 * exact["error"] / np.sqrt(1000))
    assert table.loc["beta[x]", "sd"] == pytest.approx(exact["error"], rel=0.1)
    assert "level[s3]" in table.index
    assert float(az.rhat(result_groups(idata)["conditional"])["level"].max()) < 1.03


def test_trace_plots(one_way):
    idata = one_way.fitted()
    az.plot_trace(idata, var_names=["omega"])
    az.plot_trace(idata["saem_trace"]) if PYMC_5 else az.plot_trace(idata, group="saem_trace")
    drawn = [line.get_ydata() for axes in plt.gcf().axes for line in axes.lines]
    assert any(np.array_equal(y, idata["saem_trace"]["sigma"][0]) for y in drawn)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::RuntimeWarning")
def test_forest_beside_nuts(one_way):
    with one_way.model():
        step = pm.NUTS(max_treedepth=3, early_max_treedepth=3, compile_kwargs=UNCOMPILED["compile_kwargs"])
        nuts = pm.sample(15, tune=10, chains=1, step=step, compute_convergence_checks=False, **UNCOMPILED)
    fits, options = {"SAEM": one_way.fitted(), "NUTS": nuts}, {"var_names": ["beta"], "combined": True}
    if PYMC_5:
        az.plot_forest(list(fits.values()), model_names=list(fits), **options)
    else:
        # ArviZ 1 pads the result that has fewer draws with NaN, and by default then leaves it out.
        az.plot_forest(fits, stats={k: {"skipna": True} for k in ("trunk", "twig", "point_estimate")}, **options)
    marks = [x for axes in plt.gcf().axes for x in axes.collections]
    points = [line.get_xdata()[0] for axes in plt.gcf().axes for line in axes.lines]
    points += [x for mark in marks for x in mark.get_offsets()[:, 0]]
    for idata in fits.values():
        beta = idata["posterior"]["beta"].values[..., 0]
        assert np.isclose(points, beta.mean()).any() or np.isclose(points, np.median(beta)).any()


def test_posterior_predictive(one_way):
    idata = one_way.fitted().copy()
    pm.sample_posterior_predictive(idata, one_way.model(), extend_inferencedata=True, **UNCOMPILED)
    y, posterior = idata["posterior_predictive"]["y"].values, idata["posterior"]
    z = (y - posterior["level"].values[..., None]) / posterior["sigma"].values[..., None, None]
    assert y.shape == (4, 250, 24, 4) and abs(z.mean()) < 0.015 and abs(z.std() - 1) < 0.015
