"""Runs that each test several units."""

import itertools

import numpy as np
import pytest
from scipy.special import expit

import forlion_jax as fl

SPACE = fl.Space({"salt": fl.Discrete([0, 50, 100, 150, 200, 250])})
MODEL, THETA = fl.GLM.from_formula("salt", SPACE), np.array([1.4, -0.02])


def information(blocks, trials, ratio):
    total = np.zeros((2, 2))
    for salts in blocks:
        rows = np.column_stack([np.ones(len(salts)), salts])
        variances = 1 / (trials * expit(rows @ THETA) * expit(-rows @ THETA))
        total += rows.T @ np.linalg.solve(np.diag(variances) + ratio, rows)
    return total


@pytest.fixture(scope="module")
def dishes():
    return fl.exact_design(
        fl.optimal_design(MODEL, SPACE, THETA), 4, trials=20, blocks=fl.Blocks(2, ratio=0.5)
    )


def covariance_of(dishes):
    shelves = dishes.run_sheet().groupby("block").salt
    return np.linalg.inv(information([salts for _, salts in shelves], 20, 0.5))


def test_dishes_on_shelves_are_the_best_of_all(dishes):
    shelves = list(itertools.combinations_with_replacement(SPACE.factors["salt"].levels, 2))
    plans = list(itertools.combinations_with_replacement(shelves, 2))
    best, for_one = (
        max(plans, key=lambda plan, t=t: np.linalg.det(information(plan, t, 0.5))) for t in (20, 1)
    )
    assert best != for_one
    assert dishes.det == pytest.approx(np.linalg.det(information(best, 20, 0.5) / 80))
    assert (list(dishes.run_sheet()), len(dishes.run_sheet())) == (["run", "block", "salt", "trials"], 4)
    assert "4 runs of 20 trials" in str(dishes)


def test_precision_counts_every_unit_and_sizes_are_in_runs(dishes):
    errors = covariance_of(dishes).diagonal() ** 0.5
    assert dishes.standard_errors() == pytest.approx(errors)
    assert dishes.standard_errors(16) == pytest.approx(errors / 2)
    assert dishes.sample_size("salt", standard_error=errors[1] / 2.01) == 18  # in whole shelves
    many = fl.exact_design(fl.optimal_design(MODEL, SPACE, THETA), 10, trials=50)
    assert many.simulate(2000).standard_errors == pytest.approx(many.standard_errors(), rel=0.07)


def test_the_units_come_along_in_files_and_tables(dishes, tmp_path):
    dishes.save(tmp_path / "design.json")
    fl.write_table(dishes.run_sheet(), tmp_path / "runs.csv")
    scored = fl.evaluate(MODEL, SPACE, THETA, tmp_path / "runs.csv", blocks=fl.Blocks(2, ratio=0.5))
    for again in (fl.load(tmp_path / "design.json", model=MODEL), scored):
        assert (again.trials, again.counts.sum()) == (20, 4)
        assert again.standard_errors() == pytest.approx(dishes.standard_errors())
    for earlier in (dishes, dishes.to_frame(), tmp_path / "runs.csv"):
        design = fl.optimal_design(MODEL, SPACE, THETA, existing=earlier, n=40)
        assert design.existing[1].sum() == 80
    more = fl.exact_design(design, 2, trials=20, blocks=fl.Blocks(2, ratio=0.5))
    both = np.linalg.inv(covariance_of(dishes)) + np.linalg.inv(covariance_of(more))
    assert more.standard_errors() == pytest.approx(np.linalg.inv(both).diagonal() ** 0.5)
    with pytest.raises(fl.DesignError, match="Solve it again with n=800, since both"):
        fl.exact_design(design, 40, trials=20)


def test_only_categories_have_trials():
    with pytest.raises(fl.DesignError, match="units that each fall into a category"):
        fl.exact_design(fl.optimal_design(fl.Linear.from_formula("salt", SPACE), SPACE), 4, trials=20)
