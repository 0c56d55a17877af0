"""Random solved grids, and a writer of RAW files in each version and spelling."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

VERSIONS = range(29, 36)
SPELLINGS = ("plain", "blanks", "quotes", "defaults", "fortran", "comments")
NAMES = ("O'NEILL", "A, B", "N/S 1", "0", "Q", "SÜD")

# A slack machine feeds a load over one line. `small` adds records to these sections.
_SMALL = {
    "bus": "1,'A',230,3\n2,'B',230,1\n3,'C',115,1",
    "load": "2,'1',1,1,1,50,10",
    "shunt": "",
    "gen": "1,'1',50,0,999,-999,1.02,0,200,0.004,0.3",
    "branch": "1,2,'1',0.01,0.1",
    "transformer": "",
    "area": "",
    "dc": "",
    "vsc": "",
    "correction": "",
    "multi": "",
    "section": "",
    "zone": "",
    "transfer": "",
    "owner": "",
    "facts": "",
    "switched": "",
    "gne": "",
    "induction": "",
}


def small(**more):
    """Write a file of version 33. Without more records, line 8 is the load and 13 the branch."""
    lines = ["0, 100, 33, 0, 0, 50", "", ""]
    for section, records in _SMALL.items():
        lines += [text for text in (records, more.get(section)) if text]
        lines.append("0")
    return "\n".join(lines) + "\nQ\n"


def public_folder():
    """Return the folder of public PSS/E files, or skip the test."""
    if not os.environ.get("QBT_PSSE_DATA"):
        pytest.skip("QBT_PSSE_DATA names no folder of public PSS/E files")
    return Path(os.environ["QBT_PSSE_DATA"])


class Line(NamedTuple):
    ends: list
    impedance: complex
    charging: float
    from_shunt: complex
    to_shunt: complex
    status: int


class Transformer(NamedTuple):
    """A star of two or three legs. The arrays have a value for each winding."""

    buses: np.ndarray
    ratios: np.ndarray
    degrees: np.ndarray
    legs: np.ndarray
    magnetizing: complex
    status: int


@dataclass
class Grid:
    """A grid and its voltages, per unit on `base`. Branches refer to buses by index."""

    base: float
    numbers: list
    kv: np.ndarray
    V: np.ndarray
    shunts: np.ndarray
    switched: np.ndarray
    lines: list = field(default_factory=list)
    transformers: list = field(default_factory=list)

    def admittances(self):
        """Build Y from the circuits themselves, with each transformer's inner node eliminated."""
        Y = np.diag(self.shunts + 1j * self.switched)
        for line in self.lines:
            if line.status:
                series = np.array([[1, -1], [-1, 1]]) / line.impedance
                shunts = np.diag([line.from_shunt, line.to_shunt])
                Y[np.ix_(line.ends, line.ends)] += (
                    series + shunts + 0.5j * line.charging * np.eye(2)
                )
        for at, ratios, degrees, legs, magnetizing, status in self.transformers:
            if status == 0:
                continue
            on = status != np.array([4, 2, 3])[: len(at)]  # These take one winding out.
            y = np.where(on, 1 / legs, 0)
            tap = ratios * np.exp(1j * np.deg2rad(degrees))
            inner = np.diag(y) - np.outer(y, y) / y.sum()
            Y[np.ix_(at, at)] += inner / np.outer(tap.conj(), tap)
            if on[0]:
                Y[at[0], at[0]] += magnetizing
        return Y


