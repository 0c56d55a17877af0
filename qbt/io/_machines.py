"""Machine data (x′d, H, D) from arrays or from a CSV file as spreadsheets save it."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qbt._checks import Array, real_array
from qbt._errors import InputError
from qbt.io import _columns as c
from qbt.io._case import Case
from qbt.io._files import as_path, read_text

_DATA = ("x_d", "H", "D")
_SPELLINGS = {
    "bus": "bus busi busno busnumber busid genbus",
    "id": "id genid machineid",
    "x_d": "xd xdp xd1 xdprime",
    "H": "h inertia",
    "D": "d damping",
    "base_mva": "basemva mbase mva mvabase",
}
_HEADERS = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_UNITS = {"x_d": ("pu",), "H": ("s", "sec", "mwsmva"), "D": ("pu",), "base_mva": ("mva",)}
_EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def machine_data(case: Case, machines: Any) -> Array:
    """(generators, 3) on the system base, with NaN where a value is to be estimated."""
    count = len(case.gen)
    if isinstance(machines, str | os.PathLike):
        data = _read_table(as_path(machines), case)
    elif machines is None and case.gen_dyn is None:
        data = np.full((count, 3), np.nan)
    elif machines is None:
        data = _by_generator("gen_dyn", case.gen_dyn, case)
    elif isinstance(machines, Mapping) or hasattr(machines, "columns"):
        if unknown := [str(key) for key in machines if key not in _DATA]:
            raise InputError(f"machines may have the keys x_d, H and D, not {', '.join(unknown)}")
        parts = [real_array(key, machines.get(key, np.nan), finite=False) for key in _DATA]
        if len({part.shape for part in parts} - {()}) > 1:
            raise InputError("the arrays in machines differ in length")
        rows = max(part.shape for part in parts) or (count,)
        table = np.stack([np.broadcast_to(part, rows) for part in parts], axis=-1)
        data = _by_generator("machines", table, case)
    else:
        data = _by_generator("machines", machines, case)
    for column, name in enumerate(("reactance x_d", "inertia H", "damping D")):
        given = data[:, column]
        bad = np.isinf(given) | (given < 0 if column == 2 else given <= 0)
        for row in np.flatnonzero(bad & (case.gen[:, c.GEN_STATUS] > 0))[:1]:
            raise InputError(
                f"generator {row + 1}, at bus {case.gen[row, c.GEN_BUS]:.0f}: the {name} must be "
                f"finite and {'not negative' if column == 2 else 'positive'}, not {given[row]:g}"
            )
    return data


def _by_generator(name: str, value: Any, case: Case) -> Array:
    table, on = real_array(name, value, (None, 3), finite=False), case.gen[:, c.GEN_STATUS] > 0
    if len(table) == len(on):
        return table
    if len(table) != on.sum():
        raise InputError(
            f"{name} has {len(table)} rows, but the case has {len(on)} generators, "
            f"{on.sum()} of them in service"
        )
    data = np.full((len(on), 3), np.nan)
    data[on] = table
    return data


def _read_table(path: Path, case: Case) -> Array:
    data = np.full((len(case.gen), 3), np.nan)
    seen: dict[int, int] = {}
    for line, record in _records(path):
        place = f"{path}, line {line}"
        row = _generator(place, record, case)
        if seen.setdefault(row, line) != line:
            raise InputError(f"{place}: this generator is given on line {seen[row]} too")
        given = np.array([record.get(name, np.nan) for name in _DATA])
        ratio = record.get("base_mva", case.base_mva) / case.base_mva
        if np.isnan(given).all():
            continue
        if not 0 < ratio < np.inf:
            raise InputError(f"{place}: base_mva must be positive, as this row's values are on it")
        if np.any(given[:2] <= 0) or given[2] < 0:
            raise InputError(
                f"{place}: at bus {record['bus']:.0f}, the reactance x_d and the inertia H "
                "must be positive, and the damping D not negative"
            )
        data[row] = given * [1 / ratio, ratio, ratio]
    if not seen:
        raise InputError(f"{path} has no machines below its header")
    return data


def _generator(place: str, record: dict[str, float], case: Case) -> int:
    bus, number = record["bus"], record.get("id", np.nan)
    rows = np.flatnonzero(case.gen[:, c.GEN_BUS] == bus)
    if np.isnan(bus):
        raise InputError(f"{place}: the bus is missing")
    if not len(rows):
        raise InputError(f"{place}: there is no generator at bus {bus:.15g}")
    if np.isnan(number) and len(rows) == 1:
        return int(rows[0])
    if number not in range(1, len(rows) + 1):
        raise InputError(
            f"{place}: bus {bus:.0f} has {len(rows)} generator(s), so id must be from 1 to "
            f"{len(rows)}, not {'empty' if np.isnan(number) else format(number, 'g')}"
        )
    return int(rows[int(number) - 1])


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text)


def _column(header: str) -> str | None:
    """The column that a header names; it may state the unit that qbt expects, in brackets."""
    word, *unit = re.split(r"[(\[]", header, maxsplit=1)
    name = _HEADERS.get(_letters(word))
    primes = sum(map(word.count, "'′’")) + 2 * word.count('"')
    if primes > 1 or (unit and _letters(unit[0]) not in _UNITS.get(name or "", ())):
        return None  # subtransient reactances, or ohms and per cent
    return name


def _split(path: Path) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The delimiter, the header, and the numbered rows below it that are not empty."""
    text = unicodedata.normalize("NFKC", read_text(path)).replace("−", "-").lower()
    for delimiter in ",;\t| ":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        for at, (_, header) in enumerate(rows):
            names = [_column(cell) for cell in header]
            if "bus" in names and any(name in names for name in _DATA):
                below = [(line, row) for line, row in rows[at + 1 :] if any(row) and row != header]
                return delimiter, header, [r for r in below if not r[1][0].startswith("#")]
    raise InputError(f"{path} has no header line with bus and at least one of x_d, H and D")


