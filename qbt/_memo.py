"""A cache for what is costly to compute from an immutable object."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """A cache that keeps the latest value under each name. A pickled copy is empty.

    Threads may share it. Its lock is held while a value is computed, so none is computed twice.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._entries: dict[str, tuple[Hashable, Any]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()

    def forget(self, name: str) -> None:
        """Free the value kept under `name`, if there is one."""
        with self._lock:
            self._entries.pop(name, None)

    def get(self, name: str, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the value under `name`, computing it anew unless it was computed for `key`."""
        with self._lock:
            if name not in self._entries or self._entries[name][0] != key:
                self._entries.pop(name, None)  # free the old value first
                self._entries[name] = key, compute()
            return self._entries[name][1]
