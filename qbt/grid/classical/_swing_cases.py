"""Swing models of a solved case: Nishikawa and Motter's EN and SM."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, choice, real_array
from qbt._errors import InputError, warn
from qbt.grid.classical._swing import Provenance, SwingModel
from qbt.grid.devices import _governors
from qbt.grid.devices._governor_models import MODELS
from qbt.grid.network._coupling import NetworkForm, StoredRows
from qbt.grid.network._fleet import USUAL_BASE, Fleet
from qbt.grid.network._network import Network
from qbt.grid.network._power_flow import Topology, admittances, power_flow, topology, voltages
from qbt.io import _columns as c
from qbt.io._case import Case
from qbt.io._machines import Machines, checked_frequency, read_machines
from qbt.io._sources import PARAMETERS, CaseLike, load_source
from qbt.linalg._sparse_lu import SparseLU

# Rows are stored while they have at most this many entries for each of the sparse LU's.
# docs/performance.md has the measured crossover.
_ROWS_PER_LU_ENTRY = 4


def swing_model(
    case: CaseLike,
    model: str = "en",
    *,
    convention: str = "physical",
    machines: Any = None,
    frequency: float | None = None,
    coupling: str = "auto",
    governors: bool = True,
) -> SwingModel:
    """The effective-network ("en") or synchronous-motor ("sm") model of a case.

    `machines` gives x′d, H and D for each generator: a DYR or CSV file, a (generators, 3) array
    or a dict of arrays, with NaN for values to estimate. `convention` ("physical" or "pg_sync")
    rules the estimates. `frequency` is in Hz. `coupling` is "rows", "network" or "auto".
    `governors=False` leaves out those that `machines` has.
    """
    model = choice("model", model, ("en", "sm"))
    convention = choice("convention", convention, ("physical", "pg_sync"))
    coupling = choice("coupling", coupling, ("auto", "rows", "network"))
    if not isinstance(governors, bool | np.bool_):
        raise InputError(f"governors must be True or False, not {governors!r}")
    source = load_source(case)
    if not isinstance(source, Case):
        if machines is not None or frequency is not None or coupling == "network":
            raise InputError("swing parameters take no machines, frequency or network coupling")
        J, D, F, K, gamma, omega_r = (real_array(key, source[key]) for key in PARAMETERS)
        rate = float(real_array("omega_R", omega_r.ravel(), (1,))[0])
        return SwingModel.from_parameters(J.ravel(), D.ravel(), F.ravel(), K, gamma, rate)
    hertz = source.frequency or 60.0
    hertz = hertz if frequency is None else checked_frequency("frequency", frequency)
    given = read_machines(source, machines, governors=set(MODELS) if governors else ())
    solved = power_flow(source)
    grid = topology(solved)
    spinning = ~given.netted[grid.gens]
    rows = grid.gens[spinning]
    at, S, shunt_load = _oscillators(solved, grid, spinning, model, convention)
    _check_islands(solved, grid, at[: len(rows)])

    data = _estimates(abs(S if convention == "physical" else S.real), solved.base_mva)
    known = np.column_stack([given.reactance, given.inertia, given.damping])[rows]
    known[given.infinite[rows], 1:] = np.inf, 0
    data[: len(rows)] = np.where(np.isnan(known), data[: len(rows)], known)
    reactance, J, D = data.T.copy()
    impedance = 1j * reactance + np.pad(given.resistance[rows], (0, len(at) - len(rows)))

    V, y = voltages(solved, grid), 1 / impedance
    current = np.conj(S / V[at])
    E, mechanical = V[at] + impedance * current, S.real + impedance.real * abs(current) ** 2
    shunt = shunt_load.conj() / abs(V) ** 2
    np.add.at(shunt, at, y)
    Y = sp.csr_array(admittances(solved, grid)[0] + sp.diags_array(shunt))
    lu = SparseLU.of(Y, f"the admittance matrix of {solved.name}, with its machines and loads,")
    through_network = abs(E) ** 2 * y**2 * lu.inverse_diagonal()[at]
    form = NetworkForm(Y, lu, at, abs(E) * y, abs(E) * y, through_network)
    own = abs(E) ** 2 * y - through_network
    dense = len(at) ** 2 <= _ROWS_PER_LU_ENTRY * lu.entries
    stored = dense if coupling == "auto" else coupling == "rows"

    ids = np.array(solved.machine_ids(), object)
    oscillator = np.where(spinning, np.cumsum(spinning) - 1, -1)
    fleet = Fleet(
        Fleet.weights(J),
        grid.island[at],
        solved.bus[grid.buses[at], c.BUS_I].astype(np.int64),
        (*ids[rows], *"1" * (len(at) - len(rows))),
        2 * np.pi * hertz,
        solved.base_mva,
    )
    records = {
        i: given.governors[row]
        for i, row in enumerate(rows)
        if governors and row in given.governors and np.isfinite(J[i])
    }
    controls = _governors.governors(records, np.array([mechanical, J, D]), fleet)
    missing, recipe = np.isnan(known), {"model": model, "convention": convention}
    _sum_up(solved.name, given, len(at) - len(rows))
    return SwingModel(
        solved.name, J, D, mechanical - own.real, mechanical, fleet.bus,
        StoredRows(form.dense()) if stored else form, fleet.omega_r, len(rows),
        int(missing.any(axis=1).sum()), fleet, controls, np.angle(E), np.zeros(len(at)),
        Network(solved, grid, form, impedance, own, oscillator, tuple(ids[grid.gens])),
        Provenance(recipe, tuple(missing.sum(axis=0).tolist()), given.netted_models, given.unused),
    )  # fmt: skip


def count_oscillators(network: Network, model: str, convention: str) -> int:
    spinning = network.oscillator >= 0
    return len(_oscillators(network.case, network.topology, spinning, model, convention)[0])


def _oscillators(
    case: Case, grid: Topology, spinning: Array, model: str, convention: str
) -> tuple[Array, ...]:
    """Each oscillator's bus and complex power, and the load that stays as a shunt at each bus."""
    bus, gen, at = case.bus[grid.buses], case.gen[grid.gens], grid.gen_at[spinning]
    load = (bus[:, c.PD] + 1j * bus[:, c.QD]) / case.base_mva
    power = (gen[:, c.PG] + 1j * gen[:, c.QG]) / case.base_mva
    motors = np.setdiff1d(np.arange(len(bus) if model == "sm" else 0), at)
    if convention == "physical":
        motors = motors[load[motors] != 0]
    S = np.concatenate([power[spinning], -load[motors]])
    load[motors] = 0
    np.subtract.at(load, grid.gen_at[~spinning], power[~spinning])
    return np.concatenate([at, motors]), S, load


