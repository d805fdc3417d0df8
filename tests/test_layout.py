"""The shape of the package, and what it says that it needs."""

import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pymc_saem"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf8"))["project"]
REQUIREMENTS = PROJECT["dependencies"] + [line for extra in PROJECT["optional-dependencies"].values() for line in extra]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module


def test_the_top_level_holds_only_errors_and_packages():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "errors.py"}
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    assert [folder for folder in folders if not (folder / "__init__.py").exists()] == []


def test_every_imported_package_is_declared():
    used = {name.partition(".")[0] for path in PACKAGE.rglob("*.py") for name in imported(path)}
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in REQUIREMENTS}
    assert {name.lower() for name in used - sys.stdlib_module_names} <= declared


def test_every_dependency_has_a_lower_bound():
    assert [line for line in REQUIREMENTS if ">=" not in line and not line.startswith(PROJECT["name"])] == []


def test_bambi_is_imported_only_on_meeting_a_bambi_model():
    def at_start(path):
        return ast.unparse(
            [x for x in ast.parse(path.read_text("utf8")).body if isinstance(x, ast.Import | ast.ImportFrom)]
        )

    sources = list(PACKAGE.rglob("*.py"))
    assert [path.name for path in sources if "bambi" in imported(path)] == ["building.py"]
    assert [path.name for path in sources if "formulas.building" in at_start(path)] == []
