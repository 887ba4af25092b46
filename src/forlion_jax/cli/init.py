"""The command `forlion init`, which writes a config to begin from."""

import shlex
from importlib.resources import files
from pathlib import Path

from ..base.errors import DesignError
from ..files.writing import write_together
from . import interrupts

NAME = "forlion.toml"


def init(path: Path) -> None:
    """Write the template config to this file or into this folder, or raise if the file exists."""
    path = path / NAME if path.is_dir() else path
    if path.exists() or path.is_symlink():
        raise DesignError(f"{path} exists, and stays as it is. Give another name.")
    interrupts.last_chance()
    write_together({path: files("forlion_jax.cli").joinpath("template.toml").read_bytes()})
    print(f"Wrote {path}. Edit it, and then: forlion run {shlex.quote(str(path))} --out out")
