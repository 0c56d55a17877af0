"""A machine table in a CSV file, as spreadsheets save it."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qbt._errors import InputError
from qbt.io._files import read_text

VALUES = ("x_d", "H", "D", "R", "T")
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
_UNITS = {"H": ("s", "sec", "mwsmva"), "T": ("s", "sec"), "base_mva": ("mva",)}
_UNITS |= dict.fromkeys(("x_d", "D", "R"), ("pu",))
# What else a data sheet has, and a classical machine has no use for.
_DATA_SHEET = re.compile(
    r"xd(pp|2|ss|subtransient)|xppd|xp*q(p*|[12]|ss|prime)|x[l02]|tp*[dq][o0]?p*[o0]?|s1[02]"
)
_PLAIN, _OTHER = "Xd", "other"
_EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "<na>")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class MachineRow(NamedTuple):
    """One machine of a table; `id` is empty if none is given."""

    origin: str
    where: str
    id: str
    numbers: dict[str, float]

    @property
    def place(self) -> str:
        return f"{self.origin}, {self.where}"


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text)


def column_name(header: str) -> str | None:
    """The column that a header names; it may state the unit that qbt expects, in brackets."""
    word, *unit = re.split(r"[(\[]", unicodedata.normalize("NFKC", header).lower(), maxsplit=1)
    letters = _letters(word)
    name = _HEADERS.get(letters)
    primes = sum(map(word.count, "'′’‘´`\u0301")) + 2 * sum(map(word.count, '"”“'))
    if _DATA_SHEET.fullmatch(letters) or (primes and name == "T"):
        return _OTHER
    if name == "x_d" and primes > 1:
        return _OTHER
    if unit and _letters(unit[0]) not in _UNITS.get(name or "", ()):
        return None  # ohms or per cent
    return _PLAIN if letters == "xd" and not primes else name


def column_names(header: list[str]) -> list[str | None]:
    """A plain Xd is the transient reactance, unless X′d stands beside it."""
    names = [column_name(cell) for cell in header]
    plain = [at for at, name in enumerate(names) if name == _PLAIN]
    exact = [at for at in plain if header[at].lower().startswith("x_d")]
    for at in plain:
        other = "x_d" in map(column_name, header) or (len(exact) == 1 and at not in exact)
        names[at] = _OTHER if other else "x_d"
    # Without x′d, the table's other reactances may be meant for it.
    return [name if name != _OTHER or "x_d" in names else None for name in names]


def _split(path: Path) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The delimiter, the header, and the numbered rows below it that are not empty."""
    text = unicodedata.normalize("NFKC", read_text(path)).replace("−", "-")
    for delimiter in ",;\t| ":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        for at, (_, header) in enumerate(rows):
            names = column_names(header)
            if "bus" in names and any(name in names for name in VALUES):
                below = [(line, row) for line, row in rows[at + 1 :] if any(row) and row != header]
                titles = [cell.lower() for cell in header]
                return delimiter, titles, [r for r in below if not r[1][0].startswith("#")]
    raise InputError(f"{path} has no header line with bus and at least one of x_d, H, D and R")


def read_csv(path: Path) -> list[MachineRow]:
    """The rows below the header."""
    delimiter, header, rows = _split(path)
    names = column_names(header)
    if twice := [name for name in names if name in _SPELLINGS and names.count(name) > 1]:
        raise InputError(f"{path} has the column {twice[0]} twice")
    width = max(at for at, name in enumerate(names) if name in _SPELLINGS) + 1
    cells: list[tuple[int, str, str]] = []
    for line, row in rows:
        if len(row) < width or any(row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells below a header of {len(header)}; "
                "keep the delimiters of empty cells, and use semicolons with decimal commas"
            )
        for at, (name, title, cell) in enumerate(zip(names, header, row, strict=False)):
            if name in _SPELLINGS:
                cells.append((line, str(name), cell))
            elif not name and _NUMBER.fullmatch(cell) and (title or at) and "name" not in title:
                raise InputError(  # it may be a misspelt column, whose values would be estimated
                    f'{path}, line {line}: numbers in the unknown column "{title}"; '
                    f"rename it to one of {', '.join(_SPELLINGS)}, or remove it"
                )
    mark = _decimal_mark(delimiter, [cell for _, _, cell in cells])
    numbers: dict[int, dict[str, float]] = {}
    for line, name, cell in cells:
        if name != "id":
            numbers.setdefault(line, {})[name] = _number(f"{path}, line {line}: {name}", cell, mark)
    ids = {line: identifier(cell) for line, name, cell in cells if name == "id"}
    return [MachineRow(str(path), f"line {n}", ids.get(n, ""), row) for n, row in numbers.items()]


def identifier(cell: object) -> str:
    """An id as text: spreadsheets and data frames make 1.0 of "1"."""
    text = str(cell).strip().strip("'").strip()
    if re.fullmatch(r"\+?\d{1,9}[.,]\d*(e[-+]?\d{1,2})?", text, re.ASCII | re.IGNORECASE):
        return format(float(text.replace(",", ".")), "g")
    return "" if text.lower() in _EMPTY else text


def _decimal_mark(delimiter: str, cells: list[str]) -> str:
    """The mark of the first number that cannot be read with a thousands separator."""
    for cell in cells:
        if _NUMBER.fullmatch(cell) and not _MAYBE_THOUSANDS.fullmatch(cell):
            for mark in ".,":
                if mark in cell:
                    return mark
    return "." if delimiter == "," else ""


def _number(place: str, cell: str, mark: str) -> float:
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
