"""Where the chains begin: a quick fit, the standard coordinates about it, and first guesses of the scales."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_saem._util.seeds import child
from pymc_saem.compiler.native.products import matmul
from pymc_saem.core.executors import Executor
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.modes import prior_gaussian
from pymc_saem.integrate.transport import difference_step
from pymc_saem.mcmc.hamiltonian import Position, Scales
from pymc_saem.mcmc.mixture import Mixture
from pymc_saem.mcmc.refreshing import refreshed
from pymc_saem.methods.interface import InfeasibleStart, Start
from pymc_saem.methods.saem.method import Saem
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.model.diagnosis import not_finite
from pymc_saem.sampling.joint import Joint
from pymc_saem.sampling.posterior import Posterior
from pymc_saem.sampling.proposals import explore
from pymc_saem.sampling.sites import fit_sites
from pymc_saem.sampling.targets import joint_target

_FIT_ITERATIONS = 200  # by which SAEM has arrived, or is drifting over a posterior that has no mode
_SETTLING = 4  # independence moves, which take the effects from their centres to typical values
_DIFFERENCE = 1e-4  # of a parameter's scale: the step by which the gradient is differenced
_LEAST_INFORMATION = 0.5  # on the parameters' scales, where one subject gives about one
_FIRST_STEP = 1.5  # over the fourth root of the dimension: about right for a standard normal


class Centre(NamedTuple):
    theta: np.ndarray
    scale: np.ndarray  # of each parameter: about how far it must move to change one subject's density


def quick_fit(posterior: Posterior, theta: np.ndarray, seed: np.random.SeedSequence, executor: Executor) -> Centre:
    """SAEM's first phase, on the posterior of the unconstrained θ: its mode is never at a variance of zero."""
    method = Saem(schedule=Schedule(max_iterations=_FIT_ITERATIONS))
    estimates = method.estimates(posterior.problem.starting_at(theta), Start(child(seed, 0), executor))
    try:
        found = next(estimate for estimate in estimates if estimate.phase != "exploring")
    except InfeasibleStart as failure:
        raise not_finite(posterior.reading, failure.subjects) from None
    return Centre(found.theta, found.scale)


def coordinates(posterior: Posterior, centre: Centre) -> tuple[Problem, Mixture]:
    """The problem in standard coordinates, and nlme-IMH's proposal in them."""
    problem = posterior.problem
    prior = prior_gaussian(problem, centre.theta, Gaussian.standard(problem.phi))
    modes = explore(problem, centre.theta, prior, problem.gaussian_rows)
    sites = fit_sites(problem, centre.theta, centre.scale, modes.main)
    anchor = sites.anchor
    rival = Gaussian(
        anchor.whiten(modes.rival.mean[:, :, None])[:, :, 0],
        matmul(anchor.inverse, modes.rival.root),
        matmul(modes.rival.inverse, anchor.root),
    )
    main = Gaussian.standard(np.zeros_like(anchor.mean))
    return posterior.standard(sites), Mixture(main, modes.heavy, rival, modes.rival_share)


def settled(rng: np.random.Generator, problem: Problem, proposal: Mixture, theta: np.ndarray) -> Position:
    """Chains at these θ, (parameters, chains), with effects about as they are there."""
    target = joint_target(problem, Executor())
    u = np.zeros((*problem.phi.shape, theta.shape[1]))
    at = Position(theta, u, target(theta, u))
    for _ in range(_SETTLING):
        at, _ = refreshed(rng, at, target, proposal)
    return at


def begin(rng: np.random.Generator, posterior: Posterior, centres: Sequence[Centre]) -> tuple[Joint, Position]:
    """A chain near each centre. All share the coordinates about the first."""
    first = centres[0]
    problem, proposal = coordinates(posterior, first)
    at = settled(rng, problem, proposal, np.stack([first.theta] * len(centres), axis=1))
    root = _root(problem, at, first)

    # Each chain starts at a draw from that Gaussian, unless it has no density there.
    theta = np.stack([centre.theta for centre in centres], axis=1) + root @ rng.standard_normal(at.theta.shape)
    apart = settled(rng, problem, proposal, theta)
    usable = np.isfinite(apart.log_density)
    at = Position(*(np.where(usable, new, old) for new, old in zip(apart, at, strict=True)))
    lost = np.flatnonzero(~np.isfinite(at.out[:, 0]).all(1))
    if len(lost):
        raise not_finite(posterior.reading, lost)
    step = _FIRST_STEP / (len(root) + problem.phi.size) ** 0.25
    return Joint(problem, proposal, Scales(root, np.ones_like(problem.phi)), step, 1.0), at


def _root(problem: Problem, at: Position, centre: Centre) -> np.ndarray:
    """Of the inverse of the marginal information, which is about the curvature in θ at fixed u."""
    p = len(centre.theta)
    step = difference_step(centre.theta, centre.scale, _DIFFERENCE)
    information = np.zeros((p, p))
    for k, move in enumerate(np.diag(step)):
        change = at.out - problem.evaluate("gradient", at.theta + move[:, None], at.u)
        information[k] = np.nan_to_num(change[:, -p:], posinf=0, neginf=0).sum(0).mean(1) / step[k]
    values, vectors = np.linalg.eigh((information + information.T) / 2 * np.outer(centre.scale, centre.scale))
    return centre.scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_INFORMATION))
