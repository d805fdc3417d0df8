"""The papers' M-step, against M-steps computed by hand from the same draws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, optimize

import pymc_saem
from pymc_saem.core.shards import Shard
from pymc_saem.methods.interface import Start
from pymc_saem.methods.saem.iteration import iteration
from pymc_saem.methods.saem.method import Saem
from pymc_saem.model.reading import Reading

N, TIMES = 24, np.array([0.0, 0.5, 1, 2, 3])
BASIS = np.stack([np.ones(5), TIMES / 3, np.cos(2 * TIMES)])
_rng = np.random.default_rng(0)
WEIGHT = _rng.normal(size=N)
_EFFECTS = _rng.multivariate_normal([10, 2, 1], [[1, 0.4, 0.1], [0.4, 0.8, 0], [0.1, 0, 0.5]], N)
Y = (_EFFECTS + np.outer(WEIGHT, [0.7, 0, 0])) @ BASIS + 0.3 * _rng.normal(size=(N, 5))
START = np.array([8.0, 1.0, 0.5])


def cholesky(name, n):
    return pm.LKJCholeskyCov(name, n=n, eta=2, sd_dist=pm.HalfNormal.dist(1.0))[0]


def diagonal():
    return pt.diag(pm.HalfNormal("omega", 1, shape=3))


def variances():
    return pt.diag(pt.sqrt(pm.HalfNormal("omega2", 1, shape=3)))


def shared():
    return pm.HalfNormal("omega", 1) * pt.eye(3)


def full():
    return cholesky("chol", 3)


def block():
    root = pt.set_subtensor(pt.zeros((3, 3))[:2, :2], cholesky("chol", 2))
    return pt.set_subtensor(root[2, 2], pm.HalfNormal("omega", 1))


def correlation():
    sd, rho = pm.HalfNormal("omega", 1, shape=3), pm.Uniform("rho", -1, 1)
    root = pt.set_subtensor(pt.eye(3)[1, :2], pt.stack([rho, pt.sqrt(1 - rho**2)]))
    return sd[:, None] * root


def _blocks(scatter):
    return linalg.block_diag(scatter[:2, :2], scatter[2, 2])


LIKELIEST = {
    diagonal: lambda scatter: np.diag(scatter.diagonal()),
    variances: lambda scatter: np.diag(scatter.diagonal()),
    shared: lambda scatter: scatter.trace() / 3 * np.eye(3),
    full: lambda scatter: scatter,
    block: _blocks,
    correlation: _blocks,
}


def constant(f):
    return pm.HalfNormal("sigma", 1)


def linear_model(root=diagonal, error=constant, covariate=False):
    with pm.Model() as model:
        mean = pm.Normal("mu", START, 10)
        if covariate:
            mean = mean + pm.Normal("beta", 0, 1) * np.outer(WEIGHT, [1, 0, 0])
        chol = root()
        pm.Deterministic("Omega", chol @ chol.T)
        f = pm.MvNormal("phi", mean, chol=chol, shape=(N, 3)) @ BASIS
        pm.Normal("y", f, error(f), observed=Y)
    return model


class History:
    """Two iterations with step size 1, and then 1/2 and 1/3: the draws, and the values before and after each."""

    def __init__(self, model, chains=2, annealing=0.0, shards=2, **arguments):
        reading = Reading(model, backend="numpy", **arguments)
        problem, names = reading.problem, [p.name for p in reading.population] + list(reading.deterministics[0])
        schedule = pymc_saem.Schedule(
            m_step="em", exploration=1, smoothing=3, step_exponent=1, chains=chains, annealing=annealing
        )
        parts = np.array_split(np.arange(problem.n_subjects), shards)
        parts = [Shard(problem.take(part), np.random.default_rng(k)) for k, part in enumerate(parts)]
        self.draws = []
        with np.errstate(all="ignore"):
            run, work = Saem("fsaem", schedule, False).begin(problem, Start(np.random.SeedSequence(0)), parts)
            while not run.phases.finished:
                run, work = iteration(problem, "fsaem", run, work)
                self.draws.append(work.joined(lambda shard: (shard.chains.phi,))[0].transpose(2, 0, 1))
        values = reading.evaluation([model[name] for name in names])(
            problem.expand(np.array(run.phases.history.thetas).T)
        )
        self.values = {name: np.moveaxis(x, -1, 0) for name, x in zip(names, values, strict=True)}
        self.newton = list(np.array(reading.labels)[problem.free][run.closed_form.rest])

    def __iter__(self):
        """Each iteration's number, and the draws that it averages: with these step sizes, equally."""
        return ((k, np.concatenate(self.draws[min(k - 1, 1) : k])) for k in range(1, 5))


def scatter_of(deviations):
    flat = deviations.reshape(-1, deviations.shape[-1])
    return flat.T @ flat / len(flat)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("root", LIKELIEST, ids=lambda f: f.__name__)
def test_means_covariance_and_constant_error(root):
    history = History(linear_model(root))
    assert history.newton == []
    for k, phi in history:
        mean = phi.mean((0, 1))
        close(history.values["mu"][k], mean)
        close(history.values["Omega"][k], LIKELIEST[root](scatter_of(phi - mean)))
        close(history.values["sigma"][k] ** 2, np.mean((Y - phi @ BASIS) ** 2))


