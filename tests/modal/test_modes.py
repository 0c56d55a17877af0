"""Modes against dense eigenvalues and eigenvectors."""

import csv
import dataclasses
import json
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import qbt
from benchmarks import study
from qbt._threads import limited_threads
from qbt.cli import main
from qbt.modal import _modes
from tests.grids import quietly, three_area, two_islands


@pytest.fixture
def sparse_route(monkeypatch):
    monkeypatch.setattr(_modes, "_DENSE_STATES", 0)


def eigenvalues_of(found):
    return np.array([mode.eigenvalue for mode in found])


def least_damped(A, count, lowest=0.1, highest=3.0):
    values = np.linalg.eigvals(A)
    values = values[(values.imag >= 0) & (abs(values) > 1e-4)]
    growing = sorted(values[values.real > 1e-4], key=lambda value: -value.real)
    hertz = values.imag / (2 * np.pi)
    swings = values[(values.real <= 1e-4) & (hertz > lowest) & (hertz <= highest)]
    swings = sorted(swings, key=lambda value: (round(-value.real / abs(value), 9), value.imag))
    return np.array(growing + swings[: max(count - len(growing), 0)])


def dense(system):
    return system.A @ np.eye(len(system.B))


def oscillators(eigenvalues, E=None):
    """A system that has these eigenvalues and their conjugates, and is not normal."""
    blocks = [[[v.real, 30 * v.imag], [-v.imag / 30, v.real]] for v in eigenvalues]
    A = sp.block_diag(blocks, format="csr")
    n = A.shape[0]
    A = A + sp.eye_array(n, k=2) * (np.arange(n) % 4 >= 2)
    return qbt.QuadraticSystem(A if E is None else E @ A, None, np.ones(n), np.ones(n), E=E)


GRIDS = {
    "estimated": lambda: study.grid("case118", "sm"),
    "uniform damping": lambda: study.grid("case118", "sm", 0.25),
    "undamped": lambda: study.grid("case300", "en", 0.0),
    "governors": three_area,
    "islands": lambda: qbt.swing_model(two_islands()),
}


@pytest.mark.parametrize("name", GRIDS)
def test_both_routes_find_the_least_damped_eigenvalues(name, monkeypatch):
    system = qbt.lift(GRIDS[name]())
    wanted = least_damped(dense(system), 6)
    by_dense = qbt.modes(system, 6)
    monkeypatch.setattr(_modes, "_DENSE_STATES", 0)
    by_sparse = qbt.modes(system, 6)
    assert len(wanted) >= 2
    for found in by_dense, by_sparse:
        np.testing.assert_allclose(eigenvalues_of(found), wanted, rtol=1e-7)
    assert by_sparse[0].machines == pytest.approx(by_dense[0].machines, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_no_mode_hides_in_a_crowd(seed, sparse_route):
    """The least damped one is barely ahead of hundreds, and the growing ones lie off the band."""
    rng = np.random.default_rng(seed)
    crowd = rng.uniform(0.5, 25, 300) * (1j - rng.uniform(0.05, 0.1, 300))
    hidden = rng.uniform(1, 18) * (1j - 0.0499)
    growing = [0.01 + 400j, 0.002 + 0.05j]
    mass = sp.diags_array(rng.uniform(1, 2, 608)) if seed else None
    system = oscillators(rng.permutation([*crowd, hidden, *growing, -3000 + 1j]), mass)
    found = qbt.modes(system, 3, band=(0.1, 3))
    np.testing.assert_allclose(eigenvalues_of(found), [*growing, hidden], rtol=1e-7)
    assert [mode.grows for mode in found] == [True, True, False]
    assert found[2].machines == {}


@pytest.mark.parametrize("states", [0, 100])
def test_every_growing_mode_is_listed(states, monkeypatch):
    monkeypatch.setattr(_modes, "_DENSE_STATES", states)
    A = scipy.linalg.block_diag(
        [[2.0]], [[0.1, 90], [-90, 0.1]], [[-1, 5], [-5, -1]], [[0.5]], [[0]]
    )
    found = qbt.modes(qbt.QuadraticSystem(A, None, np.ones(7), np.ones(7)), 1, band=(0.5, 1))
    np.testing.assert_allclose(eigenvalues_of(found), [2, 0.5, 0.1 + 90j])
    assert (found[0].frequency, found[0].damping) == (0, -1)
    assert "The first 3 modes grow" in repr(found)


def test_a_system_without_swings_has_no_modes(sparse_route, tmp_path):
    A = 1e4 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(300, 300))
    found = qbt.modes(qbt.QuadraticSystem(A, None, np.ones(300), np.ones(300)))
    assert len(found) == 0 and "No mode grows" in repr(found)
    found.plot(tmp_path / "none.png")


