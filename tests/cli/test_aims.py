"""Other likelihoods and several aims, from a config."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import forlion_jax as fl
from forlion_jax.cli.main import main

pytestmark = pytest.mark.long
DOSE_FINDING = Path(__file__).parents[2] / "configs" / "dose_finding.toml"


@pytest.mark.slow
def test_a_censored_life_test(run_config, tmp_path):
    config = """
    factors.x.range = [0, 100]
    model = { family = "exponential", formula = "x", censored = 12 }
    parameters.values = [-3, -0.04]
    design.runs = 20
    """
    assert run_config(config) == 0
    assert fl.load(tmp_path / "out" / "design.json").log_det == pytest.approx(3.085028, abs=1e-5)


def test_a_pilot_estimates_the_dispersion(run_config, tmp_path):
    pilot = pd.DataFrame({"x": np.repeat([0, 1], 4), "y": [1, 2, 3, 6, 4, 9, 5, 22]})
    pilot.to_csv(tmp_path / "pilot.csv", index=False)
    config = """
    factors.x.range = [0, 1]
    model = { family = "gamma", formula = "y ~ x" }
    parameters.pilot = "pilot.csv"
    design.runs = 20
    """
    assert run_config(config) == 0
    pearson = ((pilot.y / pilot.groupby("x").y.transform("mean") - 1) ** 2).sum() / 6
    assert fl.load(tmp_path / "out" / "design.json").model.dispersion == pytest.approx(pearson)


def test_several_aims(tmp_path, capsys):
    assert main(["run", "--no-cache", str(DOSE_FINDING), "--out", str(tmp_path)]) == 0
    counts = pd.read_csv(tmp_path / "runs.csv").dose.value_counts().sort_index()
    assert counts.values == pytest.approx(120 * np.array([0.24568, 0.21964, 0.20573, 0.32895]), abs=1)
    assert "gradual" in capsys.readouterr().out
    assert "gradual" in (tmp_path / "report.html").read_text()
    assert main(["evaluate", "--no-cache", str(DOSE_FINDING), str(tmp_path / "runs.csv")]) == 0
    assert "gradual" in capsys.readouterr().out


def test_a_compromise_gives_its_aims_mean_and_a_column_for_each_response(tmp_path, capsys):
    (config := tmp_path / "config.toml").write_text("""
    factors.x.levels = [-1, 0, 1]
    design.runs = 10
    aims = [
        { name = "line", model = { family = "linear", formula = "taste ~ x" } },
        { name = "curve", model = { family = "linear", formula = "cost ~ x + I(x^2)" } },
    ]
    """)
    assert main(["run", "--no-cache", str(config), "--out", str(tmp_path)]) == 0
    sheet = pd.read_csv(tmp_path / "runs.csv")
    assert list(sheet) == ["run", "x", "taste", "cost"]
    assert sheet.x.value_counts().sort_index().tolist() == [4, 2, 4]
    line, curve = 0.8**0.5, (27 * 0.4 * 0.2 * 0.4) ** (1 / 3)
    mean = f"{(line * curve) ** 0.5:.1%}"
    assert f"geometric mean is {mean}" in capsys.readouterr().out
    assert f"is {mean} efficient for all of the aims" in (tmp_path / "report.html").read_text()
