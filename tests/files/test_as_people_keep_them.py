"""Summaries, units, footnotes and numbers in tables. Each must read as it was meant, or get a message."""

import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import forlion_jax as fl

SPACE = fl.Space({"dose": fl.Continuous(0, 2000)})
LINE = fl.GLM.from_formula("dose", SPACE, "identity")
HEADER, DOSES, YS = ["run", "dose", "y"], [400, 700, 1000, 1300, 1600], [61, 66, 69, 76, 78]
BODY = [list(row) for row in zip(range(1, 6), DOSES, YS, strict=True)]
SLOPE = 44 / 3000

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def saved(tmp_path):
    def save(rows, form=",", change=lambda sheet: None):
        if form == "frame":
            return pd.DataFrame(rows[1:], columns=rows[0])
        if form == "xlsx":
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append([None if cell == "" else cell for cell in row])
            change(book.active)
            book.save(tmp_path / "table")
        else:
            (tmp_path / "table").write_text("".join(form.join(map(str, r)) + "\n" for r in rows), "utf-8")
        return tmp_path / "table"

    return save


def fit(data):
    return fl.fit(LINE, SPACE, data, "y")


def assert_as_meant(data):
    found = fit(data)
    assert (found.units, found.theta[1]) == (5, pytest.approx(SLOPE))


def named(rows):
    return [[f"S{row[0]}", *row[1:]] for row in rows]


SUMMARIES = {
    **{
        label: [*BODY, [label, 5000, 350]]
        for label in ("Total", "Sum", "Subtotal", "TOTAL:", "Summe", "合計")
    },
    "average": [*BODY, ["Average", 1000, 70]],
    "deviation": [*BODY, ["Std dev", 474.34, 7.04]],
    "range": [*BODY, ["Range", 1200, 17]],
    "out of date": [*BODY, ["Total", 4000, 272]],
    "one column": [*BODY, ["Total", "", 350]],
    "among the doses": [*BODY, ["", "Total", 350]],
    "several": [*BODY, [], ["Mean", 1000, 70], ["SD", 474.3, 7.0], ["Min", 400, 61], ["Max", 1600, 78]],
    "subtotals": [
        *BODY[:3],
        ["Day 1 total", 2100, 196],
        *BODY[3:],
        ["Day 2 total", 2900, 154],
        ["", 5000, 350],
    ],
    "on top": [["Total", 5000, 350], *BODY],
    "among names": [*named(BODY), ["Average", 1000, 70]],
    "an unknown word": [*BODY, ["Yhteensä", 5000, 350]],
    "sums without a label": [*BODY, ["", 5000, 350]],
    "means without a label": [*BODY, ["", 1000, 70]],
    "sums midway": [*BODY[:3], ["", 2100, 196], *BODY[3:]],
}


@pytest.mark.parametrize("form", [",", "xlsx", "frame"])
@pytest.mark.parametrize("name", SUMMARIES)
def test_a_summary_row_is_left_out(saved, name, form):
    with pytest.warns(UserWarning, match="is a summary and not data"):
        assert_as_meant(saved([HEADER, *(row for row in SUMMARIES[name] if row or form != "frame")], form))


def test_a_label_may_be_in_any_column(saved):
    notes = [[*HEADER, "note"], *([*row, ""] for row in BODY), ["", 5000, 350, "total"]]
    margin = [["", *HEADER], *(["", *row] for row in BODY), ["Total", "", 5000, 350]]
    indexed = pd.DataFrame([*BODY, [15, 5000, 350]], [*"abcde", "Total"], HEADER)
    for data in (lambda: saved(notes), lambda: saved(margin), lambda: indexed):
        with pytest.warns(UserWarning, match="is a summary"):
            assert_as_meant(data())


