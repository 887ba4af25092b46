"""A design that is typed back in as it was printed or written is within 0.1% of the design."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import soak_cases
import soak_jumps

import forlion_jax as fl

LAGGED = fl.Nonlinear(lambda x, theta: theta[0] * jnp.exp(-theta[1] * x[0]) * (x[0] > 0.5))
HOURS = fl.Space({"t": fl.Continuous(0, 10)})


def typed_back(design):
    table = np.array([line.split() for line in str(design).splitlines()[2:][: len(design.points)]], float)
    given = design.model, design.space, design.theta, table[:, :-1], table[:, -1]
    return fl.evaluate(*given, criterion=design.criterion)


def test_times_across_many_decades():
    """Each exponential is best measured at the reciprocal of its rate."""
    model = fl.Nonlinear(lambda x, theta: jnp.exp(-jnp.exp(theta) * x[0]).sum())
    design = fl.optimal_design(model, fl.Space({"t": fl.Continuous(0, 1e5)}), np.log([1e4, 1, 1e-4]))
    for result in (design, fl.exact_design(design, 6)):
        assert typed_back(result).points.ravel() == pytest.approx([1e-4, 1, 1e4], rel=1e-2)
        assert fl.efficiency(typed_back(result), result) > 0.999


def test_a_time_just_past_a_lag(tmp_path):
    design = fl.optimal_design(LAGGED, HOURS, [1, 1])
    exact = fl.exact_design(design, 7)
    for result in (design, exact):
        assert 0.5 < typed_back(result).points.min() < 0.501
        assert fl.efficiency(typed_back(result), result) > 0.999
        assert f"jumps just beside t = {typed_back(result).points.min():.15g} (go no lower)" in str(result)
        result.save(tmp_path / "design.json")
        assert str(fl.load(tmp_path / "design.json")) == str(result)
    for name in ("runs.csv", "runs.xlsx"):
        fl.write_table(exact.run_sheet(), tmp_path / name)
        # A spreadsheet keeps 15 digits.
        assert 0.5 < float(f"{fl.read_table(tmp_path / name)['t'].min():.15g}") < 0.501


def test_a_time_that_the_model_names_is_printed_as_it_is():
    model = fl.Nonlinear(lambda x, theta: theta[0] * jnp.exp(-theta[1] * x[0]) * (x[0] >= 0.5))
    assert typed_back(fl.optimal_design(model, HOURS, [1, 1])).points.min() == 0.5


def test_a_singular_design_still_estimates_its_target():
    """The mean at a setting is best estimated by that setting alone."""
    space, third = fl.Space({"x": fl.Continuous(-1, 1)}), 1 / 3
    model = fl.Linear(lambda x: jnp.array([1, x[0], x[0] ** 2]))
    design = fl.evaluate(model, space, None, [[third]], [1], criterion=fl.COptimality([1, third, third**2]))
    assert typed_back(design).value == pytest.approx(1, rel=1e-3)


def test_a_light_point_under_g():
    """The greatest variance of a line's prediction is the reciprocal of the lesser weight."""
    model, space = fl.Linear(lambda x: jnp.array([1, x[0]])), fl.Space({"x": fl.Continuous(0, 1)})
    design = fl.evaluate(model, space, None, [[0], [1]], [0.00123456, 0.99876544], criterion="G")
    assert typed_back(design).value == pytest.approx(1 / 0.00123456, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        *((soak_cases.Case, seed) for seed in (3, 5, 6, 8, 11, 12, 18)),
        (soak_jumps.Jumps, 1),
        (soak_jumps.Jumps, 6),
    ],
)
def test_the_soaks_problems(kind, seed):
    case = kind(seed)
    for design, efficiency, _ in itertools.islice(case.results(), 2):
        assert case.misprint < 1e-3
        assert design.efficiency_bound < efficiency + 1e-7


def test_a_table_of_thousands_of_settings():
    """Each weight is near 2.5e-4, which four decimals would put 20% off."""
    times = np.geomspace(1e-3, 10, 4000)
    model = fl.Nonlinear(lambda x, theta: theta[0] * jnp.exp(-theta[1] * x[0]))
    design = fl.evaluate(model, HOURS, [1, 50], times[:, None], np.linspace(2.3, 2.7, 4000) / 1e4)
    assert fl.efficiency(typed_back(design), design) == pytest.approx(1, abs=1e-3)
