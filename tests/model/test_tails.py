"""Our density against PyMC's compiled one and against closed forms, far into the tails, on every path."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import special

from pymc_saem.compiler.interpreter import Interpreted
from pymc_saem.model.general import General
from pymc_saem.model.reading import Reading
from pymc_saem.model.rewrites import OPENING, STABLE
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer

# PyTensor's rewrites, without the minutes that its compilers would take.
REWRITTEN = Mode(linker="py", optimizer="fast_run").excluding("fusion", "inplace", "BlasOpt")
ROOT_TWO = np.sqrt(2)


def on_every_path(model, u):
    """Each subject's log likelihood and its derivative, at the effects u: compiled, interpreted, and on the tape."""
    reading = Reading(model, centre=False, random_effects=["u"])
    problem = reading.problem
    assert reading.fallback == ""
    general = General(reading.tape, reading.subjects, reading.priors, reading.terms)
    for density in (problem.density, Interpreted(reading.program), general):
        out = density("gradient", problem.full_theta, u[:, None, None], problem.subjects)[:, :2, 0]
        prior = density("prior", problem.full_theta, u[:, None, None], problem.subjects)[:, :2, 0]
        yield (out - prior).T


def effects(n):
    return pm.Normal("u", pm.Normal("mu"), 1000.0, shape=int(n))


def log_expit(x):
    return -np.logaddexp(0, -x)


def log_cloglog(x):
    return np.where(x < 0, np.log(-np.expm1(-np.exp(x))), np.log1p(-np.exp(-np.exp(x))))


# Each spelling of a probability, with the logarithms of it and of its complement.
LOGISTIC = log_expit, lambda x: log_expit(-x)
PROBIT = special.log_ndtr, lambda x: special.log_ndtr(-x)
LINKS = {
    "invlogit": (pm.math.invlogit, *LOGISTIC),
    "one_over": (lambda x: 1 / (1 + pt.exp(-x)), *LOGISTIC),
    "power": (lambda x: (pt.exp(-x) + 1) ** -1, *LOGISTIC),
    "odds_typed_twice": (lambda x: pt.exp(2 * x / 2) / (1 + pt.exp(2 * x / 2)), *LOGISTIC),
    "complement": (lambda x: 1 - 1 / (1 + pt.exp(x)), *LOGISTIC),
    "invprobit": (lambda x: 0.5 * pt.erfc(-x / ROOT_TWO), *PROBIT),
    "half_erf": (lambda x: 0.5 + 0.5 * pt.erf(x / ROOT_TWO), *PROBIT),
    "erf_halved": (lambda x: (1 + pt.erf(x / ROOT_TWO)) / 2, *PROBIT),
    "cloglog": (lambda x: 1 - pt.exp(-pt.exp(x)), log_cloglog, lambda x: -np.exp(x)),
    "loglog": (lambda x: pt.exp(-pt.exp(-x)), lambda x: -np.exp(-x), lambda x: log_cloglog(-x)),
}
# Ways to reach a probability that leave its value as it is.
ROUTES = {
    "direct": lambda link, x: link(x),
    "indexed": lambda link, x: link(x[::-1])[np.arange(x.type.shape[0])[::-1]],
    "joined": lambda link, x: pt.concatenate([link(x[:3]), link(x[3:])]),
    "switch_on_data": lambda link, x: pt.switch(np.arange(x.type.shape[0]) % 2, link(x), link(x + 0.0)),
    "switch_on_effect": lambda link, x: pt.switch(x > 1, link(x), link(x + 0.0)),
}


@pytest.mark.parametrize(
    ("name", "route"), [(name, "direct") for name in LINKS] + [(n, r) for n in ("cloglog", "half_erf") for r in ROUTES]
)
def test_a_binary_outcome_in_both_tails(name, route):
    link, log_p, log_q = LINKS[name]
    far = 300.0 if "loglog" in name else 900.0
    u = np.tile([-far, -45.0, -9.0, 0.3, 4.0, 45.0, far], 2)
    y = np.repeat([1, 0], 7)
    with pm.Model() as model:
        pm.Bernoulli("y", ROUTES[route](link, effects(len(u))), observed=y)

    def exact(x):
        with np.errstate(all="ignore"):
            return np.where(y, log_p(x), log_q(x))

    for value, slope in on_every_path(model, u):
        np.testing.assert_allclose(value, exact(u), rtol=1e-11, atol=1e-11)
        np.testing.assert_allclose(slope, (exact(u + 1e-5) - exact(u - 1e-5)) / 2e-5, rtol=1e-5, atol=1e-7)


