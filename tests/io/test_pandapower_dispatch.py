"""The voltages and the dispatch of pandapower's nets against `runpp`, with each of its options."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.grid_equivalents import get_equivalent

import qbt

LINE = "149-AL1/24-ST1A 110.0"
KINDS = ("ext_grid", "gen")


@functools.cache
def _ring():
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 110)
    pp.create_lines(net, [0, 1, 2, 3, 4], [1, 2, 3, 4, 0], 30, LINE)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_gen(net, 2, 20, 1.01, min_q_mvar=-5, max_q_mvar=8, max_p_mw=18)
    pp.create_gen(net, 2, 10, 1.01, min_q_mvar=-1, max_q_mvar=3, max_p_mw=40)
    pp.create_loads(net, [1, 3, 4], [30, 25, 20], [8, 9, 4])
    pp.create_sgen(net, 3, 6, 7, min_q_mvar=-2, max_q_mvar=2, max_p_mw=4)
    return net


def ring(**options):
    net = copy.deepcopy(_ring())
    pp.set_user_pf_options(net, **options)
    return net


def assert_as_runpp(net, solved=None, **options):
    solved = solved or qbt.power_flow(net)
    pp.runpp(net, numba=False, **options)
    wanted = net.res_bus[["vm_pu", "va_degree"]].dropna()
    rows = solved.rows([solved.bus_number(n) for n in wanted.index])
    np.testing.assert_allclose(solved.bus[rows, 7:9], wanted, atol=1e-6)
    dispatch = np.vstack(
        [net[f"res_{key}"].loc[net[key].in_service, ["p_mw", "q_mvar"]] for key in KINDS]
    )
    np.testing.assert_allclose(solved.gen[: len(dispatch), 1:3], dispatch, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"enforce_q_lims": True},
        {"enforce_q_lims": True, "delta_q": 0.5},
        {"enforce_p_lims": True},
        {"consider_line_temperature": True},
        {"init": "results", "algorithm": "iwamoto_nr", "tolerance_mva": 1e-9},
    ],
    ids=str,
)
def test_options(options):
    net = ring(**options)
    net.line["temperature_degree_celsius"] = 80.0
    assert_as_runpp(net)


@pytest.mark.parametrize("asked", [False, True])
def test_the_argument_overrules_the_nets_limits(asked):
    case = qbt.load_case(ring(enforce_q_lims=asked))
    assert_as_runpp(ring(), qbt.power_flow(case, q_limits=not asked), enforce_q_lims=not asked)


@pytest.mark.parametrize("q_limits", [False, True])
def test_capability_curves(q_limits):
    net = ring()
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0.0, 40], "q_min_mvar": -4.0, "q_max_mvar": [6.0, 2]}
    )
    net.gen.loc[0, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    net.gen.loc[0, "reactive_capability_curve"] = True
    pp.control.create_q_capability_characteristics_object(net)
    assert_as_runpp(net, qbt.power_flow(net, q_limits=q_limits), enforce_q_lims=q_limits)


@pytest.mark.parametrize(
    ("weights", "init"), [((0, 0), "auto"), ((1, 3), "auto"), ((1, 3), "flat")]
)
def test_the_gens_that_are_slacks_take_the_slack(weights, init):
    net = ring(init=init)
    net.ext_grid["in_service"] = False
    for power, weight in zip((5, 9), weights, strict=True):
        pp.create_gen(
            net, 2, power, 1.01, slack=True, slack_weight=weight, min_q_mvar=-30, max_q_mvar=30
        )
    assert_as_runpp(net)


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("bus", [0, 4])
def test_two_external_grids_and_a_gen_beside_one(bus, q_limits):
    net = ring(enforce_q_lims=q_limits)
    pp.create_ext_grid(net, bus, 1.02, slack_weight=3)
    pp.create_gen(net, 0, 5, 1.02, min_q_mvar=-0.5, max_q_mvar=0.5, sn_mva=60)
    assert_as_runpp(net)


@pytest.mark.parametrize("q_limits", [False, True])
def test_distributed_slack(q_limits):
    net = ring(distributed_slack=True, enforce_q_lims=q_limits)
    net.gen["slack_weight"] = [0.2, 0.7]
    pp.create_ext_grid(net, 4, 1.0, slack_weight=0.5)
    assert_as_runpp(net)


@pytest.mark.parametrize("depend", [False, True])
def test_loads_that_depend_on_the_voltage_beside_others(depend):
    net = ring(voltage_depend_loads=depend)
    pp.create_load(net, 3, 4, 3, const_z_p_percent=80, const_i_q_percent=60)
    assert_as_runpp(net)


def test_options_that_change_the_network():
    net = ring(neglect_open_switch_branches=True, trafo3w_losses="lv", trafo_model="pi")
    pp.create_switch(net, 4, 3, "l", closed=False)
    middle, low = pp.create_buses(net, 2, [20, 10])
    pp.create_transformer3w(net, 1, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, low, 5, 1)
    assert_as_runpp(net)


def test_what_differs_from_runpp_is_said():
    with pytest.warns(qbt.QbtWarning, match="differ from runpp.*tdpf"):
        qbt.load_case(ring(tdpf=True))
    net = ring()
    pp.create_load(net, 2, 4, 3, const_z_p_percent=80)
    with pytest.warns(qbt.QbtWarning, match="bus 2 has a generator and a load"):
        qbt.load_case(net)
    net = ring(distributed_slack=True)
    pp.create_xward(net, 4, 1, 1, 1, 1, 1, 20, 1.0, slack_weight=1)
    with pytest.warns(qbt.QbtWarning, match="extended wards take no part"):
        qbt.load_case(net)


def test_impedances_may_differ_by_direction_only_by_rounding():
    net = ring()
    pp.create_impedance(net, 1, 3, 0.01, 0.1, 100, rtf_pu=0.01 + 1e-16, xtf_pu=0.1 - 3e-13)
    assert_as_runpp(net)
    net.impedance["xtf_pu"] = 0.101
    with pytest.raises(qbt.InputError, match="differs by direction"):
        qbt.load_case(net)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*far beyond")
@pytest.mark.parametrize("kind", ["rei", "ward", "xward"])
def test_grid_equivalents(kind):
    net = pandapower.networks.case30()
    pp.runpp(net, numba=False)
    assert_as_runpp(get_equivalent(net, kind, [3, 8, 9, 27], [0], numba=False))
