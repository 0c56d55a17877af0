"""The linearization of the traced governors, and the valves that start at a limit."""

import numpy as np
import pytest

import qbt
from qbt.grid.devices._cramer import solved_by_cramer
from qbt.grid.devices._governor_models import Rotors, linearized
from qbt.grid.devices._governors import governors
from qbt.io._machine_data import GovernorRecord
from tests.grid.devices.samples_governors import SAMPLES
from tests.grid.devices.test_governors import lone_machine
from tests.grids import three_area

pytestmark = pytest.mark.filterwarnings("ignore:.*the machines are classical. Exciters")


def test_cramers_rule_agrees_with_a_dense_solve():
    rng = np.random.default_rng(0)
    pattern = (rng.random((7, 8)) < 0.3) | np.eye(7, 8, dtype=bool)
    pattern[0, -1] = True
    system = rng.standard_normal((7, 8, 2, 5)) * pattern[:, :, None, None]
    s = 0.4 + 1.3j
    found = solved_by_cramer(system, range(7)) @ s ** np.arange(8)
    matrices = (system[:, :, 0] + s * system[:, :, 1]).transpose(2, 0, 1)
    wanted = np.linalg.solve(matrices[:, :, :-1], matrices[:, :, -1:])[:, :, 0]
    np.testing.assert_allclose(found[:, 1:] / found[:, :1], wanted, atol=1e-11)


def test_wrong_records_do_not_disturb_the_others():
    droops = np.array([0.05, 0, 0.04, 0.03, -1, 0.06])
    records = [GovernorRecord("TGOV1", (R, 0.5, 1, 0, 2, 7, 0), 100.0, "") for R in droops]
    polynomials = linearized("TGOV1", records, Rotors(*np.full((3, 6), 0.7))).polynomials
    steady_droop = -polynomials[:, 0, 0] / polynomials[:, 1, 0]
    np.testing.assert_allclose(steady_droop, np.where(droops > 0, droops, np.nan))


@pytest.mark.parametrize("model", SAMPLES)
def test_the_base_load_flag_takes_away_the_headroom(model):
    values = tuple(SAMPLES[model][0])
    records = {flag: GovernorRecord(model, values, 100.0, "", base_load=flag) for flag in range(4)}
    fleet = three_area().fleet
    found = governors(records, np.full((3, len(fleet.bus)), 0.7), fleet)
    closing, opening = found.headroom[0]
    assert closing > 0 and opening > 0
    assert found.at.tolist() == [0, 1, 3]
    np.testing.assert_allclose(found.headroom[1:], [[closing, 0], [0, opening]])


def steam_turbine(fraction, high):
    return [0, 0, 20, 0, 0, 0.2, 1, -1, high, 0, 0.3, fraction, *[0] * 10]


def test_fractions_that_put_a_valve_at_its_limit_are_named(tmp_path):
    """The dispatch is 0.6."""
    with pytest.warns(qbt.QbtWarning, match=r"1 IEEEG1 .*line 2 they sum to 0.5, .*position 1.2"):
        grid = lone_machine(tmp_path, "IEEEG1", steam_turbine(0.5, high=1))
    assert grid.controls.headroom[0, 1] == 0


@pytest.mark.filterwarnings("error:the valves of")
@pytest.mark.parametrize(("fraction", "high", "at_limit"), [(0.8, 1, False), (1, 0.6, True)])
def test_other_steam_turbines_pass_without_a_word(tmp_path, fraction, high, at_limit):
    grid = lone_machine(tmp_path, "IEEEG1", steam_turbine(fraction, high))
    assert (grid.controls.headroom[0, 1] == 0) == at_limit
