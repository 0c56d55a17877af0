"""The results of screenings, as tables and pictures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from qbt.grid.network._faults import Fault
from qbt.io._files import PathLike
from qbt.io._plots import figure, literal
from qbt.io._tables import write_csv

_PLOTTED = 40


def _note(row: Any, remarks: str | None) -> str:
    if row.error is not None:
        return f"failed: {row.error}"
    doubt = "doubtful: confirm it" if row.doubtful and row.confirmed is None else None
    return "; ".join(filter(None, [remarks, doubt]))


@dataclass(frozen=True)
class Row:
    """One fault. `seconds` is its critical clearing time on the `model`, "reduced" or "full".

    `confirmed` is the full model's, if it was asked. Either is `math.inf` if every duration is
    survived. `lost_at` is a shorter duration that confirming found lost. If the fault failed,
    `error` says why.
    """

    fault: Fault
    seconds: float | None = None
    confirmed: float | None = None
    drift: float | None = None
    error: str | None = None
    model: str = "reduced"
    doubtful: bool = False
    name: str = ""  # of the bus
    lost_at: float | None = None

    def rank(self) -> float:
        """The shortest clearing time first, failures last."""
        best = self.seconds if self.confirmed is None else self.confirmed
        return 2e9 if best is None else min(best, 1e9)

    @property
    def note(self) -> str:
        """What the numbers alone do not say."""
        notes = {1e9: "stable for any duration searched", 0: "stable for no duration"}
        if self.fault.bus is None:  # there is nothing to clear
            notes = {1e9: "keeps synchronism", 0: "loses synchronism"}
        gap = f"lost at {1e3 * self.lost_at:.0f} ms too" if self.lost_at else None
        return _note(self, notes.get(self.rank(), gap))


@dataclass(frozen=True)
class UnitRow:
    """The loss of one unit, with the figures of its `FrequencyResponse`.

    `confirmed` is the full model's nadir, if it was asked.
    """

    fault: Fault
    name: str
    megawatts: float
    nadir: float | None = None
    nadir_time: float | None = None
    rocof: float | None = None
    settled: float | None = None
    confirmed: float | None = None
    drift: float | None = None
    error: str | None = None
    model: str = "reduced"
    doubtful: bool = False
    remarks: str = field(default="", repr=False)
    lost: bool = False  # synchronism, so that the frequency means little

    def rank(self) -> float:
        """Those that lose synchronism, then the lowest nadir first, and failures last."""
        return -abs(self.megawatts) if self.lost else self.confirmed or self.nadir or math.inf

    @property
    def note(self) -> str:
        """What the numbers alone do not say."""
        return _note(self, self.remarks)


@dataclass(frozen=True)
class Screening:
    """`rows`, the most critical first, of a search or of runs up to `longest` seconds."""

    name: str
    longest: float
    rows: tuple[Any, ...]

    def to_csv(self, path: PathLike) -> None:
        """Write the ranked table."""
        header = "rank,bus,trip,clearing time [s],full model [s],drift,note,name,model,fault"
        rows = (
            [
                k,
                r.fault.bus,
                r.fault.trip,
                r.seconds,
                r.confirmed,
                r.drift,
                r.note,
                r.name,
                r.model,
                r.fault,
            ]
            for k, r in enumerate(self.rows, 1)
        )
        write_csv(path, header.split(","), rows)

    def plot(self, path: PathLike) -> None:
        """Draw the 40 most critical."""

        def width(seconds: float | None) -> float | None:
            return None if seconds is None else 1e3 * min(seconds, self.longest)

        texts = [milliseconds(row.seconds, self.longest) for row in self.rows]
        bars = [(width(row.seconds), width(row.confirmed)) for row in self.rows]
        self._draw(path, bars, texts, 0.0, "critical clearing time [ms]")

    def _draw(
        self, path: PathLike, bars: Sequence[Any], texts: list[str], base: float, axis: str
    ) -> None:
        """`bars` has each row's value and the full model's, or None."""
        rows, bars = self.rows[:_PLOTTED], bars[:_PLOTTED]
        with figure(path, 8, 1.6 + 0.25 * len(rows)) as drawing:
            axes = drawing.subplots()
            widths = [0 if value is None else value - base for value, _ in bars]
            colours = ["0.8" if text.startswith(">") else "C0" for text in texts]
            drawn = axes.barh(range(len(rows)), widths, left=base, color=colours[: len(rows)])
            marks = (" ?" * ("doubtful" in row.note) for row in rows)
            axes.bar_label(drawn, list(map(str.__add__, texts, marks)), padding=8)
            if checked := [(full, y) for y, (_, full) in enumerate(bars) if full is not None]:
                axes.plot(*zip(*checked, strict=True), "D", color="C1", label="full model")
                drawing.legend(loc="outside lower right")
            names = (
                title(row).removeprefix("short circuit at ").removeprefix("loss of ")
                for row in rows
            )
            axes.set_yticks(range(len(rows)), list(map(literal, names)))
            axes.set(xlabel=axis, ylim=(len(rows) - 0.4, -0.6))
            axes.margins(x=0.15)
            axes.ticklabel_format(axis="x", useOffset=False)
            axes.set_title(
                f"{self.name}: the worst {len(rows)} of {len(self.rows)}", parse_math=False
            )


@dataclass(frozen=True)
class UnitScreening(Screening):
    """A `Screening` whose rows are losses of units."""

    nominal: float = 60.0

    def to_csv(self, path: PathLike) -> None:
        header = "rank,bus,id,name,power [MW],nadir [Hz],time of nadir [s],rate of change [Hz/s],"
        header += "settled [Hz],full model nadir [Hz],drift,model,note"
        rows = (
            [
                k, *(*(r.fault.generator or (r.fault.load or ())[:1]), None, None)[:2], r.name,
                r.megawatts, r.nadir, r.nadir_time, r.rocof, r.settled, r.confirmed, r.drift,
                r.model, r.note,
            ]
            for k, r in enumerate(self.rows, 1)
        )  # fmt: skip
        write_csv(path, header.split(","), rows)

    def plot(self, path: PathLike) -> None:
        texts = ["failed" if row.nadir is None else f"{row.nadir:.3f}" for row in self.rows]
        bars = [(row.nadir, row.confirmed) for row in self.rows]
        self._draw(path, bars, texts, self.nominal, "nadir [Hz]")


def title(row: Row | UnitRow) -> str:
    """The fault, with the name of its bus."""
    return f"{row.fault}" + f" ({row.name})" * bool(row.name)


def milliseconds(seconds: float | None, longest: float) -> str:
    if seconds is None:
        return "failed"
    return f"> {1e3 * longest:.0f}" if seconds == math.inf else f"{1e3 * seconds:.0f}"
