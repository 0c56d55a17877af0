"""The devices of all generating units, traced and brought to rest at the operating point."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt.grid.detailed._records import UnitRecord
from qbt.grid.devices._blocks import Unit
from qbt.grid.devices._models import KINDS
from qbt.grid.devices._start import Started, start
from qbt.grid.devices._tracing import OUTPUT, trace

#: The signal that each kind of control gives to its unit, in the order in which they are evaluated.
CONTROL_SIGNALS = {"governor": "mechanical", "stabilizer": "stabilizer", "exciter": "field"}


@dataclass(frozen=True, eq=False)
class Group:
    """The units in which one model has the same structure, at rest."""

    kind: str
    machines: Array
    started: Started
    records: Sequence[UnitRecord]
    """All records of the model, which `started` refers to by index."""


@dataclass(frozen=True, eq=False)
class RestingUnits:
    """All devices, with the machines first, and the value of each signal in each unit."""

    groups: Sequence[Group]
    signals: Mapping[str, Array]


def start_units(
    records: Mapping[str, Sequence[UnitRecord]],
    constants: Mapping[str, Array],
    internal_voltage: Array,
    current: Array,
) -> RestingUnits:
    """Work backwards from the network: the machines first, and then what their controls must give.

    The complex `internal_voltage` and `current` of each machine are on its own base.
    """
    count = len(current)
    signals: dict[str, Array] = defaultdict(lambda: np.zeros(count))
    signals |= {"i_real": current.real, "i_imag": current.imag}
    voltage = {"e_real": internal_voltage.real, "e_imag": internal_voltage.imag}
    constants = {**constants, **voltage}

    groups = []
    free: Sequence[str]
    for kind in "machine", *CONTROL_SIGNALS:
        if kind == "machine":
            targets, free = voltage, ("field", "mechanical")
        elif kind == "stabilizer":  # its output follows from its inputs
            targets, free = {}, ()
        else:
            targets, free = {OUTPUT: signals[CONTROL_SIGNALS[kind]]}, ()
        for group in _started(kind, records[kind], constants, signals, targets, free):
            found = {**group.started.inputs, **group.started.outputs}
            if kind != "machine":
                found = {CONTROL_SIGNALS[kind]: found[OUTPUT]}
            for name, values in found.items():
                signals[name][group.machines] = values
            groups.append(group)
    return RestingUnits(groups, signals)


def _started(
    kind: str,
    records: Sequence[UnitRecord],
    constants: Mapping[str, Array],
    signals: Mapping[str, Array],
    targets: Mapping[str, Array],
    free: Sequence[str],
) -> list[Group]:
    by_model = defaultdict(list)
    for record in records:
        by_model[record.model].append(record)

    groups = []
    for model, own in by_model.items():
        owners = np.array([record.machine for record in own])
        places = [record.place for record in own]
        values = np.array([record.values for record in own])
        own_constants = {name: array[owners] for name, array in constants.items()}
        for device in trace(model, KINDS[kind][model], Unit(), values, own_constants, places):
            machines = owners[device.units]
            inputs = {name: signals[name][machines] for name in device.inputs}
            wanted = {name: array[machines] for name, array in targets.items()}
            groups.append(Group(kind, machines, start(device, inputs, wanted, places, free), own))
    return groups
