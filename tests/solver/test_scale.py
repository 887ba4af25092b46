"""Large problems, long tables, and regions too big to list."""

import numpy as np
import oracle
import problems
import pytest

import forlion_jax as fl
from forlion_jax.solver.search import screen


def main_effects(*x):
    return 1.0, *x


@pytest.mark.parametrize("name", problems.LARGE)
@pytest.mark.slow
def test_large_problems_reach_the_optimum_on_five_seeds(name):
    problem = problems.LARGE[name]()
    size = len(problem.theta)
    for seed in range(5):
        design = problem.solve(seed=seed)
        assert design.converged
        assert design.exhaustive
        assert 0.999999 <= design.efficiency_bound <= problem.efficiency(design.log_det) + 1e-9 <= 1 + 1e-8
        assert len(design.points) <= size * (size + 1) / 2


@pytest.mark.slow
def test_a_table_of_a_million_rows():
    problem = problems.logit(3, 0)
    rows = np.random.default_rng(0).normal(size=(10**6, 3))
    design = problem._replace(space=fl.Space.from_table(dict(zip("abc", rows.T, strict=True)))).solve()
    bound = oracle.glm_bound(main_effects, "logit", problem.theta, design, rows)
    assert design.exhaustive
    assert design.efficiency_bound == pytest.approx(bound, abs=1e-10)
    assert bound >= 0.999999
    runs = fl.exact_design(design, 12)
    assert np.isin(runs.points[:, 0], rows[:, 0]).all()
    assert runs.efficiency > 0.95


@pytest.mark.slow
def test_the_search_among_combinations_against_all_of_them():
    """2^16 combinations are too many for the solver to list, and NumPy can still visit each."""
    problem = problems.logit(3, 16)
    design = problem.solve(tol=1e-4)
    assert design.converged
    assert not design.exhaustive
    assert "not all of them" in str(design)
    signs = oracle.lattice(*[[-1, 1]] * 16)
    # Along a line of constant predictor the sensitivity is convex, so its highest point is on an edge.
    sites = oracle.lattice(*[np.linspace(-1, 1, 5)] * 3)
    bound = min(
        oracle.glm_bound(
            main_effects, "logit", problem.theta, design, np.c_[np.tile(site, (2**16, 1)), signs]
        )
        for site in sites[(np.abs(sites) == 1).sum(axis=1) >= 2]
    )
    assert design.efficiency_bound <= bound + 1e-9


@pytest.mark.parametrize("allowed", [False, True])
@pytest.mark.parametrize("continuous", [0, 2])
def test_searching_and_listing_find_the_same_optimum(monkeypatch, continuous, allowed):
    problem = problems.logit(continuous, 11)
    if allowed:
        signs = oracle.lattice(*[[-1, 1]] * 11)
        problem = problem._replace(
            space=fl.Space(problem.space.factors, allowed=signs[signs.sum(axis=1) < 4])
        )
    listed = problem.solve()
    monkeypatch.setattr(screen, "_WIDEST", 512)
    searched = problem.solve()
    assert (listed.exhaustive, searched.exhaustive) == (True, allowed and not continuous)
    assert searched.log_det == pytest.approx(listed.log_det, abs=1e-6 * len(problem.theta))


def test_a_neighbours_design_saves_rounds():
    problem, saved = problems.esd(), 0
    previous = problem._replace(theta=problems.ESD_LOWER).solve()
    for theta in np.linspace(problems.ESD_LOWER, problems.ESD_UPPER, 200)[1:11]:
        afresh, previous = (problem._replace(theta=theta).solve(start=start) for start in (None, previous))
        assert previous.converged
        assert previous.log_det == pytest.approx(afresh.log_det, abs=7e-6)
        saved += afresh.iterations - previous.iterations
    assert saved >= 10
