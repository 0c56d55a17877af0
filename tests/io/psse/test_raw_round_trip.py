"""Random grids written as RAW files come back, and damaged files give qbt's own errors."""

import contextlib
from pathlib import Path

import numpy as np
import pytest

import qbt
from qbt.grid.network._power_flow import admittances, topology
from qbt.io._machines import read_machines
from tests.raw_files import NAMES, SPELLINGS, VERSIONS, random_grid, raw_text

CASES = Path(__file__).parents[3] / "cases"


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("version", VERSIONS)
def test_random_grids_come_back(tmp_path, version, spelling):
    rng = np.random.default_rng([version, SPELLINGS.index(spelling)])
    for encoding in rng.choice(["utf-8", "utf-16", "cp1252"], 2, replace=False):
        grid = random_grid(rng)
        (tmp_path / "a.raw").write_text(raw_text(grid, version, spelling, rng), encoding)
        case = qbt.power_flow(tmp_path / "a.raw")
        n = len(grid.V)
        Y = admittances(case, topology(case))[0].toarray()
        without_stars = Y[:n, :n] - Y[:n, n:] @ np.linalg.solve(Y[n:, n:], Y[n:, :n])
        np.testing.assert_allclose(without_stars, grid.admittances(), atol=1e-9)
        V = case.bus[:n, 7] * np.exp(1j * np.deg2rad(case.bus[:n, 8]))
        np.testing.assert_allclose(V, grid.V, atol=1e-8)
        assert (case.frequency, case.machine_ids()) == (50, ("G1", "@2") * 2)
        assert case.circuits()[:2] == ("L0", "L1")
        assert [case.names()[k] for k in grid.numbers[:6]] == list(NAMES)


def mutated(text, rng):
    """Drop, repeat or halve one line, or change one of its fields. Rarely, cut the file off too."""
    lines = text.split("\n")
    k = rng.integers(len(lines))
    line = lines[k]
    words = ["", "0", "-1", "1e29", "1e-320", "nan", "'", "/", "Q", "x", "3", "2.5", "9" * 400]
    separator = "," if "," in line else " "
    fields = line.split(separator)
    fields[rng.integers(len(fields))] = rng.choice(words)
    damaged = {0: [], 1: [line, line], 2: [line[: len(line) // 2]]}
    replacement = damaged.get(rng.integers(8), [separator.join(fields)])
    rest = lines[k + 1 :] if rng.random() > 0.05 else []
    return "\n".join(lines[:k] + replacement + rest)


@pytest.mark.filterwarnings("ignore::qbt.QbtWarning")
@pytest.mark.parametrize("count", [80, pytest.param(5000, marks=pytest.mark.slow)])
def test_mutated_files_give_a_result_or_a_qbt_error(tmp_path, count):
    rng = np.random.default_rng(count)
    texts = [raw_text(random_grid(rng), version, "plain", rng) for version in (30, 33, 35)]
    case = qbt.load_case("three_area.raw")
    dyr = (CASES / "three_area.dyr").read_text("utf-8")
    for k in range(count):
        (tmp_path / "a.raw").write_text(mutated(texts[k % 3], rng), "utf-8")
        (tmp_path / "a.dyr").write_text(mutated(dyr, rng), "utf-8")
        with contextlib.suppress(qbt.QbtError):
            assert np.isfinite(qbt.power_flow(tmp_path / "a.raw").bus).all()
        with contextlib.suppress(qbt.QbtError):
            read_machines(case, tmp_path / "a.dyr", governors=["TGOV1", "HYGOV"])
