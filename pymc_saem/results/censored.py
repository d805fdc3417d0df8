"""The group ``censored``: what the censored values were, given all the data."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from pymc_saem.model.censoring import NormalRows, OtherRows, censored_rows
from pymc_saem.model.reading import Reading
from pymc_saem.results.datasets import spare

# Slices of an importance sample: the effects, (elements, points), and their weights, (subjects, points).
Weighted = Iterable[tuple[np.ndarray, np.ndarray]]


def censored_group(
    weighted: Weighted,
    reading: Reading,
    theta: np.ndarray,
    phi: np.ndarray | None,
    chains: int,
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """Means by importance sampling, and a draw for each of the conditional draws ``phi``. Empty without censoring."""
    censored = censored_rows(reading)
    if not censored:
        return {}
    full = reading.problem.expand(theta)
    means = _means(weighted, reading, censored, full, rng)
    names = {rows.where.name for rows in censored}
    chain, draw = (spare(dim, names) for dim in ("chain", "draw"))
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    coords = {}
    for rows, mean in zip(censored, means, strict=True):
        name = rows.where.name
        dim = spare(f"{name}_row", names)
        coords[dim] = rows.where.rows
        variables[spare(f"{name}_mean", names)] = (dim,), mean
        if phi is not None:
            values = rows.draw(rng, full[:, None], reading.elements(full, phi)).T.reshape(chains, -1, len(mean))
            variables[name] = (chain, draw, dim), values
            coords |= {chain: np.arange(chains), draw: np.arange(values.shape[1])}
    return {"censored": xr.Dataset(variables, coords)}


def _means(
    weighted: Weighted,
    reading: Reading,
    censored: list[NormalRows | OtherRows],
    full: np.ndarray,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Of each variable's censored values, a slice of the weighted points at a time."""
    sums = [np.zeros((2, len(rows.where.rows))) for rows in censored]
    for effects, weights in weighted:
        for rows, running in zip(censored, sums, strict=True):
            values = rows.expect(rng, full[:, None], effects)
            weight = weights[rows.where.subject]
            usable = np.isfinite(values) & (weight > 0)
            running += np.where(usable, [weight * values, weight], 0).sum(2)
    return [total / weight for total, weight in sums]
