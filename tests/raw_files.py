"""Random solved grids, and a writer of RAW files in each version and spelling."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

VERSIONS = range(29, 36)
SPELLINGS = ("plain", "blanks", "quotes", "defaults", "fortran", "comments")
NAMES = ("O'NEILL", "A, B", "N/S 1", "0", "Q", "SÜD")

# A slack machine feeds a load over one line. `small` adds records to its sections.
_SMALL = {
    "bus": "1,'A',230,3\n2,'B',230,1\n3,'C',115,1",
    "load": "2,'1',1,1,1,50,10",
    "shunt": "",
    "gen": "1,'1',50,0,999,-999,1.02,0,200,0.004,0.3",
    "branch": "1,2,'1',0.01,0.1",
} | dict.fromkeys(
    "transformer area dc vsc correction multi section zone transfer owner facts switched gne "  # noqa: SIM905
    "induction".split(),
    "",
)


def small(**more):
    """Version 33. Without more records, the load is on line 8 and the branch on line 13."""
    parts = ("\n".join(filter(None, (text, more.get(key), "0"))) for key, text in _SMALL.items())
    return "0, 100, 33, 0, 0, 50\n\n\n" + "\n".join(parts) + "\nQ\n"


def public_folder():
    if not os.environ.get("QBT_PSSE_DATA"):
        pytest.skip("QBT_PSSE_DATA names no folder of public PSS/E files")
    return Path(os.environ["QBT_PSSE_DATA"])


@dataclass
class Grid:
    """Per unit on `base`. A transformer is (buses, ratios, degrees, legs, magnetizing, status)."""

    base: float
    numbers: list
    kv: np.ndarray
    V: np.ndarray
    shunts: np.ndarray
    switched: np.ndarray
    lines: list = field(default_factory=list)
    transformers: list = field(default_factory=list)

    def admittances(self):
        """From the circuits themselves, with each transformer's inner node eliminated."""
        Y = np.diag(self.shunts + 1j * self.switched)
        for i, j, z, b, near, far, on in self.lines:
            block = np.array([[1, -1], [-1, 1]]) / z + np.diag([near, far]) + 0.5j * b * np.eye(2)
            Y[np.ix_([i, j], [i, j])] += on * block
        for at, ratios, degrees, legs, magnetizing, status in self.transformers:
            on = np.array([status not in (0, out) for out in (4, 2, 3)][: len(at)])
            if on.any():
                y, t = on / legs, ratios * np.exp(1j * np.deg2rad(degrees))
                inner = np.diag(y) - np.outer(y, y) / y.sum()
                Y[np.ix_(at, at)] += inner / np.outer(t.conj(), t)
                Y[at[0], at[0]] += magnetizing * on[0]
        return Y


def random_grid(rng):
    n = rng.integers(6, 10)

    def tiny(size=None):
        return 0.01 * (rng.random(size) + 1j * rng.normal(size=size))

    def series(size=None):
        return rng.uniform(0.001, 0.02, size) + 1j * rng.uniform(0.05, 0.2, size)

    V = rng.uniform(0.98, 1.04, n) * np.exp(1j * rng.uniform(-0.05, 0.05, n))
    numbers = [int(k) + 1 for k in rng.choice(999_997, n, replace=False)]
    kv = rng.choice([13.8, 138.0, 345.0], n)
    grid = Grid(rng.choice([10.0, 100.0]), numbers, kv, V, tiny(n), rng.normal(0, 0.1, n))
    pairs = [(k, rng.integers(k), 1) for k in range(1, n)] + [(0, 1, 1), (1, 2, 0)]
    grid.lines = [(i, j, series(), rng.random() / 10, tiny(), tiny(), on) for i, j, on in pairs]
    for count in (2, 2, 3, 3):
        degrees = rng.uniform(-3, 3, count) * [1, count == 3, 1][:count]
        status = rng.choice([0, 1, 1, 1] if count == 2 else 5)
        at, ratios = rng.choice(n, count, replace=False), rng.uniform(0.97, 1.03, count)
        grid.transformers.append((at, ratios, degrees, series(count), 0.002 - 0.01j, status))
    return grid


