"""The files of a screening: a journal to resume from, and a table that is whole or marked not."""

import contextlib
import dataclasses
import hashlib
import json
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._errors import InputError, warn
from qbt.grid.network._faults import from_json, to_json
from qbt.io._files import FileLocked, PathLike, check_writable, read_text, write_whole

_WRITING = 0.05  # the share of the time that may go into writing


def digest(value: Any) -> str:
    """Names everything that can be reached from `value`, so no change of a model goes unseen."""
    total = hashlib.sha256()

    def add(item: Any) -> None:
        total.update(type(item).__name__.encode())
        if isinstance(item, np.ndarray) and item.dtype != object:
            total.update(f"{item.dtype}{item.shape}".encode() + item.tobytes())
        elif item is None or isinstance(item, str | int | float | complex | np.generic):
            total.update(repr(item).encode())
        elif sp.issparse(item):
            matrix = item.tocsr().sorted_indices()
            add((matrix.shape, matrix.indptr, matrix.indices, matrix.data))
        elif dataclasses.is_dataclass(item):
            add([getattr(item, field.name) for field in dataclasses.fields(item)])
        elif isinstance(item, Iterable):
            for part in item.items() if isinstance(item, Mapping) else item:
                add(part)
            total.update(b"end")
        else:
            add(vars(item))

    add(value)
    return total.hexdigest()


class Files:
    """NAME.csv is written once, at the end. Until then the rows go to NAME.partial.csv."""

    def __init__(self, csv: PathLike, study: str) -> None:
        self.table, self._study, self._due = check_writable(csv), study, 0.0
        self._journal = self.table.with_name(self.table.name + ".journal")
        self._partial = self.table.with_suffix(".partial" + self.table.suffix)

    def earlier(self, kind: Callable[..., Any]) -> list[Any]:
        """The results so far of this study. Another study's unfinished work is not overwritten."""
        if not self._journal.exists():
            return []
        try:
            content: dict[str, Any] = json.loads(read_text(self._journal))
            same, finished = content["study"] == self._study, content["finished"]
            entries = content["rows"] if same else []
            rows = [kind(**entry | {"fault": from_json(entry["fault"])}) for entry in entries]
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{self._journal} is not a screening's journal; move or delete it"
            ) from None
        if not (same or finished):
            raise InputError(
                f"{self._journal} holds an unfinished screening of another grid or with other "
                "settings; finish that, delete it, or choose another file"
            )
        return [row for row in rows if row.error is None]

    def due(self) -> bool:
        return time.monotonic() >= self._due

    def keep(self, rows: Iterable[Any], table: Any, finished: bool) -> None:
        """Write the journal, and the table under the name that says whether it is complete."""
        start, entries = time.monotonic(), [vars(r) | {"fault": to_json(r.fault)} for r in rows]
        if all(row.error is not None for row in table.rows):
            return  # nothing here is worth what it would replace
        self._write(entries, False)
        try:
            table.to_csv(self.table if finished else self._partial)
        except FileLocked as error:
            if finished:
                self._elsewhere(table, error)
        else:
            if finished:
                with contextlib.suppress(OSError):
                    self._partial.unlink()
        if finished:
            self._write(entries, True)
        self._due = start + (time.monotonic() - start) / _WRITING

    def _write(self, entries: list[dict[str, Any]], finished: bool) -> None:
        content = {"study": self._study, "finished": finished, "rows": entries}
        with contextlib.suppress(FileLocked), write_whole(self._journal) as file:
            file.write(json.dumps(content).encode())

    def _elsewhere(self, table: Any, error: FileLocked) -> None:
        other: Path = self.table.with_suffix(".new" + self.table.suffix)
        try:
            table.to_csv(other)
            warn(f"{error}. The table is in {other} instead")
        except FileLocked:
            warn(f"{error}. The results are in the journal: the same call writes the table at once")
