"""The inputs and outputs of a detailed grid: those of a classical one, and a few more."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.classical._ports import (
    DETAILED_INPUTS,
    DETAILED_OUTPUTS,
    as_names,
    port_at_bus,
    read_inputs,
    read_outputs,
)
from qbt.grid.detailed._model import DetailedModel
from qbt.grid.detailed._plant import Drive, Switched

_AT_ANY_BUS = re.compile(r"(load|voltage):(\d{1,18})", re.ASCII)


@dataclass(frozen=True, eq=False)
class DetailedInputs:
    drive: Drive
    labels: tuple[str, ...]
    power: Array
    """The per-unit power that each input adds or takes away; zero for a voltage reference."""
    load_buses: tuple[int | None, ...]
    """The bus of each input that is a load."""


@dataclass(frozen=True, eq=False, kw_only=True)
class DetailedOutputs:
    """Each output is the change of a sum over rotors, over slots, or of a voltage's magnitude."""

    labels: tuple[str, ...]
    rotor_outputs: Array
    """The places, among all outputs, of those that `by_rotors` gives."""
    by_rotors: Callable[[int | None], Array] | None
    """Their matrix on the angles and then the speeds, without a machine that has tripped."""
    by_slots: sp.csr_array
    """Of shape (outputs, slots)."""
    voltage_outputs: Array
    buses: Array
    """The bus of each of the `voltage_outputs`."""


def detailed_inputs(grid: DetailedModel, inputs: object) -> DetailedInputs:
    """Read the `inputs` of `lift`. The default scales every machine's mechanical power."""
    plant, count = grid.plant, len(grid.bus)
    names = None if inputs is None else as_names(grid, inputs, (count,))
    shunts = []
    references = []
    load_buses = {}
    if inputs is None:
        power = np.where(np.isfinite(grid.inertia), grid.mechanical_power, 0.0)[:, None]
        labels = ["relative change of every mechanical power"]
    elif names is None:
        power, given_labels, _ = read_inputs(grid, inputs)
        labels = list(given_labels)
    else:
        power = np.zeros((count, len(names)))
        labels = []
        for index, name in enumerate(names):
            if (match := _AT_ANY_BUS.fullmatch(name)) and match[1] == "load":
                bus = plant.network.bus(int(match[2]))
                added = plant.network.load_admittance(bus, plant.fleet.base_mva)
                load_buses[index] = int(match[2])
                shunts.append(Switched(index, added))
                labels.append(f"load at {_bus_in_words(grid, int(match[2]))} [pu]")
                continue
            port = port_at_bus(grid, name, ("power", "vref"), DETAILED_INPUTS[:1])
            if port.kind == "vref":
                references.append((_excited_machine(grid, name, port.oscillators), index))
                labels.append(f"voltage reference at {port.place} [pu]")
            else:
                power[:, [index]], (label,), _ = read_inputs(grid, [name])
                labels.append(label)

    signals = plant.tape.signals
    machines, columns = np.nonzero(power)
    entries: list[tuple[int, int, float]] = [
        (signals["power_step"][k], j, power[k, j] / plant.stator.to_system_base[k])
        for k, j in zip(machines, columns.tolist(), strict=True)
    ]
    entries += [(signals["reference_step"][k], j, 1.0) for k, j in references]
    steps = _matrix(entries, (len(plant.tape.space), len(labels)))
    sizes = abs(power).sum(axis=0)
    sizes[[shunt.input for shunt in shunts]] = 1.0
    drive = Drive(count=len(labels), steps=steps, shunts=tuple(shunts))
    return DetailedInputs(
        drive, tuple(labels), sizes, tuple(map(load_buses.get, range(len(labels))))
    )


def detailed_outputs(grid: DetailedModel, outputs: object) -> DetailedOutputs:
    """Read the `outputs` of `lift`. The default is the frequency of the centre of inertia."""
    plant, count = grid.plant, len(grid.bus)
    outputs = "coi_frequency" if outputs is None else outputs
    names = as_names(grid, outputs, (count, 2 * count))
    labels: dict[int, str] = {}
    buses: dict[int, int] = {}
    entries = []
    for index, name in enumerate(names or ()):
        if (match := _AT_ANY_BUS.fullmatch(name)) and match[1] == "voltage":
            buses[index] = plant.network.bus(int(match[2]))
            labels[index] = f"voltage at {_bus_in_words(grid, int(match[2]))} [pu]"
        elif name.startswith("power:"):
            port = port_at_bus(grid, name, ("power",))
            slots = plant.tape.signals["power"][port.oscillators]
            weights = plant.stator.to_system_base[port.oscillators]
            entries += [(index, slot, weight) for slot, weight in zip(slots, weights, strict=True)]
            labels[index] = f"electrical power at {port.place} [pu]"
        elif name.startswith("field:"):
            port = port_at_bus(grid, name, ("field",))
            machine = _one_machine(grid, name, port.oscillators)
            entries.append((index, plant.tape.signals["field"][machine], 1.0))
            labels[index] = f"field voltage at {port.place} [pu]"

    others = [name for index, name in enumerate(names or ()) if index not in labels]
    rotors = None
    if names is None or others:
        rotors = read_outputs(grid, others or outputs, other_names=DETAILED_OUTPUTS)
    total = len(labels) + (len(rotors.labels) if rotors else 0)
    rotor_outputs = [index for index in range(total) if index not in labels]
    if rotors:
        labels |= dict(zip(rotor_outputs, rotors.labels, strict=True))
    return DetailedOutputs(
        labels=tuple(labels[index] for index in range(total)),
        rotor_outputs=np.array(rotor_outputs, int),
        by_rotors=rotors.matrix if rotors else None,
        by_slots=_matrix(entries, (total, len(plant.tape.space))).tocsr(),
        voltage_outputs=np.array(list(buses), int),
        buses=np.array(list(buses.values()), int),
    )


def _matrix(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> sp.coo_array:
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    return sp.coo_array((values, (rows.astype(int), columns.astype(int))), shape=shape)


def _bus_in_words(grid: DetailedModel, bus: int) -> str:
    name = grid.labelled_buses.get(bus)
    return f"bus {bus} ({name})" if name else f"bus {bus}"


def _one_machine(grid: DetailedModel, name: str, machines: Array | slice) -> int:
    found = np.arange(len(grid.bus))[machines]
    if len(found) > 1:
        ids = ", ".join(grid.fleet.ids[machine] for machine in found)
        raise InputError(f'"{name}" needs one machine: add a slash and one of the ids {ids}')
    return int(found[0])


def _excited_machine(grid: DetailedModel, name: str, machines: Array | slice) -> int:
    machine = _one_machine(grid, name, machines)
    if np.isnan(grid.set_points[machine]):
        raise InputError(f'"{name}" needs an exciter, and none is modelled at that machine')
    return machine
