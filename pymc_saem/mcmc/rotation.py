"""A walk round one pool of independent candidates, which repeats fewer states than accepting them one by one.

The present state and the candidates lie on a circle, each on an arc as long as its weight, target over proposal. If
the state follows the target, a uniform point of its arc is uniform on the circle, and stays so when it is turned. So
every state that is visited follows the target too.

The candidates come in pairs whose standard coordinates have opposite signs and independent sizes. Their errors partly
cancel in a mean or a median, and little is lost for a variance. The state has its partner too, and the walk goes
either way, so that no place on the circle differs from another.
"""

import numpy as np

from pymc_saem.compiler.native.formula import exp
from pymc_saem.mcmc.independent_run import Run, weighed
from pymc_saem.mcmc.metropolis import Target
from pymc_saem.mcmc.mixture import Mixture


def rotation(
    rng: np.random.Generator, phi: np.ndarray, target: Target, proposal: Mixture, moves: int, pool: int
) -> Run:
    """From φ, (subjects, effects, chains): equal turns, ``moves + 1`` of which close the circle. ``pool`` is even."""
    u = proposal.standard(rng, phi.shape[2] * pool)
    u[:, :, ::pool] = proposal.whiten(rng, phi)
    np.copysign(u[:, :, 1::2], -u[:, :, ::2], out=u[:, :, 1::2])
    candidates, log_weight = weighed(phi, proposal.place(rng, u), target, proposal)
    held = _visited(rng, log_weight.reshape(-1, pool), moves)
    return Run(candidates, log_weight, held.reshape(*log_weight.shape[:2], -1))


def _visited(rng: np.random.Generator, log_weight: np.ndarray, moves: int) -> np.ndarray:
    """For each row of weights, the arc on which the walk starts and those that it reaches, as flat indices."""
    circles, pool = log_weight.shape
    circle = np.arange(circles)[:, None]

    # Where each arc ends, in turns from a uniform point of the first.
    ends = exp(log_weight - log_weight.max(1, keepdims=True)).cumsum(1)
    turn = ends[:, -1:] / (moves + 1)
    ends -= ends[:, :1] * rng.random(turn.shape)
    ends /= turn

    # The arc that move k reaches is numbered by how many arcs end before it.
    passed_at = np.minimum(ends, moves, out=ends).astype(np.intp)
    passed_at += 1 + (moves + 2) * circle
    passed = np.bincount(passed_at.ravel(), minlength=circles * (moves + 2)).reshape(circles, -1)
    held = passed[:, :-1].cumsum(1)
    held[held == pool] = 0  # past the last arc lies the first

    backwards = rng.integers(0, 2, circles, bool)
    held[backwards, 1:] = held[backwards, :0:-1]
    held += pool * circle
    return held
