"""A large study travels from its start on a random part of its subjects, where iterations are cheap."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shards, split
from pymc_saem.methods.saem.newton import Metric
from pymc_saem.methods.saem.run import Run, begin, iteration
from pymc_saem.methods.saem.schedule import Schedule
from pymc_saem.methods.saem.simulation import feasible_start

_STREAM = 2**21  # a child of the fit's seed, clear of its shards' and of its other starts'
_SHARE, _FEWEST = 16, 64  # one subject in so many takes part, and at least so many in all
_ITERATIONS = 30


def begin_after_pilot(
    shards: Shards, problem: Problem, method: str, schedule: Schedule, accuracy: float, seed: np.random.SeedSequence
) -> Run:
    """`begin`, where a pilot has led if the study is large. Every subject must have its `feasible_start`."""
    seed = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, _STREAM))
    n, size = problem.n_subjects, max(problem.n_subjects // _SHARE, _FEWEST, 8 * len(problem.free))
    if n >= 8 * size and schedule == Schedule():
        some = problem.take(np.sort(np.random.default_rng(seed).choice(n, size, replace=False)))
        with closing(shards.beside(split(some, seed))) as few, np.errstate(all="ignore"):
            pilot = _travel(few, some, method, accuracy, seed)
        if pilot is not None:
            theta = pilot.phases.thetas[-1]
            if not shards.joined(feasible_start, theta)[0].any():
                return begin(
                    shards, replace(problem, full_theta=problem.expand(theta)), method, schedule, accuracy, pilot
                )
            shards.map(feasible_start, problem.theta)
    return begin(shards, problem, method, schedule, accuracy)


def _travel(shards: Shards, problem: Problem, method: str, accuracy: float, seed: np.random.SeedSequence) -> Run | None:
    """Explore until the steps are lost in these subjects' own sampling error. None if the start was as good."""
    schedule, start = Schedule(), problem.theta
    if shards.joined(feasible_start, start)[0].any():
        return None
    run = begin_after_pilot(shards, problem, method, schedule, accuracy, seed)
    for _ in range(_ITERATIONS):
        iteration(shards, problem, method, schedule, run)
        if not run.phases.last_step > 1.5 or not run.phases.exploring:
            break
    metric, thetas = Metric.of(run.curvature, problem.bounded, run.scale), run.phases.thetas
    # A few subjects may say nothing of a parameter, or may send it to a bound that all of them would not.
    thetas[-1] = np.where(np.abs(thetas[-1] - start) > 2 * metric.unit, thetas[-1], start)
    return run if metric.length(thetas[-1] - start) > 2 * np.sqrt(len(start)) else None