def _transformer(grid, k, version, rng):
    at, ratios, degrees, legs, magnetizing, status = grid.transformers[k]
    cw, cz, cm = rng.integers(1, 4), rng.integers(1, 4), rng.integers(1, 3)
    nominal = rng.choice([1, 1.05], len(at))
    mva = rng.uniform(50, 500, 3)
    if cm == 2:
        own = magnetizing * grid.base * nominal[0] ** 2
        magnetizing = own.real * 1e6 + 1j * abs(own) / mva[0]
    buses = [*(grid.numbers[i] for i in at), 0][:3]
    yield [*buses, f"T{k}", cw, cz, cm, magnetizing.real, magnetizing.imag, 2, "NAME", status, 1, 1]
    fields = []
    for p, (i, j) in enumerate([(0, 1), (1, 2), (2, 0)][: 1 if len(at) == 2 else 3]):
        z = (legs[i] + legs[j]) * (1 if cz == 1 else mva[p] / grid.base)
        fields += [z.real * mva[p] * 1e6, abs(z), mva[p]] if cz == 3 else [z.real, z.imag, mva[p]]
    yield fields
    for w, kv in enumerate(grid.kv[at]):
        ratio = ratios[w] * (1, kv, 1 / nominal[w])[cw - 1]
        rest = [degrees[w], *[99.0] * (12 if version >= 34 else 3), 0, 0, *[0] * (version >= 35)]
        rest += [1.1, 0.9, 1.1, 0.9, 33, 0, 0.0, 0.0]
        yield [ratio, kv * nominal[w] * (nominal[w] != 1), *rest * (w == 0 or len(at) == 3)]


def _sections(grid, version, rng):
    """Buses 0 and 1 generate, and each other bus has the load that balances it."""
    base, number, old, new = grid.base, grid.numbers, version <= 30, version >= 34
    size, S = abs(grid.V), grid.V * np.conj(grid.admittances() @ grid.V) * base
    bus, load, fixed, gen, switched = [], [], [], [], []
    for k, n in enumerate(number):
        shunt = [grid.shunts[k].real * base, grid.shunts[k].imag * base]
        polar = [size[k], np.angle(grid.V[k], deg=True)]
        head = [n, NAMES[k % len(NAMES)], grid.kv[k], max(3 - k, 1)]
        bus.append([*head, *shunt, 1, 1, *polar, 1] if old else [*head, 1, 1, 1, *polar])
        fixed += [[n, "1", 1, *shunt], [n, "2", 0, 5.0, 5.0]]
        controls = [1.1, 0.9, 0, *[0] * (version >= 35), *[100.0] * (version > 29), " "]
        head = [n, *["1"] * (version >= 35), 1, *[0, 1] * (version >= 32)]
        switched.append([*head, *controls, grid.switched[k] * base, *[1] * (version >= 35), 1, 7.0])
        if k < 2:
            for name in ("G1", "@2"):
                head = [n, name, S[k].real / 2, S[k].imag / 2, 999.0, -999.0, 1.1, 0]
                gen.append([*head, *[0] * (version >= 35), 250.0, 0.0, 0.3, 0.0, 0.0, 1.0, 1])
            continue
        current, admittance = rng.normal(0, 0.02 * base, (2, 2)) @ [1, 1j]
        power = -S[k] - current * size[k] - admittance * size[k] ** 2 + new * (3 + 1j)
        parts = [power.real, power.imag, current.real, current.imag, admittance.real]
        load.append([n, "1", 1, 1, 1, *parts, -admittance.imag, 1, *[1, 0, 3.0, 1.0, 1] * new])
        load.append([n, "2", 0, 1, 1, 9.0, 9.0])
    lines = [
        [number[i], number[j] * (-1) ** k, f"L{k}", z.real, z.imag, b, *["NAME"] * new,
         *[99.0] * (12 if new else 3), near.real, near.imag, far.real, far.imag, on]
        for k, (i, j, z, b, near, far, on) in enumerate(grid.lines)
    ]  # fmt: skip
    transformers = [r for k in range(4) for r in _transformer(grid, k, version, rng)]
    area = [[1, 0, 0.0, 10.0, "AREA"]]
    if old:
        return [bus, load, gen, lines, transformers, area, [], [], switched, *[[]] * 7]
    switches = [[[number[0], number[2], "S", 1e-4, *[0.0] * 12, 0]]] * new
    return [bus, load, fixed, gen, lines, *switches, transformers, area, *[[]] * 9, switched]


def _line(fields, spelling):
    def cell(value):
        if isinstance(value, str):
            return f'"{value} "' if spelling == "quotes" else f"'{value:4}'"
        if not isinstance(value, float):
            return str(value)
        if spelling == "defaults" and value == 0:
            return ""
        return f"{value:.14E}".replace("E", "D") if spelling == "fortran" else f"{value:.15g}"

    text = (" \t" if spelling == "blanks" else ", ").join(map(cell, fields))
    return f"@! a, 'b\n{text} / it's 1, 2" if spelling == "comments" else text


def raw_text(grid, version, spelling, rng):
    lines = [_line([0, grid.base, version, 0, 1, 50.0], spelling), "0 A TITLE'S / LINE", "Q"]
    if version >= 34:
        lines += ["GENERAL, THRSHZ=0.0001, PQBRAK=0.7", 'RATING, 1, "RATE1", "SET 1"', "0"]
    for section in _sections(grid, version, rng):
        lines += [*(_line(record, spelling) for record in section), " 0 / END OF A SECTION"]
    return "\n".join(lines + ["Q"] * (spelling != "defaults")) + "\n"
