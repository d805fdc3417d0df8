"""The disk cache of kernels."""

import numpy as np
import pytest

from pymc_saem.compiler import native
from pymc_saem.compiler.native import jit
from pymc_saem.model.reading import Reading
from tests.idioms import IDIOMS, LINEAR


@pytest.fixture
def value_in_a_new_process(tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_SAEM_CACHE", str(tmp_path / "cache"))
    alive = []

    def value(**options):
        alive.append(jit._loaded)
        monkeypatch.setattr(jit, "_loaded", {})
        native._kernels_of.cache_clear()
        problem = Reading(IDIOMS["repeated"](), **options).problem
        return problem.value(problem.theta, problem.phi[:, :, None])

    yield value
    native._kernels_of.cache_clear()


def test_other_data_reuse_the_kernel(value_in_a_new_process, tmp_path):
    first = value_in_a_new_process()
    [stored] = (tmp_path / "cache").iterdir()
    written = stored.stat().st_ino
    other = value_in_a_new_process(observed={"y": LINEAR + 1})
    assert [path.stat().st_ino for path in (tmp_path / "cache").iterdir()] == [written]
    np.testing.assert_allclose((first - other).sum(), (LINEAR + 0.5).sum())


def test_a_damaged_file_is_replaced(value_in_a_new_process, tmp_path):
    first = value_in_a_new_process()
    [stored] = (tmp_path / "cache").iterdir()
    whole = stored.read_bytes()
    stored.write_bytes(whole[:200])
    np.testing.assert_array_equal(value_in_a_new_process(), first)
    assert stored.read_bytes() == whole


def test_no_place_for_a_cache(value_in_a_new_process, tmp_path):
    (tmp_path / "cache").write_text("a file, where the directory should be")
    np.testing.assert_allclose(value_in_a_new_process(), value_in_a_new_process(backend="numpy"))
