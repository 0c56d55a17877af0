"""A DYR file's records, and the classical machine in each generator model."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from qbt._errors import InputError
from qbt.io._files import read_text
from qbt.io.psse._fields import MOST_QUOTED, is_number, quoted, split, to_number, unquoted


class ParameterPositions(NamedTuple):
    """Where a machine model's record has the values that a classical machine needs."""

    inertia: int  # the index of H, which D follows
    reactance: int | None  # the index of X′d, which is two after Xd
    counts: range  # the numbers of values that the record may have


_ROUND_ROTOR = ParameterPositions(inertia=4, reactance=8, counts=range(14, 15))
_SALIENT_POLE = ParameterPositions(inertia=3, reactance=7, counts=range(12, 13))
#: These models begin as GENROU does, and writers differ in how many values they add.
_EXTENDED = ParameterPositions(inertia=4, reactance=8, counts=range(14, 30))
MACHINES = {
    "GENCLS": ParameterPositions(inertia=0, reactance=None, counts=range(2, 3)),
    "GENTRA": ParameterPositions(inertia=1, reactance=5, counts=range(8, 10)),
    "GENROU": _ROUND_ROTOR,
    "GENROE": _ROUND_ROTOR,
    "GENSAL": _SALIENT_POLE,
    "GENSAE": _SALIENT_POLE,
    "GENTPJ": _EXTENDED,
    "GENTPJ1": _EXTENDED,
    "GENTPJU1": _EXTENDED,
    "GENTPF": _EXTENDED,
    "GENTPF1": _EXTENDED,
    "GENDCO": _EXTENDED,
}
#: The names of models of a generator itself begin so: machines, converters and compensators.
_SOURCE_MODEL = re.compile(
    r"REGC|REGFM|WT\dG|W4G|GEWTG|PVGU|PVD|DER_?A|CIMTR|CSVGN|CSTAT|CBEST|CSMES|GEN"
)
_QUOTED_MODEL_NAME = re.compile(r"""['"] *[A-Za-z]\w{3,} *['"]""")
#: A USRMDL record has these before its values: its name, IC, IT, and the counts NI, NC, NS and NV.
_USER_MODEL_HEAD = 7


@dataclass(frozen=True)
class DyrRecord:
    """One record `BUS 'MODEL' ID values /`."""

    line: int
    place: str  # the file and line, for a message
    bus: int | None  # None if the record does not begin with a bus number
    model: str
    id: str
    cells: list[str]  # the values as they were written
    is_source: bool  # whether it models the generator itself, and not a control

    def values(self) -> tuple[float, ...]:
        """Convert the cells to numbers."""
        return tuple(
            to_number(self.place, f"value {k} of {self.model}", cell)
            for k, cell in enumerate(self.cells, 1)
        )


class ClassicalParameters(NamedTuple):
    """The values of a machine model on the machine's base. GENCLS has no reactances."""

    inertia: float  # H, in seconds
    damping: float  # D
    transient_reactance: float | None = None  # X′d
    synchronous_reactance: float | None = None  # Xd


def read_dyr(path: Path) -> list[DyrRecord]:
    """Read the records. Each may take any number of lines, and ends with a slash."""
    records = []
    fields: list[str] = []  # those of the record that is still open
    first_line = 0
    for line, text in enumerate(read_text(path).split("\n"), 1):
        if text.lstrip().startswith(("@!", "#", "!")):
            continue
        new_fields, has_slash = split(str(path), line, text)
        if _begins_another_record(new_fields, fields):
            raise InputError(f"{path}, line {first_line}: this record has no closing slash")
        if not fields:
            first_line = line
        fields += new_fields
        if has_slash and fields:
            records.append(_record(first_line, f"{path}, line {first_line}", fields))
            fields = []
    if fields and fields not in (["Q"], ["0"]):
        raise InputError(
            f"{path}, line {first_line}: this record has no closing slash; is it cut off?"
        )
    return records


def classical(record: DyrRecord) -> ClassicalParameters:
    """Pick the values of a classical machine from a record of one of the `MACHINES`."""
    positions = MACHINES[record.model]
    values = record.values()
    if len(values) not in positions.counts:
        raise InputError(
            f"{record.place}: {record.model} has {len(values)} values, "
            f"but needs {positions.counts[0]}"
        )
    H, D = values[positions.inertia : positions.inertia + 2]
    if positions.reactance is None:
        parameters = ClassicalParameters(H, D)
        valid = H >= 0  # GENCLS with H = 0 is an infinite bus.
    else:
        transient = values[positions.reactance]
        synchronous = values[positions.reactance - 2]
        parameters = ClassicalParameters(H, D, transient, synchronous)
        valid = H > 0 and transient > 0
    if not valid or D < 0:
        raise InputError(
            f"{record.place}: at bus {record.bus}, the reactance X′d and the inertia H of "
            f"{record.model} must be positive, and the damping D not negative"
        )
    return parameters


def _begins_another_record(line: list[str], open_record: list[str]) -> bool:
    """Tell whether a line begins with a bus and a model, though the record before it is open."""
    if len(open_record) < 2 or len(line) < 2 or not line[0].isdigit():
        return False
    if unquoted(line[1]).upper() in MACHINES:
        return True
    # A user's model may have quoted names among its values.
    in_user_model = unquoted(open_record[1]).upper().startswith("USR")
    return bool(_QUOTED_MODEL_NAME.fullmatch(line[1])) and not in_user_model


def _record(line: int, place: str, fields: list[str]) -> DyrRecord:
    if len(fields) < 2 or is_number(fields[1]):
        raise InputError(f"{place}: a record must begin with a bus number and a model's name")
    model = unquoted(fields[1]).upper()
    identifier = unquoted(fields[2]) if len(fields) > 2 else ""
    cells = fields[3:]
    is_source = bool(_SOURCE_MODEL.match(model))
    if model == "USRMDL" and len(cells) >= _USER_MODEL_HEAD:
        model, is_source, cells = _user_model(cells)

    bus_text = unquoted(fields[0])
    bus = int(bus_text) if re.fullmatch(r"\+?[0-9]{1,15}", bus_text) else None
    if bus is None and model in MACHINES:
        what = "a name, but qbt needs its number" if quoted(fields[0]) else "not a number"
        raise InputError(
            f'{place}: the bus of this {model} is "{bus_text[:MOST_QUOTED]}", which is {what}'
        )
    return DyrRecord(
        line=line,
        place=place,
        bus=bus,
        model=model,
        id=identifier or "1",
        cells=cells,
        is_source=is_source and bus is not None,
    )


def _user_model(cells: list[str]) -> tuple[str, bool, list[str]]:
    """Return a USRMDL record's own name, whether it models a generator, and its real values."""
    name, type_code, _, integer_count = cells[:4]
    is_source = type_code in ("1", "101")  # These are a machine and a renewable generator.
    integers = int(integer_count) if re.fullmatch(r"[0-9]{1,4}", integer_count) else 0
    return unquoted(name).upper(), is_source, cells[_USER_MODEL_HEAD + integers :]
