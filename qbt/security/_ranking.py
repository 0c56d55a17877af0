"""The rows of a screening as a table for people to read."""

import math
from collections.abc import Sequence
from typing import Any

from qbt.io._display import TextTable

#: The headers of the columns between the rank and the note. The last is the confirmation.
_FAULT_HEADER = ("fault", "clearing time [ms]", "full model [ms]")
_UNIT_HEADER = (
    "event",
    "MW",
    "nadir [Hz]",
    "at [s]",
    "rate [Hz/s]",
    "settled [Hz]",
    "full model [Hz]",
)


def fault_ranking(
    name: str, rows: Sequence[Any], notes: Sequence[str], longest: float
) -> TextTable:
    """Return the table of faults, for which durations up to `longest` were searched."""
    cells = []
    for row in rows:
        confirmed = "" if row.confirmed is None else milliseconds(row.confirmed, longest)
        cells.append([title(row), milliseconds(row.seconds, longest), confirmed])
    return _ranked(f"{name}: faults by critical clearing time", _FAULT_HEADER, rows, cells, notes)


def unit_ranking(name: str, rows: Sequence[Any], notes: Sequence[str]) -> TextTable:
    """Return the table of losses of units."""
    cells = [
        [
            title(row),
            _fixed(row.megawatts, decimals=0),
            _fixed(row.nadir, decimals=4),
            _fixed(row.nadir_time, decimals=2),
            _fixed(row.rocof, decimals=4),
            _fixed(row.settled, decimals=4),
            _fixed(row.confirmed, decimals=4),
        ]
        for row in rows
    ]
    return _ranked(f"{name}: events by nadir", _UNIT_HEADER, rows, cells, notes)


def title(row: Any) -> str:
    """Describe a row's fault, with the name of its bus if it has one."""
    return f"{row.fault} ({row.name})" if row.name else str(row.fault)


def milliseconds(seconds: float | None, longest: float) -> str:
    """Write a clearing time in ms. An infinite one is known only to exceed the longest searched."""
    if seconds is None:
        return "failed"
    if seconds == math.inf:
        return f"> {1e3 * longest:.0f}"
    return f"{1e3 * seconds:.0f}"


def _ranked(
    heading: str,
    header: Sequence[str],
    rows: Sequence[Any],
    cells: list[list[str]],
    notes: Sequence[str],
) -> TextTable:
    """Add each row's rank and note. The full model's column stays only if a row is confirmed."""
    is_confirmed = any(row.confirmed is not None for row in rows)
    width = len(header) if is_confirmed else len(header) - 1
    lines = [
        (rank, *own[:width], row.note)
        for rank, (row, own) in enumerate(zip(rows, cells, strict=True), start=1)
    ]
    return TextTable(
        title=heading, header=("rank", *header[:width], "note"), rows=lines, notes=notes
    )


def _fixed(value: float | None, *, decimals: int) -> str:
    """Write a number with this many decimals, and a missing one as an empty cell."""
    return "" if value is None else f"{value:.{decimals}f}"
