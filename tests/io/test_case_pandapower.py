"""pandapower's nets, against its own power flow."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import qbt
from qbt.io._machines import read_machines


def own_net():
    """Indices with gaps, fused buses, an open line, a Dyn5 transformer and a DC line."""
    net = pp.create_empty_network(f_hz=50)
    for index, kv in (7, 110), (3, 110), (40, 110), (12, 110), (25, 20):
        pp.create_bus(net, kv, index=index, name=f"Bus {index}")
    pp.create_bus(net, 110, index=1, in_service=False)
    pp.create_line(net, 1, 7, 5, "149-AL1/24-ST1A 110.0")
    pp.create_gen(net, 12, 9, in_service=False)
    pp.create_ext_grid(net, 7, 1.02, s_sc_max_mva=2000)
    pp.create_switch(net, 3, 40, "b")
    for ends in (7, 3), (40, 12), (7, 12):
        line = pp.create_line(net, *ends, 20, "149-AL1/24-ST1A 110.0")
    pp.create_switch(net, 12, line, "l", closed=False)
    pp.create_transformer(net, 12, 25, "25 MVA 110/20 kV")
    pp.create_gen(net, 40, 30, 1.01, sn_mva=50)
    pp.create_load(net, 25, 12, 4, const_z_p_percent=30, const_i_q_percent=50)
    pp.create_sgen(net, 3, 5)
    return net


def with_dc_line():
    net = own_net()
    pp.create_dcline(net, 7, 12, 10, 1, 0.1, 1.02, 1.0)
    return net


NETS = [
    with_dc_line,
    pytest.param(own_net, marks=pytest.mark.slow),
    pytest.param(pandapower.networks.case14, marks=pytest.mark.slow),
    pytest.param(pandapower.networks.example_multivoltage, marks=pytest.mark.slow),
]


@pytest.mark.filterwarnings("ignore:.*xdss_pu")
@pytest.mark.parametrize("make", NETS)
def test_voltages_at_the_nets_own_indices(make):
    net = make()
    before = copy.deepcopy(net)
    case = qbt.power_flow(net)
    assert pp.toolbox.nets_equal(net, before) and net.keys() == before.keys()
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    wanted = net.res_bus[["vm_pu", "va_degree"]].dropna()
    rows = case.rows([case.bus_number(n) for n in wanted.index])
    np.testing.assert_allclose(case.bus[rows, 7:9], wanted, atol=1e-5)
    assert case.frequency == net.f_hz


def test_names_and_machine_data():
    net = with_dc_line()
    net.gen["xdss_pu"] = 0.2
    net.gen["H"] = 4.0
    with pytest.warns(qbt.QbtWarning, match="subtransient"):
        qbt.load_case(net)
    net.gen["x_d"] = 0.3
    case = qbt.load_case(net)
    assert (case.bus_number(3), case.names()[3]) == (40, "Bus 3")
    machines = read_machines(case, None)
    np.testing.assert_allclose(
        [*machines.reactance[:2], machines.inertia[1]], [1 / 2000, 0.3 / 50, 4 * 50]
    )
    assert machines.netted.tolist() == [False, False, True, True]
    assert read_machines(case, {"bus": [3], "H": 5, "base_mva": 50}).inertia[1] == 250


def test_what_cannot_be_modelled_is_refused():
    net = own_net()
    pp.create_svc(net, 12, 1, -10, 1.0, 145)
    with pytest.raises(qbt.InputError, match='"svc"'):
        qbt.load_case(net)
