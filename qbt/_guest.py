"""Using pyMOR without disturbing the host program.

pyMOR's `__init__` is the start-up of an application. It initialises MPI, sends every rank but the
first into an event loop, runs a `pymor_defaults.py`, and loads a Jupyter extension. So if qbt is
the first to import pyMOR, it leaves that file out. A host that wants it imports pyMOR first.
"""

import builtins
import importlib
import logging
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from importlib.metadata import version
from types import ModuleType, SimpleNamespace
from typing import Any

# What a module gets in place of one of its imports. Nobody else sees these.
_STAND_INS: dict[str, dict[str, Any]] = {
    # Importing the real one initialises MPI and replaces mpi4py's pickler.
    "pymor.core.logger": {"pymor.tools": SimpleNamespace(mpi=SimpleNamespace(rank=0, rank0=True))},
    # Its hook empties temporary caches, as the next start does too.
    "pymor.core.cache": {"atexit": SimpleNamespace(register=lambda function: function)},
    # pyMOR imports rich, which draws a number from the global stream.
    "rich.style": {"random": random.Random()},
}
_lock = threading.RLock()


@contextmanager
def host_left_alone() -> Iterator[None]:
    """Import pyMOR under this: without its start-up, and keeping the host's logging as it is."""
    with _lock, _logging_kept():
        # A new list, since another thread may be running through the present one.
        finder, finders = _Finder(), sys.meta_path
        sys.meta_path = [finder, *finders]
        try:
            importlib.import_module("pymor")  # waits, if another thread is importing it
            yield
        finally:
            finders[:] = [other for other in sys.meta_path if other is not finder]
            sys.meta_path = finders


@contextmanager
def _logging_kept() -> Iterator[None]:
    names = {
        level: logging.getLevelName(level) for level in logging.getLevelNamesMapping().values()
    }
    known = {
        logger: (logger.level, logger.handlers[:], logger.propagate)
        for name, logger in list(logging.root.manager.loggerDict.items())
        if name.startswith("pymor") and isinstance(logger, logging.Logger)
    }
    try:
        yield
    finally:
        for level, name in names.items():
            logging.addLevelName(level, name)
        for logger, (level, handlers, propagate) in known.items():
            logger.setLevel(level)
            logger.handlers, logger.propagate = handlers, propagate


class _Finder:
    """Hands the few modules with side effects to `_Loader`, for one thread's imports only."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.names = {"pymor", "pymor.tools.random", *_STAND_INS}
        if "pymor" in sys.modules and not hasattr(sys.modules["pymor"], "_started_by_qbt"):
            self.names = {"rich.style"}

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name in self.names and threading.get_ident() == self.thread:
            for finder in sys.meta_path:
                if not isinstance(finder, _Finder) and (spec := finder.find_spec(name, path)):
                    spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
                    return spec
        return None


class _Loader:
    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self.loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        if module.__name__ == "pymor":
            _start_quietly(module)
        elif module.__name__ == "pymor.tools.random":
            self.loader.exec_module(module)
            _seed_main_thread(module)
        else:
            self._with_stand_ins(module, _STAND_INS[module.__name__])

    def _with_stand_ins(self, module: Any, stand_ins: dict[str, Any]) -> None:
        def load(name: str, *rest: Any, **options: Any) -> Any:
            return stand_ins.get(name) or builtins.__import__(name, *rest, **options)

        module.__builtins__ = vars(builtins) | {"__import__": load}
        try:
            self.loader.exec_module(module)
        finally:
            module.__builtins__["__import__"] = builtins.__import__


def _start_quietly(package: Any) -> None:
    """The part of pyMOR's start-up that concerns nobody but pyMOR."""
    package.__version__, package._started_by_qbt = version("pymor"), True
    for home, names in {
        "config": ("config", "is_jupyter"),
        "defaults": ("defaults", "load_defaults_from_file"),
        "logger": ("set_log_format", "set_log_levels"),
    }.items():
        module = importlib.import_module(f"pymor.core.{home}")
        vars(package).update({name: getattr(module, name) for name in names})
    package.set_log_levels()
    package.set_log_format()


def _seed_main_thread(module: Any) -> None:
    """pyMOR gives a generator only to the thread that imports it, which may be one of qbt's."""
    if threading.current_thread() is not threading.main_thread():
        state, first = module._rng_state, module._rng_state.get()
        module._rng_state = SimpleNamespace(get=lambda *_: state.get(first), set=state.set)
