"""A DYR file's records, and the classical machine in each generator model."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from qbt._errors import InputError, warn
from qbt.io._files import read_text
from qbt.io.psse._fields import MOST_QUOTED, is_number, quoted, split, to_number, unquoted
from qbt.io.psse._models import CONVERTER_MODEL, MACHINE_MODEL, belongs_to_a_generator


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
_QUOTED_MODEL_NAME = re.compile(r"""['"] *[A-Za-z]\w{3,} *['"]""")
#: How a record begins, to find one in a comment.
_RECORD_START = re.compile(r"""(\d+)[\s,]*['"]? *([A-Za-z]\w{3,}) *['"]?[\s,]+['"]?\w""")
_COMMENT_MARKS = "/@!# \t"
#: These governors begin with the bus and the identifier of a second machine on the same turbine.
_CROSS_COMPOUND = ("IEEEG1", "WSIEG1")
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
    is_converter: bool  # whether it is a source that is known not to be a synchronous machine

    def values(self) -> tuple[float, ...]:
        """Convert the cells to numbers."""
        return record_values(self.model, self.cells, self.place)


def record_values(model: str, cells: Sequence[str], place: str) -> tuple[float, ...]:
    """Convert a record's cells to numbers. A second machine's identifier in text becomes 0."""
    texts = list(cells)
    if model in _CROSS_COMPOUND and len(texts) > 1:
        bus, identifier = map(unquoted, texts[:2])
        texts[:2] = bus or "0", identifier if is_number(identifier) else "0"
    return tuple(to_number(place, f"value {k} of {model}", text) for k, text in enumerate(texts, 1))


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
    lines: list[int] = []  # the line of each of them
    commented_out = 0  # the line of a comment since the last record that holds a record's start
    for line, text in enumerate(read_text(path).split("\n"), 1):
        if not fields and _is_commented_record(text):
            commented_out = line
        if text.lstrip().startswith(("@!", "#", "!")):
            continue
        new_fields, has_slash = split(str(path), line, text)
        fields += new_fields
        lines += [line] * len(new_fields)
        if not (has_slash and fields):
            continue
        _check_is_one_record(path, fields, lines)
        place = f"{path}, line {lines[0]}"
        if commented_out and all(map(is_number, fields[:2])):
            warn(
                f"{place}: these values are left out, as the rest of the record that the comment "
                f"on line {commented_out} begins"
            )
        else:
            records.append(_record(lines[0], place, fields))
        _warn_of_record_after_slash(f"{path}, line {line}", text)
        fields, lines = [], []
        commented_out = 0
    if fields and fields not in (["Q"], ["0"]):
        _check_is_one_record(path, fields, lines)
        raise InputError(
            f"{path}, line {lines[0]}: this record has no closing slash; is it cut off?"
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


def _is_commented_record(text: str) -> bool:
    """Tell whether a line is a comment that begins as a record does."""
    is_comment = text.lstrip().startswith(("/", "@!", "#", "!"))
    return is_comment and bool(_RECORD_START.match(text.lstrip(_COMMENT_MARKS)))


def _warn_of_record_after_slash(place: str, text: str) -> None:
    """Warn if a second whole record shares a line, since all after a slash is a comment."""
    _, *comments = text.split("/")
    for comment in comments[:-1]:
        start = _RECORD_START.match(comment.lstrip())
        if start and (belongs_to_a_generator(start[2].upper()) or start[2].upper() == "USRMDL"):
            warn(
                f"{place}: the {start[2]} at bus {start[1]} follows a slash, so it is a comment "
                "and is left out; give each record a line of its own"
            )
            return


def _check_is_one_record(path: Path, fields: list[str], lines: list[int]) -> None:
    """Refuse a record that has run on into the next, whose model then stands among its values."""
    own_model = unquoted(fields[1]).upper() if len(fields) > 1 else ""
    is_user_model = own_model.startswith("USR")
    # A user's model has its own name third or fourth. Like the models of relays and DC lines, it
    # may also have the names of devices among its values.
    for k in range(4 if is_user_model else 3, len(fields)):
        if is_number(fields[k]):
            continue
        name = unquoted(fields[k]).upper()
        has_identifier = k + 1 < len(fields) and len(unquoted(fields[k + 1])) <= 2
        is_known = belongs_to_a_generator(name) and has_identifier and name.isalnum()
        begins_line = lines[k - 2] != lines[k - 1] and fields[k - 1].isdigit()
        is_out_of_place = not is_user_model and (begins_line or belongs_to_a_generator(own_model))
        if (
            name in MACHINES
            or name == "USRMDL"
            or is_known
            or (is_out_of_place and _QUOTED_MODEL_NAME.fullmatch(fields[k]))
        ):
            raise InputError(
                f"{path}, line {lines[0]}: this record has no closing slash, so it runs on into "
                f"the {name[:MOST_QUOTED]} on line {lines[k]}"
            )


def _record(line: int, place: str, fields: list[str]) -> DyrRecord:
    if len(fields) < 2 or is_number(fields[1]):
        raise InputError(f"{place}: a record must begin with a bus number and a model's name")
    model = unquoted(fields[1]).upper()
    identifier = unquoted(fields[2]) if len(fields) > 2 else ""
    cells = fields[3:]
    is_source = bool(MACHINE_MODEL.match(model) or CONVERTER_MODEL.match(model))
    type_code = ""
    if model == "USRMDL" and len(cells) >= _USER_MODEL_HEAD:
        model, type_code, cells = _user_model(cells)
        is_source = type_code in ("1", "101")  # These are a machine and a renewable generator.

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
        is_converter=type_code == "101" or bool(CONVERTER_MODEL.match(model)),
    )


def _user_model(cells: list[str]) -> tuple[str, str, list[str]]:
    """Return a USRMDL record's own name, its type code IC, and its real values."""
    name, type_code, _, integer_count = cells[:4]
    integers = int(integer_count) if re.fullmatch(r"[0-9]{1,4}", integer_count) else 0
    return unquoted(name).upper(), type_code, cells[_USER_MODEL_HEAD + integers :]
