"""The simulation step, on one shard."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.shards import Shard
from pymc_saem.integrate.modes import best_gaussian, conditional_gaussian, prior_gaussian
from pymc_saem.integrate.roughness import along_effects
from pymc_saem.integrate.transport import Transport
from pymc_saem.mcmc import sweep
from pymc_saem.mcmc.kernel import Conditional, Kernel, initial_scale
from pymc_saem.mcmc.metropolis import State
from pymc_saem.methods.saem.schedule import KERNELS


@dataclass(frozen=True)
class Plan:
    """What one iteration does."""

    kernels: tuple[str, ...] | None  # None: nlme-IMH, and others for the subjects that need them
    transitions: int
    adaptation: float  # how fast the random walks' steps adapt
    needs_modes: bool
    rescue: bool  # put chains that have been left far behind back at the mode
    restart: bool  # search for modes from the prior's centre too


def feasible_start(shard: Shard, theta: np.ndarray) -> tuple[np.ndarray]:
    """Find a φ with a finite density for each subject: the prior's centre, or else a draw. Returns where it failed."""
    problem = shard.problem
    shard.theta = theta
    shard.law = shard.prior = prior_gaussian(problem, theta, Gaussian.standard(problem.phi))
    shard.peak = problem.value(theta, shard.prior.mean[:, :, None])[:, 0]
    for spread in (0.1, 1, 3):
        bad = np.flatnonzero(~np.isfinite(shard.peak))
        if len(bad):
            law = shard.prior[bad]
            phi = law.place(spread * shard.rng.standard_normal((*law.mean.shape, 64)))
            phi[:, :, 0] = problem.phi[bad]
            value = problem.value(theta, phi, bad)
            shard.law = shard.law.updated(bad, replace(law, mean=phi[np.arange(len(bad)), :, value.argmax(1)]))
            shard.peak[bad] = value.max(1)
    return (~np.isfinite(shard.peak),)


def start_chains(shard: Shard, chains: int, linearised: bool, at_modes: bool) -> tuple[np.ndarray]:
    """Returns the sum of squares of the subjects' complete-data scores, which gives each parameter a scale."""
    problem, theta, (n, d) = shard.problem, shard.theta, shard.law.mean.shape
    shard.linearised, shard.acceptance, shard.lowest_acceptance = linearised, np.ones(n), np.ones(n)
    shard.transport = Transport.still(shard.law.mean, len(theta))
    shard.walk_scale = np.full((n, d + 1), 0.5)
    phi = np.repeat(shard.law.mean[:, :, None], chains, axis=2)
    if at_modes:
        shard.law, shard.peak = conditional_gaussian(problem, theta, shard.law, linearised)
        phi = np.repeat(shard.law.mean[:, :, None], chains, axis=2)
        shard.walk_scale = initial_scale(shard.law.sd / shard.prior.sd)
    shard.chains = State(phi, problem.value(theta, phi))
    shard.jumps = at_modes and along_effects(shard, shard.law)[1]
    probe = shard.law.place(0.5 * shard.rng.standard_normal((n, d, 4)))
    out = problem.evaluate("gradient", theta, probe)
    score = np.where(np.isfinite(out[:, :1] + out[:, 1 + d :]), out[:, 1 + d :], 0)
    return (np.square(score).min(2).sum(0),)


def move_to(shard: Shard, theta: np.ndarray) -> None:
    """Carry the chains and the modes to a new θ."""
    problem, transport, step = shard.problem, shard.transport, theta - shard.theta
    if not step.any():
        return
    old = np.concatenate([shard.chains.phi, shard.law.mean[:, :, None]], axis=2)
    flow = transport.flows(step)[0]
    new, shard.transport = transport.carry(flow, old), transport.after(flow)
    log_density = problem.value(theta, new[:, :, :-1])
    if not np.isfinite(log_density.sum()):
        lost = ~np.isfinite(log_density).all(1)
        new[lost], log_density[lost] = old[lost], problem.value(theta, old[lost, :, :-1], lost)
    shard.theta, shard.chains = theta, State(new[:, :, :-1], log_density)
    shard.law = replace(shard.law, mean=new[:, :, -1])


def find_modes(shard: Shard, restart: bool) -> None:
    problem, theta = shard.problem, shard.theta
    found = conditional_gaussian(problem, theta, shard.law, shard.linearised, steps=50 if restart else 8)
    if restart or not np.isfinite(found[1].sum()):
        shard.prior = prior_gaussian(problem, theta, shard.prior)
        found = best_gaussian(problem, theta, found, shard.prior, shard.linearised)
    shard.law, shard.peak = found


def simulate(shard: Shard, theta: np.ndarray, plan: Plan) -> np.ndarray:
    """Returns the moves accepted and tried by each of `KERNELS`."""
    move_to(shard, theta)
    if plan.needs_modes:
        find_modes(shard, plan.restart)
    if plan.rescue:
        _rescue(shard)
    counts = np.zeros((2, len(KERNELS)))
    if plan.kernels is not None:
        _run(shard, [sweep.KERNELS[name] for name in plan.kernels], None, plan, counts)
        return counts
    _run(shard, [sweep.KERNELS["imh"]], None, plan, counts)
    # A Gaussian's tails can be too light, and an independence sampler then sticks in them.
    # A subject keeps the kernels that it has once needed: a choice that followed its chains' state would bias them.
    shard.lowest_acceptance = np.minimum(shard.lowest_acceptance, shard.acceptance)
    for kernels, below in (([sweep.WALK_AT_MODE], 0.95), ([sweep.KERNELS["prior"], sweep.KERNELS["component"]], 0.4)):
        if len(which := np.flatnonzero(shard.lowest_acceptance < below)):
            _run(shard, kernels, which, plan, counts)
    return counts


def _rescue(shard: Shard) -> None:
    """No draw from a near-Gaussian law lies this far below its mode: such a chain has not caught up with θ."""
    behind = shard.chains.log_density < shard.peak[:, None] - 12 - shard.problem.n_effects
    if behind.any():
        phi = np.where(behind[:, None], shard.law.mean[:, :, None], shard.chains.phi)
        shard.chains = State(phi, shard.problem.value(shard.theta, phi))


def _run(shard: Shard, kernels: Sequence[Kernel], which: np.ndarray | None, plan: Plan, counts: np.ndarray) -> None:
    if any(kernel.uses_prior for kernel in kernels):
        shard.prior = prior_gaussian(shard.problem, shard.theta, shard.prior)
    shard.chains, shard.walk_scale, moves = sweep.sweep(
        shard.rng,
        kernels,
        Conditional(shard.problem, shard.theta, shard.prior, shard.law),
        shard.chains,
        shard.walk_scale,
        gain=plan.adaptation,
        transitions=plan.transitions,
        which=which,
    )
    for name, accepted in moves:
        counts[:, KERNELS.index(name)] += np.count_nonzero(accepted), accepted.size
        if name == "imh":
            shard.acceptance = (shard.acceptance + accepted.mean(1)) / 2