def test_frequency_and_damping_of_one_oscillator():
    natural, ratio = 7.0, 0.2
    A = [[0, 1], [-(natural**2), -2 * ratio * natural]]
    (mode,) = qbt.modes(qbt.QuadraticSystem(A, None, [0, 1], [1, 0]))
    assert mode.damping == pytest.approx(ratio)
    assert mode.frequency == pytest.approx(natural * np.sqrt(1 - ratio**2) / (2 * np.pi))


def test_shares_are_the_participation_factors_of_the_speeds():
    grid = study.grid("case39")
    values, left, right = scipy.linalg.eig(dense(qbt.lift(grid)), left=True)
    for mode in qbt.modes(grid, 4):
        k = abs(values - mode.eigenvalue).argmin()
        factors = abs(left[10:20, k] * right[10:20, k])
        shares = dict(zip(map(str, grid.bus), factors / factors.sum(), strict=True))
        assert mode.machines == pytest.approx({b: s for b, s in shares.items() if s >= 0.01})
        assert list(mode.machines.values()) == sorted(mode.machines.values(), reverse=True)


@pytest.mark.parametrize("states", [0, 100])
def test_identical_units_share_one_mode_equally(states, monkeypatch):
    monkeypatch.setattr(_modes, "_DENSE_STATES", states)
    case = qbt.load_case("case9")
    gen = case.gen[[0, 1, 2, 2, 2, 2, 2, 2]].copy()
    gen[2:, 1:3] /= 6
    grid = qbt.swing_model({"baseMVA": 100, "bus": case.bus, "gen": gen, "branch": case.branch})
    grid = dataclasses.replace(grid, damping=0.5 * grid.inertia)
    found = qbt.modes(grid, band=(0, np.inf))
    assert len(found) == 3
    (within,) = (
        mode
        for mode in found
        if all("/" in name for name in mode.machines) and max(mode.machines.values()) > 0.1666
    )
    assert list(within.machines.values()) == pytest.approx([1 / 6] * 6)


@pytest.mark.parametrize("options", [{}, {"form": "sampled"}])
def test_a_model_of_full_order_has_the_modes_of_the_grid(options, tmp_path):
    system = qbt.lift(study.grid("case9"))
    qbt.reduce(system, 3, **options).save(tmp_path / "rom.npz")
    for found, wanted in zip(
        qbt.modes(qbt.load(tmp_path / "rom.npz")), qbt.modes(system), strict=True
    ):
        assert found.eigenvalue == pytest.approx(wanted.eigenvalue)
        assert found.machines == pytest.approx(wanted.machines)


@pytest.mark.parametrize("method", ["balanced", "pod"])
def test_a_reduced_model_takes_its_left_vectors_from_w(method):
    grid = study.grid("case39", decay=0.5)
    rom = quietly(qbt.reduce, study.system(grid), 5, method=method)
    mode = qbt.modes(rom)[-1]
    values, left, right = scipy.linalg.eig(rom.A, left=True)
    k = abs(values - mode.eigenvalue).argmin()
    factors = abs((rom.W @ left[:, k]) * (rom.V @ right[:, k]))[10:20]
    shares = dict(zip(map(str, grid.bus), factors / factors.sum(), strict=True))
    assert mode.machines == pytest.approx({b: s for b, s in shares.items() if s >= 0.01})


