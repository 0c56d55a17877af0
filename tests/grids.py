"""Small grids and reference data that several test files use."""

import functools
import warnings
from pathlib import Path

import numpy as np

import qbt

DATA = Path(__file__).parent / "data"

BUS = [
    [10, 3, 0, 0, 0, 0, 1, 1.03, 0, 230, 1, 1.1, 0.9],
    [20, 2, 20, 8, 0, 0, 1, 1.02, 0, 230, 1, 1.1, 0.9],
    [35, 1, 120, 40, 0, 10, 1, 1, 0, 230, 1, 1.1, 0.9],
    [40, 1, 90, 25, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
    [400, 2, 0, 0, 0, 0, 1, 1.01, 0, 230, 1, 1.1, 0.9],
]
GEN = [
    [10, 80, 0, 150, -150, 1.03, 100, 1, 250, 0],
    [400, 60, 0, 80, -80, 1.01, 100, 1, 120, 0],
    [20, 90, 0, 100, -100, 1.02, 100, 1, 160, 0],
]
BRANCH = [
    [10, 20, 0.01, 0.06, 0.04, 0, 0, 0, 0, 0, 1, -360, 360],
    [10, 35, 0.02, 0.1, 0.05, 0, 0, 0, 0, 0, 1, -360, 360],
    [20, 35, 0.015, 0.08, 0.03, 0, 0, 0, 0, 0, 1, -360, 360],
    [35, 40, 0.01, 0.05, 0.02, 0, 0, 0, 0, 0, 1, -360, 360],
    [20, 40, 0.02, 0.125, 0.04, 0, 0, 0, 0, 0, 1, -360, 360],
    [40, 400, 0, 0.05, 0, 0, 0, 0, 0.98, 2, 1, -360, 360],
]
# MATPOWER 8.1's solution of that grid
VM = [1.03, 1.02, 0.9971046899, 0.9919200435, 1.01]
VA = [0, -0.6454629037, -3.0696202504, -2.8835712602, -3.2019264255]
PG = [81.67415827, 60, 90]
QG = [32.25776022, -3.48931518, 26.61544450]


def five_bus():
    """A grid with gaps in its numbers and a phase shifter, so that Y is unsymmetric."""
    tables = {"bus": BUS, "gen": GEN, "branch": BRANCH}
    return {"baseMVA": 100.0} | {name: np.array(rows, float) for name, rows in tables.items()}


def five_bus_text(blank=" ", end=";"):
    """The rows of bus are on lines 5 to 9, of gen on 12 to 14, and of branch on 17 to 22."""
    text = "function mpc = five\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in ("bus", BUS), ("gen", GEN), ("branch", BRANCH):
        lines = "".join(blank.join(map(str, row)) + end + "\n" for row in rows)
        text += f"mpc.{name} = [\n{lines}]{end}\n"
    return text


def assert_five_bus(case):
    solved = qbt.power_flow(case)
    np.testing.assert_allclose(solved.bus[:5, 7:9].T, [VM, VA], atol=1e-6)
    np.testing.assert_allclose(solved.gen[:3, 1:3].T, [PG, QG], atol=1e-6)


def two_islands():
    """case9 beside the five-bus grid."""
    nine, five = qbt.load_case("case9"), five_bus()
    return {"baseMVA": 100} | {
        name: np.vstack([getattr(nine, name)[:, : five[name].shape[1]], five[name]])
        for name in ("bus", "gen", "branch")
    }


@functools.cache
def reference(name):
    return dict(np.load(DATA / f"{name}.npz"))


def relative(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def quietly(call, *arguments, **options):
    """The result, without the warnings that are not what a test is about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qbt.QbtWarning)
        return call(*arguments, **options)


def three_area(machines="three_area.dyr", **options):
    return quietly(qbt.swing_model, "three_area.raw", machines=machines, **options)


def three_area_dyr():
    return (Path(__file__).parents[1] / "cases" / "three_area.dyr").read_text(encoding="utf-8")
