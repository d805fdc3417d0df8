"""The driver of chains: it applies kernels in turn, to all subjects or to some.

To add a kernel, write its transition in a file of its own and give it a line in `KERNELS`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_saem.mcmc import independent, mala, random_walk
from pymc_saem.mcmc.kernel import Conditional, Kernel
from pymc_saem.mcmc.metropolis import State

KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("imh", independent.from_mode, uses_prior=False),
        Kernel("prior", independent.from_prior, uses_prior=True),
        Kernel("component", random_walk.each_component, uses_prior=True),
        Kernel("block", random_walk.shaped_by_prior, uses_prior=True),
        Kernel("mala", mala.adaptive, uses_prior=True),
    )
}
REFERENCE = (KERNELS["prior"], KERNELS["component"], KERNELS["block"])  # SAEM's usual sweep
WALK_AT_MODE = Kernel("block", random_walk.shaped_by_mode, uses_prior=False)  # frees nlme-IMH from a light tail


class Swept(NamedTuple):
    state: State  # of all subjects, as is the scale
    scale: np.ndarray
    accepted: list[tuple[str, np.ndarray]]  # each move in order: its kernel's name, and (subjects moved, chains)


def sweep(
    rng: np.random.Generator,
    kernels: Sequence[Kernel],
    given: Conditional,
    state: State,
    scale: np.ndarray,
    *,
    gain: float,
    transitions: int = 1,
    which: np.ndarray | None = None,
) -> Swept:
    """Apply each kernel ``transitions`` times, to the subjects ``which`` or else to all. No argument is changed.

    Step sizes adapt at the rate ``gain``.
    """
    if which is not None:
        part = State(state.phi[which], state.log_density[which])
        moved = sweep(rng, kernels, given.take(which), part, scale[which], gain=gain, transitions=transitions)
        phi = _with_rows(state.phi, which, moved.state.phi)
        log_density = _with_rows(state.log_density, which, moved.state.log_density)
        return Swept(State(phi, log_density), _with_rows(scale, which, moved.scale), moved.accepted)

    accepted = []
    for kernel in kernels:
        for _ in range(transitions):
            state, scale, moves = kernel.transition(rng, given, state, scale, gain)
            accepted += [(kernel.name, move) for move in moves]
    return Swept(state, scale, accepted)


def _with_rows(whole: np.ndarray, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
    whole = whole.copy()
    whole[which] = rows
    return whole
