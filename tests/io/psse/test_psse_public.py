"""Public PSS/E files, in the folder that QBT_PSSE_DATA names."""

import numpy as np
import pytest

import qbt
from qbt.io._machines import read_machines
from tests.raw_files import public_folder

REFUSED = {
    "powermodels_case7_tplgy": "one converter of TYPE 1",
    "powermodels_parser_test_defaults": "no generator in service",
    "powsybl_IEEE_14_bus_completed_rev35": "unknown bus 20",
    "powsybl_IEEE_14_buses_duplicate_ids": "bus 2 is repeated",
    "powsybl_twoTerminalDc": "island of bus 8, 9",
    "sienna_synthetic_data_v29": "unknown bus",
    "sienna_synthetic_data_v30": "unknown bus",
}


def phasors(case):
    return case.bus[:, 7] * np.exp(1j * np.deg2rad(case.bus[:, 8]))


@pytest.mark.parametrize("name", ["kundur", "wecc179", "wecc240", "activsg2000"])
def test_voltages_inertias_and_rotor_angles(name):
    folder = public_folder()
    case = qbt.load_case(folder / "grids" / f"{name}.raw")
    solved = qbt.power_flow(case)
    wanted = np.load(folder / "reference" / f"{name}.npz")
    assert abs(phasors(solved) - phasors(case)).max() < 1e-4
    m = read_machines(case, folder / "grids" / f"{name}.dyr")
    units = list(zip(case.gen[:, 0], case.machine_ids(), strict=True))
    rows = [
        units.index((n, str(k).strip())) for n, k in zip(wanted["bus"], wanted["id"], strict=True)
    ]
    np.testing.assert_allclose(m.inertia[rows], wanted["inertia"])
    V = phasors(solved)[case.rows(case.gen[:, 0])]
    S = solved.gen[:, 1:3] @ [1, 1j] / case.base_mva
    E = V + (m.resistance + 1j * m.reactance) * np.conj(S / V)
    np.testing.assert_allclose(np.angle(E[rows]), wanted["equilibrium"], atol=1e-3)


@pytest.mark.filterwarnings("ignore::qbt.QbtWarning")
def test_every_file_is_solved_or_refused_by_cause():
    for path in (public_folder() / "files").glob("*.raw"):
        if path.stem in REFUSED:
            with pytest.raises(qbt.InputError, match=REFUSED[path.stem]):
                qbt.power_flow(path)
        else:
            assert np.isfinite(qbt.power_flow(path).bus).all()


@pytest.mark.parametrize(
    "pattern", ["*14_bus.raw *14_bus_[dnQrw]*", "*IEEE_24_bus*", "*11BUS_KUNDUR*"]
)
def test_twins_agree(pattern):
    paths = [path for part in pattern.split() for path in (public_folder() / "files").glob(part)]
    first, *others = (phasors(qbt.power_flow(path)) for path in paths)
    assert others
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-4)
