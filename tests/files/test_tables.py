"""Tables as people save them."""

import io
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import problems
import pytest

import forlion_jax as fl

PILOT = Path(__file__).parents[2] / "configs" / "data" / "flies_pilot.csv"
TEXT, STAGES = PILOT.read_text(), ["unopened", "died", "emerged"]
HEADER, *ROWS = TEXT.splitlines()
CELLS = [HEADER.split(","), *([int(cell) for cell in row.split(",")] for row in ROWS)]


def workbook(**sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def decimals(mark, delimiter):
    return re.sub(r"(?m)^(\d+)", rf"\1{mark}0", TEXT.replace(",", delimiter))


SAVED_AS = {
    "marked": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-le"),
    "windows-1252 with a title": ("Mouches irradiées, 1995\n\n" + TEXT).encode("cp1252"),
    "a title that is a name": "dose\n" + TEXT,
    "decimal commas": "sep=;\n" + decimals(",", ";"),
    "decimal commas and tabs": decimals(",", "\t"),
    "points among semicolons": decimals(".", ";"),
    "case and padding": TEXT.replace(HEADER, ' Dose , "UNOPENED" ,Died,emerged\xa0'),
    "empty rows": TEXT.replace("\n", "\n,,,\n\n"),
    "empty columns": TEXT.replace("\n", ",,\n"),
    "old line ends": TEXT.replace("\n", "\r"),
    "write.csv": "\n".join(f'"{i or ""}",{row}' for i, row in enumerate([HEADER, *ROWS])),
    "write.table": "\n".join([HEADER, *(f'"{i}",{row}' for i, row in enumerate(ROWS, 1))]),
    "spaces": TEXT.replace(",", "   "),
    "write.table with spaces": "\n".join(
        [
            '"' + HEADER.replace(",", '" "') + '"',
            *(f'"{i}" {row.replace(",", " ")}' for i, row in enumerate(ROWS, 1)),
        ]
    ),
    "spaces and decimal commas": decimals(",", " "),
    "full-width digits": TEXT.translate({ord(digit): ord(digit) + 0xFEE0 for digit in "0123456789"}),
    "dashes for units": "\n".join([HEADER, "furlongs,-,-,-", *ROWS]),
    "notes": "\n".join([HEADER + ",note", ROWS[0] + ',"wet, and\nlate"', *ROWS[1:]]),
    "shuffled": "\n".join(",".join(row.split(",")[::-1]) for row in [HEADER, *ROWS[::-1]]),
    "xlsx": workbook(data=CELLS),
    "xlsx with a margin": workbook(data=[["Flies"], [], *([None, *row] for row in CELLS)]),
    "xlsx with text for numbers": workbook(data=[list(map(str, row)) for row in CELLS]),
}


def fit(path, **options):
    return fl.fit(*problems.flies()[:2], path, STAGES, **options)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return save


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_same_draws(saved, form):
    path = saved(SAVED_AS[form])
    np.testing.assert_array_equal(fit(path).bootstrap(8).matrix, fit(pd.read_csv(PILOT)).bootstrap(8).matrix)
    table = fl.read_table(path).rename(columns=str.lower).sort_values("dose")
    assert table[CELLS[0]].to_numpy().tolist() == CELLS[1:]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("100,", "NA,"), "row 3, column 'dose', holds 'NA'"),
        (TEXT.replace("100,", ","), "row 3, column 'dose', is empty"),
        (TEXT.replace("100,", "100,5,"), "row 3, column 5, holds '382' and has no header"),
        (TEXT.replace("382", '"1,382"'), "row 3, column 'emerged', holds '1,382'"),
        (TEXT.replace(",", ";").replace("382", "1.382"), "row 3, column 'emerged', holds '1.382'"),
        (decimals(",", ";").replace("120,0", "120.5"), "row 4, column 'dose', holds '120.5'"),
        (TEXT.replace("94", '"94'), "quotation mark that is never closed"),
        (TEXT.replace("emerged", "died"), "2 columns named 'died'"),
        (TEXT.replace("dose", "doses"), "no column 'dose'.*Is it 'doses'"),
        ("\n".join(ROWS), "has no header"),
        (HEADER, "only a header"),
        ("\n", "is empty"),
        (b"\x89PNG\0\x81", "not a text file"),
        (workbook(data=CELLS)[:200], "damaged"),
        (
            workbook(data=[*CELLS, [pd.Timestamp("2020-05-01"), 1, 1, 1]]),
            "row 9, column 'dose', holds '2020-05",
        ),
        (workbook(data=[*CELLS, ["#DIV/0!"] * 4]), "row 9, column 'dose', holds '#DIV/0!'"),
        (workbook(old=CELLS, new=CELLS), "sheets 'old', 'new'"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_doubt_is_located(saved, content, message):
    with pytest.raises(fl.DesignError, match=message):
        fit(saved(content))


@pytest.mark.parametrize("marker", [".", "NA", "NaN", "n/a"])
def test_a_marker_is_a_missing_number_and_may_be_a_level(saved, marker):
    table = fl.read_table(saved(f"x,region\n{marker},EU\n{marker},{marker}\n2.5,EU\n"))
    np.testing.assert_array_equal(table.x, [np.nan, np.nan, 2.5])
    assert table.region.tolist() == ["EU", marker, "EU"]


@pytest.mark.parametrize("cells", [["10 mg", "20 mg"], ["Lot 1", "Lot 2"], ["low dose", "high heat"]])
def test_one_column_of_phrases_is_not_divided_at_its_spaces(saved, cells):
    assert fl.read_table(saved("\n".join(["the level", *cells]))).to_dict("list") == {"the level": cells}


def test_a_dash_for_no_unit_beside_a_level_that_is_a_dash(saved):
    table = fl.read_table(saved("dose,gene,y\nmg,-,g\n1,-,2\n2,+,3\n3,-,7\n"))
    assert table.to_dict("list") == {"dose": [1, 2, 3], "gene": ["-", "+", "-"], "y": [2, 3, 7]}


@pytest.mark.parametrize("ending", [".csv", ".xlsx"])
def test_text_that_looks_like_an_escape_or_a_number_comes_back(tmp_path, ending):
    levels = ["_x000D_", "a\rb", "_x005F_x000D_", "_x0041_", "\uff11"]
    fl.write_table(pd.DataFrame({"level": levels, "n": 1}), path := tmp_path / f"table{ending}")
    assert fl.read_table(path).level.tolist() == levels


@pytest.mark.parametrize(("decimal", "sep"), [(".", ","), (",", ";")])
def test_a_long_table_is_read_as_pandas_reads_it(tmp_path, decimal, sep):
    rng = np.random.default_rng(0)
    values = np.column_stack(
        [rng.integers(0, 2, (3000, 2)), rng.normal(size=(3000, 2)), rng.normal(size=3000).round(3)]
    )
    frame = pd.DataFrame(values).add_prefix("x").mask(rng.random(values.shape) < 0.01)
    frame.to_csv(path := tmp_path / "table.csv", index=False, decimal=decimal, sep=sep)
    pd.testing.assert_frame_equal(fl.read_table(path), frame, check_exact=True)


def test_one_column_with_decimal_commas(saved):
    assert fl.read_table(saved("dose\n1,5\n2,5\n3\n"))["dose"].tolist() == [1.5, 2.5, 3]
    assert fl.read_table(saved('"dose"\n"1",5\n"2",7\n'))["dose"].tolist() == [5, 7]


def test_the_sheet_with_the_data_is_found_or_named(saved):
    assert fit(saved(workbook(notes=[["who", "when"], ["me", 1]], data=CELLS))).units == 3500
    assert fit(saved(workbook(old=CELLS[:-1], new=CELLS)), sheet="old").units == 3000


@pytest.mark.parametrize("ending", [".csv", ".tsv", ".xlsx"])
def test_text_stays_text_and_reads_back(tmp_path, ending):
    levels = ["=1+1", "<b>", "@x", "-a", "'=2", 'µg; 5, "ml"', "NA"]
    table, path = pd.DataFrame({"=name": levels, "x": -np.arange(7) / 8}), tmp_path / f"table{ending}"
    fl.write_table(table, path)
    assert fl.read_table(path).to_dict("list") == table.to_dict("list")
    if ending == ".xlsx":
        assert {cell.data_type for cell in openpyxl.load_workbook(path).active["A"]} == {"s"}
    else:
        assert not re.search(r'(?m)^"?[=@+-]', path.read_text(encoding="utf-8"))