@pytest.mark.parametrize("root", [diagonal, full], ids=lambda f: f.__name__)
def test_a_covariate_is_fitted_by_generalised_least_squares(root):
    history = History(linear_model(root, covariate=True), chains=1)
    design = np.stack([np.c_[np.eye(3), [w, 0, 0]] for w in WEIGHT])
    assert history.newton == []
    for k, phi in history:
        weighted = design.transpose(0, 2, 1) @ np.linalg.inv(history.values["Omega"][k - 1])
        effects = np.linalg.solve((weighted @ design).sum(0), np.einsum("ipd,id->p", weighted, phi.mean(0)))
        close([*history.values["mu"][k], history.values["beta"][k]], effects)
        close(history.values["Omega"][k], LIKELIEST[root](scatter_of(phi - design @ effects)))


def test_proportional_error():
    history = History(linear_model(error=lambda f: pm.HalfNormal("b", 0.3) * abs(f)))
    for k, phi in history:
        close(history.values["b"][k] ** 2, np.mean((Y / (phi @ BASIS) - 1) ** 2))


def test_each_of_two_assays_has_its_own_error():
    assay = np.array([0, 0, 1, 1, 1])
    history = History(linear_model(error=lambda f: pm.HalfNormal("sigma", 1, shape=2)[assay]))
    for k, phi in history:
        squares = (Y - phi @ BASIS) ** 2
        close(history.values["sigma"][k] ** 2, [squares[..., :2].mean(), squares[..., 2:].mean()])


def test_held_values_stay_and_the_scatter_is_about_them():
    history = History(linear_model(), fixed={"mu[0]": 9.0, "omega[1]": 0.5})
    for k, phi in history:
        mean = np.r_[9.0, phi.mean((0, 1))[1:]]
        close(history.values["mu"][k], mean)
        close(history.values["omega"][k] ** 2, np.where([0, 1, 0], 0.25, scatter_of(phi - mean).diagonal()))


def test_annealing_limits_the_fall_of_variances_in_the_first_half_of_exploration():
    history = History(linear_model(), annealing=0.95, initvals={"omega": [30.0, 30, 0.01], "sigma": 50.0})
    close(history.values["sigma"][1] ** 2, max(0.95 * 2500, np.mean((Y - history.draws[0] @ BASIS) ** 2)))
    close(history.values["omega"][1] ** 2, np.maximum(0.95 * np.array([900, 900, 1e-4]), history.draws[0].var((0, 1))))
    close(history.values["omega"][2] ** 2, history.draws[1].var((0, 1)))


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (lambda f: pm.HalfNormal("a", 1) + pm.HalfNormal("b", 0.1) * abs(f), ["a", "b"]),
        (lambda f: pm.HalfNormal("a", 1) * pm.HalfNormal("b", 1) ** (TIMES > 1), ["a", "b"]),
    ],
    ids=["combined", "two factors"],
)
def test_errors_with_no_closed_form_are_left_to_newton(error, expected):
    assert History(linear_model(error=error)).newton == expected


@pytest.mark.parametrize("shards", [1, 2])
def test_a_variance_that_differs_between_subjects_is_left_to_newton(shards):
    with pm.Model() as model:
        omega = pm.HalfNormal("omega", 1, shape=2)[np.arange(N) // (N // 2)]
        level = pm.Normal("level", pm.Normal("mu", 8, 10), omega, shape=N)
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma", 1), observed=Y)
    assert History(model, shards=shards).newton == ["omega[0]", "omega[1]"]


def trend_model(spelling="centred"):
    """The slope has no random effect."""
    with pm.Model() as model:
        mu, omega = pm.Normal("mu", 8, 10), pm.HalfNormal("omega", 1)
        if spelling == "centred":
            level = pm.Normal("level", mu, omega, shape=N)
        else:
            level = mu + omega * pm.Normal("z", shape=N)
        pm.Normal("y", level[:, None] + pm.Normal("slope", 0, 1) * TIMES, pm.HalfNormal("sigma", 1), observed=Y)
    return model


@pytest.mark.parametrize("spelling", ["centred", "standard"])
def test_a_parameter_with_no_random_effect_maximises_the_complete_likelihood(spelling):
    history = History(trend_model(spelling), chains=1)
    assert history.newton == ["slope"]
    for k, phi in list(history)[:2]:
        close(history.values["mu"][k], phi.mean())
        assert history.values["slope"][k] == pytest.approx(np.mean((Y - phi) @ TIMES) / (TIMES @ TIMES), rel=1e-4)


@pytest.mark.parametrize("method", ["saem", "fsaem"])
def test_a_whole_fit_reaches_the_exact_maximum(method):
    def deviance(x):
        covariance, residual = x[2] ** 2 + x[3] ** 2 * np.eye(5), Y - x[0] - x[1] * TIMES
        return N * np.linalg.slogdet(covariance)[1] + np.sum(residual @ np.linalg.inv(covariance) * residual)

    exact = optimize.minimize(deviance, [10, 0.5, 1, 1]).x
    schedule = pymc_saem.Schedule(m_step="em", exploration=40, smoothing=100, chains=8)
    idata = pymc_saem.fit(
        trend_model(), method=method, schedule=schedule, refine=False, draws=0, random_seed=0, progressbar=False
    )
    for name, value in zip(["mu", "slope", "omega", "sigma"], exact, strict=True):
        assert abs(float(idata["estimate"][name]) - value) < 0.15 * float(idata["std_error"][name])


def test_a_singular_scatter_leaves_the_estimates_finite():
    with pm.Model() as model:
        phi = pm.MvNormal("phi", pm.Normal("mu", START, 10), chol=full(), shape=(3, 3))
        pm.Normal("y", phi @ BASIS, pm.HalfNormal("sigma", 1), observed=Y[:3])
    history = History(model, chains=1, shards=1)
    assert all(np.isfinite(x).all() for x in history.values.values())
    close(history.values["mu"][1], history.draws[0].mean((0, 1)))
