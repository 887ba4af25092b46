"""Choice sets, against the conditional logit written out in full."""

import itertools

import jax.numpy as jnp
import numpy as np
import problems
import pytest
from scipy.optimize import minimize
from scipy.special import softmax
from statsmodels.discrete.conditional_models import ConditionalLogit

import forlion_jax as fl

MODEL, PAIRS, BETA = problems.pairs()
SEEDS = [
    pytest.param(0, marks=pytest.mark.long),
    *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 5)),
]


def information(rows, beta):
    """Of each set, from its rows of shape (sets, alternatives, p)."""
    chances = softmax(rows @ beta, axis=1)[..., None]
    centred = rows - (chances * rows).sum(axis=1, keepdims=True)
    return (chances * centred).mT @ centred


def dummies(points):
    return np.eye(3)[points.astype(int)][..., 1:].reshape(len(points), -1, 6)


def unordered(points, size):
    return [tuple(sorted(map(tuple, point.reshape(size, -1)))) for point in points]


@pytest.fixture(scope="module")
def design():
    return fl.optimal_design(MODEL, PAIRS, BETA)


@pytest.fixture(scope="module")
def many(design):
    return fl.exact_design(design, 600, effort=0.05)


def test_the_optimum_meets_the_equivalence_theorem_on_every_pair(design):
    assert PAIRS.names == ("a@1", "b@1", "c@1", "a@2", "b@2", "c@2")
    matrix = np.tensordot(design.weights, information(dummies(design.points), BETA), 1)
    assert design.information == pytest.approx(matrix)
    every = information(dummies(np.array(list(itertools.product(range(3), repeat=6)))), BETA)
    assert np.einsum("npq,pq->n", every, np.linalg.inv(matrix)).max() == pytest.approx(6, abs=1e-5)
    assert design.proved
    assert len(set(unordered(design.points, 2))) == len(design.points)


@pytest.mark.parametrize("seed", SEEDS)
def test_eight_pairs_have_the_best_known_d_error(design, seed):
    exact = fl.exact_design(design, 8, seed=seed)
    matrix = np.tensordot(exact.counts, information(dummies(exact.points), BETA), 1)
    assert np.linalg.det(matrix) ** (-1 / 6) == pytest.approx(1.172710, abs=1e-6)


@pytest.mark.long
def test_a_set_in_another_order_is_a_replicate(design):
    exact = fl.exact_design(design, 30, max_replicates=1, effort=0.3)
    assert len(set(unordered(exact.points, 2))) == 30


def test_the_sheet_is_a_questionnaire(many):
    sheet = many.run_sheet()
    assert list(sheet) == ["set", "alternative", "a", "b", "c"]
    assert sheet.set.tolist() == np.arange(1, 601).repeat(2).tolist()
    assert sheet.alternative.tolist() == [1, 2] * 600
    codes = sheet[["a", "b", "c"]].map(["low", "middle", "high"].index).values.reshape(600, 6)
    assert sorted(unordered(codes, 2)) == sorted(unordered(many.points.repeat(many.counts, axis=0), 2))
    assert 0.4 < np.mean([tuple(row[:3]) < tuple(row[3:]) for row in codes]) < 0.6


@pytest.mark.long
def test_a_filled_questionnaire_is_fitted_as_statsmodels_does(many, tmp_path):
    sheet = many.run_sheet()
    rows = dummies(sheet[["a", "b", "c"]].map(["low", "middle", "high"].index).values)[:, 0]
    utilities = (rows @ BETA + np.random.default_rng(0).gumbel(size=1200)).reshape(600, 2)
    sheet["chosen"] = 1 * (utilities == utilities.max(axis=1, keepdims=True)).ravel()
    theirs = ConditionalLogit(sheet.chosen.values, rows, groups=sheet.set.values).fit(method="newton", disp=0)
    fl.write_table(sheet, tmp_path / "answers.csv")
    for data in (sheet, tmp_path / "answers.csv"):
        ours = fl.fit(MODEL, PAIRS, data, "chosen")
        assert ours.theta == pytest.approx(theirs.params, abs=1e-5)
        assert ours.standard_errors == pytest.approx(theirs.bse, rel=1e-4)
        assert fl.optimal_design(MODEL, PAIRS, BETA, existing=data, n=8).existing[1].sum() == 600
    assert many.simulate(1500).standard_errors == pytest.approx(many.standard_errors(), rel=0.08)
    with pytest.raises(fl.DesignError, match="rows that follow each other"):
        fl.fit(MODEL, PAIRS, sheet.sort_values("alternative"), "chosen")


