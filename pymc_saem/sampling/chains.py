"""Whole chains at one θ, in arrays."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from pymc_saem.core.executors import Executor
from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem
from pymc_saem.core.working import working_on
from pymc_saem.mcmc.independent_run import independent_run
from pymc_saem.mcmc.mixture import Mixture
from pymc_saem.mcmc.rotation import rotation
from pymc_saem.methods.interface import InfeasibleStart
from pymc_saem.sampling.proposals import with_moments
from pymc_saem.sampling.sampler import POOR_ACCEPTANCE, Memory, Sampler

_SUBJECTS = 512  # whose proposals are fitted together: more would take memory and save no time
_BLOCK = 120_000  # values drawn and evaluated together, so that they stay in the cache
_WARM_UP = 31  # moves of an independence sampler, which forgets its start at the first that it accepts
_TUNING = 300  # iterations, in which step sizes settle
_UNLIKELY = 10  # plus the number of effects: a fall in log density from the mode that no typical draw shows

# Spare candidates mean fewer repeats. A subject that needed two Gaussians has uneven weights, and gets more.
_CANDIDATES_FOR_A_DRAW = 1.15
_CANDIDATES_WITH_A_RIVAL = 1.3
_SMALLEST_POOL = 64  # so that even a single draw is chosen from many
_POOL_MULTIPLE = 8  # whole pairs, and whole SIMD lanes

R_HAT_LIMIT = 1.1
_SUSPECT_ACCEPTANCE = 0.6  # an independence sampler that accepts more has mixed, and is spared the check
_DRAWS_FOR_R_HAT = 100  # fewer cannot tell


class Chains(NamedTuple):
    phi: np.ndarray  # (subjects, effects, chains, draws)
    accepted: np.ndarray  # (subjects, chains, draws)
    mean: np.ndarray  # of the proposal's main Gaussian
    root: np.ndarray
    doubtful: np.ndarray  # (subjects,): its chains disagree


@dataclass(frozen=True)
class Plan:
    chains: int
    draws: int
    tune: int | None
    refined: bool  # fit the proposal to the conditional moments, and visit its candidates by rotation
    executor: Executor


class _Block(NamedTuple):
    """The chains that one job runs."""

    subjects: np.ndarray
    chains: slice
    pool: int  # candidates for each chain


def run_chains(sampler: Sampler, plan: Plan, seed: int) -> Chains:
    """Each block of subjects has its own random stream, so threads do not change the result."""
    problem = sampler.problem
    rng = np.random.default_rng(seed)
    groups = np.array_split(np.arange(problem.n_subjects), math.ceil(problem.n_subjects / _SUBJECTS))
    with working_on(problem):
        found = [_run_group(rng, replace(sampler, problem=problem.take(group)), plan) for group in groups]
    if len(found) == 1:
        return found[0]
    return Chains(*map(np.concatenate, zip(*found, strict=True)))


def _run_group(rng: np.random.Generator, sampler: Sampler, plan: Plan) -> Chains:
    problem = sampler.problem
    memory = sampler.start(problem.theta)
    at_mode = memory.proposal.main
    peak = problem.value(problem.theta, at_mode.mean[:, :, None])[:, 0]
    if not np.isfinite(peak).all():
        raise InfeasibleStart(problem.subjects[~np.isfinite(peak)])
    start = _dispersed(rng, problem, at_mode, peak, plan.chains)
    if sampler.is_independent:
        return _run_independent(rng, sampler, memory, start, plan)
    phi, accepted = _stepwise(rng, sampler, memory, start, plan)
    return Chains(phi, accepted, at_mode.mean, at_mode.root, _disagree(phi))


def _dispersed(
    rng: np.random.Generator, problem: Problem, at_mode: Gaussian, peak: np.ndarray, chains: int
) -> np.ndarray:
    """Draws from the Gaussian, or its centre in place of one that the target finds very unlikely."""
    phi = at_mode.place(rng.standard_normal((*at_mode.mean.shape, chains)))
    likely = problem.value(problem.theta, phi) > peak[:, None] - _UNLIKELY - problem.n_effects
    return np.where(likely[:, None], phi, at_mode.mean[:, :, None])


def _run_independent(
    rng: np.random.Generator, sampler: Sampler, memory: Memory, start: np.ndarray, plan: Plan
) -> Chains:
    problem = sampler.problem
    proposal = memory.proposal
    if sampler.kernel == "advi":
        proposal = Mixture.around(proposal.main)
    elif plan.refined:
        proposal = with_moments(rng, problem, problem.theta, proposal)
    tune = _WARM_UP if plan.tune is None else plan.tune
    warm_up = independent_run(rng, start, partial(problem.value, problem.theta), proposal, tune)
    phi, accepted = _batched(rng, problem, proposal, warm_up.last, plan)
    moved = np.array([np.count_nonzero(subject) for subject in accepted]) + warm_up.accepted.sum((1, 2))
    rate = moved / (plan.chains * (tune + plan.draws))

    # Subjects that hardly moved are sampled again, one iteration at a time, with the help of the reference kernels.
    poor = np.flatnonzero(rate < POOR_ACCEPTANCE)
    if sampler.kernel == "imh" and len(poor):
        helped = replace(sampler, problem=problem.take(poor))
        memory = Memory(memory.theta, memory.prior[poor], proposal[poor], memory.scale[poor], rate[poor], 0)
        accepted = accepted.astype(float)
        phi[poor], accepted[poor] = _stepwise(rng, helped, memory, start[poor], plan)

    doubtful = rate < _SUSPECT_ACCEPTANCE
    doubtful[doubtful] = _disagree(phi[doubtful])
    return Chains(phi, accepted, proposal.main.mean, proposal.main.root, doubtful)


def _batched(
    rng: np.random.Generator, problem: Problem, proposal: Mixture, start: np.ndarray, plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    """The states and acceptances of an independence sampler, with all of a chain's candidates evaluated at once."""
    phi = np.empty((*start.shape, plan.draws))
    accepted = np.empty((len(start), plan.chains, plan.draws), bool)

    def fill(block: _Block, stream: np.random.Generator) -> None:
        subjects, chains, pool = block
        target = partial(problem.value, problem.theta, which=subjects)
        with working_on(problem):
            if plan.refined:
                run = rotation(stream, start[subjects, :, chains], target, proposal[subjects], plan.draws, pool)
            else:
                run = independent_run(stream, start[subjects, :, chains], target, proposal[subjects], plan.draws)
        phi[subjects, :, chains] = run.states(1)
        accepted[subjects, chains] = run.accepted

    has_rival = proposal.rival_share > 0
    blocks = _blocks(np.flatnonzero(~has_rival), _CANDIDATES_FOR_A_DRAW, problem.n_effects, plan)
    blocks += _blocks(np.flatnonzero(has_rival), _CANDIDATES_WITH_A_RIVAL, problem.n_effects, plan)
    list(plan.executor.map(fill, blocks, rng.spawn(len(blocks))))
    return phi, accepted


