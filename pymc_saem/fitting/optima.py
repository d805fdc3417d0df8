"""The group ``optima``: where several starts ended."""

import numpy as np
import xarray as xr

from pymc_saem.fitting.search import Tally
from pymc_saem.fitting.starts import distinct_optima
from pymc_saem.results.datasets import Labeller, spare_name
from pymc_saem.results.quantities import Quantities


def optima_group(quantities: Quantities, tally: Tally, refined: bool) -> tuple[xr.Dataset, str]:
    """Of the starts that have finished; and a note for the fit's status."""
    problem, model, outcomes = quantities.reading.problem, quantities.reading.model, tally.outcomes
    leaders, optimum = distinct_optima(outcomes, tally.best, refined)
    count, heights = len(outcomes), np.array([x.log_likelihood for x in outcomes])
    thetas = np.stack([*tally.starts[:count], *(x.theta for x in outcomes)], axis=1)
    began, ended = np.split(quantities(problem.expand(thetas)).T, 2)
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
    note = f"Of {count} starts, {np.sum(optimum == 0) if optimum[tally.best] == 0 else 'none'} converged here"
    if others := [k for k in leaders if k != tally.best]:
        note += (
            f", and {np.sum(optimum >= (optimum[tally.best] == 0))} elsewhere, with a log-likelihood of up to "
            f"{heights[others].max():.2f} (see the group optima)"
        )
    if lost := np.sum(optimum < 0):
        note += f"; {lost} found no optimum"
    return group.assign_coords({by_start: np.arange(count), by_quantity: quantities.labels}), f"{note}."
