"""A DYR file's records, matched to the generators of a case."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qbt._errors import InputError, warn
from qbt.io._extras import TIE_REACTANCE, GeneratorRecord
from qbt.io._machine_data import CaseGenerators, DeviceRecord, GovernorRecord, Machines, tally
from qbt.io.psse._dyr import MACHINES, ClassicalParameters, DyrRecord, classical, read_dyr
from qbt.io.psse._fields import MOST_LISTED, MOST_QUOTED, on_lines
from qbt.io.psse._models import CONTROL_MODEL, may_be_a_machine

# Values beyond these limits get a warning. They lie far outside those of real machines, so they
# point to a wrong base or unit.
_LARGEST_VOLTAGE_DROP = 2  # output times reactance, per unit; about 0.3 is usual
_LARGEST_LOADING = 1.5  # output over MBASE; at most 1 is usual
_LARGEST_INERTIA = 80  # seconds; 2 to 10 are usual
_SMALLEST_INERTIA = 0.1  # seconds; even a small diesel set has several times this


@dataclass
class _MatchedRecords:
    """A file's records by the row of their generator, and what is doubtful about them."""

    sources: dict[int, DyrRecord] = field(default_factory=dict)  # models of the generators
    governors: dict[int, DyrRecord] = field(default_factory=dict)
    devices: dict[int, list[DeviceRecord]] = field(default_factory=dict)  # all, if in service
    others: dict[int, list[DyrRecord]] = field(default_factory=dict)  # all that are no source
    unused: list[tuple[str, float]] = field(default_factory=list)  # the model and MVA of others
    doubts: dict[str, list[DyrRecord]] = field(default_factory=dict)

    def doubt(self, record: DyrRecord, problem: str) -> None:
        """Note a problem, so that all records that have it get one warning."""
        self.doubts.setdefault(problem, []).append(record)

    def warn_of_doubts(self, path: Path) -> None:
        """Give one warning for each problem."""
        for problem, records in self.doubts.items():
            place = on_lines(str(path), (record.line for record in records))
            first = records[0]
            warn(f'{place}: {problem} (first: {first.model} at bus {first.bus}, id "{first.id}")')


def dyr_machines(path: Path, generators: CaseGenerators, governors: Collection[str]) -> Machines:
    """Read the synchronous machines as classical ones, with the governors of these models.

    The other units in service are netted with the load.
    """
    matched = _match(path, generators, governors)
    in_service = {row: record for row, record in matched.sources.items() if generators.on[row]}
    machines = {row: record for row, record in in_service.items() if record.model in MACHINES}

    reactance, inertia, damping = np.full((3, len(generators.on)), np.nan)
    resistance = np.zeros(len(generators.on))
    units = generators.case.units()
    for row, record in machines.items():
        parameters = classical(record)
        impedance = _impedance(record, parameters, units[row], generators.rating[row])
        for problem in _implausible_values(parameters, impedance.imag, generators, row):
            matched.doubt(record, problem)
        impedance = _referred_to_bus(impedance, units[row])
        base_ratio = generators.rating[row] / generators.case.base_mva
        resistance[row] = impedance.real / base_ratio
        reactance[row] = impedance.imag / base_ratio
        inertia[row] = parameters.inertia * base_ratio
        damping[row] = parameters.damping * base_ratio
    unknown = _unknown_machines(matched, generators)
    if not machines and unknown:
        raise _no_known_machine(path, unknown)
    for record in unknown:
        matched.doubt(record, "qbt does not know this machine model, so the unit is netted")
    _doubt_controls_without_machine(matched)
    infinite = inertia == 0
    governed = _governors_of(matched, generators, {row for row in machines if not infinite[row]})

    matched.warn_of_doubts(path)
    if not machines and in_service:
        models = ", ".join(sorted({record.model for record in in_service.values()})[:MOST_LISTED])
        raise InputError(
            f"{path} has only converters and the like ({models}), and no synchronous machine"
        )
    if not machines:
        raise InputError(
            f"{path} has no synchronous machine that matches a generator in service in "
            f"{generators.case.name}, by bus and identifier; do the two files belong together?"
        )
    netted = generators.on.copy()
    netted[list(machines)] = False
    netted_models = [
        (in_service[row].model if row in in_service else "no record", generators.rating[row])
        for row in np.flatnonzero(netted).tolist()
    ]
    step_up = np.array([unit.step_up for unit in units], complex)
    return Machines(
        reactance=reactance,
        inertia=inertia,
        damping=damping,
        resistance=resistance,
        rating=generators.rating,
        netted=netted,
        infinite=infinite,
        step_up=step_up * generators.case.base_mva / generators.rating,
        ratio=np.array([_step_up_ratio(unit) for unit in units]),
        devices={row: tuple(records) for row, records in matched.devices.items()},
        governors=governed,
        unused=tally(matched.unused),
        netted_models=tally(netted_models),
        detailed=sum(record.model != "GENCLS" for record in machines.values()),
    )


