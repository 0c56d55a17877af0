"""A machine table in a CSV file, as spreadsheets save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qbt._errors import InputError
from qbt.io._extras import printable
from qbt.io._files import read_text

#: The columns of machine data: reactance, inertia, damping, droop and the governor's lag.
VALUES = ("x_d", "H", "D", "R", "T")

# The headers that name each column, once all but their letters and digits is removed.
_SPELLINGS = {
    "bus": "bus busi busno busnumber busid genbus",
    "id": "id genid machineid",
    "x_d": "xd xdp xd1 xdprime xpd xdt xdtransient",
    "H": "h inertia",
    "D": "d damping",
    "R": "r droop",
    "T": "t tg",
    "base_mva": "basemva mbase mva mvabase",
}
_HEADERS = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
# The units that a header or a row of units may state, which are those that qbt expects.
_PER_UNIT = ("pu", "perunit", "pupu")
_SECONDS = ("s", "sec", "secs", "second", "seconds")
_UNITS = {
    "x_d": _PER_UNIT,
    "H": (*_SECONDS, "mwsmva", "mwsecmva", "mjmva", "kwskva"),
    "D": _PER_UNIT,
    "R": _PER_UNIT,
    "T": _SECONDS,
    "base_mva": ("mva",),
}
_ON_OWN_BASE = re.compile(r"(on)?(mbase|machinebase|ownbase|basemva)$")
# What else a data sheet has, and a classical machine has no use for: the subtransient, q-axis,
# leakage and sequence reactances, the time constants of the windings, and the saturation.
_DATA_SHEET = re.compile(
    r"xd(pp|2|ss|subtransient)|xppd|xp*q(p*|[12]|ss|prime)|x[l02]|tp*[dq][o0]?p*[o0]?|s1[02]"
)
_SINGLE_PRIMES = "'′’‘´`\u0301"
_DOUBLE_PRIMES = '"”“'
_UNPRIMED_XD = "Xd"  # It means the transient or the synchronous reactance, by its neighbours.
_IGNORED = "other"  # The column is one of a data sheet's that qbt has no use for.

_DELIMITERS = ",;\t| "
_EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "<na>")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
# A failed formula shows as #N/A, #REF! or the like, which is no comment.
_SPREADSHEET_ERROR = re.compile(r"#N/?[AVD]|#[A-Z/0]+[!?]")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ID_AS_FLOAT = re.compile(r"\+?\d{1,9}[.,]\d*(e[-+]?\d{1,2})?", re.ASCII | re.IGNORECASE)


class MachineRow(NamedTuple):
    """One machine of a table; `id` is empty if none is given."""

    origin: str  # the file or the argument
    where: str  # the line or the row in it
    id: str
    numbers: dict[str, float]  # by column

    @property
    def place(self) -> str:
        """The origin and the line or row, for messages."""
        return f"{self.origin}, {self.where}"


class _Sheet(NamedTuple):
    """A CSV file, split into cells."""

    delimiter: str
    header: list[str]  # in lower case
    rows: dict[int, list[str]]  # the rows of data, by line


def read_csv(path: Path) -> list[MachineRow]:
    """Read the machines below the header of a CSV file."""
    sheet = _read_sheet(path)
    names = column_names(sheet.header)
    if repeated := [name for name in names if name in _SPELLINGS and names.count(name) > 1]:
        raise InputError(f"{path} has the column {repeated[0]} twice")
    columns = {name: index for index, name in enumerate(names) if name and name in _SPELLINGS}
    _remove_row_of_units(path, sheet, columns)
    least_width = max(columns.values()) + 1
    for line, row in sheet.rows.items():
        _check_width(f"{path}, line {line}", row, least_width, len(sheet.header))
        _check_unknown_columns(f"{path}, line {line}", row, sheet.header, names)

    cells = (row[index] for row in sheet.rows.values() for index in columns.values())
    mark = _decimal_mark(sheet.delimiter, cells)
    machines = []
    for line, row in sheet.rows.items():
        numbers = {
            name: _number(f"{path}, line {line}: {name}", row[index], mark)
            for name, index in columns.items()
            if name != "id"
        }
        machine_id = identifier(row[columns["id"]]) if "id" in columns else ""
        machines.append(
            MachineRow(origin=str(path), where=f"line {line}", id=machine_id, numbers=numbers)
        )
    return machines


def is_row_of_units(cells: Mapping[str, str]) -> bool:
    """Tell whether a row, given by column, has no number for its bus or for any value."""
    texts = [cell.strip() for name, cell in cells.items() if name != "id"]
    has_text = any(text == "-" or text.lower() not in _EMPTY for text in texts)
    return has_text and not any(_NUMBER.fullmatch(text) for text in texts)


def check_units(place: str, cells: Mapping[str, str]) -> None:
    """Refuse a row of units, given by column, that states another unit than qbt expects."""
    for name, cell in cells.items():
        text = cell.strip("[]() ").lower()
        if name not in _UNITS or text in _EMPTY or not text.strip("-–—"):
            continue
        unit = _letters_and_digits(text)
        if "base_mva" in cells:
            unit = _ON_OWN_BASE.sub("", unit)
        if unit not in _UNITS[name] or "%" in text:
            wanted = _UNITS[name][0].replace("mva", "MVA")
            raise InputError(
                f'{place}: the row of units gives {name} in "{printable(cell)}"',
                advice=f'convert the column to {wanted}, and write "{wanted}" here',
            )


def _remove_row_of_units(path: Path, sheet: _Sheet, columns: dict[str, int]) -> None:
    """Check the row of units that may follow the header, and take it out of the sheet."""
    if not sheet.rows:
        return
    line, row = next(iter(sheet.rows.items()))
    padding = [""] * (len(sheet.header) - len(row))
    # Between blanks an empty cell cannot be written, and it is the first columns that have no unit.
    row = padding + row if sheet.delimiter == " " else row + padding
    cells = {name: row[index] for name, index in columns.items()}
    if is_row_of_units(cells):
        check_units(f"{path}, line {line}", cells)
        del sheet.rows[line]


def column_names(header: list[str]) -> list[str | None]:
    """Return the column that each cell of a header names, or None for an unknown one.

    An Xd without a prime is the transient reactance, unless X′d stands beside it. Among several
    such cells, the one that is spelt as qbt spells it, x_d, is the transient reactance.
    """
    names = [_column_name(cell) for cell in header]
    has_transient = "x_d" in names
    unprimed = [index for index, name in enumerate(names) if name == _UNPRIMED_XD]
    exact = [index for index in unprimed if header[index].lower().startswith("x_d")]
    for index in unprimed:
        is_synchronous = has_transient or (len(exact) == 1 and index not in exact)
        names[index] = _IGNORED if is_synchronous else "x_d"
    if "x_d" in names:
        return names
    # Without x′d, the table's other reactances may be meant for it, so they count as unknown.
    return [None if name == _IGNORED else name for name in names]


def identifier(cell: object) -> str:
    """Return a machine's identifier as text. Spreadsheets and data frames make 1.0 of "1"."""
    text = str(cell).strip().strip("'").strip()
    if _ID_AS_FLOAT.fullmatch(text):
        return format(float(text.replace(",", ".")), "g")
    return "" if text.lower() in _EMPTY else text


