"""Configs that combine stages in blocks, prior information, known parameters and several aims."""

import numpy as np
import pandas as pd
import pytest

import forlion_jax as fl
from forlion_jax.cli.main import main

pytestmark = pytest.mark.long
SPLIT_PLOT = """
factors = { heat.levels = [-1, 1], sugar.levels = [-1, 1] }
model = { family = "linear", formula = "height ~ heat * sugar" }
power = { sigma = 1, effect = 2 }
[design]
blocks = { size = 4, ratio = 2, hard = ["heat"] }
"""


def power_of(term, printed):
    return next(
        line.split()[1] for line in printed.splitlines() if line.split()[:1] == [term] and "%" in line
    )


@pytest.mark.parametrize("file", ["runs.csv", "design.csv"])
def test_a_second_stage_keeps_the_first_ones_plots(file, run_config, tmp_path, capsys):
    assert run_config(SPLIT_PLOT + "runs = 24") == 0
    sheet = pd.read_csv(tmp_path / "out" / "runs.csv")
    tally = sheet.groupby(["block", "heat", "sugar"]).size().rename("count").reset_index()
    printed = [list(map(int, line.split())) for line in capsys.readouterr().out.splitlines()[2:14]]
    assert printed == tally.values.tolist()
    (sheet if file == "runs.csv" else tally).to_csv(tmp_path / file, index=False)
    assert run_config(SPLIT_PLOT + f"runs = 8\nexisting = '{file}'") == 0
    assert power_of("heat", capsys.readouterr().out) == "36%"


def test_a_given_files_blocks_are_used(run_config, tmp_path, capsys):
    table = pd.DataFrame({"Block": ["a", "b", "c", "d"] * 4, "heat": [-1, 1] * 8})
    table.to_csv(tmp_path / "given.csv", index=False)
    assert run_config(SPLIT_PLOT.replace(', hard = ["heat"]', "") + "runs = 16\ngiven = 'given.csv'") == 0
    assert (
        power_of("heat", capsys.readouterr().out) == "13%"
    )  # 1 / 0.75 standard errors, on 2 degrees of freedom
    assert pd.read_csv(tmp_path / "out" / "runs.csv").groupby("block").heat.sum().tolist() == [-4, 4, -4, 4]


@pytest.mark.parametrize(
    ("keys", "weights"),
    [("design.prior_information.e0 = 2", [4 / 18, 7 / 18, 7 / 18]), ("model.known = ['e0']", [0.5, 0.5])],
)
def test_what_is_known_of_the_baseline(keys, weights, tmp_path):
    (config := tmp_path / "config.toml").write_text(f"""
    factors.dose.range = [0, 100]
    model.family = "nonlinear"
    model.formula = "e0 + emax * dose / (ed50 + dose)"
    parameters.values = {{ e0 = 0, emax = 1, ed50 = 20 }}
    power.sigma = 0.1
    design.runs = 12
    {keys}
    """)
    assert main(["run", "--no-cache", str(config), "--out", str(tmp_path)]) == 0
    np.testing.assert_allclose(fl.load(tmp_path / "design.json").weights, weights, atol=1e-5)
    assert "could not" not in (tmp_path / "report.html").read_text()


def test_aims_with_a_pilot_blocks_and_power(tmp_path, capsys):
    pilot = pd.DataFrame({"x": [-1, 0, 1] * 2, "taste": [1, 2, 4, 2, 3, 4], "cost": [5, 1, 6, 4, 2, 6]})
    pilot.to_csv(tmp_path / "pilot.csv", index=False)
    (config := tmp_path / "config.toml").write_text("""
    factors.x.levels = [-1, 0, 1]
    parameters.pilot = "pilot.csv"
    design = { runs = 10, blocks = 5 }
    power.effect = 1
    aims = [
        { name = "line", model = { family = "linear", formula = "taste ~ x" } },
        { name = "curve", model = { family = "linear", formula = "cost ~ x + I(x^2)" } },
    ]
    """)
    assert main(["run", "--no-cache", str(config), "--out", str(tmp_path)]) == 0
    sheet, printed = pd.read_csv(tmp_path / "runs.csv"), capsys.readouterr().out
    assert sheet.groupby(["block", "x"]).size().tolist() == [2, 1, 2] * 2
    for text in (printed, (tmp_path / "report.html").read_text()):
        assert all(f"Aim {name}: " in text for name in ("line", "curve"))
        assert all(f"standard deviation of {sigma}, as in the pilot" in text for sigma in ("0.52", "0.577"))


