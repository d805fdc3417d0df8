"""Replicates in batches, each with a random stream of its own, so that the workers do not change the result."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import track

from pymc_saem._util.checks import whole_number
from pymc_saem._util.seeds import entropy
from pymc_saem.core.executors import available_cores
from pymc_saem.predictive.expressions import Values

MAX_VALUES = 200_000_000
_BATCH = 20_000_000  # intermediate values

Work = Callable[[np.ndarray, np.random.Generator], Values]  # from the numbers of some replicates


def replicates(
    work: Work,
    n: int,
    size: int,
    random_seed: Any,
    progressbar: bool = False,
    cores: int | None = None,
    client: Any = None,
) -> Values:
    """Gather ``n`` replicates, each of which takes about ``size`` values to compute."""
    cores = available_cores() if cores is None else whole_number("cores", cores, 1)
    width = int(np.clip(_BATCH // size, 1, 1000))
    parts = [np.arange(start, min(start + width, n)) for start in range(0, n, width)]
    streams = np.random.default_rng(entropy(random_seed)).spawn(len(parts))
    first = work(parts[0], streams[0])
    if (total := n * sum(x[0].size for x in first.values())) > MAX_VALUES:
        raise ValueError(f"{n:,} replicates would hold {total:,} values, and the limit is {MAX_VALUES:,}. Lower n.")
    gathered = {name: np.empty((n, *x.shape[1:]), x.dtype) for name, x in first.items()}

    def results() -> Iterator[Values]:
        yield first
        if client is not None:
            yield from (future.result() for future in client.map(work, parts[1:], streams[1:], pure=False))
            return
        with ThreadPoolExecutor(cores) as threads:
            yield from threads.map(work, parts[1:], streams[1:])

    shown = results()
    if progressbar and len(parts) > 2:
        shown = iter(track(shown, "Simulating", len(parts), auto_refresh=False, console=Console(), transient=True))
    for result, part in zip(shown, parts, strict=True):
        for name, x in result.items():
            gathered[name][part] = x
    return gathered
