"""Fits against exact answers."""

import numpy as np
import pytest
from scipy import special, stats

import pymc_saem
from tests import exact
from tests.exact import Answer, assert_matches
from tests.idioms import BINARY, COUNT, FRACTION, IDIOMS, LINEAR, OCCASION, I, T, W

REFERENCE = (
    "orange", "orange_proportional", "warfarin", "warfarin_eta", "warfarin_noncentred", "warfarin_combined",
    "theophylline", "hiv_censored", "weibull_events", "toenail", "sleepstudy", "epilepsy", "knee_ordinal",
    "phenobarbital",
)  # fmt: skip
ONES = np.ones((len(I), 1))


def fit(model, **options):
    return pymc_saem.fit(model, random_seed=0, progressbar=False, **options)


def published(cases, name):
    answer = cases.answer(name)
    return Answer(answer["estimate"], answer["std_error"], answer["log_likelihood"])


@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.parametrize("method", ["fsaem", "saem"])
def test_reference_problem(cases, name, method):
    idata = cases.fitted(name)[1] if method == "fsaem" else fit(cases.model(name), method=method)
    assert_matches(idata, published(cases, name))


@pytest.mark.parametrize("name", ["warfarin_noncentred", "toenail", "weibull_events", "sleepstudy"])
def test_numpy_back_end(cases, name):
    idata = fit(cases.model(name), backend="numpy")
    assert idata["fit"].attrs["backend"] == "numpy"
    assert_matches(idata, published(cases, name))


@pytest.mark.parametrize("name", ["orange", "warfarin", "toenail", "epilepsy"])
def test_saem_stands_without_refinement(cases, name):
    idata, answer = fit(cases.model(name), refine=False), published(cases, name)
    for variable, value in answer.estimate.items():
        assert np.all(np.abs(idata["estimate"][variable].values - value) < 0.3 * np.array(answer.std_error[variable]))


def test_spellings_take_the_same_path(cases):
    fits = [cases.fitted(name)[1] for name in ("warfarin", "warfarin_eta", "warfarin_noncentred")]
    for other in fits[1:]:
        np.testing.assert_allclose(other["saem_trace"]["V_pop"], fits[0]["saem_trace"]["V_pop"], rtol=1e-3)


def random_intercept(mu_u, omega_u, slope, sigma):
    return exact.linear(LINEAR, I, mu_u + slope * T, ONES, omega_u**2, sigma)


START = {"mu_u": 2.0, "omega_u": 1.0, "slope": 0.5, "sigma": 0.6}


@pytest.mark.parametrize(
    "name",
    ["wide", "indicator_product", "concatenated_subjects", "variable_for_each_subject", "repeated", "summed_potential"],
)
def test_layouts_of_one_linear_model(name):
    assert_matches(fit(IDIOMS[name]()), exact.maximise(random_intercept, START))


@pytest.mark.parametrize("name", ["cholesky_noncentred", "covariance_by_hand", "correlation_matrix"])
def test_spellings_of_a_full_covariance(name):
    def log_likelihood(a, b, omega_a, omega_b, rho, sigma):
        covariance = np.outer([omega_a, omega_b], [omega_a, omega_b]) * np.where(np.eye(2), 1, np.tanh(rho))
        return exact.linear(LINEAR, I, a + b * T, np.c_[ONES, T], covariance, sigma)

    answer = exact.maximise(log_likelihood, {"a": 2, "b": 0.5, "omega_a": 1, "omega_b": 0.3, "rho": 0, "sigma": 0.5})
    del answer.estimate["rho"]
    sd = "chol_stds" if name == "cholesky_noncentred" else "sd"
    idata = fit(IDIOMS[name]())
    assert_matches(idata, answer, {"a": ("mu", 0), "b": ("mu", 1), "omega_a": (sd, 0), "omega_b": (sd, 1)})
    assert (idata["saem_trace"]["acceptance_imh"] == 1).all()


