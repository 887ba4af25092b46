"""A costly model is compiled once and evaluated sparingly. Each is held against its closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
import simulators
from scipy import stats

import forlion_jax as fl
from forlion_jax.models.costly import gradients


def slowly(mean, steps=4096):
    """Return the same function, inside a loop as long as a solver's."""

    def looped(x, theta):
        each = mean(x, theta) / steps
        return jax.lax.scan(lambda total, _: (total + each, None), 0 * each, length=steps)[0]

    return looped


@pytest.fixture
def evaluated(monkeypatch):
    """A list that gains each row at which a costly model's gradient is computed."""
    rows, jets = [], gradients.Compiled.jets
    monkeypatch.setattr(gradients.Compiled, "jets", lambda self, new: rows.extend(new) or jets(self, new))
    return rows


def decay(x, theta):
    return theta[0] * jnp.exp(-theta[1] * x[0])


def design_for(mean, space, theta, **options):
    return fl.optimal_design(fl.Nonlinear(slowly(mean)), space, theta, **options)


def efficiency_on_a_grid(design, gradient, grid):
    """The equivalence theorem's bound, from a gradient that is written out."""
    rows, others = gradient(design.points[:, 0]).T, gradient(grid).T
    inverse = np.linalg.inv(rows.T @ (design.weights[:, None] * rows))
    return rows.shape[1] / np.einsum("np,pq,nq->n", others, inverse, others).max()


@pytest.mark.parametrize("rate", [0.5, 3e4])
def test_exponential_decay_however_fast(rate, evaluated):
    design = design_for(decay, problems.interval(0, 20), [2, rate])
    assert design.converged
    assert len(np.unique(evaluated, axis=0)) == len(evaluated) > 0
    np.testing.assert_allclose(design.points[:, 0] * rate, [0, 1], atol=1e-3)
    assert design.log_det == pytest.approx(2 * np.log(1 / (np.e * rate)), abs=1e-6)


@pytest.mark.parametrize(
    ("dosed", "after"), [(8.0, jnp.greater), (8.0, jnp.greater_equal), (2.5 * np.pi, jnp.greater)]
)
def test_a_second_dose_makes_a_jump(dosed, after):
    def mean(x, theta):
        since = jnp.maximum(x[0] - dosed, 0)
        return decay(x, theta) + after(x[0], dosed) * theta[0] * jnp.exp(-theta[1] * since)

    def gradient(t):
        first, second = np.exp(-0.2 * t), np.asarray(after(t - dosed, 0)) * np.exp(-0.2 * (t - dosed))
        return np.array([first + second, -2 * (t * first + (t - dosed) * second)])

    design = design_for(mean, problems.interval(0, 20), [2, 0.2])
    assert design.converged
    grid = np.append(np.linspace(0, 20, 20_001), dosed + 1e-9)
    assert efficiency_on_a_grid(design, gradient, grid) >= design.efficiency_bound - 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_line_is_found(seed):
    def line(t):
        return 9 * jnp.exp(-(((t - 13.37) / 0.02) ** 2))

    design = design_for(
        lambda x, t: t[0] + t[1] * (x[0] / 20 + line(x[0])), problems.interval(0, 20), [1, 1], seed=seed
    )
    np.testing.assert_allclose(design.points[:, 0], [0, 13.37], atol=1e-3)


def test_noise_does_not_raise_the_bound():
    """A ripple, as a solver with a loose tolerance leaves, is higher than `tol`."""

    def mean(x, theta):
        return decay(x, theta) * (1 + 1e-5 * jnp.sin(900 * x[0]))

    def gradient(t):
        return np.exp(-0.5 * t) * (1 + 1e-5 * np.sin(900 * t)) * np.array([np.ones_like(t), -2 * t])

    design = design_for(mean, problems.interval(0, 20), [2, 0.5])
    assert (
        efficiency_on_a_grid(design, gradient, np.linspace(0, 4, 400_001)) >= design.efficiency_bound - 1e-7
    )


