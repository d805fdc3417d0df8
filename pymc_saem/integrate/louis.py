"""The observed information, on one shard."""

import numpy as np

from pymc_saem.compiler.native.formula import exp
from pymc_saem.core.shards import Shard
from pymc_saem.integrate import points
from pymc_saem.integrate.allocation import Allocation
from pymc_saem.integrate.proposal import BLOCK, blocks
from pymc_saem.integrate.sampling import REPLICATES


def information(
    shard: Shard, theta: np.ndarray, steps: np.ndarray, units: np.ndarray, first: int, n_subjects: int
) -> tuple[np.ndarray, np.ndarray]:
    """How the score falls along each of the ``steps``, (steps, parameters), and replicates of that figure's error.

    With the points carried along, this derivative is Louis's formula: the mean complete-data curvature, less the
    variance of the complete-data score. Differencing over a finite step also sees the curvature at a kink.
    ``units`` maps its errors to errors that should each have a variance of at most one. Each replicate starts with
    2 ** first points.
    """
    problem, sums, (n, d), p = shard.problem, shard.integrals, shard.law.mean.shape, len(theta)
    flow = shard.transport.flows(theta - shard.theta)[0]
    law, carried = shard.transport.carry_law(flow, shard.proposal), shard.transport.after(flow)
    steps = np.hstack([np.zeros((p, 1)), steps])
    weight, score = np.zeros((n, p + 1, REPLICATES, 1)), np.zeros((n, p + 1, REPLICATES, p))
    width = REPLICATES * (p + 1) * (1 + d + p)

    def accumulate(which: np.ndarray, start: int, stop: int) -> None:
        size = min(stop - start, 2 ** max(3, int(np.log2(BLOCK / width))))
        thetas = np.repeat(theta[:, None] + steps, REPLICATES * size, axis=1)
        for part in blocks(which, size * width):
            transport, here = carried[part], law[part]
            for first in range(start, stop, size):
                u, log_q = points.locate(points.lattice(sums.shifts[part], first, first + size))
                phi, offsets = transport.nudged(here.place(u), steps)
                out = problem.evaluate("gradient", thetas, phi, part)
                log_q += (sums.offset[part] - here.log_volume)[:, None]
                w = exp(np.minimum(out[:, 0].reshape(len(part), p + 1, -1) - log_q[:, None], 300))
                weight[part] += w.reshape(len(part), p + 1, REPLICATES, 1, -1).sum(4)
                each = transport.scores(out, offsets, (p + 1) * REPLICATES, w.reshape(len(part), -1))
                score[part] += each.reshape(len(part), p + 1, REPLICATES, p)

    level, allocation = np.full(n, first), Allocation.of(problem, n_subjects, REPLICATES * (p + 1))
    level[shard.several_modes] = np.maximum(sums.level[shard.several_modes] - 3, first)
    for each in np.unique(level):
        accumulate(np.flatnonzero(level == each), 0, 2**each)
    while True:
        all_weight, all_score = weight.sum(2, keepdims=True), score.sum(2, keepdims=True)
        whole = all_score / all_weight
        without = (all_score - score) / np.maximum(all_weight - weight, 1e-3 * all_weight)
        whole, without = (whole[:, :1] - whole[:, 1:])[:, :, 0], (without[:, :1] - without[:, 1:]).transpose(0, 2, 1, 3)
        mean = without.mean(1)
        errors = (without - mean[:, None]) * np.sqrt(REPLICATES - 1)
        variance = np.nan_to_num(np.square(errors.reshape(n, REPLICATES, -1) @ units).mean(1))
        chosen = allocation.neediest(variance, level)
        if not len(chosen):
            return (REPLICATES * whole - (REPLICATES - 1) * mean).sum(0), errors.sum(0)
        for each in np.unique(level[chosen]):
            accumulate(chosen[level[chosen] == each], 2**each, 2 ** (each + 1))
        level[chosen] += 1
