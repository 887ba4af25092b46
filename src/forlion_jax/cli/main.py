"""The `forlion` command."""

import argparse
import contextlib
import io
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from ..cache import enable_compilation_cache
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
    command.add_argument("--no-cache", action="store_true", help="keep no compiled code on disk")
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A level's name may be beyond the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    if not options.no_cache:
        with contextlib.suppress(DesignError):  # without a folder to write to, it is only slower
            enable_compilation_cache()
    try:
        return 0 if run(options.config, options.out) else NOT_CONVERGED
    except DesignError as error:
        print(f"forlion: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt as interrupt:
        print(getattr(interrupt, "design", ""), end="")
        print("forlion: interrupted, and nothing was written.", file=sys.stderr)
        return INTERRUPTED
