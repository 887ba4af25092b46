"""Runs already made are counted once and under their own names, and results are never written over."""

import numpy as np
import oracle
import pandas as pd
import problems
import pytest

import forlion_jax as fl

CONFIG = """
factors.x = { range = [-10, 10], step = 0.5 }
model = { family = "glm", link = "logit", formula = "x" }
parameters.values = [0, 1]
[design]
runs = 4
"""


def test_efficiency_counts_each_design_with_its_own_earlier_runs(line, interval):
    def staged(old, new):
        return fl.evaluate(line, interval, [0, 1], *new, existing=old)

    def log_det(*stages):
        points, counts = map(np.concatenate, zip(*stages, strict=True))
        rows = np.column_stack([np.ones(len(points)), points])
        return oracle.log_det(oracle.information(rows, oracle.weight("logit", points) * counts / sum(counts)))

    old, other, new, whole = ([-1.5], [10]), ([4.0, -3], [1, 2]), ([1.5], [6]), ([-1.0, 2], [3, 4])
    for design, reference, stages, theirs in [
        (staged(old, new), staged(None, whole), [old, new], [whole]),
        (staged(old, new), staged(other, whole), [old, new], [other, whole]),
        (staged(None, whole), staged(old, ([0.0], [7])), [old, whole], [old, ([0.0], [7])]),
    ]:
        assert fl.efficiency(design, reference) == pytest.approx(
            np.exp((log_det(*stages) - log_det(*theirs)) / 2)
        )


def test_a_fits_runs_keep_their_levels_in_another_order():
    first, second = (fl.Space({"lot": fl.Discrete(list(levels))}) for levels in ("abc", "acb"))
    data = {"lot": list("abc"), "y": [5, 20, 1], "n": [10, 40, 2]}
    fit = fl.fit(fl.GLM.from_formula("lot", first), first, data, "y", trials="n")
    design = fl.optimal_design(fl.GLM.from_formula("lot", second), second, fit, existing=fit.runs, n=12)
    # A saturated design is best with equal totals: 12 each at a and c.
    assert dict(design.to_frame().to_numpy()) == pytest.approx({"a": 2 / 12, "c": 10 / 12}, abs=1e-5)


def test_a_later_theta_goes_by_the_names_of_the_first():
    model, space = fl.Nonlinear(lambda x, t: t[0] * x[0] / (t[1] + x[0])), problems.interval(0, 100)
    design = fl.optimal_design(model, space, {"V": 2, "K": 20})
    assert design.efficiencies(fl.Draws({"K": [20.0], "V": [7.0]})) == pytest.approx(1)  # V only scales
    rows = oracle.gradients(lambda x, t: t[0] * x[0] / (t[1] + x[0]), [3, 9], design.points)
    variance = np.linalg.inv(oracle.information(rows, 20 * design.weights))[1, 1]
    assert design.standard_errors(20, "K", theta={"K": 9, "V": 3}, sigma=1) == pytest.approx(variance**0.5)


def test_a_response_is_not_taken_for_the_number_of_runs(line, interval, run_config, tmp_path, capsys):
    sheet = pd.DataFrame({"run": [1, 2, 3], "x": [0, 0, 4], "count": [1, 2, 48]})
    with pytest.raises(fl.DesignError, match="may be a response"):
        fl.optimal_design(line, interval, [0, 1], existing=sheet, n=4)
    for table in (sheet, sheet.drop(columns="run").rename(columns={"count": "weight"})):
        table.to_csv(tmp_path / "old.csv", index=False)
        assert run_config(CONFIG + 'existing = "old.csv"') == 2
        assert "may be a response" in capsys.readouterr().err
    assert run_config(CONFIG + 'existing = { file = "old.csv", counts = "weight" }') == 0
    assert fl.load(tmp_path / "out/design.json").existing[1].sum() == 51


def test_a_saved_stage_brings_the_earlier_ones(line, interval, run_config, tmp_path):
    second = fl.optimal_design(line, interval, [0, 1], existing=([-1.5], [20]), n=6)
    fl.exact_design(second, 6, grid={"x": 0.5}).save(tmp_path / "second.json")
    assert run_config(CONFIG + 'existing = "second.json"') == 0
    assert fl.load(tmp_path / "out/design.json").existing[1].sum() == 26


@pytest.mark.parametrize("design_deleted", [False, True])
@pytest.mark.parametrize("response", ["weight", "y"])
def test_a_filled_run_sheet_is_never_replaced(run_config, tmp_path, response, design_deleted):
    assert run_config(CONFIG) == 0
    sheet = tmp_path / "out/runs.csv"
    pd.read_csv(sheet).assign(**{response: 7.5}).to_csv(sheet, index=False)
    if design_deleted:
        (tmp_path / "out/design.csv").unlink()
    assert run_config(CONFIG) == 2
    assert pd.read_csv(sheet)[response].tolist() == [7.5] * 4


def test_a_rule_for_whole_runs_needs_them(run_config, capsys):
    assert run_config(CONFIG.replace("runs = 4", "max_replicates = 1")) == 2
    assert "Add `runs`" in capsys.readouterr().err