@pytest.mark.parametrize(
    "rows",
    [
        [HEADER[1:], *(row[1:] for row in BODY), [5000, 350]],
        [HEADER[1:], *(row[1:] for row in BODY), [1000, 70]],
        [HEADER[1:], *(row[1:] for row in BODY), [474.34, 7.04]],
        [HEADER, *BODY, [6, 5000, 350]],
        [HEADER, *named(BODY), ["Total", 4000, 272]],
        [HEADER, *named(BODY), ["Average", 900, 68]],
    ],
)
def test_a_row_that_may_be_a_summary_is_refused(saved, rows):
    with pytest.raises(fl.DesignError, match=r"row 7, looks like a summary"):
        fit(saved(rows))


def test_data_that_only_resembles_a_summary_is_fitted(saved):
    centre = [HEADER, *BODY, [6, 1000, 70]]
    replicate = [HEADER[1:], *(row[1:] for row in BODY), [1000, 71]]
    people = [
        [*HEADER, "by"],
        *([*row, who] for row, who in zip(centre[1:], ["Al"] * 5 + ["Max"], strict=True)),
    ]
    people[-1][2] = 72
    assert [fit(saved(rows)).units for rows in (centre, replicate, people)] == [6, 6, 6]
    grades = {"grade": ["Poor", "Good", "Great", "Average"], "y": [1, 3, 5, 3]}
    space = fl.Space({"grade": fl.Discrete(grades["grade"])})
    twice = pd.concat([pd.DataFrame(grades)] * 2).assign(y=lambda frame: frame.y + np.arange(8) // 4)
    assert fl.fit(fl.GLM.from_formula("grade", space, "identity"), space, twice, "y").units == 8
    square = [["a", "b"], [-1, -1], [1, -1], [-1, 1], [1, 1], [0, 0]]
    assert len(fl.read_table(saved(square))) == 5


@pytest.mark.parametrize(
    "rows",
    [
        [["supplier", "catalyst"], *([f"Source {s}", c] for s in "AB" for c in ("Pd", "Pt"))],
        [["site", "y"], ["north", 1.5], ["south", 2.5], ["lower field by river", ""]],
        [["dose", "y"], [10, 1.2], [20, 2.9], [30, ""], [40, 5.5]],
        [["x", "y"], [1, 1.125], [2, 2.375], [3, 150]],
    ],
)
def test_no_row_of_data_is_lost(saved, rows):
    assert len(fl.read_table(saved(rows))) == len(rows) - 1


@pytest.mark.parametrize(
    ("rows", "form"),
    [
        ([["id", "a", "b"], ["s1", "ND", "ND"], ["s2", 3.5, 2], ["s3", 4.1, 7]], ","),
        ([["id", "a"], ["s1", "-"], ["s2", 3.5], ["s3", 4.1]], ","),
        ([["y", "plot"], ["1,250", 1.1], ["2,375", 1.2]], ";"),
    ],
)
def test_a_doubtful_first_row_gets_a_message(saved, rows, form):
    with pytest.raises(fl.DesignError, match="row 2, column"):
        fl.read_table(saved(rows, form))


AROUND_THE_DATA = {
    "units": [HEADER, ["#", "mg", "g/L"], *BODY],
    "units in brackets": [HEADER, ["[-]", "[µg/kg bw]", "(score)"], *BODY],
    "one unit": [HEADER, ["", "°C", ""], *BODY],
    "groups above": [["", "Factors", "Responses"], HEADER, *BODY],
    "a group over two": [["run", "Measured", ""], ["", "dose", "y"], *BODY],
    "names in two rows": [["run", "dose", "Result"], ["", "", "y"], *BODY],
    "groups and units": [["Trial 4"], ["run", "Measured", ""], ["", "dose", "y"], ["", "mg", "%"], *BODY],
    "a footnote": [HEADER, *BODY, ["* run 3 was repeated"]],
    "a source": [HEADER, *BODY, [], ["Source: lab book", " 2024", " p. 12"]],
    "notes": [HEADER, *BODY, [], ["Notes"], ["The balance drifted on the second day"]],
    "a remark": [HEADER, *BODY, ["", "measured by hand"]],
}


@pytest.mark.parametrize("form", [",", ";", "xlsx"])
@pytest.mark.parametrize("name", AROUND_THE_DATA)
def test_what_stands_around_the_data_is_passed_over(saved, name, form):
    assert_as_meant(path := saved(AROUND_THE_DATA[name], form))
    table = fl.read_table(path)
    assert table.to_numpy().tolist() == BODY
    assert list(table)[:2] == HEADER[:2]


def test_merged_cells_of_a_workbook(saved):
    def merge(sheet):
        sheet.merge_cells("A1:A2")
        sheet.merge_cells("B1:C1")

    assert list(fl.read_table(saved(AROUND_THE_DATA["a group over two"], "xlsx", merge))) == HEADER


@pytest.mark.parametrize("row", [[1, "NA", "NA"], ["", "n/a", ""]])
@pytest.mark.parametrize("last", [False, True])
def test_a_run_with_no_result_is_no_unit_and_no_footnote(saved, row, last):
    with pytest.warns(UserWarning, match="is empty"):
        fit(saved([HEADER, *BODY, row] if last else [HEADER, row, *BODY]))


@pytest.mark.parametrize("row", [[1, "4OO", "6l"], [1, "NA", 61]])
@pytest.mark.parametrize("last", [False, True])
def test_a_row_of_slips_is_no_unit_and_no_footnote(saved, row, last):
    with pytest.raises(fl.DesignError, match=r"column 'dose', holds"):
        fit(saved([HEADER, *BODY, row] if last else [HEADER, row, *BODY]))


def with_thousands(mark, ys=YS, quote=""):
    doses = [quote + f"{dose:,}".replace(",", mark) + quote for dose in DOSES]
    return [HEADER, *zip(range(1, 6), doses, ys, strict=True)]


@pytest.mark.parametrize(
    ("form", "mark", "ys"),
    [(form, mark, YS) for form in ("\t", ";", "xlsx", "frame") for mark in ".,"]
    + [(",", ".", YS), ("\t", ".", [f"{y}.5" for y in YS]), (";", ",", [f"{y},5" for y in YS])],
)
def test_a_thousands_separator_is_never_guessed(saved, form, mark, ys):
    with pytest.raises(fl.DesignError, match=r"holds '1[.,]000'. That may be 1 or 1000"):
        fit(saved(with_thousands(mark, ys), form))


@pytest.mark.parametrize(
    ("form", "rows"),
    [
        (",", with_thousands(",", [f"{y}.0" for y in YS], '"')),
        (";", with_thousands(".", [f"{y},0" for y in YS])),
        (";", with_thousands("\u202f")),
        ("\t", with_thousands("'")),
    ],
)
def test_a_separator_that_the_file_makes_plain_is_read(saved, form, rows):
    assert_as_meant(saved(rows, form))


def test_long_numbers_and_three_decimals(saved):
    assert fl.read_table(saved([["n", "x"], ['"1,200,000"', 1], ['"3,400.5"', 2]])).n.tolist() == [
        1.2e6,
        3400.5,
    ]
    assert fl.read_table(saved([["x", "y"], [1.125, 2], [2.375, 4]])).x.tolist() == [1.125, 2.375]


def test_percentages(saved):
    rows = [HEADER, *([run, dose, f"{y}%"] for run, dose, y in BODY)]
    with pytest.warns(UserWarning, match=r"'61%', which is read as 0\.61"):
        assert fit(saved(rows)).theta[1] == pytest.approx(SLOPE / 100)
    assert fl.read_table(saved([["run", "dose", "yield (%)"], *rows[1:]])).iloc[:, 2].tolist() == YS
    with pytest.raises(fl.DesignError, match="Other cells there are percentages"):
        fit(saved([*rows[:-1], BODY[-1]]))


@pytest.mark.parametrize(("top", "slope"), [(20, 100 * SLOPE), (0.2, 10_000 * SLOPE), (2, 10_000 * SLOPE)])
def test_a_factors_range_gives_its_percentages_their_scale(saved, top, slope):
    def shown_as_percent(sheet):
        for cell in sheet["B"][1:]:
            cell.number_format = "0%"

    space = fl.Space({"dose": fl.Continuous(0, top)})
    for form, dose in ((",", lambda d: f"{d // 100}%"), ("xlsx", lambda d: d / 10_000)):
        path = saved([HEADER, *([run, dose(d), y] for run, d, y in BODY)], form, shown_as_percent)
        assert fl.fit(fl.GLM.from_formula("dose", space, "identity"), space, path, "y").theta[
            1
        ] == pytest.approx(slope)


def test_a_level_in_two_cases_is_one(saved):
    results = ["fail", "Pass", "FAIL", "PASS", "Pass"]
    path, model = (
        saved([["dose", "y"], *zip(DOSES, results, strict=True)]),
        fl.GLM.from_formula("dose", SPACE),
    )
    expected = fl.fit(model, SPACE, {"dose": DOSES, "y": [0, 1, 0, 1, 1]}, "y").theta
    np.testing.assert_allclose(fl.fit(model, SPACE, path, "y").theta, expected)
    with pytest.warns(UserWarning, match="which is read as"):
        assert fl.read_table(path).y.tolist() == ["fail", "Pass", "fail", "Pass", "Pass"]


def test_a_formula_without_a_saved_value_is_named(saved):
    path = saved([HEADER, *([run, dose, f"=B{run + 1}/10"] for run, dose, _ in BODY)], "xlsx")
    message = r"row 2, column 'y', holds '=B2/10'. That is a formula, and the file has no saved value"
    with pytest.raises(fl.DesignError, match=message):
        fit(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(zeros := io.BytesIO(), "w") as new:
        for name in old.namelist():  # as programs do that leave the computing to Excel
            new.writestr(name, old.read(name).replace(b"<v />", b"<v>0</v>").replace(b"<v></v>", b"<v>0</v>"))
    path.write_bytes(zeros.getvalue())
    assert openpyxl.load_workbook(zeros, data_only=True).active["C2"].value == 0
    with pytest.raises(fl.DesignError, match=message):
        fit(path)


AWKWARD = [
    "a\r=1+1",
    "a\r\nb",
    "+1",
    "-1",
    "007",
    "1,5",
    "61%",
    "inf",
    "True",
    " a",
    "b ",
    "'1",
    "''",
    "1.125",
]


@pytest.mark.parametrize("ending", [".csv", ".tsv", ".xlsx"])
def test_what_is_written_comes_back(tmp_path, ending):
    columns = [AWKWARD, ["+1", "-1"], ["1", "2"], [np.inf, -np.inf, 0.1 + 0.2], [1.125, 2.375], [True, False]]
    for column in [*columns, [np.inf], ["Total", "Partial"], ["kg", "g"]]:
        for table in (pd.DataFrame({"a": column}), pd.DataFrame({"a": column, "2": range(len(column))})):
            fl.write_table(table, tmp_path / f"table{ending}")
            pd.testing.assert_frame_equal(fl.read_table(tmp_path / f"table{ending}"), table, check_exact=True)


LEVELS = st.text("ab1.,;+-=%'\" \t\r\n", min_size=1, max_size=5).filter(str.strip)


@pytest.mark.parametrize("ending", [".csv", ".tsv", ".xlsx"])
@settings(max_examples=60)
@given(st.lists(st.tuples(LEVELS, st.floats(allow_nan=False)), min_size=1, max_size=5))
def test_any_levels_and_numbers_come_back(tmp_path, ending, rows):
    table = pd.DataFrame(rows, columns=["level", "x"])
    fl.write_table(table, tmp_path / f"table{ending}")
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = fl.read_table(tmp_path / f"table{ending}")
    assert found.x.tolist() == table.x.tolist()
    assert found.level.tolist() == table.level.tolist() or "which is read as" in str(caught[0].message)
