"""PSS/E's free format: the fields of a line, and columns of them as checked arrays."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError, warn
from qbt.io._extras import printable

_FIELD = re.compile(
    r"""\s*(?:(
        [^\s,/'"][^\s,/']*
      | '[^']*'(?=\s*(?:[,/]|$))
      | '[^',]*'[^',]*'(?=\s*,)     # an apostrophe in a name
      | '.*?'(?=[\s,/]|$)
      | '[^']*' | "[^"]*"
      | [/'"].*                     # a comment, or a quote that is not closed
    )\s*,?|,)""",
    re.VERBOSE,
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([de][-+]?\d+)?", re.ASCII | re.IGNORECASE)
_LARGEST = 1e30  # no quantity of a grid, and products of a few stay finite


def split(origin: str, line: int, text: str) -> tuple[list[str], bool]:
    """A line's fields, with their quotes and "" where left out, and whether a slash ends them."""
    if (fields := _plain_fields(text)) is not None:
        return fields, False
    fields = _FIELD.findall(text.strip())
    last = fields[-1] if fields else ""
    if last.startswith("/"):
        return fields[:-1], True
    if quoted(last) and (len(last) == 1 or last[-1] != last[0]):
        raise InputError(f"{origin}, line {line}: a quote is not closed")
    return fields, False


def _plain_fields(text: str) -> list[str] | None:
    """The quick way, for a line with one comma between any two fields and nothing else of note."""
    parts = text.split("'")
    bare = "'".join(parts[::2])
    fields = bare.replace(",", " ").split()
    if "/" in bare or '"' in bare or ",".join(fields) != bare.replace(" ", ""):
        return None
    if fields.count("'") != (len(parts) - 1) / 2:
        return None
    at = -1
    for inside in parts[1::2]:
        at = fields.index("'", at + 1)
        fields[at] = f"'{inside}'"
    return fields


def quoted(text: str) -> bool:
    return text.startswith(("'", '"'))


def unquoted(text: str) -> str:
    return printable(text[1:-1] if quoted(text) else text)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def to_number(place: str, name: str, text: str) -> float:
    """A finite number, which may have Fortran's exponent D."""
    value = float(text.lower().replace("d", "e")) if is_number(text) else math.nan
    if not abs(value) < _LARGEST:
        raise InputError(f'{place}: {name} is "{printable(text)[:40]}", which is not a number')
    return value


def on_lines(origin: str, lines: Iterable[int]) -> str:
    """The place of several records, for one warning about them all."""
    found = sorted(set(lines))
    more = f" and {len(found) - 5} more" if len(found) > 5 else ""
    return f"{origin}, line{'s' * (len(found) > 1)} {', '.join(map(str, found[:5]))}{more}"


@dataclass
class Table:
    """Lines with the same layout."""

    origin: str
    kind: str
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, line: int, fields: list[str]) -> None:
        self.lines.append(line)
        self.rows.append(fields)

    def select(self, chosen: Sequence[int] | Array) -> "Table":
        lines, rows = [self.lines[k] for k in chosen], [self.rows[k] for k in chosen]
        return Table(self.origin, self.kind, lines, rows)

    def place(self, row: int) -> str:
        return f"{self.origin}, line {self.lines[row]}"

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def texts(self, column: int, default: str = "") -> list[str]:
        cells = self.cells(column)
        known = {cell: unquoted(cell) or default for cell in set(cells)}
        return [known[cell] for cell in cells]

    def numbers(self, column: int, name: str, default: float | Array | None = 0.0) -> Array:
        """A column, with the default where a field is left out; None if there is no default."""
        cells = self.cells(column)
        try:
            values = np.array([float(cell) if cell else math.nan for cell in cells])
            joined = "".join(cells)
            if re.search(r"[^-+.eE0-9]", joined) or np.any(abs(values) >= _LARGEST):
                raise ValueError
        except ValueError:
            what = f"{name} of the {self.kind}"
            values = np.array(
                [to_number(self.place(k), what, x) if x else math.nan for k, x in enumerate(cells)]
            )
        if default is None:
            self.refuse(np.isnan(values), lambda _: f"has no {name}")
            return values
        return np.where(np.isnan(values), default, values)

    def pairs(self, column: int, real: str, imaginary: str) -> Array:
        """Two neighbouring columns as complex numbers."""
        return self.numbers(column, real) + 1j * self.numbers(column + 1, imaginary)

    def codes(
        self, column: int, name: str, allowed: Sequence[int] = (0, 1), default: int = 1
    ) -> Array:
        values = self.numbers(column, name, default)
        listed = ", ".join(map(str, allowed))
        self.refuse(
            ~np.isin(values, allowed), lambda k: f"has {name} {values[k]:g}, not one of {listed}"
        )
        return values.astype(int)

    def refuse(self, bad: Array, problem: Callable[[int], str]) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(f"{self.place(row)}: the {self.kind} {problem(row)}")

    def warn(self, doubtful: Array, message: str) -> None:
        if doubtful.any():
            warn(f"{on_lines(self.origin, np.array(self.lines)[doubtful].tolist())}: {message}")

    def warn_of_repeats(self, *keys: Iterable[object]) -> None:
        first: dict[object, int] = {}
        again = [first.setdefault(key, k) != k for k, key in enumerate(zip(*keys, strict=True))]
        self.warn(
            np.array(again, bool),
            f"a {self.kind} repeats the identifier of an earlier one at its place; both are kept",
        )


class Buses:
    """The bus records, for the records that refer to them."""

    def __init__(self, table: Table) -> None:
        self.numbers = numbers = table.numbers(0, "number", None)
        bad = (numbers < 1) | (numbers % 1 != 0) | (numbers > 1e14)
        table.refuse(bad, lambda k: f"number {numbers[k]:.15g} is not a positive whole number")
        self.kv = table.numbers(2, "BASKV")
        self._order = np.argsort(numbers, kind="stable")
        again = np.zeros(len(numbers), bool)
        again[self._order[1:]] = np.diff(numbers[self._order]) == 0
        table.refuse(again, lambda k: f"{numbers[k]:.0f} is repeated")

    def rows(self, table: Table, column: int, name: str = "bus") -> Array:
        """The buses in a column. A minus sign only marks the metered end."""
        wanted = abs(table.numbers(column, name, None))
        at = np.searchsorted(self.numbers[self._order], wanted)
        rows = self._order[np.minimum(at, len(self._order) - 1)]
        table.refuse(self.numbers[rows] != wanted, lambda k: f"is at unknown bus {wanted[k]:.15g}")
        return rows
