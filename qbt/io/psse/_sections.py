"""A RAW file's header, and its lines sorted into tables by section."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

from qbt._errors import InputError, warn
from qbt.io._case import checked_frequency
from qbt.io.psse._fields import Table, is_number, split, to_number

_VERSIONS = range(29, 36)
#: A smaller system base, in MVA, counts as zero: dividing by it could overflow.
_SMALLEST_BASE = 1e-9


@dataclass
class Sections:
    """The header's values, and a table for each kind of line.

    The later lines of a record, such as a transformer's windings, have tables of their own.
    """

    origin: str
    version: int = 33
    base_mva: float = 100.0
    frequency: float | None = None
    tie_threshold: float = 1e-4  # THRSHZ, with the format's default
    tables: dict[str, Table] = field(default_factory=dict)

    def __getitem__(self, kind: str) -> Table:
        """Return a table, which is empty if the file has no such lines."""
        if kind not in self.tables:
            self.tables[kind] = Table(self.origin, kind)
        return self.tables[kind]


def read_sections(origin: str, text: str) -> Sections:
    """Sort a file's lines. Of a record, only the fields that tell its length are looked at."""
    cursor = _LineCursor(origin, text)
    file = _read_header(cursor)
    _SectionReader(cursor, file).read()
    return file


def _section_order(version: int) -> list[str]:
    """List the sections, which have no headings and are known only by their order."""
    order = ["bus", "load"]
    if version >= 31:
        order.append("fixed shunt")
    order += ["generator", "branch"]
    if version >= 34:
        order.append("switching device")
    order += ["transformer", "area", "DC line", "VSC line"]
    if version <= 30:
        order.append("switched shunt")
    order += ["impedance correction", "multi-terminal DC line", "multi-section line"]
    order += ["zone", "transfer", "owner", "FACTS device"]
    if version >= 31:
        order += ["switched shunt", "GNE device", "induction machine", "substation"]
    return order


def _ends_section(fields: list[str]) -> bool:
    return fields[0] == "0"


def _ends_file(fields: list[str]) -> bool:
    return fields in (["Q"], ["q"])


def _continues_gne(fields: list[str]) -> bool:
    """Tell whether a line still belongs to the GNE record before it.

    Writers differ in where such a record's counts stand, but each begins 'NAME','MODEL',NTERM.
    """
    begins_record = len(fields) > 5 and not is_number(fields[1]) and is_number(fields[2])
    return bool(fields) and not (begins_record or _ends_section(fields) or _ends_file(fields))


class _LineCursor:
    """A position in a file's lines. `line` and `text` are those of the last line read."""

    def __init__(self, origin: str, text: str) -> None:
        self.origin = origin
        self.line = 0
        self.text = ""
        numbered = enumerate(text.rstrip().split("\n"), 1)
        self._lines = [(n, line) for n, line in numbered if not line.lstrip().startswith("@!")]
        self._index = 0

    @property
    def place(self) -> str:
        """The file and line, for a message."""
        return f"{self.origin}, line {max(self.line, 1)}"

    def fail(self, problem: str) -> NoReturn:
        """Refuse the file at the current line."""
        raise InputError(f"{self.place}: {problem}")

    def next(self, keep_blank: bool = False) -> list[str] | None:
        """Read the next line's fields, or None at the end of the file.

        Within a record, a blank line stands for the defaults of its fields, so it can be kept.
        """
        while self._index < len(self._lines):
            self.line, self.text = self._lines[self._index]
            self._index += 1
            fields, has_comment = split(self.origin, self.line, self.text)
            if fields or (keep_blank and not has_comment):
                return fields
        return None

    def peek(self) -> list[str]:
        """Return the next line's fields without moving on. At the end there are none."""
        position = self._index, self.line, self.text
        fields = self.next()
        self._index, self.line, self.text = position
        return fields or []

    def skip(self, count: int) -> None:
        """Pass over lines, whatever they hold."""
        self._index += count

    def value(self, fields: list[str], column: int, name: str, default: float = 0) -> float:
        """Return a field of the current line as a number."""
        text = fields[column] if column < len(fields) else ""
        return to_number(self.place, name, text) if text else default

    def count(self, fields: list[str], column: int, name: str) -> int:
        """Return a field of the current line as a whole number that is not negative."""
        value = self.value(fields, column, name)
        if value < 0 or value % 1:
            self.fail(f"{name} is {value:g}, which is not a count")
        return int(value)


