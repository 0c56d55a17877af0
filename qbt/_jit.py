"""The one place that sets Numba's options."""

import hashlib
import inspect
import json
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

from qbt._linking import KernelCompiler

F = TypeVar("F", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Enough to vectorise sums. NaN and infinity keep their meaning: blow-ups are found by them.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}

# Numba's private parts may move in any release, so each use of one here is optional.
with suppress(ImportError, AttributeError):
    from numba.core.cpu import CPUTargetOptions

    if hasattr(CPUTargetOptions, "no_cfunc_wrapper"):
        OPTIONS["no_cfunc_wrapper"] = True  # nothing calls a kernel from C
    if hasattr(CPUTargetOptions, "_nrt"):
        OPTIONS["_nrt"] = True  # or a kernel would inherit the setting of whoever first calls it

#: The options of code that does not count references to its arrays.
UNCOUNTED = OPTIONS | {"_nrt": False} if "_nrt" in OPTIONS else OPTIONS


def _digest(package: Path, options: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(options, sort_keys=True, default=sorted).encode())
    patterns = "*_kernels.py", "_jit.py", "_linking.py"
    for path in sorted(path for pattern in patterns for path in package.rglob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


# Numba checks only a kernel's own file before it reuses cached code, but kernels call each other
# across files. So the cache's file names carry a digest of the options and of all the kernels.
_DIGEST = _digest(Path(__file__).parent, OPTIONS)


class _CheckedFiles:
    """Numba's cache files, where anything damaged counts as missing and is written anew.

    An entry holds a checksum, since damaged machine code would crash the process, and its own key,
    since processes that compile at the same time can give one file name to two signatures.
    """

    def __init__(self, files: Any) -> None:
        """Raise unless Numba's private parts are as this class knows them."""
        from numba.core.serialize import dumps

        for method, wanted in (
            (files.load, ["key"]),
            (files.save, ["key", "data"]),
            (files.flush, []),
        ):
            if list(inspect.signature(method).parameters) != wanted:
                raise TypeError("Numba's cache files have changed their methods")
        self.files = files
        self._dumps = dumps

    def __getattr__(self, name: str) -> Any:
        return getattr(self.files, name)

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            saved, content, checksum = self.files.load(key)
            if saved == key and zlib.crc32(content) == checksum:
                return pickle.loads(content)
        return None

    def save(self, key: Any, data: Any) -> None:
        content = self._dumps(data)
        entry = key, content, zlib.crc32(content)
        try:
            self.files.save(key, entry)
        except Exception:
            with suppress(OSError):  # a full disk costs only the next run's time
                self.files.flush()
                self.files.save(key, entry)


def kernel(function: F) -> F:
    """Compile on first call, and cache on disk if any cache folder is writable."""
    return _cached(function, OPTIONS)


def kernel_in_place(function: F) -> F:
    """Mark a kernel that allocates nothing. It counts no references, and so compiles sooner."""
    return _cached(function, UNCOUNTED)


def _cached(function: F, options: dict[str, Any]) -> F:
    function.__qualname__ += f"_{_DIGEST}"
    options = options | {"pipeline_class": KernelCompiler}
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
    # If the private parts have moved, Numba's own cache serves, without the repair.
    # NUMBA_DISABLE_JIT leaves a plain function, which has no cache.
    with suppress(ImportError, AttributeError, TypeError):
        compiled._cache._cache_file = _CheckedFiles(compiled._cache._cache_file)
    return compiled


def part(function: F) -> F:
    """Mark a function that only kernels call, and that allocates nothing.

    It gets no entry from Python, no cache of its own, and no counting of references. That compiles
    much sooner than a kernel.
    """
    return register_jitable(**UNCOUNTED)(function)
