"""A time limit is by the wall clock, and compiling counts. Here the clock moves only when a test moves it."""

import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest

import forlion_jax as fl
from forlion_jax.api import progress
from forlion_jax.backend import deadline, kernels

PATIENT = 60  # real seconds, after which a test that would hang goes on and fails
DOSES = fl.Space({"x": fl.Continuous(0, 100)})


@pytest.fixture
def clock(monkeypatch):
    held = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(deadline, "time", types.SimpleNamespace(monotonic=lambda: held.now))
    return held


@pytest.fixture
def slow_compiler(monkeypatch, clock):
    """Holds up the search's kernel until the test ends. Each wait for it takes a second on the clock."""
    release, compile_now = threading.Event(), jax.stages.Lowered.compile
    join, held = threading.Thread.join, []

    def compile_late(lowered, *args, **kwargs):
        if "jit_ascent_kernel" in lowered.as_text()[:100]:
            held.append(threading.current_thread())
            release.wait(PATIENT)
        return compile_now(lowered, *args, **kwargs)

    def ticking_join(thread, timeout=None):
        clock.now += thread in held and not release.is_set()
        join(thread, timeout)

    monkeypatch.setattr(jax.stages.Lowered, "compile", compile_late)
    monkeypatch.setattr(threading.Thread, "join", ticking_join)
    yield types.SimpleNamespace(release=release, threads=held)
    release.set()


def new_logit(scale):
    """Return a model that no other test has compiled. Its optimum has 1.5434 / scale on either side of 0."""
    return fl.GLM(lambda x: jnp.array([1.0, scale * x[0]]), "logit")


def logit_log_det():
    chance = 1 / (1 + np.exp(-1.5434))
    return 2 * np.log(chance * (1 - chance) * 1.5434)


def michaelis_menten(clock, seconds):
    """Return a black box whose every call takes so many seconds, and its optimal log determinant."""

    def mean(x, theta):
        clock.now += seconds
        return theta[0] * x[0] / (theta[1] + x[0])

    doses = np.array([100 * 10 / (100 + 2 * 10), 100])
    gradients = np.column_stack([doses / (10 + doses), -doses / (10 + doses) ** 2])
    return fl.Nonlinear(mean, black_box=True), np.linalg.slogdet(gradients.T @ gradients / 2)[1]


def test_a_design_returns_without_the_kernel_that_is_still_compiling(interval, clock, slow_compiler):
    model = new_logit(1.001)
    with pytest.warns(RuntimeWarning, match="no time to search for a bound"):
        design = fl.optimal_design(model, interval, [0, 1], time_limit=10)
    assert [thread.is_alive() for thread in slow_compiler.threads] == [True]
    assert 10 <= clock.now <= 11
    assert (design.efficiency_bound, design.exhaustive, design.converged) == (0, False, False)
    assert design.log_det == pytest.approx(logit_log_det(), abs=0.02)
    slow_compiler.release.set()
    assert fl.optimal_design(model, interval, [0, 1], start=design).converged


@pytest.mark.parametrize("criterion", ["D", fl.COptimality([0, 1])], ids=["D", "c"])
def test_only_the_model_is_compiled_once_the_time_is_up(criterion, interval, ticking, monkeypatch):
    begun, begin = [], kernels._Variant.begin_compiling

    def recorded(variant, leaves):
        begin(variant, leaves)
        begun.append(variant.jitted.__name__)

    model = new_logit(1.002)
    monkeypatch.setattr(kernels._Variant, "begin_compiling", recorded)
    ticking(10)
    with pytest.warns(RuntimeWarning, match="time limit"):
        design = fl.optimal_design(model, interval, [0, 1], criterion=criterion, time_limit=5)
    assert set(begun) <= {"roots_kernel", "values_kernel"}
    assert np.isfinite(design.value)


def test_the_first_design_comes_from_a_few_evaluations(clock):
    model, best = michaelis_menten(clock, 1.0)
    fl.evaluate(model, DOSES, [1, 10], [[50]], [1])  # singular, so this only checks the model
    checks, clock.now = clock.now, 0.0
    with pytest.warns(RuntimeWarning, match="its efficiency is not known"):
        design = fl.optimal_design(model, DOSES, [1, 10], time_limit=1)
    assert clock.now <= checks + 8 * 5  # a gradient by central differences takes five calls
    assert -np.inf < design.log_det <= best


@pytest.mark.parametrize("limit", [400, 800, 1600])
def test_a_costly_model_stops_at_its_limit_with_a_good_design(limit, clock):
    model, best = michaelis_menten(clock, 1.0)
    with pytest.warns(RuntimeWarning, match="time limit"):
        design = fl.optimal_design(model, DOSES, [1, 10], time_limit=limit)
    assert 0.8 * limit <= clock.now <= limit + 1
    assert (efficiency := np.exp((design.log_det - best) / 2)) > 0.9
    assert design.efficiency_bound <= efficiency + 1e-6 or "may be too high" in str(design)


def test_a_generous_limit_changes_no_digit(esd, clock):
    design = problems.esd().solve(time_limit=1000)
    np.testing.assert_array_equal(design.points, esd.points)
    np.testing.assert_array_equal(design.weights, esd.weights)


@pytest.fixture
def drawn(monkeypatch):
    """Gives a function that waits until the bar has been drawn with some text."""
    from tqdm import tqdm

    seen, changed = [], threading.Condition()

    def display(bar, *args, **kwargs):
        with changed:
            seen.append(str(bar))
            changed.notify_all()

    def wait_for(text):
        with changed:
            assert changed.wait_for(lambda: any(text in line for line in seen), PATIENT), seen

    monkeypatch.setattr(tqdm, "display", display)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_DRAWINGS", 0.01)
    return wait_for


def test_the_bar_says_that_it_is_compiling_before_any_round(interval, drawn, monkeypatch):
    compile_now = jax.stages.Lowered.compile

    def compile_once_seen(lowered):
        drawn("compiling")
        return compile_now(lowered)

    monkeypatch.setattr(jax.stages.Lowered, "compile", compile_once_seen)
    fl.optimal_design(new_logit(1.003), interval, [0, 1], progress=True, callback=lambda _: drawn("settings"))
    drawn("compiling")


@pytest.mark.parametrize("task", ["Evaluating", "Choosing runs"])
def test_other_calls_count_a_costly_models_evaluations(task, drawn):
    watching = []

    def mean(x, theta):
        for text in watching:
            drawn(text)
        return theta[0] * x[0] / (theta[1] + x[0])

    arguments = fl.Nonlinear(mean, black_box=True), DOSES, [1, 10], [[8], [100]], [1, 1]
    design = fl.evaluate(*arguments)
    watching += [task, "evaluations"]
    if task == "Evaluating":
        fl.evaluate(*arguments, progress=True)
    else:
        fl.exact_design(design, 4, progress=True)


def test_a_search_that_was_cut_short_on_a_box_does_not_speak_of_levels(ticking, line, interval):
    ticking(1)
    with pytest.warns(RuntimeWarning, match="time limit"):
        design = fl.optimal_design(line, interval, [0, 1], time_limit=0.5)
    assert "by search, which was cut short" in str(design)