def _read_header(cursor: _LineCursor) -> Sections:
    """Read everything before the bus data."""
    fields = cursor.next()
    if fields is None:
        cursor.fail("the file is empty")
    if fields[0] and not is_number(fields[0]):
        cursor.fail("this is not the header of a RAW file, which has IC, SBASE and the version")
    if cursor.value(fields, 0, "IC") != 0:
        cursor.fail("IC is not 0, so this file only changes another case; save the whole case")
    file = Sections(cursor.origin)
    file.base_mva = cursor.value(fields, 1, "SBASE", default=100)
    if file.base_mva < _SMALLEST_BASE:
        cursor.fail("SBASE must be positive")
    if hertz := cursor.value(fields, 5, "BASFRQ"):
        file.frequency = checked_frequency(f"{cursor.place}: BASFRQ", hertz)
    cursor.skip(2)  # These lines are titles.
    version = cursor.value(fields, 2, "the version") or _guess_version(cursor)
    if int(version) not in _VERSIONS:
        cursor.fail(f"this is version {version:g}; qbt reads RAW versions 29 to 35")
    file.version = int(version)
    if file.version >= 34 and _system_data_follow(cursor):
        _read_system_data(cursor, file)
    return file


def _system_data_follow(cursor: _LineCursor) -> bool:
    """Tell whether the system-wide data come next. Their lines begin with a keyword."""
    fields = cursor.peek()
    return bool(fields) and (_ends_section(fields) or fields[0][:1].isalpha())


def _read_system_data(cursor: _LineCursor, file: Sections) -> None:
    """Pass over the system-wide data, of which only THRSHZ matters."""
    while (fields := cursor.next()) and not _ends_section(fields):
        if is_number(fields[0]):
            cursor.fail("the system-wide data do not end with a 0")
        if setting := re.search(r"THRSHZ\s*=\s*(\S+)", " ".join(fields), re.IGNORECASE):
            file.tie_threshold = to_number(cursor.place, "THRSHZ", setting[1])


def _guess_version(cursor: _LineCursor) -> int:
    """Take the version from the header's comment, or else from the shape of the first bus."""
    if named := re.search(r"(?:PSS\S*?E|rawd)[- ]?(\d\d)\b", cursor.text, re.IGNORECASE):
        return int(named[1])
    if _system_data_follow(cursor):
        cursor.fail("the header has no version; write 34 or 35 as its third field")
    # Up to version 30, a bus has 10 or 11 fields, and the eighth is its zone. Later it is VM.
    bus = cursor.peek()
    version = 30 if len(bus) in (10, 11) and "." not in bus[7] else 33
    warn(f"{cursor.place}: the header has no version; it is read as {version}")
    return version


