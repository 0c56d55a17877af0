"""A DYR file's records, and the classical machine in each generator model."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from qbt._errors import InputError
from qbt.io._files import read_text
from qbt.io.psse._fields import is_number, quoted, split, to_number, unquoted


class Layout(NamedTuple):
    """Where a model has H (D follows it) and X′d (Xd is two before), and its number of values."""

    inertia: int
    reactance: int | None
    counts: range


_ROUND, _SALIENT = Layout(4, 8, range(14, 15)), Layout(3, 7, range(12, 13))
_LONGER = Layout(4, 8, range(14, 30))
MACHINES = {
    "GENCLS": Layout(0, None, range(2, 3)),
    "GENTRA": Layout(1, 5, range(8, 10)),
    **dict.fromkeys(("GENROU", "GENROE"), _ROUND),
    **dict.fromkeys(("GENSAL", "GENSAE"), _SALIENT),
    **dict.fromkeys(("GENTPJ", "GENTPJ1", "GENTPJU1", "GENTPF", "GENTPF1", "GENDCO"), _LONGER),
}
# Models that take a generator's place: converters, induction machines and compensators.
_OTHER_SOURCE = re.compile(
    r"REGC|REGFM|WT\dG|W4G|GEWTG|PVGU|PVD|DER_?A|CIMTR|CSVGN|CSTAT|CBEST|CSMES|GEN"
)
_MODEL_NAME = re.compile(r"""['"] *[A-Za-z]\w{3,} *['"]""")


@dataclass(frozen=True)
class Record:
    """`bus` is None where a record does not begin with a bus number."""

    line: int
    place: str
    bus: int | None
    model: str
    id: str
    cells: list[str]
    is_source: bool  # a model of the generator itself, not of its controls

    def values(self) -> tuple[float, ...]:
        return tuple(
            to_number(self.place, f"value {k} of {self.model}", cell)
            for k, cell in enumerate(self.cells, 1)
        )


def read_dyr(path: Path) -> list[Record]:
    """The records `BUS 'MODEL' ID values /`, each over any number of lines."""
    records, start = [], 0
    fields: list[str] = []
    for line, text in enumerate(read_text(path).split("\n"), 1):
        if text.lstrip().startswith(("@!", "#", "!")):
            continue
        new, ended = split(str(path), line, text)
        if len(fields) > 1 and len(new) > 1 and _begins_record(new, fields):
            raise InputError(f"{path}, line {start}: this record has no closing slash")
        start = start if fields else line
        fields += new
        if ended and fields:
            records.append(_record(start, f"{path}, line {start}", fields))
            fields = []
    if fields and fields not in (["Q"], ["0"]):
        raise InputError(f"{path}, line {start}: this record has no closing slash; is it cut off?")
    return records


def _begins_record(new: list[str], before: list[str]) -> bool:
    named = _MODEL_NAME.fullmatch(new[1]) and not unquoted(before[1]).upper().startswith("USR")
    return new[0].isdigit() and bool(named or unquoted(new[1]).upper() in MACHINES)


def _record(line: int, place: str, fields: list[str]) -> Record:
    if len(fields) < 2 or is_number(fields[1]):
        raise InputError(f"{place}: a record must begin with a bus number and a model's name")
    first, model, unit = (unquoted(cell) for cell in [*fields, ""][:3])
    model, cells = model.upper(), fields[3:]
    is_source = bool(_OTHER_SOURCE.match(model))
    if model == "USRMDL" and len(cells) >= 7:  # its name, IC, IT, and four counts
        model, is_source = unquoted(cells[0]).upper(), cells[1] in ("1", "101")
        integers = int(cells[3]) if re.fullmatch(r"[0-9]{1,4}", cells[3]) else 0
        cells = cells[7 + integers :]
    bus = int(first) if re.fullmatch(r"\+?[0-9]{1,15}", first) else None
    if bus is None and model in MACHINES:
        what = "a name, but qbt needs its number" if quoted(fields[0]) else "not a number"
        raise InputError(f'{place}: the bus of this {model} is "{first[:40]}", which is {what}')
    return Record(line, place, bus, model, unit or "1", cells, is_source and bus is not None)


def classical(record: Record) -> tuple[float | None, float | None, float, float]:
    """X′d and Xd (None for GENCLS), H and D, on the machine's base."""
    layout, values = MACHINES[record.model], record.values()
    if len(values) not in layout.counts:
        raise InputError(
            f"{record.place}: {record.model} has {len(values)} values, but needs {layout.counts[0]}"
        )
    H, D = values[layout.inertia : layout.inertia + 2]
    at = layout.reactance
    if H < 0 or D < 0 or (at is not None and min(H, values[at]) <= 0):
        raise InputError(
            f"{record.place}: at bus {record.bus}, the reactance X′d and the inertia H of "
            f"{record.model} must be positive, and the damping D not negative"
        )
    return (None, None, H, D) if at is None else (values[at], values[at - 2], H, D)