def test_the_result_does_not_depend_on_the_threads(sparse_route):
    results = []
    for threads in 1, 3:
        with limited_threads(threads):
            results.append(list(qbt.modes(study.grid("case118"), 3)))
    assert results[0] == results[1]


def test_bad_arguments_are_named():
    grid = study.grid("case9")
    for options in {"count": 0}, {"band": (3, 1)}, {"band": 2}, {"band": (np.nan, 1)}:
        with pytest.raises(qbt.InputError, match=next(iter(options))):
            qbt.modes(grid, **options)
    with pytest.raises(qbt.InputError, match="not str"):
        qbt.modes("case9")
    with pytest.warns(qbt.QbtWarning, match="not the operating point"):
        qbt.modes(qbt.lift(grid, about="flat"))


def test_the_command_lists_writes_and_draws(tmp_path, capsys):
    wanted = qbt.modes(study.grid("case39"), 3, band=(0.5, 2))
    files = ["--csv", str(tmp_path / "m.csv"), "--plot", str(tmp_path / "m.png")]
    assert main(["modes", "case39", "--count", "3", "--band", "0.5", "2", *files]) == 0
    assert capsys.readouterr().out.startswith(repr(wanted))
    assert "<table>" in wanted._repr_html_()
    with (tmp_path / "m.csv").open() as file:
        dampings = [float(row["damping ratio"]) for row in csv.DictReader(file)]
    assert dampings == pytest.approx([mode.damping for mode in wanted])
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["rom.npz", "rom.mat"])
def test_the_command_takes_a_saved_model(name, tmp_path, capsys):
    rom = qbt.reduce(qbt.lift(study.grid("case39")), 5)
    rom.save(tmp_path / name)
    assert main(["modes", str(tmp_path / name), "--json"]) == 0
    first = json.loads(capsys.readouterr().out)["modes"][0]
    assert first["machines"] == qbt.modes(rom)[0].machines
    assert main(["modes", str(tmp_path / name), "--model", "sm"]) == 1
    assert "takes no grid flags" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("decay", [None, 0.25])
def test_a_large_grid_against_dense_eigenvalues(decay):
    system = qbt.lift(study.grid("case1354pegase", "sm", decay))
    A = system.A.dense_core()
    assert len(A) > _modes._DENSE_STATES
    np.testing.assert_allclose(eigenvalues_of(qbt.modes(system)), least_damped(A, 10), rtol=1e-7)


def test_a_detailed_grid_by_both_routes_and_by_the_command(monkeypatch, capsys):
    system = qbt.lift(three_area(model="detailed"))
    wanted = least_damped(dense(system), 3)
    assert main(["modes", "three_area.raw", "--machines", "three_area.dyr", "--json"]) == 0
    printed = capsys.readouterr()
    assert "detailed machines" in printed.err
    first = json.loads(printed.out)["modes"][0]
    assert complex(*first["eigenvalue"]) == pytest.approx(wanted[0])
    monkeypatch.setattr(_modes, "_DENSE_STATES", 0)
    found = qbt.modes(system, 3)
    np.testing.assert_allclose(eigenvalues_of(found), wanted, rtol=1e-7)
    assert found[0].machines == pytest.approx(first["machines"], abs=1e-6)


@pytest.mark.skipif("QBT_PSSE_DATA" not in os.environ, reason="QBT_PSSE_DATA is not set")
@pytest.mark.parametrize("name", ["kundur", "wecc179"])
def test_the_weakest_swings_of_public_grids_are_those_of_andes(name):
    folder = Path(os.environ["QBT_PSSE_DATA"])
    raw = folder / "grids" / f"{name}.raw"
    grid = quietly(qbt.swing_model, raw, "detailed", machines=raw.with_suffix(".dyr"))
    values = np.load(folder / "reference" / f"{name}_detailed.npz")["eigenvalues"]
    wanted = least_damped(np.diag(values), 3)
    np.testing.assert_allclose(eigenvalues_of(qbt.modes(grid, 3)), wanted, rtol=3e-3)
