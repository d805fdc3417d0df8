"""Draws of the random effects for the result, on one shard."""

import numpy as np

from pymc_saem.kernels.metropolis import State, metropolis
from pymc_saem.kernels.modes import conditional_gaussian
from pymc_saem.marginal import points
from pymc_saem.marginal.proposal import blocks
from pymc_saem.shards import Shard

_WARM_UP = 8


def settle(shard: Shard, theta: np.ndarray) -> tuple[np.ndarray]:
    """Move to the estimate. Returns the modes."""
    problem, step = shard.problem, theta - shard.theta
    if step.any():
        shard.proposal, shard.law = (shard.transport.carry_law(step, law) for law in (shard.proposal, shard.law))
    shard.theta = theta
    shard.law, shard.peak = conditional_gaussian(problem, theta, shard.law, shard.linearised, tolerance=1e-7)
    return (shard.law.mean,)


def weighted(shard: Shard, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Some points of one importance sample, and their weights."""
    u, log_q = points.lattice(shard.integrals.shifts[:, :, :1], start, stop)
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
    total = (draws + _WARM_UP) * chains
    for part in blocks(np.arange(n), total * d // 4):
        law, m = shard.proposal[part], len(part)
        u, log_q = points.from_cells(points.random_shifts(rng, (m, d, total)))
        phi = law.place(u)
        log_weight = problem.value(shard.theta, phi, part) - log_q
        held = _independence_chains(rng, log_weight.reshape(m, chains, -1))[:, :, _WARM_UP:].reshape(m, -1)
        conditional[part] = np.take_along_axis(phi, held[:, None], axis=2)

        transport, steps = shard.transport[part], thetas - shard.theta[:, None]
        rates = (transport.field.reshape(m * d * (d + 1), -1) @ steps).reshape(m, d, d + 1, -1)
        # A scale must stay positive, however far this θ is from the estimate.
        stretch = np.clip(rates[:, range(d), range(d)], -5, 5)
        growth = np.expm1(stretch)
        rates *= np.where(np.abs(stretch) > 1e-9, growth / stretch, 1)[:, :, None]
        rates[:, range(d), range(d)] = growth

        def carried(x: np.ndarray, log_q: np.ndarray) -> State:
            x = x + np.einsum("nijm,njm->nim", rates, transport.offsets(x))  # noqa: B023
            return State(x, problem.value(thetas, x, part) - log_q)  # noqa: B023

        state = carried(conditional[part], np.take_along_axis(log_q, held, axis=1))
        # Candidates come from another chain, so they are independent of this one's state.
        for lag in (1, 2):
            other = (np.arange(chains * draws) + lag * (total // 3 + 1)) % total
            state = metropolis(rng, state, carried(phi[:, :, other], log_q[:, other])).state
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
