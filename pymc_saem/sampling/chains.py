"""Whole chains at one θ, in arrays."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.core.problem import Problem
from pymc_saem.core.working import working_on
from pymc_saem.mcmc.independent_run import independent_run
from pymc_saem.mcmc.mixture import Mixture
from pymc_saem.mcmc.rotation import rotation
from pymc_saem.methods.estimate import InfeasibleStart
from pymc_saem.sampling.proposals import with_moments
from pymc_saem.sampling.sampler import POOR_ACCEPTANCE, Memory, Sampler

_SUBJECTS = 512  # whose proposals are fitted together
_BLOCK = 120_000  # values drawn and evaluated together, so that they stay in the cache


class Chains(NamedTuple):
    phi: np.ndarray  # (subjects, effects, chains, draws)
    accepted: np.ndarray  # (subjects, chains, draws)
    mean: np.ndarray  # of the proposal's Gaussian
    root: np.ndarray
    doubtful: np.ndarray  # (subjects,): its chains disagree


@dataclass(frozen=True)
class Plan:
    chains: int
    draws: int
    tune: int | None
    refined: bool  # fit the proposal to the conditional moments, and visit its candidates by rotation
    each: Callable[..., Iterable[Any]] = map  # perhaps over threads


def run_chains(sampler: Sampler, plan: Plan, seed: int) -> Chains:
    """Each block of subjects has its own random stream, so threads do not change the result."""
    problem, rng = sampler.problem, np.random.default_rng(seed)
    groups = np.array_split(np.arange(problem.n_subjects), -(-problem.n_subjects // _SUBJECTS))
    with working_on(problem):
        found = [_group(rng, replace(sampler, problem=problem.take(group)), plan) for group in groups]
    return found[0] if len(found) == 1 else Chains(*map(np.concatenate, zip(*found, strict=True)))


def _group(rng: np.random.Generator, sampler: Sampler, plan: Plan) -> Chains:
    problem, theta = sampler.problem, sampler.problem.theta
    memory = sampler.start(theta)
    proposal, mode = memory.proposal, memory.proposal.main.mean[:, :, None]
    if len(bad := np.flatnonzero(~np.isfinite(problem.value(theta, mode)[:, 0]))):
        raise InfeasibleStart(problem.subjects[bad])
    start = _dispersed(rng, problem, proposal.main, plan.chains)
    if not sampler.is_independent:
        phi, accepted = _stepwise(rng, sampler, memory, start, plan)
        return Chains(phi, accepted, proposal.main.mean, proposal.main.root, _disagree(phi))

    if sampler.kernel == "advi":
        proposal = Mixture.around(proposal.main)
    elif plan.refined:
        proposal = with_moments(rng, problem, theta, proposal)
    tune = 31 if plan.tune is None else plan.tune
    warm_up = independent_run(rng, start, partial(problem.value, theta), proposal, tune)
    phi, accepted = _batched(rng, problem, proposal, warm_up.states(tune)[..., 0], plan)
    moved = np.array([np.count_nonzero(subject) for subject in accepted]) + warm_up.accepted.sum((1, 2))
    rate, doubtful = moved / (plan.chains * (tune + plan.draws)), np.zeros(len(phi), bool)
    if sampler.kernel == "imh" and len(poor := np.flatnonzero(rate < POOR_ACCEPTANCE)):
        helped, accepted = replace(sampler, problem=problem.take(poor)), accepted.astype(float)
        memory = Memory(theta, memory.prior[poor], proposal[poor], memory.scale[poor], rate[poor], 0)
        phi[poor], accepted[poor] = _stepwise(rng, helped, memory, start[poor], plan)
    suspects = np.flatnonzero(rate < 0.6)
    doubtful[suspects] = _disagree(phi[suspects])
    return Chains(phi, accepted, proposal.main.mean, proposal.main.root, doubtful)


def _dispersed(rng: np.random.Generator, problem: Problem, law: Gaussian, chains: int) -> np.ndarray:
    """Draws from the Gaussian, or its centre in place of one that the target finds very unlikely."""
    centre, phi = law.mean[:, :, None], law.place(rng.standard_normal((*law.mean.shape, chains)))
    both = problem.value(problem.theta, np.concatenate([centre, phi], axis=2))
    return np.where((both[:, 1:] > both[:, :1] - 10 - phi.shape[1])[:, None], phi, centre)


def _batched(
    rng: np.random.Generator, problem: Problem, proposal: Mixture, start: np.ndarray, plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    phi, accepted = np.empty((*start.shape, plan.draws)), np.empty((len(start), plan.chains, plan.draws), bool)
    blocks: list[tuple[np.ndarray, slice, int]] = []
    # Spare candidates mean fewer repeats. A subject that needed two Gaussians has uneven weights, and gets more.
    for which, ratio in ((proposal.rival_share == 0, 1.15), (proposal.rival_share > 0, 1.3)):
        subjects, pool = np.flatnonzero(which), 8 * int(np.ceil(max(ratio * (1 + plan.draws), 64) / 8))
        fit = max(1, _BLOCK // (problem.n_effects * pool))
        width, depth = max(1, fit // plan.chains), min(fit, plan.chains)
        for first, chain in product(range(0, len(subjects), width), range(0, plan.chains, depth)):
            blocks.append((subjects[first : first + width], slice(chain, chain + depth), pool))

    def fill(block: tuple[np.ndarray, slice, int], stream: np.random.Generator) -> None:
        part, chains, pool = block
        arguments = stream, start[part, :, chains], partial(problem.value, problem.theta, which=part), proposal[part]
        with working_on(problem):
            run = rotation(*arguments, plan.draws, pool) if plan.refined else independent_run(*arguments, plan.draws)
        phi[part, :, chains], accepted[part, chains] = run.states(1), run.accepted

    list(plan.each(fill, blocks, rng.spawn(len(blocks))))
    return phi, accepted


def _stepwise(
    rng: np.random.Generator, sampler: Sampler, memory: Memory, phi: np.ndarray, plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    states, accepted = np.empty((*phi.shape, plan.draws)), np.empty((len(phi), plan.chains, plan.draws))
    for draw in range(-(300 if plan.tune is None else plan.tune), plan.draws):
        phi, share, memory = sampler.move(rng, memory, memory.theta, phi, tune=draw < 0)
        if draw >= 0:
            states[..., draw], accepted[..., draw] = phi, share
    return states, accepted


def _disagree(phi: np.ndarray) -> np.ndarray:
    """Whether a subject's split R-hat exceeds 1.1. Too few draws cannot tell."""
    n, d, chains, draws = phi.shape
    if draws < 100:
        return np.zeros(n, bool)
    halves = phi[..., draws % 2 :].reshape(n, d, 2 * chains, draws // 2)
    return ~np.all(halves.mean(3).var(2, ddof=1) < (1.1**2 - 1) * halves.var(3).mean(2), axis=1)
