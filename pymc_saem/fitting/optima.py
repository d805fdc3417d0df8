"""The group ``optima``: where several starts ended."""

import numpy as np
import xarray as xr

from pymc_saem.fitting.tally import Tally
from pymc_saem.results.datasets import Labeller, spare_name
from pymc_saem.results.quantities import Quantities


def optima_group(quantities: Quantities, tally: Tally, refined: bool) -> tuple[xr.Dataset, str]:
    """Of the starts that have finished; and a note for the fit's status."""
    model = quantities.reading.model
    outcomes = tally.outcomes
    leaders, optimum = tally.optima(refined)
    heights = np.array([outcome.log_likelihood for outcome in outcomes])
    thetas = np.stack([*tally.starts[: len(outcomes)], *(outcome.theta for outcome in outcomes)], axis=1)
    began, ended = np.split(quantities(quantities.reading.problem.expand(thetas)).T, 2)
    by_optimum, by_start, by_quantity = (spare_name(dim, model) for dim in ("optimum", "start", "quantity"))
    figures = {
        "log_likelihood": (by_optimum, heights[leaders]),
        "log_likelihood_mcse": (by_optimum, np.array([outcomes[k].mcse for k in leaders], float)),
        "n_starts": (by_optimum, np.bincount(optimum[optimum >= 0])),
        "start_optimum": (by_start, optimum),
        "start_log_likelihood": (by_start, heights),
        "start_value": ((by_start, by_quantity), began),
        "start_estimate": ((by_start, by_quantity), ended),
    }
    group = Labeller(model).dataset(quantities.named(ended[leaders]), {by_optimum: np.arange(len(leaders))})
    group = group.assign({spare_name(name, model): x for name, x in figures.items()})
    group = group.assign_coords({by_start: np.arange(len(outcomes)), by_quantity: quantities.labels})
    return group, _note(optimum, heights, tally.best)


def _note(optimum: np.ndarray, heights: np.ndarray, best: int) -> str:
    lost = optimum < 0
    here = ~lost & (optimum == optimum[best])
    elsewhere = ~lost & ~here
    note = f"Of {len(optimum)} starts, {here.sum() or 'none'} converged here"
    if elsewhere.any():
        note += f", and {elsewhere.sum()} elsewhere, with a log-likelihood of up to {heights[elsewhere].max():.2f}"
        note += " (see the group optima)"
    if lost.any():
        note += f"; {lost.sum()} found no optimum"
    return f"{note}."
