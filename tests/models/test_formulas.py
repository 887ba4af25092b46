import jax
import numpy as np
import pandas as pd
import patsy
import pytest

import forlion_jax as fl

SPACE = fl.Space(
    {
        "dose": fl.Continuous(1, 5),
        "lot": fl.Discrete(["old", "new", "mixed"]),
        "t": fl.Continuous(0, 1),
        "k": fl.Discrete([2, 0, 1]),
        "site": fl.Discrete(["b", "a"]),
    }
)


@pytest.mark.parametrize(
    "formula",
    [
        "dose * lot",
        "dose:t + t + dose + I(dose**2) + np.log(dose)",
        "0 + lot * C(k)",
        "dose:lot + C(k):lot",
        "(dose + t + lot)**2",
        "(dose + t + k + site)**3 - dose:t",
        "lot:site:C(k)",
        "lot + lot:site:C(k)",
        "lot / dose",
        "dose * lot * site - 1",
        "k + k:lot + I(dose / (1 + t)) + I(-t**1.5 + 2)",
        "1",
    ],
)
def test_names_order_and_coding_are_those_of_statsmodels(formula):
    """statsmodels builds its design matrices with patsy."""
    rng = np.random.default_rng(0)
    codes = rng.integers(0, [3, 3, 2], (30, 3))
    points = np.column_stack([rng.uniform(1, 5, 30), codes[:, 0], rng.random(30), codes[:, 1:]])
    data = pd.DataFrame(points, columns=SPACE.names).assign(
        lot=pd.Categorical.from_codes(codes[:, 0], ["old", "new", "mixed"]),
        site=pd.Categorical.from_codes(codes[:, 2], ["b", "a"]),
        k=pd.Categorical(codes[:, 1], [2, 0, 1]) if "C(k)" in formula else codes[:, 1],
    )
    expected = patsy.dmatrix(formula, data)
    model = fl.GLM.from_formula(formula, SPACE, link="logit")
    assert list(model.parameters) == expected.design_info.column_names
    np.testing.assert_allclose(jax.jit(jax.vmap(model.hfunc))(points), expected, rtol=1e-5, atol=1e-6)


def test_r_habits_and_odd_names():
    space = fl.Space(
        {"dose (mg)": fl.Continuous(1, 5), "t": fl.Continuous(0, 1), "class": fl.Discrete([1, 2])}
    )
    model = fl.GLM.from_formula("y ~ `dose (mg)` + I((t + 1)^2 + 1) + log(`dose (mg)`) + class", space)
    assert model.parameters[1] == "dose (mg)"
    np.testing.assert_allclose(model.hfunc(np.array([2, 0.5, 2], "f")), [1, 2, 3.25, np.log(2), 2], rtol=1e-6)


@pytest.mark.parametrize(("link", "sign"), [("cumulative", -1), ("adjacent", 1)])
def test_mlm_blocks_and_common_terms(link, sign):
    model = fl.MLM.from_formula(["dose", "1"], SPACE, link=link, common="t + site")
    assert model.parameters == ("Intercept@1", "dose@1", "Intercept@2", "site[T.a]", "t")
    expected = [[1, 3, 0, sign, sign / 2], [0, 0, 1, sign, sign / 2]]
    np.testing.assert_array_equal(model.hfunc(np.array([3, 0, 0.5, 0, 1], "f")), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("dos + t", "Did you mean 'dose'"),
        ("dose +", "Cannot read"),
        ("(dose", "Cannot read"),
        ("lg(dose)", "Did you mean 'log'"),
        ("log(dose, 2)", "1 argument"),
        ("I(lot * 2)", "levels are strings"),
        ("C(dose)", "needs a discrete factor"),
        ("C(lot, Sum)", "cannot be part"),
        ("2:dose", "constant"),
        ("dose | t", "several parts"),
        ("dose**0.5", "whole number"),
        ("0", "no terms"),
        (" ", "is empty"),
        (3, "must be a string"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.GLM.from_formula(formula, SPACE)


def test_a_formula_is_never_run(tmp_path):
    marker = tmp_path / "ran"
    for formula in (f"I(open('{marker}', 'w'))", f"{{__import__('os').mkdir('{marker}')}}", "I(dose.real)"):
        with pytest.raises(fl.DesignError):
            fl.GLM.from_formula(formula, SPACE)
    assert not marker.exists()


def test_a_formula_model_refuses_a_space_that_it_would_misread():
    factors = {"x": fl.Continuous(-3, 3), "g": fl.Discrete(["a", "b"])}
    model = fl.GLM.from_formula("x + g", fl.Space(factors))
    assert fl.optimal_design(model, fl.Space(factors | {"x": fl.Continuous(0, 1)}), [0, 1, 1]).converged
    for other in (dict(reversed(factors.items())), factors | {"g": fl.Discrete(["b", "a"])}):
        with pytest.raises(fl.DesignError, match="Make the model from this space"):
            fl.optimal_design(model, fl.Space(other), [0, 1, 1])


def test_booleans_are_coded_as_in_statsmodels(tmp_path):
    table = pd.DataFrame({"age": [30, 40, 50, 60], "smoker": [True, False, False, True]})
    space, expected = fl.Space.from_table(table), patsy.dmatrix("age + smoker", table)
    model = fl.GLM.from_formula("age + smoker", space, "identity")
    fl.optimal_design(model, space, np.zeros(3)).save(tmp_path / "design.json")
    design = fl.load(tmp_path / "design.json")
    assert list(design.model.parameters) == expected.design_info.column_names
    assert design.to_frame()["smoker"].dtype == bool
    by_name = fl.information(model, np.zeros(3), table[["smoker", "age"]], np.ones(4))
    np.testing.assert_allclose(by_name, expected.T @ expected)


def test_information_takes_a_formulas_levels_by_name_and_checks_them():
    space = fl.Space({"lot": fl.Discrete(["old", "new"])})
    model = fl.GLM.from_formula("lot", space, "identity")
    np.testing.assert_allclose(fl.information(model, [0, 0], ["new", "old"], [3, 1]), [[4, 3], [3, 3]])
    with pytest.raises(fl.DesignError, match="not a level"):
        fl.information(model, [0, 0], [0, 2], [1, 1])
