"""Known optima, and bounds held against dense grids."""

import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import problems
import pytest
import soak_cases

import forlion_jax as fl


@pytest.mark.parametrize("link", oracle.DISTRIBUTIONS)
def test_two_point_designs(link, interval):
    design = fl.optimal_design(fl.GLM(lambda x: jnp.array([1, x[0]]), link), interval, [0.5, 2])
    np.testing.assert_allclose(0.5 + 2 * design.points.ravel(), oracle.two_point_optimum(link), atol=1e-5)
    np.testing.assert_allclose(design.weights, 0.5, atol=1e-8)


def test_poisson(interval):
    design = fl.optimal_design(fl.GLM(lambda x: jnp.array([1, x[0]]), "log"), interval, [0, 0.5])
    np.testing.assert_allclose(design.points.ravel(), [10 - 2 / 0.5, 10], atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("link", ["baseline", "cumulative", "adjacent", "continuation"])
def test_two_categories_are_a_logistic_regression(link, interval):
    design = fl.optimal_design(fl.MLM(lambda x: jnp.array([[1, x[0]]]), link), interval, [0, 1])
    np.testing.assert_allclose(design.points.ravel(), [-1.5434046, 1.5434046], atol=1e-5)


@pytest.mark.parametrize("degree", [3, 8])
def test_polynomials_sit_at_the_roots_of_legendres_derivative(degree):
    model = fl.GLM(lambda x: jnp.array([x[0] ** j for j in range(degree + 1)]), "identity")
    design = fl.optimal_design(model, fl.Space({"x": fl.Continuous(-1, 1)}), np.zeros(degree + 1))
    inner = np.polynomial.Legendre.basis(degree).deriv().roots()
    np.testing.assert_allclose(design.points.ravel(), [-1, *inner, 1], atol=1e-5)


def test_one_parameter():
    design = fl.optimal_design(fl.GLM(lambda x: x, "log"), fl.Space({"t": fl.Continuous(0, 50)}), [-0.25])
    np.testing.assert_allclose(design.points, [[8]], atol=1e-5)
    assert fl.exact_design(design, 1, grid={"t": 3}).points.tolist() == [[9]]


def test_an_infinite_slope_at_the_end_of_a_range():
    model = fl.GLM(lambda x: jnp.array([1, jnp.sqrt(x[0]), x[0]]), "identity")
    design = fl.optimal_design(model, fl.Space({"x": fl.Continuous(0, 4)}), np.zeros(3))
    np.testing.assert_allclose(design.points.ravel(), [0, 1, 4], atol=1e-5)


def test_factors_that_do_not_matter_add_no_points():
    space = fl.Space({"a": fl.Discrete([1, 2, 3]), "x": fl.Continuous(-9, 9), "b": fl.Continuous(0, 1)})
    design = fl.optimal_design(fl.GLM(lambda x: jnp.array([1, x[1]]), "logit"), space, [0, 1])
    np.testing.assert_allclose(np.sort(design.points[:, 1]), [-1.5434046, 1.5434046], atol=1e-5)


def test_an_optimum_that_is_not_unique_keeps_few_points():
    model = fl.GLM(lambda x: jnp.array([1, jnp.sin(x[0]), jnp.cos(x[0])]), "identity")
    design = fl.optimal_design(model, fl.Space({"angle": fl.Continuous(0, 20)}), np.zeros(3))
    assert design.det == pytest.approx(1 / 4, rel=3e-6)
    assert len(design.points) <= 6


def test_discrete_factors_alone():
    space = fl.Space({name: fl.Discrete([-1, 1]) for name in "abcde"})
    design = fl.optimal_design(
        fl.GLM.from_formula("a + b + c + d + e", space, "identity"), space, np.zeros(6)
    )
    np.testing.assert_allclose(design.information, np.eye(6), atol=1e-5)
    assert len(design.points) <= 21


def test_a_table_with_strings_and_repeats():
    table = pd.DataFrame({"lot": ["old", "new", "old"] * 41, "x": np.repeat(np.linspace(-4, 4, 41), 3)})
    space = fl.Space.from_table(table)
    design = fl.optimal_design(fl.GLM.from_formula("lot * x", space), space, [0, 0.5, 1, 0.5])
    candidates = oracle.lattice([0, 1], np.linspace(-4, 4, 41))
    assert (
        oracle.glm_bound(lambda g, x: (1.0, g, x, g * x), "logit", [0, 0.5, 1, 0.5], design, candidates)
        > 1 - 1e-6
    )
    for result in (design, fl.exact_design(design, 9)):
        assert len(result.to_frame().merge(table.drop_duplicates())) == len(result.points)


@pytest.mark.long
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit", "log"])
def test_bounds_hold_on_a_dense_grid(link):
    def h(g, a, b):
        return 1.0, g, a, b, a * b, a**2

    model = fl.GLM(lambda x: jnp.array(h(*x)), link)
    space = fl.Space({"g": fl.Discrete([0, 1, 3]), "a": fl.Continuous(-2, 2), "b": fl.Continuous(0, 3)})
    dense = oracle.lattice([0, 1, 3], np.linspace(-2, 2, 301), np.linspace(0, 3, 201))
    for seed in range(4):
        theta = np.random.default_rng(seed).normal(size=6) * (0.5 if link == "log" else 1.2)
        design = fl.optimal_design(model, space, theta, seed=seed)
        assert design.converged
        assert oracle.glm_bound(h, link, theta, design, dense) >= design.efficiency_bound - 1e-9
        assert len(design.points) <= 21


def test_the_same_seed_gives_the_same_design_on_any_number_of_cores(esd, monkeypatch):
    monkeypatch.setattr("forlion_jax.solver.problem.cores", lambda: 1)
    again = problems.esd().solve()
    np.testing.assert_array_equal(again.points, esd.points)
    np.testing.assert_array_equal(again.weights, esd.weights)


@pytest.mark.parametrize(
    "start", [([[25, 1, 1, 1, 1]], [1]), (oracle.lattice([44.9, 45], *[[-1, 1]] * 4), np.ones(32))]
)
def test_a_poor_start_does_no_harm(esd, start):
    assert problems.esd().solve(start=start).log_det == pytest.approx(esd.log_det, abs=1e-6)


def test_a_time_limit_returns_a_marked_design_that_can_be_continued(ticking):
    ticking(1e-6)
    problem = problems.esd()
    with pytest.warns(RuntimeWarning, match="time limit"):
        design = problem.solve(time_limit=0)
    assert not design.converged
    assert "NOT CONVERGED" in str(design)
    assert "not converged" in str(fl.exact_design(design, 50))
    assert 0 < design.efficiency_bound <= problem.efficiency(design.log_det) < 0.999
    assert problem.solve(start=design).converged


def test_a_tolerance_below_rounding_error_is_reported_as_missed():
    with pytest.warns(RuntimeWarning, match="raise `tol`"):
        assert not problems.esd().solve(tol=1e-300).converged


def test_progress_shows_only_when_asked(capsys):
    problems.esd().solve()
    assert capsys.readouterr() == ("", "")
    problems.esd().solve(progress=True)
    assert "Searching" in capsys.readouterr().err


def test_simplify(esd, flies):
    sizes = []
    for efficiency in (1, 0.999, 0.99, 0.95, 0.5):
        fewer = esd.simplify(efficiency)
        theta = problems.esd().theta
        value = oracle.log_det(
            oracle.glm_information(oracle.esd_h, "logit", theta, fewer.points, fewer.weights)
        )
        true = np.exp((value - problems.esd().log_det) / 7)
        assert efficiency - 1e-6 <= fewer.efficiency_bound <= true + 1e-8
        sizes.append(len(fewer.points))
    assert sizes == sorted(sizes, reverse=True)
    assert (sizes[0], sizes[-1]) == (14, 7)
    assert sizes[2] <= 10
    assert len(flies.simplify(0.01).points) == 3
    with pytest.raises(fl.DesignError, match=r"such as 0\.99"):
        esd.simplify(99)


@pytest.mark.slow
def test_a_flat_double_peak_is_not_merged_for_ever():
    def h(a, b, c, d, g):
        return 1.0, a, b, c, d, g, a * b, b * d, c * d, d * g, c**2, d**2

    theta = [3.41607171, 1.88125677, 2.45475418, 1.06527758, -1.50262485, 3.9760504]
    theta += [0.95800811, 0.5457341, 1.43049464, -1.40187299, 1.01407916, -5.36741317]
    factors = {"a": fl.Continuous(0, 3)} | dict.fromkeys("bcd", fl.Continuous(-1, 1))
    space = fl.Space(factors | {"g": fl.Discrete([0, 1, 2])})
    dense = oracle.lattice(np.linspace(0, 3, 301), *[np.linspace(-1, 1, 9)] * 3, [0, 1, 2])
    for seed in range(3):
        design = fl.optimal_design(fl.GLM(lambda x: jnp.array(h(*x)), "cauchit"), space, theta, seed=seed)
        assert design.converged
        assert oracle.glm_bound(h, "cauchit", theta, design, dense) >= design.efficiency_bound - 1e-9


def synergy(xp, x, y):
    return 1.0, x, y, xp.sqrt(x * y)


def threshold(xp, x, y):
    return 1.0, x, y, xp.where(x > 7, xp.sqrt(x - 7), 0.0)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("h", [synergy, threshold])
def test_bounds_hold_where_autodiff_gives_nan(h):
    model = fl.GLM(lambda x: jnp.array(h(jnp, *x)), "logit")
    space = fl.Space({"x": fl.Continuous(0, 10), "y": fl.Continuous(0, 5)})
    dense = oracle.lattice(np.linspace(0, 10, 1001), np.linspace(0, 5, 501))
    for seed, theta in enumerate([[-3, 0.5, 0.8, 0.6], [-3, 0.5, 0.8, 0.3], [-2, 0.7, 0.6, 0.4]]):
        design = fl.optimal_design(model, space, theta, seed=seed)
        assert design.converged
        assert (
            oracle.glm_bound(lambda *x: h(np, *x), "logit", theta, design, dense)
            >= design.efficiency_bound - 1e-9
        )


def test_a_look_up_is_checked_against_its_table():
    potency = np.array([0.5, 3, 1])
    model = fl.GLM(lambda x: jnp.array([1, jnp.asarray(potency)[x[0].astype(int)]]), "identity")
    design = fl.optimal_design(model, fl.Space({"g": fl.Discrete(["a", "b", "c"])}), [0, 0])
    assert design.to_frame()["g"].tolist() == ["a", "b"]
    with pytest.raises(fl.DesignError, match=r"outside its table \(index 3 .* size 3\)"):
        fl.optimal_design(model, fl.Space({"g": fl.Discrete([1, 2, 3])}), [0, 0])


@pytest.mark.slow
def test_bounds_hold_where_hfunc_jumps():
    def h(a, b, c):
        return 1.0, a, b, c, a * b, b * c, 1.0 * (a > 0.37), 1.0 * (b > 0.37)

    model = fl.GLM(lambda x: jnp.array(h(*x)), "probit")
    space = fl.Space(dict.fromkeys("abc", fl.Continuous(-3, 3)))
    axis = [*np.linspace(-3, 3, 61), 0.37, np.nextafter(0.37, 1)]
    dense = oracle.lattice(axis, axis, np.linspace(-3, 3, 301))
    for seed in range(4):
        theta = np.random.default_rng(seed).normal(size=8)
        design = fl.optimal_design(model, space, theta, seed=seed)
        assert design.converged
        assert oracle.glm_bound(h, "probit", theta, design, dense) >= design.efficiency_bound - 1e-8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_maximin_search_that_loses_ground_ends_on_its_best_round():
    """This nearly singular I design comes close to the optimum, and later rounds lose most of its points."""
    design, efficiency, _ = next(soak_cases.Case(66, None).results())
    assert 0.99 < design.efficiency_bound <= efficiency + 1e-7
