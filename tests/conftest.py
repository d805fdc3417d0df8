import importlib.util
import json
import os
import tempfile
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

from pymc_saem.compiler.native.jit import MAY_COMPILE

# Tests must not fill, or depend on, the user's cache of kernels.
os.environ.setdefault("PYMC_SAEM_CACHE", tempfile.mkdtemp(prefix="pymc_saem_"))
os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

CASES = Path(__file__).parents[2] / "shared" / "cases"

# `pytest -m quick`: folders and files from every layer, which together take under a minute on one core.
QUICK = (
    "test_layout.py",
    "_util",
    "compiler",
    "core/test_gaussian.py",
    "mcmc",
    "integrate",
    "methods/test_newton.py",
    "model/test_data.py",
    "model/test_refusals.py",
    "pk/test_compartment_model.py",
    "pk/test_events.py",
    "results/test_inference.py",
    "results/test_summary.py",
    "fitting/test_fit.py",
    "sampling/test_full_conditional.py",
    "predictive/test_prediction.py",
    "diagnostics/test_approximating.py",
    "plots",
    "reporting/test_reporting.py",
    "studies/test_journal.py",
)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    quick = [Path(__file__).parent / name for name in QUICK]
    missing = [str(path) for path in quick if not path.exists()]
    if missing:
        raise pytest.UsageError(f"QUICK, in {__file__}, names what does not exist: {', '.join(missing)}")
    for item in items:
        if any(item.path.is_relative_to(path) for path in quick):
            item.add_marker(pytest.mark.quick)


class Cases:
    """The reference problems, their exact answers, and one default fit of each."""

    def __init__(self):
        spec = importlib.util.spec_from_file_location("reference_models", CASES / "models.py")
        self.models = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(self.models)
        self._answers = json.loads((CASES / "reference.json").read_text())

    def model(self, name):
        return self.models.CASES[name][0]()

    def answer(self, name):
        return self._answers[self.models.CASES[name][1]]

    @cache  # noqa: B019 - one instance lives for the whole run
    def fitted(self, name):
        import pymc_saem

        model = self.model(name)
        return model, pymc_saem.fit(model, random_seed=0, progressbar=False)


@pytest.fixture(scope="session")
def cases():
    if not CASES.exists():
        pytest.skip("the reference problems are not beside this checkout")
    return Cases()


def may_compile(allowed):
    token = MAY_COMPILE.set(allowed)
    yield
    MAY_COMPILE.reset(token)


@pytest.fixture
def compiling():
    yield from may_compile(True)


@pytest.fixture(params=[False, True], ids=["numpy", "compiled"])
def either_way(request):
    yield from may_compile(request.param)
