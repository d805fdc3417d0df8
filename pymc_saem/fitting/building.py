"""Puts the groups of a result together."""

from collections.abc import Mapping
from dataclasses import field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_saem._util.frozen import frozen
from pymc_saem._util.stages import stage
from pymc_saem.fitting.optima import optima_group
from pymc_saem.fitting.search import Standing
from pymc_saem.integrate import draws
from pymc_saem.methods.interface import Estimate
from pymc_saem.results.classes import with_classes
from pymc_saem.results.effects import effect_groups
from pymc_saem.results.groups import data_groups, estimate_groups
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.shrinkage import Shrinkage
from pymc_saem.results.status import Remarks
from pymc_saem.results.variability import variability_group


@frozen
class Drawn:
    """The part of a result that needs the subjects' conditional distributions."""

    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    shrinkage: Shrinkage = field(default_factory=Shrinkage.unknown)

    @classmethod
    @stage("subjects")
    def at(cls, estimate: Estimate, quantities: Quantities, record: Mapping[str, Any]) -> "Drawn":
        found = estimate.marginal
        if found is None or not np.isfinite(found.log_likelihoods.sum()):
            return cls()
        rng = np.random.default_rng(record["random_seed"])
        size = record["chains"], record["draws"]
        if found.conditional is not None:
            from pymc_saem.results.tied import tied_groups  # which a fit of independent subjects is spared

            shrinkage = Shrinkage.of_tied(quantities.reading, *found.conditional.deviations())
            return cls(tied_groups(quantities, estimate.theta, found, size, rng), shrinkage)
        shards, _ = found.subjects.advance(draws.settle, estimate.theta)
        groups = effect_groups(shards, quantities, estimate.theta, found, size, rng)
        if quantities.reading.classes:
            return cls(*with_classes(groups, quantities, estimate.theta, found.information))
        [modes] = shards.joined(draws.modes)
        groups["variability"] = variability_group(quantities, estimate.theta, found.information, modes)
        return cls(groups, Shrinkage.of(partial(shards.joined, draws.deviations), quantities.reading))


def all_groups(
    standing: Standing, quantities: Quantities, record: Mapping[str, Any], drawn: Drawn | None
) -> dict[str, xr.Dataset]:
    """An interrupted fit has nothing ``drawn``, and gets what there is."""
    attempt = standing.reached
    notes = []
    optima = {}
    if record["starts"] is not None and standing.best is not None:
        optima["optima"], note = optima_group(quantities, standing.tally, record["refine"])
        notes.append(note)
    elif record["starts"] is None and attempt.index:
        notes.append("Another start did better than the given one: see the first draw of saem_trace.")
    remarks = Remarks(interrupted=drawn is None, notes=notes)
    drawn = drawn or Drawn()
    estimates = estimate_groups(quantities, attempt.estimate, record, drawn.shrinkage, remarks)
    return estimates | optima | drawn.groups | data_groups(quantities.reading)
