"""The detailed models of the bundled grid make a sound power system."""

import numpy as np
import pytest

import qbt
from tests.grids import three_area


@pytest.fixture(scope="module")
def grid():
    return three_area(model="detailed")


def test_it_starts_within_all_limits(grid):
    assert not grid.widened


def test_its_weakest_swing_has_a_few_per_cent_of_damping(grid):
    A = qbt.lift(grid).A
    eigenvalues = np.linalg.eigvals(A @ np.eye(A.shape[0]))
    swings = eigenvalues[eigenvalues.imag > 0.1]
    assert eigenvalues.real.max() < 1e-6
    assert 0.04 < min(-swings.real / abs(swings)) < 0.07


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("fault", "clear"), [(qbt.Fault(111), 0.1), (qbt.Fault(generator=(102, "G1")), None)]
)
def test_it_rides_through_an_event(grid, fault, clear):
    system = qbt.lift(grid, outputs=["frequency:101", "frequency:301", "voltage:313"])
    run = system.simulate(np.linspace(0, 20, 401), fault=fault, clear=clear)
    west, east, voltage = run.outputs[:, -40:]
    assert abs(west - east).max() < 0.01
    assert abs(west).max() < 2 * np.pi * 0.3
    assert abs(voltage).max() < 0.01
