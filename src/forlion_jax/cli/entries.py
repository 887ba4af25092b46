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

# `_DOTTED` matches a run of a.b.c..., or else one word or string to pass over.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)"""
_DOTTED = re.compile(rf"(?:{_PART}[ \t]*+\.[ \t]*+)++|{_PART}")


def parsed(data: bytes, path: Path) -> tuple[str, Section]:
    """Return a config's text and its parsed TOML, or raise if it is invalid or nested too deeply."""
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
    """The folder of a config file, against which the paths in it are resolved.

    Attributes:
        sources: the bytes of each file that has been read, by its name in the config. The config comes first.
    """

    def __init__(self, config: Path) -> None:
        self._path, self.sources = config.parent, {config.name: read_bytes(config, limits.CONFIG_BYTES)}

    def file(self, what: str, name: Any) -> Path:
        """Return the path of a file that the config names, and add its bytes to `sources`."""
        instance(what, name, str, "the name of a CSV, TSV or xlsx file")
        self.sources[name] = read_bytes(self._path / name)
        return self._path / name

    def table(self, what: str, entry: Any, expected: Any = ()) -> Table:
        """Return the table that an entry names, as a file name or as `{ file = ..., sheet = ... }`.

        `expected` are the names of the columns that it should have.
        """
        keys = file_keys(what, entry)
        return Table(self.file(what, keys["file"]), expected, keys.get("sheet"))


def checked_table(where: str, entry: Any, known: Collection[str], required: Collection[str] = ()) -> Section:
    """Return a TOML table, or raise if it has a key that is not `known` or lacks one that is `required`."""
    instance(where, entry, dict, "a table")
    for key in entry:
        if key not in known:
            raise unknown(f"key in {where}:", key, known)
    if missing := [key for key in required if key not in entry]:
        raise DesignError(f"Add {listing(missing)} to {where}.")
    return entry


def file_keys(what: str, entry: Any, *others: str) -> Section:
    """Return the keys of an entry that is a file's name, or a table with `file`, `sheet` and any `others`."""
    keys = entry if isinstance(entry, dict) else {"file": entry}
    return checked_table(what, keys, ["file", "sheet", *others], ["file"])


def one_of(where: str, section: Section, keys: Collection[str]) -> str:
    """Return the one of `keys` that a table has, or raise unless it has exactly one."""
    present = [key for key in keys if key in section]
    if len(present) != 1:
        raise DesignError(f"Give exactly one of {listing(keys)} in {where}.")
    return present[0]


def pair(what: str, entry: Any, meaning: str) -> tuple[float, float]:
    """Return an entry's two numbers, or raise with their `meaning` if it is anything else."""
    if not isinstance(entry, list) or len(entry) != 2:
        raise DesignError(f"{what} must be two numbers, {meaning}, not {entry!r}.")
    return number(what, entry[0]), number(what, entry[1])
