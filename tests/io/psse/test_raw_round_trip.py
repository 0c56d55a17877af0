"""Random grids written as RAW files come back, and damaged files give qbt's own errors."""

import contextlib
import time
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
        case, n = qbt.power_flow(tmp_path / "a.raw"), len(grid.V)
        Y = admittances(case, topology(case))[0].toarray()
        without_stars = Y[:n, :n] - Y[:n, n:] @ np.linalg.solve(Y[n:, n:], Y[n:, :n])
        np.testing.assert_allclose(without_stars, grid.admittances(), atol=1e-9)
        V = case.bus[:n, 7] * np.exp(1j * np.deg2rad(case.bus[:n, 8]))
        np.testing.assert_allclose(V, grid.V, atol=1e-8)
        assert (case.frequency, case.machine_ids()) == (50, ("G1", "@2") * 2)
        assert case.circuits()[:2] == ("L0", "L1")
        assert [case.names()[k] for k in grid.numbers[:6]] == list(NAMES)


def mutated(text, rng):
    lines = text.split("\n")
    k = rng.integers(len(lines))
    words = ["", "0", "-1", "1e29", "1e-320", "nan", "'", "/", "Q", "x", "3", "2.5", "9" * 400]
    parts = lines[k].split("," if "," in lines[k] else " ")
    parts[rng.integers(len(parts))] = rng.choice(words)
    changed = ("," if "," in lines[k] else " ").join(parts)
    middle = [[], [lines[k]] * 2, [lines[k][: len(lines[k]) // 2]], *[[changed]] * 5]
    return "\n".join(lines[:k] + middle[rng.integers(8)] + lines[k + 1 :] * (rng.random() > 0.05))


@pytest.mark.filterwarnings("ignore::qbt.QbtWarning")
@pytest.mark.parametrize("count", [80, pytest.param(5000, marks=pytest.mark.slow)])
def test_mutated_files_give_a_result_or_a_qbt_error(tmp_path, count):
    rng = np.random.default_rng(count)
    texts = [raw_text(random_grid(rng), version, "plain", rng) for version in (30, 33, 35)]
    case, dyr = qbt.load_case("three_area.raw"), (CASES / "three_area.dyr").read_text("utf-8")
    for k in range(count):
        (tmp_path / "a.raw").write_text(mutated(texts[k % 3], rng), "utf-8")
        (tmp_path / "a.dyr").write_text(mutated(dyr, rng), "utf-8")
        with contextlib.suppress(qbt.QbtError):
            assert np.isfinite(qbt.power_flow(tmp_path / "a.raw").bus).all()
        with contextlib.suppress(qbt.QbtError):
            read_machines(case, tmp_path / "a.dyr", governors=["TGOV1", "HYGOV"])


@pytest.mark.slow
def test_70000_buses_read_in_seconds(tmp_path):
    n, owners = 70_000, ", 1,1.0000, 0,1.0000, 0,1.0000, 0,1.0000"
    winding = "1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0.0, 0.0, 0.0"
    unit = f"35, 0, 99, -99, 1, 0, 100, 0, 1, 0, 0, 1, 1, 100, 90, 0{owners}"
    transformer = f"0,'1 ',1,1,1,0,0,2,' ',1{owners}\n0, 0.1, 100\n{winding}\n1, 0"
    sections = [
        (f"{k + 1},'BUS {k}', 138.0, 2, 1, 1, 1, 1.0, 0.0, 1.1, 0.9, 1.1, 0.9" for k in range(n)),
        (f"{k},'1 ', 1, 1, 1, 5.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1, 1" for k in range(1, n, 2)),
        (),
        (f"{k},'1 ', {unit}" for k in range(1, n, 7)),
        (f"{k},{k + 1},'1 ', 1E-3, 1E-2, 0{', 0.0' * 7}, 1, 1, 0.0{owners}" for k in range(1, n)),
        (f"{k},{k + 2},{transformer}" for k in range(1, n - 2, 4)),
    ]
    text = "".join("\n".join([*section, "0\n"]) for section in sections)
    (tmp_path / "a.raw").write_text(f"0, 100, 33\n\n\n{text}Q\n")
    start = time.process_time()
    assert len(qbt.load_case(tmp_path / "a.raw").bus) == n
    assert time.process_time() - start < 10
