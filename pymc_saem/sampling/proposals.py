"""Each subject's independence proposal. Nothing here sees the state of a chain."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_saem._util.checks import one_of
from pymc_saem.core.gaussian import Gaussian, updated
from pymc_saem.core.problem import Problem
from pymc_saem.errors import ModelError
from pymc_saem.integrate import points
from pymc_saem.integrate.modes import HIGHER, conditional_gaussian
from pymc_saem.integrate.moments import WIDER, fit_moments, settled_moments
from pymc_saem.integrate.other_modes import candidates
from pymc_saem.integrate.variational import standard_points
from pymc_saem.mcmc.mixture import Mixture

# The search for modes starts from the first of some fixed points of the prior that have a density.
_PRIOR_POINTS = 62  # beside its centre and the model's own start: enough to find a narrow support
_SPREAD = 1.5  # in prior standard deviations: other modes lie in the prior's tails
_STARTS = 7  # the centre, and three opposite pairs
_NEGLIGIBLE = 1e-3  # a second mode's mass, against the first's
_LEAST_SHARE = 0.05  # of the draws, for either of two modes: their masses are only approximate

# A target is taken for Gaussian if its log density is a parabola at those points and at a few near its mode.
_NEAR_POINTS = 8
_NEAR_SPREAD = 2  # standard deviations
_GAP = 0.01  # in the log density, which would reject one move in a hundred
_CURVATURE_ERROR = 1e-4  # relative, of a Hessian by differences

_PILOT = 64  # points for each effect, rounded up to a power of two
_UNDERCOVERED = 3.0  # target over proposal, beyond which a second Gaussian is fitted
_THIN_SHARE = 0.25  # of the draws, for that Gaussian


def is_linearised(proposal: str, problem: Problem) -> bool:
    if one_of("proposal", proposal, ("auto", "linearised", "laplace")) == "linearised" and not problem.gaussian_rows:
        raise ModelError(
            "The linearised proposal needs Normal or LogNormal observations, in a model that can be compiled. "
            "Use proposal='laplace'."
        )
    return proposal != "laplace" and problem.gaussian_rows


def explore(problem: Problem, theta: np.ndarray, prior: Gaussian, linearised: bool) -> Mixture:
    """Search from several points of the prior. Keep the highest mode, and of the others the one with the most mass."""
    n, d = prior.mean.shape
    spread = prior.place(_fixed_points(n, d, _PRIOR_POINTS, _SPREAD))
    phi = np.concatenate([prior.mean[:, :, None], spread, problem.phi[:, :, None]], axis=2)
    heights = problem.value(theta, phi)
    feasible = np.argsort(~np.isfinite(heights), axis=1, kind="stable")[:, :_STARTS]
    owner = np.repeat(np.arange(n), _STARTS)
    starts = replace(prior[owner], mean=phi[owner, :, feasible.ravel()])

    known, known_peak = _search(problem, theta, starts[::_STARTS], linearised)
    found = candidates(problem, theta, (known, known_peak), starts, linearised)
    higher = found.peak.max(1) > known_peak
    highest = known.updated(higher, found.chosen(found.peak.argmax(1))[higher])
    main, peak = _search(problem, theta, highest, linearised)
    if np.any(peak > known_peak + HIGHER):  # the other modes were told apart from one that is not the main one
        found = candidates(problem, theta, (main, peak), starts, linearised)

    first = peak + main.log_volume
    second = found.log_mass.max(1)
    matters = second - first > np.log(_NEGLIGIBLE)
    rival = main.updated(matters, found.chosen(found.log_mass.argmax(1))[matters])
    heavy = ~_is_gaussian(problem, theta, main, peak, phi, heights)
    return Mixture(main, heavy, rival, np.where(matters, _share(first, second), 0))


def follow(problem: Problem, theta: np.ndarray, anchor: Mixture, linearised: bool) -> Mixture:
    """The same modes at another θ."""
    main, peak = _search(problem, theta, anchor.main, linearised)
    some = np.flatnonzero(anchor.rival_share)
    if not len(some):
        return replace(anchor, main=main)
    rival, rival_peak = _search(problem.take(some), theta, anchor.rival[some], linearised)
    share = _share((peak + main.log_volume)[some], rival_peak + rival.log_volume)
    return Mixture(main, anchor.heavy, anchor.rival.updated(some, rival), updated(anchor.rival_share, some, share))


def with_moments(rng: np.random.Generator, problem: Problem, theta: np.ndarray, proposal: Mixture) -> Mixture:
    """Move each lone Gaussian to its target's mean and covariance, which suit a skewed distribution better.

    If it then covers part of the target too thinly, as along a curved ridge, a second one is fitted to that part.
    """
    which = np.flatnonzero(proposal.heavy & (proposal.rival_share == 0))
    if not len(which):
        return proposal
    problem = problem.take(which)
    size = 2 ** int(np.ceil(np.log2(_PILOT * problem.n_effects)))
    main = settled_moments(rng, problem, theta, proposal.main[which], size).gaussian
    proposal = replace(proposal, main=proposal.main.updated(which, main))

    alone = Mixture.around(main, heavy=True)
    log_likelihood, largest_ratio = _coverage(rng, problem, theta, alone, 2 * size)
    thin = np.flatnonzero(largest_ratio > _UNDERCOVERED)
    if not len(thin):
        return proposal
    excess = replace(problem, density=_Excess(problem, alone, log_likelihood), subjects=np.arange(len(which)))
    rival = fit_moments(rng, excess.take(thin), theta, main[thin], 4 * size, WIDER).gaussian
    share = updated(proposal.rival_share, which[thin], _THIN_SHARE)
    return replace(proposal, rival=proposal.rival.updated(which[thin], rival), rival_share=share)


def _coverage(
    rng: np.random.Generator, problem: Problem, theta: np.ndarray, proposal: Mixture, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of each target's integral, and the largest ratio of the normalised target to the proposal."""
    log_likelihood, log_ratio = np.empty((2, problem.n_subjects))
    for part in points.blocks(np.arange(problem.n_subjects), size * problem.n_effects):
        own = proposal[part]
        u, log_pilot = points.pilot(rng, len(part), problem.n_effects, size)
        phi = own.main.place(u)
        log_target = problem.value(theta, phi, part)
        weight, top = points.normalised(log_target - log_pilot)
        log_likelihood[part] = top - np.log(size * weight.max(1)) + own.main.log_volume  # of the mean weight
        log_ratio[part] = (log_target - own.log_density(phi)).max(1)
    return log_likelihood, np.exp(log_ratio - log_likelihood)


