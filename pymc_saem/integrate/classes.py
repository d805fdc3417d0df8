"""The members of subjects that have latent classes: which can be, how likely each is, and draws across them.

`modes`, `weighted` and `draw` are as in `draws`, but for whole subjects. Each φ ends with the number of its class.
"""

import numpy as np

from pymc_saem.core.classes import Pool, members, n_classes
from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shard
from pymc_saem.integrate import draws, points
from pymc_saem.integrate.conditionals import Conditionals, feasible_start
from pymc_saem.integrate.importance import Sampled
from pymc_saem.integrate.moments import settled_moments

_POINTS = 512  # in each class: a probability is then right to about two decimals


def _feasible(problem: Problem, theta: np.ndarray) -> tuple[Conditionals, np.ndarray]:
    """In the same way every time."""
    return feasible_start(Shard(problem, np.random.default_rng(0)), theta, problem.gaussian_rows)


def possible(problem: Problem) -> Problem:
    """The members that have a density at the problem's θ. A subject with none keeps one, so that it is reported."""
    if n_classes(problem) == 1:
        return problem
    every = members(problem)
    kept = ~_feasible(every, problem.theta)[1].reshape(problem.n_subjects, -1)
    kept[:, 0] |= ~kept.any(1)
    return every.take(kept.ravel())


def at_modes(problem: Problem, theta: np.ndarray) -> Conditionals:
    """Found from the prior."""
    return _feasible(problem, theta)[0].at_modes(restart=True)


def probabilities(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """Of each class, given a subject's data: (subjects, classes)."""
    with np.errstate(all="ignore"):
        state = at_modes(members(problem), theta)
        d = problem.n_effects
        logs = np.full(state.problem.n_subjects, -np.inf)
        for part in points.blocks(np.flatnonzero(np.isfinite(state.peak)), _POINTS * d):
            some = state.problem.take(part)
            proposal = settled_moments(state.rng, some, theta, state.modes[part], _POINTS // 4).gaussian
            u, log_q = points.pilot(state.rng, len(part), d, _POINTS)
            logs[part] = np.logaddexp.reduce(some.value(theta, proposal.place(u)) - log_q, axis=1) + proposal.log_volume
        return Pool.of(state.problem.owners, logs).shares.reshape(problem.n_subjects, -1)


def modes(state: Sampled) -> tuple[np.ndarray]:
    logs = _side_by_side(state, state.integrals.estimates()[0][:, :1], -np.inf)
    return (_in_class(state, state.modes.mean[:, :, None], logs.argmax(1))[:, :, 0],)


def weighted(state: Sampled, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The points of all a subject's classes, end to end."""
    phi, weights = draws.weighted(state, start, stop)
    weights = _side_by_side(state, Pool.of(state.problem.owners, state.offset).weighted(weights), 0)
    n, count, size = weights.shape
    number = np.broadcast_to(np.arange(count).repeat(size), (n, count * size))
    return _in_class(state, np.tile(phi, count), number), weights.reshape(n, -1)


def draw(state: Sampled, chains: int, length: int, thetas: np.ndarray) -> tuple[Sampled, tuple[np.ndarray, np.ndarray]]:
    """At another θ, the log odds of the classes are changed by their scores."""
    state, samples = draws.draw(state, chains, length, thetas)
    values = state.integrals.estimates()[0]
    steps = thetas - state.theta[:, None]
    found = []
    for phi, moves in zip(samples, (0 * steps, steps), strict=True):
        logs = _side_by_side(state, values[:, :1] + values[:, 1:] @ moves, -np.inf)
        found.append(_in_class(state, phi, np.argmax(logs + state.rng.gumbel(size=logs.shape), axis=1)))
    return state, (found[0], found[1])


def _side_by_side(state: Sampled, x: np.ndarray, missing: float) -> np.ndarray:
    """(members, ...) as (subjects, classes, ...)."""
    owners = state.problem.owners
    assert owners is not None
    count = n_classes(state.problem)
    whole = np.full((owners[-1] + 1, count, *x.shape[1:]), missing, float)
    whole[owners, state.problem.subjects % count] = np.where(np.isnan(x), missing, x)
    return whole


def _in_class(state: Sampled, phi: np.ndarray, number: np.ndarray) -> np.ndarray:
    """From each member's draws, those of the classes with these numbers, (subjects, draws)."""
    chosen = np.take_along_axis(_side_by_side(state, phi, 0), number[:, None, None], axis=1)[:, 0]
    return np.concatenate([chosen, number[:, None]], axis=1)
