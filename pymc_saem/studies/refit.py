"""The fits that workers run. A job is one of the functions here, with all its arguments but the shared `Fitter`."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_saem._util.seeds import child
from pymc_saem.core.problem import Problem
from pymc_saem.integrate.covariance import BOUNDARY, UNIDENTIFIED, Information
from pymc_saem.methods.approximate import Approximate
from pymc_saem.methods.interface import InfeasibleStart, Method, Start, solve
from pymc_saem.methods.saem.method import Saem
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.methods.summing import Summing
from pymc_saem.methods.tied.method import Tied

Refitting = Saem | Approximate | Summing | Tied

CONVERGED = "converged"
_FAULTS = {
    "weights": "poor importance weights",
    "saddle": "saddle point",
    "jumps": "likelihood jumps",
    "modes": "irregular modes",
    "uncorrected": "Laplace's approximation not corrected",
}
_RETRY_STREAM = 2**31  # clear of the streams of a fit's shards
_VAGUE = 4  # a variance of a logarithm or logit, beyond which the estimate may as well be at its bound
_SCREENING_PRECISION = 3.0  # a score test only has to be right within a factor of two


@dataclass(frozen=True)
class Refit:
    """What a study keeps of one fit."""

    full_theta: np.ndarray
    log_likelihood: float
    information: Information | None
    status: str  # CONVERGED, or why not

    @classmethod
    def failed(cls, status: str) -> "Refit":
        return cls(np.zeros(0), np.nan, None, status)

    @property
    def maximised(self) -> bool:
        """The likelihood is at its maximum, even if that is a ridge."""
        return self.status in (CONVERGED, UNIDENTIFIED)


@dataclass(frozen=True)
class Fitter:
    """A problem, and how to fit it and its variations."""

    problem: Problem
    settings: Refitting
    fresh: np.ndarray  # a full θ that is away from every bound: the model's own start

    def fit(self, seed: np.random.SeedSequence, problem: Problem | None = None) -> Refit:
        """A fit by SAEM that fails is tried once more, at the full precision and with other random numbers."""
        problem = problem or self.problem
        found = _attempt(problem, self.settings, seed)
        if found.status == CONVERGED or not isinstance(self.settings, Saem):
            return found
        return _attempt(problem, replace(self.settings, precision=1.0), child(seed, _RETRY_STREAM))

    def restart(self, found: Refit, free: np.ndarray) -> np.ndarray:
        """Where to start a fit that is like this one."""
        if found.information is None:
            return found.full_theta
        status = np.full(len(self.fresh), "", object)
        status[free] = found.information.status
        variance = np.zeros(len(self.fresh))
        variance[free] = found.information.covariance.diagonal()
        return self.off_bounds(found.full_theta, status, variance)

    def off_bounds(self, full_theta: np.ndarray, status: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The likelihood is flat in the logarithm of a variance near zero, so a fit that began there could stay."""
        near_bound = self.problem.full_bounded & ((status == BOUNDARY) | (variance > _VAGUE))
        return np.where(near_bound, self.fresh, full_theta)


def _attempt(problem: Problem, settings: Method, seed: np.random.SeedSequence) -> Refit:
    try:
        estimate = solve(settings, problem, Start(seed))
    except InfeasibleStart:
        return Refit.failed("no finite density at the start")
    except (np.linalg.LinAlgError, ArithmeticError):
        return Refit.failed("numerical failure")
    found = estimate.marginal
    assert found is not None
    status = CONVERGED if estimate.fault is None else _FAULTS.get(estimate.fault, "not converged")
    if status == CONVERGED and UNIDENTIFIED in found.information.status:
        status = UNIDENTIFIED
    return Refit(problem.expand(estimate.theta), float(found.log_likelihoods.sum()), found.information, status)


def resampled(groups: list[np.ndarray], seeds: list[np.random.SeedSequence], fitter: Fitter) -> list[Refit]:
    """Fit a sample of subjects, drawn with replacement within each group."""
    rng = np.random.default_rng(seeds[0])
    sample = np.concatenate([rng.choice(group, len(group)) for group in groups])
    return [fitter.fit(seeds[1], fitter.problem.take(np.sort(sample)))]


def each(fitters: list[Fitter], seed: np.random.SeedSequence, _: Fitter) -> list[Refit]:
    """Fit problems that bring their own data."""
    return [fitter.fit(seed) for fitter in fitters]


def abandoned(status: str, count: int, _: Fitter) -> list[Refit]:
    """Stands for fits that could not begin."""
    return [Refit.failed(status)] * count


def varied(full_theta: np.ndarray, free: np.ndarray, seed: np.random.SeedSequence, fitter: Fitter) -> Refit:
    """Fit with other parameters held."""
    return fitter.fit(seed, replace(fitter.problem, full_theta=full_theta, free=free))


def derivatives(
    full_theta: np.ndarray, free: np.ndarray, seed: np.random.SeedSequence, fitter: Fitter
) -> tuple[np.ndarray, np.ndarray]:
    """The score and observed information at θ, which need not be an optimum. NaN if they cannot be found."""
    problem = replace(fitter.problem, full_theta=full_theta, free=free)
    try:
        return _derivatives(problem, fitter.settings, Start(seed))
    except (InfeasibleStart, np.linalg.LinAlgError, ArithmeticError):
        return np.full(len(free), np.nan), np.full((len(free),) * 2, np.nan)


def _derivatives(problem: Problem, settings: Refitting, start: Start) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(settings, Saem):
        with np.errstate(all="ignore"):
            evidence = settings.evidence(problem, start)
        return evidence.score, evidence.matrix
    still = Schedule(exploration=0, smoothing=0, proposal=settings.schedule.proposal)
    screening = Saem(schedule=still, refine=False, precision=_SCREENING_PRECISION, probe=False)
    found = solve(screening, problem, start).marginal
    assert found is not None
    return found.scores.sum(0), found.information.matrix
