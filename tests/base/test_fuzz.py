"""Whatever a parser is given, it gives a result or a DesignError."""

import contextlib
import copy
import io
import json
import tomllib
import warnings
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import forlion_jax as fl
from forlion_jax.cli.config import read_config
from forlion_jax.cli.run import check_before_solving

SPACE = fl.Space(
    {
        "a": fl.Continuous(1, 2),
        "b": fl.Discrete([1, 2]),
        "lot": fl.Discrete(["x", "y"]),
        "c d": fl.Discrete([3]),
    }
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@contextlib.contextmanager
def result_or_refusal():
    with contextlib.suppress(fl.DesignError), warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        yield


def spliced(text, noise):
    """`text` with a few stretches replaced."""

    def splice(edits):
        result = text
        for start, length, piece in edits:
            result = result[:start] + piece + result[start + length :]
        return result

    return st.lists(st.tuples(st.integers(0, len(text)), st.integers(0, 6), noise), max_size=3).map(splice)


ATOMS = [
    "a",
    "b",
    "lot",
    "`c d`",
    "K",
    "mean",
    "pi",
    "0",
    "1",
    "2",
    "-1",
    ".5",
    "1e999",
    "'x'",
    "Q('a')",
    ".",
]
SIGNS = ["+", "-", "*", "/", ":", "**", "^", "==", "<=", ">=", "<", ",", "~", "|", " %in% ", " if ", "@"]
CALLS = ["", "-", "I", "C", "Q", "log", "np.exp", "maximum", "power", "a.b", "__import__", "not "]
trees = st.recursive(
    st.sampled_from(ATOMS),
    lambda part: (
        st.tuples(part, st.sampled_from(SIGNS[:7]) | st.sampled_from(SIGNS), part).map("".join)
        | st.builds("{}({})".format, st.sampled_from(CALLS), part)
    ),
    max_leaves=8,
)
marks = st.sampled_from([*ATOMS, *SIGNS, *"()[]{}`'\"\\\n\0#%;"]) | st.text(max_size=3)
formulas = trees | trees.flatmap(lambda text: spliced(text, marks)) | st.lists(marks, max_size=8).map("".join)


@given(formulas)
def test_wilkinson_formulas(text):
    with result_or_refusal():
        model = fl.GLM.from_formula(text, SPACE)
        assert jax.eval_shape(model.hfunc, np.ones(4)).shape == (len(model.parameters),)
    with result_or_refusal():
        model = fl.MLM.from_formula(["1", text], SPACE, "baseline", common=text)
        assert jax.eval_shape(model.hfunc, np.ones(4)).shape == (2, len(model.parameters))


@given(formulas)
def test_expressions(text):
    with result_or_refusal():
        model = fl.Nonlinear.from_formula(f"K * a + {text}", SPACE, variance=text)
        for function in (model.mean, model.variance):
            assert jax.eval_shape(function, np.ones(4), np.ones(len(model.parameters))).shape == (1,)
    with result_or_refusal():
        assert fl.Space(SPACE.factors, constraints=[text]).constraints == (text,)
    with result_or_refusal():
        assert fl.COptimality(text).target == text


cells = st.sampled_from(
    ["", " ", "a", "b", "1", "0", "1,5", "2.5", "1.000", "-1e999", "TRUE", "'=1", '"', "007"]
)
grids = st.builds(
    lambda rows, delimiter, end, encoding: end.join(map(delimiter.join, rows)).encode(encoding, "replace"),
    st.lists(st.lists(cells | st.text(max_size=2), max_size=4), max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)


def workbook():
    out = io.BytesIO()
    pd.DataFrame({"a": [1.5, 2], "b": ["x", None], "c": [True, pd.Timestamp(2020, 1, 1)]}).to_excel(out)
    return out.getvalue()


BOOK = zipfile.ZipFile(io.BytesIO(workbook()))
SHEET = "xl/worksheets/sheet1.xml"


def with_sheet(xml):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name in BOOK.namelist():
            archive.writestr(name, xml if name == SHEET else BOOK.read(name))
    return out.getvalue()


books = spliced(BOOK.read(SHEET), st.sampled_from([b"", b"9", b"X", b"e", b"<", b"-"])).map(with_sheet)


@given(grids | books | st.binary(max_size=40) | spliced(workbook(), st.binary(max_size=3)))
def test_tables(folder, data):
    (path := folder / "table").write_bytes(data)
    with result_or_refusal():
        table = fl.read_table(path)
        assert len(table)
        fl.Space.from_table(table)


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 2)):
            yield from places(value[key], (*path, key))


