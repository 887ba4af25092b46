"""The `forlion` command."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from ..errors import DesignError
from .run import run

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="forlion", description="Optimal designs for experiments.")
    parser.add_argument("--version", action="version", version=f"forlion-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "find the optimal design for a config, and its run sheet"
    command = commands.add_parser("run", help=summary, description=summary)
    command.add_argument("config", type=Path, metavar="CONFIG.toml")
    command.add_argument(
        "--out", type=Path, metavar="DIR", help="where to write design.json, design.csv and runs.csv"
    )
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(
            errors="backslashreplace"
        )  # a level's name may be beyond the terminal's encoding
    try:
        return 0 if run(options.config, options.out) else NOT_CONVERGED
    except DesignError as error:
        print(f"forlion: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt as interrupt:
        print(getattr(interrupt, "design", ""), end="")
        print("forlion: interrupted, and nothing was written.", file=sys.stderr)
        return INTERRUPTED
