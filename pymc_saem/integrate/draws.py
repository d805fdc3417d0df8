"""Draws of the random effects for the result, on one shard."""

import numpy as np

from pymc_saem.compiler.native.formula import exp
from pymc_saem.core.shards import Shard
from pymc_saem.integrate import points
from pymc_saem.integrate.modes import conditional_gaussian, prior_gaussian
from pymc_saem.integrate.proposal import blocks
from pymc_saem.integrate.transport import Transport
from pymc_saem.mcmc.independent_run import held_candidates
from pymc_saem.mcmc.metropolis import State, metropolis

_WARM_UP = 8


def settle(shard: Shard, theta: np.ndarray) -> tuple[np.ndarray]:
    """Move to the estimate. Returns the modes."""
    problem, step = shard.problem, theta - shard.theta
    if step.any():
        flow = shard.transport.flows(step)[0]
        shard.proposal, shard.law = (shard.transport.carry_law(flow, law) for law in (shard.proposal, shard.law))
        shard.transport = shard.transport.after(flow)
    shard.theta = theta
    shard.law, shard.peak = conditional_gaussian(problem, theta, shard.law, shard.linearised, tolerance=1e-7)
    return (shard.law.mean,)


def deviations(shard: Shard, variable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's distance from its prior mean, and its prior sd. ``variable`` says whose each slot of φ is."""
    prior = prior_gaussian(shard.problem, shard.theta, shard.prior)
    eta, covariance = shard.law.mean - prior.mean, prior.root @ prior.root.transpose(0, 2, 1)
    variance = covariance.diagonal(axis1=1, axis2=2)
    # A centred occasion holds its subject's effect too, which shows as a covariance equal to that effect's variance.
    outer = variance[:, None, :]
    nested = (np.abs(covariance - outer) < 1e-9 * outer) & (variance[:, :, None] > outer)
    inherited = np.where(nested & (variable != variable[:, None]), outer, 0)
    shared = inherited.max(2)
    return eta - np.take_along_axis(eta, inherited.argmax(2), axis=1) * (shared > 0), np.sqrt(variance - shared)


def spans(n_subjects: int) -> list[tuple[int, int]]:
    """The points of an importance sample that gives conditional moments, in slices that fit in memory."""
    size = 2 ** int(np.clip(np.log2(1.5e5 / n_subjects), 6, 9))
    width = min(size, 2 ** int(np.clip(np.log2(1e6 / n_subjects), 2, 9)))
    return [(start, start + width) for start in range(0, size, width)]


def weighted(shard: Shard, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Some points of one importance sample, and their weights."""
    u, log_q = points.locate(points.lattice(shard.integrals.shifts[:, :, :1], start, stop))
    phi = shard.proposal.place(u)
    log_q += (shard.offset - shard.proposal.log_volume)[:, None]
    return phi, exp(np.minimum(shard.problem.value(shard.theta, phi) - log_q, 300))


def draw(shard: Shard, chains: int, draws: int, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Markov chains at the estimate, and a draw for each of ``thetas``: both (subjects, effects, chains * draws).

    The chains are independence samplers with the importance proposal, whose tails are heavy. Each of their states is
    then carried to its own θ, where a further move corrects what the transport has missed.
    """
    problem, rng, (n, d) = shard.problem, shard.rng, shard.law.mean.shape
    conditional, posterior = np.empty((2, n, d, chains * draws))
    steps = thetas - shard.theta[:, None]
    # In a large study θ is so well known that the transport, which is right to first order, needs no correction.
    linear = n > 200 and np.abs(steps[problem.bounded]).max(initial=0) < 0.3
    total = (draws + _WARM_UP) * chains
    for part in blocks(np.arange(n), total * d // 4):
        u, log_q = points.locate(points.random_cells(rng, (len(part), d, total)))
        phi = shard.proposal[part].place(u)
        log_weight = (problem.value(shard.theta, phi, part) - log_q).reshape(len(part), chains, -1)
        held = held_candidates(rng, log_weight)[:, :, _WARM_UP:].reshape(len(part), -1)
        held = held - total * np.arange(len(part))[:, None]
        states = phi.take(held[:, None] + total * np.arange(len(part) * d).reshape(-1, d, 1))
        conditional[part] = states
        if linear:
            [posterior[part]] = _carried(shard.transport[part], steps, states)
            continue
        # Each state meets a candidate from another chain, which is independent of it.
        others = np.roll(phi, total // 2, axis=2)[:, :, : chains * draws]
        log_qs = np.take_along_axis(log_q, held, axis=1), np.roll(log_q, total // 2, axis=1)[:, : chains * draws]
        pair = zip(_carried(shard.transport[part], steps, states, others), log_qs, strict=True)
        state, candidate = (State(x, problem.value(thetas, x, part) - q) for x, q in pair)
        posterior[part] = metropolis(rng, state, candidate).state.phi
    return conditional, posterior


def _carried(transport: Transport, steps: np.ndarray, *samples: np.ndarray) -> list[np.ndarray]:
    """Each draw of φ after its own step of θ. A stretch stays positive, however long the step."""
    d = transport.centre.shape[1]
    offsets = [phi - transport.centre[:, :, None] for phi in samples]
    moved = [phi + transport.field[:, :, d] @ steps for phi in samples]
    for i, j in zip(*np.triu_indices(d), strict=True):
        rate = transport.field[:, i, j] @ steps
        if i == j:
            rate = np.square(1 + np.maximum(rate / 2, -0.9)) - 1
        for phi, offset in zip(moved, offsets, strict=True):
            phi[:, i] += rate * offset[:, j]
    return moved
