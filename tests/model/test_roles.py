"""What a model treats as random is integrated out, or the user is told. Ordinary parameters raise no alarm."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import interpolate, stats

import pymc_saem
from pymc_saem import ModelError
from pymc_saem.model.reading import Reading
from pymc_saem.results.reopening import reopen
from tests import exact
from tests.idioms import GROUP, IDIOMS, LINEAR, ROWS, I, N, Softened, T, W, gaussian, intercept
from tests.model.test_reading import pymc_density, somewhere

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

RNG = np.random.default_rng(5)
WIDE = LINEAR.reshape(N, ROWS)
X = RNG.normal(size=len(I))
MISSING = RNG.random(len(I)) < 0.2
ANSWERS = RNG.integers(0, 2, (30, 10))


def model_of(build, *args):
    with pm.Model(coords={"subject": [f"s{k}" for k in range(N)]}) as model:
        build(*args)
    return model


def read(build, *args, **options):
    return Reading(model_of(build, *args), backend="numpy", **options)


def fit(model, **options):
    return pymc_saem.fit(model, random_seed=0, cores=1, draws=20, progressbar=False, **options)


def effects(reading):
    return [effect.name for effect in reading.effects]


def one_way(n_in_vector, centred):
    """The first groups are the elements of a vector, and each of the others is a scalar."""
    mu, omega, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("omega"), pm.HalfNormal("sigma")

    def level(name, shape=()):
        return pm.Normal(name, mu, omega, shape=shape) if centred else mu + omega * pm.Normal(name, shape=shape)

    if n_in_vector:
        pm.Normal("y", level("u", n_in_vector)[:, None], sigma, observed=WIDE[:n_in_vector])
    for k in range(n_in_vector, N):
        pm.Normal(f"y{k}", level(f"u{k}"), sigma, observed=WIDE[k])


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("n_in_vector", [N - 1, 0])
def test_scalars_are_integrated_like_the_elements_of_a_vector(n_in_vector, centred):
    def log_likelihood(mu, omega, sigma):
        return exact.linear(LINEAR, I, mu, np.ones((len(I), 1)), omega**2, sigma)

    idata = fit(model_of(one_way, n_in_vector, centred))
    exact.assert_matches(idata, exact.maximise(log_likelihood, {"mu": 3, "omega": 1, "sigma": 1}))
    assert idata["fit"]["n_subjects"] == N
    assert idata["fit"]["subject_log_likelihood"].coords["saem_subject"].values[-1] == f"u{N - 1}"
    assert "Maximised: mu, omega, sigma." in repr(pymc_saem.summary(idata))


@pytest.mark.parametrize("vector", [False, True])
def test_a_loop_over_more_groups_than_a_subject_may_have_effects(vector):
    def build():
        mu, omega = pm.Normal("mu", shape=2), pm.HalfNormal("omega", shape=2)
        lines = [
            pm.Normal(f"b{k}", mu, omega) if vector else [pm.Normal(f"b{k}_{j}", mu[j], omega[j]) for j in range(2)]
            for k in range(60)
        ]
        gaussian(pt.stack([b[0] + b[1] * T[:2] for b in lines]), LINEAR[:120].reshape(60, 2))

    reading = read(build)
    assert reading.problem.phi.shape == (60, 2)
    assert reading.slot_labels == (["b0[0]", "b0[1]"] if vector else ["b0_0", "b0_1"])
    assert reading.problem.cost < 120  # operations: one subject does not compute the other subjects' densities
    assert reading.labels == ["mu[0]", "mu[1]", "omega[0]", "omega[1]", "sigma"]


def test_scalars_of_an_outer_level_and_of_an_inner_one():
    def build():
        mu, tau = pm.Normal("mu"), pm.HalfNormal("tau")
        u = intercept(mean=pt.stack([pm.Normal(f"site{k}", mu, tau) for k in range(3)])[GROUP])
        gaussian(u[I])
        pm.Normal("extra", pm.Normal("visit", u[0], pm.HalfNormal("gamma")), 1, observed=[1.0, 2.0])

    reading = read(build)
    assert effects(reading) == ["site0", "site1", "site2", "u", "visit"]
    assert reading.subjects.count == 3


def test_a_scalar_behind_an_opaque_op():
    def build():
        mu, omega = pm.Normal("mu"), pm.HalfNormal("omega")
        u = pt.concatenate([pm.Normal("u", mu, omega, shape=N - 1), pm.Normal("last", mu, omega)[None]])
        gaussian(Softened()(u[I]))

    assert effects(read(build)) == ["u", "last"]


def imputed(x=None):
    x = pm.Normal("x", 0, 1, observed=np.where(MISSING, np.nan, X)) if x is None else x
    gaussian(intercept()[I] + pm.Normal("beta", 0.5, 1) * x, LINEAR + X)


def test_an_imputed_covariate_is_integrated_out():
    def log_likelihood(mu_u, omega_u, beta, sigma):
        covariance = omega_u**2 * (I[:, None] == I) + np.diag(sigma**2 + beta**2 * MISSING)
        outcome = stats.multivariate_normal(mu_u + beta * X * ~MISSING, covariance).logpdf(LINEAR + X)
        return outcome + stats.norm.logpdf(X[~MISSING]).sum()

    answer = exact.maximise(log_likelihood, {"mu_u": 3, "omega_u": 1, "beta": 1, "sigma": 1})
    exact.assert_matches(fit(model_of(imputed)), answer)


@pytest.mark.parametrize("missing", [[3], [3, 7, 11]])
@pytest.mark.parametrize("kind", ["normal", "free", "gamma", "truncated", "mixture"])
def test_an_imputed_covariate_of_the_subjects(kind, missing):
    def build():
        w = np.where(np.isin(np.arange(N), missing), np.nan, np.exp(W))
        makers = {
            "normal": lambda: pm.Normal("w", 1, 2, observed=w),
            "free": lambda: pm.LogNormal("w", pm.Flat("centre"), 1, observed=w),
            "gamma": lambda: pm.Gamma("w", 2, 2, observed=w),
            "truncated": lambda: pm.Truncated("w", pm.Logistic.dist(1, 2), lower=0, observed=w),
            "mixture": lambda: pm.NormalMixture("w", [0.5, 0.5], [0, 2], [1, 1], observed=w),
        }
        imputed(makers[kind]()[I])

    model = model_of(build)
    reading = Reading(model, backend="numpy", centre=False)
    assert effects(reading) == ["w_unobserved", "u"]
    assert reading.subjects.count == N
    assert not reading.cautions
    theta, phi = somewhere(reading.problem, 1)
    padding = reading.subjects.arrange(np.ones(N + len(missing))) == 0
    ours = reading.problem.value(theta, phi).sum() - stats.norm.logpdf(phi[padding]).sum()
    assert ours == pytest.approx(pymc_density(model, reading, theta, reading.subjects.elements(phi)[:, 0]))


@pytest.mark.parametrize("product", [pt.dot, lambda x, beta: (x * beta).sum(1)])
def test_an_imputed_covariate_is_no_scale_of_its_coefficients(product):
    def build():
        covariates = pm.Normal("x", observed=np.c_[np.where(MISSING, np.nan, X), T])
        gaussian(intercept()[I] + product(covariates, pm.Normal("beta", shape=2)))

    reading = read(build)
    assert effects(reading) == ["x_unobserved", "u"]
    assert not reading.cautions


def test_a_model_of_scalars_reports_its_own_fault():
    with pytest.raises(ModelError, match="sigma cannot start"):
        read(one_way, 0, True, initvals={"sigma": -1})


def hyperprior():
    gaussian(intercept(mean=pm.Normal("mu", pm.Normal("m0"), pm.HalfNormal("s0")))[I])


def conjugate():
    sigma = pm.HalfNormal("sigma")
    a, b, c = (pm.Normal(name, 0, sigma) for name in "abc")
    pm.Normal("y", pm.Normal("u", a, 2 * sigma, dims="subject")[I] + b * T + c * X, sigma, observed=LINEAR)


def arms_with_one_hyperprior():
    centre = pm.Normal("centre")
    gaussian(intercept(mean=pt.switch(GROUP > 0, pm.Normal("a", centre, 5), pm.Normal("b", centre, 5)))[I])


def sds_with_one_hyperprior():
    scale = pm.HalfNormal("scale")
    a, b, c = (pm.Normal(name, 0, pm.HalfNormal(f"sd_{name}", scale), dims="subject") for name in "abc")
    gaussian(a[I] + b[I] * T + c[I] * X)


def products_of_scalars():
    top = pm.Normal("top", 1)
    gaussian(intercept()[I] + top * pm.Normal("a") * T + top * pm.Normal("b") * X)


def regression():
    gaussian(intercept()[I] + RNG.normal(size=(len(I), N)) @ pm.Normal("beta", shape=N))


def regression_in_a_loop():
    gaussian(intercept()[I] + sum(pm.Normal(f"beta_{k}") * RNG.normal(size=len(I)) for k in range(15)))


def spline(degree):
    basis = interpolate.BSpline.design_matrix(RNG.uniform(3, 29, len(I)), np.arange(33.0), degree).toarray()
    gaussian(intercept()[I] + basis @ pm.Normal("weight", shape=basis.shape[1]))


def factor(levels, sd):
    gaussian(intercept()[I] + pm.Normal("level", 0, sd, shape=levels)[np.arange(len(I)) % levels])


def declared_fixed():
    gaussian(intercept()[I] + pm.Flat("slope", dims="subject")[I] * T)


ORDINARY = [
    (hyperprior,),
    (conjugate,),
    (arms_with_one_hyperprior,),
    (sds_with_one_hyperprior,),
    (products_of_scalars,),
    (regression,),
    (regression_in_a_loop,),
    (spline, 1),
    (spline, 3),
    (factor, 12, 1),
    (factor, 20, 10),
    (declared_fixed,),
]


@pytest.mark.parametrize("priors", [False, True])
@pytest.mark.parametrize("case", ORDINARY, ids=lambda case: case[0].__name__)
def test_ordinary_parameters_raise_no_alarm(case, priors):
    reading = read(*case, priors=priors)
    assert all(effect.shape == (N,) for effect in reading.effects)
    assert reading.subjects.count == N
    assert not reading.cautions


@pytest.mark.parametrize("name", ["group_means", "zero_sum_groups", "signed_scales", "two_endpoints", "python_op"])
def test_idioms_raise_no_alarm(name):
    assert not Reading(IDIOMS[name](), backend="numpy").cautions


PERSON = np.repeat(np.arange(30), 10)
ABILITIES = {
    "normal": lambda: pm.Normal("ability", shape=30)[:, None],
    "wide": lambda: pm.Normal("ability", 0, 2, shape=(30, 1)),
    "frailty": lambda: pt.log(pm.Gamma("ability", 2, 2, shape=(30, 1))),
    "zero sum": lambda: pm.ZeroSumNormal("ability", shape=30)[:, None],
    "two factors": lambda: pm.MvNormal("ability", np.zeros(2), np.eye(2), shape=(30, 2)) @ RNG.normal(size=(2, 10)),
    "design matrix": lambda: (np.eye(30)[PERSON] @ pm.Normal("ability", shape=30)).reshape((30, 10)),
    "loop": lambda: pt.stack([pm.Normal(f"ability_{k}") for k in range(30)])[:, None],
    "opaque": lambda: Softened()(pm.Normal("ability", shape=30))[:, None],
}


STANDARD = ["normal", "zero sum", "two factors", "design matrix"]


def rasch(kind):
    difficulty = pm.Normal("difficulty", 0, pm.HalfNormal("spread"), shape=10)
    pm.Bernoulli("y", logit_p=ABILITIES[kind]() - difficulty, observed=ANSWERS)


@pytest.mark.parametrize("kind", STANDARD)
def test_standard_abilities_are_random_effects(kind):
    reading = read(rasch, kind)
    assert effects(reading) == ["difficulty", "ability"]
    assert not reading.cautions


@pytest.mark.parametrize("kind", [kind for kind in ABILITIES if kind not in STANDARD])
def test_abilities_are_not_maximised_in_silence(kind):
    [caution] = read(rasch, kind).cautions
    assert "ability" in caution
    assert "random_effects=" in caution


def test_abilities_alone_are_refused_by_name_unless_they_are_standard():
    def build(kind="wide"):
        pm.Bernoulli("y", logit_p=ABILITIES[kind]() - pm.Normal("difficulty", 0, 5, shape=10), observed=ANSWERS)

    assert effects(read(build, "normal")) == ["ability"]
    with pytest.raises(ModelError, match=r"ability.*random_effects="):
        read(build)
    assert not read(build, random_effects=["ability"]).cautions


def imputed_by_hand():
    imputed(pt.set_subtensor(pt.as_tensor(X)[MISSING], pm.Normal("b", 0, 3, shape=int(MISSING.sum()))))


def imputed_for_all_subjects():
    imputed(pm.Normal("b", observed=[1, np.nan, 0, 2, 1, 0])[np.arange(len(I)) % ROWS])


def distribution_in_a_potential():
    b = pm.Flat("b", dims="subject")
    pm.Potential("spread", pm.logp(pm.Normal.dist(0, pm.HalfNormal("tau")), b))
    gaussian(intercept()[I] + b[I] * T)


def raters(effect):
    tau = pm.HalfNormal("tau")
    makers = {
        "vector": lambda: pm.Normal("b", 0, tau, shape=ROWS),
        "non-centred": lambda: tau * pm.Normal("b", shape=ROWS),
        "zero sum": lambda: pm.ZeroSumNormal("b", tau, shape=ROWS),
        "scaled zero sum": lambda: tau * pm.ZeroSumNormal("b", shape=ROWS),
        "scalars": lambda: pt.stack([pm.Normal(f"b{k}", 0, tau) for k in range(ROWS)]),
    }
    gaussian(intercept()[:, None] + makers[effect](), WIDE)


@pytest.mark.parametrize(
    "case",
    [
        (imputed_by_hand,),
        (distribution_in_a_potential,),
        (imputed_for_all_subjects,),
        (raters, "scalars"),
    ],
)
def test_what_cannot_be_integrated_is_named(case):
    reading = read(*case)
    [caution] = reading.cautions
    assert effects(reading) == ["u"]
    assert ": b" in caution
    assert "another model" in caution


@pytest.mark.parametrize("effect", ["vector", "non-centred", "zero sum", "scaled zero sum"])
def test_leaving_out_a_crossed_effect_is_said_to_be_another_model(effect):
    assert effects(read(raters, effect)) == ["u", "b"]
    [caution] = read(raters, effect, random_effects=["u"]).cautions
    assert "random: b. So this is the fit of another model" in caution


def test_a_fixed_scalar_is_no_random_effect():
    reading = read(one_way, N - 1, True, fixed={f"u{N - 1}": 3})
    assert effects(reading) == ["u"]
    assert not reading.cautions


def test_a_fit_reopens_with_the_roles_that_it_had():
    model = model_of(one_way, N - 1, True)
    with pytest.warns(UserWarning, match=f"u{N - 1}"):
        idata = fit(model, random_effects=["u"])
    assert effects(reopen(idata, model)) == ["u"]
    assert f"Integrated out: u.\nMaximised: mu, omega, sigma, u{N - 1}." in repr(pymc_saem.summary(idata))
