"""Mixture proposals, against their formula and against likelihoods from a grid."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_saem
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.shards import Shard
from pymc_saem.core.working import working_on
from pymc_saem.integrate import points, proposal
from pymc_saem.integrate.conditionals import feasible_start
from pymc_saem.integrate.integrals import integrate
from pymc_saem.integrate.mixing import mended
from pymc_saem.integrate.mixture_fitting import first_mixtures
from pymc_saem.integrate.mixtures import EXPERTS, GUARD_SHARE, Mixtures
from pymc_saem.integrate.rivals import Rivals
from pymc_saem.model.reading import Reading


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("narrowest", [0.3, 0.002])
def test_each_effect_is_a_quantile_of_its_mixture_and_has_its_density(narrowest):
    rng = np.random.default_rng(0)
    d = 3
    earlier = np.tri(d, d + 1, dtype=bool)[None]
    centres, logits = rng.normal(size=(2, 1, d, EXPERTS, d + 1)) * earlier[:, :, None]
    scales = np.tile(np.geomspace(narrowest, 1, EXPERTS), (1, d, 1))
    shift, basis = rng.normal(size=(1, d)), rng.normal(size=(1, d, d))
    mixtures = Mixtures(shift, basis, centres, logits, scales, earlier, np.zeros(1, bool))
    cells = points.random_cells(rng, (1, d, 500))
    with np.errstate(all="ignore"):
        u, log_q = mixtures.locate(cells)
        again = mixtures.log_density(u)

    x = np.linalg.solve(basis[0], u[0] - shift.T)
    features = np.vstack([np.ones(500), x])
    shares = (1 - GUARD_SHARE) * special.softmax(logits[0] @ features, axis=1)
    shares[:, -1] += GUARD_SHARE
    experts = stats.logistic(centres[0] @ features, scales[0, :, :, None])
    below = (shares * experts.cdf(x[:, None])).sum(1)
    density = (shares * experts.pdf(x[:, None])).sum(1).prod(0) / abs(np.linalg.det(basis[0]))
    np.testing.assert_allclose(below, (cells[0] + 0.5) / 2**points.MAX_LEVEL, atol=1e-3)
    np.testing.assert_allclose(log_q[0], np.log(density), atol=1e-6)
    np.testing.assert_allclose(again, log_q, atol=1e-6)


def test_occasions_come_after_their_subject_and_depend_on_it_alone():
    """Effects 0, 1 and 3 are occasions of effect 2."""
    precision = 4 * np.eye(4)
    precision[2, [0, 1, 3]] = precision[[0, 1, 3], 2] = 1
    gaussian = Gaussian.from_covariance(np.zeros((1, 4)), np.linalg.inv(precision)[None])
    mixtures = first_mixtures(gaussian, gaussian)
    drawn = np.abs(gaussian.root @ mixtures.basis)[0].argmax(0)
    assert drawn.tolist() == [2, 0, 1, 3]
    assert mixtures.parents[0, :, 1:].sum(0).tolist() == [3, 0, 0, 0]


@pytest.fixture
def squared():
    """A square is observed, so each subject has a narrow second mode at the other sign, with 2 to 8% of the mass.

    Gives proposals at the first mode, and the exact log-likelihoods.
    """
    y = np.array([3.0, 4, 5, 6])
    with pm.Model() as model:
        root = pm.Normal("root", 0.75, 1, shape=4)
        pm.Normal("y", root**2 + pm.Normal("offset", 0, 0.05, shape=4), 0.05, observed=y)
    problem = Reading(model, random_effects=["root", "offset"]).problem
    grid, spacing = np.linspace(-4, 4, 40_001, retstep=True)
    density = stats.norm.pdf(grid, 0.75) * stats.norm.pdf(y[:, None], grid**2, np.hypot(0.05, 0.05))
    with working_on(problem):
        state, _ = feasible_start(Shard(problem, np.random.default_rng(0)), problem.theta, linearised=True)
        yield proposal.learn(state.at_modes(restart=True), np.ones(0), hasty=True), np.log(density.sum(1) * spacing)


def test_a_lesser_mode_is_visited_and_integrated(squared):
    state, exact = squared
    found, _ = integrate(state.with_thorough_mixtures(np.arange(4)), np.full(4, 13), 0).estimates()
    np.testing.assert_allclose(found[:, 0], exact, atol=0.005)


def test_a_hole_that_one_point_has_met_is_mended(squared, monkeypatch):
    state, exact = squared
    monkeypatch.setattr(Rivals, "search", lambda state, which: Rivals.none(len(which)))
    state = state.with_quick_mixtures(np.arange(4))
    sums = integrate(state, np.full(4, 13), 0)
    assert np.all(sums.estimates()[0][:, 0] < exact - 0.01)
    sums.heaviest[:] = state.modes.mean * [-1, 1]
    sums.square[:] *= 100
    _, sums = mended(state, sums)
    np.testing.assert_allclose(sums.estimates()[0][:, 0], exact, atol=0.005)


@pytest.mark.parametrize("refine", [True, False])
def test_curved_conditional_distributions_get_the_exact_likelihood(monkeypatch, refine):
    rng = np.random.default_rng(1)
    y = rng.normal(0.5, 0.6, (6, 4)) + rng.lognormal(size=(6, 4)) + rng.normal(0, 0.15, (6, 4))
    mixed = []
    fit_mixtures = proposal.fit_mixtures
    monkeypatch.setattr(proposal, "fit_mixtures", lambda *given: mixed.append(1) or fit_mixtures(*given))
    with pm.Model():
        level = pm.Normal("level", pm.Flat("mean"), 0.6, shape=(6, 4))
        pm.Normal("y", level + pm.LogNormal("rise", 0, 1, shape=(6, 4)), 0.15, observed=y)
        idata = pymc_saem.fit(random_effects=["level", "rise"], refine=refine, random_seed=0, progressbar=False)
    z = np.linspace(-6, 6, 1201)
    means = np.linspace(-1, 2, 301)
    rows = stats.norm.logpdf(y.reshape(-1, 1, 1), means[:, None] + np.exp(z), np.hypot(0.6, 0.15))
    heights = special.logsumexp(rows + special.log_softmax(-(z**2) / 2), axis=2).sum(0)
    top = heights.argmax()
    error = 0.01 / np.sqrt(-np.diff(heights, 2)[top - 1])
    assert mixed
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(heights[top], abs=0.1)
    assert float(idata["estimate"]["mean"]) == pytest.approx(means[top], abs=0.1 * error)
    assert float(idata["std_error"]["mean"]) == pytest.approx(error, rel=0.05)
