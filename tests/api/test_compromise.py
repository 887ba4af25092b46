"""Designs for several aims, against DoseFinding's weights and closed forms."""

import pickle

import numpy as np
import oracle
import pytest
from scipy import optimize

import forlion_jax as fl

pytestmark = pytest.mark.long
DOSES = fl.Space({"x": fl.Discrete([0, 62.5, 125, 250, 500])})
RANGE = fl.Space({"x": fl.Continuous(-1, 1)})
SIGMOID = fl.Nonlinear.from_formula(
    "e0 + emax * x^h / (ed50^h + x^h)", DOSES, parameters=["e0", "emax", "ed50", "h"]
)
CURVES = [60, 280.0000875, 25, 5], [60, 292.8564572, 107.14, 2]


def polynomial(formula, **options):
    return fl.optimal_design(fl.Linear.from_formula(formula, RANGE), RANGE, **options)


@pytest.fixture(scope="module")
def degrees():
    return {"line": polynomial("x"), "quadratic": polynomial("x + I(x^2)")}


def test_three_candidate_curves():
    designs = [fl.optimal_design(SIGMOID, DOSES, theta) for theta in CURVES]
    design = fl.compromise([*designs, fl.optimal_design(fl.Linear.from_formula("x", DOSES), DOSES)])
    assert design.converged
    assert design.points.ravel().tolist() == [0, 62.5, 125, 500]
    assert design.weights == pytest.approx([0.24568, 0.21964, 0.20573, 0.32895], abs=2e-5)


def test_the_dose_with_a_given_effect():
    target = fl.COptimality("ed50 * (100 / (emax - 100))^(1 / h)")
    design = fl.compromise([fl.optimal_design(SIGMOID, DOSES, theta, criterion=target) for theta in CURVES])
    assert design.weights == pytest.approx([0.27262, 0.20658, 0.27264, 0.24817], abs=2e-5)


@pytest.mark.parametrize("share", [0, 0.5, 0.8])
def test_a_line_and_a_quadratic(degrees, share):
    design = fl.compromise(degrees, {"quadratic": 1 - share, "line": share})
    ends = (4 - share) / (6 - 3 * share)  # where share / 2 log w + (1 - share) / 3 log w^2 (1 - w) peaks
    expected = np.array([ends**0.5, (ends**2 * (1 - ends) * 27 / 4) ** (1 / 3)])
    assert design.weights == pytest.approx([ends / 2, 1 - ends, ends / 2], abs=1e-5)
    assert design.aims.loc[list(degrees), "efficiency"].values == pytest.approx(expected, abs=1e-5)
    assert design.value == pytest.approx(np.log(expected) @ [share, 1 - share], abs=1e-7)


def test_its_runs_are_scored_for_each_aim_and_saved(degrees, tmp_path):
    runs = fl.exact_design(fl.compromise(degrees), 9, grid={"x": 1})
    assert sorted(runs.counts) == [2, 3, 4]
    quadratic = (2 * 3 * 4 / 27) ** (1 / 3)
    assert fl.efficiency(runs.for_aim("quadratic"), degrees["quadratic"]) == pytest.approx(quadratic)
    runs.save(tmp_path / "runs.json")
    for again in fl.load(tmp_path / "runs.json"), pickle.loads(pickle.dumps(runs)):
        assert again.aims.loc["quadratic", "efficiency"] == pytest.approx(quadratic)
        assert again.for_aim("line").standard_errors(sigma=1)[1] == pytest.approx((7 - 1 / 9) ** -0.5)
    with pytest.raises(fl.DesignError, match="has 2 aims, and `model` lists 1"):
        fl.load(tmp_path / "runs.json", model=[degrees["line"].model])


@pytest.mark.slow
def test_aims_that_are_not_smooth():
    def loss(w):
        matrix = np.array([[1, 0, w], [0, w, 0], [w, 0, w]])
        return -np.log(np.linalg.eigvalsh(matrix)[0] / 0.2 * 3 / max(2 / w, 1 / (1 - w))) / 2

    design = fl.compromise([polynomial("x + I(x^2)", criterion=name) for name in "EG"])
    best = optimize.minimize_scalar(loss, bounds=(0.3, 0.8), options={"xatol": 1e-10})
    assert design.converged
    assert design.value == pytest.approx(-best.fun, abs=2e-6)


