"""From `forlion init` or a pilot file to a run sheet and a report, and round again."""

import base64
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import problems
import pytest
from playwright.sync_api import sync_playwright
from scipy.special import expit

import forlion_jax as fl
from forlion_jax.cli.main import main

CONFIGS = Path(__file__).parents[2] / "configs"
HOSTILE = """
# </pre><script>document.title = "run"</script>
[factors]
dose = { range = [0, 200], step = 0.5 }
"<i>lot" = { levels = ["=1+1", "<b>"] }
[model]
family = "glm"
link = "logit"
formula = "dose + `<i>lot`"
[design]
runs = 400
[parameters]
"""
LAYOUT = """() => {
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), boxes = [];
  for (let node; (node = walker.nextNode()); ) {
    if (!node.data.trim()) continue;
    const range = document.createRange();
    range.selectNode(node);
    for (const box of range.getClientRects())
      if (box.width > 1) boxes.push([box.left, box.top, box.right, box.bottom]);
  }
  for (const image of document.images) {
    const box = image.getBoundingClientRect();
    boxes.push([box.left, box.top, box.right, box.bottom]);
  }
  return boxes;
}"""


def forlion(command, *arguments):
    return main([command, *["--no-cache"] * (command != "init"), *map(str, arguments)])


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


def opened(browser, path):
    """After checking that it needs no other file, and that nothing in it overlaps or is cut off."""
    page, requests, errors = browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(path.as_uri())
    assert ([url for url in requests if not url.startswith("data:")], errors) == ([path.as_uri()], [])
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 300)")
    for width in (1200, 420):
        page.set_viewport_size({"width": width, "height": 800})
        boxes = np.array(page.evaluate(LAYOUT))
        assert 0 <= boxes[:, 0].min() < boxes[:, 2].max() <= width + 8
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        shared = np.minimum(boxes[:, None, 2:], boxes[:, 2:]) - np.maximum(boxes[:, None, :2], boxes[:, :2])
        assert (shared > 1).all(axis=2).sum() == len(boxes)
    return page


@pytest.mark.long
def test_the_flies_pilot_gives_a_run_sheet_and_a_report_that_repeats_it(tmp_path, browser, capsys):
    assert forlion("run", CONFIGS / "flies_pilot.toml", "--out", tmp_path) == 0
    assert capsys.readouterr().err == ""
    sheet = pd.read_csv(tmp_path / "runs.csv")
    assert list(sheet.columns) == ["run", "dose", "unopened", "died", "emerged"]
    np.testing.assert_allclose(sheet.groupby("dose").size(), [710, 1393, 1397], atol=5)
    np.testing.assert_allclose(np.unique(sheet["dose"]), [0, 103.5, 149.1], atol=0.3)

    page = opened(browser, tmp_path / "report.html")
    assert page.locator("img").count() == 6
    assert "is at least 99.9% efficient" in page.inner_text("body")
    for link in page.locator("a").all():
        (path := tmp_path / "again" / link.inner_text()).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(base64.b64decode(link.get_attribute("href").split(",")[1]))
    assert (
        forlion("run", tmp_path / "again/flies_pilot.toml", "--out", tmp_path / "again", "--no-report") == 0
    )
    assert (tmp_path / "again/runs.csv").read_bytes() == (tmp_path / "runs.csv").read_bytes()


