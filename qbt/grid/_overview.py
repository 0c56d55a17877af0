"""One run of a full grid, with all that an engineer looks at first: every rotor and every bus."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt import _memory
from qbt._checks import Array
from qbt.grid._diagnostics import OutOfStep
from qbt.grid._lift import LiftedSystem
from qbt.grid._listings import is_real_bus
from qbt.grid.classical._swing import SwingModel
from qbt.grid.detailed._lifted import LiftedDetailed
from qbt.grid.detailed._ports import DetailedOutputs
from qbt.grid.detailed._simulator import DetailedSimulator
from qbt.grid.network._faults import Fault, on_base
from qbt.grid.network._network import AddedAdmittance, Network
from qbt.io import _columns as c
from qbt.linalg._sparse_lu import SparseLU
from qbt.simulation._runs import Run
from qbt.systems._model import Input, Model, core_of

#: A bus whose voltage stays below this, per unit, has been cut off. A bolted fault leaves far more.
_DEAD = 1e-9
#: The complex currents and voltages of all buses, and the solver's copies, in doubles for each.
_DOUBLES_PER_VOLTAGE = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Curves:
    """One quantity at several places.

    Attributes
    ----------
    places
        Each place as BUS or BUS/ID, with the bus's name if the case has one.
    before
        The values at the operating point, of shape (places,).
    values
        Of shape (places, samples). A machine that has tripped, or a dead bus, has NaN from then on.
    """

    places: tuple[str, ...]
    before: Array
    values: Array

    def movement(self) -> Array:
        """The furthest that each curve gets from its value at the operating point."""
        return np.nan_to_num(abs(self.values - self.before[:, None])).max(axis=1)

    def only(self, rows: Array) -> "Curves":
        """The curves of these indices."""
        places = tuple(self.places[row] for row in rows)
        return Curves(places=places, before=self.before[rows], values=self.values[rows])


@dataclass(frozen=True, eq=False, kw_only=True)
class Overview:
    """The generators and buses of a grid in one run.

    Attributes
    ----------
    angles
        The rotors' angles against their island's centre of inertia, in rad.
    speeds, centre_speeds
        The speeds less the nominal one, in rad/s: of the rotors, and of the centres of inertia.
    voltages
        The magnitudes, per unit. There are none if the model has no network.
    cleared
        Which samples lie after the short circuit; all, if there is none.
    lost
        When and by which machine synchronism is lost, if it is.
    """

    t: Array
    nominal_hertz: float
    angles: Curves
    speeds: Curves
    centre_speeds: Curves
    voltages: Curves | None
    cleared: Array
    lost: OutOfStep | None

    def hertz(self, speeds: Array) -> Array:
        """Convert speeds to frequencies."""
        return self.nominal_hertz + speeds / (2 * np.pi)


def overview(
    system: LiftedSystem,
    t: Array,
    u: Input,
    *,
    fault: Fault | None,
    clear: float | None,
    **options: Any,
) -> Overview:
    """Run a system from its operating point. The arguments are those of its `simulate`."""
    grid, core = system.grid, core_of(system)
    network = grid.network
    simulate = _with_all_voltages(core) if isinstance(core, LiftedDetailed) else core.simulate
    run = simulate(t, u, fault=fault, clear=clear, states=True, **options)
    assert run.angles is not None and run.frequencies is not None
    cleared = t >= t[0] + (clear or 0.0)

    tripped = None
    voltages = None
    if network is not None:
        during: list[AddedAdmittance] = []
        after: list[AddedAdmittance] = []
        if fault is not None:
            during, after, tripped = network.added_admittances(on_base(fault, grid.fleet.base_mva))
        before = network.case.bus[network.topology.buses, c.VM]
        if isinstance(core, LiftedDetailed):
            magnitudes = before[:, None] + run.outputs
        else:
            _memory.require(_DOUBLES_PER_VOLTAGE * len(before) * len(t), "this run", "shorten it")
            early = _classical_voltages(network, run.angles[:, ~cleared], during, None)
            late = _classical_voltages(network, run.angles[:, cleared], after, tripped)
            magnitudes = np.hstack([early, late])
        voltages = _bus_curves(grid, network, before, magnitudes)

    fleet = grid.fleet
    # A machine that trips never counts in a centre, or all angles would jump at its trip.
    weights = fleet.centres(tripped)
    angles = run.angles - (weights @ run.angles)[fleet.island]
    at_rest = grid.equilibrium - (weights @ grid.equilibrium)[fleet.island]
    speeds = run.frequencies.copy()
    centres = weights @ speeds
    if tripped is not None:
        angles[tripped, cleared] = speeds[tripped, cleared] = np.nan
    count = grid.generators
    names = _bus_names(grid)
    places = tuple(_named(fleet.name(k), names.get(grid.bus[k])) for k in range(count))
    islands = [f"centre of inertia of island {k + 1}" for k in range(fleet.islands)]
    return Overview(
        t=t,
        nominal_hertz=grid.omega_r / (2 * np.pi),
        angles=Curves(places=places, before=at_rest[:count], values=angles[:count]),
        speeds=Curves(places=places, before=np.zeros(count), values=speeds[:count]),
        centre_speeds=Curves(
            places=tuple(islands) if len(islands) > 1 else ("centre of inertia",),
            before=np.zeros(len(islands)),
            values=centres,
        ),
        voltages=voltages,
        cleared=cleared,
        lost=lost_synchronism(run),
    )


def port_labels(model: Model[Any]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The labels of the inputs and of the outputs, without making a costly Taylor model."""
    core = core_of(model)
    if isinstance(core, LiftedDetailed):
        return core.inputs.labels, core.outputs.labels
    return model.input_labels, model.output_labels


