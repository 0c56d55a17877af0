"""Options and terminal output that the commands share."""

import json
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Table

import qbt
from qbt._checks import choice
from qbt.io._files import check_writable

Json = Annotated[bool, Parameter(name="--json", help="Print one JSON object and nothing else.")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class GridOptions:
    """How a case becomes a swing model.

    Parameters
    ----------
    model
        en, the effective network (generators only), or sm, synchronous motors (loads too).
    convention
        How missing machine data is estimated.
    machines
        A DYR file, or a CSV file with the columns bus, id, x_d, H, D, R, T and base_mva.
    frequency
        The grid's frequency in Hz; 60 unless the case says otherwise.
    governors
        Whether to model the governors that the machines' file has.
    """

    model: str = "en"
    convention: Literal["physical", "pg_sync"] = "physical"
    machines: Path | None = None
    frequency: float | None = None
    governors: Annotated[bool, Parameter(negative="--no-governors")] = True

    def build(self, case: Any) -> "qbt.SwingModel":
        choice("--model", self.model, ("en", "sm"))
        return qbt.swing_model(case, **vars(self))


DEFAULT_GRID = GridOptions()


def estimates(grid: "qbt.SwingModel") -> str:
    motors = len(grid.bus) - grid.generators
    rest = f", and estimated for {motors} motors" * bool(motors)
    if not grid.estimated:
        return f"given for all {grid.generators} generators{rest}"
    text = f"estimated for {grid.estimated} of {grid.generators} generators"
    counts = zip(("x_d", "H", "D"), grid.provenance.estimated, strict=True)
    if parts := [f"{name} for {count}" for name, count in counts if count]:
        text += f" ({', '.join(parts)})"
    return text + rest


def split(values: Iterable[str] | None) -> list[str]:
    return [part for value in values or () for part in re.split(r"[,\s]+", value) if part]


_FAULT = re.compile(
    r"""(?P<bus>\d{1,18})?
    (?: :(?P<start>\d{1,18})-(?P<end>\d{1,18})(?:-(?P<place>\d{1,18})|/(?P<circuit>.+))?
      | (?(bus):)unit:(?P<unit>\d{1,18})(?:/(?P<id>.+))?
      | (?(bus):)load:(?P<at>\d{1,18})=(?P<mw>[-+]?\d+\.?\d*(?:e[-+]?\d+)?)(?:mw)? )?""",
    re.ASCII | re.VERBOSE | re.IGNORECASE,
)


def fault(text: str) -> "qbt.Fault":
    """A short circuit at BUS, a lasting change, or both with a colon between."""
    if (m := _FAULT.fullmatch(text)) is None:
        raise qbt.InputError(
            f'cannot read the fault "{text}": write BUS, BUS:FROM-TO, :FROM-TO/CIRCUIT, '
            "unit:BUS/ID or load:BUS=MW"
        )
    circuit = filter(None, [m["place"], m["circuit"]])
    return qbt.Fault(
        int(m["bus"]) if m["bus"] else None,
        trip=(int(m["start"]), int(m["end"]), *circuit) if m["start"] else None,
        generator=(int(m["unit"]), *filter(None, [m["id"]])) if m["unit"] else None,
        load=(int(m["at"]), float(m["mw"])) if m["at"] else None,
    )


def check_targets(targets: Iterable[Path | None], sources: Iterable[Any]) -> None:
    """Refuse at once to write where it will fail, twice to one file, or over an input."""
    taken = {Path(source).resolve() for source in sources if source and Path(source).is_file()}
    for target in filter(None, targets):
        if (place := check_writable(target).resolve()) in taken:
            raise qbt.InputError(f"{target} is already an input or an output of this command")
        taken.add(place)


class Stages:
    """A progress callback that draws bars on a terminal, and times each stage."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
        self.bars = Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal
        )
        self.seconds: dict[str, float] = {}
        self._tasks: dict[str, tuple[TaskID, float]] = {}

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage not in self._tasks:
            self._tasks[stage] = self.bars.add_task(stage, total=None), time.perf_counter()
        task, start = self._tasks[stage]
        self.seconds[stage] = time.perf_counter() - start
        if done or total > 1:
            self.bars.update(task, completed=done, total=total)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self(name, 0, 1)
        yield
        self(name, 1, 1)


def print_table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> None:
    table = Table(box=None, show_header=bool(header), pad_edge=False)
    for title in header:
        table.add_column(title)
    for row in rows:
        table.add_row(*map(str, row))
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 1000
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))
