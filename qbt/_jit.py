"""The one place that sets Numba's options."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Enough to vectorise sums. NaN and infinity keep their meaning: blow-ups are found by them.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


def _digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*/*_kernels.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


# Numba checks only a kernel's own file before it reuses cached code, but kernels call each other
# across files. So the cache's file names carry a digest of all the kernels' sources.
_DIGEST = _digest()


def kernel(function: F) -> F:
    """Compile on first call, and cache on disk if any cache folder is writable."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**OPTIONS)(function)
