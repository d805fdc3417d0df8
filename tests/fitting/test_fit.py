"""What a fit promises beyond its estimates."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from pytensor.compile import FunctionMaker
from scipy import stats

import pymc_saem
from pymc_saem import Schedule
from pymc_saem.core.shards import split
from pymc_saem.model.compat import result_groups
from pymc_saem.model.reading import Reading
from tests import problems
from tests.idioms import IDIOMS, LINEAR, ROWS, N, T
from tests.methods.test_answers import fit


def test_one_seed_gives_one_result_on_any_number_of_cores():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        u = pm.Normal("u", pm.Flat("mu"), pm.HalfFlat("omega"), shape=10_400)
        pm.Poisson(
            "y", pm.math.exp(u)[:, None], observed=rng.poisson(np.exp(rng.normal(size=(10_400, 1))), (10_400, 3))
        )
    assert len(split(Reading(model).problem, np.random.SeedSequence(0))) > 2
    one, three = (result_groups(fit(model, cores=cores)) for cores in (1, 3))
    for name, group in one.items():
        assert group.equals(three[name]), name
    other = pymc_saem.fit(model, random_seed=1, progressbar=False)
    assert other["estimate"]["mu"] != one["estimate"]["mu"]


def test_a_fit_without_a_seed_records_one_that_repeats_it():
    first = pymc_saem.fit(IDIOMS["binomial"](), progressbar=False)
    again = pymc_saem.fit(IDIOMS["binomial"](), random_seed=int(first["fit"].attrs["random_seed"]), progressbar=False)
    assert first["estimate"]["mu_u"] == again["estimate"]["mu_u"]


def test_the_model_is_left_as_it_was():
    model = IDIOMS["covariates_in_data"]()

    def described():
        return model.str_repr(), list(model.named_vars), dict(model.rvs_to_initial_values), dict(model.coords)

    before = described()
    with model:
        idata = pymc_saem.fit(fixed={"beta": 0}, initvals={"sigma": 0.3}, progressbar=False)
    assert described() == before
    assert set(idata["constant_data"].data_vars) == {"index", "weight", "time"}
    assert list(idata["individual"]["rate"].coords["subject"].values) == [f"s{k}" for k in range(N)]


def test_new_data_in_the_same_model():
    model = IDIOMS["covariates_in_data"]()
    first = fit(model)
    pm.set_data({"log_y": model["log_y"].get_value() + 1}, model=model)
    ratio = fit(model)["estimate"]["amplitude_pop"] / first["estimate"]["amplitude_pop"]
    assert float(ratio) == pytest.approx(np.e, rel=0.005)


def test_an_earlier_fit_is_a_start():
    first = fit(problems.orange())
    again = fit(problems.orange(), initvals=first)
    assert again["saem_trace"]["beta1"][0, 0] == first["estimate"]["beta1"]
    assert again["fit"]["iterations"] < first["fit"]["iterations"]


@pytest.mark.parametrize(("name", "effect"), [("wide", "u"), ("design_matrix", "z")])
def test_individual_and_conditional_laws_of_a_linear_model(name, effect):
    idata = fit(IDIOMS[name](), chains=3, draws=700)
    estimate = {key: x.values for key, x in idata["estimate"].data_vars.items()}
    mu, slope, omega = (
        (*estimate["beta"], estimate["omega"]) if effect == "z" else (estimate[k] for k in ("mu_u", "slope", "omega_u"))
    )
    residual = (LINEAR - mu - slope * T).reshape(N, ROWS).sum(1)
    variance = 1 / (ROWS / estimate["sigma"] ** 2 + 1 / omega**2)
    mean, sd = variance * residual / estimate["sigma"] ** 2, np.sqrt(variance)
    mean, sd = (mean / omega, sd / omega) if effect == "z" else (mu + mean, sd)
    np.testing.assert_allclose(idata["individual"][effect], [mean, mean, np.full(N, sd)], atol=2e-3 * sd)
    draws = idata["conditional"][effect].values
    assert draws.shape == (3, 700, N)
    assert stats.kstest(((draws[:, ::5] - mean) / sd).ravel(), "norm").pvalue > 1e-3

    # Each posterior draw of an effect follows its conditional law at that draw's own parameters.
    if effect == "u":
        at = {key: idata["posterior"][key].values[..., None] for key in ("mu_u", "omega_u", "slope", "sigma")}
        variance = 1 / (ROWS / at["sigma"] ** 2 + 1 / at["omega_u"] ** 2)
        residual = LINEAR.reshape(N, ROWS).sum(1) - ROWS * at["mu_u"] - at["slope"] * T[:ROWS].sum()
        z = (idata["posterior"]["u"].values - at["mu_u"] - variance * residual / at["sigma"] ** 2) / np.sqrt(variance)
        assert stats.kstest(z[:, ::5].ravel(), "norm").pvalue > 1e-3
        assert at["slope"].std() == pytest.approx(float(idata["std_error"]["slope"]), rel=0.06)


@pytest.mark.parametrize("proposal", ["linearised", "laplace"])
def test_every_move_is_accepted_on_a_linear_gaussian_model(proposal):
    schedule = Schedule(exploration=20, smoothing=20, kernels=("imh",), proposal=proposal)
    trace = fit(IDIOMS["cholesky_noncentred"](), schedule=schedule)["saem_trace"]
    assert (trace["acceptance_imh"] == 1).all()


def test_a_set_schedule_is_followed():
    schedule = Schedule(exploration=15, smoothing=10, step_exponent=0.7, averaging=False)
    idata = fit(problems.orange(), schedule=schedule, refine=False)
    np.testing.assert_allclose(idata["saem_trace"]["step_size"][0, 1:], [*[1] * 15, *np.arange(1, 11) ** -0.7])
    assert idata["estimate"]["beta1"] == idata["saem_trace"]["beta1"][0, -1]


def test_annealing_slows_the_fall_of_a_variance():
    trace = fit(IDIOMS["wide"](), initvals={"omega_u": 50}, schedule=Schedule(annealing=0.9))["saem_trace"]
    variance = trace["omega_u"].values[0, :20] ** 2
    assert (variance[1:] / variance[:-1]).min() == pytest.approx(0.9)


@pytest.mark.parametrize("name", ["cholesky_noncentred", "covariates_in_data", "ordered_probit", "gamma_effects"])
def test_pytensor_compiles_nothing(name, monkeypatch):
    model, compiled = IDIOMS[name](), []
    monkeypatch.setattr(FunctionMaker, "create", lambda *args, **kwargs: compiled.append(args))
    assert fit(model)["fit"]["converged"]
    assert not compiled


def test_a_fit_loads_no_more_of_scipy_than_pymc_has():
    """`scipy.special` alone takes as long to import as a small fit takes."""
    script = """
import sys, pymc as pm, pymc_saem
with pm.Model():
    u = pm.Normal("u", pm.Flat("mu"), pm.HalfFlat("omega"), shape=3)
    pm.Normal("y", u[:, None], pm.HalfFlat("sigma"), observed=[[4.1, 3.9], [6.2, 5.8], [4.8, 5.2]])
    before = set(sys.modules)
    pymc_saem.fit(progressbar=False)
print([name for name in set(sys.modules) - before if name.startswith("scipy")])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