@pytest.mark.long
def test_a_filled_run_sheet_is_a_pilot_and_levels_stay_text(tmp_path, browser, capsys):
    config, first, second = tmp_path / "config.toml", tmp_path / "first", tmp_path / "second"
    config.write_text(HOSTILE + "values = [-3, 0.5, 0.04]")
    assert forlion("run", config, "--out", first) == 0
    page = opened(browser, first / "report.html")
    assert page.locator("b, i, script").count() == 0
    assert {"=1+1", "<b>"} <= set(page.locator("td").all_inner_texts())

    sheet = pd.read_csv(first / "runs.csv")
    eta = -3 + 0.04 * sheet["dose"] + 0.5 * (sheet["<i>lot"] == "<b>")
    sheet.assign(response=np.random.default_rng(0).binomial(1, expit(eta))).to_csv(
        first / "runs.csv", index=False
    )
    filled = (first / "runs.csv").read_bytes()
    assert forlion("run", config, "--out", first) == 2
    assert "holds results" in capsys.readouterr().err
    config.write_text(HOSTILE + 'pilot = "first/runs.csv"')
    assert forlion("run", config, "--out", first) == 2
    assert (first / "runs.csv").read_bytes() == filled
    assert forlion("run", config, "--out", second, "--no-report") == 0
    np.testing.assert_allclose(fl.load(second / "design.json").theta, [-3, 0.5, 0.04], rtol=0.2, atol=0.5)


def test_init_writes_a_config_that_runs_and_replaces_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert forlion("init") == 0
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert forlion("run", "forlion.toml") == 0
    assert "Finding the design..." in capsys.readouterr().err
    text = re.sub(
        r"(?m)^# (\[power\]|(sigma|effects?|alpha|effort) =)", r"\1", Path("forlion.toml").read_text()
    )
    Path("forlion.toml").write_text(text)
    assert forlion("init") == 2
    assert Path("forlion.toml").read_text() == text
    assert forlion("run", "forlion.toml") == 0


def test_evaluate(tmp_path, capsys, flies):
    assert forlion("evaluate", CONFIGS / "flies.toml", CONFIGS / "data/flies_pilot.csv") == 0
    out, err = capsys.readouterr()
    assert "D-efficiency 40.5% of the best design's: it needs 2.47 times" in out
    assert "counts as one run" in err
    (tmp_path / "mine.csv").write_text("Dose;Count\n0;710\n100;1393\n140;1397\n")
    assert forlion("evaluate", CONFIGS / "flies.toml", tmp_path / "mine.csv") == 0
    assert "94.7%" in capsys.readouterr().out
    (tmp_path / "mine.csv").write_text("dose\n0\n100\n240\n")
    assert forlion("evaluate", CONFIGS / "flies.toml", tmp_path / "mine.csv") == 0
    assert "1 of the 3 runs lie outside the space" in capsys.readouterr().err
    pilot = fl.evaluate(*problems.flies()[:3], fl.read_table(CONFIGS / "data/flies_pilot.csv"), np.ones(7))
    assert fl.efficiency(pilot, flies) == pytest.approx(0.4045, abs=5e-5)


def test_resamples_that_are_left_out_are_reported(tmp_path, capsys):
    (tmp_path / "pilot.csv").write_text("dose,y,n\n0,0,10\n50,2,10\n100,7,10\n150,10,10\n")
    model = 'model = { family = "glm", link = "logit", formula = "dose" }\nfactors.dose.range = [0, 200]\n'
    pilot = 'parameters.pilot = { file = "pilot.csv", responses = "y", trials = "n", bootstrap = 200 }'
    (tmp_path / "config.toml").write_text(model + pilot)
    assert forlion("run", tmp_path / "config.toml") == 0
    assert "forlion: Of 200 resamples" in capsys.readouterr().err


@pytest.mark.slow
def test_the_report_leaves_out_guesses_at_which_the_model_is_not_defined(tmp_path):
    (tmp_path / "pilot.csv").write_text("x,y\n1,0.2\n1,1.9\n2,0.3\n2,3.4\n")  # k is about 1 standard error
    (tmp_path / "config.toml").write_text(
        'model = { family = "nonlinear", formula = "sqrt(k) * x" }\nfactors.x.range = [0, 2]\n'
        'parameters.pilot = { file = "pilot.csv", responses = "y", start = [1] }'
    )
    assert forlion("run", tmp_path / "config.toml", "--out", tmp_path / "out") == 0
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    left_out = re.search(r"Left out: (\d+) values at which the model is not defined", page)
    assert 10 < int(left_out[1]) < 35
    assert 'alt="Efficiency across draws"' in page
