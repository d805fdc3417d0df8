"""The carried M-step: a damped Newton step on the complete-data likelihood, with φ carried along by the transport."""

from dataclasses import replace

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shards
from pymc_saem.integrate.metric import Metric, longest_step
from pymc_saem.integrate.proposal import learn
from pymc_saem.integrate.transport import HALVINGS, Transport
from pymc_saem.methods.saem.pools import without_pools
from pymc_saem.methods.saem.simulation import Chains
from pymc_saem.methods.saem.stopping import Phases

_LENGTHS = 0.5 ** np.arange(HALVINGS + 1)  # that a line search tries at once
_SHRINKINGS = (1, 1 / 16, 1 / 256)  # of them all, in turn
_FEW_CHAINS = 8  # of more, half are enough to judge a length
_CHECKED_EXPLORING = 1  # standard errors, beyond which a step is checked by the line search
_CHECKED_SMOOTHING = 3
_CUT_SHORT = 0.3  # a step cut to less than this share multiplies the damping, and any other divides it...
_DAMPING_FACTOR = 10
_DAMPINGS = (1e-3, 10)  # ...within this range, against a scaled curvature of one
_ZERO_START = 1e-8  # such a start says nothing of a parameter's size
_FASTEST_ANNEALING = 0.1

_TRAVEL_ITERATIONS = 8  # θ is taken to travel for so many iterations at least
_NOISY = 0.1  # the variance of a step, in standard errors, from which a better transport is worth learning
_FAINT = 1e-3  # the same for the long run that has no refinement
_STALE = 0.15  # of a parameter's scale: a move that calls for a new stencil
# A stencil can be exact where it was made and noisy close by. Its noise lengthens the steps, which wear it further.
_WORN = 100  # times the variance of a step when it was new...
_NOTICEABLE = 0.01  # ...and at least this variance
_RELEARN_EXPLORING = 5  # iterations
_RELEARN_SMOOTHING = 50


@frozen
class Newton:
    """What the M-step remembers."""

    damping: float = 0.0
    stencilled: int | None = None  # the iteration at which the stencil was last used
    learnt: int | None = None  # the iteration at which the transport in use was fitted to a pilot sample
    fragile: bool = False  # whether a stencil has worn, so that each iteration needs a new one

    def renewal(self, phases: Phases, scale: np.ndarray) -> tuple["Newton", str | None]:
        """How to renew the transport in this iteration, if at all.

        The ``"stencil"`` is cheap, and serves while θ travels. A noisy run needs a ``"learnt"`` one.
        """
        now = phases.iterations
        travelling = now < _TRAVEL_ITERATIONS or phases.travelling
        good_enough = phases.noise.max() < (_FAINT if phases.alone else _NOISY)
        if travelling or (self.learnt is None and good_enough):
            fragile = self.fragile or self._stencil_is_worn(phases)
            if not fragile and self._stencil_serves(phases, scale):
                return self, None
            return replace(self, stencilled=now, learnt=None, fragile=fragile), "stencil"
        if self.learnt is None or now - self.learnt >= (_RELEARN_EXPLORING if phases.exploring else _RELEARN_SMOOTHING):
            return replace(self, learnt=now), "learnt"
        return self, None

    def _stencil_is_worn(self, phases: Phases) -> bool:
        if self.stencilled is None or self.learnt is not None or phases.travelling:
            return False
        when_new = phases.noises[self.stencilled - phases.iterations].max()
        return bool(phases.noises[-1].max() > max(_WORN * when_new, _NOTICEABLE))

    def _stencil_serves(self, phases: Phases, scale: np.ndarray) -> bool:
        if self.stencilled is None or self.learnt is not None:
            return False
        moved = np.abs(phases.theta - phases.history.thetas[self.stencilled])
        return not (phases.exploring and np.any(moved > _STALE * scale))

    def step(
        self,
        problem: Problem,
        shards: Shards[Chains],
        phases: Phases,
        spread: np.ndarray,
        metric: Metric,
        score: np.ndarray,
    ) -> tuple["Newton", np.ndarray]:
        """The change of θ."""
        step = phases.step_size * metric.step(score, *_box(problem.bounded, phases, spread), self.damping)
        length = 1.0
        if metric.length(step) > (_CHECKED_EXPLORING if phases.exploring else _CHECKED_SMOOTHING):
            length = best_length(problem, shards, phases.theta, step)
        damping = self.damping / _DAMPING_FACTOR
        if length < _CUT_SHORT:
            damping = float(np.clip(self.damping * _DAMPING_FACTOR, *_DAMPINGS))
        return replace(self, damping=damping), step * length


def _box(bounded: np.ndarray, phases: Phases, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limits of a step. Each parameter at most doubles, lest it absorb a poor start by running off to a plateau."""
    first = np.abs(phases.history.thetas[0])
    doubling = np.maximum(np.abs(phases.theta), first)
    high = np.where(~bounded & (first > _ZERO_START), doubling, longest_step(bounded))
    annealed = np.log(max(phases.annealing, _FASTEST_ANNEALING)) / 2
    return np.where(spread & (phases.annealing > 0), annealed, -high), high


def with_transport(state: Chains, renewal: str | None, scale: np.ndarray) -> Chains:
    """Pools end when θ travels again, since it leaves their proposals behind."""
    if renewal is None:
        return state
    state = without_pools(state)
    if state.jumps:
        return state
    if renewal == "stencil":
        return replace(state, transport=Transport.from_stencil(state.problem, state.theta, scale, state.modes))
    return replace(state, transport=learn(state, scale).transport)


def gains(state: Chains, step: np.ndarray) -> tuple[np.ndarray]:
    """The rise of the complete-data log-likelihood for each of several lengths of a step."""
    phi, log_density = state.chains
    n, _, chains = phi.shape
    few = -(-chains // 2) if chains > _FEW_CHAINS else chains
    flows = state.transport.flows(step)
    moved = np.concatenate([state.transport.carry(flow, phi[:, :, :few]) for flow in flows], axis=2)
    thetas = np.repeat(state.theta[:, None] + step[:, None] * _LENGTHS, few, axis=1)
    before = log_density[:, None, :few]
    rise = state.problem.value(thetas, moved).reshape(n, len(_LENGTHS), few) - before
    jacobian = np.log(flows[0].stretch.diagonal(axis1=1, axis2=2)).sum() * _LENGTHS
    return (np.where(np.isfinite(before), rise, 0).sum((0, 2)) / few + jacobian,)


def best_length(problem: Problem, shards: Shards[Chains], theta: np.ndarray, step: np.ndarray) -> float:
    """As a share of the step. Zero if no length is an improvement."""
    for shrinking in _SHRINKINGS:
        [rise] = shards.total(gains, shrinking * step)
        prior = problem.log_prior(theta[:, None] + shrinking * step[:, None] * np.append(_LENGTHS, 0))
        rise = rise + prior[:-1] - prior[-1]
        rise[np.isnan(rise)] = -np.inf
        if rise.max() > 0:
            return float(shrinking * _LENGTHS[rise.argmax()])
    return 0.0
