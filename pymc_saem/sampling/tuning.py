"""Adapts the joint move to the posterior. The chains tune it together, and it is frozen before the first draw."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_saem.core.executors import Executor
from pymc_saem.mcmc.hamiltonian import Position, Scales
from pymc_saem.sampling.beginning import Centre, coordinates, settled
from pymc_saem.sampling.joint import Joint, iterate
from pymc_saem.sampling.posterior import Posterior
from pymc_saem.sampling.targets import joint_target

TUNE = 250  # iterations by default: few, since the chains start in the bulk, with nearly the right scales

_WINDOWS = (0.12, 0.36, 0.8)  # the shares of tuning after which the scales are estimated. The rest settles the step
_SHORTEST_WINDOW = 8  # iterations: fewer say nothing of the scales
_ACCEPTANCE = 0.9  # above NUTS's: a rejection loses the whole trajectory, and a step is cheap beside an iteration
_LONGEST_STEP = 1.2  # leapfrog is unstable on a standard normal from 2
_OLD_WEIGHT = 5.0  # in draws, of the last scales in the next
_FAR = 0.5  # of a parameter's scale: the coordinates are fitted again if the chains settle further from their centre


class Tuned(NamedTuple):
    joint: Joint
    position: Position


class _Window:
    """What a stretch of iterations has seen: θ and the slopes by it, and sums for u."""

    def __init__(self, at: Position) -> None:
        self.thetas: list[np.ndarray] = []
        self.slopes: list[np.ndarray] = []
        self.sums = np.zeros((3, *at.u.shape))  # of u, of its square, and of the square of the slope by it

    def add(self, at: Position) -> None:
        by_theta, by_u = at.slopes
        self.thetas.append(at.theta)
        self.slopes.append(by_theta)
        self.sums[0] += at.u
        self.sums[1] += np.square(at.u)
        self.sums[2] += np.square(by_u)


def tuning(
    rng: np.random.Generator, posterior: Posterior, centre: Centre, state: Tuned, iterations: int, executor: Executor
) -> Iterator[Tuned]:
    """The state after each iteration, and last of all the one to sample with."""
    begun = 0
    for share in _WINDOWS:
        end = round(share * iterations)
        if end - begun < _SHORTEST_WINDOW:
            continue
        state, window = yield from _stretch(rng, state, end - begun, executor)
        begun = end
        state = Tuned(_rescaled(state.joint, window), state.position)
        mean = np.hstack(window.thetas).mean(1)
        if share != _WINDOWS[-1] and np.any(np.abs(mean - centre.theta) > _FAR * centre.scale):
            centre = Centre(mean, centre.scale)
            state = _recentred(rng, posterior, centre, state)
    state, _ = yield from _stretch(rng, state, iterations - begun, executor)
    yield state


def _stretch(
    rng: np.random.Generator, state: Tuned, iterations: int, executor: Executor
) -> Generator[Tuned, None, tuple[Tuned, _Window]]:
    """Iterations in which the step alone adapts, by Robbins and Monro's rule. It ends at its mean of late."""
    joint, at = state
    target = joint_target(joint.problem, executor)
    window = _Window(at)
    steps = [joint.step]
    for k in range(iterations):
        done = iterate(rng, joint, target, at)
        at = done.position
        window.add(at)
        excess = np.exp(-np.maximum(done.orbit.error, 0)).mean() - _ACCEPTANCE
        steps.append(min(joint.step * np.exp(2 * excess / (k + 5) ** 0.6), _LONGEST_STEP))
        joint = replace(joint, step=steps[-1])
        yield Tuned(joint, at)
    return Tuned(replace(joint, step=float(np.mean(steps[iterations // 2 :]))), at), window


def _rescaled(joint: Joint, window: _Window) -> Joint:
    """The geometric mean of the draws' covariance and the inverse of their slopes' covariance, as in nutpie.

    For a Gaussian both are the same, and their errors cancel. It is full for θ, and diagonal for u.
    """
    old = joint.scales
    thetas = np.hstack(window.thetas)
    count = thetas.shape[1]
    share = count / (count + _OLD_WEIGHT)
    spread = _covariance(np.linalg.solve(old.root, thetas), share)
    steepness = _covariance(old.root.T @ np.hstack(window.slopes), share)
    if not np.isfinite(spread + steepness).all():
        return joint
    half = _power(steepness, 0.5)
    root = old.root @ np.linalg.solve(half, _power(half @ spread @ half, 0.25))

    mean, square, slope = window.sums.sum(3) / count
    variance = share * (square - np.square(mean)) + (1 - share) * np.square(old.effects)
    effects = (variance / (share * slope + (1 - share) / np.square(old.effects))) ** 0.25
    if not np.isfinite(root).all():
        return joint
    width = np.sqrt(np.max(thetas.var(1) / np.square(root).sum(1), initial=1))
    return replace(joint, scales=Scales(root, np.where(effects > 0, effects, old.effects)), width=float(width))


def _covariance(x: np.ndarray, share: float) -> np.ndarray:
    """Shrunk towards the identity."""
    centred = x - x.mean(1, keepdims=True)
    return share * centred @ centred.T / x.shape[1] + (1 - share) * np.eye(len(x))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.abs(values) ** exponent @ vectors.T


def _recentred(rng: np.random.Generator, posterior: Posterior, centre: Centre, state: Tuned) -> Tuned:
    """With coordinates about another centre, if every chain has a density in them."""
    problem, proposal = coordinates(posterior, centre)
    at = settled(rng, problem, proposal, state.position.theta)
    if not np.isfinite(at.log_density).all():
        return state
    return Tuned(replace(state.joint, problem=problem, proposal=proposal), at)
