"""Linear models with no theta, against designs that are known in closed form."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import forlion_jax as fl

LINE = fl.Space({"x": fl.Continuous(-1, 1)})
PARABOLA = fl.Linear.from_formula("x + I(x^2)", LINE)


def moments(points, weights):
    rows = np.vander(np.ravel(points), 3, increasing=True)
    return rows.T * weights @ rows


@pytest.fixture(scope="module")
def design():
    return fl.optimal_design(PARABOLA, LINE)


def test_the_parabola(design):
    assert design.theta is None
    assert design.converged
    assert PARABOLA.link == "identity"
    np.testing.assert_allclose(design.points.ravel(), [-1, 0, 1], atol=1e-4)
    assert design.det == pytest.approx(4 / 27)
    runs = fl.exact_design(design, 6)
    assert runs.theta is None
    assert runs.counts.tolist() == [2, 2, 2]
    np.testing.assert_allclose(runs.standard_errors(sigma=2), 2 * np.sqrt([1 / 2, 1 / 4, 3 / 4]), rtol=1e-4)


def test_a_theta_may_be_given_and_is_checked(design):
    given = fl.optimal_design(PARABOLA, LINE, [1, 2, 3])
    assert given.theta.tolist() == [1, 2, 3]
    assert given.log_det == pytest.approx(design.log_det)
    with pytest.raises(fl.DesignError, match="theta has 2 parameters"):
        fl.optimal_design(PARABOLA, LINE, [0, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("criterion", "value"),
    [
        ("A", 8),
        ("I", 32 / 15),
        (fl.DsOptimality("I(x^2)"), np.log(1 / 4)),
        (fl.COptimality(lambda t: t[0] + 2 * t[1] + 4 * t[2]), 7**2),  # Chebyshev's polynomial at 2
    ],
)
def test_the_other_criteria(criterion, value):
    assert fl.optimal_design(PARABOLA, LINE, criterion=criterion).value == pytest.approx(value, rel=1e-5)


class Vertex(fl.Criterion):
    def quantities(self, theta):
        return theta[1] / (1 + theta[2])


@pytest.mark.parametrize("call", [fl.optimal_design, fl.solve])
@pytest.mark.parametrize(
    "criterion",
    [
        fl.COptimality("x / Intercept"),
        fl.COptimality(lambda t: jnp.exp(t[1])),
        fl.COptimality(lambda t: jnp.where(t[0] > 1e9, t[1], t[2])),
        Vertex(),
    ],
)
def test_a_nonlinear_target_needs_theta(call, criterion):
    with pytest.raises(fl.DesignError, match=r"not linear.*`theta`"):
        call(PARABOLA, LINE, criterion=criterion)


@pytest.mark.parametrize(
    "model",
    [
        fl.GLM.from_formula("x", LINE),
        fl.MLM.from_formula(["x"], LINE, "baseline"),
        fl.Nonlinear.from_formula("a * x", LINE),
        fl.Custom(lambda x, theta: jnp.eye(1)),
    ],
)
def test_other_models_need_theta(model):
    for call in (fl.optimal_design, fl.solve, fl.ForLion().init):
        with pytest.raises(fl.DesignError, match="needs `theta`"):
            call(model, LINE)
    with pytest.raises(fl.DesignError, match="needs `theta`"):
        fl.information(model, points=[0.0], weights=[1])


def test_a_design_of_ones_own(design):
    points, counts = [-1, -0.5, 0.2, 1], np.array([1, 2, 3, 4])
    coded = fl.Linear(lambda x: jnp.array([1, x["x"], x["x"] ** 2]), named=True)
    for model in (PARABOLA, coded, fl.GLM(PARABOLA.hfunc, "identity")):
        found = fl.information(model, points={"x": np.array(points)}, weights=counts)
        np.testing.assert_allclose(found, moments(points, counts), rtol=1e-5)
    mine = fl.evaluate(PARABOLA, LINE, points=points, weights=counts)
    ratio = np.linalg.det(moments(points, counts / 10)) * 27 / 4
    assert mine.theta is None
    assert fl.efficiency(mine, design) == pytest.approx(ratio ** (1 / 3))
    for call in (
        lambda: fl.evaluate(PARABOLA, LINE, points, counts),
        lambda: fl.information(coded, points, counts),
    ):
        with pytest.raises(fl.DesignError, match=r"points=\.\.\., weights="):
            call()


def test_it_is_saved_and_pickled(design, tmp_path):
    design.save(path := tmp_path / "design.json")
    for back in (fl.load(path), fl.load(path, model=PARABOLA), pickle.loads(pickle.dumps(design))):
        assert back.theta is None
        assert type(back.model) is fl.Linear
        assert fl.efficiency(design, back) == pytest.approx(1)
    record = json.loads(path.read_text())
    record["model"] |= {"family": "glm", "link": "logit"}
    path.write_text(json.dumps(record))
    with pytest.raises(fl.DesignError, match="damaged"):
        fl.load(path)


@pytest.mark.slow
def test_a_fit_to_several_tables():
    x, y = np.linspace(-1, 1, 6), np.array([3, 1, 0.5, 0, 2, 4])
    fit = fl.fit(PARABOLA, LINE, [{"x": x[:2], "y": y[:2]}, pd.DataFrame({"y": y[2:], "x": x[2:]})], "y")
    np.testing.assert_allclose(fit.theta, np.polyfit(x, y, 2)[::-1])


@pytest.mark.slow
def test_earlier_stages_are_each_counted_once(design, tmp_path):
    first = fl.exact_design(design, 3)
    second = fl.exact_design(fl.optimal_design(PARABOLA, LINE, existing=first, n=6), 6)
    fl.write_table(first.run_sheet(), sheet := tmp_path / "first.csv")

    def made(existing):
        return moments(*fl.evaluate(PARABOLA, LINE, points=[0], weights=[1], existing=existing, n=1).existing)

    nine = moments([-1, 0, 1], 3)
    for stages in ([second], [first, second], [sheet, second], (str(sheet), second.to_frame())):
        np.testing.assert_allclose(made(stages), nine, atol=1e-3)
    extra = [([0.5, 2], [2, 1]), {"x": [0.1], "count": [4]}]
    np.testing.assert_allclose(made([second, *extra]), nine + moments([0.5, 2, 0.1], [2, 1, 4]), atol=1e-3)
    for stages in ([second, first], [extra[0], second], [sheet, str(sheet)]):
        with pytest.raises(fl.DesignError, match="counted twice"):
            made(stages)


@pytest.mark.slow
def test_the_traced_solver_with_a_traced_target(x64):
    def variance(at):
        return fl.solve(
            PARABOLA, LINE, criterion=fl.COptimality(lambda t: t[0] + at * t[1] + at**2 * t[2])
        ).value

    value, slope = jax.jit(jax.value_and_grad(variance))(2.0)
    assert (value, slope) == pytest.approx((49, 112), rel=1e-4)  # of (2 x^2 - 1)^2
    assert fl.ForLion().init(PARABOLA, LINE).value <= np.log(4 / 27) + 1e-9