def plainly(text, x, y, k):
    """An entry of the table of rewrites as a PyTensor graph."""
    names = {
        name: getattr(pt, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "abs", "erf", "erfc", "where")
    }
    names |= {name: getattr(pt, name) for name in ("sigmoid", "softplus", "log1mexp", "gammainc", "gammaincc")}
    names |= {"log_ndtr": lambda z: pt.log(pt.erfc(-z / ROOT_TWO) / 2), "guard": lambda z, c: pt.where(c, z, -np.inf)}
    letters = {"x": x, "y": y, "k": k > 0, "p": pt.sigmoid(x), "q": pt.exp(y), "r": pt.jv(0, x)}
    letters |= {"c": np.linspace(1, 2, 40), "d": 0.3, "ln2": np.log(2)}
    return eval(text, names | letters | {"t": pt.exp(x) + pt.exp(pt.stack([y, k])).sum(0) + 1})


@pytest.mark.parametrize("inner", [lambda x: x, pt.sigmoid, lambda x: -pt.softplus(x)], ids=["any", "unit", "log"])
def test_no_rewrite_changes_a_value(inner):
    inputs = [pt.vector(shape=(40,)) for _ in range(3)]
    values = np.random.default_rng(0).uniform(-2, 2, (3, 40))
    for text in STABLE | OPENING:
        graph = plainly(text, inner(inputs[0]), *inputs[1:])
        expected = Tracer(Tape(), dict(zip(inputs, values, strict=True)))(graph)  # data meet no rewrite
        tape = Tape()
        tracer = Tracer(tape, {x: tape.input("theta", value) for x, value in zip(inputs, values, strict=True)})
        np.testing.assert_allclose(tracer.example(tracer(graph)), expected, rtol=1e-10, err_msg=text)


def censored(distribution, n):
    return pm.Censored("y", distribution, lower=0.5, upper=4.0, observed=np.resize([0.5, 4.0, 4.0, 2.0], n))


def potential(function):
    return lambda x, n: pm.Potential("y", function(x))


def shares(x):
    powers = pt.exp(pt.stack([x, -x, x / 2], axis=1))
    return powers / powers.sum(1, keepdims=True)


# Each makes the variable y from a predictor of n rows.
OUTCOMES = {
    "logistic": lambda x, n: pm.Binomial("y", 5, 1 / (1 + pt.exp(-x)), observed=np.arange(n) % 6),
    "logit_p": lambda x, n: pm.Bernoulli("y", logit_p=x, observed=np.arange(n) % 2),
    "geometric": lambda x, n: pm.Geometric("y", pm.math.invlogit(x), observed=1 + np.arange(n) % 3),
    "poisson": lambda x, n: pm.Poisson("y", pt.exp(x), observed=np.arange(n) % 4),
    "overdispersed": lambda x, n: pm.NegativeBinomial("y", mu=2.1, alpha=pt.sigmoid(x / 8), observed=np.arange(n) % 4),
    "softmax": lambda x, n: pm.Categorical("y", logit_p=pt.stack([x, -x, x / 2], axis=1), observed=np.arange(n) % 3),
    "shares": lambda x, n: pm.Categorical("y", shares(x), observed=np.arange(n) % 3),
    "skew": lambda x, n: pm.SkewNormal("y", mu=x, sigma=1.5, alpha=3.0, observed=np.cos(np.arange(n))),
    "student": lambda x, n: pm.StudentT("y", nu=4.1, mu=x, sigma=pt.softplus(x) + 1, observed=np.cos(np.arange(n))),
    "exponential": lambda x, n: censored(pm.Exponential.dist(pt.exp(x / 4)), n),
    "weibull": lambda x, n: censored(pm.Weibull.dist(1.7, pt.exp(x / 8)), n),
    "normal": lambda x, n: censored(pm.Normal.dist(x, 0.7), n),
    "half_normal": lambda x, n: censored(pm.HalfNormal.dist(1 + pt.exp(x / 8)), n),
    "log_logistic": lambda x, n: censored(pm.Logistic.dist(x, 0.7), n),
    "mixture": lambda x, n: pm.NormalMixture("y", [0.3, 0.7], pt.stack([x, x / 2], axis=1), 1.1, observed=np.ones(n)),
    "log_erf": potential(lambda x: pt.log(1 + pt.erf(x)) + pt.log(pt.erfc(x / 2))),
    "log_one_plus": potential(lambda x: -pt.log(1 + pt.exp(x))),
    "log_one_minus": potential(lambda x: pt.log(1 - pt.exp(-pt.exp(x / 4)))),
    "log_sum": potential(lambda x: -pt.log(pt.exp(x) + pt.exp(-x) + pt.exp(2 * x))),
    "log_difference": potential(lambda x: pt.log(pt.exp(x + 1) - pt.exp(x))),
}
STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - 0.3 * b,
    lambda a, b: a * pt.tanh(b),
    lambda a, b: a / (1 + pt.sqr(pt.sin(b))),
    lambda a, b: pt.switch(b > 0.123, a, -a),
    lambda a, b: pt.maximum(a, b - 0.123),
    lambda a, b: a + b % 0.7 + (b + 0.01) // 0.3,
    lambda a, b: pt.logaddexp(a, b),
    lambda a, b: a + pt.log10(1 + abs(b + 0.123)),
    lambda a, b: pt.clip(a, -200, 200) + pt.arctan(b),
    lambda a, b: pt.stack([a, b], axis=1) @ np.array([0.9, 0.2]),
    lambda a, b: pt.set_subtensor(a[::2], (a + b)[::2]),
    lambda a, b: pt.cumsum(pt.stack([a, pt.sigmoid(b)]), axis=0)[-1],
]


