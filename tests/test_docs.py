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

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf8"))]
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


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_the_code_of_a_page_runs(page, scratch_root):
    text, namespace = page.read_text("utf8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback give the page's own line numbers.
        source = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        exec(compile(source, str(page), "exec"), namespace)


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


def test_the_reference_has_every_public_name_once():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "reference.md").read_text("utf8"), re.MULTILINE)
    assert sorted(listed) == sorted(public_names(pymc_saem))
