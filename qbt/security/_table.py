"""The result of a screening, and its files."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qbt._errors import InputError
from qbt.grid._faults import Fault, from_json, to_json
from qbt.io._files import PathLike, read_text, write_whole
from qbt.io._plots import figure
from qbt.io._tables import write_csv
from qbt.security._clearing import DRIFT_LIMIT

_PLOTTED = 40
_HEADER = "rank,bus,trip,clearing time [s],full model [s],drift,note"


@dataclass(frozen=True)
class Row:
    """One fault. `seconds` is the reduced model's critical clearing time, `confirmed` the full
    model's if it was asked. Either is `math.inf` if every duration is survived. If the fault
    failed, `error` says why.
    """

    fault: Fault
    seconds: float | None = None
    confirmed: float | None = None
    drift: float | None = None
    error: str | None = None

    @property
    def _best(self) -> float | None:
        return self.seconds if self.confirmed is None else self.confirmed

    @property
    def note(self) -> str:
        """What the numbers alone do not say."""
        if self.error is not None:
            return f"failed: {self.error}"
        notes = {math.inf: ["stable for any duration searched"], 0: ["stable for no duration"]}
        doubt = self.confirmed is None and (self.drift or 0) > DRIFT_LIMIT
        found = [] if self._best is None else notes.get(self._best, [])
        return "; ".join(found + ["large drift: confirm it"] * doubt)


def ranked(rows: Iterable[Row]) -> tuple[Row, ...]:
    """The shortest clearing time first, failures last."""
    return tuple(sorted(rows, key=lambda row: (row._best is None, row._best or 0)))


@dataclass(frozen=True)
class Screening:
    """`rows`, the most critical fault first, of a search up to `longest` seconds."""

    name: str
    longest: float
    rows: tuple[Row, ...]

    def to_csv(self, path: PathLike) -> None:
        """Write the ranked table."""
        rows = (
            [rank, r.fault.bus, r.fault.trip, r.seconds, r.confirmed, r.drift, r.note]
            for rank, r in enumerate(self.rows, 1)
        )
        write_csv(path, _HEADER.split(","), rows)

    def plot(self, path: PathLike) -> None:
        """Draw the 40 most critical faults."""
        rows = self.rows[:_PLOTTED]
        with figure(path, 8, 1.6 + 0.25 * len(rows)) as drawing:
            axes = drawing.subplots()
            widths = [1e3 * min(row.seconds or 0, self.longest) for row in rows]
            colours = ["0.8" if row.seconds == math.inf else "C0" for row in rows]
            bars = axes.barh(range(len(rows)), widths, color=colours)
            axes.bar_label(bars, [milliseconds(r.seconds, self.longest) for r in rows], padding=8)
            checked = [(r.confirmed, y) for y, r in enumerate(rows) if r.confirmed is not None]
            if checked:
                x = [1e3 * min(seconds, self.longest) for seconds, _ in checked]
                axes.plot(x, [y for _, y in checked], "D", color="C1", label="full model")
                drawing.legend(loc="outside lower right")
            names = [str(row.fault).removeprefix("short circuit at ") for row in rows]
            axes.set_yticks(range(len(rows)), names)
            axes.set(xlabel="critical clearing time [ms]", ylim=(len(rows) - 0.4, -0.6))
            axes.margins(x=0.12)
            axes.set_title(f"{self.name}: {len(rows)} of {len(self.rows)} faults", parse_math=False)


def milliseconds(seconds: float | None, longest: float) -> str:
    if seconds is None:
        return "failed"
    return f"> {1e3 * longest:.0f}" if seconds == math.inf else f"{1e3 * seconds:.0f}"


def write_journal(path: Path, study: str, rows: Iterable[Row], finished: bool) -> None:
    entries = [vars(row) | {"fault": to_json(row.fault)} for row in rows]
    with write_whole(path) as file:
        file.write(json.dumps({"study": study, "finished": finished, "rows": entries}).encode())


def read_journal(path: Path, study: str) -> dict[Fault, Row]:
    """The results so far of this study. Another study's unfinished work is not overwritten."""
    if not path.exists():
        return {}
    try:
        content: dict[str, Any] = json.loads(read_text(path))
        rows = [Row(**entry | {"fault": from_json(entry["fault"])}) for entry in content["rows"]]
        same, finished = content["study"] == study, content["finished"]
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} is not a screening's journal; move or delete it") from None
    if not (same or finished):
        raise InputError(
            f"{path} holds an unfinished screening of another grid or with other settings; "
            "finish that, delete it, or choose another file"
        )
    return {row.fault: row for row in rows if same and row.error is None}
