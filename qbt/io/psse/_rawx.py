"""A RAWX file's tables, laid out as the lines of a RAW file of version 35.

RAWX is JSON. Each table of its "network" names its "fields", in any order and selection, and has
rows of "data". A field that is left out or null takes its default.
"""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbt._errors import InputError, warn
from qbt.io._extras import printable
from qbt.io.psse._fields import MOST_LISTED, MOST_QUOTED, Table, unquoted
from qbt.io.psse._header import Sections, set_case_identification
from qbt.io.psse._version_36 import bypass, warn_of_droop_controls


def _numbered(pattern: str, count: int) -> str:
    return " ".join(pattern.replace("#", str(k + 1)) for k in range(count))


def _winding(w: int) -> str:
    controls = "cod# cont# node# rma# rmi# vma# vmi# ntp# tab#".replace("#", str(w))
    return f"windv{w} nomv{w} ang{w} {_numbered(f'wdg{w}rate#', 12)} {controls}"


_RATINGS = _numbered("rate#", 12)
_OWNERS = _numbered("o# f#", 4)
_DC_CONVERTER = "ip# nb# anmx# anmn# rc# xc#"
_VSC_CONVERTER = "ibus# type# mode# dcset# acset# aloss# bloss# minloss#"

#: For each table, the RAW lines that one of its rows makes: their kind, and their fields as far as
#: qbt reads them.
_LAYOUTS: dict[str, list[tuple[str, str]]] = {
    "caseid": [("header", "ic sbase rev xfrrat nxfrat basfrq")],
    "general": [("setting", "thrshz")],
    "bus": [("bus", "ibus name baskv ide area zone owner vm va nvhi nvlo")],
    "load": [
        (
            "load",
            "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm",
        )
    ],
    "fixshunt": [("fixed shunt", "ibus shntid stat gl bl")],
    "generator": [
        (
            "generator",
            "ibus machid pg qg qt qb vs ireg nreg mbase zr zx rt xt gtap stat rmpct pt pb baslod "
            f"{_OWNERS} wmod wpf",
        )
    ],
    "acline": [("branch", f"ibus jbus ckt rpu xpu bpu name {_RATINGS} gi bi gj bj stat bp")],
    "sysswd": [("switching device", f"ibus jbus ckt xpu {_RATINGS} stat")],
    "transformer": [
        (
            "transformer",
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {_OWNERS} vecgrp zcod",
        ),
        (
            "transformer impedance",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
        ),
        *((f"winding {w}", _winding(w)) for w in (1, 2, 3)),
    ],
    "twotermdc": [
        ("DC line", "name mdc rdc setvl vschd vcmod rcomp"),
        *(("DC converter", _DC_CONVERTER.replace("#", end)) for end in "ri"),
    ],
    "vscdc": [
        ("VSC line", "name mdc rdc"),
        *(("VSC converter", _VSC_CONVERTER.replace("#", end)) for end in "12"),
    ],
    "impcor": [("correction point", "itable tap refact imfact")],
    "ntermdc": [("multi-terminal DC line", "name nconv ndcbs ndcln mdc vconv vcmod vconvn")],
    "ntermdcconv": [
        (
            "multi-terminal DC converter",
            "name ib nbrdg angmx angmn rc xc ebas tr tap tpmx tpmn tstp setvl dcpf marg cnvcod",
        )
    ],
    "facts": [
        (
            "FACTS device",
            "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx rmpct owner "
            "set1 set2",
        )
    ],
    "swshunt": [
        ("switched shunt", "ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit")
    ],
    "gne": [("GNE device", "name")],
    "indmach": [
        ("induction machine", "ibus imid stat sc dc area zone owner tc bc mbase ratekv pcode pset")
    ],
    "subnode": [("substation node", "inode name ibus stat")],
    "subswd": [("substation switch", "inode jnode swdid name type stat")],
}
_TABLE_KEYS = ("fields", "data")
_SYNONYMS = {"bypass": "bp", "dgenf": "dgenm", "status": "stat"}
_TEXT_FIELDS = {"name", "loadid", "shntid", "machid", "imid", "swdid", "ckt", "rmidnt", "vecgrp"}
#: The format's other fields, which qbt has no use for.
_UNREAD_FIELD = re.compile(
    r"name|title\d|evhi|evlo|loadtype|droopname|met|len|[of][1-4]|rsetnam|nstat|stype|[snb][1-8]|"
    r"(cr|cx|cnxa)[123]"
)
#: The tables in which a misspelt field is looked for. The others have many that qbt does not read.
_MAIN_TABLES = [
    "caseid",
    "bus",
    "load",
    "fixshunt",
    "generator",
    "acline",
    "sysswd",
    "transformer",
    "swshunt",
]
#: These tables name buses, but add nothing to the network.
_GROUPING_TABLE = re.compile(r"msline|subterm|ntermdcbus|int.*|iface.*")
_TEXT_OR_ARRAY = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|\[', re.DOTALL)


@dataclass(frozen=True)
class _JsonTable:
    """A table as the file has it. Numbers are kept as text."""

    fields: list[str]
    rows: list[list[Any]]
    lines: list[int]


def read_rawx(origin: str, text: str) -> Sections:
    """Read the tables of a RAWX file."""
    file = Sections(origin, version=35)
    for name, table in _json_tables(origin, text):
        if name in _LAYOUTS:
            _warn_of_misspelt_fields(origin, name, table)
            _add_lines(file, _LAYOUTS[name], table)
        elif "droop" in name:
            _add_lines(file, [("voltage droop control", "name stat")], table)
        elif table.rows and "ibus" in table.fields and not _GROUPING_TABLE.fullmatch(name):
            warn(f'{origin}, line {table.lines[0]}: qbt leaves out the unknown table "{name}"')

    header = file["header"]
    if len(header) != 1:
        raise InputError(f'{origin} needs a table "caseid" of one row, which has the system base')
    set_case_identification(file, header.place(0), header.rows[0])
    for threshold in file["setting"].numbers(0, "THRSHZ", default=file.tie_threshold):
        file.tie_threshold = float(threshold)
    # In a RAW file, only a transformer with a third bus has a line for its third winding.
    has_third_bus = file["transformer"].numbers(2, "K") != 0
    file.tables["winding 3"] = file["winding 3"].select(np.flatnonzero(has_third_bus))
    bypass(file["branch"], file["branch"].codes(24, "BP", default=0) == 1)
    warn_of_droop_controls(file["voltage droop control"])
    _gather_corrections(file["correction point"], file["impedance correction"])
    _gather_converters(file)
    return file


def _json_tables(origin: str, text: str) -> Iterator[tuple[str, _JsonTable]]:
    """Parse the file, and yield the tables of its network with their names."""

    def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members: dict[str, Any] = {}
        for key, value in pairs:
            name = _normalized(key)
            if name in members:
                raise InputError(f'{origin} has the key "{name}" twice in one object')
            members[name] = value
        return members

    try:
        document = json.loads(
            text.replace("\N{NO-BREAK SPACE}", " "),  # Text that is pasted is often indented so.
            object_pairs_hook=unique_keys,
            parse_float=str,
            parse_int=str,
            parse_constant=str,
            strict=False,
        )
    except json.JSONDecodeError as error:
        is_cut_off = error.pos >= len(text.rstrip())
        raise InputError(
            f"{origin}, line {error.lineno}: a RAWX file is JSON, and this is not "
            f"({error.msg.lower()}, column {error.colno})",
            advice="it may be cut off" if is_cut_off else "",
        ) from None
    except RecursionError:
        raise InputError(f"{origin} is nested too deeply to be a RAWX file") from None
    if not isinstance(document, dict) or not isinstance(document.get("network"), dict):
        raise InputError(f'{origin} is JSON, but lacks the "network" that a RAWX file has')
    line_of = dict(zip(map(id, _arrays(document)), _lines_of_arrays(text), strict=True))
    for name, member in document["network"].items():
        if name in _LAYOUTS or (isinstance(member, dict) and member.keys() >= set(_TABLE_KEYS)):
            yield name, _checked_table(origin, name, member, line_of)


def _normalized(key: str) -> str:
    return printable(key).lower()[:MOST_QUOTED]


def _arrays(document: Any) -> Iterator[list[Any]]:
    """Yield the arrays of a document in the order in which they begin in its text."""
    pending = [document]
    while pending:
        value = pending.pop()
        if isinstance(value, list):
            yield value
        members = value if isinstance(value, list) else value.values()
        pending += [member for member in reversed(members) if isinstance(member, list | dict)]


def _lines_of_arrays(text: str) -> Iterator[int]:
    """Yield the line on which each array of a JSON text begins."""
    line = 1
    position = 0
    for token in _TEXT_OR_ARRAY.finditer(text):
        if token[0] == "[":
            line += text.count("\n", position, token.start())
            position = token.start()
            yield line


def _checked_table(origin: str, name: str, member: Any, line_of: dict[int, int]) -> _JsonTable:
    """Check the shape of a table. The data of a table of one row may be that row itself."""
    fields, data = (member.get(key) if isinstance(member, dict) else None for key in _TABLE_KEYS)
    if not (isinstance(fields, list) and isinstance(data, list)):
        raise InputError(f'{origin}: the table "{name}" needs the arrays "fields" and "data"')
    names = [_normalized(str(field)) for field in fields]
    names = [_SYNONYMS.get(field, field) for field in names]
    if name in _LAYOUTS and len(set(names)) < len(names):
        raise InputError(f'{origin}, line {line_of[id(fields)]}: "{name}" names a field twice')
    rows = data if all(isinstance(row, list) for row in data) else [data]
    rows = [row for row in rows if row]
    table = _JsonTable(fields=names, rows=rows, lines=[line_of[id(row)] for row in rows])
    if name in _LAYOUTS:
        for row, line in zip(rows, table.lines, strict=True):
            if any(isinstance(value, list | dict) for value in row):
                raise InputError(
                    f'{origin}, line {line}: a row of "{name}" holds an array or object'
                )
            # Writers of version 35 give a substation's switch more ratings than they name.
            if len(row) > len(names) and name != "subswd":
                raise InputError(
                    f'{origin}, line {line}: this row of "{name}" has {len(row)} values '
                    f"for {len(names)} fields"
                )
    return table


def _warn_of_misspelt_fields(origin: str, name: str, table: _JsonTable) -> None:
    """Warn of unknown fields if known ones are missing, since those take their defaults."""
    known = {field for _, fields in _LAYOUTS[name] for field in fields.split()}
    others = [field for field in table.fields if field not in known]
    unknown = [field for field in others if not _UNREAD_FIELD.fullmatch(field)]
    missing = known - {*table.fields, "bp"}
    if name in _MAIN_TABLES and table.rows and unknown and missing:
        warn(
            f'{origin}: qbt leaves out the unknown fields of "{name}" '
            f"({', '.join(unknown[:MOST_LISTED])}), and missing fields take their defaults"
        )


def _add_lines(file: Sections, layout: Sequence[tuple[str, str]], table: _JsonTable) -> None:
    """Add each row's RAW lines to the tables of their kinds."""
    column_of = {field: column for column, field in enumerate(table.fields)}
    missing = len(table.fields)
    plans = [
        (
            file[kind],
            [(column_of.get(name, missing), name in _TEXT_FIELDS) for name in names.split()],
        )
        for kind, names in layout
    ]
    for row, line in zip(table.rows, table.lines, strict=True):
        values = row[:missing]
        values += [None] * (missing + 1 - len(values))
        for target, columns in plans:
            target.add(line, [_cell(values[column], is_text) for column, is_text in columns])


def _cell(value: str | bool | None, is_text: bool) -> str:
    """Write a value as a RAW file's field."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(int(value))
    return f"'{value}'" if is_text else value.strip()


def _gather_corrections(points: Table, corrections: Table) -> None:
    """Make one record of each correction table, whose points have a row each."""
    records: dict[float, list[str]] = {}
    numbers = points.numbers(0, "table number", default=None).tolist()
    for number, line, fields in zip(numbers, points.lines, points.rows, strict=True):
        if number not in records:
            records[number] = fields[:1]
            corrections.add(line, records[number])
        records[number] += fields[1:]


def _gather_converters(file: Sections) -> None:
    """Put the converters of the multi-terminal lines in their lines' order, and count them."""
    links = file["multi-terminal DC line"]
    converters = file["multi-terminal DC converter"]
    owners = np.array(converters.texts(0), str)
    converters.refuse(~np.isin(owners, links.texts(0)), "belongs to no multi-terminal DC line")
    for link in links.rows:
        own = converters.select(np.flatnonzero(owners == unquoted(link[0])))
        link[1] = str(len(own))
        for line, fields in zip(own.lines, own.rows, strict=True):
            file["multi-terminal converter"].add(line, fields[1:])