def _check_islands(case: Case, grid: Topology, machines_at: Array) -> None:
    for island in np.setdiff1d(grid.island, grid.island[machines_at]):
        bus = case.bus[grid.buses[grid.island == island][0], c.BUS_I]
        raise InputError(
            f"{case.name}: no unit in the island of bus {bus:.0f} has a record of a synchronous "
            "machine; is this the DYR file of that case?"
        )


def _estimates(size: Array, base_mva: float) -> Array:
    """Nishikawa and Motter's fits of x′d, H and D to a machine's size, all per unit."""
    mva, ratio = size * base_mva, base_mva / USUAL_BASE
    reactance = np.minimum(92.8 * np.maximum(mva, 1) ** -1.3, 1)
    usual = np.column_stack([reactance, np.maximum(0.04 * mva, 0.1), np.full(len(mva), 50.0)])
    return usual * [ratio, 1 / ratio, 1 / ratio]


def _sum_up(name: str, given: Machines, motors: int) -> None:
    """The one warning about all that a DYR file holds and the model does not."""

    def listed(tallies: Iterable[Any]) -> str:
        return ", ".join(f"{t.count} {t.model} ({t.mva:,.0f} MVA)" for t in tallies)

    parts = []
    if given.netted_models:
        parts.append(f"Units netted as negative loads: {listed(given.netted_models)}")
    if given.unused:
        parts.append(f"Records not used: {listed(given.unused)}")
    if parts or given.detailed:
        if motors:
            parts.append(f"The {motors} motors of the SM model have estimated inertia, and D = 50")
        parts.append(
            "Exciters, stabilizers and damper windings are not modelled, so swings are damped by "
            "little but D, and last longer than in the real grid"
        )
        warn(f"{name}: the machines are classical. {'. '.join(parts)}")
