"""Choice sets from long tables of products, the opt-out, and versions of a questionnaire."""

import re

import numpy as np
import oracle
import pandas as pd
import pytest
from problems import products
from scipy import optimize
from scipy.special import log_softmax, softmax

import forlion_jax as fl
from forlion_jax.cli.main import main

TICKET = fl.Space({"price": fl.Discrete([2, 3, 4, 5]), "seat": fl.Discrete(["standing", "free"])})
OFFERS = TICKET.sets(2, opt_out=True)
MODEL = fl.Choice.from_formula("price + seat", OFFERS)
THETA = {"seat[T.free]": 0.8, "price": -0.6, "none": -1.5}


def information(rows, theta):
    """That of each set, from its rows of predictors in the last two axes."""
    chances = softmax(rows @ theta, axis=-1)[..., None]
    centred = rows - (chances * rows).sum(axis=-2, keepdims=True)
    return (chances * centred).mT @ centred


def rows_of(sheet):
    columns = [sheet.seat == "free", sheet.price.astype(float).fillna(0), sheet.none]
    return np.column_stack(columns).astype(float).reshape(-1, 3, 3)


@pytest.fixture(scope="module")
def questions():
    return fl.exact_design(fl.optimal_design(MODEL, OFFERS, THETA), 8)


def test_the_opt_out_is_on_the_questionnaire_and_in_the_information(questions, tmp_path):
    sheet = questions.run_sheet()
    assert MODEL.parameters == tuple(THETA)
    assert sheet.none.tolist() == [0, 0, 1] * 8
    assert sheet.price.isna().tolist() == [False, False, True] * 8
    np.testing.assert_allclose(
        questions.information, information(rows_of(sheet), list(THETA.values())).mean(axis=0)
    )
    questions.save(tmp_path / "design.json")
    assert fl.load(tmp_path / "design.json").run_sheet().equals(sheet)
    fl.write_table(sheet, tmp_path / "sheet.csv")
    assert fl.evaluate(MODEL, OFFERS, THETA, tmp_path / "sheet.csv").log_det == pytest.approx(
        questions.log_det
    )


@pytest.mark.parametrize("form", ["as it is", "xlsx", "unmarked", "shuffled", "cbcTools"])
def test_the_opt_out_is_fitted_from_the_questionnaire(questions, form, tmp_path):
    sheet, rng = questions.run_sheet(), np.random.default_rng(0)
    rows = rows_of(sheet)
    counts = rng.multinomial(60, softmax(rows @ list(THETA.values()), axis=1))
    best = optimize.minimize(
        lambda theta: -(counts * log_softmax(rows @ theta, axis=1)).sum(), np.zeros(3), tol=1e-10
    )
    data, options = sheet.assign(chosen=counts.ravel()), {}
    if form == "xlsx":
        fl.write_table(data, data := tmp_path / "answers.xlsx")
    elif form == "unmarked":
        data = data.drop(columns="none")
    elif form == "shuffled":
        data, options = data.sample(frac=1, random_state=1), {"sets": "set"}
    elif form == "cbcTools":
        data = data.rename(columns={"none": "no_choice"}).assign(price=data.price.astype(float).fillna(0))
    np.testing.assert_allclose(fl.fit(MODEL, OFFERS, data, "chosen", **options).theta, best.x, atol=1e-5)


def test_an_opt_out_that_is_missing_is_explained(questions):
    sheet = questions.run_sheet().assign(chosen=1, none=0)
    with pytest.raises(fl.DesignError, match="exactly one opt-out"):
        fl.fit(MODEL, OFFERS, sheet, "chosen")
    with pytest.raises(fl.DesignError, match="opt_out=True"):
        fl.optimal_design(MODEL, TICKET.sets(2), THETA)
    with pytest.raises(fl.DesignError, match="Add a last row for the opt-out"):
        fl.optimal_design(fl.Choice(lambda x: x.reshape(2, 2)), OFFERS, [1, 1])


