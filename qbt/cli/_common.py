"""Options and terminal output that the commands share."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Table

import qbt
from qbt.cli._compiling import compilations
from qbt.io._display import printable
from qbt.io._files import PathLike, check_writable

Json = Annotated[bool, Parameter(name="--json", help="Print one JSON object and nothing else.")]

#: A table that goes to a pipe or a file gets this many columns, so that its lines are not wrapped.
_UNWRAPPED_WIDTH = 1000


def split(values: Iterable[str] | None) -> list[str]:
    """Return the items of a flag's values, which commas or white space separate."""
    return re.findall(r"[^,\s]+", ",".join(values or ()))


def check_targets(targets: Iterable[Path | None], sources: Iterable[PathLike | None]) -> None:
    """Refuse at once to write where it will fail, twice to one file, or over an input."""
    taken = {Path(source).resolve() for source in sources if source and Path(source).is_file()}
    for target in targets:
        if target is None:
            continue
        resolved = check_writable(target).resolve()
        if resolved in taken:
            raise qbt.InputError(f"{target} is already an input or an output of this command")
        taken.add(resolved)


class Stages:
    """A progress callback that draws bars on a terminal, and times each stage.

    Attributes
    ----------
    bars
        The display, which is shown while it is used as a context manager.
    seconds
        The time from each stage's first report to its latest.
    """

    def __init__(self) -> None:
        console = Console(stderr=True)
        columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
        self.bars = Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal
        )
        self.clock = compilations().clock
        self.seconds: dict[str, float] = {}
        self._tasks: dict[str, tuple[TaskID, float]] = {}

    def __call__(self, stage: str, done: int, total: int) -> None:
        """Note that `done` of a stage's `total` steps are done."""
        if stage not in self._tasks:
            task = self.bars.add_task(stage, total=None)
            self._tasks[stage] = task, self.clock()
        task, start = self._tasks[stage]
        self.seconds[stage] = self.clock() - start
        # A stage of one step has no progress to show, so its bar pulses until it ends.
        if done or total > 1:
            self.bars.update(task, completed=done, total=total)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Show and time a block as a stage of one step."""
        self(name, 0, 1)
        yield
        self(name, 1, 1)


def print_table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
    """Print aligned columns. The cells are shown as plain text, whatever markup they hold."""
    table = Table(box=None, show_header=bool(header), pad_edge=False)
    for title in header:
        table.add_column(title)
    for row in rows:
        table.add_row(*(printable(str(cell)) for cell in row))
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else _UNWRAPPED_WIDTH
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))


def print_json(content: object) -> None:
    """Print strict JSON, which has no NaN or infinity."""
    print(json.dumps(content, indent=2, allow_nan=False))
