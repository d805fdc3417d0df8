"""One iteration on the whole posterior: a Hamiltonian move of everything, and nlme-IMH for each subject."""

import math
from typing import NamedTuple

import numpy as np

from pymc_saem._util.frozen import frozen
from pymc_saem.core.problem import Problem
from pymc_saem.mcmc.hamiltonian import JointTarget, Orbit, Position, Scales, hamiltonian
from pymc_saem.mcmc.mixture import Mixture
from pymc_saem.mcmc.refreshing import refreshed

# A trajectory's duration is drawn between these. A standard normal is forgotten at π/2 and mirrored at π: the first
# suits the tails, and going a little further makes successive errors of a mean cancel.
_SHORTEST = 1.3
_LONGEST = 2.8  # times `Joint.width`
MOST_STEPS = 256  # in a trajectory, which bounds the time that a hopeless posterior takes


@frozen
class Joint:
    """All that tuning chooses. Nothing in it depends on the state of a chain."""

    problem: Problem  # in θ and the standard coordinates u
    proposal: Mixture  # of u
    scales: Scales
    step: float  # the longest leapfrog step
    width: float  # the largest sd of a parameter, in the units of the scales


class Iteration(NamedTuple):
    position: Position
    orbit: Orbit
    step: float
    steps: int
    refreshed: np.ndarray  # (subjects, chains)


def iterate(rng: np.random.Generator, joint: Joint, target: JointTarget, at: Position) -> Iteration:
    duration = rng.uniform(_SHORTEST, _LONGEST * joint.width)
    steps = min(math.ceil(duration / joint.step), MOST_STEPS)
    step = min(duration / steps, joint.step)
    orbit = hamiltonian(rng, at, target, joint.scales, step, steps)
    position, accepted = refreshed(rng, orbit.position, target, joint.proposal)
    return Iteration(position, orbit, step, steps, accepted)
