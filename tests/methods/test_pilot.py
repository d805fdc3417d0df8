import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_saem
from pymc_saem.core.shards import split
from pymc_saem.methods.interface import Start
from pymc_saem.methods.saem.method import Saem
from pymc_saem.model.reading import Reading
from tests.methods.test_answers import fit

N, VISITS = 600, 4
RARE = np.arange(N) < 3  # a pilot of 64 seldom has any of them
_rng = np.random.default_rng(0)
Y = (20 + 4 * RARE + 2 * _rng.normal(size=N))[:, None] + _rng.normal(size=(N, VISITS))


def one_way(limit=None):
    with pm.Model() as model:
        mean = pm.Normal("mu", 5, 10)
        u = pm.Normal("u", mean + pm.Flat("beta") * RARE, pm.HalfNormal("omega", 10), shape=N)
        pm.Normal("y", u[:, None], pm.HalfNormal("sigma", 5), observed=Y)
        if limit is not None:
            pm.Potential("limit", pm.math.where(mean + 0 * u < limit, 0, -np.inf))
    return model


def exact():
    means = Y.mean(1)
    fitted = np.where(RARE, means[RARE].mean(), means[~RARE].mean())
    within = Y.var(1, ddof=1).mean()
    between = np.mean((means - fitted) ** 2) - within / VISITS
    return {"mu": fitted[-1], "beta": fitted[0] - fitted[-1], "omega": between**0.5, "sigma": within**0.5}


@pytest.mark.parametrize("options", [{}, {"method": "saem"}, {"refine": False}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_a_piloted_fit_is_that_of_all_subjects(seed, options):
    idata = pymc_saem.fit(one_way(), random_seed=seed, draws=0, progressbar=False, **options)
    trace = idata["saem_trace"]
    assert 0 < trace.attrs["pilot"] < trace.attrs["exploration"] and float(trace["mu"][0, 0]) == 5
    for name, value in exact().items():
        assert abs(float(idata["estimate"][name]) - value) < 0.05 * float(idata["std_error"][name]), name


@pytest.mark.parametrize("options", [{"initvals": exact()}, {"schedule": pymc_saem.Schedule(exploration=20)}])
def test_a_good_start_and_a_set_schedule_have_no_pilot(options):
    assert fit(one_way(), draws=0, **options)["saem_trace"].attrs["pilot"] == 0


def test_a_pilot_that_ends_where_another_subject_has_no_density_is_dropped():
    def begun(limit):
        problem, seed = Reading(one_way(np.append(limit, np.full(N - 1, 100)))).problem, np.random.SeedSequence(0)
        run, shards = Saem().begin(problem, Start(seed), split(problem, seed))
        return run.phases.history, shards.map(lambda state: state)

    assert begun(100)[0].piloted
    history, parts = begun(10)
    assert history.iterations == 0 and all(np.isfinite(part.chains.log_density).all() for part in parts)


@pytest.mark.parametrize("away", [0.3, 0.5, 0.8, 3])
def test_the_last_step_of_a_very_large_study_lands_on_the_optimum(away):
    """Poisson counts with a gamma rate are negative binomial. The fit starts ``away`` standard errors from its top."""
    n = 40_000
    rng = np.random.default_rng(1)
    counts = rng.poisson(rng.gamma(6, 2, n))

    def deviance(shape):
        return -stats.nbinom.logpmf(counts, shape, shape / (shape + counts.mean())).sum()

    best = optimize.minimize_scalar(deviance, bounds=(3, 12), options={"xatol": 1e-8}).x
    error = 0.01 / np.sqrt(deviance(best + 0.01) - 2 * deviance(best) + deviance(best - 0.01))
    with pm.Model() as model:
        shape, mean = pm.HalfFlat("shape"), pm.HalfFlat("mean")
        pm.Poisson("y", pm.Gamma("rate", shape, shape / mean, shape=n), observed=counts)
    initvals = {"shape": best + away * error, "mean": counts.mean()}
    idata = fit(model, initvals=initvals, schedule=pymc_saem.Schedule(exploration=0, smoothing=0), draws=0)
    assert float(idata["estimate"]["shape"]) == pytest.approx(best, abs=0.06 * error)
    assert float(idata["std_error"]["shape"]) == pytest.approx(error, rel=0.04)


def test_a_large_study_with_every_parameter_fixed():
    values = {"mu": 20, "beta": 4, "omega": 2, "sigma": 1}
    right = stats.multivariate_normal(np.zeros(VISITS), 4 + np.eye(VISITS)).logpdf(Y - (20 + 4 * RARE)[:, None]).sum()
    assert float(fit(one_way(), fixed=values, draws=0)["fit"]["log_likelihood"]) == pytest.approx(right, abs=0.01)
