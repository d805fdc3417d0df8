"""Each kernel alone, on a target whose exact draws and density come from SciPy.

The target: x0 is the logarithm of a gamma variable, and x1 given x0 is normal about it. Each subject has its own shape.
"""

import numpy as np
import pytest
from scipy import special, stats

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.variational import variational_gaussian
from pymc_saem.mcmc import mala, sweep, tails
from pymc_saem.mcmc.independent import independent
from pymc_saem.mcmc.independent_run import independent_run
from pymc_saem.mcmc.kernel import Conditional
from pymc_saem.mcmc.metropolis import State, metropolis
from pymc_saem.mcmc.mixture import Mixture
from pymc_saem.mcmc.random_walk import block_walk, component_walk
from pymc_saem.mcmc.rotation import rotation

SHAPE, SPREAD = np.array([[1.5], [4.0], [9.0]]), 0.5
MEAN = np.log(SHAPE) + np.array([0.3, -0.2])  # off centre, so that a wrong ratio shows
COVARIANCE = np.array([[1.0, 0.7], [0.7, 1.2]]) / np.sqrt(SHAPE[:, :, None])
MAIN, RIVAL = Gaussian.from_covariance(MEAN, COVARIANCE), Gaussian.from_covariance(MEAN - 1, COVARIANCE / 2)
MIXTURE = Mixture(MAIN, np.array([True, False, True]), RIVAL, np.array([0.3, 0.2, 0.0]))
SD = np.array([[0.7, 0.5], [0.5, 0.6], [0.3, 0.4]])


def target(phi):
    return stats.loggamma.logpdf(phi[:, 0], SHAPE) + stats.norm.logpdf(phi[:, 1], phi[:, 0], SPREAD)


def sloped(phi):
    pull = (phi[:, 1] - phi[:, 0]) / SPREAD**2
    return target(phi), np.stack([SHAPE - np.exp(phi[:, 0]) + pull, -pull], axis=1)


def exact(rng, chains):
    first = np.log(rng.gamma(SHAPE, size=(3, chains)))
    phi = np.stack([first, rng.normal(first, SPREAD)], axis=1)
    return State(phi, target(phi))


def p_value(phi):
    """The smallest of six Kolmogorov-Smirnov tests' p-values."""
    levels = [*stats.loggamma.cdf(phi[:, 0], SHAPE), *special.ndtr((phi[:, 1] - phi[:, 0]) / SPREAD)]
    return min(stats.kstest(level, "uniform").pvalue for level in levels)


def normal(x, mean, covariance):
    centred = x - np.reshape(mean, (3, 2, -1))
    return np.array([stats.multivariate_normal.logpdf(c.T, cov=s) for c, s in zip(centred, covariance, strict=True)])


def mixture_density(x):
    def part(gaussian):
        u = np.linalg.solve(gaussian.root, x - gaussian.mean[:, :, None])
        share = tails.tail_share(2) * MIXTURE.heavy[:, None, None]
        each = (1 - share) * stats.norm.pdf(u) + share * stats.t.pdf(u, 2, scale=tails.WIDTH)
        return each.prod(1) / np.linalg.det(gaussian.root)[:, None]

    return np.log((1 - MIXTURE.rival_share[:, None]) * part(MAIN) + MIXTURE.rival_share[:, None] * part(RIVAL))


def langevin(to, start):
    return stats.norm.logpdf(to, start + SD[:, :, None] ** 2 * sloped(start)[1] / 2, SD[:, :, None]).sum(1)


# Each kernel, with the log density of its proposal of one point from another.
KERNELS = {
    "independent": (lambda r, s: independent(r, s, target, MAIN), lambda to, _: normal(to, MEAN, COVARIANCE)),
    "component": (
        lambda r, s: component_walk(r, s, target, 0, SD[:, 0]),
        lambda to, start: stats.norm.logpdf(to[:, 0], start[:, 0], SD[:, :1]),
    ),
    "block": (lambda r, s: block_walk(r, s, target, MAIN.root), lambda to, start: normal(to, start, COVARIANCE)),
    "mala": (lambda r, s: mala.mala(r, s, sloped, SD), langevin),
}


@pytest.mark.parametrize("name", KERNELS)
def test_exact_draws_keep_their_distribution(name):
    rng = np.random.default_rng(0)
    state = start = exact(rng, 10_000)
    for _ in range(8):
        state = KERNELS[name][0](rng, state).state
    assert (state.phi != start.phi).any(1).mean() > 0.9
    assert p_value(state.phi) > 1e-4
    np.testing.assert_allclose(state.log_density, target(state.phi))


