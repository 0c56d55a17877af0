"""A RAW file's header, and its lines sorted into tables by section."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

from qbt._errors import InputError, warn
from qbt.io._case import checked_frequency
from qbt.io.psse._fields import Table, is_number, split, to_number

_MIDDLE = "impedance correction,multi-terminal DC line,multi-section line,zone,transfer,owner"
_LINKS = "transformer,area,DC line,VSC line"


def _order(version: int) -> list[str]:
    if version <= 30:
        names = f"bus,load,generator,branch,{_LINKS},switched shunt,{_MIDDLE},FACTS device"
    else:
        names = (
            f"bus,load,fixed shunt,generator,branch,{'switching device,' * (version >= 34)}"
            f"{_LINKS},{_MIDDLE},FACTS device,switched shunt,"
            "GNE device,induction machine,substation"
        )
    return names.split(",")


@dataclass
class Sections:
    """A table for each kind of line: the later lines of a record have tables of their own."""

    origin: str
    version: int = 33
    base_mva: float = 100.0
    frequency: float | None = None
    tie_threshold: float = 1e-4  # THRSHZ
    tables: dict[str, Table] = field(default_factory=dict)

    def __getitem__(self, kind: str) -> Table:
        if kind not in self.tables:
            self.tables[kind] = Table(self.origin, kind)
        return self.tables[kind]


def read_sections(origin: str, text: str) -> Sections:
    """Sort the lines; no field is looked at but those that tell how long a record is."""
    return _Reader(origin, text).read()


def _ends_section(fields: list[str]) -> bool:
    return fields[0] == "0"


def _ends_file(fields: list[str]) -> bool:
    return fields in (["Q"], ["q"])


def _continues_gne(fields: list[str]) -> bool:
    """Writers differ in where a GNE record's counts stand, but each begins 'NAME','MODEL',NTERM."""
    begins = len(fields) > 5 and not is_number(fields[1]) and is_number(fields[2])
    return bool(fields) and not (begins or _ends_section(fields) or _ends_file(fields))


