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
        [^\s,/'"][^\s,/']*          # a bare word or number
      | '[^']*'(?=\s*(?:[,/]|$))    # a quoted text that ends its field
      | '[^',]*'[^',]*'(?=\s*,)     # an apostrophe in a name
      | '.*?'(?=[\s,/]|$)           # a quoted text that a blank follows
      | '[^']*' | "[^"]*"           # any other quoted text
      | [/'"].*                     # a comment, or a quote that is not closed
    )\s*,?|,)""",
    re.VERBOSE,
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([de][-+]?\d+)?", re.ASCII | re.IGNORECASE)
#: No quantity of a grid is this large, and products of a few smaller ones stay finite.
_LARGEST = 1e30
#: A message lists at most this many lines or names, so that it stays readable.
MOST_LISTED = 5
#: A message quotes at most this many characters of a field.
MOST_QUOTED = 40


def split(origin: str, line: int, text: str) -> tuple[list[str], bool]:
    """Return a line's fields, and whether a slash ends them.

    The fields keep their quotes, and one that is left out is "".
    """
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
    """Split a line quickly if it has one comma between any two fields and no comment.

    Return None for any other line, which needs the slower regular expression.
    """
    parts = text.split("'")
    quoted_texts = parts[1::2]
    masked = "'".join(parts[::2])  # Each quoted text has shrunk to one quote.
    fields = masked.replace(",", " ").split()
    if "/" in masked or '"' in masked or ",".join(fields) != masked.replace(" ", ""):
        return None
    if 2 * fields.count("'") != len(parts) - 1:  # A quote is open, or is not a field of its own.
        return None
    at = -1
    for inside in quoted_texts:
        at = fields.index("'", at + 1)
        fields[at] = f"'{inside}'"
    return fields


def quoted(text: str) -> bool:
    """Tell whether a field begins with a quote."""
    return text.startswith(("'", '"'))


def unquoted(text: str) -> str:
    """Return a field without its quotes, outer blanks and control characters."""
    return printable(text[1:-1] if quoted(text) else text)


def is_number(text: str) -> bool:
    """Tell whether a field is a number as Fortran writes one."""
    return bool(_NUMBER.fullmatch(text))


def to_number(place: str, name: str, text: str) -> float:
    """Convert a field to a finite number. It may have Fortran's exponent D."""
    value = float(text.lower().replace("d", "e")) if is_number(text) else math.nan
    if not abs(value) < _LARGEST:
        shown = printable(text)[:MOST_QUOTED]
        raise InputError(f'{place}: {name} is "{shown}", which is not a number')
    return value


def _plain_numbers(cells: list[str]) -> Array | None:
    """Convert a column quickly, with NaN for an empty cell. Return None if any cell is unusual."""
    if re.search(r"[^-+.eE0-9]", "".join(cells)):  # Python would also take "nan" or "1_0".
        return None
    try:
        values = np.array([float(cell) if cell else math.nan for cell in cells])
    except ValueError:
        return None
    return None if np.any(abs(values) >= _LARGEST) else values


def on_lines(origin: str, lines: Iterable[int]) -> str:
    """Write the place of several records, for one warning about them all."""
    numbers = sorted(set(lines))
    noun = "lines" if len(numbers) > 1 else "line"
    place = f"{origin}, {noun} {', '.join(map(str, numbers[:MOST_LISTED]))}"
    if len(numbers) > MOST_LISTED:
        place += f" and {len(numbers) - MOST_LISTED} more"
    return place


