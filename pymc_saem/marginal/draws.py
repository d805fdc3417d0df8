"""Draws of the random effects for the result, on one shard."""

import numpy as np

from pymc_saem.kernels.metropolis import State, metropolis
from pymc_saem.kernels.modes import conditional_gaussian, prior_gaussian
from pymc_saem.marginal import points
from pymc_saem.marginal.proposal import blocks
from pymc_saem.shards import Shard
from pymc_saem.transport import Transport

_WARM_UP = 8


def settle(shard: Shard, theta: np.ndarray) -> tuple[np.ndarray]:
    """Move to the estimate. Returns the modes."""
    problem, step = shard.problem, theta - shard.theta
    if step.any():
        flow = shard.transport.flows(step)[0]
        shard.proposal, shard.law = (shard.transport.carry_law(flow, law) for law in (shard.proposal, shard.law))
        shard.transport = Transport(flow[0], shard.transport.field)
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
    size = 2 ** int(np.clip(np.log2(3e5 / n_subjects), 6, 9))
    width = min(size, 2 ** int(np.clip(np.log2(1e6 / n_subjects), 2, 9)))
    return [(start, start + width) for start in range(0, size, width)]


def weighted(shard: Shard, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Some points of one importance sample, and their weights."""
    u, log_q = points.locate(points.lattice(shard.integrals.shifts[:, :, :1], start, stop))
    phi = shard.proposal.place(u)
    log_q += (shard.offset - shard.proposal.log_volume)[:, None]
    return phi, np.exp(np.minimum(shard.problem.value(shard.theta, phi) - log_q, 300))


def draw(shard: Shard, chains: int, draws: int, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Markov chains at the estimate, and a draw for each of ``thetas``: both (subjects, effects, chains * draws).

    The chains are independence samplers with the importance proposal, whose tails are heavy. Each of their states is
    then carried to its own θ, where further moves correct what the transport has missed.
    """
    problem, rng, (n, d) = shard.problem, shard.rng, shard.law.mean.shape
    conditional, posterior = np.empty((2, n, d, chains * draws))
    steps = thetas - shard.theta[:, None]
    # In a large study θ is so well known that the transport, which is right to first order, needs no correction.
    linear = n > 200 and np.abs(steps[problem.bounded]).max(initial=0) < 0.3
    total = (draws + _WARM_UP) * chains
    for part in blocks(np.arange(n), total * d // 4):
        law, m = shard.proposal[part], len(part)
        u, log_q = points.locate(points.random_cells(rng, (m, d, total)))
        phi = law.place(u)
        log_weight = problem.value(shard.theta, phi, part) - log_q
        held = _independence_chains(rng, log_weight.reshape(m, chains, -1))[:, :, _WARM_UP:].reshape(m, -1)
        conditional[part] = np.take_along_axis(phi, held[:, None], axis=2)

        transport = shard.transport[part]
        rates = (transport.field.reshape(m * d * (d + 1), len(steps)) @ steps).reshape(m, d, d + 1, -1)
        # A scale must stay positive, however far this θ is from the estimate.
        rates[:, range(d), range(d)] = np.expm1(np.clip(rates[:, range(d), range(d)], -5, 5))

        def carry(x: np.ndarray) -> np.ndarray:
            return x + np.einsum("nijm,njm->nim", rates, transport.offsets(x))  # noqa: B023

        posterior[part] = carry(conditional[part])
        if linear:
            continue
        held_q = np.take_along_axis(log_q, held, axis=1)
        state = State(posterior[part], problem.value(thetas, posterior[part], part) - held_q)
        # Candidates come from other chains, so they are independent of this one's state.
        for lag in (1, 2):
            other = (np.arange(chains * draws) + lag * (total // 3 + 1)) % total
            candidate = carry(phi[:, :, other])
            state = metropolis(
                rng, state, State(candidate, problem.value(thetas, candidate, part) - log_q[:, other])
            ).state
        posterior[part] = state.phi
    return conditional, posterior


def _independence_chains(rng: np.random.Generator, log_weight: np.ndarray) -> np.ndarray:
    """Which candidate each chain holds at each step, as a flat index into (chains, steps)."""
    n, chains, steps = log_weight.shape
    weight = np.ascontiguousarray(log_weight.reshape(-1, steps).T)
    challenge = weight + rng.standard_exponential(weight.shape)
    accepted, current = np.ones(weight.shape, bool), weight[0].copy()
    for step in range(1, steps):
        np.greater(challenge[step], current, out=accepted[step])
        np.putmask(current, accepted[step], weight[step])
    held = np.maximum.accumulate(accepted * np.arange(steps)[:, None], axis=0)
    return held.T.reshape(n, chains, steps) + np.arange(chains)[:, None] * steps
