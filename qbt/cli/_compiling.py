"""The first run compiles its kernels. The command says so, and leaves that out of its timings."""

import functools
import gc
import time
from typing import Any

from numba.core import event

from qbt.cli import _streams


class _Compilations(event.Listener):
    """Adds up the time of compiling. Numba compiles one function at a time, and nests the calls.

    In a process of its own, the command also pauses the garbage collector meanwhile, which would
    search the compiler's many small objects again and again.
    """

    def __init__(self) -> None:
        self._seconds = 0.0
        self._depth = 0
        self._since = 0.0

    def on_start(self, _: Any) -> None:
        if not self._depth:
            if not self._seconds:
                _streams.remark("compiling, once for each kind of run. This can take a minute")
            self._since = time.perf_counter()
            if _streams.is_own_process:
                gc.disable()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            if _streams.is_own_process:
                gc.enable()
            self._seconds += time.perf_counter() - self._since

    def clock(self) -> float:
        """Seconds on a clock that stands still during compilation."""
        return (self._since if self._depth else time.perf_counter()) - self._seconds


@functools.cache
def compilations() -> _Compilations:
    """Start to watch, unless that has been done."""
    listener = _Compilations()
    event.register("numba:compile", listener)
    return listener
