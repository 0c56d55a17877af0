"""Swing models of a case: Nishikawa and Motter's effective network and synchronous motors."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array, real_array
from qbt._errors import InputError, warn
from qbt.grid.classical._swing import Provenance, SwingModel
from qbt.grid.devices import _governors
from qbt.grid.network._assembly import assemble_network
from qbt.grid.network._coupling import Coupling, NetworkForm, StoredRows
from qbt.grid.network._fleet import USUAL_BASE, Fleet
from qbt.grid.network._network import Network
from qbt.grid.network._power_flow import Topology, topology, voltages
from qbt.io import _columns as c
from qbt.io._case import Case
from qbt.io._machine_data import GovernorRecord, Machines, Tally
from qbt.io._sources import PARAMETERS

# The coupling is stored as rows up to this many entries for each of the sparse LU's. Around there,
# runs cost the same in both forms (`test_forms_of_the_coupling` in benchmarks/test_runs.py).
_ROWS_PER_LU_ENTRY = 4

# Nishikawa and Motter's published estimates (New J. Phys. 17, 015012) for a machine of p MVA, on a
# base of 100 MVA: x′d = min(92.8 p^−1.3, 1), H = max(0.04 p, 0.1) and D = 50.
_REACTANCE_FACTOR = 92.8
_REACTANCE_EXPONENT = -1.3
_LARGEST_REACTANCE = 1.0
_INERTIA_PER_MVA = 0.04
_SMALLEST_INERTIA = 0.1
_ESTIMATED_DAMPING = 50.0


def count_oscillators(network: Network, model: str, convention: str) -> int:
    """Count the oscillators that this network would have in the given model, without making it."""
    is_machine = network.oscillator >= 0
    return len(place_oscillators(network.case, network.topology, is_machine, model, convention).at)


class _Placement(NamedTuple):
    """Where the oscillators are, and what the power flow asks of them. Generators come first."""

    #: (generators,): each generator's row in the case's table.
    gen_rows: Array
    #: (oscillators,): each oscillator's place among the buses in service.
    at: Array
    #: (oscillators,): the complex power that each gives to its bus, per unit.
    power: Array
    #: (buses,): the complex load that stays a constant admittance, per unit.
    shunt_load: Array

    @property
    def generators(self) -> int:
        return len(self.gen_rows)

    @property
    def motors(self) -> int:
        return len(self.at) - self.generators


class _MachineData(NamedTuple):
    """Each oscillator's data on the system base, whether given or estimated."""

    #: (oscillators,): the armature's resistance + i x′d.
    impedance: Array
    inertia: Array
    damping: Array
    #: (generators, 3): whether x′d, H and D are estimated.
    is_estimated: Array


def from_struct(fields: Mapping[str, Any]) -> SwingModel:
    """Make the model of a struct of swing parameters, whose vectors may be rows or columns."""
    J, D, F, K, gamma, omega_r = (real_array(key, fields[key]) for key in PARAMETERS)
    nominal = real_array("omega_R", omega_r.ravel(), (1,)).item()
    return SwingModel.from_parameters(J.ravel(), D.ravel(), F.ravel(), K, gamma, omega_r=nominal)


def classical_model(
    case: Case,
    given: Machines,
    *,
    model: str,
    convention: str,
    omega_r: float,
    coupling: str,
    governors: bool,
) -> SwingModel:
    """Place the oscillators, complete their data, and connect them through the network."""
    grid = topology(case)
    is_machine = ~given.netted[grid.gens]
    placement = place_oscillators(case, grid, is_machine, model, convention)
    check_islands(case, grid, placement.at[: placement.generators])
    data = _machine_data(given, placement, convention, case.base_mva)

    internal_voltage, network = assemble_network(
        case,
        grid,
        at=placement.at,
        impedance=data.impedance,
        power=placement.power,
        shunt_load=placement.shunt_load,
        is_machine=is_machine,
    )
    mechanical_power = _mechanical_power(network, placement)
    fleet = fleet_of(network, placement, data.inertia, omega_r)

    records = _governor_records(given, placement, data.inertia) if governors else {}
    controls = _governors.governors(
        records, np.array([mechanical_power, data.inertia, data.damping]), fleet
    )
    _warn_of_omissions(case.name, given, placement.motors)

    return SwingModel(
        name=case.name,
        inertia=data.inertia,
        damping=data.damping,
        power=mechanical_power - network.own.real,
        mechanical_power=mechanical_power,
        bus=fleet.bus,
        coupling=_coupling(network.form, coupling),
        omega_r=omega_r,
        generators=placement.generators,
        estimated=int(data.is_estimated.any(axis=1).sum()),
        fleet=fleet,
        controls=controls,
        angles=np.angle(internal_voltage),
        slip=np.zeros(len(placement.at)),
        network=network,
        provenance=Provenance(
            recipe={"model": model, "convention": convention},
            estimated=tuple(data.is_estimated.sum(axis=0).tolist()),
            netted=given.netted_models,
            unused=given.unused,
        ),
    )


def place_oscillators(
    case: Case, grid: Topology, is_machine: Array, model: str, convention: str
) -> _Placement:
    """Divide the power between oscillators and admittances. A unit that is no machine is a load."""
    bus = case.bus[grid.buses]
    gen = case.gen[grid.gens]
    load = (bus[:, c.PD] + 1j * bus[:, c.QD]) / case.base_mva
    generation = (gen[:, c.PG] + 1j * gen[:, c.QG]) / case.base_mva
    generator_at = grid.gen_at[is_machine]

    motor_at = np.zeros(0, int)
    if model == "sm":
        motor_at = np.setdiff1d(np.arange(len(bus)), generator_at)
        if convention == "physical":
            motor_at = motor_at[load[motor_at] != 0]

    shunt_load = load.copy()
    shunt_load[motor_at] = 0
    np.subtract.at(shunt_load, grid.gen_at[~is_machine], generation[~is_machine])
    return _Placement(
        gen_rows=grid.gens[is_machine],
        at=np.concatenate([generator_at, motor_at]),
        power=np.concatenate([generation[is_machine], -load[motor_at]]),
        shunt_load=shunt_load,
    )


