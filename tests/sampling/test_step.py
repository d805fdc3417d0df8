import copy
import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import Competence
from pymc.step_methods.state import equal_dataclass_values
from rich.progress import TextColumn
from scipy import special, stats

from pymc_saem import NlmeIMH
from pymc_saem.integrate import modes
from pymc_saem.sampling import proposals, sampler

KERNELS = ["imh", "reference", "mala", "advi"]
Y = np.array([[4.1, 3.9], [6.2, 5.8], [4.8, 5.2], [7.0, 7.5]])
QUIET = {"progressbar": False, "compute_convergence_checks": False}
MANY = 4000


def linear():
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("mean", 0, 10), 1, shape=4)
        pm.Normal("y", level[:, None], 0.5, observed=pm.Data("data", Y))
    return model


@pytest.fixture(scope="module")
def counts():
    """Many subjects with the same data. Given the shape, each rate is gamma, and its logarithm far from Gaussian."""
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", pm.HalfNormal("shape"), 1, shape=MANY), observed=np.zeros(MANY, int))
    return model


def exact(rng, shape, n=MANY):
    return {"shape_log__": np.log(shape), "rate_log__": np.log(rng.gamma(shape, 0.5, n))}


def p_value(point):
    return stats.kstest(np.exp(point["rate_log__"]), stats.gamma(np.exp(point["shape_log__"]), scale=0.5).cdf).pvalue


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_distribution_is_kept_wherever_another_step_has_put_the_population(counts, kernel):
    rng = np.random.default_rng(0)
    step = NlmeIMH(["rate"], kernel=kernel, model=counts, rng=1)
    step.step(exact(rng, 5.0))
    step.stop_tuning()
    for shape in (0.7, 30.0):
        point = start = exact(rng, shape)
        for _ in range(2):
            point = step.step(point)[0]
        assert np.mean(point["rate_log__"] != start["rate_log__"]) > 0.05
        assert p_value(point) > 1e-4


def test_a_search_that_stops_early_does_no_harm_unless_it_starts_from_the_chain(counts, monkeypatch):
    rng, step = np.random.default_rng(0), NlmeIMH(["rate"], model=counts, rng=1)
    step.step(exact(rng, 5.0))
    step.stop_tuning()
    monkeypatch.setattr(sampler, "_MOVES", 1)  # several moves from one proposal would hide most of the harm
    found = []
    for from_the_chain in (False, True):
        point = exact(rng, 0.7)

        def hasty(problem, theta, start, linearised):
            if from_the_chain:  # noqa: B023
                start = type(start)(point["rate_log__"][:, None], start.root, start.inverse)  # noqa: B023
            return modes.conditional_gaussian(problem, theta, start, linearised, steps=1)

        monkeypatch.setattr(proposals, "conditional_gaussian", hasty)
        for _ in range(20):
            point = step.step(point)[0]
        found.append(p_value(point))
    assert found[0] > 1e-4
    assert found[1] < 1e-6


def test_the_proposal_sees_neither_the_state_nor_the_history_after_tuning(counts, monkeypatch):
    rng, step, found = np.random.default_rng(0), NlmeIMH(["rate"], model=counts, rng=1), []
    step.step(exact(rng, 5.0))
    step.stop_tuning()
    frozen = step.tuned

    def spy(*arguments):
        found.append(modes.conditional_gaussian(*arguments))
        return found[-1]

    monkeypatch.setattr(proposals, "conditional_gaussian", spy)
    for shape in (2.0, 9.0, 2.0):
        step.step(exact(rng, shape))
    np.testing.assert_array_equal(found[0][0].mean, found[2][0].mean)
    np.testing.assert_array_equal(found[0][0].root, found[2][0].root)
    assert equal_dataclass_values(step.tuned, frozen)


def test_chains_come_back_from_far_out_in_a_heavy_tail(counts):
    step, point = (
        NlmeIMH(["rate"], model=counts, rng=1),
        {"shape_log__": np.log(0.7), "rate_log__": np.full(MANY, -40.0)},
    )
    step.stop_tuning()
    for _ in range(5):
        point = step.step(point)[0]
    assert p_value(point) > 1e-4


def test_subjects_with_fewer_occasions_keep_their_distribution():
    subject = np.repeat(np.arange(1000), [1, 2] * 500)
    with pm.Model():
        rate = pm.Gamma("rate", 2, 1, shape=len(subject))
        pm.Poisson("y", pm.math.zeros(1000)[subject].inc(rate), observed=np.zeros(1000, int))
        step = NlmeIMH(rng=0)
    point = {"rate_log__": np.zeros(len(subject))}
    for _ in range(10):
        point = step.step(point)[0]
    assert p_value(point | {"shape_log__": np.log(2)}) > 1e-4


@pytest.fixture(scope="module")
def sampled():
    with linear() as model:
        steps = [NlmeIMH(), pm.NUTS([model["mean"]])]
        return model, steps, pm.sample(600, tune=200, chains=2, cores=1, step=steps, random_seed=0, **QUIET)


