"""Running a measurement in a process of its own, and printing tables."""

import compileall
import contextlib
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

HERE = Path(__file__).parent


class Run(NamedTuple):
    lines: list[str]
    first_line_seconds: float
    megabytes: float


def run(*command):
    """With no compilation cache. The clock starts before the process does."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    began = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, text=True, env=environment
    ) as child:
        lines = [child.stdout.readline()]
        seconds = time.perf_counter() - began
        lines += child.stdout.readlines()
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    return Run(lines, seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def in_new_process(module, function, *arguments):
    """`function`'s result, which goes through JSON, and the run."""
    script = (
        f"import json, sys; sys.path.insert(0, {str(HERE)!r}); import {module}; "
        f"print(json.dumps({module}.{function}(*{arguments!r})))"
    )
    done = run(sys.executable, "-c", script)
    return json.loads(done.lines[-1]), done


def on(source, module, function, *arguments):
    """Do as `in_new_process`, with the package in the folder `source`."""
    with mock.patch.dict(os.environ, PYTHONPATH=str(source)):
        return in_new_process(module, function, *arguments)


@contextlib.contextmanager
def sources_with(commit):
    """Give a list of this tree's source and any commit's, each compiled as an installation would be."""
    with tempfile.TemporaryDirectory() as folder:
        sources = [HERE.parent / "src"]
        if commit:
            archive = Path(folder, "source.tar")
            subprocess.run(["git", "archive", "-o", archive, commit, "src"], check=True, cwd=HERE.parent)
            with tarfile.open(archive) as files:
                files.extractall(folder, filter="data")
            sources.append(Path(folder, "src"))
        for source in sources:
            compileall.compile_dir(source, quiet=1)
        yield sources


def timed(function, *arguments, **options):
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def figure(value):
    """Three digits, with no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def times_header(name, sources):
    header(name, "Time, s", *["That commit's, s", "Times as fast"] * (len(sources) > 1))


def times_row(case, times):
    """Print this tree's time, and then any other commit's with the ratio."""
    row(case, *map(figure, times), *(figure(other / times[0]) for other in times[1:]))
