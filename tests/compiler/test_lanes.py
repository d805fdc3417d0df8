"""However the draws fill the lanes, and however wide those are, a kernel gives what NumPy does."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_saem.compiler.graph import ROW, Graph
from pymc_saem.compiler.native import Compiled
from pymc_saem.compiler.native.lanes import FEWEST_LANES, LANES
from pymc_saem.compiler.program import Program, RowTerm, Table

ROWS = np.array([[0.5], [1.0], [2.0], [3.0], [-1.0]])
OFFSETS = np.array([0, 2, 3, 5])


def compiled():
    g = Graph()
    term = RowTerm(g("exp", g.theta(0) * g.phi(0)) * g.column(ROW, 0), None)
    return Compiled(Program(g, 1, -g.phi(0) * g.phi(0), [term], [g.phi(0)], np.zeros((3, 0)), [Table(OFFSETS, ROWS)]))


@given(st.lists(st.integers(0, 2), min_size=1, max_size=4), st.integers(1, 19), st.integers(1, 19), st.booleans())
def test_any_number_of_draws_and_of_repeats_of_a_subject(subjects, repeats, draws, own_thetas):
    rng = np.random.default_rng(0)
    subjects = np.repeat(subjects, repeats)
    totals = np.add.reduceat(ROWS, OFFSETS[:-1])[subjects]
    for count in (1, draws):
        theta = rng.normal(size=(1, count) if own_thetas else 1)
        phi = rng.normal(size=(len(subjects), 1, count))
        expected = np.exp(theta[0] * phi[:, 0]) * totals - phi[:, 0] ** 2
        np.testing.assert_allclose(compiled()("value", theta, phi, subjects)[:, 0], expected, rtol=1e-12, atol=1e-14)


@pytest.mark.skipif(LANES == FEWEST_LANES, reason="this processor has only the narrow vectors")
def test_the_narrow_vectors_of_other_processors():
    present = np.show_config("dicts")["SIMD Extensions"]["found"]
    hidden = " ".join(name for name in present if name.startswith(("AVX512", "X86_V4")))
    files = [str(Path(__file__).with_name(f"test_{name}.py")) for name in ("lanes", "products", "formula")]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "not other_processors", *files]
    check = [sys.executable, "-c", "from pymc_saem.compiler.native.lanes import LANES; print(LANES)"]
    environment = os.environ | {"NPY_DISABLE_CPU_FEATURES": hidden}
    assert int(subprocess.run(check, env=environment, capture_output=True, check=True).stdout) == FEWEST_LANES
    subprocess.run(command, env=environment, check=True)
