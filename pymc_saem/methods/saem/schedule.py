"""The settings of the stochastic approximation."""

from dataclasses import dataclass

from pymc_saem._util.checks import one_of, whole_number
from pymc_saem.mcmc.sweep import KERNELS, REFERENCE

REFERENCE_KERNELS = tuple(kernel.name for kernel in REFERENCE)
_LEAST_EXPONENT = 0.5  # below it the squares of the step sizes have no finite sum, and SAEM need not converge
_LEAST_COUNTS = {"exploration": 0, "smoothing": 0, "kernel_iterations": 0, "chains": 1, "transitions": 1}


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How SAEM runs. Whatever is left as None is chosen automatically.

    Parameters
    ----------
    exploration
        Iterations with step size 1. By default, until the estimates stop drifting.
    smoothing
        Iterations with decreasing step size. By default, until the Monte Carlo error is small.
    step_exponent
        The k-th smoothing step has size ``k ** -step_exponent``.
    averaging
        Return the mean of the last two thirds of the smoothing iterates, in place of the last one.
    annealing
        While exploring, no variance of a random effect falls below this fraction of its last value. With
        ``m_step="em"`` the same holds for a residual variance, and both hold for the first half of a set
        ``exploration``. Zero turns it off.
    chains
        Markov chains for each subject. By default, more when there are few subjects.
    kernels
        Applied in turn at each iteration: any of ``"imh"``, ``"prior"``, ``"component"``, ``"block"`` and ``"mala"``.
        By default ``method="saem"`` uses the middle three, and ``"fsaem"`` uses nlme-IMH, adding the others for each
        subject that rejects it often.
    kernel_iterations
        Use those kernels for this many iterations, and the three reference kernels afterwards.
    transitions
        Moves of each kernel at each iteration. By default one with automatic f-SAEM kernels, and otherwise two.
    proposal
        nlme-IMH's covariance: ``"linearised"``, ``"laplace"``, or ``"auto"`` for the first with Gaussian observations.
    m_step
        ``"newton"`` takes a Newton step while the random effects move with the parameters. ``"em"`` is the papers'
        step: closed forms from sufficient statistics where they exist, and a damped Newton step for the rest.
    censoring
        ``"integrate"`` uses the probability of each censored row. ``"gibbs"`` draws its value at each iteration, as
        Samson, Lavielle and Mentré do, with one chain for each subject. It reaches the same estimate, more slowly.
    max_iterations
        Where automatic phases give up.

    Examples
    --------
    The schedule of Karimi, Lavielle and Moulines for warfarin:

    >>> Schedule(exploration=100, smoothing=100, step_exponent=0.7, averaging=False, chains=1,
    ...          kernels=("imh",), kernel_iterations=20, m_step="em").smoothing
    100
    """

    exploration: int | None = None
    smoothing: int | None = None
    step_exponent: float = 0.6
    averaging: bool = True
    annealing: float = 0.6
    chains: int | None = None
    kernels: tuple[str, ...] | None = None
    kernel_iterations: int | None = None
    transitions: int | None = None
    proposal: str = "auto"
    m_step: str = "newton"
    censoring: str = "integrate"
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        for name, least in _LEAST_COUNTS.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        object.__setattr__(self, "max_iterations", whole_number("max_iterations", self.max_iterations, 1))
        if not _LEAST_EXPONENT <= self.step_exponent <= 1:
            raise ValueError(f"step_exponent must be between 0.5 and 1, not {self.step_exponent!r}.")
        if not 0 <= self.annealing < 1:
            raise ValueError(f"annealing must be at least 0 and below 1, not {self.annealing!r}.")
        if self.kernels is not None:
            kernels = (self.kernels,) if isinstance(self.kernels, str) else tuple(self.kernels)
            object.__setattr__(self, "kernels", tuple(one_of("kernels", k, tuple(KERNELS)) for k in kernels or (None,)))
        one_of("proposal", self.proposal, ("auto", "linearised", "laplace"))
        one_of("m_step", self.m_step, ("newton", "em"))
        one_of("censoring", self.censoring, ("integrate", "gibbs"))
        if self.censoring == "gibbs" and self.chains not in (None, 1):
            raise ValueError("censoring='gibbs' runs one chain for each subject. Leave chains unset.")
