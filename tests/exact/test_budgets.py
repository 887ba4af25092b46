"""Designs per unit of cost, and whole runs within a budget."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import forlion_jax as fl

SQUARE = fl.Space({"x1": fl.Discrete(range(11)), "x2": fl.Discrete(range(11))})
LEVELS = np.array([0.0, 1, 2, 3, 4])
LINE = fl.Space({"x": fl.Discrete(LEVELS)})
PARABOLA = fl.Linear.from_formula("x + I(x^2)", LINE)
COST = "1 + 0.7 * x"


def costs(points):
    return 1 + 0.7 * np.ravel(points)


def total(points, counts):
    return oracle.information(np.vander(np.ravel(points), 3, increasing=True), counts)


def surface(points):
    a, b = points.T
    return np.column_stack([np.ones_like(a), a, b, a * a, a * b, b * b])


def best_by_enumeration(value, budget=np.inf, n=None, most=9):
    counts = np.array(list(itertools.product(range(most + 1), repeat=5)))
    counts = counts[(counts @ costs(LEVELS) <= budget + 1e-9) & ((counts > 0).sum(axis=1) >= 3)]
    return max(map(value, counts if n is None else counts[counts.sum(axis=1) == n]))


@pytest.fixture(scope="module")
def quadratic():
    return fl.optimal_design(fl.Linear.from_formula("quad(.)", SQUARE), SQUARE, cost="5 + x1 + 2 * x2")


@pytest.fixture(scope="module")
def parabola():
    return fl.optimal_design(PARABOLA, LINE, cost=COST)


def test_the_best_design_per_unit_of_cost_meets_the_equivalence_theorem(quadratic):
    assert quadratic.log_det == pytest.approx(4.680953, abs=1e-6)
    assert quadratic.cost == pytest.approx(12.0339, abs=1e-4)
    assert quadratic.weights[0] == pytest.approx(0.3765, abs=1e-4)
    matrix = oracle.information(surface(quadratic.points), quadratic.weights) / quadratic.cost
    assert oracle.log_det(matrix) == pytest.approx(quadratic.log_det)
    rows = surface(points := oracle.lattice(range(11), range(11)))
    ratios = np.einsum("np,pq,nq->n", rows, np.linalg.inv(matrix), rows) / (5 + points @ [1, 2]) / 6
    assert quadratic.proved
    assert 1 - 1e-6 <= quadratic.efficiency_bound <= 1 / ratios.max() + 1e-9
    assert "per unit of cost\nmean cost of a run 12.0339" in str(quadratic)


@pytest.mark.parametrize("cost", ["1 + 3 * x", lambda x: 1 + 3 * x[0], lambda x: 1 + 3 * x["x"]])
def test_a_difference_of_two_means_has_neymans_shares(cost):
    space = fl.Space({"x": fl.Discrete([0, 1])})
    design = fl.optimal_design(
        fl.Linear.from_formula("x", space), space, criterion=fl.COptimality("x"), cost=cost
    )
    np.testing.assert_allclose(design.weights, [2 / 3, 1 / 3], atol=1e-5)  # as 1 / sqrt(cost)
    assert design.value == pytest.approx((1 + 2) ** 2, rel=1e-5)
    assert design.standard_errors(90, "x", sigma=1) == pytest.approx((1 / 60 + 1 / 30) ** 0.5, rel=1e-5)


@pytest.mark.parametrize("units", [1.0, 1e6])
def test_a_continuous_factor_has_the_points_that_scipy_finds_and_a_proof(units):
    space = fl.Space({"x": fl.Continuous(0, 10)})
    model = fl.GLM.from_formula("x", space)
    design = fl.optimal_design(model, space, [-5, 1], cost=f"{units} * exp(x / 3)", prove=True)

    def loss(x):
        return -np.log(np.prod(expit(x - 5) * expit(5 - x) / np.exp(x / 3)) * np.ptp(x) ** 2 / 4)

    best = optimize.minimize(loss, [3, 6], tol=1e-10)
    np.testing.assert_allclose(design.points[:, 0], best.x, atol=1e-3)
    assert design.log_det == pytest.approx(-best.fun - 2 * np.log(units), abs=1e-5)
    assert design.proved


def test_a_jump_in_the_cost_is_found():
    space = fl.Space({"x": fl.Continuous(0, 1)})
    design = fl.optimal_design(fl.Linear.from_formula("x", space), space, cost="1 + 9 * (x > 0.61)")
    np.testing.assert_allclose(design.points[:, 0], [0, 0.61], atol=1e-7)
    assert design.cost == pytest.approx(1)


@pytest.mark.parametrize("criterion", ["A", "I", "E", "G"])
def test_other_criteria_are_per_unit_of_cost(criterion):
    rows = np.vander(LEVELS, 3, increasing=True)

    def losses(weights):
        inverse = np.linalg.inv(total(LEVELS, weights) / (weights @ costs(LEVELS)))
        variances = np.diag(rows @ inverse @ rows.T)
        each = {
            "A": [np.trace(inverse)],
            "I": [variances.mean()],
            "E": np.linalg.eigvalsh(inverse),
            "G": variances,
        }
        return np.array(each[criterion])

    start = np.append(np.full(5, 0.2), 10.0)
    limits = [
        {"type": "ineq", "fun": lambda at: at[5] - np.log(losses(at[:5]))},
        {"type": "eq", "fun": lambda at: at[:5].sum() - 1},
    ]
    best = optimize.minimize(lambda at: at[5], start, bounds=[(1e-9, 20)] * 6, constraints=limits, tol=1e-12)
    design = fl.optimal_design(PARABOLA, LINE, criterion=criterion, cost=COST)
    assert design.value == pytest.approx(np.exp(-best.fun if criterion == "E" else best.fun), rel=1e-4)


@pytest.mark.long
def test_a_prior_is_integrated_per_unit_of_cost():
    prior, (nodes, shares) = fl.Prior([-1.0, stats.uniform(0.3, 1)]), np.polynomial.legendre.leggauss(20)
    design = fl.optimal_design(fl.GLM.from_formula("x", LINE), LINE, prior, robust="bayes", cost=COST)
    rows = np.vander(design.points[:, 0], 2, increasing=True)
    each = [
        oracle.log_det(oracle.information(rows, design.weights * oracle.weight("logit", rows @ [-1, slope])))
        for slope in 0.8 + nodes / 2
    ]
    assert design.converged
    assert design.value == pytest.approx(shares @ each / 2 - 2 * np.log(design.cost), abs=1e-5)


def decay_in_steps(x, theta):
    return jax.lax.fori_loop(0, 4096, lambda _, amount: amount * jnp.exp(-theta[0] * x[0] / 4096), 1.0)


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        fl.Nonlinear(decay_in_steps),
        fl.Nonlinear(lambda x, theta: np.exp(-theta[0] * x[0]), black_box=True),
        fl.Custom(lambda x, theta: (x[0] * jnp.exp(-theta[0] * x[0])) ** 2),
        fl.Likelihood(
            lambda y, x, theta: -((y - jnp.exp(-theta[0] * x[0])) ** 2 + np.log(2 * np.pi)) / 2,
            (-np.inf, np.inf),
        ),
    ],
    ids=["costly", "black box", "custom", "likelihood"],
)
def test_a_decay_is_best_measured_sooner_if_waiting_costs(model):
    """t^2 exp(-2 t) / (1 + t) is greatest where 2 t^2 + t = 2."""
    design = fl.optimal_design(model, fl.Space({"t": fl.Continuous(0, 5)}), [1.0], cost="1 + t")
    best = (17**0.5 - 1) / 4
    assert design.points.item() == pytest.approx(best, abs=2e-3)
    assert design.det == pytest.approx(best**2 * np.exp(-2 * best) / (1 + best), rel=1e-5)
    runs = fl.exact_design(design, budget=18, grid={"t": 0.1}, effort=0.1)
    assert (runs.points.tolist(), runs.counts.tolist()) == ([[pytest.approx(0.8)]], [10])


def test_a_given_design_is_scored_by_its_cost(parabola):
    scored = fl.evaluate(PARABOLA, LINE, points={"x": [0, 2, 4]}, weights=[0.2, 0.3, 0.5], cost=COST)
    assert scored.weights == pytest.approx([0.2, 0.3, 0.5])
    assert scored.cost == pytest.approx(0.2 + 0.3 * 2.4 + 0.5 * 3.8)
    np.testing.assert_allclose(scored.information, total([0, 2, 4], [0.2, 0.3, 0.5]) / scored.cost)
    share = np.exp((scored.log_det - parabola.log_det) / 3)
    assert scored.efficiency_bound <= share == pytest.approx(fl.efficiency(scored, parabola))
    runs = fl.evaluate(PARABOLA, LINE, points={"x": [0, 2, 4], "count": [2, 3, 5]}, cost=COST)
    assert (runs.cost, runs.efficiency) == pytest.approx((10 * scored.cost, share))


@pytest.mark.parametrize("budget", [5.1, 9.9, 14.3])
def test_a_budget_buys_the_best_runs_of_any_number(parabola, budget):
    exact = fl.exact_design(parabola, budget=budget)
    best = best_by_enumeration(lambda counts: oracle.log_det(total(LEVELS, counts)), budget)
    assert oracle.log_det(total(exact.points, exact.counts)) == pytest.approx(best)
    assert exact.cost == pytest.approx(exact.counts @ costs(exact.points))
    assert exact.cost <= budget
    assert exact.log_det == pytest.approx(best - 3 * np.log(exact.cost))


@pytest.mark.parametrize("budget", [9.5, 13, 16, 100])
def test_a_budget_and_a_number_of_runs_both_hold(parabola, budget):
    exact = fl.exact_design(parabola, 7, budget=budget)
    best = best_by_enumeration(lambda counts: oracle.log_det(total(LEVELS, counts)), budget, 7, 7)
    assert oracle.log_det(total(exact.points, exact.counts)) == pytest.approx(best)
    assert exact.counts.sum() == 7


def test_runs_with_no_budget_give_the_most_for_their_cost(parabola):
    best = best_by_enumeration(
        lambda counts: oracle.log_det(total(LEVELS, counts) / (counts @ costs(LEVELS))), n=7, most=7
    )
    assert fl.exact_design(parabola, 7).log_det == pytest.approx(best)


def test_a_budget_beside_earlier_runs_and_prior_information():
    known = total([0], [3]) + np.diag([0, 0, 2.0])
    options = {"existing": ([[0]], [3]), "prior_information": [0, 0, 2], "cost": COST}
    design = fl.optimal_design(PARABOLA, LINE, budget=12, **options)
    whole = known + 12 * total(design.points, design.weights) / design.cost
    np.testing.assert_allclose(design.information, whole / (12 + 3))
    exact = fl.exact_design(design)
    best = best_by_enumeration(lambda counts: oracle.log_det(known + total(LEVELS, counts)), 12)
    assert oracle.log_det(known + total(exact.points, exact.counts)) == pytest.approx(best)
    assert exact.efficiency == pytest.approx(np.exp((best - oracle.log_det(whole)) / 3))
    assert fl.efficiency(exact, design) == pytest.approx(exact.efficiency)
    with pytest.raises(fl.DesignError, match="Solve it again with budget=20"):
        fl.exact_design(design, budget=20)
    with pytest.raises(fl.DesignError, match="Give that as `budget`"):
        fl.optimal_design(PARABOLA, LINE, n=5, **options)


def test_included_runs_are_paid_for(parabola):
    exact = fl.exact_design(parabola, budget=14, include={"x": [3, 3]})
    best = best_by_enumeration(
        lambda counts: oracle.log_det(total(LEVELS, counts)) if counts[3] >= 2 else -np.inf, 14
    )
    assert oracle.log_det(total(exact.points, exact.counts)) == pytest.approx(best)


def test_costs_that_sum_to_the_budget_but_for_rounding_are_within_it():
    exact = fl.exact_design(fl.optimal_design(PARABOLA, LINE, cost=0.1), budget=0.3)
    assert (exact.counts.sum(), exact.cost) == (3, 0.3)


@pytest.mark.parametrize("options", [{}, {"method": "forlion"}, {"n": 40_000}])
def test_a_large_budget_loses_next_to_nothing(parabola, options):
    exact = fl.exact_design(parabola, budget=1e5, **options)
    assert 1e5 - 10 < exact.cost <= 1e5 or "n" in options
    assert exact.efficiency > 0.9999 or ("n" in options and exact.counts.sum() == 40_000)


def test_many_runs_under_a_tight_budget_are_near_the_constrained_optimum(parabola):
    limits = [{"type": "eq", "fun": lambda w: [w.sum() - 1, w @ costs(LEVELS) - 1.3]}]
    best = optimize.minimize(
        lambda w: -oracle.log_det(total(LEVELS, w)), [0.2] * 5, bounds=[(1e-9, 1)] * 5, constraints=limits
    )
    exact = fl.exact_design(parabola, 2000, budget=2600)
    assert exact.cost <= 2600
    assert oracle.log_det(total(exact.points, exact.counts / 2000)) > -best.fun - 3e-3


def test_a_continuous_factor_spends_the_budget_where_that_gains():
    space = fl.Space({"x": fl.Continuous(0, 10)})
    design = fl.optimal_design(fl.Linear.from_formula("x", space), space, cost="1 + x")
    exact = fl.exact_design(design, budget=9)
    # With k runs at 0 and one at 8 - k, the determinant is k (8 - k)^2, which is greatest for k = 3.
    np.testing.assert_allclose(exact.points[:, 0], [0, 5], atol=1e-6)
    assert exact.counts.tolist() == [3, 1]
    exact = fl.exact_design(design, budget=9.437)
    np.testing.assert_allclose(exact.points[:, 0], [0, 5.437], atol=1e-6)
    assert exact.cost <= 9.437


@pytest.mark.long
def test_blocks_come_in_any_number_that_the_budget_allows(parabola):
    exact = fl.exact_design(parabola, budget=17, blocks=fl.Blocks(2, ratio=0.5))
    pairs = [
        np.vander(pair, 3, increasing=True) for pair in itertools.combinations_with_replacement(LEVELS, 2)
    ]
    each = np.array([rows.T @ np.linalg.solve(np.eye(2) + 0.5, rows) for rows in pairs])
    prices = np.array([costs(rows[:, 1]).sum() for rows in pairs])
    best = max(
        np.linalg.det(each[list(chosen)].sum(axis=0))
        for count in range(2, 7)
        for chosen in itertools.combinations_with_replacement(range(len(pairs)), count)
        if prices[list(chosen)].sum() <= 17
    )
    assert exact.cost <= 17
    assert np.linalg.det(exact.information * exact.cost) == pytest.approx(best)


def test_a_dish_costs_what_one_run_does():
    design = fl.optimal_design(fl.GLM.from_formula("x", LINE), LINE, [1, -0.6], cost=COST)
    dishes, seeds = (fl.exact_design(design, budget=20, trials=trials) for trials in (25, 1))
    assert (dishes.cost, dishes.efficiency) == pytest.approx((seeds.cost, seeds.efficiency))
    np.testing.assert_allclose(dishes.standard_errors(), seeds.standard_errors() / 5)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_the_runs_are_as_good_as_od_rc_finds_in_ten_seconds(quadratic, seed):
    for budget, most, published in [(150, None, 34.5022), (1000, None, 46.1165), (1000, 1, 43.6177)]:
        exact = fl.exact_design(quadratic, budget=budget, max_replicates=most, seed=seed)
        assert exact.counts @ (5 + exact.points @ [1, 2]) <= budget
        assert exact.counts.max() <= (most or np.inf)
        assert oracle.log_det(oracle.information(surface(exact.points), exact.counts)) > published - 5e-5


def test_a_cost_is_saved_as_text_and_asked_for_as_code(parabola, tmp_path):
    exact = fl.exact_design(parabola, budget=9.9)
    for design in (parabola, exact):
        design.save(path := tmp_path / "design.json")
        for copy in (fl.load(path), pickle.loads(pickle.dumps(design))):
            assert (str(copy), copy.cost) == (str(design), design.cost)
            assert fl.efficiency(exact, copy) == pytest.approx(fl.efficiency(exact, design))
    fl.optimal_design(PARABOLA, LINE, cost=lambda x: 1 + 0.7 * x[0]).save(path)
    np.testing.assert_allclose(
        fl.load(path).standard_errors(9, sigma=1), parabola.standard_errors(9, sigma=1), 1e-4
    )
    with pytest.raises(fl.DesignError, match=r"load\(path, cost="):
        fl.exact_design(fl.load(path), budget=9.9)
    with pytest.raises(fl.DesignError, match="the saved design has"):
        fl.load(path, cost="2 + x")
    assert fl.exact_design(fl.load(path, cost=COST), budget=9.9).log_det == pytest.approx(exact.log_det)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        ("x", "`cost` is 0 at x = 0. Give every run a cost above 0"),
        ("2.5 - x", "`cost` is -"),
        ("1 + y", "factor 'y'"),
        (lambda x: jnp.ones(2), "Return one number"),
        ({"x": 1}, "must be text like"),
        (-1, "`cost`"),
    ],
)
def test_a_bad_cost_is_explained(cost, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.optimal_design(PARABOLA, LINE, cost=cost)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "`n`, or a `budget`"),
        ({"budget": 5}, "budget"),
        ({"budget": 0.5}, "budget"),
        ({"budget": -1}, "`budget`"),
        ({"budget": 8, "n": 9}, "budget of 8"),
        ({"budget": 1e300}, "budget"),
        ({"budget": 6, "include": {"x": [4, 4]}}, "`include` costs 7.6"),
    ],
)
def test_a_budget_that_cannot_be_met_is_explained(parabola, options, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.exact_design(parabola, **options)


def test_a_budget_needs_a_cost():
    with pytest.raises(fl.DesignError, match="the runs have no cost"):
        fl.exact_design(fl.optimal_design(PARABOLA, LINE), budget=10)


@pytest.mark.long
def test_a_config_spends_its_budget_and_scores_another_design_by_the_money(tmp_path, capsys):
    from forlion_jax.cli.main import main

    (config := tmp_path / "config.toml").write_text(f"""
    factors.x.levels = [0, 1, 2, 3, 4]
    model = {{ family = "linear", formula = "y ~ x + I(x^2)" }}
    design = {{ cost = "{COST}", budget = 14.3 }}
    """)
    assert main(["run", "--no-cache", str(config), "--out", str(tmp_path)]) == 0
    sheet = pd.read_csv(tmp_path / "runs.csv")
    best = best_by_enumeration(lambda counts: oracle.log_det(total(LEVELS, counts)), 14.3)
    assert oracle.log_det(total(sheet.x, np.ones(len(sheet)))) == pytest.approx(best)
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert f"The runs cost {costs(sheet.x).sum():g}, of a budget of 14.3." in text
        assert "could not" not in text
    pd.DataFrame({"x": [0, 2, 4] * 2}).to_csv(tmp_path / "even.csv", index=False)
    assert (
        main(["evaluate", "--no-cache", str(config), str(tmp_path / "even.csv"), "--out", str(tmp_path)]) == 0
    )
    printed = capsys.readouterr().out
    assert "total cost 14.4" in printed
    assert "times as much money" in printed
    sheet.assign(y=np.sin(range(len(sheet)))).to_csv(tmp_path / "filled.csv", index=False)
    assert main(["analyse", "--no-cache", str(config), str(tmp_path / "filled.csv")]) == 0
    assert "No next stage" not in capsys.readouterr().out
