"""PyMC's ways to give a seed, as one integer that a result can record."""

from numbers import Integral

import numpy as np

RandomSeed = int | np.random.Generator | None


def entropy(random_seed: RandomSeed) -> int:
    if random_seed is None:
        return int(np.random.default_rng().integers(2**63))
    if isinstance(random_seed, Integral) and int(random_seed) >= 0:
        return int(random_seed)
    try:
        return int(np.random.default_rng(random_seed).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(f"random_seed must be a non-negative integer or a Generator, not {random_seed!r}.") from None


def child(seed: np.random.SeedSequence, *key: int) -> np.random.SeedSequence:
    """An independent stream that depends on the key alone, whatever else has been spawned from the seed."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))
