"""Scoring, printing, saving and loading."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest
from scipy import stats

import forlion_jax as fl
from forlion_jax.backend.versions import enable_x64

SPACE = fl.Space({"lot": fl.Discrete(["old", "new"]), "dose": fl.Continuous(0, 200)})
THETA = {"Intercept": -3, "dose": 0.04, "lot[T.new]": 0.5, "dose:lot[T.new]": 0.01}
MODEL = fl.GLM.from_formula("dose * lot", SPACE, link="logit")


@pytest.fixture(scope="module")
def design():
    return fl.optimal_design(MODEL, SPACE, THETA)


def test_tables_show_levels_by_name(design):
    assert design.points[:, 0].tolist() == [0, 0, 1, 1]
    assert list(design.to_frame().columns) == ["lot", "dose", "weight"]
    assert design.to_frame()["lot"].tolist() == ["old", "old", "new", "new"]
    assert str(design).splitlines()[2].split() == ["old", f"{(3 - 1.5434046) / 0.04:.2f}", "0.2500"]
    assert fl.exact_design(design, 8).to_frame()["count"].tolist() == [2, 2, 2, 2]
    assert design.points.dtype == design.weights.dtype == design.information.dtype == np.float64


def test_a_factor_named_weight_is_not_overwritten(line):
    design = fl.optimal_design(line, fl.Space({"weight": fl.Continuous(0, 1)}), [0, 1])
    with pytest.raises(fl.DesignError, match="column="):
        design.to_frame()
    assert design.to_frame("share")["weight"].tolist() == [0, 1]


def test_evaluate_takes_rows_frames_and_counts(design):
    rows = [["new", 50], ["old", 0], ["old", 100], ["new", 200], ["new", 7]]
    own = fl.evaluate(MODEL, SPACE, THETA, rows, [1, 2, 3, 4, 0])
    assert own.points.tolist() == [[1, 50], [0, 0], [0, 100], [1, 200], [1, 7]]
    expected = oracle.glm_information(
        lambda g, x: (1.0, g, x, g * x), "logit", [-3, 0.5, 0.04, 0.01], own.points, [0.1, 0.2, 0.3, 0.4, 0]
    )
    np.testing.assert_allclose(own.information, expected, rtol=1e-12)
    assert fl.efficiency(own, design) == pytest.approx((np.linalg.det(expected) / design.det) ** 0.25)
    dense = oracle.lattice([0, 1], np.linspace(0, 200, 20001))
    bound = oracle.glm_bound(lambda g, x: (1.0, g, x, g * x), "logit", [-3, 0.5, 0.04, 0.01], own, dense)
    assert own.efficiency_bound == pytest.approx(bound, rel=1e-6)
    assert fl.evaluate(MODEL, SPACE, THETA, design.to_frame().iloc[:, ::-1], design.weights).converged


def test_a_singular_design_scores_zero(design, tmp_path):
    own = fl.evaluate(MODEL, SPACE, THETA, [[0, 10], [0, 30], [0, 70], [1, 50], [1, 50]], np.ones(5))
    assert (own.log_det, own.det, own.efficiency_bound, fl.efficiency(own, design)) == (-np.inf, 0, 0, 0)
    own.save(tmp_path / "own.json")
    assert "Singular" in str(fl.load(tmp_path / "own.json"))
    for call in (lambda: fl.efficiency(design, own), lambda: fl.exact_design(own, 10)):
        with pytest.raises(fl.DesignError, match="cannot estimate"):
            call()


def test_efficiency_matches_levels_by_name_and_uses_the_references_theta(design):
    flipped = fl.Space({"dose": fl.Continuous(0, 300), "lot": fl.Discrete(["new", "old"])})
    other = fl.evaluate(
        fl.GLM.from_formula("dose", flipped), flipped, [0, 0], design.to_frame(), design.weights
    )
    assert fl.efficiency(other, design) == pytest.approx(1, abs=1e-12)


def test_information_is_a_pure_jax_function(line):
    points, weights, theta = np.array([[-1.0], [2.0]]), np.array([3.0, 5.0]), np.array([0.2, 0.7])

    def expected(theta, points=points):
        return oracle.glm_information(lambda x: (1.0, x), "logit", theta, points, weights)

    single = jax.jit(lambda t, x, w: fl.information(line, t, x, w))(theta, points, weights)
    assert single.dtype == jnp.float32
    np.testing.assert_allclose(single, expected(theta), rtol=1e-5)
    with enable_x64(True):
        thetas = np.array([theta, 2 * theta])
        each = jax.vmap(lambda t: fl.information(line, t, points, weights))(thetas)
        np.testing.assert_allclose(each, [expected(t) for t in thetas], rtol=1e-12)
        for draws in (fl.information, jax.jit(fl.information)):
            np.testing.assert_allclose(
                draws(line, fl.Draws(thetas), points, weights), each.mean(axis=0), rtol=1e-12
            )
        slope = jax.grad(lambda x: jnp.linalg.slogdet(fl.information(line, theta, x, weights))[1])(points)
        step = np.array([[1e-6], [0]])
        change = oracle.log_det(expected(theta, points + step)) - oracle.log_det(
            expected(theta, points - step)
        )
        assert slope[0, 0] == pytest.approx(change / 2e-6, rel=1e-6)
        prior = fl.Prior([0.2, stats.uniform(0, 1)])
        slopes = oracle.lattice([0.2], (np.arange(5000) + 0.5) / 5000)
        np.testing.assert_allclose(fl.information(line, prior, points, weights), expected(slopes), rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    "theta",
    [
        THETA,
        fl.Draws({name: [value, 1.2 * value] for name, value in THETA.items()}, [1, 3]),
        fl.Prior(THETA | {"dose": stats.truncnorm(-2, np.inf, loc=0.04, scale=0.005)}),
        fl.Prior.from_density(lambda t: t[2], [-3, 0.5, 0.03, 0.01], [-3, 0.5, 0.05, 0.01]),
    ],
    ids=["values", "draws", "prior", "density"],
)
def test_a_formula_design_comes_back_whole(theta, tmp_path):
    design = fl.optimal_design(MODEL, SPACE, theta)
    for result in (design, fl.exact_design(design, 10, grid={"dose": 5})):
        result.save(tmp_path / "saved.json")
        loaded = fl.load(tmp_path / "saved.json")
        assert type(loaded) is type(result)
        assert str(loaded) == str(result)
        assert loaded.to_frame().equals(result.to_frame())
        np.testing.assert_array_equal(loaded.information, result.information)
        assert fl.efficiency(design, loaded) == pytest.approx(fl.efficiency(design, result), abs=1e-6)
        loaded.save(tmp_path / "again.json")
        assert fl.load(tmp_path / "again.json").log_det == result.log_det


def test_work_on_a_loaded_hfunc_design_asks_for_the_model(esd, tmp_path):
    path, problem = tmp_path / "esd.json", problems.esd()
    esd.save(path)
    assert str(fl.load(path)) == str(esd)
    with pytest.raises(fl.DesignError, match="model="):
        fl.exact_design(fl.load(path), 50)
    assert fl.exact_design(fl.load(path, model=problem.model, space=problem.space), 50).counts.sum() == 50
    with pytest.raises(fl.DesignError, match="not the saved"):
        fl.load(path, model=fl.GLM(problem.model.hfunc, "probit"))
    with pytest.raises(fl.DesignError, match="not the saved"):
        fl.load(path, space=SPACE)


DOSES = fl.Space({"x": fl.Discrete([0, 0.5, 1, 2, 4, 8])})
SOME = fl.Draws([[2, 1], [2, 3]])


@pytest.mark.long
@pytest.mark.parametrize(
    ("criterion", "theta", "robust"),
    [
        ("A", [2, 1], "expected"),
        (fl.IOptimality(fl.Space({"x": fl.Continuous(0, 3)})), SOME, "bayes"),
        (fl.DsOptimality(["K"]), SOME, "maximin"),
        (fl.COptimality("V / K"), [2, 1], "expected"),
        (fl.COptimality(lambda t: t[0] / t[1]), SOME, "bayes"),
    ],
    ids=["A", "I", "Ds", "c as text", "c as code"],
)
def test_criteria_come_back_with_a_nonlinear_formula(criterion, theta, robust, tmp_path):
    model = fl.Nonlinear.from_formula("V * x / (K + x)", DOSES, 0.5)
    design = fl.optimal_design(model, DOSES, theta, criterion=criterion, robust=robust)
    design.save(tmp_path / "design.json")
    loaded = fl.load(tmp_path / "design.json")
    assert (str(loaded), loaded.value, loaded.robust) == (str(design), design.value, robust)
    fl.exact_design(loaded, 7).save(tmp_path / "runs.json")
    runs = fl.load(tmp_path / "runs.json", model=model)
    assert runs.efficiency == pytest.approx(fl.efficiency(runs, design))
    with pytest.raises(fl.DesignError, match="not the saved"):
        fl.load(tmp_path / "runs.json", criterion=fl.COptimality([1, 1]))
    if callable(getattr(criterion, "target", None)):
        with pytest.raises(fl.DesignError, match=r"criterion=\.\.\."):
            loaded.efficiencies(fl.Draws([[1, 1]]))
        assert 0 < fl.load(tmp_path / "design.json", criterion=criterion).efficiencies(fl.Draws([[1, 1]])) < 1
