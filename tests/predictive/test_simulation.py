import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_saem
from pymc_saem.model.reading import Reading
from pymc_saem.predictive import batches
from pymc_saem.predictive.distributions import Distribution
from pymc_saem.predictive.forward import Forward
from pymc_saem.predictive.simulation import Simulator


def mixed(*parts):
    return lambda y: sum(weight * distribution.cdf(y) for weight, distribution in parts)


# Each distribution at u = 2, with SciPy's distribution function and mean.
DISTRIBUTIONS = {
    "student": (lambda u: pm.StudentT.dist(5, mu=u, sigma=3), stats.t(5, 2, 3).cdf, 2),
    "gamma": (lambda u: pm.Gamma.dist(u, 4), stats.gamma(2, scale=0.25).cdf, 0.5),
    "weibull": (lambda u: pm.Weibull.dist(1.5, u), (w := stats.weibull_min(1.5, scale=2)).cdf, w.mean()),
    "lognormal": (lambda u: pm.LogNormal.dist(u, 0.5), stats.lognorm(0.5, scale=np.exp(2)).cdf, np.exp(2)),
    "counts": (lambda u: pm.NegativeBinomial.dist(mu=u, alpha=3), stats.nbinom(3, 0.6).cdf, 2),
    "ordinal": (
        lambda u: pm.OrderedLogistic.dist(u, np.array([1.0, 3.0])),
        lambda y: stats.logistic(2).cdf(np.array([1, 3, np.inf])[np.asarray(y, int)]),
        1,
    ),
    "truncated": (
        lambda u: pm.Truncated.dist(pm.Exponential.dist(u), lower=1),
        stats.expon(1, 0.5).cdf,
        1.5,
    ),
    "truncated_normal": (
        lambda u: pm.TruncatedNormal.dist(u, 0.5, lower=4),
        (far := stats.truncnorm(4, np.inf, 2, 0.5)).cdf,
        far.mean(),
    ),
    "mixture": (
        lambda u: pm.NormalMixture.dist([0.25, 0.75], pt.stack([-u, u], -1), 1),
        mixed((0.25, stats.norm(-2)), (0.75, stats.norm(2))),
        1,
    ),
    "derived": (
        lambda u: pm.CustomDist.dist(u, dist=lambda u, size: pt.exp(pm.Normal.dist(u, 0.1, size=size)), size=100),
        (w := stats.lognorm(0.1, scale=np.exp(2))).cdf,
        w.mean(),
    ),
    # PyMC has no distribution function for these two, so theirs comes from 1,000 draws.
    "custom_dist": (
        lambda u: pm.CustomDist.dist(u, dist=lambda u, size: u + pm.Exponential.dist(1, size=size), size=100),
        stats.expon(2).cdf,
        3,
    ),
    "custom_random": (
        lambda u: pm.CustomDist.dist(u, random=lambda u, rng, size: rng.uniform(0, u, size)),
        stats.uniform(0, 2).cdf,
        1,
    ),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_each_kind_of_distribution_has_its_draws_mean_and_distribution_function(name):
    build, cdf, mean = DISTRIBUTIONS[name]
    with pm.Model() as model:
        model.register_rv(build(pm.Flat("u") * np.ones(100)), "y", observed=np.ones(100))
    forward = Forward(model, {"u": np.array(2.0)}, ["y"])
    drawn = forward.simulate({}, 40, np.random.default_rng(0))["y"]
    points = np.quantile(drawn, np.linspace(0.1, 0.9, 100), method="lower")
    assert len(np.unique(drawn, axis=0)) == 40
    assert (drawn.reshape(-1, 1) <= points).mean(0) == pytest.approx(cdf(points), abs=0.031)  # Kolmogorov's 0.1% point
    distribution = Distribution(forward, "y")
    assert distribution.centre(forward.population).mean() == pytest.approx(
        mean, rel=1e-6 if distribution.has_formula else 0.01
    )
    scores = distribution.normal_score(forward.population, points.astype(float))
    assert stats.norm.cdf(scores) == pytest.approx(cdf(points), abs=0.06 if name.startswith("custom") else 1e-6)


def test_replicates_have_the_marginal_moments(line):
    drawn = pymc_saem.simulate(line.idata, line.model, n=4000, random_seed=0)
    assert drawn["b"].dims == ("replicate", "subject", "effect")
    own = max(line.exact(line.data, line.idata), key=lambda own: len(own.r))
    white = (drawn["y"].values[:, own.rows] - own.X @ line.estimate.mu) @ np.linalg.inv(np.linalg.cholesky(own.V)).T
    assert white.mean(0) == pytest.approx(0, abs=0.06)
    assert np.cov(white.T) == pytest.approx(np.eye(len(own.r)), abs=0.09)


def test_uncertainty_adds_the_variance_of_the_estimates(line):
    drawn = pymc_saem.simulate(line.idata, line.model, n=1000, uncertainty=True, var_names="b", random_seed=0)
    expected = line.estimate.omega**2 / 30 + line.idata["std_error"]["mu"].values ** 2
    assert drawn["b"].mean("subject").var("replicate").values == pytest.approx(expected, rel=0.2)


def test_the_workers_do_not_change_the_result(line):
    distributed = pytest.importorskip("distributed")

    def run(**keywords):
        return pymc_saem.simulate(line.idata, line.model, n=2100, progressbar=False, **keywords)

    one = run(random_seed=3, cores=1)
    assert one.identical(run(random_seed=3, cores=2)) and not one.identical(run(random_seed=4))
    with distributed.Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0") as client:
        assert one.identical(run(random_seed=3, client=client))


def test_gamma_effects_missing_values_and_an_outcome_that_feeds_another():
    y = np.ones((50, 2))
    y[0, 1] = np.nan
    with pm.Model() as model:
        u = pm.Gamma("u", pm.HalfFlat("shape"), 1, shape=50)
        first = pm.Censored("first", pm.Normal.dist(u, 1), lower=2, upper=None, observed=np.full(50, 3.0))
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("second", first[:, None], 1e-3, observed=y)
    reading = Reading(model, backend="numpy")
    drawn = Simulator(reading)(np.log([9.0]), 200, np.random.default_rng(0))
    assert drawn["first"].min() == 2 and drawn["first"].mean() == pytest.approx(9, abs=0.12)
    assert drawn["second_observed"] == pytest.approx(np.delete(np.repeat(drawn["first"], 2, 1), 1, 1), abs=0.01)
    copy = cloudpickle.loads(cloudpickle.dumps(Simulator(reading)))
    assert np.array_equal(copy(np.log([9.0]), 200, np.random.default_rng(0))["first"], drawn["first"])


def test_refusals(line, monkeypatch):
    with pytest.raises(pymc_saem.ModelError, match="Did you mean 'sigma'"):
        pymc_saem.simulate(line.idata, line.model, var_names="sigm")
    with pytest.raises(TypeError, match=r"result of pymc\_saem.fit"):
        pymc_saem.simulate(line.model)
    with line.build(line.data) as model:
        pm.Normal("other", pm.Normal("drift"), 1, observed=[1.0])
    with pytest.raises(pymc_saem.ModelError, match="no estimate of drift"):
        pymc_saem.simulate(line.idata, model)
    with line.build(line.data) as model:
        pm.Potential("penalty", -(model["b"] ** 2))
    with pytest.warns(UserWarning, match="ignores the Potential penalty"):
        pymc_saem.simulate(line.idata, model)
    monkeypatch.setattr(batches, "MAX_VALUES", 1000)
    with pytest.raises(ValueError, match="limit is 1,000"):
        pymc_saem.simulate(line.idata, line.model, n=100)


def test_random_effects_from_a_mixture():
    with pm.Model(coords={"subject": range(50)}) as model:
        u = pm.NormalMixture("u", [0.2, 0.8], pt.stack([0.0, pm.Flat("far")]), 0.1, dims="subject")
        pm.Normal("y", u, 0.1, observed=np.zeros(50))
    y = Simulator(Reading(model, backend="numpy"))(np.array([10.0]), 80, np.random.default_rng(0))["y"]
    assert (y > 5).mean() == pytest.approx(0.8, abs=0.02) and y[y > 5].std() == pytest.approx(0.02**0.5, rel=0.05)
