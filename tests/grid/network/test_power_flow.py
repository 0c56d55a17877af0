"""The power flow against MATPOWER's results, and on unusual or faulty cases."""

import numpy as np
import pytest

import qbt
from tests.grids import QG, assert_five_bus, five_bus, reference


@pytest.mark.filterwarnings("ignore:.*DC line", "ignore:.*far beyond")
@pytest.mark.parametrize("name", sorted({key.split("/")[0] for key in reference("power_flow")}))
def test_matches_matpower(name):
    solved = qbt.power_flow(name)
    found = {
        "vm": solved.bus[:, 7],
        "va": solved.bus[:, 8],
        "pg": solved.gen[:, 1],
        "qg": solved.gen[:, 2],
    }
    for key, values in found.items():
        wanted = reference("power_flow")[f"{name}/{key}"]
        np.testing.assert_allclose(values, wanted, rtol=0, atol=1e-6)


def test_dc_lines_are_ignored_with_a_warning():
    with pytest.warns(qbt.QbtWarning, match="1 DC line"):
        qbt.power_flow("case_RTS_GMLC")


def test_order_bases_and_bare_buses_do_not_matter():
    case = five_bus()
    case["bus"][:, [7, 9]] = case["gen"][:, 6] = 0
    case["bus"][2, 1] = 2  # a PV bus without a generator
    case["bus"] = np.vstack([case["bus"], [7, 1, *np.zeros(11)]])
    assert_five_bus(case)
    shuffled = case | {"bus": case["bus"][::-1]}
    np.testing.assert_allclose(
        qbt.power_flow(shuffled).bus[::-1], qbt.power_flow(case).bus, atol=1e-9
    )


def test_generator_on_a_pq_bus_keeps_its_values():
    case = five_bus()
    case["gen"] = np.vstack([case["gen"], [35, 10, 5, 1, -1, 1.2, 100, 1, 20, 0]])
    case["bus"][2, 2:4] += 10, 5
    assert_five_bus(case)
    np.testing.assert_array_equal(qbt.power_flow(case).gen[3, 1:3], [10, 5])


@pytest.mark.parametrize(
    ("limits", "first"),
    [
        ([[30, -10], [10, 0]], -10 + 0.8 * (QG[0] + 10)),
        ([[5, 5], [1, 1]], 5 + (QG[0] - 6) / 2),
        ([[np.inf, -np.inf], [np.inf, -np.inf]], QG[0] / 2),
    ],
)
def test_generators_of_a_bus_share(limits, first):
    case = five_bus()
    case["gen"] = case["gen"][[0, 1, 2, 0]]
    case["gen"][[0, 3], 3:5] = limits
    gen = qbt.power_flow(case).gen
    np.testing.assert_allclose(
        gen[[0, 3], 1:3], [[1.67415827, first], [80, QG[0] - first]], atol=1e-6
    )


def test_island_without_a_reference_bus():
    case = five_bus()
    case["branch"][5, 10] = 0
    with pytest.raises(qbt.InputError, match="island of bus 400 has no reference"):
        qbt.power_flow(case)


def test_reference_bus_without_a_generator():
    case = five_bus()
    case["gen"][0, 7] = 0
    with pytest.warns(qbt.QbtWarning, match="bus 20 stands in"):
        assert qbt.power_flow(case).gen[2, 1] > 170


def test_no_solution_names_the_worst_buses():
    case = five_bus()
    case["bus"][2, 2] = 9000
    with pytest.raises(qbt.ConvergenceError, match=r"per unit: bus 35 \("):
        qbt.power_flow(case)
