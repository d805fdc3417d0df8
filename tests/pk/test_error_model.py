"""The densities of the error models, against SciPy."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from scipy import stats

from pymc_saem import DataError, ModelError, pk
from pymc_saem.model.reading import Reading
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer
from tests.pk.reference import read

TABLE = "ID,TIME,DV,CENS,LIMIT / 1,1,4,0,. / 1,2,2,1,. / 1,3,2,1,1 / 2,1,9,-1,. / 2,2,90,-1,91 / 2,3,2,1,0 / 2,4,3,0,1"
F = np.array([4.5, 2.5, 1.8, 8, 7, 1, 3.3])


@pytest.mark.parametrize(
    ("scales", "distribution"),
    [
        ({"additive": 0.5}, stats.norm(F, 0.5)),
        ({"proportional": 0.2}, stats.norm(F, 0.2 * F)),
        ({"additive": [0.5, 1], "proportional": 0.2}, stats.norm(F, np.hypot([0.5] * 3 + [1] * 4, 0.2 * F))),
        ({"exponential": 0.3}, stats.lognorm(0.3, scale=F)),
    ],
)
def test_every_kind_of_row(scales, distribution):
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Flat("mean"), shape=2)
        events = read(TABLE)
        pk.error_model("y", events, F + effect[events.observation_subject], **scales)
    low, high = distribution.logsf(90)[4], distribution.logsf(91)[4]
    expected = (
        distribution.logpdf(4)[0]
        + distribution.logcdf(2)[1]
        + np.log(distribution.cdf(2)[2] - distribution.cdf(1)[2])
        + distribution.logsf(9)[3]
    )
    expected += (
        low
        + np.log1p(-np.exp(high - low))
        + np.log(distribution.cdf(2)[5] - distribution.cdf(0)[5])
        + distribution.logpdf(3)[6]
    )
    expected += 2 * stats.norm.logpdf(0)
    problem = Reading(model).problem
    found = problem.evaluate("gradient", np.zeros(1), np.zeros((2, 1, 1)))[:, :, 0]
    assert found[:, 0].sum() == pytest.approx(expected, rel=1e-10)
    graph, at = model.logp(), {x: np.zeros(x.type.shape) for x in model.value_vars}
    # PyMC 5's own distribution functions take the square root of 2 in single precision.
    roots = [x for x in ancestors([graph]) if getattr(x, "dtype", None) == "float32" and x.owner and x.ndim]
    roots = [x for x in roots if np.allclose(Tracer(Tape(), at)(x), np.sqrt(2))]
    graph = clone_replace(graph, {x: pt.constant([np.sqrt(2)]) for x in roots}, rebuild_strict=False)
    logp, slope = map(Tracer(Tape(), at), [graph, pytensor.grad(graph, model.rvs_to_values[effect])])
    assert logp == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(slope, found[:, 1], rtol=1e-7)


def test_endpoints_are_ordinary_variables():
    events = read("ID,TIME,DV,DVID / 1,1,4,cp / 1,1,90,pca / 1,2,<2,cp / 1,3,1,cp / 1,3,70,pca")
    with pm.Model() as model:
        cp = pk.error_model("cp", events, np.ones(5), exponential=0.1, endpoint="cp")
        pca = pk.error_model("pca", events, np.ones(5), additive=1, endpoint="pca")
    assert [type(y.owner.op).__name__ for y in (cp, pca)] == ["CensoredRV", "NormalRV"]
    assert model.coords == {"cp_observation": (0, 2, 3), "pca_observation": (1, 4)}
    assert model.rvs_to_values[pca].data.tolist() == [90, 70]
    # The assay's limit holds in simulations for every row, unless a measurement lies below it.
    assert cp.owner.inputs[1].data.tolist() == [2, 2, -np.inf]


def test_a_table_without_values_gives_a_variable_to_simulate():
    with pm.Model() as model:
        y = pk.error_model("y", read("ID,TIME / 1,1 / 1,2"), [1, 2], additive=1)
    assert model.free_RVs == [y]


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"additive": None}, ModelError, "needs additive="),
        ({"exponential": 1}, ModelError, "exponential= alone"),
        ({"additive": -1}, ModelError, "standard deviation"),
        ({"additive": [1, 1]}, ModelError, "additive has shape"),
        ({"prediction": [1, 1]}, ModelError, "has 3 observations"),
        ({"endpoint": None}, ModelError, r"endpoints are \[1, 2\]"),
        ({"endpoint": "1"}, ModelError, r"endpoints are \[1, 2\]"),
        ({"additive": None, "exponential": 1}, DataError, "line 4, column DV: exponential error needs a positive"),
    ],
)
def test_refusals(given, error, message):
    events = read("ID,TIME,DV,DVID / 1,1,4,1 / 1,1,90,2 / 1,2,0,1")
    with pm.Model(), pytest.raises(error, match=message):
        pk.error_model("y", events, **{"prediction": np.ones(3), "additive": 1, "endpoint": 1} | given)


@pytest.mark.parametrize(
    ("rows", "lower"),
    [
        ("DV,LLOQ / 1,1,4,2 / 1,2,3,1", [2, 1]),  # although no value is below them
        ("DV,LLOQ / 1,1,<2,. / 1,2,2,.", [2, 2]),  # a value measured at the limit
        ("DV,CENS,LIMIT / 1,1,2,1,0 / 1,2,5,0,.", [2, 2]),
    ],
)
def test_pymcs_own_simulations_are_censored_in_every_row(rows, lower):
    with pm.Model() as model:
        pk.error_model("y", read(f"ID,TIME,{rows}"), np.full(2, 0.5), additive=0.01)
    drawn = np.concatenate(pm.draw(model.observed_RVs, random_seed=0, mode="FAST_COMPILE"))
    assert drawn == pytest.approx(lower, rel=1e-5)


def test_a_value_measured_at_the_limit_has_its_density():
    with pm.Model() as model:
        pk.error_model("y", read("ID,TIME,DV / 1,1,<2 / 1,2,2"), np.ones(2), additive=0.5)
    assert Tracer(Tape())(model.logp()) == pytest.approx(stats.norm.logcdf(2) + stats.norm.logpdf(2, 1, 0.5))
