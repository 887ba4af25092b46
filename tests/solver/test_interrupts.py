"""After Ctrl-C or a time limit, the best design so far is at hand, and work goes on from it."""

import itertools
import signal
import warnings

import numpy as np
import problems
import pytest
from scipy import stats

import forlion_jax as fl
from forlion_jax.backend import kernels

CONFIG = """
factors.x = { range = [-10, 10], step = 0.5 }
model = { family = "glm", link = "logit", formula = "x" }
parameters.values = [0, 1]
[design]
runs = 10
"""


@pytest.fixture
def ctrl_c(monkeypatch):
    """Sends the signal before the kernel calls with these numbers, and gives a count of the calls."""
    call = kernels.Kernel.__call__

    def at(*moments):
        calls = itertools.count()

        def interrupted(kernel, *arguments):
            if next(calls) in moments:
                signal.raise_signal(signal.SIGINT)
            return call(kernel, *arguments)

        monkeypatch.setattr(kernels.Kernel, "__call__", interrupted)
        return calls

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr("forlion_jax.solver.problem.cores", lambda: 1)
    yield at
    signal.signal(signal.SIGINT, previous)


@pytest.mark.long
@pytest.mark.parametrize("twice", [False, True])
@pytest.mark.parametrize(
    ("theta", "options"),
    [
        ([0.5, 1], {}),
        ([0.5, 1], {"criterion": fl.COptimality([1, 0])}),
        (fl.Prior([0.5, stats.uniform(0.5, 1)]), {}),
    ],
    ids=["local", "singular", "prior"],
)
def test_ctrl_c_at_any_moment(line, interval, ctrl_c, tmp_path, theta, options, twice):
    calls = ctrl_c()
    best = fl.optimal_design(line, interval, theta, **options)
    designs = []
    for moment in np.linspace(0, next(calls) - 1, 9).astype(int):
        ctrl_c(moment, moment + twice)
        with pytest.raises(KeyboardInterrupt) as caught:
            fl.optimal_design(line, interval, theta, **options)
        # Once there has been a design, there always is one.
        if designs or isinstance(caught.value, fl.Interrupted):
            designs.append(caught.value.design)
    ctrl_c()
    assert len(designs) >= 6
    for design in designs:
        assert not design.converged
        assert "NOT CONVERGED: it was interrupted" in str(design)
        assert design.efficiency_bound <= fl.efficiency(design, best) + 1e-6
    assert twice or designs[0].efficiency_bound > 0
    for design in designs[:: len(designs) - 1]:
        design.save(tmp_path / "design.json")
        resumed = fl.optimal_design(line, interval, theta, start=fl.load(tmp_path / "design.json"), **options)
        assert resumed.value == pytest.approx(best.value, rel=1e-5)


def test_rounds_under_a_time_limit_go_on_from_each_other(ticking):
    ticking(1e-6)
    problem, design, values = problems.esd(), None, []
    with pytest.warns(RuntimeWarning, match="time limit"):  # noqa: PT031
        for _ in range(3):
            design = problem.solve(time_limit=0, start=design)
            assert design.efficiency_bound <= problem.efficiency(design.log_det) + 1e-7
            values.append(design.log_det)
    assert values[0] < values[1] <= values[2] + 1e-9
    assert problem.efficiency(problem.solve(start=design).log_det) > 1 - 1e-6


@pytest.mark.parametrize("step", ["solver.forlion.step", "pages.findings.exact_design"])
def test_the_command_keeps_the_design_and_the_earlier_files(step, run_config, tmp_path, monkeypatch, capsys):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    assert run_config(CONFIG) == 0
    earlier = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    steeper = CONFIG.replace("[0, 1]", "[0, 2]")
    with monkeypatch.context() as patch:
        patch.setattr(f"forlion_jax.{step}", interrupt)
        assert run_config(steeper) == 130
    assert "interrupted.json" in capsys.readouterr().err
    assert all(path.read_bytes() == content for path, content in earlier.items())
    assert fl.load(tmp_path / "out/interrupted.json").converged == step.startswith("pages")
    for start in ("interrupted.json", "design.json"):
        assert run_config(f"{steeper}start = 'out/{start}'") == 0
        design = fl.load(tmp_path / "out/design.json")
        assert design.iterations == 0 or start == "interrupted.json"
        np.testing.assert_allclose(design.points.ravel(), [-0.7717, 0.7717], atol=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "esd",
        "compartment_area",
        *(pytest.param(own, marks=pytest.mark.slow) for own in ("esd_prior", "logit_maximin")),
    ],
)
def test_the_time_limit_ends_any_step_and_an_unfinished_bound_says_so(name, ticking):
    problem, kinds = problems.EVERY[name](), set()
    problem.solve()
    for tick in (0.2, 0.1, 0.05, 0.025, 0.0125):
        readings = ticking(tick)
        with warnings.catch_warnings(action="ignore"):
            design = problem.solve(time_limit=1)
        assert next(readings) < 1 + 30 * tick  # each stage, thread and draw reads the clock once more
        assert (
            design.efficiency_bound <= problem.efficiency(design.value) + 1e-3 or design.integration_error > 1
        )
        assert design.converged or "time limit" in str(design)
        kinds.add(unfinished := "no time to" in str(design))
        assert not (unfinished and (design.exhaustive or design.proved))
    assert True in kinds
