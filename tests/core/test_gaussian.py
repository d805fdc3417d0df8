import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pymc_saem.core.gaussian import Gaussian, factor


def matrices(seed, d):
    x = np.random.default_rng(seed).normal(size=(4, d, d + 2))
    return x @ x.transpose(0, 2, 1) + 0.1 * np.eye(d)


@given(st.integers(0, 1000), st.integers(1, 7))
def test_a_gaussian_has_the_covariance_that_it_was_given(seed, d):
    covariance, rng = matrices(seed, d), np.random.default_rng(seed)
    gaussian, u = Gaussian.from_covariance(rng.normal(size=(4, d)), covariance), rng.normal(size=(4, d, 3))
    np.testing.assert_allclose(gaussian.root @ gaussian.root.transpose(0, 2, 1), covariance, atol=1e-9)
    np.testing.assert_allclose(gaussian.log_volume, np.linalg.slogdet(covariance)[1] / 2, atol=1e-9)
    np.testing.assert_allclose(gaussian.sd**2, covariance.diagonal(axis1=1, axis2=2))
    np.testing.assert_allclose(gaussian.whiten(gaussian.place(u)), u, atol=1e-9)


@given(st.integers(0, 1000), st.integers(1, 7))
def test_one_indefinite_matrix_leaves_the_others_factored(seed, d):
    precision = matrices(seed, d)
    precision[0, -1, -1] = -1
    with np.errstate(invalid="ignore"):
        root, inverse = factor(precision)
    assert np.isnan(root[0]).any()
    np.testing.assert_allclose(root[1:] @ root[1:].transpose(0, 2, 1), np.linalg.inv(precision[1:]), atol=1e-9)
    np.testing.assert_allclose(inverse[1:], np.linalg.cholesky(precision[1:]).transpose(0, 2, 1), atol=1e-9)


def test_updating_copies():
    gaussian = Gaussian.standard(np.zeros((3, 2)))
    new = gaussian.updated([1], Gaussian.standard(np.ones((1, 2))))
    assert new.mean[:, 0].tolist() == [0, 1, 0]
    assert not gaussian.mean.any()
