"""The notebooks and the docs run, and the layout is as they say."""

import ast
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

from forlion_jax.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        (
            "flies_and_esd",
            [
                "log det 17.804804",
                "40.45%",
                "96.62%",
                "log det -11.27473",
                "log det -12.29981",
            ],
        ),
        pytest.param("pilot_to_run_sheet", ["-1.93464", "40.4", "Exact design with"], marks=pytest.mark.slow),
        pytest.param(
            "two_stages", ["with the 40 runs already made", "Fit to 200 units"], marks=pytest.mark.slow
        ),
        pytest.param(
            "pharmacokinetics",
            ["log det 7.38869", "variance 2193.88", "Bayes c-optimal design"],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["flies_and_esd", "pilot_to_run_sheet", "two_stages", "pharmacokinetics"],
)
def test_the_notebooks_run(name, figures):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": ROOT / "notebooks"}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = "".join(output.get("text") or output["data"]["text/plain"] for output in outputs)
    for expected in figures:
        assert expected in shown


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
@pytest.mark.slow
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks(page, "python")), {})
    assert capsys.readouterr().out.split() == "".join(blocks(page, "text")).split()


def test_the_config_runs(tmp_path):
    (tmp_path / "config.toml").write_text(*blocks(ROOT / "docs" / "config.md", "toml"))
    assert main(["run", "--no-cache", str(tmp_path / "config.toml")]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text(encoding="utf-8"), re.M)
        assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_imports_point_down_the_layout():
    cells = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"), re.M
    )
    layers = re.findall(r"`(\w+)(?:/|\.py)`", " ".join(cells))
    package = ROOT / "src" / "forlion_jax"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert layers.index(node.module.split(".")[0]) > layers.index(parts[0]), path