def test_each_version_can_estimate_the_model_and_together_they_lose_nothing():
    sets = fl.Space(dict.fromkeys("abc", fl.Discrete(["x", "y", "z"]))).sets(2)
    design = fl.optimal_design(fl.Choice.from_formula(".", sets), sets, theta := np.linspace(-0.5, 0.5, 6))
    whole, dealt = (fl.exact_design(design, 24, blocks=blocks, effort=0.2) for blocks in (None, fl.Blocks(8)))
    assert dealt.log_det == pytest.approx(whole.log_det)
    assert "in 3 versions" in str(dealt)
    sheet = dealt.run_sheet()
    each = information(
        pd.get_dummies(sheet[[*"abc"]], drop_first=True).to_numpy(float).reshape(24, 2, 6), theta
    )
    assert sheet.groupby("block").size().tolist() == [16] * 3

    def worst(order):
        return np.linalg.slogdet(each[order].reshape(3, 8, 6, 6).mean(axis=1))[1].min()

    at_random = [worst(np.random.default_rng(seed).permutation(24)) for seed in range(200)]
    assert worst(np.arange(24)) > np.quantile(at_random, 0.97)


@pytest.mark.long
def test_thirty_two_products_in_sets_of_five_are_not_listed(tmp_path):
    table, _, theta = products(32, 4)
    sets = fl.Space.from_table(table).sets(5)
    exact = fl.exact_design(fl.optimal_design(fl.Choice.from_formula(".", sets), sets, theta), 6, effort=0.2)
    assert len(exact.run_sheet().merge(table)) == 30
    exact.save(tmp_path / "design.json")
    assert fl.load(tmp_path / "design.json").run_sheet().equals(exact.run_sheet())
    pairs = fl.Space.from_table(table).sets(2)
    assert pairs.allowed.shape == (32**2, 8)


@pytest.mark.slow
def test_sets_from_a_long_table_gain_nothing_by_swapping_a_product():
    table, rows, theta = products(1932, 12)
    sets = fl.Space.from_table(table).sets(4)
    sheet = fl.exact_design(fl.optimal_design(fl.Choice.from_formula(".", sets), sets, theta), 50).run_sheet()
    chosen = rows[sheet.merge(table.reset_index(), how="left")["index"].astype(int)].reshape(50, 4, -1)
    whole = information(chosen, theta).sum(axis=0)
    for offered in chosen:
        for j in range(4):
            (trials := np.tile(offered, (len(rows), 1, 1)))[:, j] = rows
            swapped = whole - information(offered, theta) + information(trials, theta)
            assert np.linalg.slogdet(swapped)[1].max() < oracle.log_det(whole) + 1e-4


@pytest.mark.long
def test_a_config_gives_the_d_error_the_levels_and_the_analysis(tmp_path, capsys):
    (config := tmp_path / "config.toml").write_text("""
    factors = { price.levels = [2, 3, 4, 5], seat.levels = ["standing", "free"] }
    space = { sets = 2, opt_out = true }
    model = { family = "choice", formula = "price + seat" }
    parameters.draws = "draws.csv"
    design = { runs = 8, blocks = 4, robust = "bayes" }
    power.respondents = 60
    """)
    (draws := pd.DataFrame([THETA, THETA | {"price": -0.2}])).to_csv(tmp_path / "draws.csv", index=False)
    for _ in range(2):  # A blank sheet is no edit, and is replaced.
        assert main(["run", "--no-cache", str(config), "--out", str(tmp_path)]) == 0
    sheet, page = pd.read_csv(tmp_path / "runs.csv"), (tmp_path / "report.html").read_text()
    errors = [
        np.linalg.det(information(rows_of(sheet), theta).sum(axis=0)) ** (-1 / 3) for theta in draws.values
    ]
    assert f"values, is {np.mean(errors):.4g}, for one answer" in capsys.readouterr().out
    assert "one of the 2 versions each" in page
    assert "could not" not in page
    cells = re.sub("<[^>]*>", " ", page.partition("times shown")[2]).split()
    assert cells[:12] == [
        str(cell) for price in range(2, 6) for cell in ("price", price, (sheet.price == price).sum())
    ]
    counts = np.random.default_rng(0).multinomial(30, softmax(rows_of(sheet) @ draws.values[0], axis=1))
    sheet.assign(chosen=counts.ravel()).to_csv(tmp_path / "answers.csv", index=False)
    assert (
        main(["analyse", "--no-cache", str(config), str(tmp_path / "answers.csv"), "--out", str(tmp_path)])
        == 0
    )
    assert not capsys.readouterr().err
