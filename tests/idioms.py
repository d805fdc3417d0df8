"""Small models in many PyMC idioms. Each has N subjects of ROWS rows unless it says otherwise."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor import sparse
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.interpolate import interp
from scipy.sparse import csr_matrix

N, ROWS = 24, 6
_rng = np.random.default_rng(11)
I = np.repeat(np.arange(N), ROWS)  # noqa: E741
T = np.tile(np.linspace(0.5, 6, ROWS), N)
W = _rng.normal(size=N)
GROUP = np.arange(N) % 3
OCCASION = np.tile(np.arange(ROWS) // 3, N)
U = _rng.normal(size=(N, 3))
LINEAR = 2 + 0.7 * U[I, 0] + (0.5 + 0.2 * (U[I, 1] + 0.5 * U[I, 0])) * T + 0.4 * _rng.normal(size=N * ROWS)
DECAY = 10 * np.exp(0.3 * U[I, 0] - 0.3 * np.exp(0.3 * U[I, 1]) * T + 0.1 * _rng.normal(size=N * ROWS))
COUNT = _rng.poisson(np.exp(1 + 0.6 * U[I, 0] + 0.4 * _rng.normal(size=N * ROWS)))
BINARY = (1.5 * U[I, 0] + 0.3 * (T - 3) + _rng.logistic(size=N * ROWS) > 0).astype(int)
GRADE = np.digitize(U[I, 0] + _rng.normal(size=N * ROWS), [-0.7, 0.6])
FRACTION = 1 / (1 + np.exp(-0.7 * U[I, 0] - 0.5 * _rng.normal(size=N * ROWS)))

IDIOMS = {}


def idiom(build):
    def model():
        with pm.Model(coords={"subject": [f"s{k}" for k in range(N)]}) as made:
            build()
        return made

    IDIOMS[build.__name__] = model
    return model


def intercept(name="u", mean=None):
    mean = pm.Normal(f"mu_{name}", 0, 5) if mean is None else mean
    return pm.Normal(name, mean, pm.HalfNormal(f"omega_{name}", 1), dims="subject")


def gaussian(mean, y=LINEAR):
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=y)


def slope():
    return pm.Normal("slope", 0, 1)


def decay(amplitude, rate):
    pm.LogNormal("y", pt.log(amplitude[I] * pt.exp(-rate[I] * T)), pm.HalfNormal("sigma", 1), observed=DECAY)


def lognormal(name, start):
    return pm.LogNormal(
        name, pt.log(pm.LogNormal(f"{name}_pop", np.log(start), 0.1)), pm.HalfNormal(f"omega_{name}", 1), dims="subject"
    )


@idiom
def wide():
    gaussian(intercept()[:, None] + slope() * T[:ROWS], LINEAR.reshape(N, ROWS))


@idiom
def wide_subjects_last():
    b = pm.Normal("b", pm.Normal("mu", 0, 5, shape=(2, 1)), pm.HalfNormal("omega", 1, shape=(2, 1)), shape=(2, N))
    gaussian(b[0] + b[1] * T[:ROWS, None], LINEAR.reshape(N, ROWS).T)


@idiom
def design_matrix():
    z = pm.Normal("z", 0, 1, dims="subject")
    gaussian(
        np.c_[T * 0 + 1, T] @ pm.Normal("beta", 0, 1, shape=2) + pt.dot(np.eye(N)[I], z * pm.Exponential("omega", 1))
    )


@idiom
def indicator_product():
    gaussian((np.eye(N)[I] * intercept()).sum(axis=1) + slope() * T)


@idiom
def cholesky_noncentred():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    b = pm.Deterministic("b", pm.Normal("mu", 0, 5, shape=2) + pt.dot(chol, pm.Normal("z", 0, 1, shape=(2, N))).T)
    gaussian(b[I, 0] + b[I, 1] * T)


@idiom
def covariance_by_hand():
    sd, rho = pm.HalfNormal("sd", 1, shape=2), pm.Uniform("rho", -1, 1)
    cov = pt.stack([[sd[0] ** 2, rho * sd[0] * sd[1]], [rho * sd[0] * sd[1], sd[1] ** 2]])
    b = pm.MvNormal("b", pm.Normal("mu", 0, 5, shape=2), cov=cov, shape=(N, 2))
    gaussian(b[I, 0] + b[I, 1] * T)


@idiom
def precision_matrix():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    b = pm.MvNormal("b", pm.Normal("mu", 0, 5, shape=2), tau=chol @ chol.T, shape=(N, 2))
    gaussian((b[I] * np.c_[T * 0 + 1, T]).sum(-1))


@idiom
def correlation_matrix():
    corr = pm.LKJCorr("corr", n=2, eta=1)
    rho = corr[0] if corr.ndim == 1 else corr[1, 0]
    scale = pt.diag(pm.HalfNormal("sd", 1, shape=2))
    b = pm.MvNormal("b", pm.Normal("mu", 0, 5, shape=2), scale @ pt.stack([[1, rho], [rho, 1]]) @ scale, shape=(N, 2))
    gaussian(b[I, 0] + b[I, 1] * T)


@idiom
def block_diagonal():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    cov = pt.linalg.block_diag(chol @ chol.T, pm.HalfNormal("omega", 0.3)[None, None] ** 2)
    b = pm.MvNormal("b", pm.Normal("mu", 0, 5, shape=3), cov=cov, shape=(N, 3))
    gaussian(b[I, 0] + b[I, 1] * T + b[I, 2] * np.cos(3 * T), LINEAR + 0.5 * U[I, 2] * np.cos(3 * T))


@idiom
def precision_scalar():
    u = pm.Normal("u", pm.Flat("mu"), tau=pm.Gamma("tau_u", 1, 1), dims="subject")
    pm.Normal("y", u[I] + slope() * T, tau=pm.Gamma("tau", 1, 1), observed=LINEAR)


@idiom
def group_means():
    u = pm.Normal(
        "u", pm.Normal("mu", 0, 5, shape=3)[GROUP], pm.HalfNormal("omega", 1, shape=2)[GROUP % 2], dims="subject"
    )
    gaussian(u[I] + slope() * T)


@idiom
def zero_sum_groups():
    gaussian(intercept()[I] + pm.ZeroSumNormal("arm", shape=3)[GROUP[I]] + slope() * T)


@idiom
def occasions():
    kappa = pm.Normal("kappa", 0, pm.HalfNormal("gamma", 1), shape=(N, 2))
    gaussian(intercept()[I] + kappa[I, OCCASION] + slope() * T)


@idiom
def ragged_occasions():
    _, occasion = np.unique(2 * I + OCCASION * (I % 4 > 0), return_inverse=True)
    owner = I[np.unique(occasion, return_index=True)[1]]
    visit = pm.Normal("visit", intercept()[owner], pm.HalfNormal("gamma", 1))
    gaussian(visit[occasion] + slope() * T)


@idiom
def two_endpoints():
    u = intercept()
    gaussian(u[I] + slope() * T)
    pm.Poisson("count", pt.exp(pm.Normal("link", 0, 1) * u[I[:100]] + pm.Normal("base", 0, 1)), observed=COUNT[:100])


@idiom
def separate_endpoints():
    gaussian(intercept()[I] + slope() * T)
    pm.Bernoulli("event", pm.math.invlogit(intercept("v")[I]), observed=BINARY)


@idiom
def endpoints_in_one_column():
    u, first = intercept()[I], T < 3
    mean = pt.switch(first, u + slope() * T, pt.exp(0.3 * u + pm.Normal("late", 0, 1)))
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1, shape=2)[first.astype(int)], observed=LINEAR)


@idiom
def filled_in_place():
    u, mean = intercept(), pt.zeros(N * ROWS)
    mean = pt.set_subtensor(mean[T < 3], u[I[T < 3]])
    gaussian(pt.inc_subtensor(mean[np.flatnonzero(T >= 3)], 1.2 * u[I[T >= 3]]) + slope() * T)


@idiom
def concatenated_subjects():
    u, b = intercept(), slope()
    gaussian(pt.concatenate([u[k] + b * T[I == k] for k in range(N)]))


@idiom
def variable_for_each_subject():
    u, b, sigma = intercept(), slope(), pm.HalfNormal("sigma", 1)
    for k in range(N):
        pm.Normal(f"y{k}", u[k] + b * T[I == k], sigma, observed=LINEAR[I == k])


@idiom
def repeated():
    gaussian(pt.repeat(intercept(), ROWS) + slope() * T)


@idiom
def summed_potential():
    residual, sigma = LINEAR - intercept()[I] - slope() * T, pm.HalfNormal("sigma", 1)
    pm.Potential("y", -0.5 * pt.sum(residual**2) / sigma**2 - len(I) * pt.log(sigma * np.sqrt(2 * np.pi)))


@idiom
def masked_potential():
    law = pm.Normal.dist(intercept()[:, None] + slope() * T[:ROWS], pm.HalfNormal("sigma", 1))
    pm.Potential("y", pt.where(BINARY.reshape(N, ROWS), pm.logp(law, LINEAR.reshape(N, ROWS)), 0).sum())


@idiom
def custom_logp():
    def logp(value, mean, b):
        return -pt.log(4 * b) - 2 * pt.log(pt.cosh((value - mean) / (2 * b)))

    pm.CustomDist("y", intercept()[I] + slope() * T, pm.HalfNormal("b", 1), logp=logp, observed=LINEAR)


@idiom
def custom_dist():
    def dist(mean, sigma, size):
        return pt.exp(pm.Normal.dist(mean, sigma, size=size))

    pm.CustomDist("y", intercept()[I] + slope() * T, pm.HalfNormal("sigma", 1), dist=dist, observed=DECAY)


@idiom
def student_residuals():
    mean, y = intercept()[I] + slope() * T, LINEAR + 2 * (COUNT == 4) * np.sign(W[I])
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.3), mu=mean, sigma=pm.HalfNormal("sigma", 1), observed=y)


@idiom
def laplace_residuals():
    pm.Laplace("y", intercept()[I] + slope() * T, pm.HalfNormal("b", 1), observed=LINEAR)


@idiom
def negative_binomial():
    pm.NegativeBinomial("y", mu=pt.exp(intercept()[I]), alpha=pm.Exponential("alpha", 0.5), observed=COUNT)


@idiom
def zero_inflated():
    pm.ZeroInflatedPoisson(
        "y", pm.Beta("psi", 2, 2), pt.exp(intercept()[I]), observed=COUNT * (np.arange(len(I)) % 5 > 0)
    )


@idiom
def binomial():
    pm.Binomial("y", 30, logit_p=intercept()[I], observed=COUNT)


@idiom
def probit():
    pm.Bernoulli("y", pm.math.invprobit(intercept()[I] + slope() * T), observed=BINARY)


@idiom
def ordered_probit():
    cut = pm.Normal("cut", [-1, 1], 2, transform=pm.distributions.transforms.ordered)
    pm.OrderedProbit("y", intercept(mean=0)[I], cut, observed=GRADE)


@idiom
def softmax():
    u = intercept()[I]
    pm.Categorical("y", pm.math.softmax(pt.stack([0 * u, u, 2 * u + slope()], axis=1), axis=1), observed=GRADE)


@idiom
def beta_regression():
    mean, size = pm.math.invlogit(intercept()[I]), pm.HalfNormal("size", 10)
    pm.Beta("y", mean * size, (1 - mean) * size, observed=FRACTION)


@idiom
def gamma_residuals():
    mean = pt.exp(intercept()[I] + slope() * T)
    pm.Gamma("y", mu=mean, sigma=pm.HalfNormal("cv", 1) * mean, observed=DECAY)


@idiom
def censored_weibull():
    law = pm.Weibull.dist(pm.HalfNormal("shape", 1), pt.exp(intercept()[I]))
    pm.Censored("y", law, lower=None, upper=6, observed=np.minimum(DECAY, 6))


@idiom
def truncated():
    pm.TruncatedNormal("y", intercept()[I] + slope() * T, pm.HalfNormal("sigma", 1), lower=0, observed=np.abs(LINEAR))


@idiom
def residual_mixture():
    mean = intercept()[I] + slope() * T
    parts = [pm.Normal.dist(mean, pm.HalfNormal("sigma", 0.5)), pm.Normal.dist(mean, 3)]
    pm.Mixture("y", pm.Dirichlet("w", np.ones(2)), parts, observed=LINEAR + 4 * (COUNT == 4) * np.sign(W[I]))


@idiom
def latent_classes():
    u, y, sigma = intercept()[:, None], LINEAR.reshape(N, ROWS) - (W > 0)[:, None] * T[:ROWS], pm.HalfNormal("sigma", 1)
    slopes, share = pm.Normal("slopes", [-1, 1], 1), pm.Uniform("share", 0, 1)
    each = [pm.logp(pm.Normal.dist(u + slopes[k] * T[:ROWS], sigma), y).sum(1) for k in range(2)]
    pm.Potential("y", pm.math.logsumexp(pt.stack([pt.log(share) + each[0], pt.log1p(-share) + each[1]]), axis=0))


@idiom
def correlated_residuals():
    cov = pm.HalfNormal("sigma", 1) ** 2 * pm.Uniform("rho", 0, 1) ** np.abs(T[:ROWS, None] - T[:ROWS])
    pm.MvNormal("y", intercept()[:, None] + slope() * T[:ROWS], cov, observed=LINEAR.reshape(N, ROWS))


@idiom
def random_residual_sd():
    pm.Normal("y", intercept()[I] + slope() * T, lognormal("sd", 0.5)[I], observed=LINEAR)


@idiom
def student_effects():
    gaussian(pm.StudentT("u", nu=4, mu=pm.Flat("mu"), sigma=pm.HalfNormal("omega", 1), dims="subject")[I] + slope() * T)


@idiom
def gamma_effects():
    shape = pm.HalfNormal("shape", 2)
    pm.Poisson("y", pm.HalfNormal("rate", 3) * pm.Gamma("frailty", shape, shape, dims="subject")[I], observed=COUNT)


@idiom
def beta_effects():
    pm.Bernoulli("y", pm.Beta("p", pm.HalfNormal("a", 2), pm.HalfNormal("b", 2), dims="subject")[I], observed=BINARY)


@idiom
def logit_normal_effects():
    pm.Bernoulli(
        "y", pm.LogitNormal("p", mu=pm.Flat("mu"), sigma=pm.HalfNormal("omega", 1), dims="subject")[I], observed=BINARY
    )


@idiom
def probit_normal_effects():
    gaussian(pm.math.invprobit(intercept())[I], FRACTION)


@idiom
def truncated_effects():
    rate = pm.TruncatedNormal("rate", pm.Normal("mu", 0.3, 1), pm.HalfNormal("omega", 0.2), lower=0, dims="subject")
    decay(lognormal("amplitude", 5), rate)


@idiom
def hill_at_zero_dose():
    dose = (T - T[0]) / lognormal("volume", 1)[I]
    power = pm.LogNormal("hill", 0, 0.1)
    effect = pm.Normal("top", 4, 1) * dose**power / (pm.LogNormal("half", 1, 0.1) ** power + dose**power)
    gaussian(intercept()[I] + effect)


@idiom
def lag_time():
    elapsed = T - pm.Uniform("lag", 0, 3)
    gaussian(intercept()[I] + pt.switch(elapsed > 0, lognormal("gain", 1)[I] * elapsed**1.2, 0))


@idiom
def cumulative_sum():
    gaussian(
        intercept()[:, None] + pt.cumsum(lognormal("step", 1)[:, None] * np.ones(ROWS), axis=1), LINEAR.reshape(N, ROWS)
    )


@idiom
def scan():
    path, _ = pytensor.scan(
        lambda x, r: x * pt.exp(-1.1 * r), outputs_info=lognormal("a", 5), non_sequences=lognormal("r", 1), n_steps=ROWS
    )
    pm.LogNormal("y", pt.log(path.T), pm.HalfNormal("sigma", 1), observed=DECAY.reshape(N, ROWS))


@idiom
def covariates_in_data():
    index, weight = pm.Data("index", I), pm.Data("weight", W, dims="subject")
    rate = pm.Deterministic("rate", lognormal("k", 1) * pt.exp(pm.Normal("beta", 0, 1) * weight), dims="subject")
    mean = pt.log(lognormal("amplitude", 5)[index]) - rate[index] * pm.Data("time", T)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=pm.Data("log_y", np.log(DECAY)), shape=mean.shape)


@idiom
def nested_model():
    with pm.Model("part"):
        u = intercept()
    gaussian(u[I] + slope() * T)


@idiom
def sparse_design():
    u = pm.Normal("z", dims="subject") * pm.HalfNormal("omega")
    gaussian(sparse.structured_dot(sparse.as_sparse_variable(csr_matrix(np.eye(N)[I])), u[:, None])[:, 0] + slope() * T)


@idiom
def random_walk():
    first = pm.Normal.dist(pm.Flat("mu"), pm.HalfNormal("omega"))
    path = pm.GaussianRandomWalk("path", mu=slope(), sigma=pm.HalfNormal("step"), init_dist=first, shape=(N, ROWS))
    gaussian(path, LINEAR.reshape(N, ROWS))


@idiom
def standard_normal_coefficients():
    gaussian(intercept()[I] + pm.Normal("beta", 0, 1, shape=3)[GROUP[I]] * T ** pm.LogNormal("power", 0, 0.1))


@idiom
def matrix_exponential():
    ka, k = lognormal("ka", 1.0)[I, None, None], lognormal("k", 0.2)[I, None, None]
    rates = ka * np.array([[-1, 0], [1, 0]]) - k * np.array([[0, 0], [0, 1]])
    gaussian(10 * pt.linalg.expm(rates * T[:, None, None])[:, 1, 0])


@idiom
def signed_scales():
    u = pm.Flat("beta", shape=2) + pm.Normal("omega", shape=2, initval=[1, 1]) * pm.Normal("z", shape=(N, 2))
    gaussian(u[I, 0] + u[I, 1] * T)


@idiom
def interpolated():
    gaussian(interp(intercept()[I] + slope() * T, np.array([-20.0, 0, 3, 20]), np.array([-20.0, 0, 3.3, 20])))


class Softened(Op):
    """An op with only a Python implementation, and no gradient."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] + 0.1 * np.tanh(inputs[0])


@idiom
def python_op():
    gaussian(Softened()(intercept()[I] + slope() * T))