def test_earlier_answers_count_as_their_share_of_the_respondents(run_config, tmp_path):
    sheet = pd.DataFrame({"set": [1, 1, 2, 2], "price": [0, 1, 0, 2], "chosen": [14, 6, 9, 1]})
    sheet.to_csv(tmp_path / "first.csv", index=False)
    config = """
    factors.price.levels = [0, 1, 2]
    space.sets = 2
    model = { family = "choice", formula = "price" }
    parameters.pilot = "first.csv"
    design = { runs = 2, existing = "first.csv" }
    power.respondents = 40
    """
    assert run_config(config) == 0
    design = fl.load(tmp_path / "out" / "design.json")
    assert design.existing[1].tolist() == [20 / 40, 10 / 40]
    gaps, counts = (
        np.array([1, 2, *np.ptp(design.points, axis=1)]),
        np.array([0.5, 0.25, *2 * design.weights]),
    )
    information = counts @ (gaps**2 / (2 + 2 * np.cosh(gaps * design.theta[0])))
    assert design.information.item() == pytest.approx(information / 2.75)


@pytest.mark.parametrize("levels", [[-1, 0, 1], [150, 175, 200]])
def test_potential_terms_give_the_design_of_dumouchel_and_jones(levels, tmp_path, capsys):
    """Five runs for a plane with its interaction, and both squares as potential terms."""
    (config := tmp_path / "config.toml").write_text(f"""
    factors = {{ a.levels = {levels}, b.levels = {levels} }}
    model = {{ family = "linear", formula = "y ~ a * b", potential = "I(a^2) + I(b^2)" }}
    design.runs = 5
    """)
    assert main(["run", "--no-cache", str(config), "--out", str(tmp_path)]) == 0
    sheet, printed = pd.read_csv(tmp_path / "runs.csv"), capsys.readouterr().out
    coded = (sheet[["a", "b"]].to_numpy() - levels[1]) / (levels[2] - levels[1])
    assert sorted(coded.tolist()) == [[-1, -1], [-1, 1], [0, 0], [1, -1], [1, 1]]
    assert "I(a" not in printed
    assert "reveal these terms" in (tmp_path / "report.html").read_text()
    # Each square has a range of 1 on the coded scale, and so a precision of 1.
    precision = fl.load(tmp_path / "design.json").prior_information
    assert sorted(np.linalg.eigvalsh(precision)) == pytest.approx(
        [0] * 4 + [(levels[2] - levels[1]) ** 4] * 2, abs=1e-6
    )
    sheet.assign(y=[1, 4, 2, 8, 5]).to_csv(tmp_path / "filled.csv", index=False)
    assert main(["analyse", "--no-cache", str(config), str(tmp_path / "filled.csv")]) == 0
    assert "I(a" not in capsys.readouterr().out
    assert main(["evaluate", "--no-cache", str(config), str(tmp_path / "runs.csv")]) == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('potential = "a"', "must add terms"),
        ('potential = "c"', "factor 'c'"),
        ("potential = 3", "terms as in a formula"),
    ],
)
def test_potential_terms_that_are_none_are_explained(keys, message, run_config, capsys):
    config = (
        f'factors.a.range = [0, 1]\nmodel = {{ family = "linear", formula = "a", {keys} }}\ndesign.runs = 4'
    )
    assert run_config(config) != 0
    assert message in capsys.readouterr().err