def _column_name(title: str) -> str | None:
    """Return the column that one title names. It may state qbt's unit, in brackets."""
    title = unicodedata.normalize("NFKC", title).lower()
    word, *unit = re.split(r"[(\[]", title, maxsplit=1)
    letters = _letters_and_digits(word)
    name = _HEADERS.get(letters)
    primes = sum(map(word.count, _SINGLE_PRIMES)) + 2 * sum(map(word.count, _DOUBLE_PRIMES))
    is_winding_time = name == "T" and primes > 0
    is_subtransient = name == "x_d" and primes > 1
    if _DATA_SHEET.fullmatch(letters) or is_winding_time or is_subtransient:
        return _IGNORED
    if unit and _letters_and_digits(unit[0]) not in _UNITS.get(name or "", ()):
        return None  # The unit is another, such as ohms or per cent.
    if letters == "xd" and not primes:
        return _UNPRIMED_XD
    return name


def _letters_and_digits(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text)


def _read_sheet(path: Path) -> _Sheet:
    """Split a file with the first delimiter under which one of its lines is a header."""
    text = unicodedata.normalize("NFKC", read_text(path)).replace("−", "-")
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = {}
        try:
            for row in reader:
                rows[reader.line_num] = [cell.strip() for cell in row]
        except csv.Error:
            continue
        header_line = next((line for line, row in rows.items() if _is_header(row)), None)
        if header_line is None:
            continue
        header = rows[header_line]
        data = {
            line: row for line, row in rows.items() if line > header_line and _is_data(row, header)
        }
        return _Sheet(delimiter, [cell.lower() for cell in header], data)
    raise InputError(f"{path} has no header line with bus and at least one of x_d, H, D and R")


def _is_header(row: list[str]) -> bool:
    names = column_names(row)
    return "bus" in names and any(name in names for name in VALUES)


def _is_data(row: list[str], header: list[str]) -> bool:
    """Tell a machine's row from an empty one, a repeat of the header and a comment."""
    if not any(row) or row == header:
        return False
    return not row[0].startswith("#") or bool(_SPREADSHEET_ERROR.fullmatch(row[0]))


def _check_width(place: str, row: list[str], least_width: int, header_width: int) -> None:
    """Refuse a row that ends before a column that is read, or goes on past the header."""
    if len(row) < least_width or any(row[header_width:]):
        raise InputError(
            f"{place}: {len(row)} cells below a header of {header_width}; "
            "keep the delimiters of empty cells, and use semicolons with decimal commas"
        )


def _check_unknown_columns(
    place: str, row: list[str], header: list[str], names: list[str | None]
) -> None:
    """Refuse numbers in an unknown column: if it is misspelt, its values would be estimated."""
    for index, (name, title, cell) in enumerate(zip(names, header, row, strict=False)):
        is_frame_index = index == 0 and not title  # A data frame writes its index so.
        if name or is_frame_index or "name" in title:
            continue
        if _NUMBER.fullmatch(cell):
            raise InputError(
                f'{place}: numbers in the unknown column "{title}"; '
                f"rename it to one of {', '.join(_SPELLINGS)}, or remove it"
            )


def _decimal_mark(delimiter: str, cells: Iterable[str]) -> str:
    """Return the mark of the first number that cannot be read with a thousands separator.

    If there is no such number, a file of commas has decimal points, and any other has no mark.
    """
    for cell in cells:
        if _NUMBER.fullmatch(cell) and not _MAYBE_THOUSANDS.fullmatch(cell):
            for mark in ".,":
                if mark in cell:
                    return mark
    return "." if delimiter == "," else ""


def _number(place: str, cell: str, mark: str) -> float:
    """Read a cell with this decimal mark. An empty cell is NaN."""
    if cell.lower() in _EMPTY:
        return np.nan
    if not _NUMBER.fullmatch(cell):
        raise InputError(f'{place} is "{cell}", which is not a number')
    if any(other in cell for other in ".," if other != mark):
        raise InputError(
            f'{place} is "{cell}", which is ambiguous; '
            "use one decimal mark throughout, and no thousands separator"
        )
    return float(cell.replace(",", "."))
