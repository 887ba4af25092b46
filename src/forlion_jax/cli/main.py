"""The `forlion` command."""

import argparse
import atexit
import contextlib
import gc
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from ..backend.cache import enable_compilation_cache
from ..base.errors import DesignError
from . import interrupts
from .analyse import analyse
from .evaluate import evaluate_design
from .init import NAME, init
from .run import run

BAD_INPUT, NOT_CONVERGED, INTERRUPTED, BROKEN_PIPE = 2, 3, 130, 141


def _parser() -> argparse.ArgumentParser:
    """Return the parser of the commands `init`, `run`, `evaluate` and `analyse`."""
    parser = argparse.ArgumentParser(prog="forlion", description="Optimal designs for experiments.")
    parser.add_argument("--version", action="version", version=f"forlion-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    summaries = {
        "init": "write a commented config that runs",
        "run": "find the optimal design for a config, with its run sheet and a report",
        "evaluate": "score a design of your own against the best one for a config",
        "analyse": "fit a config's model to filled run sheets, and say what they show",
    }
    init_parser, run_parser, evaluate_parser, analyse_parser = (
        commands.add_parser(name, help=text, description=text) for name, text in summaries.items()
    )
    init_parser.add_argument(
        "config", type=Path, nargs="?", default=Path(NAME), metavar="CONFIG.toml", help=f"by default, {NAME}"
    )
    for command in (run_parser, evaluate_parser, analyse_parser):
        command.add_argument("config", type=Path, metavar="CONFIG.toml")
        command.add_argument("--no-cache", action="store_true", help="keep no compiled code on disk")
    run_parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="where to write design.json, design.csv, runs.csv and report.html",
    )
    run_parser.add_argument(
        "--no-report", action="store_true", help="leave out report.html, which takes most of the time"
    )
    evaluate_parser.add_argument(
        "design", type=Path, metavar="DESIGN", help="a table with a column for each factor, or a design.json"
    )
    evaluate_parser.add_argument(
        "--weights",
        metavar="COLUMN",
        help="its weights or counts; by default `weight` or `count`, or else a run a row",
    )
    analyse_parser.add_argument(
        "runs", type=Path, nargs="+", metavar="RUNS", help="a table with the results, or one for each stage"
    )
    for command, page in [(evaluate_parser, "evaluation.html"), (analyse_parser, "analysis.html")]:
        command.add_argument("--out", type=Path, metavar="DIR", help=f"where to write {page}")
        command.add_argument("--sheet", metavar="NAME", help="which sheet of a workbook")
    return parser


def _carry_out(options: argparse.Namespace) -> bool:
    """Run the chosen command, and return False if its design did not converge."""
    if options.command == "init":
        init(options.config)
        return True
    if not options.no_cache:
        with contextlib.suppress(DesignError):  # without a folder to write to, it is only slower
            enable_compilation_cache()
    if options.command == "analyse":
        analyse(options.config, options.runs, options.sheet, options.out)
        return True
    if options.command == "evaluate":
        return evaluate_design(options.config, options.design, options.weights, options.sheet, options.out)
    return run(options.config, options.out, not options.no_report)


def _status(arguments: Sequence[str] | None) -> int:
    """Carry out the command, and return its exit status unless it was interrupted or refused."""
    if arguments is None:  # the process is ours
        interrupts.watch()
        # Collecting among the libraries' objects would take a tenth of the time.
        gc.set_threshold(200_000, 100, 100)
        atexit.register(gc.freeze)
    try:
        options = _parser().parse_args(arguments)
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A level's name may be beyond the terminal's encoding.
            sys.stdout.reconfigure(errors="backslashreplace")
        converged = _carry_out(options)
        sys.stdout.flush()
    finally:
        interrupts.last_chance()  # a library may have turned Ctrl-C into another error
    return 0 if converged else NOT_CONVERGED


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on these arguments, or else on the process's own, and return its exit status."""
    try:
        return _status(arguments)
    except BrokenPipeError:  # as after `| head`. Python would flush the closed pipe again as it ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except DesignError as error:
        print(f"forlion: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("forlion: interrupted.", file=sys.stderr)
        return INTERRUPTED