def test_with_nuts_the_posterior_is_the_closed_form_and_every_move_is_accepted(sampled):
    posterior, accept = sampled[2]["posterior"], sampled[2]["sample_stats"]["accept"]
    assert accept.shape == (2, 600)
    assert (accept == 1).all()
    precision = np.block([[np.full((1, 1), 4.01), -np.ones((1, 4))], [-np.ones((4, 1)), 9 * np.eye(4)]])
    covariance = np.linalg.inv(precision)
    draws = np.column_stack([posterior["mean"].values.ravel(), posterior["level"].values.reshape(-1, 4)])
    z = (draws - covariance @ np.append(0, 4 * Y.sum(1))) / np.sqrt(covariance.diagonal())
    for moment in (z, z**2 - 1):
        batches = moment.reshape(30, -1, 5).mean(1)
        assert np.all(np.abs(batches.mean(0)) < 4.5 * batches.std(0, ddof=1) / np.sqrt(30))


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_processes_give_the_draws_of_one_process(context):
    with pm.Model():
        pm.Binomial("y", 7, logit_p=pm.Normal("u", -1, 4, shape=3), observed=[0, 3, 7])
        step = NlmeIMH(kernel="mala" if context == "fork" else "imh")
        alone, apart = (
            pm.sample(20, tune=20, chains=2, cores=cores, mp_ctx=context, step=step, random_seed=3, **QUIET)[
                "posterior"
            ]
            for cores in (1, 2)
        )
    np.testing.assert_array_equal(alone["u"], apart["u"])
    assert not np.array_equal(*alone["u"].values)


def test_do_and_new_data_and_the_progress_bar(monkeypatch):
    shown, render = {}, TextColumn.render

    def spy(column, task):
        text = shown[column.get_table_column().header] = render(column, task)
        return text

    monkeypatch.setattr(TextColumn, "render", spy)
    with pm.do(linear(), {"mean": 5.0}):
        step = NlmeIMH(["level"])
        for y in (Y, Y + 10, Y[:, :1]):
            pm.set_data({"data": y})
            idata = pm.sample(300, tune=0, chains=1, step=step, random_seed=0, compute_convergence_checks=False)
            precision = 1 + 4 * y.shape[1]
            error = idata["posterior"]["level"].values.mean((0, 1)) - (5 + 4 * y.sum(1)) / precision
            assert np.all(np.abs(error) < 4.5 / np.sqrt(300 * precision))
    assert shown["Accepted"].plain == "1.00"


def test_a_discrete_variable_that_another_step_moves():
    y = np.array([-1.0, 0.3, 2.0])
    with pm.Model():
        z = pm.Bernoulli("z", 0.4, shape=3)
        pm.Normal("y", pm.Normal("x", 1.5 * z, 1, shape=3), 1, observed=y)
        idata = pm.sample(3000, tune=50, chains=1, step=NlmeIMH(["x"]), random_seed=0, **QUIET)
    batches = idata["posterior"]["z"].values.reshape(30, -1, 3).mean(1)
    expected = special.expit(special.logit(0.4) + (y**2 - (y - 1.5) ** 2) / 4)
    assert np.all(np.abs(batches.mean(0) - expected) < 4.5 * batches.std(0, ddof=1) / np.sqrt(30))


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_sampling_state_and_a_pickle_resume_a_chain(kernel):
    with pm.Model() as model:
        pm.Binomial("y", 7, logit_p=pm.Normal("u", pm.Normal("mean"), 4, shape=3), observed=[0, 3, 7])

    def run(step):
        point = {"u": np.zeros(3)}
        for k in range(12):
            point = step.step(point | {"mean": np.array(np.sin(k))})[0]
        return point["u"]

    step, other = (NlmeIMH(kernel=kernel, model=model, rng=seed) for seed in (0, 1))
    run(step)
    state, pickled = step.sampling_state, cloudpickle.loads(cloudpickle.dumps(step))
    kept, expected = copy.deepcopy(state), run(step)
    assert equal_dataclass_values(state, kept)
    assert not equal_dataclass_values(state, step.sampling_state)
    other.sampling_state = state
    np.testing.assert_array_equal(run(other), expected)
    np.testing.assert_array_equal(run(pickled), expected)


def test_competence_and_bad_arguments():
    with linear() as model:
        assert NlmeIMH.competence(model["level"], True) == Competence.COMPATIBLE
        assert NlmeIMH.competence(model["mean"], True) == Competence.INCOMPATIBLE
        for name in ("proposal", "kernel", "backend"):
            with pytest.raises(ValueError, match=f"{name} must be one of"):
                NlmeIMH(**{name: "best"})


def test_importing_leaves_pymcs_choice_of_steps_alone():
    check = (
        "import pymc as pm; before = list(pm.step_methods.STEP_METHODS); import pymc_saem; pymc_saem.NlmeIMH; "
        "assert pm.step_methods.STEP_METHODS == before"
    )
    subprocess.run([sys.executable, "-c", check], check=True)
