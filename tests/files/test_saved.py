"""Files: the saved format, and writing that loses nothing."""

import json
import os
from pathlib import Path

import numpy as np
import oracle
import pytest

import forlion_jax as fl

# These files stay as they are: every later release must read them.
FORMAT_1 = Path(__file__).parents[1] / "data" / "format_1"
FLIES = FORMAT_1 / "flies.json"


def holds(found, expected):
    if isinstance(expected, dict):
        return all(holds(found[key], value) for key, value in expected.items())
    return found == expected


@pytest.mark.parametrize("path", sorted(FORMAT_1.parent.glob("format_*/*")), ids=lambda path: path.stem)
def test_a_file_of_each_format_opens_whole(path, tmp_path):
    record, design = json.loads(path.read_text()), fl.load(path)
    for key in ("points", "information", "weights", "counts", "efficiency_bound", "converged", "efficiency"):
        assert key not in record or np.array_equal(getattr(design, key), record[key])
    design.save(tmp_path / "again.json")
    assert holds(json.loads((tmp_path / "again.json").read_text()), record)


@pytest.mark.parametrize("name", ["draws_c_as_code", "exact_second_stage", "normal_prior_given"])
def test_its_problem_still_gives_its_value(name):
    design = fl.load(FORMAT_1 / f"{name}.json")
    aim = {"criterion": design.criterion, "robust": design.robust, "existing": design.existing}
    amounts = design.to_frame().iloc[:, -1]
    again = fl.evaluate(design.model, design.space, design.theta, design.points, amounts, **aim)
    assert again.value == pytest.approx(design.value, rel=1e-6)


@pytest.mark.long
def test_work_goes_on_from_a_file_of_format_1():
    flies = fl.load(FLIES)
    assert flies.det == pytest.approx(54_016_299, rel=1e-5)
    assert fl.exact_design(flies, 3500, grid={"dose": 20}).points.ravel().tolist() == [0, 100, 140, 160]
    early = fl.load(FORMAT_1 / "not_converged.json")
    assert "NOT CONVERGED" in str(early)
    design = fl.optimal_design(early.model, early.space, early.theta, start=early)
    np.testing.assert_allclose(0.8 * design.points[:, 0] - 2, oracle.two_point_optimum("probit"), atol=1e-3)


def test_files_that_cannot_be_opened(tmp_path):
    path, record = tmp_path / "design.json", json.loads(FLIES.read_text())
    with pytest.raises(fl.DesignError, match="Cannot read"):
        fl.load(path)
    changes = [
        ({"format_version": 4, "points": "elsewhere"}, "format version 4.*up to version 3. Upgrade"),
        ({"format_version": True}, "damaged"),
        ({"weights": [1]}, "damaged"),
        ({"space": None}, "damaged"),
        ({"efficiency_bound": 1.5}, "damaged"),
        ({"information": [[1, 2]]}, "damaged"),
        ({"theta": {"values": [1]}}, "damaged"),
    ]
    texts = [(json.dumps(record | change), message) for change, message in changes]
    for text, message in [
        *texts,
        (FLIES.read_text()[:100], "cut short"),
        ("[" * 10**6, "not a saved design"),
    ]:
        path.write_text(text)
        with pytest.raises(fl.DesignError, match=message):
            fl.load(path)


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(OSError(28, "No space left"), fl.DesignError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_write_that_fails_leaves_the_earlier_file_and_no_other(failure, seen, tmp_path, monkeypatch):
    def fail(descriptor):
        raise failure

    design = fl.load(FLIES)
    monkeypatch.setattr(os, "fsync", fail)
    for name, write in [("a.json", design.save), ("a.csv", lambda to: fl.write_table(design.to_frame(), to))]:
        (tmp_path / name).write_text("earlier")
        with pytest.raises(seen):
            write(tmp_path / name)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(
        ["a.json", "a.csv"], "earlier"
    )


def test_a_link_stays_a_link_and_a_private_file_private(tmp_path):
    (private := tmp_path / "private.json").touch(0o600)
    (link := tmp_path / "link.json").symlink_to(private)
    fl.load(FLIES).save(link)
    assert link.is_symlink()
    assert private.stat().st_mode & 0o777 == 0o600
    assert fl.load(private).converged


def test_saved_draws_remember_their_link(line, interval, tmp_path):
    fit = fl.fit(line, interval, {"x": [-2, 0, 2], "y": [4, 10, 17]}, "y", trials=20)
    for theta in (fl.Draws.from_normal(fit, draws=2), fl.Prior.from_normal(fit)):
        fl.evaluate(line, interval, theta, [1.0], [1]).save(tmp_path / "design.json")
        with pytest.raises(fl.DesignError, match="fitted by the link 'logit'"):
            fl.optimal_design(
                fl.GLM.from_formula("x", interval, "probit"),
                interval,
                fl.load(tmp_path / "design.json").theta,
            )


@pytest.mark.long
def test_looser_constraints_in_code_get_a_bound_of_their_own(tmp_path, line):
    def space(top):
        return fl.Space({"x": fl.Continuous(-10, 10)}, constraints=lambda x: x[0] - top)

    design, path = fl.optimal_design(line, space(0.0), [0, 1]), tmp_path / "design.json"
    design.save(path)
    assert fl.load(path, space=space(0.0)).efficiency_bound == design.efficiency_bound
    with pytest.warns(UserWarning, match="Pass `model` to check it"):
        fl.load(path, space=space(5.0))
    looser, eta = fl.load(path, model=line, space=space(5.0)), 1.5434046
    best = 2 * np.log(eta * np.exp(eta) / (1 + np.exp(eta)) ** 2)
    assert not looser.converged
    assert looser.efficiency_bound == pytest.approx(np.exp((design.log_det - best) / 2), rel=1e-5)