def _match(path: Path, generators: CaseGenerators, governors: Collection[str]) -> _MatchedRecords:
    """Find the generator of each record by its bus and identifier."""
    matched = _MatchedRecords()
    records = read_dyr(path)
    if not records:
        raise InputError(f"{path} has no records, and so no synchronous machine")
    for record in records:
        row = None if record.bus is None else generators.find(record.bus, record.id)
        if row is not None and generators.on[row]:
            device = DeviceRecord(record.model, tuple(record.cells), record.place)
            matched.devices.setdefault(row, []).append(device)
        is_source = record.is_source or record.model in MACHINES
        if row is not None and generators.on[row] and not is_source:
            matched.others.setdefault(row, []).append(record)
        if not is_source and record.model not in governors:
            if row is None:
                matched.unused.append((record.model, 0.0))
            elif generators.on[row]:
                matched.unused.append((record.model, generators.rating[row]))
        elif row is None:
            matched.doubt(record, "a record matches no generator of the case, and is left out")
        else:
            by_row = matched.sources if is_source else matched.governors
            if row in by_row:
                what = "machine model" if is_source else "governor"
                matched.doubt(record, f"a generator has a second {what}, which replaces the first")
            by_row[row] = record
    return matched


def _unknown_machines(matched: _MatchedRecords, generators: CaseGenerators) -> list[DyrRecord]:
    """Return the records of units in service that are, or seem to be, unknown machine models.

    Where no record of a unit is known as its source, the first that is no control is taken for it.
    """
    unknown = [
        record
        for row, record in matched.sources.items()
        if generators.on[row] and record.model not in MACHINES and not record.is_converter
    ]
    for row, records in matched.others.items():
        if row not in matched.sources:
            suspects = [record for record in records if may_be_a_machine(record.model)]
            unknown += suspects[:1]
    return unknown


def _no_known_machine(path: Path, unknown: list[DyrRecord]) -> InputError:
    """Make the error for a file whose machines all have unknown models."""
    names = list(dict.fromkeys(record.model[:MOST_QUOTED] for record in unknown))
    return InputError(
        f"{on_lines(str(path), (record.line for record in unknown))}: unknown machine model "
        f"{', '.join(names[:MOST_LISTED])}, and no unit in service has one that qbt knows",
        advice=f"use one of {', '.join(MACHINES)}, or give the machines as a CSV table",
    )


def _doubt_controls_without_machine(matched: _MatchedRecords) -> None:
    """Note the units whose machine's record seems to be lost, since their controls are there."""
    for row, records in matched.others.items():
        controls = [record for record in records if CONTROL_MODEL.match(record.model)]
        has_suspect = any(may_be_a_machine(record.model) for record in records)
        if controls and row not in matched.sources and not has_suspect:
            matched.doubt(controls[0], "a unit has controls but no machine model, so it is netted")


def _governors_of(
    matched: _MatchedRecords, generators: CaseGenerators, rows: set[int]
) -> dict[int, GovernorRecord]:
    """Return the governors of these rows. Those of other units in service are noted as unused."""
    governed = {}
    units = generators.case.units()
    for row, record in matched.governors.items():
        rating = float(generators.rating[row])
        if row in rows:
            governed[row] = GovernorRecord(
                model=record.model,
                values=record.values(),
                base_mva=rating,
                place=record.place,
                base_load=units[row].base_load,
            )
        elif generators.on[row]:
            matched.unused.append((record.model, rating))
    return governed


def _impedance(
    record: DyrRecord, parameters: ClassicalParameters, unit: GeneratorRecord, rating: float
) -> complex:
    """Return the impedance of the machine and its step-up transformer, on the machine's base."""
    X = parameters.transient_reactance
    if X is None:  # GENCLS takes ZX from the RAW file.
        X = unit.source.imag
    if parameters.inertia == 0 and not X > 0:  # An infinite bus needs no reactance of its own.
        X = TIE_REACTANCE * rating / 100
    X += unit.step_up.imag
    R = unit.source.real + unit.step_up.real
    if X <= 0 or R < 0:
        raise InputError(
            f"{record.place}: the generator at bus {record.bus} has the impedance {R:g} + {X:g}j; "
            "check ZR, ZX, RT and XT in the RAW file"
        )
    return complex(R, X)


def _referred_to_bus(impedance: complex, unit: GeneratorRecord) -> complex:
    """Refer an impedance through the step-up transformer, if there is one."""
    ratio = _step_up_ratio(unit)
    return complex(impedance.real * ratio**2, impedance.imag * ratio**2)


def _step_up_ratio(unit: GeneratorRecord) -> float:
    """Return GTAP, which counts only if the step-up transformer has an impedance."""
    return unit.ratio if unit.step_up and unit.ratio > 0 else 1.0


def _implausible_values(
    parameters: ClassicalParameters, reactance: float, generators: CaseGenerators, row: int
) -> list[str]:
    """List the signs that a machine's values are on a wrong base or in a wrong order."""
    problems = []
    loading = generators.output[row] / generators.rating[row]
    has_unit_records = bool(generators.case.extras.units)
    if parameters.inertia > 0:
        if loading * reactance > _LARGEST_VOLTAGE_DROP:
            problems.append("the reactance is too large for the output; check MBASE and X′d")
        elif loading > _LARGEST_LOADING and not has_unit_records:
            problems.append("the output is far above MBASE, on which these values are taken")
        if parameters.inertia < _SMALLEST_INERTIA:
            problems.append("H is below 0.1 s on MBASE; is it 2H/ω, or on another base?")
    transient = parameters.transient_reactance
    synchronous = parameters.synchronous_reactance
    if transient is not None and synchronous is not None:
        if transient > synchronous:
            problems.append("X′d is above Xd; are the values in their order?")
        if parameters.inertia / max(loading, 1) > _LARGEST_INERTIA:
            problems.append("H is above 80 s on MBASE; is it in MW·s?")
    return problems