@dataclass
class Table:
    """The lines of a file that have the same layout, read a column at a time.

    `origin` names the file, and `kind` is what a message calls one row. `lines` has each row's
    line number. A method that reads a column takes the field's `name`, for its messages.
    """

    origin: str
    kind: str
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)

    def __len__(self) -> int:
        """Count the rows."""
        return len(self.rows)

    def add(self, line: int, fields: list[str]) -> None:
        """Append a row."""
        self.lines.append(line)
        self.rows.append(fields)

    def select(self, chosen: Sequence[int] | Array) -> "Table":
        """Return a table of the rows with these indices."""
        lines = [self.lines[k] for k in chosen]
        rows = [self.rows[k] for k in chosen]
        return Table(self.origin, self.kind, lines, rows)

    def place(self, row: int) -> str:
        """Write the file and line of a row."""
        return f"{self.origin}, line {self.lines[row]}"

    def cells(self, column: int) -> list[str]:
        """Return a column as it was written, with "" where a row is too short."""
        return [row[column] if column < len(row) else "" for row in self.rows]

    def texts(self, column: int, default: str = "") -> list[str]:
        """Return a column without quotes, with the default where a field is blank."""
        cells = self.cells(column)
        text_of = {cell: unquoted(cell) or default for cell in set(cells)}
        return [text_of[cell] for cell in cells]

    def identifiers(self, column: int) -> list[str]:
        """Return a column of identifiers, whose default is "1"."""
        return self.texts(column, default="1")

    def numbers(self, column: int, name: str, default: float | Array | None = 0.0) -> Array:
        """Return a column of numbers. With a default of None, no field may be left out."""
        cells = self.cells(column)
        values = _plain_numbers(cells)
        if values is None:
            values = np.full(len(cells), np.nan)
            for row, cell in enumerate(cells):
                if cell:
                    values[row] = to_number(self.place(row), f"{name} of the {self.kind}", cell)
        if default is None:
            self.refuse(np.isnan(values), f"has no {name}")
            return values
        return np.where(np.isnan(values), default, values)

    def pairs(self, column: int, real: str, imaginary: str) -> Array:
        """Return two neighbouring columns as complex numbers."""
        return self.numbers(column, real) + 1j * self.numbers(column + 1, imaginary)

    def codes(
        self, column: int, name: str, allowed: Sequence[int] = (0, 1), default: int = 1
    ) -> Array:
        """Return a column of integers that must be among those allowed, by default a status."""
        values = self.numbers(column, name, default)
        listed = ", ".join(map(str, allowed))
        self.refuse(
            ~np.isin(values, allowed), lambda k: f"has {name} {values[k]:g}, not one of {listed}"
        )
        return values.astype(int)

    def refuse(self, bad: Array, problem: str | Callable[[int], str]) -> None:
        """Raise an error for the first bad row, if any. The problem may depend on the row."""
        if bad.any():
            row = int(np.argmax(bad))
            text = problem if isinstance(problem, str) else problem(row)
            raise InputError(f"{self.place(row)}: the {self.kind} {text}")

    def warn(self, doubtful: Array, message: str) -> None:
        """Give one warning for all doubtful rows, if there are any."""
        if doubtful.any():
            lines = np.array(self.lines)[doubtful].tolist()
            warn(f"{on_lines(self.origin, lines)}: {message}")

    def warn_of_repeats(self, *keys: Iterable[object]) -> None:
        """Warn of the rows that agree with an earlier one in all these columns."""
        seen = set()
        repeated = np.zeros(len(self), bool)
        for row, key in enumerate(zip(*keys, strict=True)):
            if key in seen:
                repeated[row] = True
            seen.add(key)
        self.warn(
            repeated,
            f"a {self.kind} repeats the identifier of an earlier one at its place; both are kept",
        )


class Buses:
    """The numbers and base voltages of the buses, for the records that refer to them."""

    def __init__(self, table: Table) -> None:
        numbers = table.numbers(0, "number", default=None)
        # Up to 1e14, floats hold whole numbers exactly, and have room for the star buses too.
        bad = (numbers < 1) | (numbers % 1 != 0) | (numbers > 1e14)
        table.refuse(bad, lambda k: f"number {numbers[k]:.15g} is not a positive whole number")
        self.numbers = numbers
        self.kv = table.numbers(2, "BASKV")
        self._order = np.argsort(numbers, kind="stable")
        repeated = np.zeros(len(numbers), bool)
        repeated[self._order[1:]] = np.diff(numbers[self._order]) == 0
        table.refuse(repeated, lambda k: f"{numbers[k]:.0f} is repeated")

    def rows(self, table: Table, column: int) -> Array:
        """Return the rows of the buses that a column names. A minus only marks the metered end."""
        wanted = abs(table.numbers(column, "bus", default=None))
        at = np.searchsorted(self.numbers[self._order], wanted)
        rows = self._order[np.minimum(at, len(self._order) - 1)]
        table.refuse(self.numbers[rows] != wanted, lambda k: f"is at unknown bus {wanted[k]:.15g}")
        return rows

    def numbers_in(self, table: Table, column: int) -> Array:
        """Return the numbers of the buses that a column names."""
        return self.numbers[self.rows(table, column)]
