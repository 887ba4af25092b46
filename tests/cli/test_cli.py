import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import problems
import pytest

import forlion_jax as fl
from forlion_jax.cli.main import main

CONFIGS = Path(__file__).parents[2] / "configs"
VALUES = 'values = { Intercept = -3, dose = 0.04, "lot[T.new]" = 0.5, "dose:lot[T.new]" = 0.01 }'
CONFIG = f"""
[factors]
dose = {{ range = [0, 200], step = 0.5 }}
lot = {{ levels = ["old", "new"] }}

[model]
family = "glm"
link = "logit"
formula = "dose * lot"

[parameters]
{VALUES}

[design]
runs = 60
"""


@pytest.fixture
def run(run_config):
    return lambda text=CONFIG: run_config(text)


def outputs(folder):
    return {path.name: path.read_bytes() for path in (folder / "out").iterdir()}


@pytest.mark.parametrize("name", problems.PAPER)
@pytest.mark.slow
def test_each_config_solves_its_problem(name, tmp_path):
    assert (
        main(["run", "--no-cache", "--no-report", str(CONFIGS / f"{name}.toml"), "--out", str(tmp_path)]) == 0
    )
    assert problems.PAPER[name]().efficiency(fl.load(tmp_path / "design.json").log_det) == pytest.approx(
        1, abs=1e-6
    )


@pytest.mark.slow
def test_the_installed_command(tmp_path):
    (tmp_path / "config.toml").write_text(CONFIG)
    command = [Path(sys.executable).with_name("forlion"), "run", "config.toml", "--out", "a/b"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "60 runs at 4 settings" in done.stdout
    assert json.loads((tmp_path / "a/b/design.json").read_text())["format_version"] == 1
    design, runs = (pd.read_csv(tmp_path / "a/b" / name) for name in ("design.csv", "runs.csv"))
    assert list(design.columns) == ["dose", "lot", "weight"]
    assert list(runs.columns) == ["run", "dose", "lot", "response"]
    # Each lot is its own logistic regression, with points at (+-1.5434 - a) / b.
    expected = {(19.0, "new"): 15, (36.5, "old"): 15, (81.0, "new"): 15, (113.5, "old"): 15}
    assert runs.groupby(["dose", "lot"]).size().to_dict() == expected
    assert not runs["dose"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0, 200]", "[200, 0]", "Factor 'dose': The range from 200.0 to 0.0 is reversed"),
        ("[0, 200]", "[0]", "two numbers"),
        ("dose = 0.04, ", "", "no value for 'dose'"),
        ("0.04", "nan", "finite"),
        ("0.04", '"0.04"', "must be a number"),
        ('"logit"', '"logti"', "Did you mean 'logit'"),
        ('"glm"', '"gam"', "Unknown family"),
        ('"glm"', '"binomial"', "write family = 'glm' and link = 'logit'"),
        ("runs =", "run =", "Did you mean 'runs'"),
        ("step", "stpe", "Did you mean 'step'"),
        ("[design]", "[desing]", "Did you mean 'design'"),
        ('link = "logit"', "", "Add 'link'"),
        (VALUES, "", "Add [parameters]"),
        ("[design]", "[power]\nsigma = 1\n[design]", "a variance of its own"),
        ("[design]", "[power]\neffect = 1\n[design]", "Only a linear model"),
        ("runs = 60", "runs = 3", "Too few runs"),
        ("runs = 60", "runs = ", "not valid TOML"),
        ("runs = 60", "simplify = 2", "such as 0.99"),
        ("step = 0.5", "step = 500", "too coarse"),
        ("[factors]", "[factors]\nweight = { range = [0, 1] }", "named like a column"),
        ("[model]", '[space]\nallowed = [["old"]]\n[model]', "No design on this region"),
        (VALUES, 'draws = "missing.csv"', "Cannot read"),
        (VALUES, VALUES + '\ndraws = "a.csv"', "exactly one of"),
        (VALUES, "prior = { dose = { uniform = [2, 1] } }", "reversed"),
        (VALUES, "prior = { dose = { normal = [2, 0] } }", "above 0"),
    ],
)
def test_bad_input_exits_with_one_message_and_keeps_earlier_output(run, tmp_path, capsys, old, new, message):
    assert run() == 0
    before = outputs(tmp_path)
    capsys.readouterr()
    assert run(CONFIG.replace(old, new)) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert outputs(tmp_path) == before


def test_a_write_that_fails_changes_no_file(run, tmp_path):
    (tmp_path / "out/runs.csv").mkdir(parents=True)
    (tmp_path / "out/design.csv").write_text("earlier")
    assert run() == 2
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["design.csv", "runs.csv"]
    assert (tmp_path / "out/design.csv").read_text() == "earlier"


def test_the_seed_fixes_the_run_order(run, tmp_path):
    sheets = []
    for seed in (1, 1, 2):
        run(CONFIG + f"seed = {seed}")
        sheets.append(outputs(tmp_path)["runs.csv"])
    assert sheets[0] == sheets[1] != sheets[2]


def test_not_converging_has_its_own_status(run, capsys):
    assert run(CONFIG + "time_limit = 0") == 3
    assert "NOT CONVERGED" in capsys.readouterr().out


def test_a_level_stays_text_in_a_spreadsheet(run, tmp_path):
    assert run(CONFIG.replace('"old"', '"=1+1"')) == 0
    assert set(pd.read_csv(tmp_path / "out/runs.csv")["lot"]) == {"'=1+1", "new"}
    assert "=1+1" in set(fl.load(tmp_path / "out/design.json").to_frame()["lot"])