def test_a_pole_is_still_refused():
    with pytest.raises(fl.DesignError, match=r"pole|not finite"):
        design_for(lambda x, t: t[0] + t[1] / (x[0] - np.e), problems.interval(0, 20), [1, 1])


@pytest.mark.long
@pytest.mark.parametrize(("robust", "criterion"), [("expected", "D"), ("bayes", "A")])
def test_two_factors_levels_responses_and_draws(robust, criterion):
    def mean(x, theta):
        left = x[1] * jnp.exp(-(theta[1] + theta[2] * x[2]) * x[0])
        return theta[0] * jnp.array([left / (1 + left), jnp.sin(left)])

    factors = {"t": fl.Continuous(0, 10), "dose": fl.Continuous(0.5, 4), "group": fl.Discrete([0, 1])}
    given = fl.Space(factors), fl.Draws([[1, 0.5, 0.2], [2, 0.8, -0.1], [1.5, 0.3, 0.4]])
    aim = {"robust": robust, "criterion": criterion}
    design = design_for(mean, *given, **aim)
    assert design.converged
    assert design.value == pytest.approx(fl.optimal_design(fl.Nonlinear(mean), *given, **aim).value, rel=2e-6)


@pytest.mark.slow
def test_an_ode_with_a_dose():
    problem = problems.saturable()
    design = problem.solve(prove=True)
    assert (design.converged, design.proved) == (True, False)
    assert "loop of unknown length" in str(design)
    assert design.value == pytest.approx(problem.value, abs=1e-5)


def test_ctrl_c_keeps_the_design_with_a_bound_from_the_model():
    def stop(state):
        raise KeyboardInterrupt

    with pytest.raises(fl.Interrupted) as caught:
        design_for(decay, problems.interval(0, 20), [2, 0.5], callback=stop)
    design, grid = caught.value.design, np.linspace(0, 20, 200_001)
    true = efficiency_on_a_grid(
        design, lambda t: np.exp(-0.5 * t) * np.array([np.ones_like(t), -2 * t]), grid
    )
    assert 0.9 * true < design.efficiency_bound <= true + 1e-9


def test_one_kernel_holds_the_model_for_every_call(compiled):
    model, space = fl.Nonlinear(slowly(decay, 4000)), problems.interval(0, 20)
    design = fl.optimal_design(model, space, [2, 0.5], criterion="A")
    fl.evaluate(model, space, [3, 0.4], [[0], [1]], [1, 1])
    fl.exact_design(design, 5)
    holders = {"jets", "roots", "ascent", "refine", "lagrangian"}
    assert [name for name in compiled if name[4:-8] in holders] == ["jit(jets_kernel)"]


def test_a_looser_tol_takes_fewer_evaluations_and_the_design_says_when_they_were_few(evaluated, tmp_path):
    model, space, counts = fl.Nonlinear(slowly(decay, 2**18)), problems.interval(0, 20), []
    for tol in (1e-2, 1e-6):
        design = fl.optimal_design(model, space, [2, 0.5], tol=tol)
        counts.append(len(evaluated) - sum(counts))
        assert design.converged
        assert design.efficiency_bound <= np.exp(design.log_det / 2) * np.e * 0.5
    assert 2 * counts[0] < counts[1] < 2000
    assert design.thin
    assert "thin search" in str(design)
    design.save(tmp_path / "design.json")
    assert fl.load(tmp_path / "design.json").thin
    assert not design_for(decay, space, [2, 0.5]).thin


@pytest.mark.long
def test_many_factors():
    """With exp(theta'x), the optimum has a corner, and a point 1 / |theta_j| from it along each factor."""
    slopes = -np.linspace(0.6, 3, 6)
    space = fl.Space({f"x{j}": fl.Continuous(0, 4) for j in range(6)})
    design = design_for(lambda x, t: jnp.exp(t[0] + t[1:] @ x), space, [0, *slopes], tol=1e-4)
    optimum = 2 * np.log(1 / (np.e * -slopes)).sum() - 7 * np.log(7)
    assert design.converged
    assert design.efficiency_bound <= np.exp((design.log_det - optimum) / 7) <= 1 + 1e-9