def random_grid(rng):
    """Make a connected grid, with two transformers of two windings and two of three."""
    n = rng.integers(6, 10)

    def shunt(size=None):
        return 0.01 * (rng.random(size) + 1j * rng.normal(size=size))

    def series(size=None):
        return rng.uniform(0.001, 0.02, size) + 1j * rng.uniform(0.05, 0.2, size)

    grid = Grid(
        V=rng.uniform(0.98, 1.04, n) * np.exp(1j * rng.uniform(-0.05, 0.05, n)),
        numbers=[int(k) + 1 for k in rng.choice(999_997, n, replace=False)],
        kv=rng.choice([13.8, 138.0, 345.0], n),
        base=rng.choice([10.0, 100.0]),
        shunts=shunt(n),
        switched=rng.normal(0, 0.1, n),
    )
    tree = [([k, rng.integers(k)], 1) for k in range(1, n)]
    for ends, status in [*tree, ([0, 1], 1), ([1, 2], 0)]:
        line = Line(
            ends=ends,
            impedance=series(),
            charging=rng.random() / 10,
            from_shunt=shunt(),
            to_shunt=shunt(),
            status=status,
        )
        grid.lines.append(line)
    for windings in (2, 2, 3, 3):
        degrees = rng.uniform(-3, 3, windings)
        if windings == 2:
            degrees[1] = 0  # The format has no field for it.
        transformer = Transformer(
            degrees=degrees,
            status=rng.choice([0, 1, 1, 1] if windings == 2 else 5),
            buses=rng.choice(n, windings, replace=False),
            ratios=rng.uniform(0.97, 1.03, windings),
            legs=series(windings),
            magnetizing=0.002 - 0.01j,
        )
        grid.transformers.append(transformer)
    return grid


def _since(first_version, version, *fields):
    """Return the fields if this version has them."""
    return list(fields) if version >= first_version else []


def _ratings(version):
    return [99.0] * (12 if version >= 34 else 3)


def _transformer_lines(grid, k, version, rng):
    """Yield the lines of a transformer's record, in randomly chosen units."""
    at, ratios, degrees, legs, magnetizing, status = grid.transformers[k]
    cw = rng.integers(1, 4)
    cz = rng.integers(1, 4)
    cm = rng.integers(1, 3)
    nominal = rng.choice([1, 1.05], len(at))
    mva = rng.uniform(50, 500, 3)
    if cm == 2:
        at_nominal = magnetizing * grid.base * nominal[0] ** 2
        magnetizing = at_nominal.real * 1e6 + 1j * abs(at_nominal) / mva[0]
    buses = [grid.numbers[i] for i in at]
    if len(at) == 2:
        buses.append(0)
    yield [*buses, f"T{k}", cw, cz, cm, magnetizing.real, magnetizing.imag, 2, "NAME", status, 1, 1]

    impedances = []
    pairs = [(0, 1)] if len(at) == 2 else [(0, 1), (1, 2), (2, 0)]
    for (i, j), own_base in zip(pairs, mva, strict=False):
        z = legs[i] + legs[j]
        if cz != 1:
            z *= own_base / grid.base
        if cz == 3:
            impedances += [z.real * own_base * 1e6, abs(z), own_base]
        else:
            impedances += [z.real, z.imag, own_base]
    yield impedances

    for w, kv in enumerate(grid.kv[at]):
        unit = {1: 1, 2: kv, 3: 1 / nominal[w]}[cw]
        winding = [ratios[w] * unit, 0.0 if nominal[w] == 1 else kv * nominal[w]]
        if w == 0 or len(at) == 3:
            winding += [degrees[w], *_ratings(version), 0, 0, *_since(35, version, 0)]
            winding += [1.1, 0.9, 1.1, 0.9, 33, 0, 0.0, 0.0]
        yield winding


def _shunt_fields(grid, k):
    return [grid.shunts[k].real * grid.base, grid.shunts[k].imag * grid.base]


def _bus_records(grid, version):
    """Bus 0 is the reference, and bus 1 holds its voltage."""
    magnitudes = abs(grid.V)
    for k, number in enumerate(grid.numbers):
        head = [number, NAMES[k % len(NAMES)], grid.kv[k], {0: 3, 1: 2}.get(k, 1)]
        voltage = [magnitudes[k], np.angle(grid.V[k], deg=True)]
        if version <= 30:
            yield [*head, *_shunt_fields(grid, k), 1, 1, *voltage, 1]
        else:
            yield [*head, 1, 1, 1, *voltage]


def _fixed_shunt_records(grid):
    for k, number in enumerate(grid.numbers):
        yield [number, "1", 1, *_shunt_fields(grid, k)]
        yield [number, "2", 0, 5.0, 5.0]  # This one is out of service.


def _switched_shunt_records(grid, version):
    for number, susceptance in zip(grid.numbers, grid.switched, strict=True):
        head = [number, *_since(35, version, "1"), 1, *_since(32, version, 0, 1)]
        controls = [1.1, 0.9, 0, *_since(35, version, 0), *_since(30, version, 100.0), " "]
        yield [*head, *controls, susceptance * grid.base, *_since(35, version, 1), 1, 7.0]


