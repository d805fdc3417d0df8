"""The numerical M-step: a damped Newton step on the complete-data likelihood, with φ carried along by the transport."""

from dataclasses import dataclass

import numpy as np

from pymc_saem.core.problem import Problem
from pymc_saem.core.shards import Shard, Shards
from pymc_saem.integrate.proposal import learn
from pymc_saem.integrate.transport import Transport, difference_step
from pymc_saem.methods.saem.simulation import Plan, simulate

_LENGTHS = 0.5 ** np.arange(4)
# A logarithm with less information than this has gone to its bound, and further steps would only lose precision.
NEGLIGIBLE = 1e-4


def expectation(
    shard: Shard, theta: np.ndarray, plan: Plan, scale: np.ndarray, transport: str | None, curvature: bool
) -> tuple[np.ndarray, ...]:
    """Simulate. Returns the kernels' counts, the score of each group of chains, and perhaps the curvature."""
    counts = simulate(shard, theta, plan)
    problem, phi, p = shard.problem, shard.chains.phi, len(theta)
    if transport == "stencil" and not shard.jumps:
        shard.transport = Transport.fit(problem, theta, scale, shard.law)
    elif transport == "learnt" and not shard.jumps:
        learn(shard, scale)
    chains = phi.shape[2]
    groups = next(g for g in (4, 3, 2, 1) if chains % g == 0)
    out = problem.evaluate("gradient", theta, phi)
    scores = shard.transport.total_scores(out, shard.transport.offsets(phi), groups)
    if not curvature:
        return counts, scores, np.zeros((p, p))
    step, few = difference_step(theta, scale, 1e-5), -(-chains // 4)
    steps = step[:, None] * np.eye(p, p + 1, 1)
    moved, offsets = shard.transport.nudged(phi[:, :, :few], steps)
    out = problem.evaluate("gradient", np.repeat(theta[:, None] + steps, few, axis=1), moved)
    nudged = shard.transport.total_scores(out, offsets, p + 1)
    bend = (nudged[0] - nudged[1:]) / step[:, None]
    return counts, scores, (bend + bend.T) / 2


def gains(shard: Shard, step: np.ndarray) -> tuple[np.ndarray]:
    """The rise of the complete-data log-likelihood for each of several lengths of a step."""
    transport, (phi, log_density) = shard.transport, shard.chains
    few = -(-phi.shape[2] // 2) if phi.shape[2] > 8 else phi.shape[2]
    flows = transport.flows(step)
    moved = np.concatenate([transport.carry(flow, phi[:, :, :few]) for flow in flows], axis=2)
    value = shard.problem.value(np.repeat(shard.theta[:, None] + step[:, None] * _LENGTHS, few, axis=1), moved)
    rise = value.reshape(len(phi), len(_LENGTHS), few) - log_density[:, None, :few]
    jacobian = np.log(flows[0][1].diagonal(axis1=1, axis2=2)).sum() * _LENGTHS
    return (np.where(np.isfinite(log_density[:, None, :few]), rise, 0).sum((0, 2)) / few + jacobian,)


def best_length(shards: Shards, problem: Problem, theta: np.ndarray, step: np.ndarray) -> float:
    """Zero if no length is an improvement."""
    for shrink in (1, 1 / 16, 1 / 256):
        [rise] = shards.total(gains, shrink * step)
        prior = problem.log_prior(theta[:, None] + shrink * step[:, None] * np.append(_LENGTHS, 0))
        rise = rise + prior[:-1] - prior[-1]
        rise[np.isnan(rise)] = -np.inf
        if rise.max() > 0:
            return float(shrink * _LENGTHS[rise.argmax()])
    return 0.0


@dataclass(frozen=True)
class Metric:
    """A curvature made positive definite: negative eigenvalues count as positive, so a step leaves a saddle."""

    unit: np.ndarray  # of each parameter; in these units the diagonal is one
    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, curvature: np.ndarray, bounded: np.ndarray, scale: np.ndarray, floor: float = 1e-9) -> "Metric":
        curvature = np.where(np.isfinite(curvature), curvature, 0)
        unit = 1 / np.sqrt(np.maximum(np.abs(curvature.diagonal()), np.where(bounded, NEGLIGIBLE, 1e-8 / scale**2)))
        scaled = curvature * unit * unit[:, None]
        np.fill_diagonal(scaled, np.where(curvature.diagonal() * unit**2 < -0.999, -1, 1))
        values, vectors = np.linalg.eigh(scaled)
        # Far from the optimum the largest can be so large that the floor alone is lost in rounding.
        return cls(unit, np.maximum(np.abs(values), max(floor, 1e-13 * np.abs(values).max(initial=0))), vectors)

    @property
    def root(self) -> np.ndarray:
        """Its columns are independent directions, each one standard error long."""
        return self.unit[:, None] * self.vectors / np.sqrt(self.values)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.square(self.root).sum(1))

    def length(self, step: np.ndarray) -> float:
        """In standard errors."""
        return float(np.sqrt(np.square((step / self.unit) @ self.vectors) @ self.values))

    def step(self, score: np.ndarray, low: np.ndarray, high: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """Newton's step within a box. A parameter that meets a side stays there while the others are solved again."""
        matrix = (self.vectors * (self.values + damping)) @ self.vectors.T
        slope, low, high = score * self.unit, low / self.unit, high / self.unit
        step, free = np.zeros(len(score)), np.ones(len(score), bool)
        while free.any():
            aim = step.copy()
            aim[free] += np.linalg.solve(matrix[free][:, free], (slope - matrix @ step)[free])
            outside = (aim < low) | (aim > high)
            if not outside.any():
                return aim * self.unit
            room = np.where(outside, (np.clip(aim, low, high) - step) / np.where(outside, aim - step, 1), 1)
            step += room.min() * (aim - step)
            free[room.argmin()] = False
            step = np.clip(step, low, high)
        return step * self.unit