@pytest.mark.long
def test_a_singular_optimum():
    """The mean at one time is best estimated by measuring at that time, where its variance is 1."""
    gradient = np.exp(-0.5) * np.array([1, -2])
    design = design_for(decay, problems.interval(0, 20), [2, 0.5], criterion=fl.COptimality(gradient))
    assert design.converged
    assert design.value == pytest.approx(1, abs=2e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("theta", "aim"),
    [
        ([2, 0.5], {"criterion": "I"}),
        (fl.Prior([2, stats.uniform(0.3, 0.4)]), {"robust": "bayes"}),
        (fl.Draws([[2, 0.2], [2, 0.8]]), {"robust": "maximin"}),
    ],
)
def test_averages_and_optima_that_the_criterion_needs(theta, aim):
    space = problems.interval(0, 20)
    design, cheap = (
        design_for(decay, space, theta, **aim),
        fl.optimal_design(fl.Nonlinear(decay), space, theta, **aim),
    )
    assert design.converged
    assert design.value == pytest.approx(cheap.value, rel=1e-5)


@pytest.mark.long
def test_a_costly_hfunc_under_the_i_criterion():
    """For a line on [-1, 1], the ends are best, and the mean variance is then 1 + 1/3."""
    line = slowly(lambda x, _: jnp.array([1, x[0]]))
    design = fl.optimal_design(fl.Linear(lambda x: line(x, None)), problems.interval(-1, 1), criterion="I")
    assert design.value == pytest.approx(4 / 3)


@pytest.mark.long
def test_whole_plots_are_as_good_as_a_cheap_models():
    def mean(x, theta):
        return theta[0] * jnp.exp(-theta[1] * jnp.exp(theta[2] * x[0]) * x[1])

    given = fl.Space({"heat": fl.Continuous(0, 1), "t": fl.Continuous(0, 10)}), [2, 0.5, 1]
    designs = design_for(mean, *given), fl.optimal_design(fl.Nonlinear(mean), *given)
    costly, cheap = (fl.exact_design(one, 12, blocks=fl.Blocks(3, ratio=5, hard=["heat"])) for one in designs)
    assert costly.log_det > cheap.log_det - 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["robertson", "robertson_times", "fed_batch"])
def test_reference_problems(name):
    problem = getattr(simulators, name)()
    design = problem.solve(tol=1e-4)
    assert design.converged
    assert design.log_det == pytest.approx(problem.value, abs=1e-4 * len(problem.theta))
    assert design.efficiency_bound <= np.exp((design.log_det - problem.value) / len(problem.theta))


@pytest.mark.parametrize("seed", range(3))
def test_a_broad_top_just_after_a_fast_rise(seed):
    """At the top of the product's curve the information has no slope, and along a ridge it barely changes."""

    def product(x, theta):
        fast, slow = 3000 * (1 + x[1]), theta[2] / (1 + x[1])
        return fast / (fast - slow) * (np.exp(-slow * x[0]) - np.exp(-fast * x[0]))

    def gradient(x, theta=np.array([1, 2, 13])):  # noqa: B008
        return np.array([1 + 0 * x[0], product(x, theta), 2 * product(x, theta + 1e-20j).imag * 1e20]).T

    model = fl.Nonlinear(lambda x, theta: theta[0] + theta[1] * product(x, theta), black_box=True)
    space = fl.Space({"t": fl.Continuous(0, 1), "heat": fl.Continuous(0, 1)})
    design = fl.optimal_design(model, space, [1, 2, 13], tol=1e-4, seed=seed)
    grid = np.reshape(np.meshgrid(np.append(0, np.geomspace(1e-4, 1, 4000)), np.linspace(0, 1, 21)), (2, -1))
    rows, others = gradient(design.points.T), gradient(grid)
    highest = np.einsum("np,pq,nq->n", others, np.linalg.inv(rows.T * design.weights @ rows), others).max()
    assert design.converged
    assert design.efficiency_bound <= 3 / highest
