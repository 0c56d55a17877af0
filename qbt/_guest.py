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
# The names that pyMOR's `__init__` would have imported, by their modules.
_PYMOR_EXPORTS = {
    "pymor.core.config": ("config", "is_jupyter"),
    "pymor.core.defaults": ("defaults", "load_defaults_from_file"),
    "pymor.core.logger": ("set_log_format", "set_log_levels"),
}
_lock = threading.RLock()


@contextmanager
def host_left_alone() -> Iterator[None]:
    """Let the enclosed code import pyMOR without its start-up, and keep the host's logging."""
    with _lock, _logging_kept():
        finder = _Finder()
        host_finders = sys.meta_path
        # This is a new list, since another thread may be running through the present one.
        sys.meta_path = [finder, *host_finders]
        try:
            importlib.import_module("pymor")  # waits, if another thread is importing it
            yield
        finally:
            host_finders[:] = [other for other in sys.meta_path if other is not finder]
            sys.meta_path = host_finders


@contextmanager
def _logging_kept() -> Iterator[None]:
    """Restore the names of logging levels, and the host's settings of pyMOR's loggers."""
    levels = logging.getLevelNamesMapping().values()
    level_names = {level: logging.getLevelName(level) for level in levels}
    settings = {
        logger: (logger.level, logger.handlers[:], logger.propagate)
        for name, logger in list(logging.root.manager.loggerDict.items())
        if name.startswith("pymor") and isinstance(logger, logging.Logger)
    }
    try:
        yield
    finally:
        for level, name in level_names.items():
            logging.addLevelName(level, name)
        for logger, (level, handlers, propagate) in settings.items():
            logger.setLevel(level)
            logger.handlers = handlers
            logger.propagate = propagate


class _Finder:
    """An import hook that gives the few modules with side effects to `_Loader`, in one thread."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        started_by_host = "pymor" in sys.modules and not hasattr(
            sys.modules["pymor"], "_started_by_qbt"
        )
        if started_by_host:
            self.names = {"rich.style"}
        else:
            self.names = {"pymor", "pymor.tools.random", *_STAND_INS}

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in self.names or threading.get_ident() != self.thread:
            return None
        for finder in sys.meta_path:
            if isinstance(finder, _Finder):
                continue
            spec = finder.find_spec(name, path)
            if spec is not None:
                spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
                return spec
        return None


class _Loader:
    """A wrapper of a module's own loader, which runs the module without its side effects."""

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
        """Run a module whose import statements get the stand-ins, by a private `__import__`."""

        def load(name: str, *rest: Any, **options: Any) -> Any:
            return stand_ins.get(name) or builtins.__import__(name, *rest, **options)

        module.__builtins__ = vars(builtins) | {"__import__": load}
        try:
            self.loader.exec_module(module)
        finally:
            module.__builtins__["__import__"] = builtins.__import__


def _start_quietly(package: Any) -> None:
    """Do the part of pyMOR's start-up that concerns nobody but pyMOR."""
    package.__version__ = version("pymor")
    package._started_by_qbt = True
    for module_name, names in _PYMOR_EXPORTS.items():
        module = importlib.import_module(module_name)
        vars(package).update({name: getattr(module, name) for name in names})
    package.set_log_levels()
    package.set_log_format()


def _seed_main_thread(module: Any) -> None:
    """Let other threads fall back on the random generator of the thread that imports pyMOR.

    pyMOR gives a generator only to that thread, which may be one of qbt's and not the main one.
    """
    if threading.current_thread() is not threading.main_thread():
        state = module._rng_state
        fallback = state.get()
        module._rng_state = SimpleNamespace(get=lambda *_: state.get(fallback), set=state.set)
