from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

from pymc_saem.core.shards import split
from pymc_saem.methods.interface import Start
from pymc_saem.methods.saem.method import Saem
from pymc_saem.methods.saem.simulation import rechecked_for_jumps
from pymc_saem.model.reading import Reading


@pytest.mark.parametrize(("response", "jumps"), [(lambda x: x > 0, True), (abs, False)], ids=["step", "kink"])
def test_jumps_that_were_seen_at_the_start_count_only_if_they_are_still_there(response, jumps):
    subject = np.repeat(np.arange(30), 3)
    with pm.Model(coords={"subject": range(30)}) as model:
        u = pm.Normal("u", pm.Normal("mu"), 1, dims="subject")
        pm.Normal("y", response(u[subject]), 1, observed=np.random.default_rng(0).normal(size=90))
    problem = Reading(model).problem
    seed = np.random.SeedSequence(0)
    _, shards = Saem().begin(problem, Start(seed), split(problem, seed))
    assert shards.map(lambda state: rechecked_for_jumps(replace(state, jumps=True))[0].jumps) == [jumps]
