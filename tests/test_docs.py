"""The notebooks and the docs run, and the reference is true."""

import inspect
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import forlion_jax as fl
from forlion_jax.base import limits
from forlion_jax.cli.main import main

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "docs" / "reference"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


NOTEBOOKS = {
    "adaptive_studies": ["1000 studies", "adaptive: 90% intervals cover"],
    "one_point_a_round": ["The default: log det -11.27473", "One point a round: log det -11.27"],
    "sweeps_and_gradients": ["576 of 576 converged", "closed form 74.03", "The best top dose is 74.0"],
    "flies_and_esd": ["log det 17.8048", "40.45%", "96.62%", "log det -11.2747", "log det -12.2998"],
    "pilot_to_run_sheet": ["-1.93464", "40.4", "Exact design with"],
    "dose_finding": ["Exact design with 120 runs", "steep", "contrast"],
    "two_stages": ["with the 40 runs already made", "Fit to 200 units"],
    "pharmacokinetics": ["log det 7.38869", "variance 2193.88", "Bayes c-optimal design", "24 subjects on"],
}


def test_every_notebook_is_run_and_begins_by_installing():
    assert {path.stem for path in (ROOT / "notebooks").glob("*.ipynb")} == set(NOTEBOOKS)
    for name in NOTEBOOKS:
        assert "%pip install" in nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4).cells[1].source


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_the_notebooks_run_from_an_empty_folder(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = "".join(output.get("text") or output["data"]["text/plain"] for output in outputs)
    for expected in NOTEBOOKS[name]:
        assert expected in shown


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
@pytest.mark.usefixtures("own_flags")
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks(page, "python")), {})
    assert capsys.readouterr().out.split() == "".join(blocks(page, "text")).split()


def test_no_block_is_in_a_language_that_goes_untested():
    fences = {fence for page in PAGES for fence in re.findall(r"^```(.*)", page.read_text("utf-8"), re.M)}
    assert fences == {"", "python", "text", "toml", "sh"}


@pytest.mark.long
def test_the_config_runs(tmp_path):
    (tmp_path / "config.toml").write_text(*blocks(REFERENCE / "config.md", "toml"))
    assert main(["run", "--no-cache", str(tmp_path / "config.toml")]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text("utf-8", "replace"), re.M)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
        ]


def test_the_table_of_limits_is_the_codes():
    rows = re.findall(r"^\| ([\d,]+) \| (.*?) \|", (REFERENCE / "limits.md").read_text("utf-8"), re.M)
    own = [limit for limit in vars(limits).values() if isinstance(limit, limits.Limit)]
    assert rows == [(f"{limit.most:,}", limit.unit) for limit in own]


def signature(function):
    kept = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([p for p in kept if p.name != "self"]))


@pytest.mark.parametrize("name", fl.__all__)
def test_the_index_has_all_that_is_public(name):
    listed = set(re.findall("`(.*?)`", (REFERENCE / "interface.md").read_text("utf-8")))
    exported = getattr(fl, name)
    assert name in listed or name + signature(exported) in listed
    assert set(getattr(exported, "__all__", ())) <= listed
    assert exported.__doc__
    if not inspect.isclass(exported) or issubclass(exported, BaseException):
        return
    fields = {field for kind in exported.__mro__ for field in inspect.get_annotations(kind)}
    for member in {*dir(exported), *fields}:
        found = getattr(exported, member, None)
        shown = member + signature(found) if inspect.isroutine(found) and member[0] != "_" else member
        assert member[0] == "_" or {shown, f"{name}.{shown}"} & listed, shown
