"""Power by term, correlations and prediction variances in natural units, against coded model matrices."""

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import stats
from scipy.linalg import hadamard

import forlion_jax as fl
from forlion_jax.analysis.assessment import Assessment
from forlion_jax.api.results.base import runs_of, study_of
from forlion_jax.backend.settings import own_settings

SPACE = fl.Space(
    {"t": fl.Continuous(150, 220), "year": fl.Continuous(2000, 2004), "g": fl.Discrete(["p", "q", "r"])}
)
FORMULA = "I(t^2) + t * year + t * g"
CODED = "I(t**2) + t * year + t * C(g, Sum)"


def assessed(design):
    with own_settings():
        return Assessment(study_of(design), runs_of(design))


def sheet(model, space, points, counts, theta=None):
    """These very runs, as an exact design."""
    given = fl.evaluate(model, space, theta, points, counts)
    fields = {
        name: value for name, value in vars(given).items() if name in fl.ExactDesign.__dataclass_fields__
    }
    return fl.ExactDesign(**fields, counts=np.asarray(counts), efficiency=1.0, grid={})


def f_power(noncentrality, count, freedom):
    return stats.ncf.sf(stats.f.isf(0.05, count, freedom), count, freedom, noncentrality)


def coded(runs):
    return runs.assign(t=(runs["t"] - 185) / 35, year=(runs["year"] - 2002) / 2)


@pytest.fixture(scope="module")
def uneven():
    rng = np.random.default_rng(3)
    runs = pd.DataFrame(
        {"t": rng.uniform(150, 220, 20), "year": rng.uniform(2000, 2004, 20), "g": list("pqrp") * 5}
    )
    counts = rng.integers(1, 3, 20)
    model = fl.Linear.from_formula(FORMULA, SPACE)
    matrix = patsy.dmatrix(CODED, coded(runs.loc[runs.index.repeat(counts)]))
    theta = rng.normal(size=9) * 0.01
    return assessed(sheet(model, SPACE, runs, counts, theta)), matrix, model, theta


def test_power_is_that_of_the_coded_factors(uneven):
    assessment, matrix, *_ = uneven
    covariance, freedom = np.linalg.inv(matrix.T @ matrix), len(matrix) - 9
    found = assessment.term_power({effect.name: 3.0 for effect in assessment.effects.each}, 1.5, 0.05)
    found = {term.name: term for term in found}
    slices = matrix.design_info.term_name_slices
    for name, coefficient in {"t": 1, "year": 1, "t:year": 1, "I(t ** 2)": 2}.items():
        own = found[name.replace("I(t ** 2)", "t^2")]
        variance = covariance[slices[name], slices[name]].item()
        assert own.power == pytest.approx(f_power(coefficient**2 / variance, 1, freedom), abs=1e-8)
        assert f_power((own.least / 3 * coefficient) ** 2 / variance, 1, freedom) == pytest.approx(0.8)
    block = covariance[slices["C(g, Sum)"], slices["C(g, Sum)"]]
    worst = max(pair @ block @ pair for pair in np.array([[1, -1], [2, 1], [1, 2]]))
    assert found["g"].power == pytest.approx(f_power(4 / worst, 2, freedom), abs=1e-8)


def test_given_values_are_tested_as_coded_effects(uneven):
    assessment, matrix, model, theta = uneven
    points = assessment.runs.points.repeat(assessment.runs.counts, axis=0)
    t, year, q, r = *points.T[:2], points[:, 2] == 1, points[:, 2] == 2
    named = {"Intercept": t**0, "t": t, "year": year, "t:year": t * year, "I(t**2)": t**2}
    named |= {"g[T.q]": q, "g[T.r]": r, "t:g[T.q]": t * q, "t:g[T.r]": t * r}
    mean = sum(
        named[name.replace(" ", "")] * value for name, value in zip(model.parameters, theta, strict=True)
    )
    found = {term.name: term.power for term in assessment.term_power(None, 200.0, 0.05)}
    for name, theirs in {"year": "year", "g": "C(g, Sum)", "t:year": "t:year"}.items():
        own = np.arange(9)[matrix.design_info.term_name_slices[theirs]]
        lost = np.linalg.lstsq(np.delete(matrix, own, axis=1), mean)[1].item()
        assert found[name] == pytest.approx(f_power(lost / 200**2, len(own), len(matrix) - 9), abs=1e-7)


