"""A linear experiment from a config: its power, its sheet, and the stages that follow."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import forlion_jax as fl
from forlion_jax.cli.main import main

CONFIGS = Path(__file__).parents[2] / "configs"
FACTORIAL = """
factors.heat = { range = [150, 220], step = 5 }
factors.lot.levels = ["old", "new"]
model = { family = "linear", formula = "weight ~ heat * lot" }
[design]
runs = 8
"""


def power(coefficient, runs, alpha=0.05):
    """Of a coded coefficient, in standard deviations, in a 2 x 2 factorial."""
    return stats.ncf.sf(stats.f.isf(alpha, 1, runs - 4), 1, runs - 4, runs * coefficient**2)


def row(out, term):
    return re.search(rf"^ +{term}  +(.*)", out[out.index("The chance") :], re.M)[1].split()


def fill(folder, name, **form):
    sheet = pd.read_csv(folder / "out/runs.csv")
    sheet["weight"] = np.random.default_rng(len(name)).normal(20, 2, len(sheet)).round(2)
    sheet[sheet.columns[:: -1 if form else 1]].to_csv(folder / name, index=False, **form)
    return sheet


def test_power_needs_no_guess_and_takes_the_effects_that_matter(run_config, tmp_path, capsys):
    assert run_config(FACTORIAL) == 0
    out = capsys.readouterr().out
    assert "if its effect is 2 standard deviations" in out
    assert "D-efficiency 100%" in out
    assert "theta" not in out
    assert {row(out, term)[0] for term in ("heat", "lot", "heat:lot")} == {f"{power(1, 8):.0%}"}
    sheet = pd.read_csv(tmp_path / "out/runs.csv")
    assert list(sheet.columns) == ["run", "heat", "lot", "weight"]
    assert sheet["weight"].isna().all()

    assert run_config(FACTORIAL + '[power]\nsigma = 4\neffect = 6\neffects."lot:heat" = 10\nalpha = 0.1') == 0
    out = capsys.readouterr().out
    assert row(out, "heat")[:2] == ["6", f"{power(3 / 4, 8, 0.1):.0%}"]
    assert row(out, "heat:lot")[:2] == ["10", f"{power(5 / 4, 8, 0.1):.0%}"]

    assert run_config(FACTORIAL.replace("runs = 8", "runs = 4")) == 0
    assert "no term can be tested" in capsys.readouterr().out


def test_a_third_stage_needs_no_pasting(run_config, tmp_path, capsys):
    assert run_config(FACTORIAL) == 0
    first = fill(tmp_path, "1.csv")
    assert run_config(FACTORIAL + 'existing = "1.csv"') == 0
    second = fill(tmp_path, "two.csv", sep=";", decimal=",")
    capsys.readouterr()
    stages = '["1.csv", "two.csv"]'
    assert run_config(FACTORIAL + f"existing = {stages}\n[parameters]\npilot = {stages}") == 0
    out, both = capsys.readouterr().out, pd.concat([first, second])
    design = fl.load(tmp_path / "out/design.json")
    assert design.existing[1].tolist() == [4] * 4
    means = both.groupby(["heat", "lot"])["weight"].transform("mean")
    assert f"deviation of {np.sqrt(((both['weight'] - means) ** 2).sum() / 12):.3g}, as in the pilot" in out
    assert row(out, "lot")[0] == f"{power(1, 24):.0%}".replace("100%", "over")

    (tmp_path / "two.csv").write_text("heat,lot,weight\n150,old,20\n220,new,\n")
    assert run_config(FACTORIAL + f"existing = {stages}\n[parameters]\npilot = {stages}") == 0
    assert "two.csv, row 3, column 'weight', is empty" in capsys.readouterr().err
    assert fl.load(tmp_path / "out/design.json").existing[1].sum() == len(first) + 1


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[power]\neffect = 3", "needs `sigma`"),
        ("[power]\nsigma = 0", "above 0"),
        ("[power]\nalpha = 5", "such as 0.05"),
        ("[power]\nsigma = 1\neffects = { haet = 2 }", "Did you mean 'heat'"),
        ("effort = -1", "`effort`"),
        ("existing = []", "lists no file"),
        ('existing = ["old.csv", "./old.csv"]', "twice"),
        ('[parameters]\npilot = "old.csv"', "no results yet"),
    ],
)
def test_bad_input(run_config, tmp_path, capsys, more, message):
    (tmp_path / "old.csv").write_text("run,heat,lot,weight\n1,150,old,\n2,220,new,\n")
    assert run_config(FACTORIAL + more) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_only_some_of_the_pilots_files_may_count_as_made(run_config, tmp_path):
    (tmp_path / "a.csv").write_text("x,dead,alive\n-1,2,8\n1,7,3\n")
    (tmp_path / "b.csv").write_text("alive,dead,x\n4,1,-2\n1,6,2\n")
    config = """
    factors.x = { range = [-10, 10], step = 0.5 }
    model = { family = "glm", link = "logit", formula = "x", response = ["dead", "alive"] }
    parameters.pilot = ["a.csv", "b.csv"]
    design = { runs = 40, existing = ["b.csv"] }
    """
    assert run_config(config) == 0
    assert fl.load(tmp_path / "out/design.json").existing[1].tolist() == [5, 7]


@pytest.mark.slow
def test_a_saved_stage_is_not_counted_twice(run_config, tmp_path, capsys):
    space = fl.Space({"heat": fl.Continuous(150, 220), "lot": fl.Discrete(["old", "new"])})
    first = pd.DataFrame({"heat": [150, 185], "lot": ["old", "new"], "count": [1, 2]})
    first.to_csv(tmp_path / "1.csv", index=False)
    second = fl.optimal_design(fl.Linear.from_formula("heat * lot", space), space, existing=first, n=4)
    fl.exact_design(second, 4).save(tmp_path / "2.json")
    assert run_config(FACTORIAL + 'existing = ["1.csv", "2.json"]') == 2
    assert "count twice" in capsys.readouterr().err


@pytest.mark.slow
def test_it_says_when_most_sheets_cannot_be_fitted(tmp_path, capsys):
    factors = "".join(f"factors.x{j}.levels = [-1, 1]\n" for j in range(11))
    model = 'model = { family = "glm", link = "logit", formula = "." }\n'
    (tmp_path / "c.toml").write_text(f"{factors}{model}parameters.values = {[0.3] * 12}\ndesign.runs = 24")
    assert main(["run", "--no-cache", str(tmp_path / "c.toml"), "--out", str(tmp_path)]) == 0
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    for text in (capsys.readouterr().out, page[: page.index("The runs to make")]):
        # By Cover's theorem, half of all outcomes are separable, and real effects make that more.
        assert int(re.search(r"In (\d+)% of simulated experiments, the model cannot be fitted", text)[1]) > 50
        assert "Raise the number of runs" in text


@pytest.mark.slow
def test_the_screening_example_is_a_plackett_burman_design(tmp_path):
    assert main(["run", "--no-cache", str(CONFIGS / "screening.toml"), "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "is 100% efficient" in page
    assert "The terms are uncorrelated" in page
    assert "The greatest such correlation is 0.33" in page


@pytest.mark.slow
def test_the_response_surface_example_has_its_sections_in_order(tmp_path):
    assert main(["run", "--no-cache", str(CONFIGS / "response_surface.toml"), "--out", str(tmp_path)]) == 0
    headings = re.findall("<h2.*?>(.*?)</h2>", (tmp_path / "report.html").read_text(encoding="utf-8"))
    first = ["The study", "The runs to make", "Power", "Whether the model can be fitted", "The settings"]
    assert headings[:8] == [*first, "How well it predicts", "Correlations among effects", "Technical details"]


@pytest.mark.slow
def test_a_mixture_in_percent_and_a_sheet_without_steps(run_config, tmp_path):
    factors = "".join(f"factors.{name}.range = [0, 100]\n" for name in "abc")
    space = 'space = { mixture = ["a", "b", "c"], total = 100 }\n'
    model = 'model = { family = "linear", formula = "0 + (a + b + c)^2" }\n'
    assert run_config(factors + space + model + "design = { runs = 12, effort = 0.5 }") == 0
    sheet = pd.read_csv(tmp_path / "out/runs.csv")
    assert set(sheet[["a", "b", "c"]].to_numpy().ravel()) == {0, 50, 100}
