"""A config's text, the shapes of its entries, and the files that it names."""

import math
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..base import limits
from ..base.checks import instance, number
from ..base.errors import DesignError, listing, unknown
from ..files.sheets import decoded
from ..files.table import Table
from ..files.writing import read_bytes

Section = dict[str, Any]

# A run of a.b.c..., or else one word or string to pass over.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)"""
_DOTTED = re.compile(rf"(?:{_PART}[ \t]*+\.[ \t]*+)++|{_PART}")


def parsed(data: bytes, path: Path) -> tuple[str, Section]:
    """The text, and what it holds."""
    text = decoded(data, path)
    for key in _DOTTED.findall(text):  # tomllib's memory grows with the square of a key's parts
        limits.DEPTH.check(f"A key in {path}", key.count(".") and len(re.findall(_PART, key)))
    try:
        document = tomllib.loads(text)
    except RecursionError:
        limits.DEPTH.check(str(path), math.inf)
    except ValueError as error:
        raise DesignError(f"{path} is not valid TOML: {error}. Correct that line.") from None
    return text, document


class Folder:
    """The config's, which its paths are relative to."""

    def __init__(self, config: Path) -> None:
        self._path, self.sources = config.parent, {config.name: read_bytes(config, limits.CONFIG_BYTES)}

    def file(self, what: str, given: Any) -> Path:
        instance(what, given, str, "the name of a CSV, TSV or xlsx file")
        self.sources[given] = read_bytes(self._path / given)
        return self._path / given

    def table(self, what: str, given: Any, expected: Any = ()) -> Table:
        entry = (
            checked_table(what, given, ["file", "sheet"], ["file"])
            if isinstance(given, dict)
            else {"file": given}
        )
        return Table(self.file(what, entry["file"]), expected, entry.get("sheet"))


def checked_table(where: str, given: Any, known: Collection[str], required: Collection[str] = ()) -> Section:
    instance(where, given, dict, "a table")
    for key in given:
        if key not in known:
            raise unknown(f"key in {where}:", key, known)
    if missing := [key for key in required if key not in given]:
        raise DesignError(f"Add {listing(missing)} to {where}.")
    return given


def one_of(where: str, given: Section, keys: Collection[str]) -> str:
    present = [key for key in keys if key in given]
    if len(present) != 1:
        raise DesignError(f"Give exactly one of {listing(keys)} in {where}.")
    return present[0]


def pair(what: str, given: Any, meaning: str) -> tuple[float, float]:
    if not isinstance(given, list) or len(given) != 2:
        raise DesignError(f"{what} must be two numbers, {meaning}, not {given!r}.")
    return number(what, given[0]), number(what, given[1])
