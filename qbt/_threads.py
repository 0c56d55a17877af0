"""Threads for kernels that release the GIL, and a truce with BLAS.

Plain threads stand in for Numba's parallel layers: one of those aborts the process when two
threads call it, another after a fork, and their idle workers spin against those of BLAS.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_WORK_PER_THREAD = 400_000  # operations that outweigh starting a thread
_share = threading.local()
_lock = threading.Lock()
_limits: list[Any] = []


def thread_count() -> int:
    """Threads that the caller may use: Numba's setting, or a worker's share of it."""
    if hasattr(_share, "threads"):
        return _share.threads
    try:
        numba.threading_layer()
    except ValueError:  # asking for the count would start a parallel layer
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread while qbt's threads work. The last caller out restores it."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Apply `function` on all threads, keeping the order. Nested calls share the threads."""
    tasks, threads = list(items), thread_count()
    workers = min(threads, len(tasks))
    if workers <= 1:
        return [function(task) for task in tasks]

    def take_share() -> None:
        _share.threads = threads // workers

    with serial_blas():
        pool = ThreadPoolExecutor(workers, initializer=take_share)
        try:
            return list(pool.map(function, tasks))
        finally:
            pool.shutdown(cancel_futures=True)


def parallel_ranges(function: Callable[[int, int], None], size: int, work: float) -> None:
    """Call `function(start, stop)` on equal parts of `range(size)`, if `work` is worth it."""
    parts = max(1, min(thread_count(), size, int(work // _WORK_PER_THREAD)))
    edges = [size * part // parts for part in range(parts + 1)]
    parallel_map(lambda span: function(*span), itertools.pairwise(edges))