def test_occasions():
    def log_likelihood(mu_u, omega_u, gamma, slope, sigma):
        design = np.c_[ONES, OCCASION == 0, OCCASION == 1]
        return exact.linear(LINEAR, I, mu_u + slope * T, design, np.diag([omega_u, gamma, gamma]) ** 2, sigma)

    assert_matches(fit(IDIOMS["occasions"]()), exact.maximise(log_likelihood, START | {"gamma": 0.3}, ["gamma"]))


def line(u, slope):
    return u + slope * T[:, None]


def student_residuals(mu_u, omega_u, slope, sigma, nu):
    y = (LINEAR + 2 * (COUNT == 4) * np.sign(W[I]))[:, None]
    return exact.normal_effect(lambda u: stats.t.logpdf(y, nu, line(u, slope), sigma), I, mu_u, omega_u, 101)


def laplace_residuals(mu_u, omega_u, slope, b):
    u = np.linspace(-3, 8, 551)
    rows = -np.abs(LINEAR[:, None] - line(u, slope)) / b - np.log(2 * b)
    return exact.one_effect(rows, I, u, stats.norm.logpdf(u, mu_u, omega_u))


def student_effects(mu, omega, slope, sigma):
    z = np.linspace(-12, 12, 301)
    rows = stats.norm.logpdf(LINEAR[:, None], line(mu + omega * z, slope), sigma)
    return exact.one_effect(rows, I, z, stats.t.logpdf(z, 4))


def gamma_effects(shape, rate):
    total = np.bincount(I, COUNT)
    mixed = special.gammaln(shape + total) - special.gammaln(shape) + shape * np.log(shape)
    return (mixed - (shape + total) * np.log(shape + 6 * rate)).sum() + (
        COUNT * np.log(rate) - special.gammaln(COUNT + 1)
    ).sum()


def beta_effects(a, b):
    total = np.bincount(I, BINARY)
    return (special.betaln(a + total, b + 6 - total) - special.betaln(a, b)).sum()


def logit_normal_effects(mu, omega):
    return exact.normal_effect(lambda u: special.log_expit((2 * BINARY[:, None] - 1) * u), I, mu, omega)


def probit_normal_effects(mu_u, omega_u, sigma):
    return exact.normal_effect(lambda u: stats.norm.logpdf(FRACTION[:, None], special.ndtr(u), sigma), I, mu_u, omega_u)


def python_op(mu_u, omega_u, slope, sigma):
    def rows(u):
        return stats.norm.logpdf(LINEAR[:, None], line(u, slope) + 0.1 * np.tanh(line(u, slope)), sigma)

    return exact.normal_effect(rows, I, mu_u, omega_u, 101)


@pytest.mark.parametrize(
    ("log_likelihood", "start"),
    [
        (student_residuals, START | {"nu": 4}),
        (student_effects, {"mu": 2, "omega": 1, "slope": 0.5, "sigma": 0.6}),
        (gamma_effects, {"shape": 2, "rate": 3}),
        (beta_effects, {"a": 2, "b": 2}),
        (logit_normal_effects, {"mu": 0, "omega": 1}),
        (probit_normal_effects, {"mu_u": 0, "omega_u": 0.4, "sigma": 0.1}),
        (python_op, START),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_other_laws(log_likelihood, start):
    answer = exact.maximise(log_likelihood, start, ["nu", "a", "b", "shape", "rate"])
    assert_matches(fit(IDIOMS[log_likelihood.__name__]()), answer)


def test_a_density_with_kinks():
    """The grid's own kinks are far closer together than the step over which the curvature is taken."""
    answer = exact.maximise(laplace_residuals, {"mu_u": 2.2, "omega_u": 1.1, "slope": 0.45, "b": 0.46}, ["b"], step=0.3)
    assert_matches(fit(IDIOMS["laplace_residuals"]()), answer)


def test_priors_give_the_marginal_posterior_mode():
    def log_posterior(mu_u, omega_u, slope, sigma):
        prior = stats.norm.logpdf([mu_u / 5, omega_u, slope, sigma]).sum()
        return random_intercept(mu_u, omega_u, slope, sigma) + prior

    answer = exact.maximise(log_posterior, START)
    answer.log_likelihood = random_intercept(**answer.estimate)
    assert_matches(fit(IDIOMS["wide"](), priors=True), answer)