WORDS = ["", "a", "dose", "D", "I", "exact", "mlm", "nonlinear", "bayes", "norm", "pilot.csv", ".", "\0"]
KEYS = ["file", "sheet", "range", "levels", "step", "c", "I", "Ds", "normal", "uniform", "dose", "values"]
scalars = st.sampled_from([*WORDS, 0, 1, -1, 2, 0.5, 1e308, 1e-320, 10**400, np.nan, np.inf, True, None])
values = st.recursive(
    scalars,
    lambda part: st.lists(part, max_size=3) | st.dictionaries(st.sampled_from(KEYS), part, max_size=2),
    max_leaves=4,
)


@st.composite
def altered(draw, documents):
    """One of `documents`, with an entry or two replaced or removed."""
    document = copy.deepcopy(documents[draw(st.integers(0, len(documents) - 1))])
    for _ in range(draw(st.integers(1, 2))):
        *path, last = draw(st.sampled_from(list(places(document))[1:]))
        parent = document
        for key in path:
            parent = parent[key]
        if draw(st.integers(0, 5)):
            parent[last] = draw(values)
        else:
            del parent[last]
    return document


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return "1979-05-27" if value is None else repr(value) if isinstance(value, float) else json.dumps(value)


FACTORS = "factors = { dose = { range = [0, 9], step = 0.5 }, lot = { levels = ['a', 'b'] } }\n"
CONFIGS = [
    FACTORS
    + """
space = { allowed = [["a"], ["b"]], constraints = ["dose <= 8"], mixture = [] }
model = { family = "glm", link = "logit", formula = "dose + lot" }
parameters.pilot = { file = "pilot.csv", responses = ["y"], trials = "n", bootstrap = 10, start = [0, 0, 0] }
design = { runs = 9, existing = "pilot.csv", min_gap = { dose = 1 }, max_replicates = 3, method = "forlion" }
""",
    FACTORS
    + """
model = { family = "nonlinear", formula = "V * dose / (K + dose)", variance = "1 + mean", quasi = true }
parameters.prior = { V = { normal = [1, 0.1] }, K = { uniform = [1, 2] } }
design = { criterion = { I = { dose = { range = [0, 1] } } }, start = { file = "pilot.csv", counts = "n" } }
""",
    """
space = { table = "pilot.csv", capacity = "n" }
model = { family = "mlm", link = "adjacent", formula = ["1", "1"], common = "dose" }
parameters.values = [0, 1, 1]
design = { runs = 4, criterion = { c = [0, 0, 1] }, robust = "bayes", simplify = 0.9, seed = 1, tol = 1e-3 }
""",
]


def read(folder, text):
    (folder / "pilot.csv").write_text("dose,lot,y,n\n1,a,1,4\n5,b,2,4\n8,a,3,4\n")
    (folder / "config.toml").write_bytes(text.encode(errors="surrogatepass"))
    check_before_solving(config := read_config(folder / "config.toml"), folder / "out")
    return config


@pytest.mark.parametrize("text", CONFIGS, ids=["pilot", "prior", "table"])
def test_the_configs_are_sound_until_altered(folder, text):
    assert "dose" in read(folder, text).space.names


@given(
    altered(list(map(tomllib.loads, CONFIGS))).map(
        lambda document: "\n".join(f"{key} = {toml(value)}" for key, value in document.items())
    )
    | st.sampled_from(CONFIGS).flatmap(lambda text: spliced(text, marks))
)
def test_configs(folder, text):
    with result_or_refusal():
        assert read(folder, text).aims[0].model.parameters


SAVED = [path.read_text() for path in sorted((Path(__file__).parents[1] / "data").glob("format_*/*.json"))]


@given(
    altered(list(map(json.loads, SAVED))).map(json.dumps)
    | st.sampled_from(SAVED).flatmap(lambda text: spliced(text, marks))
)
def test_saved_designs(folder, text):
    (path := folder / "design.json").write_bytes(text.encode(errors="surrogatepass"))
    with result_or_refusal():
        design = fl.load(path)
        assert design._repr_html_().count("<tr>") == len(design.to_frame()) + 1
        design.save(path)
        assert str(fl.load(path)) == str(design)