def random_model(seed, subject):
    rng = np.random.default_rng(seed)
    outcome = list(OUTCOMES.values())[seed % len(OUTCOMES)]
    with pm.Model() as model:
        x = effects(subject.max() + 1)[subject]
        others = [x, pt.as_tensor(rng.normal(size=len(subject))), pm.Normal("slope", 0.4) * np.cos(subject)]
        for _ in range(rng.integers(4)):
            others.append(x)
            x = STEPS[rng.integers(len(STEPS))](x, others[rng.integers(len(others))])
        outcome(x, len(subject))
    return model, rng


@pytest.mark.parametrize("seed", range(len(OUTCOMES)))
def test_a_random_model_has_pymcs_density(seed):
    size = np.array([0.1, 1, 3, 12, 50, 300, 1000])
    subject = np.repeat(np.arange(2 * len(size)), 4)
    model, rng = random_model(seed, subject)
    u = np.concatenate([size, -size]) * rng.uniform(0.8, 1.2, 2 * len(size))
    with pytensor.config.change_flags(cxx="", mode=REWRITTEN), np.errstate(all="ignore"):
        logp = model.compile_logp([model["y"]], sum=False, mode=REWRITTEN)
        steps = np.outer([0, 1e-6, -1e-6], 1 + abs(u))
        exact, up, down = (np.bincount(subject, logp({"mu": 0, "slope": 0.4, "u": u + h})[0]) for h in steps)
        slopes = (up - down) / (2 * steps[1])
    finite = np.isfinite(slopes)
    assert finite.sum() >= len(u) / 2
    for path, (value, slope) in enumerate(on_every_path(model, u)):
        np.testing.assert_allclose(value[finite], exact[finite], rtol=1e-7, atol=1e-9)
        assert np.isfinite(slope[finite]).all()
        if path < 2:  # the tape's own differences are too wide for a step function or a sine of a thousand
            np.testing.assert_allclose(slope[finite], slopes[finite], rtol=1e-3, atol=1e-5)


def test_a_zero_from_a_switch_survives_an_infinite_factor():
    time = np.tile([0.0, 2.0], 3)
    with pm.Model() as model:
        x = effects(3)[[0, 0, 1, 1, 2, 2]]
        pm.Potential("y", pt.switch(time > 0, x, 0) * pt.log(time * pt.exp(x)))
    u = np.array([-1.0, 0.5, 2.0])
    for value, slope in on_every_path(model, u):
        np.testing.assert_allclose(value, u * (np.log(2) + u))
        np.testing.assert_allclose(slope, np.log(2) + 2 * u, rtol=1e-6)


@pytest.mark.parametrize("divisor", [0.1, -0.1, 3.0, -7.0])
def test_remainders_and_whole_quotients_are_numpys(divisor):
    u = np.array([1.0, -1.0, 0.3, 0.0, 21.0, -21.0, 0.7, 1234.5])
    for operation in (lambda x: x % divisor, lambda x: x // divisor):
        with pm.Model() as model:
            pm.Potential("y", operation(effects(len(u))))
        for value, _ in on_every_path(model, u):
            np.testing.assert_allclose(value, operation(u), rtol=0, atol=1e-11)
