"""x and theta by name, and functions that are pytrees."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import forlion_jax as fl
from forlion_jax.models.binding import bind

DOSES = fl.Space({"dose": fl.Continuous(0, 100)})
POINTS = np.array([[10.0], [100.0]])


class Enzyme(eqx.Module):
    constants: jax.Array
    power: int = 1
    transform: object = abs

    def __call__(self, dose):
        return self.constants[0] * dose**self.power / (self.transform(self.constants[1]) + dose)


def by_keys(x, theta):
    return theta["V"] * x["dose"] / (theta["K"] + x["dose"])


def by_array(x, theta):
    return by_keys(x, {"V": theta["b"][0, 0], "K": theta["b"][0, 1]})


def by_nesting(x, theta):
    return by_keys(x, {"V": theta["a"]["V"], "K": theta["b"][0][0]})


def by_module(x, theta):
    return theta(x["dose"])


FORMS = {
    "keys": (by_keys, lambda v, k: {"V": v, "K": k}, ("K", "V")),
    "array": (by_array, lambda v, k: {"b": jnp.array([[v, k]], float)}, ("b[0,0]", "b[0,1]")),
    "nested": (by_nesting, lambda v, k: {"a": {"V": v}, "b": [jnp.array([k], float)]}, ("a['V']", "b[0][0]")),
    "module": (by_module, lambda v, k: Enzyme(jnp.array([v, k], float)), ("constants[0]", "constants[1]")),
}


def log_det(v, k, doses=POINTS[:, 0]):
    """Of equal shares at two doses."""
    a, b = doses
    return 2 * np.log(v * a * b * (b - a) / ((k + a) * (k + b)) ** 2 / 2)


@pytest.mark.parametrize("form", FORMS)
def test_theta_arrives_as_it_was_given(form, tmp_path):
    mean, theta, names = FORMS[form]
    model = fl.Nonlinear(mean, named=True)
    design = fl.evaluate(model, DOSES, theta(5, 20), POINTS, [1, 1])
    assert design.log_det == pytest.approx(log_det(5, 20))
    assert bind(model, DOSES, theta(5, 20)).names == names
    for again in (design.theta, dict(zip(names, design.theta, strict=True)), theta(5, 20)):
        assert fl.evaluate(design.model, DOSES, again, POINTS, [1, 1]).log_det == design.log_det
    design.save(tmp_path / "design.json")
    if form == "module":
        with pytest.raises(fl.DesignError, match="example in `parameters=`"):
            fl.load(tmp_path / "design.json", model=model)
        model = fl.Nonlinear(mean, named=True, parameters=theta(1, 1))
    assert fl.load(tmp_path / "design.json", model=model).log_det == design.log_det


@pytest.mark.parametrize("form", ["keys", "module"])
def test_a_traced_theta(form):
    mean, theta, _ = FORMS[form]

    def of(theta):
        matrix = fl.information(fl.Nonlinear(mean, named=True), theta, {"dose": POINTS[:, 0]}, [0.5, 0.5])
        return jnp.linalg.slogdet(matrix)[1]

    value, slopes = eqx.filter_jit(eqx.filter_value_and_grad(of))(theta(jnp.array(5.0), jnp.array(20.0)))
    assert value == pytest.approx(log_det(5, 20), rel=1e-4)
    found = [slopes["V"], slopes["K"]] if form == "keys" else slopes.constants
    np.testing.assert_allclose(found, [2 / 5, -4 / 30 - 4 / 120], rtol=1e-3)


def test_the_optimum_and_its_methods():
    design = fl.optimal_design(fl.Nonlinear(by_keys, named=True, parameters=["V", "K"]), DOSES, [5, 20])
    np.testing.assert_allclose(design.points[:, 0], [2000 / 140, 100], rtol=1e-3)
    expected = np.exp((log_det(5, 40, design.points[:, 0]) - log_det(5, 40, [4000 / 180, 100])) / 2)
    assert design.efficiencies(fl.Draws({"K": [40], "V": [5]})) == pytest.approx(expected, rel=1e-5)
    matrix = fl.information(design.model, design.theta, design.points, design.weights)
    np.testing.assert_allclose(matrix, design.information, rtol=1e-4)


def test_draws_and_priors_by_name():
    for mean, theta in [
        (by_keys, fl.Draws({"V": [5], "K": [20]})),
        (by_keys, fl.Prior({"V": 5, "K": stats.uniform(20, 1e-9)})),
        (by_array, fl.Draws({"b": np.array([[[5.0, 20.0]]])})),
    ]:
        design = fl.evaluate(fl.Nonlinear(mean, named=True), DOSES, theta, POINTS, [1, 1])
        assert design.log_det == pytest.approx(log_det(5, 20))


def test_the_other_models():
    space = fl.Space({"a": fl.Discrete([2]), "b": fl.Discrete([3])})
    for model, expected in [
        (fl.GLM(lambda x: [x["b"]], "identity", named=True), 9),
        (fl.MLM(lambda x: [[x["b"]]], "baseline", named=True), 9 / 4),
        (fl.Custom(lambda x, theta: x["b"] + theta["t"], named=True), 3),
        (fl.Nonlinear(lambda x, t: t["t"], lambda x, t: x["a"] + t["t"], named=True, quasi=True), 1 / 2),
    ]:
        assert fl.evaluate(model, space, {"t": 0}, [[2, 3]], [1]).det == pytest.approx(expected)


def test_a_fit_keeps_the_structure():
    doses, model = np.array([5.0, 10, 20, 40, 80]), fl.Nonlinear(by_module, named=True)
    responses = np.repeat(5 * doses / (20 + doses), 2) + np.tile([-0.01, 0.01], 5)
    data = {"dose": np.repeat(doses, 2), "y": responses}
    fit = fl.fit(model, DOSES, data, "y", start=Enzyme(jnp.array([4.0, 15.0])))
    np.testing.assert_allclose(fit.theta, [5, 20], rtol=1e-6)
    for theta in (fit, fit.bootstrap(4), fl.Draws.from_normal(fit, draws=2), fl.Prior(fit)):
        assert bind(model, DOSES, theta).local == bind(fit.model, DOSES, fit.theta).local


def test_bad_input():
    model, levels = fl.Nonlinear(by_keys, named=True), fl.Space({"g": fl.Discrete(["u", "v"])})
    for call, message in [
        (lambda: bind(model, DOSES, {"V": 1, "k": 2}), "KeyError: 'K'.*dict of 'V', 'k'"),
        (lambda: bind(model, DOSES, [1, 2]), "theta as a vector"),
        (lambda: bind(model, DOSES, {"V": 1, "K": np.nan}), "'K' holds nan"),
        (lambda: bind(model, DOSES, {"V": 1, "K": stats.norm()}), "Prior"),
        (lambda: bind(model, DOSES, {"V": "1"}), "no parameters"),
        (lambda: bind(fl.GLM(lambda x: [x["g"] == "u"], named=True), levels, [1]), "never equal"),
        (lambda: fl.information(model, {"V": 1, "K": 2}, POINTS, [1, 1]), "factors' names"),
        (lambda: fl.GLM(abs, named="yes"), "True or False"),
    ]:
        with pytest.raises(fl.DesignError, match=message):
            call()


def test_traced_draws_by_name_need_names_to_go_by():
    model = fl.Nonlinear(lambda x, theta: theta[0] * x[0] / (theta[1] + x[0]))
    with pytest.raises(fl.DesignError, match="`parameters=`"):
        jax.jit(lambda d: fl.information(model, fl.Draws(d), POINTS, [1, 1]))(
            {"V": np.ones(2), "K": np.ones(2)}
        )


class Scaled(eqx.Module):
    scale: jax.Array
    transform: object = abs

    def __call__(self, x, theta=None):
        return self.transform(self.scale) * x * (1 if theta is None else theta)


@pytest.mark.parametrize("kind", [lambda f: fl.GLM(f, "identity"), fl.Nonlinear])
def test_a_functions_arrays_are_the_models_leaves(kind):
    def of(model):
        return fl.information(model, [1.0], [[2.0]], [1.0])[0, 0]

    partial = jax.tree_util.Partial(lambda scale, *given: Scaled(scale)(*given), 3.0)
    for model in map(kind, [Scaled(jnp.array(3.0)), partial]):
        assert jax.tree.leaves(model) == [3]
        assert jax.jit(of)(model) == 36
        assert jax.tree.leaves(jax.jit(jax.grad(of))(model)) == [24]
    assert jax.tree.leaves(eqx.filter_grad(of)(kind(Scaled(jnp.array(3.0))))) == [24]
    assert jax.tree.leaves(kind(lambda *given: given[0])) == []
