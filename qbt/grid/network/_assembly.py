"""The network as its machines see it, where each machine is a voltage behind an impedance."""

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt.grid.network._coupling import NetworkForm
from qbt.grid.network._network import Network
from qbt.grid.network._power_flow import Topology, admittances, voltages
from qbt.io._case import Case
from qbt.linalg._sparse_lu import SparseLU


def assemble_network(
    case: Case,
    topology: Topology,
    *,
    at: Array,
    impedance: Array,
    power: Array,
    shunt_load: Array,
    is_machine: Array,
) -> tuple[Array, Network]:
    """Connect machines to a solved case, and factorize the admittance matrix that results.

    A machine that gives the power S at a bus of voltage V has the internal voltage
    E = V + impedance · conj(S / V). Let y = 1 / impedance, and let Y be the bus admittance matrix
    with every y and every load added as a shunt. Kron's reduction to the internal nodes is then

        diag(y) − diag(y) Y⁻¹[at, at] diag(y).

    Scaled by |E| on both sides, its diagonal is the network's `own`, and the rest is the coupling
    M, which the network's `form` applies through the LU of Y.

    Parameters
    ----------
    case : Case
        A case whose power flow is solved. All values below are per unit on its base.
    topology : Topology
        Its part that is in service.
    at : (machines,) array of int
        Each machine's bus, as a place among the buses in service. The generators come first, in
        the order of `topology.gens`. Any motors follow them.
    impedance : (machines,) complex array
        The impedance between each machine's internal voltage and its bus.
    power : (machines,) complex array
        The power that each machine gives to its bus. A motor's is the negative of its load.
    shunt_load : (buses,) complex array
        The load at each bus in service that becomes a constant admittance.
    is_machine : (units,) array of bool
        Which units in service are among the machines. The others are netted in `shunt_load`.

    Returns
    -------
    internal_voltage : (machines,) complex array
        E. Its angle is a classical machine's angle at the operating point.
    network : Network
        The case with its machines, from which the coupling and the faults are found.
    """
    bus_voltage = voltages(case, topology)
    current = np.conj(power / bus_voltage[at])
    internal_voltage = bus_voltage[at] + impedance * current

    y = 1 / impedance
    shunt = shunt_load.conj() / abs(bus_voltage) ** 2
    np.add.at(shunt, at, y)
    Y = sp.csr_array(admittances(case, topology)[0] + sp.diags_array(shunt))
    lu = SparseLU.of(Y, f"the admittance matrix of {case.name}, with its machines and loads,")

    magnitude = abs(internal_voltage)
    through_network = magnitude**2 * y**2 * lu.inverse_diagonal()[at]
    form = NetworkForm(Y=Y, lu=lu, at=at, a=magnitude * y, b=magnitude * y, g=through_network)

    ids = case.machine_ids()
    network = Network(
        case=case,
        topology=topology,
        form=form,
        impedance=impedance,
        own=magnitude**2 * y - through_network,
        oscillator=np.where(is_machine, np.cumsum(is_machine) - 1, -1),
        ids=tuple(ids[row] for row in topology.gens.tolist()),
    )
    return internal_voltage, network
