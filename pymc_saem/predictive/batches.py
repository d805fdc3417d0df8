"""Replicates in batches, each with a random stream of its own, so that the workers do not change the result."""

from collections.abc import Callable
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from pymc_saem._util.progress import JobProgress
from pymc_saem._util.seeds import RandomSeed, entropy
from pymc_saem.core.executors import in_threads
from pymc_saem.predictive.expressions import Values

if TYPE_CHECKING:
    from distributed import Client

MAX_VALUES = 200_000_000  # 1.6 GB of results
_BATCH_VALUES = 20_000_000  # intermediate values that one worker holds
_BATCH_REPLICATES = 1000  # so that a small model's replicates are shared among the workers too
_FEW_BATCHES = 2  # over too soon for a progress bar
_TITLE = "Batches of simulations"

Work = Callable[[np.ndarray, np.random.Generator], Values]  # from the numbers of some replicates


def batch_width(size: int) -> int:
    """How many replicates to compute at once, if each takes about ``size`` values."""
    return int(np.clip(_BATCH_VALUES // size, 1, _BATCH_REPLICATES))


def replicates(
    work: Work,
    n: int,
    size: int,
    random_seed: RandomSeed,
    progressbar: bool = False,
    cores: int | None = None,
    client: "Client | None" = None,
) -> Values:
    """Gather ``n`` replicates, each of which takes about ``size`` values to compute."""
    width = batch_width(size)
    batches = [np.arange(start, min(start + width, n)) for start in range(0, n, width)]
    streams = np.random.default_rng(entropy(random_seed)).spawn(len(batches))
    shown = progressbar and len(batches) > _FEW_BATCHES
    with in_threads(cores, client) as executor, JobProgress(shown) as progress:
        progress.expect(_TITLE, [str(batch[0]) for batch in batches])
        first = work(batches[0], streams[0])
        total = n * sum(x[0].size for x in first.values())
        if total > MAX_VALUES:
            raise ValueError(f"{n:,} replicates would hold {total:,} values, and the limit is {MAX_VALUES:,}. Lower n.")
        gathered = {name: np.empty((n, *x.shape[1:]), x.dtype) for name, x in first.items()}
        results = chain([first], executor.map(work, batches[1:], streams[1:]))
        for result, batch in zip(results, batches, strict=True):
            for name, x in result.items():
                gathered[name][batch] = x
            progress.finish(_TITLE, str(batch[0]))
    return gathered
