"""From a solved case and its DYR records to a detailed grid at rest."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from qbt._checks import Array
from qbt._errors import ConvergenceError, InputError, warn
from qbt.grid._diagnostics import first_few
from qbt.grid.classical._swing import Provenance, SwingModel
from qbt.grid.classical._swing_cases import check_islands, fleet_of, place_oscillators
from qbt.grid.detailed._plant import Plant, Stator
from qbt.grid.detailed._records import (
    Ledger,
    Treatment,
    UnitRecord,
    note_netted_units,
    sort_records,
)
from qbt.grid.detailed._tape import record_tape
from qbt.grid.detailed._units import RestingUnits, start_units
from qbt.grid.devices._governors import governors as linear_governors
from qbt.grid.devices._machines import MACHINE_MODELS
from qbt.grid.devices._tracing import parameters_of
from qbt.grid.network._assembly import assemble_network
from qbt.grid.network._fleet import Fleet
from qbt.grid.network._network import Network
from qbt.grid.network._power_flow import topology
from qbt.io._case import Case
from qbt.io._machine_data import Machines
from qbt.systems._steppers import evaluate

#: The largest derivative, per second, of a grid that counts as at rest. Rounding times the largest
#: gains gives about 1e-10, and a start that is wrong gives 1e-3 or more.
_AT_REST = 1e-6


@dataclass(frozen=True)
class WidenedLimit:
    """A limit that a device would have passed at the start, and the value that it was moved to."""

    unit: str
    model: str
    name: str
    limit: float
    start: float

    def __str__(self) -> str:
        return f"{self.model} at {self.unit} ({self.name}: {self.limit:.4g} to {self.start:.4g})"


@dataclass(frozen=True, eq=False, kw_only=True)
class DetailedModel(SwingModel):
    """A grid whose machines have their fluxes, exciters, stabilizers and governors.

    It has the attributes of a `SwingModel`. Its `equilibrium` holds the rotors' angles, and its
    `coupling` and `power` are those of the voltages behind the subtransient reactances.
    """

    plant: Plant = field(repr=False)
    treatments: tuple[Treatment, ...] = field(repr=False)
    widened: tuple[WidenedLimit, ...] = field(repr=False)
    set_points: Array = field(repr=False)
    """Each exciter's voltage reference, or NaN for a machine that has no exciter."""
    governed: int = field(repr=False)

    @functools.cached_property
    def labelled_buses(self) -> dict[int, str]:
        """The names of buses that go into labels. Those of a MATPOWER case stay out."""
        return {} if self.plant.network.case.circuits() is None else self.bus_names


def detailed_model(case: Case, given: Machines, omega_r: float, governors: bool) -> DetailedModel:
    """Connect the machines behind their subtransient impedances, and bring all devices to rest."""
    grid = topology(case)
    is_machine = ~given.netted[grid.gens]
    placement = place_oscillators(case, grid, is_machine, "en", "physical")
    check_islands(case, grid, placement.at)
    rows = placement.gen_rows
    ledger = Ledger(given.rating)
    records = sort_records(given, rows.tolist(), case.base_mva, governors, ledger)
    note_netted_units(given, ledger)

    to_system_base = given.rating[rows] / case.base_mva
    ratio = given.ratio[rows]
    impedance = _impedances(given, rows, records["machine"], to_system_base)
    bus_side_voltage, network = assemble_network(
        case,
        grid,
        at=placement.at,
        impedance=impedance,
        power=placement.power,
        shunt_load=placement.shunt_load,
        is_machine=is_machine,
    )
    inertia = np.where(given.infinite[rows], np.inf, given.inertia[rows])
    fleet = fleet_of(network, placement, inertia, omega_r)
    stator = Stator.of(impedance, ratio, to_system_base)

    armature = (impedance / ratio**2 - given.step_up[rows]) * to_system_base
    generators = case.units()
    constants = {
        "rating": given.rating[rows],
        "base_load": np.array([generators[row].base_load for row in rows], float),
        "omega_r": np.full(len(rows), omega_r),
        "resistance": armature.real,
        "reactance": armature.imag,
    }
    voltage = bus_side_voltage / ratio
    units = start_units(records, constants, voltage, _currents(network, stator, voltage))
    plant = Plant(tape=record_tape(units, len(rows)), stator=stator, network=network, fleet=fleet)
    _check_rest(plant, case.name)

    _note_devices(units, rows, ledger)
    widened = _widened_limits(units, fleet)
    _warn_of_changes(case.name, ledger, given.rating[grid.gens].sum(), widened)
    mechanical = units.signals["mechanical"] * to_system_base
    damping = np.where(given.infinite[rows], 0.0, given.damping[rows])
    return DetailedModel(
        name=case.name,
        inertia=inertia,
        damping=damping,
        power=mechanical - network.own.real,
        mechanical_power=mechanical,
        bus=fleet.bus,
        coupling=network.form,
        omega_r=omega_r,
        generators=len(rows),
        estimated=0,
        fleet=fleet,
        controls=linear_governors({}, np.array([mechanical, inertia, damping]), fleet),
        angles=plant.tape.rest[plant.angles].copy(),
        slip=np.zeros(len(rows)),
        network=network,
        provenance=Provenance(recipe={"model": "detailed"}, netted=given.netted_models),
        plant=plant,
        treatments=ledger.table(),
        widened=widened,
        set_points=_set_points(units, len(rows)),
        governed=len(records["governor"]),
    )