def test_correlations_are_those_of_the_coded_columns(uneven):
    assessment, matrix, *_ = uneven
    names, omitted, found = assessment.correlations()
    frame = pd.DataFrame(matrix, columns=matrix.design_info.column_names)
    t, year = names.index("t"), names.index("year")
    square = names.index("t^2")
    assert found[t, square] == pytest.approx(abs(frame["t"].corr(frame["I(t ** 2)"])))
    assert found[year, names.index("t:year")] == pytest.approx(abs(frame["year"].corr(frame["t:year"])))
    # With a factor of several levels, it is the multiple correlation.
    residual = np.linalg.lstsq(frame.iloc[:, :3], frame["t"])[1].item()
    assert found[t, names.index("g")] ** 2 == pytest.approx(
        1 - residual / (frame["t"].var(ddof=0) * len(frame))
    )
    assert omitted == ["year:g"]


def test_the_prediction_variance_against_random_points(uneven):
    assessment, matrix, *_ = uneven
    rng = np.random.default_rng(0)
    at = {name: rng.uniform(-1, 1, 40_000) for name in ("t", "year")} | {"g": rng.choice(list("pqr"), 40_000)}
    rows = np.asarray(patsy.dmatrix(matrix.design_info, at))
    variances = np.einsum("ip,pq,iq->i", rows, np.linalg.inv(matrix.T @ matrix), rows)
    shares, found = assessment.prediction_variances()
    np.testing.assert_allclose(found[20:181:40], np.quantile(variances, shares[20:181:40]), rtol=0.03)
    assert variances.max() <= found[-1] < 1.1 * variances.max()


@pytest.mark.parametrize("formula", ["g", pytest.param("0 + g", marks=pytest.mark.slow)])
def test_one_way_anova(formula):
    space = fl.Space({"g": fl.Discrete(list("abcd"))})
    design = sheet(fl.Linear.from_formula(formula, space), space, {"g": list("abcd")}, [3] * 4)
    (term,) = assessed(design).term_power({"g": 2.0}, 1.0, 0.05)
    assert term.power == pytest.approx(f_power(3 * 2**2 / 2, 3, 8))


@pytest.mark.slow
def test_a_mixtures_linear_terms_are_tested_together():
    space = fl.Space(dict.fromkeys("abc", fl.Continuous(0, 100)), mixture=list("abc"), total=100)
    runs = np.vstack([100 * np.eye(3), 50 - 50 * np.eye(3)])
    linear = assessed(sheet(fl.Linear.from_formula("0 + a + b + c", space), space, runs[:3], [4] * 3))
    (term,) = linear.term_power({"a + b + c": 2.0}, 1.0, 0.05)
    assert term.power == pytest.approx(f_power(4 * 2**2 / 2, 2, 9), abs=1e-6)
    blending = assessed(sheet(fl.Linear.from_formula("0 + (a + b + c)^2", space), space, runs, [3] * 6))
    found = blending.term_power({effect.name: 2.0 for effect in blending.effects.each}, 1.0, 0.05)
    # A binary blend differs by 2 from the mean of its pure parts.
    assert [term.power for term in found[1:]] == pytest.approx([f_power(4 / (1.5 / 3), 1, 12)] * 3, abs=0.02)


@pytest.mark.slow
def test_a_logistic_predictions_variance(line, interval):
    design = sheet(line, interval, [-1.0, 2], [10, 20], [0, 1])
    x = np.array([-1.0, 2, *np.linspace(-10, 10, 20_001)])
    rows, slopes = np.column_stack([x**0, x]), stats.logistic.pdf(x)
    covariance = np.linalg.inv(rows[:2].T @ (rows[:2] * (slopes[:2] * [10, 20])[:, None]))
    variances = (slopes**2 * np.einsum("ip,pq,iq->i", rows, covariance, rows))[2:]
    shares, found = assessed(design).prediction_variances()
    np.testing.assert_allclose(found[50::50], np.quantile(variances, shares[50::50]), rtol=0.01)


@pytest.mark.slow
def test_more_combinations_than_are_sampled():
    space = fl.Space({f"x{j}": fl.Discrete([10, 20]) for j in range(11)})
    design = sheet(fl.Linear.from_formula(".", space), space, 15 + 5 * hadamard(16)[:, 1:12], [1] * 16)
    found = assessed(design).term_power(dict.fromkeys(space.names, 2.0), 1.0, 0.05)
    assert [term.power for term in found] == pytest.approx([f_power(16, 1, 4)] * 11)


def test_the_correlations_leave_out_what_fixed_blocks_absorb():
    space, x = fl.Space({"x": fl.Discrete([0, 1, 2])}), np.array([0.0, 1, 2] * 2)
    model = fl.Nonlinear.from_formula("a + b * x + c * x**2", space)
    runs = fl.evaluate(model, space, [1, 1, 1], {"x": x}, blocks=fl.Blocks(3, np.inf))
    names, _, matrix = assessed(runs).correlations()
    assert names == ["b", "c"]
    assert matrix[0, 1] == pytest.approx(np.corrcoef(x, x**2)[0, 1])
