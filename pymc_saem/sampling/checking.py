"""What to tell the user about chains that cannot be trusted. The limits are PyMC's."""

from collections.abc import Callable, Collection, Mapping
from functools import partial

import numpy as np

from pymc_saem.errors import listed

_R_HAT = 1.01
_ESS_FOR_A_CHAIN = 100
_FEWEST_DRAWS = 100  # with fewer, neither statistic can be trusted
# Rank-normalising thousands of random effects would take longer than sampling them. Of each variable, ArviZ gets the
# elements whose half chains differ most in their means.
_CHECKED = 3


def complaints(arrays: Mapping[str, np.ndarray], population: Collection[str], diverging: np.ndarray) -> list[str]:
    """A sentence for each fault. Each array is (chains, draws, ...)."""
    chains, draws = diverging.shape
    found = []
    if diverging.any():
        found.append(
            f"{diverging.sum()} of {diverging.size} trajectories diverged, so part of the posterior may be missed."
        )
    if draws < _FEWEST_DRAWS:
        return found
    r_hat, ess = _statistics()
    disagree = []
    few = []
    for name, values in arrays.items():
        flat = values.reshape(chains, draws, -1)
        flat = flat if name in population else _least_mixed(flat)
        elements = [x for x in np.moveaxis(flat, 2, 0) if np.ptp(x) > np.spacing(np.abs(x).max()) * draws]
        if chains > 1 and any(r_hat(x) > _R_HAT for x in elements):
            disagree.append(name)
        if any(ess(x) < _ESS_FOR_A_CHAIN * chains for x in elements):
            few.append(name)
    if disagree:
        found.append(f"R-hat is above {_R_HAT} for {listed(disagree)}.")
    if few:
        found.append(f"The effective sample size is below {_ESS_FOR_A_CHAIN} for each chain for {listed(few)}.")
    return found


def _least_mixed(flat: np.ndarray) -> np.ndarray:
    chains, draws, size = flat.shape
    halves = flat[:, draws % 2 :].reshape(2 * chains, draws // 2, size)
    means = halves.mean(1)
    spread = np.mean([np.square(half - mean).mean(0) for half, mean in zip(halves, means, strict=True)], axis=0)
    return flat[:, :, np.argsort(means.var(0) / np.where(spread > 0, spread, np.inf))[-_CHECKED:]]


def _statistics() -> tuple[Callable[[np.ndarray], float], Callable[[np.ndarray], float]]:
    """ArviZ's rank-normalised R-hat and bulk ESS, of an array (chains, draws)."""
    import arviz

    return arviz.rhat, partial(arviz.ess, method="bulk")