@pytest.mark.long
def test_a_bayes_design_keeps_each_alternatives_constraint(tmp_path):
    factors = {"price": fl.Continuous(1, 5), "brand": fl.Discrete(["x", "y"])}
    sets = fl.Space(factors, constraints=["brand == 'x' or price >= 2.5"]).sets(3)
    mean, covariance = np.array([0.5, -1]), np.array([[0.09, 0.02], [0.02, 0.04]])
    model, prior = fl.Choice.from_formula("brand + price", sets), fl.Prior.from_normal(mean, covariance)
    design = fl.optimal_design(model, sets, prior, robust="bayes")
    exact = fl.exact_design(design, 4, grid={"price": 0.5}, effort=0.2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    betas = mean + np.array(list(itertools.product(nodes, nodes))) @ np.linalg.cholesky(covariance).T
    for own, shares in ((design, design.weights), (exact, exact.counts / 4)):
        rows = own.points.reshape(-1, 3, 2)[..., ::-1]
        assert (rows[..., 1] >= 1 + 1.5 * rows[..., 0] - 1e-9).all()
        each = [np.linalg.slogdet(np.tensordot(shares, information(rows, beta), 1))[1] for beta in betas]
        assert own.value == pytest.approx(np.outer(weights, weights).ravel() @ each / (2 * np.pi), abs=1e-4)
    assert design.converged
    assert not (exact.run_sheet().price % 0.5).any()
    exact.save(tmp_path / "design.json")
    loaded = fl.load(tmp_path / "design.json")
    assert (str(loaded), repr(loaded.space)) == (str(exact), repr(sets))
    assert loaded.standard_errors() == pytest.approx(exact.standard_errors())


@pytest.mark.long
def test_one_continuous_attribute_has_the_logits_optimum():
    """Only the difference d matters, and d^2 p (1 - p) peaks where d tanh(d / 2) = 2."""
    sets = fl.Space({"price": fl.Continuous(0, 9)}).sets(2)
    design = fl.optimal_design(fl.Choice(lambda x: x[:, None]), sets, [-1.0])
    best = minimize(lambda d: -np.log(d[0] ** 2 / (2 + 2 * np.cosh(d[0]))), [2.0], tol=1e-12)
    assert np.diff(design.points) == pytest.approx(best.x[0], abs=1e-3)
    assert design.log_det == pytest.approx(-best.fun)


def test_allowed_combinations_and_mixtures_hold_for_each_alternative():
    space = fl.Space(dict.fromkeys("uv", fl.Discrete([0, 1, 2])), allowed=[[0, 1], [1, 0], [2, 2]])
    assert set(unordered(space.sets(2).allowed, 2)) == set(
        itertools.combinations_with_replacement([(0, 1), (1, 0), (2, 2)], 2)
    )
    blends = fl.Space(
        dict.fromkeys("uvw", fl.Discrete([0, 50, 100])), mixture=["u", "v", "w"], total=100
    ).sets(2)
    design = fl.optimal_design(fl.Choice.from_formula("u + v", blends), blends, [0.01, -0.01])
    assert (design.points.reshape(-1, 3).sum(axis=1) == 100).all()


def test_an_attribute_that_never_differs_is_named(design):
    with pytest.raises(fl.DesignError, match="'b' has one level, so it never differs within a set"):
        fl.Choice.from_formula("a + b", fl.Space({"a": fl.Discrete([0, 1]), "b": fl.Discrete(["x"])}).sets(2))
    alike = design.points.copy()
    alike[:, 5] = alike[:, 2]
    own = fl.evaluate(MODEL, PAIRS, BETA, alike, design.weights)
    assert "no point gives information on c[T.middle], c[T.high]. A choice tells only" in str(own)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda design: PAIRS.sets(2), "no sets"),
        (lambda design: fl.Space({"a": fl.Discrete([0, 1])}).sets(1), "2 or more"),
        (lambda design: fl.Choice.from_formula("a", fl.Space({"a": fl.Discrete([0, 1])})), "space.sets"),
        (lambda design: fl.optimal_design(MODEL, fl.Space(PAIRS.factors), BETA), "sets of 2"),
        (
            lambda design: fl.optimal_design(fl.Choice(lambda x: jnp.diag(x[::3])), PAIRS, [1, 2]),
            "their order",
        ),
    ],
)
def test_bad_input_gets_its_cause(design, make, message):
    with pytest.raises(fl.DesignError, match=message):
        make(design)


@pytest.mark.long
def test_blocks_deal_the_sets_into_versions_and_change_no_information(design, tmp_path):
    runs = fl.exact_design(design, 8, blocks=fl.Blocks(4), effort=0.05)
    expected = np.tensordot(runs.counts, information(dummies(runs.points), BETA), 1) / 8
    np.testing.assert_allclose(runs.information, expected, atol=1e-12)
    sheet = runs.run_sheet()
    assert sheet.groupby("block").set.nunique().tolist() == [4, 4]
    fl.write_table(sheet, tmp_path / "sheet.csv")
    again = fl.evaluate(MODEL, PAIRS, BETA, tmp_path / "sheet.csv", blocks=fl.Blocks(4))
    assert again.log_det == pytest.approx(runs.log_det)
