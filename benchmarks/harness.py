"""Running a measurement in a process of its own, and printing tables."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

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