def test_the_check_of_the_distribution_catches_a_missing_proposal_ratio():
    rng = np.random.default_rng(0)
    state = exact(rng, 10_000)
    phi = MAIN.place(rng.standard_normal(state.phi.shape))
    assert p_value(metropolis(rng, state, State(phi, target(phi))).state.phi) < 1e-10


@pytest.mark.parametrize("name", KERNELS)
def test_acceptance_ratio(name):
    (kernel, proposal), rng = KERNELS[name], np.random.default_rng(1)
    state = exact(rng, 5000)
    move = kernel(rng, state)
    old, new = state.phi, move.candidate
    ratio = target(new) + proposal(old, new) - target(old) - proposal(new, old)
    np.testing.assert_allclose(move.log_ratio, ratio, rtol=1e-8, atol=1e-8)
    chance = np.exp(np.minimum(ratio, 0))
    assert move.accepted[ratio >= 0].all()
    assert abs((move.accepted - chance).sum()) < 4 * np.sqrt((chance * (1 - chance)).sum())
    np.testing.assert_array_equal(move.state.phi, np.where(move.accepted[:, None], new, old))


def test_a_candidate_without_a_density_is_rejected():
    state = exact(np.random.default_rng(0), 2)
    candidate = State(state.phi + 1, np.tile([np.nan, -np.inf], (3, 1)))
    assert not metropolis(np.random.default_rng(0), state, candidate).accepted.any()


@pytest.mark.parametrize("size", [100, 1000], ids=["by composition", "by table"])
def test_the_mixture_draws_from_its_density(size, either_way):
    rng = np.random.default_rng(2)
    phi = np.concatenate([MIXTURE.draw(rng, size) for _ in range(60)], -1)
    log_density = MIXTURE.log_density(phi)
    np.testing.assert_allclose(log_density, mixture_density(phi), atol=1e-8)
    # Any other density integrates to one against it.
    weight = np.exp(normal(phi, MEAN - 0.3, COVARIANCE * 0.6) - log_density)
    assert np.all(np.abs(weight.mean(1) - 1) < 4 * weight.std(1) / np.sqrt(weight.shape[1]))