def test_a_candidate_table(run, tmp_path):
    (tmp_path / "settings.csv").write_text("dose,lot\n0,old\n100,old\n200,old\n20,new\n80,new\n")
    assert run('[space]\ntable = "settings.csv"\n' + CONFIG[CONFIG.index("[model]") :]) == 0
    rows = set(pd.read_csv(tmp_path / "out/runs.csv")[["dose", "lot"]].itertuples(index=False, name=None))
    assert rows == {(0, "old"), (100, "old"), (20, "new"), (80, "new")}


def test_a_tables_codes_stay_text_and_thousands_are_not_guessed(run, tmp_path, capsys):
    config = '[space]\ntable = "settings.csv"\n' + CONFIG[CONFIG.index("[model]") :].replace("new", "010")
    (tmp_path / "settings.csv").write_text("dose;lot\n0;007\n100;007\n20;010\n80;010\n")
    assert run(config) == 0
    assert (tmp_path / "out/design.csv").read_text().splitlines()[2].startswith("20,010,")
    (tmp_path / "settings.csv").write_text("dose;lot\n0;007\n1.000;007\n20;010\n80;010\n")
    assert run(config) == 2
    assert "row 3, column 'dose', holds '1.000'" in capsys.readouterr().err
    (tmp_path / "settings.csv").write_text("dose,lot\n0,old\n100,Old\n20,new\n80,new\n")
    assert run(config.replace("010", "new")) == 0
    assert set(pd.read_csv(tmp_path / "out/design.csv")["lot"]) == {"old", "new"}


DRAWS = "Intercept,lot[T.new],dose,dose:lot[T.new]\n-3,0.5,0.04,0.01\n-2.5,0.25,0.05,0\n"
SAVED_AS = {
    "marked": DRAWS.encode("utf-8-sig"),
    "utf-16 with tabs": DRAWS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": DRAWS.replace(",", ";").replace("0.", "0,").replace("2.", "2,").encode(),
    "title and gaps": ("Résultats,,,\n\n" + DRAWS.replace("dose,", " DOSE ,") + ",,,\n").encode("cp1252"),
    "row names": "\n".join(f'"{i or ""}",{row}' for i, row in enumerate(DRAWS.splitlines())).encode(),
    "no header": DRAWS.split("\n", 1)[1].encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_draws_as_people_save_them(run, tmp_path, form):
    (tmp_path / "draws.csv").write_bytes(SAVED_AS[form])
    assert run(CONFIG.replace(VALUES, 'draws = "draws.csv"')) == 0
    matrix = fl.load(tmp_path / "out/design.json").theta.matrix
    np.testing.assert_array_equal(matrix, [[-3, 0.5, 0.04, 0.01], [-2.5, 0.25, 0.05, 0]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.05", "NA", "row 3, column 'dose', holds 'NA'"),
        ("0.05", "", "is empty"),
        (",0\n", "\n", "row 3, column 'dose:lot[T.new]', is empty"),
    ],
)
def test_a_bad_cell_is_located(run, tmp_path, capsys, old, new, message):
    (tmp_path / "draws.csv").write_text(DRAWS.replace(old, new))
    assert run(CONFIG.replace(VALUES, 'draws = "draws.csv"')) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_nonlinear_config(tmp_path):
    assert main(["run", "--no-cache", str(CONFIGS / "compartment.toml"), "--out", str(tmp_path)]) == 0
    assert fl.load(tmp_path / "design.json").value == pytest.approx(2193.88, abs=0.01)
    assert pd.read_csv(tmp_path / "runs.csv")["hours"].nunique() >= 3
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 5
    assert "if the errors&#x27; standard deviation is 1" in page


@pytest.mark.parametrize(
    ("design", "value"),
    [
        ('criterion = "A"', 8),
        ('criterion = { Ds = ["c"] }\nrobust = "bayes"', np.log(1 / 4)),
        ('criterion = { c = [0, 1, 0] }\nrobust = "maximin"', 1),
        ("criterion = { I = { x = { levels = [2] } } }", 49),
        ('criterion = { I = "at.csv" }', 49),
    ],
)
def test_criteria_in_a_config(run, tmp_path, design, value):
    (tmp_path / "draws.csv").write_text("c,a,b\n1,2,3\n4,5,6\n")
    (tmp_path / "at.csv").write_text("x\n2\n")
    model = 'model = { family = "nonlinear", formula = "a + b * x + c * x^2" }'
    assert (
        run(f'factors.x.levels = [-1, 0, 1]\n{model}\nparameters.draws = "draws.csv"\n[design]\n{design}')
        == 0
    )
    assert fl.load(tmp_path / "out" / "design.json").value == pytest.approx(value, rel=1e-6)


def test_the_command_proves_its_bound_unless_told_not_to(run_config, capsys):
    for more, ending in (("", ", proved\n"), ("prove = false", ", by search\n")):
        assert run_config(CONFIG + more) == 0
        assert ending in capsys.readouterr().out


@pytest.mark.slow
def test_a_reader_that_stops_early_gets_no_traceback(tmp_path):
    (tmp_path / "config.toml").write_text(CONFIG)
    command = [sys.executable, "-c", "import sys; from forlion_jax.cli.main import main; sys.exit(main())"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*command, "run", tmp_path / "config.toml"], **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)
