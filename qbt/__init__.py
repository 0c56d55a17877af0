"""Balanced truncation of power-grid swing dynamics, and of other quadratic systems.

The names in `_public.py`, and those in `qbt.interop`, are public. Each is imported on first use,
because SciPy and Numba take a second to load.
"""

import ast
import importlib.util
from typing import TYPE_CHECKING, Any

from qbt._version import __version__ as __version__

if TYPE_CHECKING:
    from qbt._public import *  # noqa: F403


def _homes() -> dict[str, str]:
    """The module of each public name, read off `_public.py` without importing anything."""
    source = importlib.util.find_spec("qbt._public").loader.get_source("qbt._public")  # type: ignore[union-attr]
    imports = (node for node in ast.parse(source).body if isinstance(node, ast.ImportFrom))
    return {alias.name: str(node.module) for node in imports for alias in node.names}


_HOMES = _homes()

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name == "interop":
            return importlib.import_module("qbt.interop")
        if name in _HOMES:
            globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
            return globals()[name]
        raise AttributeError(f"module 'qbt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_HOMES, "interop", "__version__"]
