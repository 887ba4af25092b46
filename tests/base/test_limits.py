"""Past each limit comes a refusal, before the memory is taken."""

import itertools
import tracemalloc

import jax.numpy as jnp
import numpy as np
import openpyxl
import pytest
from scipy import stats

import forlion_jax as fl
from forlion_jax.base import limits
from forlion_jax.cli.config import read_config

X = fl.Space({"x": fl.Continuous(0, 1)})
LINE = fl.GLM(lambda x: jnp.array([1.0, x[0]]))
NAMES = [f"f{j}" for j in range(40)]
WIDE = fl.Space(dict.fromkeys(NAMES, fl.Discrete(["a", "b"])))
MANY = np.linspace(0, 1, 20_000)


def written(path, text):
    path.write_text(text)
    return path


def hollow(path, size):
    with path.open("wb") as file:
        file.truncate(size)
    return path


def with_a_stray_cell(path):
    book = openpyxl.Workbook()
    for row in range(1, 2000):
        book.active.cell(row, 1, 1)
    book.active["XFD3000"] = 1
    book.save(path)
    return path


def solve(model=LINE, theta=(0, 1), **options):
    return fl.optimal_design(model, X, theta, **options)


CASES = [
    ("FACTORS", lambda _: fl.Space({f"f{j}": fl.Continuous(0, 1) for j in range(101)})),
    ("CONSTRAINTS", lambda _: fl.Space(X.factors, constraints=lambda x: x[0] - jnp.arange(10**9))),
    ("PARAMETERS", lambda _: solve(fl.GLM(lambda x: jnp.ones(10**9)))),
    ("PARAMETERS", lambda _: solve(fl.Nonlinear(lambda x, t: t.sum()), np.ones(10**5))),
    ("PARAMETERS", lambda _: fl.GLM.from_formula(":".join(NAMES), WIDE)),
    ("PARAMETERS", lambda _: fl.GLM.from_formula(f"({'+'.join(NAMES)})**2", WIDE)),
    ("CATEGORIES", lambda _: solve(fl.MLM(lambda x: jnp.ones((10**5, 2)), "baseline"))),
    ("CATEGORIES", lambda _: fl.MLM.from_formula(["1"] * 10**5, X, "baseline")),
    ("ROWS", lambda _: solve(fl.Nonlinear(lambda x, t: t[0] * jnp.ones(10**9)))),
    ("SAMPLES", lambda _: solve(fl.Population(lambda x, p: p["a"] * jnp.ones(10**9), ["a"], random=[]))),
    ("ROOT", lambda _: solve(fl.Custom(lambda x, t: jnp.outer(t, t)), np.ones(200))),
    ("ITEMS", lambda _: fl.Discrete(itertools.repeat(1))),
    ("NUMBERS", lambda _: fl.Discrete(range(10**30))),
    ("NUMBERS", lambda _: solve(theta=range(10**12))),
    ("NUMBERS", lambda _: fl.Draws(np.broadcast_to(1.0, (10**10, 2)))),
    ("NUMBERS", lambda _: fl.Draws([[[1.0] * 10**4] * 10**4] * 10**4)),
    ("NUMBERS", lambda _: fl.Draws.from_normal([0, 1], np.eye(2), draws=10**12)),
    ("NUMBERS", lambda _: fl.fit(LINE, X, {"x": [0, 1], "y": [3, 6]}, "y", trials=9).bootstrap(10**12)),
    ("DRAWS_APART", lambda _: solve(theta=fl.Draws(np.ones((10**6, 2))), robust="bayes")),
    ("SETTINGS", lambda _: fl.exact_design(fl.evaluate(LINE, X, [0, 1], MANY, 1 + MANY), 9)),
    ("GROUPED_RUNS", lambda _: fl.exact_design(solve(), 5004, blocks=fl.Blocks(4))),
    ("GROUPINGS", lambda _: fl.exact_design(solve(), 64, blocks=[fl.Blocks(2**k) for k in range(5, 0, -1)])),
    ("SIMULATED_RUNS", lambda _: fl.gain_design(LINE, X, fl.Draws([[0, 1], [1, 1]]), 1001)),
    ("RUNS", lambda _: fl.exact_design(solve(), 10**20)),
    ("RUNS", lambda _: solve(existing=([0.5], [1]), n=10**20)),
    ("SHEET", lambda _: fl.exact_design(solve(), 10**11).run_sheet()),
    ("TEXT", lambda _: fl.GLM.from_formula("x + " * 10**6 + "x", X)),
    ("TEXT", lambda _: fl.COptimality("a" * 10**6)),
    ("DEPTH", lambda _: fl.GLM.from_formula("(" * 5000 + "x" + ")" * 5000, X)),
    ("DEPTH", lambda _: fl.Nonlinear.from_formula("a * x" + " ** x" * 150, X)),
    ("DEPTH", lambda to: read_config(written(to / "c.toml", "a." * 10**5 + "a = 1"))),
    ("DEPTH", lambda to: read_config(written(to / "c.toml", "a = " + "[" * 10**5))),
    ("PRODUCTS", lambda _: fl.GLM.from_formula("*".join(NAMES), WIDE)),
    ("PRODUCTS", lambda _: fl.GLM.from_formula(f"({'+'.join(NAMES)})**40", WIDE)),
    ("CONFIG_BYTES", lambda to: read_config(hollow(to / "c.toml", 10**8))),
    ("FILE_BYTES", lambda to: fl.read_table(hollow(to / "t.csv", 10**10))),
    ("FILE_BYTES", lambda to: fl.load(hollow(to / "d.json", 10**10))),
    ("CELLS", lambda to: fl.read_table(written(to / "t.csv", "a," * 10**4 + "\n1" * 10**5))),
    ("CELLS", lambda to: fl.read_table(with_a_stray_cell(to / "t.xlsx"))),
]


@pytest.mark.parametrize(("name", "call"), CASES, ids=[name for name, _ in CASES])
def test_past_a_limit(name, call, tmp_path):
    limit = getattr(limits, name)
    tracemalloc.start()
    try:
        with pytest.raises(fl.DesignError, match=f"limit of {limit.most:,} {limit.unit}"):
            call(tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


def test_every_limit_is_tried():
    every = {name for name, value in vars(limits).items() if isinstance(value, limits.Limit)}
    assert every == {name for name, _ in CASES}


def test_a_long_sum_is_not_a_deep_one():
    model = fl.Nonlinear.from_formula("a" + " + x - x / 2" * 200, X)
    assert model.mean(np.ones(1), np.ones(1)) == pytest.approx(101)


def test_a_discrete_prior_with_countless_values():
    found = fl.evaluate(LINE, X, fl.Prior([0, stats.randint(0, 10**12)]), [0, 1e-12], [1, 1]).information
    assert found[1, 1] == pytest.approx(0.5e-24 * (stats.logistic.cdf(1) - 0.5), rel=1e-6, abs=0)
