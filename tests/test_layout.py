"""The source is laid out as the page on the architecture says."""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "src" / "forlion_jax"
CELLS = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"), re.M)
LAYERS = re.findall(r"`(\w+)(?:/|\.py)`", " ".join(CELLS))


def imports(source, parts):
    """Of the module at `parts`, however they are spelt, and inside functions too."""
    package, names = ".".join(["forlion_jax", *parts[:-1]]), []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return names


def upward_imports(source, parts):
    names = imports(source, parts)
    own = {f"{name}.".split(".")[1] for name in names if name.split(".")[0] == "forlion_jax"}
    return own - {"__version__", *LAYERS[LAYERS.index(parts[0]) :]}


def test_imports_point_down_the_layout():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        assert not upward_imports(path.read_text(encoding="utf-8"), parts), path


def test_no_module_imports_one_that_imports_it():
    needs = {}
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.rglob("__init__.py")):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        names = imports(path.read_text(encoding="utf-8"), parts)
        needs[".".join(["forlion_jax", *parts])] = {*names, *(name.rpartition(".")[0] for name in names)}
    order = list(graphlib.TopologicalSorter(needs).static_order())  # it raises on a cycle
    assert order.index("forlion_jax.solver.forlion") < order.index("forlion_jax.solver.drivers.python_driver")


@pytest.mark.parametrize(
    "source",
    [
        "from ..api.fit import fit",
        "from .. import api",
        "from .. import fit",
        "import forlion_jax",
        "def late():\n    import forlion_jax.report.page",
    ],
)
def test_an_upward_import_would_be_seen(source):
    assert upward_imports(source, ("solver", "forlion"))


@pytest.mark.parametrize(
    ("pattern", "folder", "example"),
    [
        (
            r"isinstance\([^()]*\b(GLM|MLM|Linear|Nonlinear|Likelihood|Population|Choice|Custom)\b",
            "models",
            "isinstance(m, GLM)",
        ),
        (
            r"criterion\.name (==|!=|in|not in) |\[[\w.]*criterion\.name\]",
            "criteria",
            "criterion.name == 'D'",
        ),
        (r"str\(error\)\.(starts|ends)with| in str\(error\)", "backend", "'Unknown' in str(error)"),
    ],
)
def test_nothing_outside_its_folder_asks_for_a_class_a_name_or_an_errors_text(pattern, folder, example):
    assert re.search(pattern, example)
    for path in set(PACKAGE.rglob("*.py")) - set((PACKAGE / folder).rglob("*.py")):
        assert not re.search(pattern, path.read_text(encoding="utf-8")), path