class _Reader:
    def __init__(self, origin: str, text: str) -> None:
        self.file, self.origin = Sections(origin), origin
        lines = enumerate(text.rstrip().split("\n"), 1)
        self.lines = [(n, line) for n, line in lines if not line.lstrip().startswith("@!")]
        self.at = self.line = 0

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.origin}, line {max(self.line, 1)}: {problem}")

    def next(self, blank: bool = False) -> list[str] | None:
        """The next line's fields. Within a record, a `blank` line stands for its defaults."""
        while self.at < len(self.lines):
            self.line, text = self.lines[self.at]
            self.at += 1
            fields, comment = split(self.origin, self.line, text)
            if fields or (blank and not comment):
                return fields
        return None

    def peek(self) -> list[str]:
        position = self.at, self.line
        fields = self.next()
        self.at, self.line = position
        return fields or []

    def more(self, kind: str, blank: bool = True) -> list[str]:
        """A later line of a record, which goes into the table `kind`."""
        fields = self.next(blank)
        if fields is None or _ends_file(fields):
            self.fail(f"the file ends where a {kind} should be; it may be cut off")
        self.file[kind].add(self.line, fields)
        return fields

    def value(self, fields: list[str], column: int, name: str, default: float = 0) -> float:
        text = fields[column] if column < len(fields) else ""
        return to_number(f"{self.origin}, line {self.line}", name, text) if text else default

    def count(self, fields: list[str], column: int, name: str) -> int:
        value = self.value(fields, column, name)
        if value < 0 or value % 1:
            self.fail(f"{name} is {value:g}, which is not a count")
        return int(value)

    def read(self) -> Sections:
        self.header()
        longer: dict[str, Callable[[list[str]], None]] = {
            "transformer": self.transformer,
            "DC line": lambda _: self.two_lines("DC converter"),
            "VSC line": lambda _: self.two_lines("VSC converter"),
            "impedance correction": self.correction,
            "multi-terminal DC line": self.multi_terminal,
            "GNE device": self.gne,
            "substation": self.substation,
        }
        order = _order(self.file.version)
        for kind in order:
            table = self.file[kind]
            while (fields := self.next()) and not (_ends_section(fields) or _ends_file(fields)):
                table.add(self.line, fields)
                if kind in longer:
                    longer[kind](fields)
            if fields is None:
                self.check_end(order, kind)
            if fields is None or _ends_file(fields):
                return self.file
        while (fields := self.next()) and not _ends_file(fields):
            if not _ends_section(fields):
                self.fail(f"data after the last section of version {self.file.version}")
        return self.file

    def check_end(self, order: list[str], kind: str) -> None:
        """Without a Q, only its sections can show that a file is whole."""
        if self.file[kind].rows or order.index(kind) <= order.index("transformer"):
            self.fail(f"the file ends within the {kind} data, with no 0 or Q; it may be cut off")
        if order.index(kind) <= max(order.index("switched shunt"), order.index("FACTS device")):
            warn(
                f"{self.origin}, line {self.line}: the file ends before the {kind} data, with no "
                "Q; if it was cut off, shunts or DC lines may be missing"
            )

    def header(self) -> None:
        fields = self.next()
        if fields is None:
            self.fail("the file is empty")
        if fields[0] and not is_number(fields[0]):
            self.fail("this is not the header of a RAW file, which has IC, SBASE and the version")
        if self.value(fields, 0, "IC") != 0:
            self.fail("IC is not 0, so this file only changes another case; save the whole case")
        file, text = self.file, self.lines[self.at - 1][1]
        file.base_mva = self.value(fields, 1, "SBASE", 100)
        if file.base_mva < 1e-9:
            self.fail("SBASE must be positive")
        if hertz := self.value(fields, 5, "BASFRQ"):
            file.frequency = checked_frequency(f"{self.origin}, line {self.line}: BASFRQ", hertz)
        self.at += 2  # the titles, whatever they hold
        version = self.value(fields, 2, "the version") or self.guess_version(text)
        if version // 1 not in range(29, 36):
            self.fail(f"this is version {version:g}; qbt reads RAW versions 29 to 35")
        file.version = int(version)
        if file.version >= 34 and self.has_system_block():
            while (setting := self.next()) and not _ends_section(setting):
                if is_number(setting[0]):
                    self.fail("the system-wide data do not end with a 0")
                if found := re.search(r"THRSHZ\s*=\s*(\S+)", " ".join(setting), re.IGNORECASE):
                    file.tie_threshold = self.value([found[1]], 0, "THRSHZ")

    def has_system_block(self) -> bool:
        first = self.peek()
        return bool(first) and (_ends_section(first) or first[0][:1].isalpha())

    def guess_version(self, header: str) -> int:
        if named := re.search(r"(?:PSS\S*?E|rawd)[- ]?(\d\d)\b", header, re.IGNORECASE):
            return int(named[1])
        if self.has_system_block():
            self.fail("the header has no version; write 34 or 35 as its third field")
        bus = self.peek()  # up to version 30: GL and BL, then VM as the ninth field of 11
        version = 30 if len(bus) in (10, 11) and "." not in bus[7] else 33
        warn(f"{self.origin}, line {self.line}: the header has no version; it is read as {version}")
        return version

    def transformer(self, fields: list[str]) -> None:
        three = self.value(fields, 2, "the third bus K") != 0
        for kind in ("transformer impedance", "winding 1", "winding 2", "winding 3")[: 3 + three]:
            self.more(kind)

    def two_lines(self, kind: str) -> None:
        self.more(kind)
        self.more(kind)

    def correction(self, fields: list[str]) -> None:
        """From version 34, triples go on over more lines, until one of zeros."""
        while self.file.version >= 34 and len(fields) > 3 and len(self.peek()) % 3 == 0:
            ended = not any(self.value(fields[-2:], k, "a correction factor") for k in (0, 1))
            if ended or not self.peek():
                return
            fields += self.next() or []

    def multi_terminal(self, fields: list[str]) -> None:
        counts = [
            self.count(fields, k, name) for k, name in enumerate(("NCONV", "NDCBS", "NDCLN"), 1)
        ]
        for kind, count in zip(
            ("multi-terminal converter", "DC bus", "DC link"), counts, strict=True
        ):
            for _ in range(count):
                self.more(kind)

    def gne(self, fields: list[str]) -> None:
        first = 3 + self.count(fields, 2, "NTERM")
        counts = [self.count(fields, first + k, "a count of GNE values") for k in range(3)]
        if len(fields) <= first + 3:  # the status has a line of its own
            self.more("line of GNE data")
        left = sum(counts)
        while left > 0 or _continues_gne(self.peek()):
            left -= len(self.more("line of GNE data", blank=False))

    def substation(self, _: list[str]) -> None:
        for kind in ("substation node", "substation switch", "substation terminal"):
            while self.peek()[:1] != ["0"]:
                self.more(kind, blank=False)
            self.next()
