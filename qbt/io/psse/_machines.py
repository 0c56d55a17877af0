"""A DYR file's records, matched to the generators of a case."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from qbt._errors import InputError, warn
from qbt.io._extras import TIE_REACTANCE, GeneratorRecord
from qbt.io._machine_data import CaseGenerators, GovernorRecord, Machines, tally
from qbt.io.psse._dyr import MACHINES, Record, classical, read_dyr
from qbt.io.psse._fields import on_lines

_Doubts = dict[str, list[Record]]


def dyr_machines(path: Path, fleet: CaseGenerators, governors: Collection[str]) -> Machines:
    """Classical machines for the synchronous ones; the other units in service are netted."""
    doubts: _Doubts = {}
    sources, controls, unused = _match(path, fleet, governors, doubts)
    count, units = len(fleet.on), fleet.case.units()
    data, resistance = np.full((count, 3), np.nan), np.zeros(count)
    machines = {k: r for k, r in sources.items() if fleet.on[k] and r.model in MACHINES}
    for row, record in machines.items():
        ratio = fleet.rating[row] / fleet.case.base_mva
        Z, H, D = _machine(record, units[row], fleet, row, doubts)
        data[row], resistance[row] = (Z.imag / ratio, H * ratio, D * ratio), Z.real / ratio
    for row, record in sources.items():
        if fleet.on[row] and row not in machines and record.model.startswith("GEN"):
            _doubt(doubts, "qbt does not know this machine model, so the unit is netted", record)
    infinite, netted = data[:, 1] == 0, fleet.on.copy()
    netted[list(machines)] = False
    governed = {}
    for row, record in controls.items():
        if row in machines and not infinite[row]:
            rating = float(fleet.rating[row])
            governed[row] = GovernorRecord(record.model, record.values(), rating, record.place)
        elif fleet.on[row]:
            unused.append((record.model, fleet.rating[row]))
    for problem, records in doubts.items():
        first = records[0]
        warn(
            f"{on_lines(str(path), (record.line for record in records))}: {problem} (first: "
            f'{first.model} at bus {first.bus}, id "{first.id}")'
        )
    if not machines:
        raise InputError(
            f"{path} has no synchronous machine that matches a generator in service in "
            f"{fleet.case.name}, by bus and identifier; do the two files belong together?"
        )
    kinds = {row: record.model for row, record in sources.items()}
    return Machines(
        data[:, 0], data[:, 1], data[:, 2], resistance, fleet.rating, netted, infinite, governed,
        tally(unused),
        tally((kinds.get(int(k), "no record"), fleet.rating[k]) for k in np.flatnonzero(netted)),
        sum(record.model != "GENCLS" for record in machines.values()),
    )  # fmt: skip


def _doubt(doubts: _Doubts, problem: str, record: Record) -> None:
    doubts.setdefault(problem, []).append(record)


def _match(
    path: Path, fleet: CaseGenerators, governors: Collection[str], doubts: _Doubts
) -> tuple[dict[int, Record], dict[int, Record], list[tuple[str, float]]]:
    """The generator models and the governors by row, and the model and MVA of other records."""
    sources: dict[int, Record] = {}
    controls: dict[int, Record] = {}
    unused = []
    for record in read_dyr(path):
        row = None if record.bus is None else fleet.find(record.bus, record.id)
        is_source = record.is_source or record.model in MACHINES
        if not is_source and record.model not in governors:
            if row is None or fleet.on[row]:
                unused.append((record.model, 0.0 if row is None else fleet.rating[row]))
        elif row is None:
            _doubt(doubts, "a record matches no generator of the case, and is left out", record)
        else:
            found, what = (sources, "machine model") if is_source else (controls, "governor")
            if row in found:
                _doubt(doubts, f"a generator has a second {what}, which replaces the first", record)
            found[row] = record
    return sources, controls, unused


def _machine(
    record: Record, unit: GeneratorRecord, fleet: CaseGenerators, row: int, doubts: _Doubts
) -> tuple[complex, float, float]:
    """The impedance from the bus to the inner voltage, H and D, on the machine's base."""
    transient, synchronous, H, D = classical(record)
    X = unit.source.imag if transient is None else transient
    if H == 0 and not X > 0:
        X = TIE_REACTANCE * fleet.rating[row] / 100
    ratio = unit.ratio if unit.step_up and unit.ratio > 0 else 1
    R, X = unit.source.real + unit.step_up.real, X + unit.step_up.imag
    if X <= 0 or R < 0:
        raise InputError(
            f"{record.place}: the generator at bus {record.bus} has the impedance {R:g} + {X:g}j; "
            "check ZR, ZX, RT and XT in the RAW file"
        )
    loading = fleet.output[row] / fleet.rating[row]
    if H and loading * X > 2:
        _doubt(doubts, "the reactance is too large for the output; check MBASE and X′d", record)
    elif H and loading > 1.5 and not fleet.case.extras.units:
        _doubt(doubts, "the output is far above MBASE, on which these values are taken", record)
    if transient is not None and synchronous is not None and transient > synchronous:
        _doubt(doubts, "X′d is above Xd; are the values in their order?", record)
    if transient is not None and H / max(loading, 1) > 80:
        _doubt(doubts, "H is above 80 s on MBASE; is it in MW·s?", record)
    return complex(R * ratio**2, X * ratio**2), H, D
