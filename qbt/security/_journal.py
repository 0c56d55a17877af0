"""The files of a screening: a journal to resume from, and a table that is whole or marked not."""

import contextlib
import dataclasses
import hashlib
import json
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._errors import InputError, warn
from qbt.grid.network._faults import from_json, to_json
from qbt.io._files import FileLocked, PathLike, check_writable, read_text, write_whole
from qbt.security._tables import Row, Screening, UnitRow

#: The share of a screening's time that may go into writing. The files are written whole each time,
#: so doing that after every row would take a time that grows with the square of the rows.
_WRITING_SHARE = 0.05


def digest(value: object) -> str:
    """Hash everything that can be reached from `value`, so no change of a model goes unseen."""
    total = hashlib.sha256()
    for chunk in _serialized(value):
        total.update(chunk)
    return total.hexdigest()


def _serialized(item: Any) -> Iterator[bytes]:
    """Yield the type and the content of an object. Of a dataclass, only the fields count."""
    yield type(item).__name__.encode()
    if isinstance(item, np.ndarray) and item.dtype != object:
        yield f"{item.dtype}{item.shape}".encode()
        yield item.tobytes()
    elif item is None or isinstance(item, str | int | float | complex | np.generic):
        yield repr(item).encode()
    elif sp.issparse(item):
        matrix = item.tocsr().sorted_indices()
        yield from _serialized((matrix.shape, matrix.indptr, matrix.indices, matrix.data))
    elif dataclasses.is_dataclass(item):
        yield from _serialized([getattr(item, field.name) for field in dataclasses.fields(item)])
    elif isinstance(item, Iterable):
        parts = item.items() if isinstance(item, Mapping) else item
        for part in parts:
            yield from _serialized(part)
        yield b"end"  # Without this, [[1], 2] and [[1, 2]] would look the same.
    else:
        yield from _serialized(vars(item))


class Files:
    """The files that a screening keeps when it is asked for the table NAME.csv.

    NAME.csv is written once, at the end. Until then the rows go to NAME.partial.csv.
    NAME.csv.journal holds the rows as JSON, with the digest `study` of the grid and the settings.
    """

    def __init__(self, csv: PathLike, study: str) -> None:
        self.table = check_writable(csv)
        self._journal = self.table.with_name(self.table.name + ".journal")
        self._partial = self.table.with_suffix(".partial" + self.table.suffix)
        self._fallback = self.table.with_suffix(".new" + self.table.suffix)
        self._study = study
        self._next_write = 0.0
        self._saved = 0

    def describe_saved(self) -> str:
        """Say what an interrupted screening has left, and how to go on."""
        if not self._saved:
            return "No row was finished, so nothing was saved."
        table = f" (to read them, open {self._partial})" if self._partial.exists() else ""
        return (
            f"{self._journal} holds {self._saved} finished row(s){table}. "
            "Repeat the same command or call to resume."
        )

    def earlier(self, kind: Callable[..., Any]) -> list[Any]:
        """Return the rows, of the class `kind`, that this study has found so far.

        Rows that failed are left out, so that they are tried again. If the journal holds another
        study's unfinished work, this raises, so that it is not overwritten.
        """
        if not self._journal.exists():
            return []
        try:
            content = json.loads(read_text(self._journal))
            is_this_study = content["study"] == self._study
            finished = content["finished"]
            entries = content["rows"] if is_this_study else []
            rows = [_from_entry(kind, entry) for entry in entries]
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{self._journal} is not a screening's journal; move or delete it"
            ) from None
        if not is_this_study and not finished:
            raise InputError(
                f"{self._journal} holds an unfinished screening of another grid or with other "
                "settings; finish that, delete it, or choose another file"
            )
        usable = [row for row in rows if row.error is None]
        self._saved = len(usable)
        return usable

    def due(self) -> bool:
        """Tell whether enough time has passed since the last write to afford another."""
        return time.monotonic() >= self._next_write

    def keep(self, rows: Iterable[Row | UnitRow], table: Screening, finished: bool) -> None:
        """Write the journal, and the table under the name that says whether it is complete."""
        if all(row.error is not None for row in table.rows):
            return  # Nothing here is worth what it would replace.
        start = time.monotonic()
        entries = [_to_entry(row) for row in rows]
        # The journal says "finished" only after the table is dealt with, in case that fails.
        self._write_journal(entries, finished=False)
        if finished:
            self._write_final_table(table)
            self._write_journal(entries, finished=True)
        else:
            with contextlib.suppress(FileLocked):  # A later write will catch up.
                table.to_csv(self._partial)
        self._next_write = start + (time.monotonic() - start) / _WRITING_SHARE

    def _write_journal(self, entries: list[dict[str, Any]], *, finished: bool) -> None:
        """Replace the journal, unless another program has locked it."""
        content = {"study": self._study, "finished": finished, "rows": entries}
        with contextlib.suppress(FileLocked):
            with write_whole(self._journal) as file:
                file.write(json.dumps(content).encode())
            self._saved = sum(entry["error"] is None for entry in entries)

    def _write_final_table(self, table: Screening) -> None:
        """Write the complete table, and remove the partial one."""
        try:
            table.to_csv(self.table)
        except FileLocked as error:
            self._write_fallback_table(table, error)
        else:
            with contextlib.suppress(OSError):
                self._partial.unlink()

    def _write_fallback_table(self, table: Screening, error: FileLocked) -> None:
        """Write NAME.new.csv, since NAME.csv is locked, and say where the results are."""
        try:
            table.to_csv(self._fallback)
        except FileLocked:
            warn(f"{error}. The results are in the journal: the same call writes the table at once")
        else:
            warn(f"{error}. The table is in {self._fallback} instead")


def _to_entry(row: Row | UnitRow) -> dict[str, Any]:
    """Return a row's fields in a form that JSON can hold."""
    return vars(row) | {"fault": to_json(row.fault)}


def _from_entry(kind: Callable[..., Any], entry: dict[str, Any]) -> Any:
    """Return the row that `_to_entry` made an entry of."""
    fields = entry | {"fault": from_json(entry["fault"])}
    return kind(**fields)
