"""A RAW file's lines, sorted into tables by section."""

from collections.abc import Callable

from qbt._errors import InputError, warn
from qbt.io.psse import _version_36
from qbt.io.psse._fields import Table, is_number
from qbt.io.psse._header import (
    SAVE_AGAIN,
    LineCursor,
    Sections,
    ends_file,
    ends_section,
    read_header,
)

__all__ = ["Sections", "read_sections"]


def read_sections(origin: str, text: str) -> Sections:
    """Sort a file's lines. Of a record, only the fields that tell its length are looked at."""
    cursor = LineCursor(origin, text)
    file = read_header(cursor)
    with file.explaining_errors():
        _SectionReader(cursor, file).read()
    if file.version >= 36:
        _version_36.convert_switching_devices(file["switching device"])
        _version_36.convert_induction_machines(file["induction machine"])
        _version_36.bypass(file["branch"], _version_36.bypass_flags(file["branch"]))
        _version_36.warn_of_droop_controls(file["voltage droop control"])
    return file


def _section_order(version: int) -> list[str]:
    """List the sections, which have no headings and are known only by their order."""
    order = ["bus", "load"]
    if version >= 31:
        order.append("fixed shunt")
    if version >= 36:
        order += ["voltage droop control", "generator", "rating set", "branch"]
    else:
        order += ["generator", "branch"]
    if version >= 34:
        order.append("switching device")
    order += ["transformer", "area", "DC line", "VSC line"]
    if version <= 30:
        order.append("switched shunt")
    order += ["impedance correction", "multi-terminal DC line", "multi-section line"]
    order += ["zone", "transfer", "owner", "FACTS device"]
    if version >= 31:
        order += ["switched shunt", "GNE device", "induction machine"]
        if version >= 36:
            order += ["load type", "interface", "interface element"]
        order.append("substation")
    return order


def _continues_gne(fields: list[str]) -> bool:
    """Tell whether a line still belongs to the GNE record before it.

    Writers differ in where such a record's counts stand, but each begins 'NAME','MODEL',NTERM.
    """
    begins_record = len(fields) > 5 and not is_number(fields[1]) and is_number(fields[2])
    return bool(fields) and not (begins_record or ends_section(fields) or ends_file(fields))


def _has_branches_of_version_26(lines: Table) -> bool:
    """Tell whether the branches have a ratio and an angle, which push their status two on."""
    none_in_service = all(is_number(cell) and not cell.strip("+-0.") for cell in lines.cells(13))
    return none_in_service and "1" in lines.cells(15)


class _SectionReader:
    """Moves the lines after the header into the tables of `file`."""

    def __init__(self, cursor: LineCursor, file: Sections) -> None:
        self._cursor = cursor
        self._file = file

    def read(self) -> None:
        """Read all sections, up to the Q or the end of the file."""
        cursor = self._cursor
        for kind in _section_order(self._file.version):
            if kind in _version_36.NEW_SECTIONS and self._is_left_out():
                continue
            last_line = self._read_section(kind)
            if kind == "branch":
                self._check_layout_of_branches()
            if last_line is None:
                self._check_not_cut_off(kind)
                return
            if ends_file(last_line):
                return
        while (fields := cursor.next()) and not ends_file(fields):
            if not ends_section(fields):
                cursor.fail(f"data after the last section of version {self._file.version}")

    def _is_left_out(self) -> bool:
        """Tell whether a section of named records is missing, as a numbered record comes next."""
        fields = self._cursor.peek()
        return bool(fields) and is_number(fields[0]) and not ends_section(fields)

    def _check_layout_of_branches(self) -> None:
        """Refuse versions 24 to 26, whose buses look like those of versions 29 and 30."""
        lines = self._file["branch"]
        if self._file.version <= 30 and _has_branches_of_version_26(lines):
            raise InputError(
                f"{lines.place(0)}: the branches have the layout of version 26 or older",
                advice=SAVE_AGAIN,
            )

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
        while (fields := cursor.next()) and not (ends_section(fields) or ends_file(fields)):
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
        if fields is None or ends_file(fields):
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
