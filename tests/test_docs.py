"""The manual's code and the examples run, and the reference is complete."""

import os
import re
import runpy
import sys
import textwrap
from pathlib import Path
from types import ModuleType

import matplotlib.pyplot as plt
import pytest

import pymc_saem
from pymc_saem.fitting import driver
from pymc_saem.mcmc import sweep
from pymc_saem.mcmc.kernel import Kernel

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf8"))]
ORANGE_MAXIMUM = -131.572  # from the closed form in examples/papers/kuhn.py
EXAMPLES = [path for path in sorted(ROOT.glob("examples/**/*.py")) if "__main__" in path.read_text("utf8")]


def relative(path):
    return path.relative_to(ROOT).as_posix()


@pytest.fixture
def scratch_root(tmp_path, monkeypatch):
    """A stand-in for the repository's root, so that what the code writes there is thrown away."""
    for name in ("examples", "benchmarks"):
        (tmp_path / name).symlink_to(ROOT / name, target_is_directory=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)  # for worker processes
    before = linked_files()
    yield
    plt.close("all")
    assert linked_files() <= before, "the code left files in the repository"


def linked_files():
    return {p for name in ("examples", "benchmarks") for p in (ROOT / name).rglob("*") if "__pycache__" not in p.parts}


def run(page):
    """Returns what its code defines."""
    text = page.read_text("utf8")
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback give the page's own line numbers.
        source = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        exec(compile(source, str(page), "exec"), namespace)
    return namespace


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_the_code_of_a_page_runs(page, scratch_root):
    run(page)


def test_the_guide_s_kernel_serves_a_fit(scratch_root, monkeypatch):
    guide = run(ROOT / "CONTRIBUTING.md")
    monkeypatch.setitem(sweep.KERNELS, "uniform", Kernel("uniform", guide["uniform_walk"], uses_prior=True))
    schedule = pymc_saem.Schedule(kernels=["uniform"])
    idata = pymc_saem.fit(guide["model"], schedule=schedule, random_seed=0, progressbar=False)
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(ORANGE_MAXIMUM, abs=0.01)
    assert float(idata["saem_trace"]["acceptance_uniform"][0, -1]) == pytest.approx(guide["ACCEPTANCE"], abs=0.15)


def test_the_guide_s_method_serves_a_fit(scratch_root, monkeypatch):
    guide = run(ROOT / "CONTRIBUTING.md")
    assert guide["estimate"].marginal.log_likelihoods.sum() == pytest.approx(ORANGE_MAXIMUM, abs=0.01)
    monkeypatch.setattr(driver, "method_for", lambda *_: guide["Newton"]())
    idata = pymc_saem.fit(guide["model"], random_seed=0, progressbar=False)
    assert "acceptance_imh" not in idata["saem_trace"]
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(ORANGE_MAXIMUM, abs=0.01)
    assert float(idata["std_error"]["midpoint"]) == pytest.approx(35.2, rel=0.02)


@pytest.mark.parametrize("example", EXAMPLES, ids=relative)
def test_an_example_runs_in_quick_mode(example, scratch_root, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example), "--quick"])
    monkeypatch.syspath_prepend(example.parent)
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out.strip()


def public_names(module):
    """Where each is defined: the manual is built from the source, which does not show what is loaded lazily."""
    for name in module.__all__:
        value = getattr(module, name)
        yield from public_names(value) if isinstance(value, ModuleType) else [f"{value.__module__}.{name}"]


def returned_classes():
    """The package's own classes that its top-level functions return."""
    for name in pymc_saem.__all__:
        kind = getattr(getattr(pymc_saem, name), "__annotations__", {}).get("return")
        if getattr(kind, "__module__", "").startswith("pymc_saem."):
            yield f"{kind.__module__}.{kind.__name__}"


def test_the_reference_has_every_public_name_and_result_class_once():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "reference.md").read_text("utf8"), re.MULTILINE)
    summary = "pymc_saem.results.summarising.Summary"  # annotated as the DataFrame that it is
    assert sorted(listed) == sorted({*public_names(pymc_saem), *returned_classes(), summary})
