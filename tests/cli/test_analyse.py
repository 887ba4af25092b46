"""From expected responses to the analysis and a second stage, by the commands alone."""

import html
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from forlion_jax.cli.main import main

ROOT = Path(__file__).parents[2]
GERMINATION = (ROOT / "configs" / "germination.toml").read_text(encoding="utf-8")
SURFACE = """
factors."oven heat".range = [150, 220]
factors.lot.levels = ["<b>old", "new"]
model = { family = "linear", formula = "y ~ `oven heat` * lot + I(`oven heat`^2)" }
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def forlion(*arguments):
    return main([*arguments, "--no-cache"])


def fill_in(path, rng):
    sheet = pd.read_csv(path)
    shelves = rng.normal(0, 0.3, 7)[sheet.block]
    sheet.assign(germinated=rng.binomial(20, expit(2 - 0.02 * sheet.salt + shelves))).to_csv(
        path, index=False
    )


def ed50(printed):
    return [float(number) for number in re.search(r"ED50 +(\S+) +(\S+) +(\S+) to (\S+)", printed).groups()]


def test_the_recipe_has_the_example_config():
    recipe = (ROOT / "docs" / "recipes" / "dishes.md").read_text(encoding="utf-8")
    assert tomllib.loads(re.search("```toml\n(.*?)```", recipe, re.S)[1]) == tomllib.loads(GERMINATION)


@pytest.mark.long
def test_a_germination_study_in_two_stages(capsys):
    Path("study.toml").write_text(GERMINATION)
    assert forlion("run", "study.toml", "--out", "one") == 0
    assert "Intercept = 1.38629, salt = -0.0184839" in capsys.readouterr().out
    report = re.sub(r'"data:[^"]*"', "", Path("one/report.html").read_text(encoding="utf-8"))
    assert 'alt="The assumed curve"' in report
    assert not re.search("pilot|`", report)
    assert report.index("0 to 200, in steps of 10") < report.index("The runs to make")
    assert forlion("analyse", "study.toml", "one/runs.csv") == 2
    assert "has no results yet" in capsys.readouterr().err
    fill_in("one/runs.csv", rng := np.random.default_rng(0))
    assert forlion("analyse", "study.toml", "one/runs.csv", "--out", "one") == 0
    _, first_error, low, high = ed50(printed := capsys.readouterr().out)
    assert low < 100 < high
    assert float(re.findall(r"ED50 +\S+ +(\S+)\n", printed)[-1]) == pytest.approx(
        first_error / 2**0.5, rel=0.1
    )

    lines = html.unescape(Path("one/analysis.html").read_text(encoding="utf-8"))
    pilot, existing = (re.search(f"^{key} = .*", lines, re.M)[0] for key in ("pilot", "existing"))
    config = re.sub("expected = .*", pilot, GERMINATION).replace("[design]", f"[design]\n{existing}")
    Path("study.toml").write_text(config)
    assert forlion("run", "study.toml", "--out", "two", "--no-report") == 0
    assert "to add to the 960 trials already made" in capsys.readouterr().out
    fill_in("two/runs.csv", rng)
    assert forlion("analyse", "study.toml", "one/runs.csv", "two/runs.csv") == 0
    assert "on 1,920 units in blocks" in (printed := capsys.readouterr().out)
    assert ed50(printed)[2] < 100 < ed50(printed)[3]


@pytest.mark.long
def test_a_linear_models_page_has_its_tests_and_keeps_text_as_text(capsys):
    data = pd.DataFrame({"oven heat": [150, 185, 220] * 4, "lot": ["<b>old"] * 6 + ["new"] * 6})
    data["y"] = 10 - ((data["oven heat"] - 190) / 20) ** 2 + np.sin(np.arange(12)) / 4
    data.to_csv("runs.csv", index=False)
    Path("study.toml").write_text(SURFACE)
    assert forlion("analyse", "study.toml", "runs.csv", "--out", ".") == 0
    printed, page = capsys.readouterr().out, Path("analysis.html").read_text(encoding="utf-8")
    theirs = smf.ols("y ~ x * lot + I(x**2)", data.assign(x=data["oven heat"])).fit()
    assert float(re.search(r"oven heat\^2 +1 +7 +(\S+)", printed)[1].replace(",", "")) == pytest.approx(
        theirs.tvalues["I(x ** 2)"] ** 2, rel=5e-3
    )
    assert float(re.search(r"highest +(\S+)", printed)[1]) == pytest.approx(190, abs=2)
    assert "<b>" not in page
    assert "`" not in page
    assert "add the number of <code>runs</code>" in page


def test_several_categories_in_dishes_have_a_column_each(run_config, tmp_path):
    config = """
    factors.dose.levels = [0, 1]
    model = { family = "mlm", link = "baseline", formula = ["dose", "dose"], response = "fate" }
    parameters.expected = { dose = [0, 1], dead = [0.2, 0.5], ill = [0.3, 0.3], well = [0.5, 0.2] }
    design = { runs = 4, trials = 30 }
    """
    assert run_config(config) == 0
    assert list(pd.read_csv(tmp_path / "out" / "runs.csv")) == [
        "run",
        "dose",
        "trials",
        "fate 1",
        "fate 2",
        "fate 3",
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (', { salt = 150, germinated = "20%" }', "", "1 expected response cannot determine 2 parameters"),
        ('"80%"', "80", "such as 0.8 for 80%"),
        ("{ salt = 150, ", "{ ", "Add 'salt' to each of `expected`"),
        ("/ salt", "/ dose", "'dose'"),
        ("goal = 0.5", 'goal = "most"', "Unknown goal 'most'"),
        ("trials = 20", "trials = 0", "`trials` must be a whole number"),
    ],
)
def test_bad_entries_get_their_cause(run_config, old, new, message, capsys):
    assert run_config(GERMINATION.replace(old, new)) == 2
    assert message in capsys.readouterr().err


def test_centre_points_are_on_the_sheet(run_config, tmp_path):
    config = """
    factors = { heat.range = [150, 220], lot.levels = ["old", "new"] }
    model = { family = "linear", formula = "y ~ heat + lot" }
    design = { runs = 9, center_points = 4, include = [{ heat = 160, lot = "new" }] }
    """
    assert run_config(config) == 0
    counts = pd.read_csv(tmp_path / "out" / "runs.csv").groupby(["heat", "lot"]).size()
    assert (counts[185, "old"], counts[185, "new"], counts[160, "new"], counts.sum()) == (2, 2, 1, 9)


@pytest.mark.long
def test_a_central_composite_design_in_blocks_gets_the_whole_report(capsys):
    Path("study.toml").write_text("""
    factors = { a.range = [-1, 1], b.range = [-1, 1] }
    model = { family = "linear", formula = "y ~ quad(.)" }
    design = { runs = 12, blocks = { size = 6, ratio = 2 }, effort = 0.2 }
    """)
    a, b = np.array(
        [[-1, -1, 1, 1, 0, 0, -1.5, 1.5, 0, 0, 0, 0], [-1, 1, -1, 1, 0, 0, 0, 0, -1.5, 1.5, 0, 0]]
    )
    pd.DataFrame({"block": ["Mon"] * 6 + ["Tue"] * 6, "a": a, "b": b}).to_csv("mine.csv", index=False)
    assert forlion("evaluate", "study.toml", "mine.csv", "--out", ".") == 0
    rows = np.column_stack([np.ones(12), a, b, a * b, a**2, b**2])
    information = rows.T @ np.linalg.solve(np.eye(12) + 2 * np.kron(np.eye(2), np.ones((6, 6))), rows) / 12
    printed = capsys.readouterr().out
    assert float(re.search(r"log det (\S+)", printed)[1]) == pytest.approx(
        np.linalg.slogdet(information)[1], 1e-5
    )
    assert "in the same blocks" in printed
    page = Path("evaluation.html").read_text(encoding="utf-8")
    for expected in ("4 of the 12 runs lie outside", "Beside the best design", "How well it predicts"):
        assert expected in page
    assert "runs.csv" not in page


def test_an_aim_that_cannot_be_fitted_does_not_stop_the_others(capsys):
    Path("study.toml").write_text("""
    factors.x.levels = [-1, 0, 1]
    aims = [
        { name = "line", model = { family = "linear", formula = "y ~ x" } },
        { name = "curve", model = { family = "linear", formula = "y ~ x + I(x^2)" } },
    ]
    """)
    Path("runs.csv").write_text("x,y\n-1,1\n-1,3\n1,5\n1,7\n")
    assert forlion("analyse", "study.toml", "runs.csv") == 0
    printed, warned = capsys.readouterr()
    assert re.search(r"x +1 +2 +8 +0\.11", printed)
    assert "Aim curve is left out" in warned


def test_a_factor_may_be_named_count_in_a_design_that_is_scored(capsys):
    Path("study.toml").write_text(
        'factors.count.range = [0, 2]\nmodel = { family = "linear", formula = "count" }'
    )
    Path("mine.csv").write_text("count\n0\n0\n0\n2\n")
    assert forlion("evaluate", "study.toml", "mine.csv") == 0
    assert "86.6%" in capsys.readouterr().out  # the root of 3/4


def test_a_factor_named_block_is_analysed_as_a_factor(capsys):
    Path("study.toml").write_text(
        'factors.block.levels = [-1, 1]\nmodel = { family = "linear", formula = "y ~ block" }'
    )
    Path("runs.csv").write_text("block,y\n-1,1\n-1,3\n1,5\n1,7\n")
    assert forlion("analyse", "study.toml", "runs.csv") == 0
    assert re.search(r"block +1 +2 +8 +0\.11", capsys.readouterr().out)


def test_shares_in_blocks_are_not_scored_as_independent_in_silence(capsys):
    Path("study.toml").write_text('factors.x.range = [0, 2]\nmodel = { family = "linear", formula = "x" }')
    Path("mine.csv").write_text("block,x,weight\n1,0,0.25\n1,2,0.25\n2,0,0.25\n2,2,0.25\n")
    assert forlion("evaluate", "study.toml", "mine.csv") == 0
    assert "taken as independent" in capsys.readouterr().err


def test_potential_terms_are_tested_in_the_analysis(capsys):
    Path("study.toml").write_text("""
    factors = { a.range = [0, 4], b.range = [0, 4] }
    model = { family = "linear", formula = "y ~ a + b", potential = "I(a^2) + a:b" }
    design.runs = 10
    """)
    data = pd.DataFrame([(a, b) for a in (0, 2, 4) for b in (0, 2, 4)], columns=["a", "b"])
    data["y"] = data.b - (data.a - 2) ** 2 + np.random.default_rng(0).normal(0, 0.5, 9)
    data.to_csv("runs.csv", index=False)
    assert forlion("analyse", "study.toml", "runs.csv") == 0
    printed = capsys.readouterr().out.split("The potential terms")[1]
    theirs = smf.ols("y ~ a * b + I(a ** 2)", data).fit().tvalues["I(a ** 2)"] ** 2
    assert float(re.search(r"a\^2 +1 +4 +(\S+)", printed)[1]) == pytest.approx(theirs, rel=0.01)
    assert "show an effect of a^2." in printed


@pytest.mark.long
def test_the_recipes_two_lots_share_their_expectations_and_have_an_ed50_each(capsys):
    recipe = (ROOT / "docs" / "recipes" / "dishes.md").read_text(encoding="utf-8")
    lot, formula, quantities = re.findall("```toml\n(.*?)```", recipe, re.S)[1].splitlines()
    config = GERMINATION.replace("[model]", f"{lot}\n[model]")
    Path("study.toml").write_text(
        re.sub("quantities = .*", quantities, re.sub("formula = .*", formula, config))
    )
    assert forlion("run", "study.toml", "--out", "one", "--no-report") == 0
    assert "lot[T.new] = 0, salt = -0.0184839" in capsys.readouterr().out
    sheet = pd.read_csv("one/runs.csv")
    chances = expit(0.02 * (np.where(sheet.lot == "new", 120, 70) - sheet.salt))
    sheet.assign(trials=1000, germinated=(1000 * chances).round()).to_csv("one/runs.csv", index=False)
    assert forlion("analyse", "study.toml", "one/runs.csv") == 0
    printed = capsys.readouterr().out
    found = [float(re.search(f"ED50_{lot} +(\\S+)", printed)[1]) for lot in ("old", "new")]
    assert found == pytest.approx([70, 120], abs=0.2)
    assert re.findall(r"nearest 0.5 +(\d+) +(\w+)", printed) == [("70", "old"), ("120", "new")]
    assert "the figures above take ratio = 0.1." in printed  # The shelves do not differ at all here.
