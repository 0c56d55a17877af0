"""Timings, and measurements that need a process of their own."""

import json
import os
import subprocess
import sys
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any


def best(call: Callable[[], Any], rounds: int = 7) -> float:
    """The shortest of some timings, in this process."""
    return min(timeit.repeat(call, number=1, repeat=rounds))


def python(*arguments: str, **environment: str) -> str:
    """The standard output of a fresh interpreter, started in the checkout."""
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
        check=True,
        capture_output=True,
        text=True,
    ).stdout


def call(function: Any, *arguments: Any, **environment: str) -> Any:
    """The result of a function of a benchmark module, called in a fresh interpreter."""
    module = function.__globals__["__spec__"].name
    code = f"import json, {module} as m; print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    return json.loads(python("-c", code, **environment))


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():  # getrusage counts the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
