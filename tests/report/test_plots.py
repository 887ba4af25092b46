"""Plots show the right numbers, and no label overlaps another or is cut off."""

import itertools

import numpy as np
import problems
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import forlion_jax as fl
from forlion_jax.report import fonts, maps, plots

LONG = {
    "Temperature of the second bath, $ per °C": fl.Continuous(-1234.5, 98765.4),
    "supplier": fl.Discrete(["=1+1", "<b>", r"$\frac{$ Northern Chemical Works"]),
    "concentration of the catalyst": fl.Discrete([0.001, 0.002, 0.5]),
    "year": fl.Continuous(2000.25, 2001),
}


def check_labels(figure, monkeypatch):
    """Of the texts that are really drawn."""
    drawn, draw = {}, Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text().strip():
            drawn[text] = text.get_window_extent(renderer)
        draw(text, renderer)

    FigureCanvasAgg(figure).draw()
    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.canvas.draw()
    assert len(drawn) >= 5
    for text, box in drawn.items():
        assert figure.bbox.padded(1).contains(box.x0, box.y0), text
        assert figure.bbox.padded(1).contains(box.x1, box.y1), text
        assert "…" not in text.get_text()
    for first, second in itertools.combinations(drawn, 2):
        assert not drawn[first].overlaps(drawn[second]), (first, second)


def linear(factors):
    space = fl.Space(factors)
    model = fl.GLM.from_formula(" + ".join(f"`{name}`" for name in factors), space, "identity")
    return fl.optimal_design(model, space, np.zeros(len(model.parameters)))


@pytest.mark.slow
def test_the_papers_designs(esd, flies, monkeypatch):
    draws = fl.Draws(np.random.default_rng(0).uniform(problems.ESD_LOWER, problems.ESD_UPPER, (6, 7)))
    figures = [
        esd.plot_efficiencies(draws),
        fl.exact_design(esd, 500).plot(),
        fl.plot_rounding(esd, [7, 20, 21]),
    ]
    for figure in [
        *figures,
        *(f for design in (esd, flies) for f in (design.plot(), design.plot_sensitivity())),
    ]:
        check_labels(figure, monkeypatch)
    assert figures[0]._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("chosen", [(1,), (0, 1), (1, 2), (0, 3), (0, 1, 2), (0, 1, 2, 3)], ids=str)
@pytest.mark.slow
def test_long_names(chosen, monkeypatch):
    design = linear(dict(list(LONG.items())[j] for j in chosen))
    for figure in (design.plot(), design.plot_sensitivity(), fl.plot_rounding(design, [8, 1000])):
        check_labels(figure, monkeypatch)


def test_many_factors(monkeypatch):
    design = linear({f"factor {j}": fl.Discrete([-1, 1]) for j in range(11)})
    check_labels(design.plot(), monkeypatch)


def test_the_sensitivity_is_the_textbooks():
    space = fl.Space({"x": fl.Continuous(-1, 1)})
    model = fl.GLM.from_formula("x + I(x**2)", space, "identity")
    x, height = (
        fl.evaluate(model, space, [0, 0, 0], [-0.5, 0, 0.5], [1, 1, 1])
        .plot_sensitivity()
        .axes[0]
        .lines[0]
        .get_data()
    )
    np.testing.assert_allclose(height, 1 - 6 * x**2 + 24 * x**4)
    # The best design for the slope is singular, and its sensitivity touches the limit only at the ends.
    slope = fl.optimal_design(model, space, [0, 0, 0], criterion=fl.COptimality("x"))
    height = slope.plot_sensitivity().axes[0].lines[0].get_ydata()
    assert (height[0], height.max(), height[-1]) == pytest.approx((1, 1, 1), abs=1e-5)


def test_rounding_shows_the_papers_figures(flies):
    fine, coarse = (
        line.get_ydata()
        for line in fl.plot_rounding(flies, [2, 3500], [{"dose": 0.1}, {"dose": 20}]).axes[0].lines
    )
    np.testing.assert_allclose([fine, coarse], [[np.nan, 1], [np.nan, 0.9662]], atol=1e-4)


def test_results_are_tables_in_a_notebook():
    page = linear({"<i>": LONG["supplier"]})._repr_html_()
    assert "<th>&lt;i&gt;</th><th>weight</th>" in page
    assert "<td>&lt;b&gt;</td><td>0.3333</td>" in page


@pytest.mark.slow
def test_the_boundary_is_drawn(monkeypatch):
    square = dict.fromkeys("ab", fl.Continuous(-1, 1))
    disc = fl.Space(square, constraints="a^2 + b^2 <= 1")
    design = fl.optimal_design(fl.GLM.from_formula("a + b", disc, "identity"), disc, [0, 0, 0])
    outline = design.plot().axes[0].collections[1].get_paths()[0].vertices
    np.testing.assert_allclose(np.linalg.norm(outline, axis=1), 1, atol=0.01)
    mixture = fl.Space(dict.fromkeys("abc", fl.Continuous(0.1, 0.6)), mixture=list("abc"))
    blend = fl.optimal_design(fl.GLM.from_formula("0 + a + b + c", mixture, "identity"), mixture, [0, 0, 0])
    for figure in (design.plot(), design.plot_sensitivity(), blend.plot(), blend.plot_sensitivity()):
        check_labels(figure, monkeypatch)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_earlier_runs_are_drawn_even_outside_the_region(count, monkeypatch):
    space = fl.Space(dict.fromkeys("abc"[:count], fl.Continuous(0, 1)))
    earlier = np.full((1, count), 3.0), np.array([2.0])
    figure = maps.design(space, np.eye(count), np.ones(count) / count, np.ones(count, int), earlier)
    (marks,) = (line for line in figure.axes[0].lines if line.get_marker() == "s")
    assert marks.get_xdata().tolist() == [3]
    assert figure.axes[0].get_xlim()[1] > 3
    check_labels(figure, monkeypatch)


@pytest.mark.parametrize(("terms", "others"), [(2, 0), (9, 0), (8, 28), (60, 0)])
@pytest.mark.slow
def test_a_map_of_correlations(terms, others, monkeypatch):
    names = [f"temperature:catalyst {j}" for j in range(terms + others)]
    matrix = np.random.default_rng(0).random((terms, terms + others))
    check_labels(plots.correlations(names[:terms], names[terms:], matrix), monkeypatch)


def test_other_scripts_use_a_font_of_the_systems(monkeypatch):
    def figure():
        return plots.fraction_of_design_space(np.arange(2), np.ones(2), "温度と圧力")

    with monkeypatch.context() as patch:
        patch.setattr(fonts, "families_for", lambda characters: ([], characters))
        with pytest.warns(UserWarning, match="No font on this system") as caught:
            figure().image("png")
        assert len({str(warning.message) for warning in caught}) == 1
        assert "温度と圧力</text>" in figure().image("svg").decode()
    if fonts.families_for(frozenset("温度と圧力"))[1]:
        pytest.skip("No Japanese font is installed")
    drawn = figure().image("svg").decode()
    assert "</text>" not in drawn
    assert "LastResort" not in drawn