def lost_synchronism(run: Run) -> OutOfStep | None:
    """The run's finding that a machine has fallen out of step, if it has one."""
    return next((found for found in run.diagnostics if isinstance(found, OutOfStep)), None)


def _with_all_voltages(core: LiftedDetailed) -> DetailedSimulator:
    """A simulator whose outputs are the changes of the voltages of all buses in service."""
    plant = core.grid.plant
    every = np.arange(len(plant.network.topology.buses))
    outputs = DetailedOutputs(
        labels=("",) * len(every),
        rotor_outputs=np.zeros(0, int),
        by_rotors=None,
        by_slots=sp.csr_array((len(every), len(plant.tape.space))),
        voltage_outputs=every,
        buses=every,
    )
    return DetailedSimulator(core.dynamics, outputs, core.origin)


def _classical_voltages(
    network: Network, angles: Array, added: list[AddedAdmittance], tripped: int | None
) -> Array:
    """Solve the changed network for the magnitudes of its voltages, for each column of angles."""
    form = network.form
    size = form.Y.shape[0]
    if not angles.size:
        return np.zeros((size, 0))
    currents = form.b[:, None] * np.exp(1j * angles)
    if tripped is not None:
        currents[tripped] = 0
        own = np.array([[-1 / network.impedance[tripped]]])
        added = [*added, AddedAdmittance(form.at[[tripped]], own)]
    Y = form.Y
    for buses, block in added:
        rows, columns = np.meshgrid(buses, buses, indexing="ij")
        Y = Y + sp.csr_array((block.ravel(), (rows.ravel(), columns.ravel())), shape=Y.shape)
    lu = SparseLU.of(sp.csr_array(Y), "the network under this event") if added else form.lu
    injected = np.zeros((size, angles.shape[1]), complex)
    np.add.at(injected, form.at, currents)
    return abs(lu.solve(injected))


def _bus_curves(grid: SwingModel, network: Network, before: Array, magnitudes: Array) -> Curves:
    """Name the voltages, without those of star buses."""
    numbers = network.case.bus[network.topology.buses, c.BUS_I].astype(int)
    names = _bus_names(grid)
    places = tuple(_named(str(bus), names.get(bus)) for bus in numbers.tolist())
    values = np.where(magnitudes < _DEAD, np.nan, magnitudes)
    real = np.flatnonzero(is_real_bus(network))
    return Curves(places=places, before=before, values=values).only(real)


def _bus_names(grid: SwingModel) -> dict[int, str]:
    """The names that go into labels. As for outputs, those of a MATPOWER case stay out."""
    has_own_ids = grid.network is not None and bool(grid.network.case.extras.circuits)
    return grid.bus_names if has_own_ids else {}


def _named(place: str, name: str | None) -> str:
    return f"{place} ({name})" if name else place
