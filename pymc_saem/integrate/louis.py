"""The observed information, on one shard."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.core.gaussian import Gaussian
from pymc_saem.integrate import points
from pymc_saem.integrate.allocation import Allocation
from pymc_saem.integrate.importance import REPLICATES, Sampled, jackknife, whole_and_rest
from pymc_saem.integrate.transport import Transport

_SPANNING_SAVING = 3  # a subject with several modes starts this many levels below its score's


def information(
    state: Sampled, theta: np.ndarray, steps: np.ndarray, units: np.ndarray, first: int, n_subjects: int
) -> tuple[np.ndarray, np.ndarray]:
    """How the score falls along each of the ``steps``, (steps, parameters), and replicates of that figure's error.

    With the points carried along, this derivative is Louis's formula: the mean complete-data curvature, less the
    variance of the complete-data score. Differencing over a finite step also sees the curvature at a kink.
    ``units`` maps its errors to errors that should each have a variance of at most one. Each replicate starts with
    2 ** first points.
    """
    n = state.problem.n_subjects
    allocation = Allocation.of(state.problem, n_subjects, REPLICATES * (len(theta) + 1))
    level = np.full(n, first)
    level[state.several_modes] = np.maximum(state.integrals.level[state.several_modes] - _SPANNING_SAVING, first)
    sums = _Sums.empty(state, theta, steps)
    for each in np.unique(level):
        sums.add(np.flatnonzero(level == each), 0, 2**each)
    while True:
        fall, errors = sums.falls()
        variance = np.nan_to_num(np.square(errors.reshape(n, REPLICATES, -1) @ units).sum(1))
        chosen = allocation.neediest(variance, level)
        if not len(chosen):
            return fall.sum(0), errors.sum(0) * np.sqrt(REPLICATES)
        for each in np.unique(level[chosen]):
            sums.add(chosen[level[chosen] == each], 2**each, 2 ** (each + 1))
        level[chosen] += 1


@dataclass(frozen=True)
class _Sums:
    """Of weights and weighted scores, at θ and after each step from it, over the same points carried along."""

    state: Sampled
    theta: np.ndarray
    steps: np.ndarray  # (parameters, 1 + steps): the first is zero
    proposal: Gaussian  # at θ
    transport: Transport
    weight: np.ndarray  # (subjects, replicates, 1 + steps, 1)
    score: np.ndarray  # (subjects, replicates, 1 + steps, parameters)

    @classmethod
    def empty(cls, state: Sampled, theta: np.ndarray, steps: np.ndarray) -> "_Sums":
        flow = state.transport.flows(theta - state.theta)[0]
        proposal = state.transport.carry_gaussian(flow, state.proposal)
        steps = np.hstack([np.zeros((len(theta), 1)), steps])
        shape = state.problem.n_subjects, REPLICATES, steps.shape[1]
        sums = np.zeros((*shape, 1)), np.zeros((*shape, len(theta)))
        return cls(state, theta, steps, proposal, state.transport.after(flow), *sums)

    def add(self, which: np.ndarray, start: int, stop: int) -> None:
        """Points ``start:stop`` of each replicate."""
        problem = self.state.problem
        integrals = self.state.integrals
        p, count = self.steps.shape
        width = REPLICATES * count * (1 + problem.n_effects + p)
        size = min(stop - start, points.span(width))
        thetas = np.repeat(self.theta[:, None] + self.steps, REPLICATES * size, axis=1)
        for part in points.blocks(which, size * width):
            transport = self.transport[part]
            proposal = self.proposal[part]
            for first in range(start, stop, size):
                u, log_q = points.locate(points.lattice(integrals.shifts[part], first, first + size))
                phi, offsets = transport.nudged(proposal.place(u), self.steps)
                out = problem.evaluate("gradient", thetas, phi, part)
                log_q += (integrals.offset[part] - proposal.log_volume)[:, None]
                weight = points.weights(out[:, 0].reshape(len(part), count, -1) - log_q[:, None])
                scores = transport.scores(out, offsets, count * REPLICATES, weight.reshape(len(part), -1))
                self.weight[part] += weight.reshape(len(part), count, REPLICATES, 1, -1).sum(4).swapaxes(1, 2)
                self.score[part] += scores.reshape(len(part), count, REPLICATES, p).swapaxes(1, 2)

    def falls(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's fall of the score along each step, and the jackknife's errors of it."""
        scores = whole_and_rest(self.score) / whole_and_rest(self.weight, positive=True)
        return jackknife(scores[:, :, :1] - scores[:, :, 1:])