def _blocks(subjects: np.ndarray, candidates_for_a_draw: float, n_effects: int, plan: Plan) -> list[_Block]:
    """Each holds all the chains of some subjects, or if that is too much, some chains of one."""
    wanted = max(candidates_for_a_draw * (1 + plan.draws), _SMALLEST_POOL)
    pool = _POOL_MULTIPLE * math.ceil(wanted / _POOL_MULTIPLE)
    room = max(1, _BLOCK // (n_effects * pool))  # in chains
    n_subjects = max(1, room // plan.chains)
    n_chains = min(room, plan.chains)
    return [
        _Block(subjects[first : first + n_subjects], slice(chain, chain + n_chains), pool)
        for first, chain in product(range(0, len(subjects), n_subjects), range(0, plan.chains, n_chains))
    ]


def _stepwise(
    rng: np.random.Generator, sampler: Sampler, memory: Memory, phi: np.ndarray, plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    """The states and acceptances of any sampler, one iteration after another."""
    for _iteration in range(_TUNING if plan.tune is None else plan.tune):
        phi, _, memory = sampler.move(rng, memory, memory.theta, phi, tune=True)
    states = np.empty((*phi.shape, plan.draws))
    accepted = np.empty((len(phi), plan.chains, plan.draws))
    for draw in range(plan.draws):
        phi, accepted[..., draw], _ = sampler.move(rng, memory, memory.theta, phi, tune=False)
        states[..., draw] = phi
    return states, accepted


def _disagree(phi: np.ndarray) -> np.ndarray:
    """Whether the split R-hat of any of a subject's effects exceeds the limit."""
    n, d, chains, draws = phi.shape
    if draws < _DRAWS_FOR_R_HAT:
        return np.zeros(n, bool)
    halves = phi[..., draws % 2 :].reshape(n, d, 2 * chains, draws // 2)
    between = halves.mean(3).var(2, ddof=1)
    within = halves.var(3).mean(2)
    return ~np.all(between < (R_HAT_LIMIT**2 - 1) * within, axis=1)