@pytest.mark.parametrize(
    ("robust", "name", "shares"),
    [
        ("maximin", "D", [1 / 3] * 3),
        ("bayes", "D", [0.9, 0.05, 0.05]),
        ("bayes", "A", [0.2, 0.3, 0.5]),
        ("maximin", "A", [1 / 3] * 3),
        ("expected", "A", [0.2, 0.3, 0.5]),
    ],
)
def test_an_aim_whose_draws_count_unequally(robust, name, shares):
    x, draws = np.linspace(-1, 1, 5), np.array([[0, 1.0], [1, 4], [-1, 3]])
    space, rows = fl.Space({"x": fl.Discrete(x)}), np.vander(x, 3, increasing=True)
    model, options = fl.GLM.from_formula("x", space), {"criterion": name, "robust": robust}
    robust_design = fl.optimal_design(model, space, fl.Draws(draws, shares), **options)
    quadratic = fl.optimal_design(fl.Linear.from_formula("x + I(x^2)", space), space)
    design = fl.compromise([robust_design, quadratic], [3, 1])
    each = oracle.weight("logit", draws @ rows[:, :2].T)

    def scores(weights):
        """Log efficiencies, up to constants: one for each draw under maximin."""
        own = np.array(shares)[None] @ each if robust == "expected" else each
        matrices = (weights * own)[:, None] * rows[:, :2].T @ rows[:, :2] + 1e-13 * np.eye(2)
        found = np.linalg.slogdet(matrices)[1] / 2 if name == "D" else np.linalg.inv(matrices).trace(0, 1, 2)
        found = np.array([found @ shares]) if robust == "bayes" else found
        return found if name == "D" else -np.log(found)

    def highest(function):
        """Of the least of its entries."""
        limits = [
            {"type": "ineq", "fun": lambda v: function(v[:5]) - v[5]},
            {"type": "eq", "fun": lambda v: v[:5].sum() - 1},
        ]
        bounds = [(1e-12, 1)] * 5 + [(None, None)]
        return -optimize.minimize(
            lambda v: -v[5], [0.2] * 5 + [-9], bounds=bounds, constraints=limits, tol=1e-12
        ).fun

    optima = [highest(lambda w, j=j: scores(w)[j]) for j in range(3)] if robust == "maximin" else 0
    best = highest(lambda w: scores(w) - optima)
    expected = highest(
        lambda w: (
            0.75 * (scores(w) - optima - best) + oracle.log_det(w * rows.T @ rows * (27 / 4) ** (1 / 3)) / 12
        )
    )
    assert design.converged
    assert design.value == pytest.approx(expected, abs=5e-6)


def test_bad_input_is_refused(degrees):
    elsewhere = fl.optimal_design(SIGMOID, DOSES, CURVES[1])
    for designs, weights, message in [
        ([], None, "empty"),
        ([degrees["line"], elsewhere], None, "one space"),
        (degrees, [1], "weights"),
        (degrees, {"line": 1}, "same labels"),
        ([fl.compromise(degrees)], None, "itself a compromise"),
    ]:
        with pytest.raises(fl.DesignError, match=message):
            fl.compromise(designs, weights)


def test_other_existing_runs_are_refused_and_never_ignored(degrees):
    design, made = fl.compromise(degrees), ([[0.5]], [1000])
    with pytest.raises(fl.DesignError, match="their space, `existing` runs"):
        fl.efficiency(polynomial("x + I(x^2)", existing=made, n=10), design)
    given = {"points": design.points, "weights": design.weights, "criterion": design.criterion}
    assert fl.evaluate(design.model, RANGE, **given).value == pytest.approx(design.value)
    with pytest.raises(fl.DesignError, match="their space, `existing` runs"):
        fl.evaluate(design.model, RANGE, **given, existing=made, n=10)
    with pytest.raises(fl.DesignError, match="for_aim"):
        design.plot_efficiencies()


def test_the_rounding_plot_solves_again_for_each_budget():
    aims = [polynomial(formula, existing=([[0.5]], [4]), n=10) for formula in ("x", "x + I(x^2)")]
    [curve] = fl.plot_rounding(fl.compromise(aims), [5, 20], [None]).axes[0].lines
    assert (np.array(curve.get_ydata()) > 0.95).all()
