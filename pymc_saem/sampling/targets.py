"""The joint density and its gradient, on one thread or several."""

from functools import partial

import numpy as np

from pymc_saem.core.executors import Executor
from pymc_saem.core.problem import Problem
from pymc_saem.mcmc.hamiltonian import JointTarget

_JOB = 200_000  # operations for one chain, below which handing them to a thread costs more than it saves
_MOST_JOBS = 16


def joint_target(problem: Problem, executor: Executor) -> JointTarget:
    """Each subject's results are its own, so the threads do not change them."""
    jobs = min(int(problem.cost * problem.n_subjects / _JOB), _MOST_JOBS, getattr(executor, "cores", 1))
    if jobs <= 1:
        return partial(problem.evaluate, "gradient")
    edges = np.linspace(0, problem.n_subjects, min(jobs, problem.n_subjects) + 1).astype(int)
    parts = list(map(slice, edges[:-1], edges[1:]))

    def target(theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        found = executor.map(lambda part: problem.evaluate("gradient", theta, u[part], part), parts)
        return np.concatenate(list(found))

    return target
