"""Puts the groups of a result together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_saem.fitting.optima import optima_group
from pymc_saem.fitting.search import Attempt, Search
from pymc_saem.results import groups
from pymc_saem.results.quantities import Quantities
from pymc_saem.results.shrinkage import Shrinkage
from pymc_saem.results.status import Remarks


class Builder:
    """Builds a result whether or not `draw` has been called, or has ended: an interrupted fit gets what there is."""

    def __init__(self, quantities: Quantities, record: Mapping[str, Any]) -> None:
        self._quantities, self._record = quantities, record
        self._drawn: dict[str, xr.Dataset] = {}
        self._shrinkage = Shrinkage([], np.zeros(0), np.zeros(0), 0)
        self._complete = False

    def draw(self, attempt: Attempt) -> None:
        """The part that needs the subjects' chains."""
        found, record = attempt.estimate.marginal, self._record
        if found and np.isfinite(found.log_likelihoods.sum()):
            size, rng = (record["chains"], record["draws"]), np.random.default_rng(record["random_seed"])
            self._drawn = groups.effect_groups(attempt.shards, self._quantities, attempt.estimate, *size, rng)
            self._shrinkage = Shrinkage.of(attempt.shards, self._quantities.reading)
        self._complete = True

    def groups(self, search: Search, attempt: Attempt) -> dict[str, xr.Dataset]:
        notes, optima = [], {}
        if self._record["starts"] is not None and len(search.tally.outcomes) > search.tally.best == attempt.index:
            optima["optima"], note = optima_group(self._quantities, search.tally, search.settings.refine)
            notes.append(note)
        elif attempt.index and self._record["starts"] is None:
            notes.append("The given start ended badly, so this fit is from another: see the first draw of saem_trace.")
        remarks = Remarks(not self._complete, notes)
        estimates = groups.estimate_groups(self._quantities, attempt.estimate, self._record, self._shrinkage, remarks)
        return estimates | optima | self._drawn | groups.data_groups(self._quantities.reading)