@dataclass
class _Excess:
    """The `Density`, with the kernel ``value`` alone, of the part of each normalised target above its proposal."""

    problem: Problem
    proposal: Mixture
    log_likelihood: np.ndarray
    name: str = "excess"

    def __call__(self, kernel: str, theta: np.ndarray, phi: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        log_target = self.problem.density(kernel, theta, phi, self.problem.subjects[subjects])[:, 0]
        log_target = log_target - self.log_likelihood[subjects, None]
        covered = np.exp(np.minimum(self.proposal[subjects].log_density(phi) - log_target, 0))
        return (log_target + np.log1p(-covered))[:, None]


def _fixed_points(n: int, d: int, count: int, sd: float) -> np.ndarray:
    """The same normal points for each subject, in opposite pairs: (n, d, count)."""
    pool = standard_points(d, 128)  # enough to span the most effects that a model may have
    return np.broadcast_to(sd * pool[:, :count], (n, d, count))


def _is_gaussian(
    problem: Problem, theta: np.ndarray, at_mode: Gaussian, peak: np.ndarray, far: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """Whether each target is this very Gaussian, near its mode and at some far points, whose ``heights`` are known."""
    n, d = at_mode.mean.shape
    near = at_mode.place(_fixed_points(n, d, _NEAR_POINTS, _NEAR_SPREAD))
    square = np.square(at_mode.whiten(np.concatenate([near, far], axis=2))).sum(1)
    gap = np.hstack([problem.value(theta, near), heights]) + square / 2 - peak[:, None]
    return np.all(np.abs(gap) < _GAP + _CURVATURE_ERROR * square, axis=1)


def _search(problem: Problem, theta: np.ndarray, start: Gaussian, linearised: bool) -> tuple[Gaussian, np.ndarray]:
    """The Gaussians at the modes, and the log density there. A search that fails keeps its start."""
    found, peak = conditional_gaussian(problem, theta, start, linearised)
    failed = ~np.isfinite(peak + found.log_volume + found.mean.sum(1))
    if not failed.any():
        return found, peak
    return found.updated(failed, start[failed]), updated(peak, failed, -np.inf)


def _share(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of the draws, for the second of two modes with these log masses."""
    share = np.nan_to_num(1 / (1 + np.exp(first - second)), nan=0.5)
    return np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE)
