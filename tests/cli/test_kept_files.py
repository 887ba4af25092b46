"""The command keeps what a person has typed, and Ctrl-C ends it at any moment."""

import json
import subprocess
import sys

import pandas as pd
import pytest

from forlion_jax.cli import run as command

CONFIG = """
factors.heat = { range = [1.125, 2.125] }
factors.lot.levels = ["old", "new"]
model = { family = "linear", formula = "weight ~ heat + lot" }
design.runs = 4
"""
EDITS = {
    "a result": lambda text: text.replace(",\n", ",7\n", 1) if ",\n" in text else text.replace("\n", ",7\n"),
    "a note below": lambda text: text + "\nthe oven broke\n",
    "numbers below": lambda text: text + "12,13\n",
    "a setting": lambda text: text.replace("2.125", "2.1", 1),
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def edit(path, name):
    path.write_text(EDITS[name](path.read_text()))


@pytest.mark.parametrize("name", EDITS)
@pytest.mark.parametrize("table", ["runs.csv", "design.csv"])
def test_an_edited_table_is_kept(run_config, tmp_path, capsys, table, name):
    assert run_config(CONFIG) == 0
    edit(tmp_path / "out" / table, name)
    before = contents(tmp_path / "out")
    assert run_config(CONFIG) == 2
    assert f"{table} holds results or other edits" in capsys.readouterr().err
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize("name", ["a result", "a note below", "numbers below"])
@pytest.mark.parametrize("table", ["runs.csv", "design.csv"])
def test_without_digests_a_table_is_judged_by_its_shape(run_config, tmp_path, table, name):
    def drop_digests():
        record = json.loads((path := tmp_path / "out/design.json").read_text())
        del record["tables"]
        path.write_text(json.dumps(record))

    for _ in range(2):
        assert run_config(CONFIG) == 0
        drop_digests()
    edit(tmp_path / "out" / table, name)
    assert run_config(CONFIG) == 2


def test_a_sheet_that_was_only_saved_again_is_replaced(run_config, tmp_path):
    assert run_config(CONFIG) == 0
    written = (path := tmp_path / "out/runs.csv").read_bytes()
    pd.read_csv(path).to_csv(
        path, sep=";", decimal=",", index=False, encoding="utf-8-sig", lineterminator="\r\n"
    )
    assert run_config(CONFIG) == 0
    assert path.read_bytes() == written


def test_results_saved_during_a_run_are_kept_and_so_is_the_new_design(
    run_config, tmp_path, monkeypatch, capsys
):
    out, solve, typed = tmp_path / "out", command.best_design, {}

    def solve_while_a_person_saves(*arguments):
        edit(out / "runs.csv", "a result")
        typed.update(contents(out))
        return solve(*arguments)

    assert run_config(CONFIG) == 0
    monkeypatch.setattr(command, "best_design", solve_while_a_person_saves)
    assert run_config(CONFIG.replace("runs = 4", "runs = 8")) == 2
    assert contents(out) == typed
    assert str(out / "new1") in capsys.readouterr().err
    assert len(pd.read_csv(out / "new1/runs.csv")) == 8


# The process presses Ctrl-C on itself as it imports a module, inside code that treats the interrupt badly.
PRESS = """
import signal, sys, time
import forlion_command

def press():
    signal.raise_signal(signal.SIGINT)

def swallowed():
    try:
        press()
    except BaseException:
        pass

def converted():
    try:
        press()
    except BaseException:
        raise ImportError("initialisation failed") from None

def in_a_finaliser():
    type("Short", (), {"__del__": lambda self: press()})()
    time.sleep(0.2)

signal.signal(signal.SIGINT, signal.default_int_handler)
module, how = sys.argv.pop(1), globals()[sys.argv.pop(1)]
once = iter([how])
sys.addaudithook(lambda event, given: (event, *given[:1]) == ("import", module) and next(once, int)())
sys.exit(forlion_command.main())
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("module", "how"),
    [("numpy", "swallowed"), ("pandas", "swallowed"), ("pandas", "converted"), ("pandas", "in_a_finaliser")],
)
def test_ctrl_c_ends_the_command_whatever_a_library_does_with_it(tmp_path, module, how):
    (tmp_path / "config.toml").write_text(CONFIG)
    given = [module, how, "run", "config.toml", "--out", "out", "--no-report"]
    done = subprocess.run(
        [sys.executable, "-c", PRESS, *given],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 130
    assert done.stderr.endswith("forlion: interrupted.\n")
    assert "Traceback" not in done.stderr
    assert not {path.name for path in tmp_path.glob("out/*")} - {"interrupted.json"}
