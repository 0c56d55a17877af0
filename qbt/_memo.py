"""A cache for what is costly to compute from an immutable object."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """Keeps the latest value under each name. Safe across threads; pickles as empty."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._entries: dict[str, tuple[Hashable, Any]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()

    def forget(self, name: str) -> None:
        with self._lock:
            self._entries.pop(name, None)

    def get(self, name: str, key: Hashable, compute: Callable[[], T]) -> T:
        """The value kept under `name` if it was computed for `key`, or else a new one."""
        with self._lock:
            if name not in self._entries or self._entries[name][0] != key:
                self._entries.pop(name, None)  # free the old value first
                self._entries[name] = key, compute()
            return self._entries[name][1]
