"""Blocks, given factors, population studies and choice sets, from a config and back."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import forlion_jax as fl
from forlion_jax.cli.main import main

CONFIGS = Path(__file__).parents[2] / "configs"
SPLIT_PLOT = """
factors = { a = { levels = [-1, 1] }, b = { range = [-1, 1] } }
model = { family = "linear", formula = "y ~ a * b" }
[design]
runs = 24
effort = 0.2
blocks = { size = 4, ratio = 2, hard = ["a"] }
"""


@pytest.mark.long
def test_a_split_plots_power_counts_its_strata_and_its_sheet_is_fitted_in_blocks(
    run_config, tmp_path, capsys
):
    assert run_config(SPLIT_PLOT) == run_config(SPLIT_PLOT) == 0  # an empty sheet may be replaced
    shown = dict(re.findall(r"^ +(a|b) +(?:over )?(\d+)%", capsys.readouterr().out, re.M))
    assert int(shown["a"]) == round(100 * stats.ncf.sf(stats.f.isf(0.05, 1, 4), 1, 4, 24 / 9))
    assert shown["b"] == "99"
    sheet = pd.read_csv(tmp_path / "out" / "runs.csv")
    assert list(sheet) == ["run", "block", "a", "b", "y"]
    assert (sheet.groupby("block").a.nunique() == 1).all()
    sheet.assign(y=sheet.block**2 + np.sin(sheet.run)).to_csv(tmp_path / "first.csv", index=False)
    assert run_config('parameters.pilot = "first.csv"\n' + SPLIT_PLOT) == 0
    assert "ratio of the blocks' variance" in capsys.readouterr().out
    assert run_config('parameters.pilot = "first.csv"\n' + SPLIT_PLOT.partition("blocks")[0]) == 0
    assert "takes the runs as independent" in capsys.readouterr().err


@pytest.mark.long
def test_given_values_come_back_as_they_were_written(run_config, tmp_path, capsys):
    ages = [23.456789, 31, 44.5, 52, 60, 79]
    pd.DataFrame({"patient": list("uvwxyz"), " Age": ages}).to_csv(
        tmp_path / "units.csv", sep=";", decimal=",", index=False
    )
    config = """
    factors = { age = { range = [18, 90] }, arm = { levels = ["old", "new"] } }
    model = { family = "linear", formula = "arm + age" }
    design = { runs = 6, given = "units.csv", effort = 0.2 }
    """
    assert run_config(config) == 0
    assert "no factor 'patient'" in capsys.readouterr().err
    assert sorted(pd.read_csv(tmp_path / "out" / "runs.csv").age) == ages


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "columns", "phrase"),
    [
        ("split_plot", "run,block,temperature,minutes,sugar,height", "8 whole plots"),
        ("warfarin", "run,dose,t1,t2,t3,t4,t5,t6", "relative standard errors"),
        ("choice", "set,alternative,price,minutes,seat,chosen", "30 respondents"),
    ],
)
def test_the_examples_give_a_sheet_a_report_and_a_saved_design(name, columns, phrase, tmp_path):
    assert main(["run", "--no-cache", str(CONFIGS / f"{name}.toml"), "--out", str(tmp_path)]) == 0
    assert (tmp_path / "runs.csv").read_text().splitlines()[0] == columns
    page = (tmp_path / "report.html").read_text()
    assert phrase in page
    assert 'class="warning"' not in page
    assert np.isfinite(
        fl.load(tmp_path / "design.json").standard_errors(100, sigma=1 if name == "split_plot" else None)
    ).all()


@pytest.mark.long
def test_an_answered_questionnaire_is_a_pilot(run_config, tmp_path):
    config = """
    factors = { price = { levels = [1, 2, 3] }, brand = { levels = ["x", "y"] } }
    space.sets = 2
    model = { family = "choice", formula = "price + brand" }
    """
    assert run_config(config + "parameters.values = [0.5, -1]\ndesign.runs = 4") == 0
    sheet = pd.read_csv(tmp_path / "out" / "runs.csv")
    sheet.assign(chosen=20 - 5 * sheet.price).to_csv(tmp_path / "first.csv", index=False)
    config += 'parameters.pilot = "first.csv"\ndesign.runs = 4\n'
    assert run_config(config) == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs = 24", "runs = 22", "do not fill whole plots of 4"),
        ("ratio = 2", "ration = 2", "Did you mean 'ratio'"),
        ("runs = 24", "", "is for whole runs"),
        ('"linear"', '"choice"', "goes with `sets`"),
        ("levels = [-1, 1]", "levels = [-1, 1], samples = 3", "`samples` goes with `range`"),
        ("range = [-1, 1]", "times = [0, 1]", "a window"),
    ],
)
def test_bad_configs_get_their_cause(run_config, old, new, message, capsys):
    assert run_config(SPLIT_PLOT.replace(old, new)) == 2
    assert message in capsys.readouterr().err
