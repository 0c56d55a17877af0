"""The search for modes against all dense eigenvalues, and the order search of linear systems."""

import functools
from pathlib import Path

import numpy as np
import pytest

import qbt
from benchmarks import study
from benchmarks.examples import public

#: An order search may cost five reductions at one order.
SEARCH_TARGET = 1 / 5


@pytest.mark.parametrize(
    ("case", "model", "decay"),
    [
        ("case_ACTIVSg2000", "sm", None),
        ("case_ACTIVSg10k", "en", 0.25),
        pytest.param("case_ACTIVSg25k", "en", None, marks=pytest.mark.large),
    ],
)
def test_modes_against_dense_eigenvalues(race, case, model, decay):
    """The baseline finds no vectors, so it does less than qbt."""
    system = qbt.lift(study.grid(case, model, decay))
    found, values = race(
        f"ten modes of {case} {model.upper()}",
        lambda: qbt.modes(system),
        ("LAPACK's eigenvalues", lambda: np.linalg.eigvals(system.A.dense_core()), None),
        rounds=1,
    )
    swings = values[(values.imag > 2 * np.pi * 0.1) & (values.imag < 2 * np.pi * 3)]
    assert found[0].damping == pytest.approx(np.min(-swings.real / abs(swings)), rel=1e-6)


@pytest.mark.large
def test_modes_of_a_continent(race):
    small, large = (qbt.lift(study.grid(f"case_ACTIVSg{size}")) for size in ("10k", "70k"))
    found, _ = race(
        "ten modes of case_ACTIVSg70k EN",
        lambda: qbt.modes(large),
        ("those of case_ACTIVSg10k", lambda: qbt.modes(small), None),
        rounds=2,
    )
    assert len(found) >= 10


@pytest.mark.skipif(not public.FOLDER, reason="QBT_SYSTEMS_DATA is not set")
@pytest.mark.parametrize("name", ["iss", "cdplayer", "beam"])
def test_the_order_search_of_a_linear_system(race, name):
    """Each call reads the system anew, since a system keeps its Gramians."""
    system = functools.partial(qbt.load_system, Path(public.FOLDER) / f"{name}.mat")
    order = qbt.reduce(system()).order
    found, _ = race(
        f"order search on {name}",
        lambda: qbt.reduce(system()),
        (f"one reduction at order {order}", lambda: qbt.reduce(system(), order), SEARCH_TARGET),
        rounds=3,
    )
    assert found.error <= 1e-3