@pytest.mark.parametrize("d", [1, 3, 50])
def test_the_table_of_quantiles_has_the_tails_distribution(d, either_way):
    u, share = tails.draw(np.random.default_rng(0), (1, d, 60_000 // d)).ravel(), tails.tail_share(d)
    levels = (1 - share) * special.ndtr(u) + share * stats.t.cdf(u, 2, scale=tails.WIDTH)
    assert stats.kstest(levels, "uniform").pvalue > 1e-4
    heavy = Mixture.around(Gaussian.standard(np.zeros((1, d))), True)
    assert np.isfinite(heavy.log_density(np.full((1, d, 4), 1e40))).all()


BATCHED = {
    "run": lambda rng, phi: independent_run(rng, phi, target, MIXTURE, 5),
    "rotation": lambda rng, phi: rotation(rng, phi, target, MIXTURE, 5, 8),
}


@pytest.mark.parametrize("name", BATCHED)
def test_every_state_of_a_batch_keeps_the_distribution(name):
    rng = np.random.default_rng(3)
    start = exact(rng, 10_000).phi
    run = BATCHED[name](rng, start)
    states, candidates = run.states(0), run.candidates.reshape(3, 2, -1)
    np.testing.assert_array_equal(states[..., 0], start)
    assert run.accepted.mean() > 0.3
    assert min(p_value(states[..., k]) for k in (1, 3, 5)) > 1e-4
    with np.errstate(over="ignore"):
        weights = target(candidates) - mixture_density(candidates)
    np.testing.assert_allclose(run.log_weight.reshape(3, -1), weights, rtol=1e-8, atol=1e-7)


class Recording:
    """A generator that keeps what it last gave of each kind."""

    def __init__(self, seed):
        self.rng, self.last = np.random.default_rng(seed), {}

    def __getattr__(self, name):
        def draw(*args):
            self.last[name] = getattr(self.rng, name)(*args)
            return self.last[name].copy()

        return draw


def test_a_run_is_the_plain_loop_of_metropolis_hastings():
    rng = Recording(4)
    walled = lambda phi: np.where(phi[:, 0] > 2.4, -np.inf, target(phi))  # noqa: E731
    run = independent_run(rng, np.zeros((3, 2, 2)), walled, MIXTURE, 300)
    uniforms = np.exp(-rng.last["standard_exponential"]).reshape(6, -1)
    for weight, uniform, held in zip(run.log_weight.reshape(6, -1), uniforms, run.held.reshape(6, -1), strict=True):
        path = [0]
        for k in range(1, 301):
            path.append(k if np.log(uniform[k]) < weight[k] - weight[path[-1]] else path[-1])
        np.testing.assert_array_equal(held - held[0], path)


def test_a_rotation_stops_where_the_weights_say():
    rng = Recording(5)
    run = rotation(rng, np.zeros((3, 2, 2)), target, MIXTURE, 50, 40)
    weights, directions = np.exp(run.log_weight).reshape(6, -1), np.where(rng.last["integers"], -1, 1)
    for weight, [offset], way, held in zip(
        weights, rng.last["random"], directions, run.held.reshape(6, -1), strict=True
    ):
        points = (offset * weight[0] + way * np.arange(51) * weight.sum() / 51) % weight.sum()
        np.testing.assert_array_equal(held - held[0], np.searchsorted(weight.cumsum(), points))


@pytest.mark.parametrize("pool", [2, 4])
def test_the_partner_of_the_state_keeps_the_distribution(pool):
    rng = np.random.default_rng(7)
    phi = exact(rng, 10_000).phi
    for _ in range(8):
        phi = rotation(rng, phi, target, MIXTURE, 3, pool).states(1)[..., 0]
    assert p_value(phi) > 1e-4


def test_opposite_signs_cut_the_variance_of_a_mean():
    # With equal weights every candidate is visited once, and the two of a pair have the correlation -2 / pi.
    rng, proposal = np.random.default_rng(8), Mixture.around(Gaussian.standard(np.zeros((1, 2))))
    start = rng.standard_normal((1, 2, 4000))
    states = rotation(rng, start, lambda x: stats.norm.logpdf(x).sum(1), proposal, 15, 16).states(0)
    np.testing.assert_allclose(16 * states.mean(3).var(2), 1 - 2 / np.pi, rtol=0.1)
    np.testing.assert_allclose(16 * np.square(states).mean(3).var(2), 2, rtol=0.1)


def density(kernel, theta, phi, subjects):
    everyone = np.zeros((3, *phi.shape[1:]))
    everyone[subjects] = phi
    value, slope = sloped(everyone)
    return np.concatenate([value[:, None], slope], axis=1)[subjects]


NOTHING = np.zeros(0, int)
PROBLEM = Problem(density, np.arange(3), MEAN, NOTHING, NOTHING, NOTHING, False, False, 1.0)
GIVEN = Conditional(PROBLEM, NOTHING, Gaussian.from_covariance(MEAN, 2 * COVARIANCE), MAIN)


@pytest.mark.parametrize("kernel", [*sweep.KERNELS.values(), sweep.WALK_AT_MODE], ids=lambda kernel: kernel.name)
def test_a_sweep_keeps_the_distribution_and_moves_only_the_chosen_subjects(kernel):
    rng, scale, which = np.random.default_rng(9), np.full((3, 3), 0.4), np.array([0, 2])
    start = exact(rng, 10_000)
    kept = start.phi.copy()
    swept = sweep.sweep(rng, [kernel], GIVEN, start, scale, gain=0.1, transitions=8, which=which)
    assert p_value(swept.state.phi) > 1e-4
    assert (swept.state.phi != kept)[which].mean() > 0.8
    np.testing.assert_allclose(swept.state.log_density, target(swept.state.phi))
    np.testing.assert_array_equal(swept.state.phi[1], kept[1])
    np.testing.assert_array_equal(start.phi, kept)
    assert (scale == 0.4).all() and (swept.scale[1] == 0.4).all()


@pytest.mark.parametrize(("name", "aim"), [("component", 0.4), ("block", 0.4), ("mala", 0.57)])
def test_adaptation_reaches_its_aim(name, aim):
    rng = np.random.default_rng(6)
    swept = sweep.sweep(
        rng, [sweep.KERNELS[name]], GIVEN, exact(rng, 1000), np.full((3, 3), 0.01), gain=0.7, transitions=60
    )
    for _, accepted in swept.accepted[-2:]:
        np.testing.assert_allclose(accepted.mean(1), aim, atol=0.06)


def test_the_variational_gaussian_is_the_closed_form_optimum():
    # For the log-gamma distribution the bound is a m - exp(m + v / 2) + log(v) / 2, highest at v = 1 / a.
    found, variance = variational_gaussian(sloped, MAIN), 1 / SHAPE[:, :, None]
    np.testing.assert_allclose(found.mean, np.tile(np.log(SHAPE) - 0.5 / SHAPE, 2), atol=0.03)
    np.testing.assert_allclose(
        found.root @ found.root.transpose(0, 2, 1), variance + np.diag([0, SPREAD**2]), rtol=0.06
    )
