"""A small version of the sweep in benchmarks/solver.py."""

import numpy as np
import pytest

from benchmarks import solver


@pytest.mark.parametrize(
    ("name", "count"),
    [("saturable_steady", 25_000), ("binding", 100), ("turnover", 1000), ("transit_density", 1000), ("rhythm", 1000)],
)
def test_no_solve_is_far_off(name, count):
    errors, doubt = solver.sweep(solver.SYSTEMS[name], count, np.random.default_rng(0), checked=1)
    assert errors.max() < 100
    assert doubt < 1
