"""A RAW file's header, and the cursor and tables with which the rest is read."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NoReturn

from qbt._errors import InputError, warn
from qbt.io._case import checked_frequency
from qbt.io.psse._fields import Table, is_number, quoted, split, to_number

_VERSIONS = range(29, 37)
#: A smaller system base, in MVA, counts as zero: dividing by it could overflow.
_SMALLEST_BASE = 1e-9
#: A bus record begins with its number, its quoted name, its base voltage and its type.
_BUS_RECORD = re.compile(r"""\s*\d+[\s,]+(['"]).*\1[\s,]+[\d.]+(e[-+]?\d+)?[\s,]+[1-4]\b""", re.I)
_SYSTEM_DATA = re.compile(r"\s*(GENERAL\s*,.*=|0\s*/\s*END OF SYSTEM)", re.IGNORECASE)
SAVE_AGAIN = "qbt reads RAW versions 29 to 36, so save the case in one of those"


@dataclass
class Sections:
    """The header's values, and a table for each kind of line.

    The later lines of a record, such as a transformer's windings, have tables of their own.
    """

    origin: str
    version: int = 33
    version_is_guessed: bool = False
    marked_as_change: bool = False  # IC = 1, which some writers also put on a whole case
    base_mva: float = 100.0
    frequency: float | None = None
    tie_threshold: float = 1e-4  # THRSHZ, with the format's default
    tables: dict[str, Table] = field(default_factory=dict)

    def __getitem__(self, kind: str) -> Table:
        """Return a table, which is empty if the file has no such lines."""
        if kind not in self.tables:
            self.tables[kind] = Table(self.origin, kind)
        return self.tables[kind]

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Add to an error what the header suggests as its true cause."""
        try:
            yield
        except InputError as error:
            if self.marked_as_change:
                advice = "IC is 1, so this file may be one that only changes another case"
                raise InputError(error, advice=f"{advice}: save the whole case") from None
            if self.version_is_guessed:
                advice = (
                    f"the header has no version, and {self.version} was a guess: write the true "
                    "one as its third field, or save the case again if it is older than 29"
                )
                raise InputError(error, advice=advice) from None
            raise


def ends_section(fields: list[str]) -> bool:
    return fields[0] == "0"


def ends_file(fields: list[str]) -> bool:
    return fields in (["Q"], ["q"])


class LineCursor:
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

    def skip_titles(self, may_have_system_data: bool) -> None:
        """Pass over the two lines of titles, which may hold anything but the data that follow."""
        for line, text in self._lines[self._index : self._index + 2]:
            if may_have_system_data and _SYSTEM_DATA.match(text):
                return
            if _BUS_RECORD.match(text):
                raise InputError(
                    f"{self.origin}, line {line}: a title line is missing, as a bus stands here",
                    advice="two lines of titles, which may be blank, must follow the header",
                )
            self._index += 1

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


def read_header(cursor: LineCursor) -> Sections:
    """Read everything before the bus data."""
    fields = cursor.next()
    if fields is None:
        cursor.fail("the file is empty")
    if (fields[0] and not is_number(fields[0])) or _BUS_RECORD.match(cursor.text):
        cursor.fail("this is not the header of a RAW file, which has IC, SBASE and the version")
    file = Sections(cursor.origin)
    set_case_identification(file, cursor.place, fields)
    version = cursor.value(fields, 2, "the version") or _version_in_comment(cursor.text)
    cursor.skip_titles(may_have_system_data=not 0 < version < 34)
    if version and int(version) not in _VERSIONS:
        cursor.fail(f"this is version {version:g}; {SAVE_AGAIN}")
    first = cursor.peek()
    if _is_bus_of_version_23(first):
        cursor.fail(f"the buses have the layout of version 23 or older; {SAVE_AGAIN}")
    file.version_is_guessed = not version
    file.version = int(version) or _guess_version(cursor)
    if file.version >= 34 and _system_data_follow(cursor):
        _read_system_data(cursor, file)
    elif first and not (is_number(first[0]) or ends_file(first)):
        cursor.next()
        cursor.fail(
            f"version {file.version} has its first bus here, after exactly two title lines; "
            "is there a title too many, or is the version 34 or later?"
        )
    return file


def set_case_identification(file: Sections, place: str, fields: list[str]) -> None:
    """Take IC, SBASE and BASFRQ from the fields of the header."""

    def value(column: int, name: str, default: float) -> float:
        text = fields[column] if column < len(fields) else ""
        return to_number(place, name, text) if text else default

    change_code = value(0, "IC", default=0)
    if change_code not in (0, 1):
        raise InputError(f"{place}: IC is {change_code:g}, not 0 or 1; is the header missing?")
    file.marked_as_change = change_code == 1
    file.base_mva = value(1, "SBASE", default=100)
    if file.base_mva < _SMALLEST_BASE:
        raise InputError(f"{place}: SBASE must be positive")
    if hertz := value(5, "BASFRQ", default=0):
        file.frequency = checked_frequency(f"{place}: BASFRQ", hertz)


def _is_bus_of_version_23(fields: list[str]) -> bool:
    """Tell whether a bus has its type second and its name tenth, with its load between."""
    return len(fields) > 9 and fields[1].lstrip("-") in ("1", "2", "3", "4") and quoted(fields[9])


def _system_data_follow(cursor: LineCursor) -> bool:
    """Tell whether the system-wide data come next. Their lines begin with a keyword."""
    fields = cursor.peek()
    return bool(fields) and (ends_section(fields) or fields[0][:1].isalpha())


def _read_system_data(cursor: LineCursor, file: Sections) -> None:
    """Pass over the system-wide data, of which only THRSHZ matters."""
    while (fields := cursor.next()) and not ends_section(fields):
        if is_number(fields[0]):
            cursor.fail("the system-wide data do not end with a 0, or there is a title too many")
        if setting := re.search(r"THRSHZ\s*=\s*(\S+)", " ".join(fields), re.IGNORECASE):
            file.tie_threshold = to_number(cursor.place, "THRSHZ", setting[1])


def _version_in_comment(header: str) -> int:
    """Return the version that the header's comment names, or 0."""
    named = re.search(r"(?:PSS\S*?E|rawd)[- ]?(\d\d)\b", header, re.IGNORECASE)
    return int(named[1]) if named else 0


def _guess_version(cursor: LineCursor) -> int:
    """Tell the version from the shape of the first bus."""
    if _system_data_follow(cursor):
        cursor.fail("the header has no version; write 34, 35 or 36 as its third field")
    # Up to version 30, a bus has 10 or 11 fields, and the eighth is its zone. Later it is VM.
    bus = cursor.peek()
    version = 30 if len(bus) in (10, 11) and "." not in bus[7] else 33
    warn(f"{cursor.place}: the header has no version; it is read as {version}")
    return version
