"""Runs that must be made, and the choice among equally efficient arrays."""

import itertools

import numpy as np
import pytest

import forlion_jax as fl

SPACE = fl.Space({"x": fl.Discrete([-2, -1, 0, 1, 2])})
PARABOLA = fl.Linear.from_formula("x + I(x^2)", SPACE)


def test_the_other_runs_are_the_best_beside_those_included():
    runs = fl.exact_design(fl.optimal_design(PARABOLA, SPACE), 7, include={"x": [1, 2], "count": [1, 2]})
    rivals = [
        np.vander([1, 2, 2, *rest], 3) for rest in itertools.combinations_with_replacement(range(-2, 3), 4)
    ]
    assert runs.det == pytest.approx(max(np.linalg.det(rows.T @ rows / 7) for rows in rivals))
    assert (runs.run_sheet().x == 1).sum() == 1
    assert runs.existing is None


def test_included_runs_are_dealt_to_the_blocks(tmp_path):
    line = fl.Linear.from_formula("x", SPACE)
    runs = fl.exact_design(fl.optimal_design(line, SPACE), 9, blocks=fl.Blocks(3), include=[[0]] * 3)
    assert runs.run_sheet().groupby("block").x.apply(sorted).tolist() == [[-2, 0, 2]] * 3
    runs.save(tmp_path / "design.json")
    assert fl.load(tmp_path / "design.json").standard_errors(sigma=1) == pytest.approx(
        [(4 / 9) ** 0.5, 24**-0.5]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"include": [[0]] * 7}, "has 7 runs"),
        ({"include": [[5]]}, "5"),
        ({"include": [[0]], "max_settings": 3}, "none of"),
    ],
)
def test_runs_that_cannot_be_included(options, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.exact_design(fl.optimal_design(PARABOLA, SPACE), 6, **options)


@pytest.mark.long
@pytest.mark.parametrize(("factors", "n"), [(9, 24), (4, 8), (8, 16)])
def test_main_effects_are_clear_of_interactions_where_a_foldover_is_as_efficient(factors, n):
    space = fl.Space({f"x{j}": fl.Discrete([-1, 1]) for j in range(factors)})
    design = fl.optimal_design(fl.Linear.from_formula(".", space), space)
    for seed in range(5):
        runs = fl.exact_design(design, n, seed=seed)
        rows = runs.points.repeat(runs.counts, axis=0)
        assert runs.efficiency == pytest.approx(1)
        assert not np.einsum("ni,nj,nk->ijk", rows, rows, rows).any()
