"""The group ``censored``: what the censored values were, given all the data."""

import numpy as np
import xarray as xr

from pymc_saem.core.shards import Shards
from pymc_saem.integrate import draws
from pymc_saem.model.censoring import censored_rows
from pymc_saem.model.reading import Reading


def censored_group(
    shards: Shards, reading: Reading, theta: np.ndarray, phi: np.ndarray | None, chains: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Means by importance sampling, and a draw for each of the conditional draws ``phi``. Empty without censoring."""
    if not (laws := censored_rows(reading)):
        return {}
    full = reading.problem.expand(theta)
    sums = [np.zeros((2, len(law.where.rows))) for law in laws]
    for span in draws.spans(reading.subjects.count):
        points, weights = shards.joined(draws.weighted, *span)
        effects = reading.elements(full, points)
        for law, running in zip(laws, sums, strict=True):
            values, weight = law.expect(rng, full[:, None], effects), weights[law.where.subject]
            usable = np.isfinite(values) & (weight > 0)
            running += np.where(usable, [weight * values, weight], 0).sum(2)
    variables, coords = {}, {}
    for law, (total, weight) in zip(laws, sums, strict=True):
        name, dim = law.where.name, f"{law.where.name}_row"
        coords[dim], variables[f"{name}_mean"] = law.where.rows, ((dim,), total / weight)
        if phi is not None:
            values = law.draw(rng, full[:, None], reading.elements(full, phi)).T.reshape(chains, -1, len(total))
            variables[name] = ("chain", "draw", dim), values  # type: ignore[assignment]
            coords |= {"chain": np.arange(chains), "draw": np.arange(values.shape[1])}
    return {"censored": xr.Dataset(variables, coords)}
