"""Draws of the random effects for the result, on one shard."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from pymc_saem.integrate import points
from pymc_saem.integrate.conditionals import Conditionals
from pymc_saem.integrate.importance import Sampled
from pymc_saem.integrate.modes import conditional_gaussian, prior_gaussian
from pymc_saem.integrate.transport import Transport
from pymc_saem.mcmc.independent_run import held_candidates
from pymc_saem.mcmc.metropolis import State, metropolis

_MODE_TOLERANCE = 1e-7  # the modes are reported, so they are found to many digits
_SAME_VARIANCE = 1e-9  # relative
_MOMENT_POINTS = 1.5e5  # for the conditional moments of all subjects together, within these levels for each
_MOMENT_LEVELS = (6, 9)
_SLICE_POINTS = 1e6  # that are in memory at once
_SLICE_LEVELS = (2, 9)
_WARM_UP = 8  # moves: the proposal is so close to the target that a chain forgets its start at once
# In a study of so many subjects, where no logarithm is drawn so far from its estimate, the transport is exact enough.
_MANY_SUBJECTS = 200
_SHORT_STEP = 0.3
_MOST_SHRINKING = -0.9  # keeps a stretch positive, however long the step

C = TypeVar("C", bound=Conditionals)


def settle(state: Sampled, theta: np.ndarray) -> tuple[Sampled, None]:
    """Move to the estimate, and find the modes there."""
    return at_exact_modes(state.shifted(theta)), None


def at_exact_modes(state: C) -> C:
    exact = state.problem.exact
    modes, peak = conditional_gaussian(exact, state.theta, state.modes, state.linearised, tolerance=_MODE_TOLERANCE)
    return replace(state, modes=modes, peak=peak)


def modes(state: Sampled) -> tuple[np.ndarray]:
    return (state.modes.mean,)


def deviations(state: Conditionals, variable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's distance from its prior mean, and its prior sd. ``variable`` says whose each slot of φ is."""
    prior = prior_gaussian(state.problem, state.theta, state.prior)
    eta = state.modes.mean - prior.mean
    covariance = prior.root @ prior.root.mT
    variance = covariance.diagonal(axis1=1, axis2=2)
    # A centred occasion holds its subject's effect too, which shows as a covariance equal to that effect's variance.
    outer = variance[:, None, :]
    nested = (np.abs(covariance - outer) < _SAME_VARIANCE * outer) & (variance[:, :, None] > outer)
    inherited = np.where(nested & (variable != variable[:, None]), outer, 0)
    shared = inherited.max(2)
    return eta - np.take_along_axis(eta, inherited.argmax(2), axis=1) * (shared > 0), np.sqrt(variance - shared)


def spans(n_subjects: int) -> list[tuple[int, int]]:
    """The points of an importance sample that gives conditional moments, in slices that fit in memory."""
    size = 2 ** int(np.clip(np.log2(_MOMENT_POINTS / n_subjects), *_MOMENT_LEVELS))
    width = min(size, 2 ** int(np.clip(np.log2(_SLICE_POINTS / n_subjects), *_SLICE_LEVELS)))
    return [(start, start + width) for start in range(0, size, width)]


def weighted(state: Sampled, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Some points of one importance sample, and their weights."""
    everyone = np.arange(state.problem.n_subjects)
    u, log_q = state.locate(everyone, points.lattice(state.integrals.shifts[:, :, :1], start, stop))
    phi = state.proposal.place(u)
    log_q += (state.offset - state.proposal.log_volume)[:, None]
    return phi, points.weights(state.problem.value(state.theta, phi) - log_q)


def draw(state: Sampled, chains: int, draws: int, thetas: np.ndarray) -> tuple[Sampled, tuple[np.ndarray, np.ndarray]]:
    """Markov chains at the estimate, and a draw for each of ``thetas``: both (subjects, effects, chains * draws).

    The chains are independence samplers with the importance proposal, whose tails are heavy. Each of their states is
    then carried to its own θ, where a further move corrects what the transport has missed.
    """
    problem = state.problem
    n, d = state.proposal.mean.shape
    conditional, posterior = np.empty((2, n, d, chains * draws))
    steps = thetas - state.theta[:, None]
    carrying_is_enough = n > _MANY_SUBJECTS and np.abs(steps[problem.bounded]).max(initial=0) < _SHORT_STEP
    total = (draws + _WARM_UP) * chains
    for part in points.blocks(np.arange(n), total * d // 4):
        u, log_q = state.locate(part, points.random_cells(state.rng, (len(part), d, total)))
        phi = state.proposal[part].place(u)
        log_weight = (problem.value(state.theta, phi, part) - log_q).reshape(len(part), chains, -1)
        held = held_candidates(state.rng, log_weight)[:, :, _WARM_UP:].reshape(len(part), -1)
        held = held - total * np.arange(len(part))[:, None]
        visited = phi.take(held[:, None] + total * np.arange(len(part) * d).reshape(-1, d, 1))
        conditional[part] = visited
        if carrying_is_enough:
            [posterior[part]] = _carried(state.transport[part], steps, visited)
            continue
        # Each state meets a candidate from another chain, which is independent of it.
        others = (np.arange(chains * draws) - total // 2) % total
        ours, theirs = _carried(state.transport[part], steps, visited, phi.take(others, axis=2))
        present = State(ours, problem.value(thetas, ours, part) - np.take_along_axis(log_q, held, axis=1))
        candidate = State(theirs, problem.value(thetas, theirs, part) - log_q.take(others, axis=1))
        posterior[part] = metropolis(state.rng, present, candidate).state.phi
    return state, (conditional, posterior)


def _carried(transport: Transport, steps: np.ndarray, *samples: np.ndarray) -> list[np.ndarray]:
    """Each draw of φ after its own step of θ."""
    d = transport.centre.shape[1]
    offsets = [phi - transport.centre[:, :, None] for phi in samples]
    moved = [phi + transport.field[:, :, d] @ steps for phi in samples]
    for i, j in zip(*np.triu_indices(d), strict=True):
        rate = transport.field[:, i, j] @ steps
        if i == j:
            rate = np.square(1 + np.maximum(rate / 2, _MOST_SHRINKING)) - 1
        for phi, offset in zip(moved, offsets, strict=True):
            phi[:, i] += rate * offset[:, j]
    return moved
