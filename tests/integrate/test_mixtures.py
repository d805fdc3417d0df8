"""Mixture proposals, on subjects whose four occasions each lie along a curve."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_saem
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.integrate import points, proposal
from pymc_saem.integrate.mixtures import Mixtures, loses_a_mode
from pymc_saem.integrate.moments import Fitted
from pymc_saem.integrate.other_modes import Candidates


def test_the_points_have_the_density_that_is_given_for_them():
    rng = np.random.default_rng(0)
    mean = rng.normal(size=(1, 3, 5))
    covariance = np.cov(rng.normal(size=(5, 12))) * np.array([3, 1, 0.5])[None, :, None, None]
    share = np.array([0.2, 0.5, 0.3])
    u, log_q = Mixtures.of(mean, covariance, share[None]).locate(points.pilot_cells(rng, 1, 5, 2**14))
    parts = [stats.multivariate_t(m, c, df=12) for m, c in zip(mean[0], covariance[0], strict=True)]
    densities = np.array([part.pdf(u[0].T) for part in parts])
    np.testing.assert_allclose(log_q[0], np.log(share @ densities))
    np.testing.assert_allclose((densities / np.exp(log_q)).mean(1), 1, atol=0.04)


def test_a_mode_is_lost_if_it_is_far_from_every_part_and_has_mass():
    """Three subjects, each with a second mode: near, far, and far but low."""
    mixtures = Mixtures.of(np.zeros((3, 1, 5)), np.tile(np.eye(5), (3, 1, 1, 1)), np.ones((3, 1)))
    fitted = Fitted(Gaussian.standard(np.zeros((3, 5))), np.full(3, 0.5), np.zeros(3, bool))
    modes = Gaussian.standard(np.outer([0, 1, 0, 8, 0, 8], np.eye(5)[0]))
    peak = stats.norm.logpdf(np.zeros(5)).sum() - np.array([[0, 0], [0, 0], [0, 6]])
    assert loses_a_mode(fitted, mixtures, Candidates(modes, peak, peak)).tolist() == [False, True, False]


def test_curved_conditional_distributions_get_the_exact_likelihood(monkeypatch):
    rng = np.random.default_rng(1)
    y = rng.normal(0.5, 0.6, (6, 4)) + rng.lognormal(size=(6, 4)) + rng.normal(0, 0.15, (6, 4))
    mixed = []
    fit_mixtures = proposal.fit_mixtures
    monkeypatch.setattr(proposal, "fit_mixtures", lambda *given: mixed.append(1) or fit_mixtures(*given))
    with pm.Model():
        level = pm.Normal("level", pm.Flat("mean"), 0.6, shape=(6, 4))
        pm.Normal("y", level + pm.LogNormal("rise", 0, 1, shape=(6, 4)), 0.15, observed=y)
        idata = pymc_saem.fit(random_effects=["level", "rise"], random_seed=0, progressbar=False)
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