class _SectionReader:
    """Moves the lines after the header into the tables of `file`."""

    def __init__(self, cursor: _LineCursor, file: Sections) -> None:
        self._cursor = cursor
        self._file = file

    def read(self) -> None:
        """Read all sections, up to the Q or the end of the file."""
        cursor = self._cursor
        for kind in _section_order(self._file.version):
            last_line = self._read_section(kind)
            if last_line is None:
                self._check_not_cut_off(kind)
                return
            if _ends_file(last_line):
                return
        while (fields := cursor.next()) and not _ends_file(fields):
            if not _ends_section(fields):
                cursor.fail(f"data after the last section of version {self._file.version}")

    def _read_section(self, kind: str) -> list[str] | None:
        """Read one section. Return the line that ends it, or None if the file just stops."""
        # Each of these gets a record's first line, and reads its other lines.
        continuations: dict[str, Callable[[list[str]], None]] = {
            "transformer": self._transformer,
            "DC line": lambda _: self._converters("DC converter"),
            "VSC line": lambda _: self._converters("VSC converter"),
            "impedance correction": self._correction,
            "multi-terminal DC line": self._multi_terminal,
            "GNE device": self._gne,
            "substation": lambda _: self._substation(),
        }
        cursor = self._cursor
        table = self._file[kind]
        while (fields := cursor.next()) and not (_ends_section(fields) or _ends_file(fields)):
            table.add(cursor.line, fields)
            if kind in continuations:
                continuations[kind](fields)
        return fields

    def _check_not_cut_off(self, kind: str) -> None:
        """Judge a file that stops without a Q by the section in which it stops."""
        position = _section_order(self._file.version).index
        if self._file[kind].rows or position(kind) <= position("transformer"):
            self._cursor.fail(
                f"the file ends within the {kind} data, with no 0 or Q; it may be cut off"
            )
        if position(kind) <= max(position("switched shunt"), position("FACTS device")):
            warn(
                f"{self._cursor.place}: the file ends before the {kind} data, with no "
                "Q; if it was cut off, shunts or DC lines may be missing"
            )

    def _later_line(self, kind: str, keep_blank: bool = True) -> list[str]:
        """Read a later line of a record into the table `kind`, and return its fields."""
        fields = self._cursor.next(keep_blank)
        if fields is None or _ends_file(fields):
            self._cursor.fail(f"the file ends where a {kind} should be; it may be cut off")
        self._file[kind].add(self._cursor.line, fields)
        return fields

    def _transformer(self, fields: list[str]) -> None:
        third_bus = self._cursor.value(fields, 2, "the third bus K")
        self._later_line("transformer impedance")
        self._later_line("winding 1")
        self._later_line("winding 2")
        if third_bus != 0:
            self._later_line("winding 3")

    def _converters(self, kind: str) -> None:
        """Read the two ends of a DC line."""
        self._later_line(kind)
        self._later_line(kind)

    def _correction(self, fields: list[str]) -> None:
        """Append later lines to `fields`. From version 34, triples go on until one of zeros."""
        if self._file.version < 34 or len(fields) <= 3:
            return
        cursor = self._cursor
        while len(cursor.peek()) % 3 == 0:
            last_factor = fields[-2:]
            if not any(cursor.value(last_factor, k, "a correction factor") for k in (0, 1)):
                return
            more = cursor.peek()
            if not more:
                return
            fields += more
            cursor.next()

    def _multi_terminal(self, fields: list[str]) -> None:
        counts = {
            "multi-terminal converter": self._cursor.count(fields, 1, "NCONV"),
            "DC bus": self._cursor.count(fields, 2, "NDCBS"),
            "DC link": self._cursor.count(fields, 3, "NDCLN"),
        }
        for kind, count in counts.items():
            for _ in range(count):
                self._later_line(kind)

    def _gne(self, fields: list[str]) -> None:
        """Pass over a user-defined device, whose buses are followed by three counts of values."""
        cursor = self._cursor
        first_count = 3 + cursor.count(fields, 2, "NTERM")
        unread = sum(
            cursor.count(fields, first_count + k, "a count of GNE values") for k in range(3)
        )
        if len(fields) <= first_count + 3:  # The status has a line of its own.
            self._later_line("line of GNE data")
        while unread > 0 or _continues_gne(cursor.peek()):
            unread -= len(self._later_line("line of GNE data", keep_blank=False))

    def _substation(self) -> None:
        """Read a substation's three lists, each of which ends with a 0."""
        for kind in ("substation node", "substation switch", "substation terminal"):
            while self._cursor.peek()[:1] != ["0"]:
                self._later_line(kind, keep_blank=False)
            self._cursor.next()