def _generator_records(grid, injected, version):
    """Buses 0 and 1 have two equal units each."""
    for k in (0, 1):
        output = injected[k] / 2
        for name in ("G1", "@2"):
            head = [grid.numbers[k], name, output.real, output.imag, 999.0, -999.0, 1.1, 0]
            yield [*head, *_since(35, version, 0), 250.0, 0.0, 0.3, 0.0, 0.0, 1.0, 1]


def _load_records(grid, injected, version, rng):
    """Each bus without a generator has the load that balances it, in three random parts."""
    magnitudes = abs(grid.V)
    for k in range(2, len(grid.numbers)):
        current, admittance = rng.normal(0, 0.02 * grid.base, (2, 2)) @ [1, 1j]
        power = -injected[k] - current * magnitudes[k] - admittance * magnitudes[k] ** 2
        fields_of_generation = _since(34, version, 1, 0, 3.0, 1.0, 1)
        if fields_of_generation:
            power += 3 + 1j
        parts = [power.real, power.imag, current.real, current.imag]
        parts += [admittance.real, -admittance.imag]
        yield [grid.numbers[k], "1", 1, 1, 1, *parts, 1, *fields_of_generation]
        yield [grid.numbers[k], "2", 0, 1, 1, 9.0, 9.0]  # This one is out of service.


def _line_records(grid, version):
    for k, line in enumerate(grid.lines):
        from_bus, to_bus = (grid.numbers[i] for i in line.ends)
        if k % 2:
            to_bus = -to_bus  # The sign marks the metered end.
        head = [from_bus, to_bus, f"L{k}", line.impedance.real, line.impedance.imag, line.charging]
        shunts = [
            line.from_shunt.real,
            line.from_shunt.imag,
            line.to_shunt.real,
            line.to_shunt.imag,
        ]
        yield [*head, *_since(34, version, "NAME"), *_ratings(version), *shunts, line.status]


def _sections(grid, version, rng):
    """Return the records of each section, in this version's order."""
    injected = grid.V * np.conj(grid.admittances() @ grid.V) * grid.base
    sections = [_bus_records(grid, version), list(_load_records(grid, injected, version, rng))]
    if version >= 31:
        sections.append(_fixed_shunt_records(grid))
    sections += [_generator_records(grid, injected, version), _line_records(grid, version)]
    if version >= 34:
        open_switch = [grid.numbers[0], grid.numbers[2], "S", 1e-4, *[0.0] * 12, 0]
        sections.append([open_switch])
    transformers = []
    for k in range(len(grid.transformers)):
        transformers += _transformer_lines(grid, k, version, rng)
    area = [1, 0, 0.0, 10.0, "AREA"]
    sections += [transformers, [area]]
    switched = _switched_shunt_records(grid, version)
    if version <= 30:
        return [*sections, *_empty_sections(2), switched, *_empty_sections(7)]
    return [*sections, *_empty_sections(9), switched]


def _empty_sections(count):
    return [[] for _ in range(count)]


def _cell(value, spelling):
    if isinstance(value, str):
        return f'"{value} "' if spelling == "quotes" else f"'{value:4}'"
    if not isinstance(value, float):
        return str(value)
    if spelling == "defaults" and value == 0:
        return ""
    return f"{value:.14E}".replace("E", "D") if spelling == "fortran" else f"{value:.15g}"


def _line(fields, spelling):
    separator = " \t" if spelling == "blanks" else ", "
    text = separator.join(_cell(value, spelling) for value in fields)
    return f"@! a, 'b\n{text} / it's 1, 2" if spelling == "comments" else text


def raw_text(grid, version, spelling, rng):
    """Write the grid as a solved RAW file. Its titles look like the ends of sections."""
    lines = [_line([0, grid.base, version, 0, 1, 50.0], spelling), "0 A TITLE'S / LINE", "Q"]
    if version >= 34:
        lines += ["GENERAL, THRSHZ=0.0001, PQBRAK=0.7", 'RATING, 1, "RATE1", "SET 1"', "0"]
    for section in _sections(grid, version, rng):
        lines += [_line(record, spelling) for record in section]
        lines.append(" 0 / END OF A SECTION")
    if spelling != "defaults":
        lines.append("Q")
    return "\n".join(lines) + "\n"
