"""qbt's threads, and the limits of BLAS in each of them."""

import contextvars
import multiprocessing
import os
import signal
import sys
import threading
import time
from types import SimpleNamespace

import pytest
import threadpoolctl

from qbt import _threads
from qbt._threads import limited_threads, parallel_map, serial_blas

DEADLOCK = 300  # seconds; no wait comes near this unless a test has failed


@pytest.fixture(autouse=True)
def three_threads_and_none_left():
    before = set(threading.enumerate())
    with limited_threads(3):
        yield
    assert set(threading.enumerate()) <= before


def together(count, function=threading.get_ident):
    """Return the results of `count` tasks that can only end if they run at the same time."""
    barrier = threading.Barrier(count, timeout=DEADLOCK)

    def task(_):
        barrier.wait()
        return function()

    return parallel_map(task, range(count))


def wait_until(condition):
    """Wait without a lock, which an interrupt could leave taken or could fail to wake."""
    deadline = time.monotonic() + DEADLOCK
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.parametrize("busy", [0, 1])
def test_a_nested_call_borrows_idle_threads(busy):
    found = parallel_map(lambda k: together(3) if k == busy else [], range(2))
    assert len(set(found[busy])) == 3


def test_deep_nesting_keeps_the_order_and_the_thread_count():
    seen = set()

    def tree(path):
        seen.add(threading.get_ident())
        time.sleep(0)  # invites a switch of threads; the assertions hold for any schedule
        if len(path) == 5:
            return path
        return "".join(parallel_map(tree, [path + letter for letter in "abc"]))

    found = tree("")
    assert len(seen) <= 3
    with limited_threads(1):
        assert found == tree("")


def test_helpers_start_once_and_see_the_callers_context():
    variable = contextvars.ContextVar("variable")
    variable.set(7)
    with serial_blas():
        threads = set()
        for _ in range(5):
            threads.update(together(3, threading.current_thread))
        assert len(threads) == 3
        assert together(3, variable.get) == [7, 7, 7]


def test_the_first_tasks_error_is_raised():
    def fail(k):
        if k == 0:  # it fails only after a later task has
            wait_until(lambda: _threads._this.job.errors)
        raise ValueError(k)

    with pytest.raises(ValueError, match="0"):
        parallel_map(fail, range(9))


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("where", ["task", "signal"])
def test_an_interrupt_stops_all_levels(where):
    begun = []

    def leaf(k):
        begun.append(k)
        wait_until(lambda: len(begun) >= 3)  # every thread is now in a leaf
        if k == 0 and where == "task":
            raise KeyboardInterrupt
        if k == 0:
            signal.raise_signal(signal.SIGINT)
        wait_until(lambda: _threads._this.team.stopped)

    with serial_blas():
        with pytest.raises(KeyboardInterrupt):
            parallel_map(lambda k: parallel_map(leaf, range(k, k + 500)), [0, 500])
        assert len(begun) == 3
        assert len(set(together(3))) == 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_gets_helpers_of_its_own():
    with serial_blas():
        together(3)
        child = multiprocessing.get_context("fork").Process(
            target=lambda: sys.exit(len(together(3)))
        )
        child.start()
        child.join()
    assert child.exitcode == 3


class Library:
    """A stand-in for a BLAS library, whose `store` is per thread or for the whole process."""

    internal_api = "openblas"

    def __init__(self, store):
        self.store = store

    @property
    def num_threads(self):
        return getattr(self.store, "threads", 8)

    def set_num_threads(self, threads):
        self.store.threads = threads


@pytest.mark.parametrize("store", [threading.local, SimpleNamespace])
def test_blas_is_limited_in_every_thread_and_restored_in_any_order(monkeypatch, store):
    library = Library(store())
    real = threadpoolctl.ThreadpoolController()
    fake = SimpleNamespace(lib_controllers=[library], select=real.select)
    monkeypatch.setattr(_threads, "_controller", lambda: fake)
    other_is_inside = threading.Event()
    first_has_left = threading.Event()
    seen = []

    def other_caller():
        with serial_blas():
            other_is_inside.set()
            first_has_left.wait(DEADLOCK)
            seen.append(library.num_threads)
        seen.append(library.num_threads)

    other = threading.Thread(target=other_caller)
    with serial_blas():
        assert together(3, lambda: library.num_threads) == [1, 1, 1]
        other.start()
        assert other_is_inside.wait(DEADLOCK)
    first_has_left.set()
    other.join()
    assert seen == [1, 8]
    assert library.num_threads == 8


def test_the_installed_blas_is_limited_and_restored():
    def limits():
        return {library.num_threads for library in _threads._controller().lib_controllers}

    before = limits()
    assert all(found <= {1} for found in together(3, limits))
    assert limits() == before