def _records(path: Path) -> list[tuple[int, dict[str, float]]]:
    delimiter, header, rows = _split(path)
    names = [_column(cell) for cell in header]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path} has the column {twice[0]} twice")
    width = max(at for at, name in enumerate(names) if name) + 1
    cells: list[tuple[int, str, str]] = []
    for line, row in rows:
        if len(row) < width or any(row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells below a header of {len(header)}; "
                "keep the delimiters of empty cells, and use semicolons with decimal commas"
            )
        for at, (name, title, cell) in enumerate(zip(names, header, row, strict=False)):
            if name:
                cells.append((line, name, cell))
            elif _NUMBER.fullmatch(cell) and (title or at) and "name" not in title:
                raise InputError(  # it may be a misspelt column, whose values would be estimated
                    f'{path}, line {line}: numbers in the unknown column "{title}"; '
                    f"rename it to one of {', '.join(_SPELLINGS)}, or remove it"
                )
    mark = _decimal_mark(delimiter, [cell for _, _, cell in cells])
    records: dict[int, dict[str, float]] = {}
    for line, name, cell in cells:
        records.setdefault(line, {})[name] = _number(f"{path}, line {line}: {name}", cell, mark)
    return list(records.items())


def _decimal_mark(delimiter: str, cells: list[str]) -> str:
    """The mark of the first number that cannot be read with a thousands separator."""
    for cell in cells:
        if _NUMBER.fullmatch(cell) and not _MAYBE_THOUSANDS.fullmatch(cell):
            for mark in ".,":
                if mark in cell:
                    return mark
    return "." if delimiter == "," else ""


def _number(place: str, cell: str, mark: str) -> float:
    if cell in _EMPTY:
        return np.nan
    if not _NUMBER.fullmatch(cell):
        raise InputError(f'{place} is "{cell}", which is not a number')
    if any(other in cell for other in ".," if other != mark):
        raise InputError(
            f'{place} is "{cell}", which is ambiguous; '
            "use one decimal mark throughout, and no thousands separator"
        )
    return float(cell.replace(",", "."))
