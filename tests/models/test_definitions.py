"""A model that is made from formulas knows what it was made for, and claims no more."""

import numpy as np
import pytest

import forlion_jax as fl
from forlion_jax.models.base import check_levels
from forlion_jax.models.binding import bind
from forlion_jax.models.families.survival import Ending, Survival
from forlion_jax.parameters.draws import FittedDraws


def space_up_to(high, lots="ab"):
    return fl.Space({"x": fl.Continuous(0, high), "lot": fl.Discrete(list(lots))})


def lifetimes(formula, space, censored=1.0):
    density = Survival(formula, space, "exponential", censored)
    ending = Ending(censored, space) if isinstance(censored, str) else censored
    return fl.Likelihood(density, "positive", censored=ending, parameters=density.names)


def test_estimates_in_one_basis_do_not_serve_another():
    model = lifetimes("poly(x, 2)", space_up_to(1))
    theta = FittedDraws(model.parameters, np.ones((2, 3)), None, bases=model._traits.bases)
    bind(model, space_up_to(1), theta)
    with pytest.raises(fl.DesignError, match="poly"):
        bind(lifetimes("poly(x, 2)", space_up_to(10)), space_up_to(10), theta)


def test_censoring_by_level_needs_the_same_levels():
    model = lifetimes("x", space_up_to(1), "5 + 5 * (lot == 'a')")
    bind(model, space_up_to(2), [0, 1])
    with pytest.raises(fl.DesignError, match="other levels of 'lot'"):
        bind(model, space_up_to(1, "ba"), [0, 1])


def test_a_model_made_from_anothers_parts_is_not_saved_as_that_one():
    life, space = lifetimes("x", space_up_to(1)), space_up_to(1)
    assert life._traits.definition["censored"] == 1
    assert fl.Likelihood(life.log_density, "positive", censored=9.0)._traits.definition is None
    ordinal = fl.MLM.from_formula(["1", "1"], space, "cumulative", common="x")
    assert fl.MLM(ordinal.hfunc, "cumulative")._traits.definition["link"] == "cumulative"
    assert fl.MLM(ordinal.hfunc, "adjacent")._traits.definition is None


def test_runs_may_be_at_a_new_price_but_not_at_a_new_category():
    sets, run = fl.Space({"price": fl.Discrete([1, 2, 3])}).sets(2), np.array([[1.0, 4.0]])
    check_levels(fl.Choice.from_formula("price", sets), sets, 1, run, "The pilot")
    with pytest.raises(fl.DesignError, match="levels that the model does not know"):
        check_levels(fl.Choice.from_formula("C(price)", sets), sets, 2, run, "The pilot")


def test_blocks_in_one_stage_are_not_passed_over():
    space = fl.Space({"x": fl.Continuous(0, 3)})
    stage = {"x": [0, 1, 2, 3], "y": [0.1, 1.3, 1.8, 3.2]}
    with pytest.warns(UserWarning, match="with that column in every table"):
        fl.fit(fl.Linear.from_formula("x", space), space, [stage, stage | {"block": [1, 1, 2, 2]}], "y")
