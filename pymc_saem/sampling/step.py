"""nlme-IMH as a PyMC step method."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator, get_random_generator
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_saem._util.checks import one_of
from pymc_saem.core.working import working_on
from pymc_saem.errors import ModelError
from pymc_saem.sampling.choosing import Wanted, is_whole, step_variables
from pymc_saem.sampling.full_conditional import FullConditional, Point
from pymc_saem.sampling.joint_step import Chain, JointStep
from pymc_saem.sampling.proposals import is_linearised
from pymc_saem.sampling.sampler import KERNELS, Memory, Sampler
from pymc_saem.sampling.snapshot import Snapshot

Statistics = dict[str, tuple[type, list[int]]]  # each one's type and shape

_STATISTICS: Statistics = {"accept": (np.float64, [])}
_JOINT_STATISTICS: Statistics = _STATISTICS | {"diverging": (bool, [])}


@dataclass_state
class NlmeIMHState(StepMethodState):
    tune: bool
    tuned: dict[str, Any] | None


class NlmeIMH(BlockedStep):
    """Sample the random effects of all subjects at once, accepting or rejecting each subject on its own.

    Each subject's proposal is a Gaussian at the mode of its distribution given the data and all the other variables
    (Karimi, Lavielle and Moulines), with heavier tails unless that distribution is itself Gaussian. `pymc.sample`
    gives the other variables to its usual steps.

    Given the population variables too, as in ``NlmeIMH(model.free_RVs)``, it makes the joint move of
    `pymc_saem.sample`, which is far more efficient and needs no other step.

    Parameters
    ----------
    vars
        Variables or names: the random effects, some of them, or all the free variables. By default the random effects,
        as found from the graph.
    proposal
        The Gaussian's covariance: ``"linearised"``, ``"laplace"``, or ``"auto"`` for the first with Gaussian
        observations.
    kernel
        ``"imh"``, or for comparison ``"reference"`` (SAEM's usual prior draw and random walks), ``"mala"`` or
        ``"advi"`` (an independence sampler with a variational proposal).
    backend
        As in `pymc_saem.fit`.
    model, rng, initial_point, compile_kwargs, blocked
        As in PyMC's own steps. PyTensor compiles nothing here, so ``compile_kwargs`` has no effect.

    Notes
    -----
    The sampler statistic ``accept`` is the share of an iteration's moves that were accepted, over all subjects.
    The joint move also records ``diverging``. It tunes itself before each chain's first draw, so a short ``tune`` does.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_saem
    >>> with pm.Model():
    ...     level = pm.Normal("level", 5, 1, shape=3)
    ...     _ = pm.Normal("y", level, 0.5, observed=[4.0, 6.0, 5.0])
    ...     step = pymc_saem.NlmeIMH([level])
    ...     idata = pm.sample(100, tune=10, chains=1, step=step, quiet=True, compute_convergence_checks=False)
    >>> float(idata["sample_stats"]["accept"].mean())
    1.0
    """

    name = "nlme_imh"
    default_blocked = True
    stats_dtypes_shapes: Statistics = _STATISTICS
    _state_class = NlmeIMHState

    def __init__(
        self,
        vars: Wanted = None,
        proposal: str = "auto",
        *,
        kernel: str = "imh",
        backend: str = "auto",
        model: pm.Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        self._model = model
        self._moved = step_variables(model, vars)
        self._proposal = proposal
        self._kernel = one_of("kernel", kernel, KERNELS)
        self._backend = backend
        self.vars = [model.rvs_to_values[rv] for rv in self._moved]
        self.rng = get_random_generator(rng)
        self.tune = True
        self._read(model.initial_point(random_seed=0) if initial_point is None else initial_point)

    def _read(self, point: Point) -> None:
        self._snapshot = Snapshot(self._model)
        self._memory: Memory | Chain | None = None
        self._joint: JointStep | None = None
        try:
            self._conditional = FullConditional(self._model, self._moved, point, self._backend)
        except ModelError:
            # Population variables among those to move tie the subjects together.
            if not is_whole(self._model, self._moved):
                raise
            self._read_whole()
            return
        problem = self._conditional.problem
        self._sampler = Sampler(problem, self._kernel, is_linearised(self._proposal, problem))

    def _read_whole(self) -> None:
        if self._kernel != "imh" or self._proposal != "auto":
            raise ValueError("kernel and proposal are for the random effects alone. Leave them out of a joint move.")
        self._joint = JointStep(self._model, self._moved, self._backend)
        self.stats_dtypes_shapes = _JOINT_STATISTICS
        self.stats_dtypes = [{name: kind for name, (kind, _) in _JOINT_STATISTICS.items()}]

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, float]]]:
        """Move the variables once, given the rest of the point."""
        if self._snapshot.is_stale(thorough=self._memory is None):
            self._read(point)
        if self._joint:
            assert not isinstance(self._memory, Memory)
            self._memory, figures = self._joint.move(self.rng, self._memory, point)
            return {**point, **self._memory.values}, [figures]
        assert not isinstance(self._memory, Chain)
        theta = self._conditional.theta(point)
        phi = self._conditional.phi(point, self.rng)
        with working_on(self._sampler.problem):
            memory = self._memory or self._sampler.start(theta)
            phi, accepted, self._memory = self._sampler.move(self.rng, memory, theta, phi, self.tune)
        return {**point, **self._conditional.values(phi)}, [{"accept": float(accepted.mean())}]

    @property
    def tuned(self) -> dict[str, Any] | None:
        """What tuning has learnt, for ``sampling_state``."""
        if isinstance(self._memory, Chain):
            return {"chain": self._memory}
        return None if self._memory is None else asdict(self._memory)

    @tuned.setter
    def tuned(self, parts: dict[str, Any] | None) -> None:
        self._memory = None if parts is None else parts.get("chain") or Memory.from_dict(parts)

    def reset_tuning(self) -> None:
        self._memory = None

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        """Begin a chain, on PyMC 6."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = tune > 0
        self._memory = None

    def set_rng(self, rng: RandomGenerator) -> None:
        """Begin a chain, on PyMC 5, which calls ``stop_tuning`` in time even when there is no tuning."""
        self.setup_chain(rng, 1, 0)

    @staticmethod
    def competence(var: Variable, has_grad: bool = False) -> Competence:
        return Competence.COMPATIBLE if var.ndim and var.dtype.startswith("float") else Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        column = TextColumn("{task.fields[accept]:0.2f}", table_column=Column("Accepted", ratio=1))
        return [column], {"accept": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict[str, float]], dict[str, float]]]:
        return (lambda stats: {"accept": stats["accept"]},)