def _impedances(
    given: Machines, rows: Array, machines: Sequence[UnitRecord], to_system_base: Array
) -> Array:
    """The impedances as the buses see them. A machine with fluxes stands behind its X″d."""
    reactance = given.reactance[rows].copy()
    positions = {
        model: [parameter.name for parameter in parameters_of(function)]
        for model, function in MACHINE_MODELS.items()
    }
    for record in machines:
        values: Mapping[str, float] = dict(zip(positions[record.model], record.values, strict=True))
        if "Xd2" not in values:
            continue
        if values["Xd2"] <= 0:
            raise InputError(f"{record.place}: in this {record.model}, X″d must be positive")
        row = rows[record.machine]
        own = values["Xd2"] / to_system_base[record.machine]
        reactance[record.machine] = (own + given.step_up[row].imag) * given.ratio[row] ** 2
    return given.resistance[rows] + 1j * reactance


def _currents(network: Network, stator: Stator, internal_voltage: Array) -> Array:
    """The currents as the network gives them, so that the power flow's mismatch moves nothing."""
    injected = np.zeros(len(network.topology.buses), complex)
    np.add.at(injected, network.form.at, stator.injection * internal_voltage)
    bus_voltage = network.form.lu.solve(injected[:, None])[network.form.at, 0]
    return stator.by_source * internal_voltage - stator.by_bus * bus_voltage


def _check_rest(plant: Plant, name: str) -> None:
    rhs = evaluate(plant.compiled(plant.no_drive()), np.zeros(plant.size), np.zeros(0))
    moving = np.flatnonzero(~(abs(rhs[: plant.frames.start]) <= _AT_REST))
    if len(moving):
        unit = plant.fleet.name(plant.tape.state_owners[moving[0]])
        raise ConvergenceError(
            f"{name} does not start at rest: a state of the unit {unit} changes by "
            f"{rhs[moving[0]]:.2g} a second",
            advice="check the records of that unit",
        )


def _note_devices(units: RestingUnits, rows: Array, ledger: Ledger) -> None:
    classical = {row for key, own in ledger.rows.items() if "GEN" in key[0] for row in own}
    for group in units.groups:
        device = group.started.device
        how = "; ".join(dict.fromkeys(device.caveats)) or "as written"
        for row in rows[group.machines].tolist():
            if not (group.kind == "machine" and row in classical):
                ledger.note(device.model, row, how, as_written=not device.caveats)


def _widened_limits(units: RestingUnits, fleet: Fleet) -> tuple[WidenedLimit, ...]:
    widened = [
        WidenedLimit(
            unit=fleet.name(group.records[moved.unit].machine),
            model=group.started.device.model,
            name=moved.name,
            limit=moved.limit,
            start=moved.start,
        )
        for group in units.groups
        for moved in group.started.moved
    ]
    return tuple(sorted(widened, key=lambda limit: -abs(limit.start - limit.limit)))


def _set_points(units: RestingUnits, count: int) -> Array:
    set_points = np.full(count, np.nan)
    for group in units.groups:
        if group.kind == "exciter" and group.started.reference is not None:
            set_points[group.machines] = group.started.reference
    return set_points


def _warn_of_changes(
    name: str, ledger: Ledger, total_mva: float, widened: Sequence[WidenedLimit]
) -> None:
    if altered := ledger.altered_mva():
        models = dict.fromkeys(row.model for row in ledger.table() if not row.as_written)
        warn(
            f"{name}: {100 * altered / total_mva:.2g} % of the MVA in service is not modelled as "
            f"written ({first_few(list(models))}); qbt info has the table"
        )
    if widened:
        warn(
            f"{name}: {len(widened)} device(s) would start beyond a limit, which is moved to the "
            f"start value: {first_few(list(map(str, widened)), 3)}; qbt info lists all"
        )
