"""The simulation step, on one shard."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.mixtures import Mixtures
from pymc_saem.integrate.modes import conditional_gaussian
from pymc_saem.integrate.roughness import along_effects
from pymc_saem.mcmc.kernel import Conditional, Kernel, initial_scale
from pymc_saem.mcmc.metropolis import State
from pymc_saem.mcmc.sweep import KERNELS, WALK_AT_MODE, sweep

# A Gaussian's tails can be too light, and an independence sampler then sticks in them. So a subject gets further
# kernels once nlme-IMH's acceptance has been below these rates. It keeps them from then on, because a choice that
# followed the state of its chains would bias them.
POOR_ACCEPTANCE = 0.4
_HELPERS = ((0.95, (WALK_AT_MODE,)), (POOR_ACCEPTANCE, (KERNELS["prior"], KERNELS["component"])))
_BEHIND = 12  # no draw lies this far below its mode's log density, beyond one for each effect: the chain has lagged
_FIRST_WALK = 0.5  # prior standard deviations, when no mode says better
_PROBE_WIDTH = 0.5  # standard deviations: the points at which the scale of each parameter is first judged
_PROBE_POINTS = 4


class Statistics(NamedTuple):
    """The running moments of φ, for the papers' M-step."""

    mean: np.ndarray
    covariance: np.ndarray


@frozen
class Chains(Conditionals):
    chains: State
    acceptance: np.ndarray  # nlme-IMH's recent rate, for each subject
    lowest_acceptance: np.ndarray
    walk_scale: np.ndarray  # as in `Transition`
    statistics: Statistics
    pool_size: np.ndarray  # the points from which each of a subject's chains is scored: one, if it has no pool
    several_modes: np.ndarray  # whether a search has found that it has them
    wide: Gaussian  # most of a pool comes from it: it has the conditional moments, or spans several modes
    mixtures: Mixtures | None  # from which all of it comes for some subjects, in the standard coordinates of `wide`

    @property
    def mixed(self) -> np.ndarray:
        return np.zeros(len(self.peak), bool) if self.mixtures is None else self.mixtures.used


@frozen
class Plan:
    """What one simulation step does."""

    kernels: tuple[str, ...] | None  # None: nlme-IMH, and others for the subjects that need them
    transitions: int
    adaptation: float  # how fast the random walks' steps adapt
    needs_modes: bool
    rescue: bool  # put chains that have been left far behind back at the mode
    restart: bool  # search for modes from the prior's centre too


def start_chains(state: Conditionals, chains: int, at_modes: bool) -> tuple[Chains, tuple[np.ndarray]]:
    """Also returns the sum of squares of the subjects' complete-data scores, which gives each parameter a scale."""
    problem = state.problem
    n, d = state.modes.mean.shape
    walk_scale = np.full((n, d + 1), _FIRST_WALK)
    if at_modes:
        modes, peak = conditional_gaussian(problem, state.theta, state.modes, state.linearised)
        jumps = along_effects(state.rng, problem, state.theta, modes).jumps
        state = replace(state, modes=modes, peak=peak, jumps=jumps)
        walk_scale = initial_scale(modes.sd / state.prior.sd)
    phi = np.repeat(state.modes.mean[:, :, None], chains, axis=2)
    started = state.becoming(
        Chains,
        chains=State(phi, problem.value(state.theta, phi)),
        acceptance=np.ones(n),
        lowest_acceptance=np.ones(n),
        walk_scale=walk_scale,
        statistics=Statistics(state.modes.mean, np.zeros((n, d, d))),
        pool_size=np.ones(n, int),
        several_modes=np.zeros(n, bool),
        wide=state.modes,
        mixtures=None,
    )
    probe = state.modes.place(_PROBE_WIDTH * state.rng.standard_normal((n, d, _PROBE_POINTS)))
    out = problem.evaluate("gradient", state.theta, probe)
    score = np.where(np.isfinite(out[:, :1] + out[:, 1 + d :]), out[:, 1 + d :], 0)
    return started, (np.square(score).min(2).sum(0),)


def rechecked_for_jumps(state: Chains) -> tuple[Chains, None]:
    """At a poor start, predictions that are lost in a solver's error make the density hop. At the end it may not."""
    jumps = state.jumps and along_effects(state.rng, state.problem, state.theta, state.modes).jumps
    return replace(state, jumps=jumps), None


def simulate(state: Chains, theta: np.ndarray, plan: Plan) -> tuple[Chains, np.ndarray]:
    """Also returns the moves accepted and tried by each of `KERNELS`."""
    state = carried(state, theta)
    if plan.needs_modes:
        state = state.at_modes(plan.restart)
    if plan.rescue:
        state = _rescued(state)
    state, counts = _swept(state, [KERNELS[name] for name in plan.kernels or ["imh"]], None, plan)
    if plan.kernels is not None:
        return state, counts
    state = replace(state, lowest_acceptance=np.minimum(state.lowest_acceptance, state.acceptance))
    for rate, kernels in _HELPERS:
        which = np.flatnonzero((state.lowest_acceptance < rate) & (state.pool_size == 1))
        if len(which):
            state, more = _swept(state, kernels, which, plan)
            counts += more
    return state, counts


def carried(state: Chains, theta: np.ndarray) -> Chains:
    """At a new θ, with the chains and the modes carried there. A subject stays if a chain would land on no density."""
    step = theta - state.theta
    if not step.any():
        return state
    old = np.concatenate([state.chains.phi, state.modes.mean[:, :, None]], axis=2)
    flow = state.transport.flows(step)[0]
    new = state.transport.carry(flow, old)
    log_density = state.problem.value(theta, new[:, :, :-1])
    if not np.isfinite(log_density.sum()):
        lost = ~np.isfinite(log_density).all(1)
        new[lost] = old[lost]
        log_density[lost] = state.problem.value(theta, old[lost, :, :-1], lost)
    chains = State(new[:, :, :-1], log_density)
    modes = replace(state.modes, mean=new[:, :, -1])
    wide = state.transport.carry_gaussian(flow, state.wide) if state.pool_size.max() > 1 else state.wide
    return replace(state, theta=theta, chains=chains, modes=modes, wide=wide, transport=state.transport.after(flow))


def _rescued(state: Chains) -> Chains:
    behind = state.chains.log_density < state.peak[:, None] - _BEHIND - state.problem.n_effects
    return returned(state, behind)


def returned(state: Chains, behind: np.ndarray) -> Chains:
    """With some chains, a mask (subjects, chains), put back at the mode."""
    if not behind.any():
        return state
    phi = np.where(behind[:, None], state.modes.mean[:, :, None], state.chains.phi)
    return replace(state, chains=State(phi, state.problem.value(state.theta, phi)))


def _swept(state: Chains, kernels: Sequence[Kernel], which: np.ndarray | None, plan: Plan) -> tuple[Chains, np.ndarray]:
    if any(kernel.uses_prior for kernel in kernels):
        state = state.with_prior()
    given = Conditional(state.problem, state.theta, state.prior, state.modes)
    chains, walk_scale, moves = sweep(
        state.rng,
        kernels,
        given,
        state.chains,
        state.walk_scale,
        gain=plan.adaptation,
        transitions=plan.transitions,
        which=which,
    )
    acceptance = state.acceptance
    counts = np.zeros((2, len(KERNELS)))
    for name, accepted in moves:
        counts[:, list(KERNELS).index(name)] += np.array([np.count_nonzero(accepted), accepted.size])
        if name == "imh":
            acceptance = (acceptance + accepted.mean(1)) / 2
    return replace(state, chains=chains, walk_scale=walk_scale, acceptance=acceptance), counts
