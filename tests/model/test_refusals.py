"""A model that cannot be fitted is refused, with its variables named."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_saem
from pymc_saem import ModelError, Schedule
from tests.idioms import COUNT, IDIOMS, LINEAR, I, N, Softened, T, gaussian, intercept, lognormal


def refused(build, *words, **options):
    with pm.Model(coords={"subject": [f"s{k}" for k in range(N)]}), pytest.raises(ModelError) as error:
        build()
        pymc_saem.fit(progressbar=False, **options)
    for word in words:
        assert word in str(error.value)


def test_subjects_tied_behind_an_opaque_op():
    refused(lambda: gaussian(Softened()((u := intercept())[I] + u[I - 1])), "several subjects")


def test_discrete_latent_variables_that_are_no_class_of_a_subject():
    refused(lambda: gaussian((intercept() + pm.Poisson("lesions", 2, shape=N))[I]), "lesions", "Mixture")
    refused(lambda: gaussian(intercept()[I] + pm.Bernoulli("shifted", 0.5)), "shifted", "Mixture")
    refused(lambda: gaussian(intercept()[I] + pm.Bernoulli("gene", 0.5, shape=(N, 6)).sum(1)[I]), "gene", "64")
    refused(
        lambda: gaussian(intercept()[I] + pm.Bernoulli("day", 0.5, shape=2)[np.arange(len(I)) % 2]), "day", "crossed"
    )


def test_no_random_effect():
    refused(lambda: gaussian(pm.Normal("slope") * T), "no random effect", "random_effects")


def test_no_data():
    refused(intercept, "no data")


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_only_missing_data():
    refused(lambda: gaussian(intercept()[I], LINEAR * np.nan), "no data")


@pytest.mark.parametrize("argument", ["fixed", "initvals"])
def test_misspelt_name(argument):
    refused(lambda: gaussian(intercept()[I]), argument, "Did you mean 'sigma'", **{argument: {"sigam": 1}})


@pytest.mark.parametrize("value", [-1, [1, 2], "large", np.inf])
def test_impossible_start(value):
    refused(lambda: gaussian(intercept()[I]), "sigma", initvals={"sigma": value})


def test_misspelt_random_effect():
    refused(lambda: gaussian(intercept()[I]), "random_effects", "'v'", random_effects=["v"])


def test_too_many_effects():
    def build():
        b = pm.Normal("b", 0, pm.HalfNormal("omega"), shape=(N, 51))
        gaussian(b.sum(1)[I])

    refused(build, "b (51)", "limit is 50")


def test_too_many_parameters():
    refused(lambda: gaussian(intercept()[I] + pm.Normal("beta", 1, 1, shape=300).sum()), "beta", "limit is 200")


def test_fixing_what_a_transform_ties_to_free_values():
    with IDIOMS["ordered_probit"](), pytest.raises(ModelError, match="cut cannot be fixed"):
        pymc_saem.fit(fixed={"cut[1]": 1.0})


def test_proportional_error_at_a_zero_prediction():
    def build():
        prediction = lognormal("gain", 1)[I] * np.where(np.arange(len(T)) == 13, 0, T)
        pm.Normal("conc", prediction, pm.HalfNormal("b") * prediction, observed=LINEAR)

    refused(build, "row 13 of conc", "subject s2", "proportional", "prediction there is zero", "additive")


def test_impossible_observation():
    def build():
        pm.Poisson("count", pt.exp(intercept()[I]), observed=np.where(np.arange(len(I)) == 40, -1, COUNT))

    refused(build, "row 40 of count", "subject s6")


def test_missing_covariate():
    refused(lambda: gaussian(intercept()[I] + np.where(I == 3, np.nan, T)), "row 18 of y", "subject s3", "covariate")


@pytest.mark.parametrize(
    "options",
    [{"method": "foce"}, {"backend": "jax"}, {"chains": 0}, {"draws": 1.5}, {"cores": -1}, {"random_seed": "a"}],
)
def test_bad_argument(options):
    with IDIOMS["wide"](), pytest.raises(ValueError, match=next(iter(options))):
        pymc_saem.fit(progressbar=False, **options)


@pytest.mark.parametrize(
    "options", [{"exploration": -1}, {"step_exponent": 2}, {"kernels": ("nuts",)}, {"kernels": ()}]
)
def test_bad_schedule(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Schedule(**options)


def test_linearised_proposal_needs_gaussian_data():
    with IDIOMS["binomial"](), pytest.raises(ModelError, match="laplace"):
        pymc_saem.fit(schedule=Schedule(proposal="linearised"))