def check_islands(case: Case, grid: Topology, generator_at: Array) -> None:
    """Refuse a case in which an island is left without a synchronous machine."""
    without_machine = np.setdiff1d(grid.island, grid.island[generator_at])
    if len(without_machine):
        rows = grid.buses[grid.island == without_machine[0]]
        bus = case.bus[rows[0], c.BUS_I]
        raise InputError(
            f"{case.name}: no unit in the island of bus {bus:.0f} has a record of a synchronous "
            "machine; is this the DYR file of that case?"
        )


def _machine_data(
    given: Machines, placement: _Placement, convention: str, base_mva: float
) -> _MachineData:
    """Take what is given of each generator, and estimate the rest and all of the motors' data."""
    rows = placement.gen_rows
    known = np.column_stack([given.reactance, given.inertia, given.damping])[rows]
    known[given.infinite[rows], 1:] = np.inf, 0  # an infinite bus has H = ∞ and D = 0
    is_estimated = np.isnan(known)

    size = abs(placement.power if convention == "physical" else placement.power.real)
    table = _estimates(size, base_mva)
    table[: len(rows)] = np.where(is_estimated, table[: len(rows)], known)

    reactance, inertia, damping = table.T.copy()
    resistance = np.pad(given.resistance[rows], (0, placement.motors))
    return _MachineData(
        impedance=resistance + 1j * reactance,
        inertia=inertia,
        damping=damping,
        is_estimated=is_estimated,
    )


def _estimates(size: Array, base_mva: float) -> Array:
    """Estimate x′d, H and D, as three columns, from each machine's power. All are on `base_mva`."""
    mva = size * base_mva
    # The floor only keeps an idle machine from dividing by zero: at 1 MVA the cap holds anyway.
    reactance = _REACTANCE_FACTOR * np.maximum(mva, 1) ** _REACTANCE_EXPONENT
    on_usual_base = np.column_stack(
        [
            np.minimum(reactance, _LARGEST_REACTANCE),
            np.maximum(_INERTIA_PER_MVA * mva, _SMALLEST_INERTIA),
            np.full(len(mva), _ESTIMATED_DAMPING),
        ]
    )
    ratio = base_mva / USUAL_BASE
    return on_usual_base * [ratio, 1 / ratio, 1 / ratio]


def _mechanical_power(network: Network, placement: _Placement) -> Array:
    """Add the loss in each armature to the active power that its machine gives to the bus."""
    bus_voltage = voltages(network.case, network.topology)[placement.at]
    current = abs(placement.power / bus_voltage)
    return placement.power.real + network.impedance.real * current**2


def fleet_of(network: Network, placement: _Placement, inertia: Array, omega_r: float) -> Fleet:
    """Give each oscillator its weight, its island, its bus number and its identifier."""
    case, grid = network.case, network.topology
    generator_ids = [network.ids[unit] for unit in np.flatnonzero(network.oscillator >= 0)]
    motor_ids = ["1"] * placement.motors
    return Fleet(
        weight=Fleet.weights(inertia),
        island=grid.island[placement.at],
        bus=case.bus[grid.buses[placement.at], c.BUS_I].astype(np.int64),
        ids=(*generator_ids, *motor_ids),
        omega_r=omega_r,
        base_mva=case.base_mva,
    )


def _governor_records(
    given: Machines, placement: _Placement, inertia: Array
) -> dict[int, GovernorRecord]:
    """List the governors by oscillator. An infinite bus keeps its speed, so it needs none."""
    return {
        oscillator: given.governors[row]
        for oscillator, row in enumerate(placement.gen_rows)
        if row in given.governors and np.isfinite(inertia[oscillator])
    }


def _coupling(form: NetworkForm, wanted: str) -> Coupling:
    """Hold the coupling in the form that is wanted, or for "auto" in the faster one."""
    if wanted == "auto":
        rows_are_faster = len(form.at) ** 2 <= _ROWS_PER_LU_ENTRY * form.lu.entries
        wanted = "rows" if rows_are_faster else "network"
    return StoredRows(form.dense()) if wanted == "rows" else form


def _warn_of_omissions(name: str, given: Machines, motors: int) -> None:
    """Issue one warning about all that the machine data holds and the model does not."""
    if not (given.netted_models or given.unused or given.detailed):
        return
    omission = (
        "Exciters, stabilizers and damper windings are left out, so swings last longer than in the "
        "real grid"
    )
    if given.detailed:
        omission += '; the model "detailed" has them'
    sentences = [omission]
    if given.netted_models:
        sentences.append(f"Units netted as negative loads: {_listed(given.netted_models)}")
    if given.unused:
        sentences.append(f"Records not used: {_listed(given.unused)}")
    if motors:
        sentences.append(f"The {motors} motors have estimated inertia and damping")
    warn(f"{name}: the machines are classical. {'. '.join(sentences)}")


def _listed(tallies: Sequence[Tally]) -> str:
    """Name the largest, and count the others. `qbt info` has the whole table."""
    first, *others = tallies
    text = f"{first.count} {first.model} ({first.mva:,.0f} MVA)"
    return f"{text} and {sum(tally.count for tally in others)} more" if others else text
