"""Maximum-likelihood answers from closed forms and quadrature. Nothing here uses the package or PyMC."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats


@dataclass
class Answer:
    estimate: dict
    std_error: dict
    log_likelihood: float


def maximise(log_likelihood, start, positive=(), step=0.05):
    """``log_likelihood`` takes the parameters by name. Standard errors come from its Hessian, by differences."""
    names = list(start)
    logged = np.array([name in positive or name.startswith(("omega", "sigma")) for name in names])

    def natural(x):
        return np.where(logged, np.exp(np.where(logged, x, 0)), x)

    def loss(x):
        return -log_likelihood(**dict(zip(names, natural(x), strict=True)))

    first = np.array([np.log(value) if log else value for value, log in zip(start.values(), logged, strict=True)])
    best = optimize.minimize(loss, first, method="BFGS", jac="3-point", options={"gtol": 1e-4})
    x, steps = best.x, np.diag(step * np.sqrt(best.hess_inv.diagonal()).clip(0.02, 0.2))
    hessian = np.array(
        [[loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b) for a in steps] for b in steps]
    ) / (4 * np.outer(steps.diagonal(), steps.diagonal()))
    se = np.sqrt(np.linalg.inv(hessian).diagonal()) * np.where(logged, natural(x), 1)
    return Answer(dict(zip(names, natural(x), strict=True)), dict(zip(names, se, strict=True)), -best.fun)


def linear(y, subject, mean, design, covariance, sigma):
    """The log-likelihood of y = mean + design @ b + noise, with b ~ N(0, covariance) for each subject."""
    total, mean = 0.0, np.broadcast_to(mean, y.shape)
    root = np.linalg.cholesky(np.atleast_2d(covariance) + 1e-300 * np.eye(design.shape[1]))
    for i in np.unique(subject):
        rows = subject == i
        z, r = design[rows] @ root / sigma, (y[rows] - mean[rows]) / sigma
        inner, projected = np.eye(z.shape[1]) + z.T @ z, z.T @ r
        total -= (r @ r - projected @ np.linalg.solve(inner, projected) + np.linalg.slogdet(inner)[1]) / 2
    return total - len(y) * np.log(sigma * np.sqrt(2 * np.pi))


def one_effect(rows, subject, grid, log_prior):
    """The trapezoid rule over one random effect. ``rows`` is (rows, grid), and the subjects are in order."""
    by_subject = np.add.reduceat(rows, np.flatnonzero(np.diff(subject, prepend=-1)))
    return float((special.logsumexp(by_subject + log_prior, axis=1) + np.log(grid[1] - grid[0])).sum())


def normal_effect(rows_given, subject, mean, omega, points=301):
    z = np.linspace(-7, 7, points)
    return one_effect(rows_given(mean + omega * z), subject, z, stats.norm.logpdf(z))


def assert_matches(idata, answer, names=None):
    """Estimates within 0.05 standard errors, those within 5%, and the log-likelihood within 0.1."""
    for name, value in answer.estimate.items():
        variable, index = (names or {}).get(name, (name, ()))
        se = np.asarray(answer.std_error[name])
        np.testing.assert_array_less(np.abs(idata["estimate"][variable].values[index] - value), 0.05 * se, name)
        np.testing.assert_allclose(idata["std_error"][variable].values[index], se, rtol=0.05, err_msg=name)
    assert abs(float(idata["fit"]["log_likelihood"]) - answer.log_likelihood) < 0.1
    assert idata["fit"]["converged"]
