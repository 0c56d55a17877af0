"""Screening and ensembles, on threads, processes and a Dask cluster."""

import csv
import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import qbt
from benchmarks import accuracy, study
from qbt.cli import main
from qbt.grid.network._coupling import NetworkForm
from qbt.grid.network._faults import stages
from qbt.grid.reduced._local import SampledLocalModels
from qbt.grid.reduced._sampled_form import SampledForm
from qbt.io._files import FileLocked
from qbt.security._clearing import Trials, search
from qbt.security._journal import digest
from qbt.security._screening import _Faults
from qbt.systems._model import core_of
from tests.grids import five_bus

BUSES = [10, 26, 65, 69, 80, 89, 59, 100]
T = study.T[:51]
LEVELS = np.random.default_rng(0).uniform(-0.3, 0.3, (100, 3))


@pytest.fixture(scope="module")
def grid():
    return study.grid("case118", "sm")


@pytest.fixture(scope="module")
def screened(grid):
    return qbt.screen(grid, BUSES, order=30, confirm=3)


@pytest.fixture(scope="module")
def rom(grid):
    return qbt.reduce(study.system(grid), 15)


def times(screening):
    return [(row.fault, row.seconds) for row in screening.rows]


def test_ranked_and_close_to_the_full_model(grid, screened):
    full = [qbt.critical_clearing_time(qbt.lift(grid), row.fault) for row in screened.rows]
    np.testing.assert_allclose([row.seconds for row in screened.rows], full, atol=5e-3)
    assert [row.confirmed for row in screened.rows] == full[:3] + [None] * 5
    assert full == sorted(full)


def test_factorizations_are_shared(grid, monkeypatch):
    calls, factorize = [], NetworkForm.factorize
    monkeypatch.setattr(NetworkForm, "factorize", lambda *a: calls.append(1) or factorize(*a))
    qbt.screen(grid, BUSES[:1], order=30)
    once = len(calls)
    qbt.screen(grid, BUSES[:3], order=30)
    assert len(calls) == 2 * once > 0


def test_one_failure_spares_the_rest(grid, tmp_path):
    with pytest.warns(qbt.QbtWarning, match="2 of 3 faults failed"):
        found = qbt.screen(grid, [999, qbt.Fault(9, trip=(9, 10)), 89], csv=tmp_path / "a.csv")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [row["bus"] for row in rows] == ["89", "999", "9"]
    assert float(rows[0]["clearing time [s]"]) == found.rows[0].seconds
    assert "no bus 999" in rows[1]["note"] and "splits" in rows[2]["note"]


def test_an_interrupted_screening_resumes(grid, screened, tmp_path, monkeypatch):
    def interrupt(stage, done, total):
        if done == 3:
            raise KeyboardInterrupt

    path, calls, reduced = tmp_path / "a.csv", [], _Faults._on_local_model
    with pytest.raises(KeyboardInterrupt):
        qbt.screen(grid, BUSES, order=30, csv=path, progress=interrupt)
    assert not path.exists()
    kept = len((tmp_path / "a.partial.csv").read_text().splitlines()) - 1
    with pytest.raises(qbt.InputError, match="unfinished screening"):
        qbt.screen(grid, BUSES, csv=path, order=10)
    monkeypatch.setattr(_Faults, "_on_local_model", lambda *a: calls.append(1) or reduced(*a))
    assert times(qbt.screen(grid, BUSES, order=30, csv=path)) == times(screened)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.csv", "a.csv.journal"]
    assert kept >= 3 and len(calls) == len(BUSES) - kept


def test_ensemble_equals_single_runs(grid, rom):
    signals = [None, [0.1, 0, 0], study.PULSE["u"], np.sin(np.outer([1, 2, 3], T)) / 9] * 7
    angles = grid.equilibrium + np.linspace(-1, 1, 28)[:, None]
    found = qbt.ensemble(rom, T, signals, angles=angles)
    for k, (u, start) in enumerate(zip(signals, angles, strict=True)):
        run = rom.simulate(T, u, angles=start)
        np.testing.assert_allclose(found.outputs[k], run.outputs, atol=1e-7)
        assert found.drift[k] == pytest.approx(run.drift, abs=1e-6)
    assert not found.failed.any()
    with pytest.raises(qbt.InputError, match="member 1: u must be"):
        qbt.ensemble(rom, T, [None, [1, 2]])
    with pytest.raises(qbt.InputError, match="one length"):
        qbt.ensemble(rom, T, signals, angles=angles[1:])


def test_a_member_that_blows_up_spares_the_others():
    model = qbt.reduce(qbt.QuadraticSystem([[-1]], [[1]], [[1]], [[1]]), 1)
    starts = np.array([0.5, 2, 0.1, -1])
    with pytest.warns(qbt.QbtWarning, match="1 of 4 members blew up"):
        found = qbt.ensemble(model, T, initial=starts[:, None])
    exact = 1 / (1 + (1 / starts[:, None] - 1) * np.exp(T))
    exact[1, np.log(2) < T] = np.nan
    np.testing.assert_allclose(found.outputs[:, 0], exact, rtol=1e-5)
    assert found.failed.tolist() == [False, True, False, False]
    assert found.reached[1] == pytest.approx(np.log(2), abs=1e-6)


def test_an_ensemble_names_the_members_that_lose_synchronism():
    grid = qbt.swing_model("case9", machines={"x_d": 0.12, "H": 6.0, "D": 2.0})
    model = qbt.reduce(qbt.lift(grid, inputs=[2], outputs=["relative_angle:2"]), 3, form="sampled")
    levels = np.where(np.isin(range(30), [1, 27]), 6, 0.1)[:, None]
    with pytest.warns(qbt.QbtWarning, match="2 of 30 members lose synchronism"):
        found = qbt.ensemble(model, T, levels)
    assert np.flatnonzero(abs(found.outputs).max(axis=(1, 2)) > np.pi).tolist() == [1, 27]
    assert found.doubts == {"synchronism": [1, 27]} and not found.failed.any()


def processes(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, processes])
def test_any_executor(grid, screened, rom, pool):
    with pool(2) as executor:
        assert times(qbt.screen(grid, BUSES, order=30, executor=executor)) == times(screened)
        found = qbt.ensemble(rom, T, LEVELS, executor=executor).outputs
    np.testing.assert_array_equal(found, qbt.ensemble(rom, T, LEVELS).outputs)


def test_dask_cluster_that_loses_a_worker(grid, screened, rom, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster) as client,
    ):
        victim, ended = next(iter(client.run(os.getpid).values())), threading.Event()

        def end_a_worker(stage, done, total):
            if done == 2 and not ended.is_set():
                os.kill(victim, 9)
                ended.set()

        found = qbt.screen(grid, BUSES, order=30, executor=client, progress=end_a_worker)
        assert ended.is_set() and times(found) == times(screened)
        outputs = qbt.ensemble(rom, T, LEVELS, executor=client.get_executor()).outputs
        np.testing.assert_array_equal(outputs, qbt.ensemble(rom, T, LEVELS).outputs)
        command = ["screen", "case9", "--csv", str(tmp_path / "a.csv")]
        assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
        assert len((tmp_path / "a.csv").read_text().splitlines()) == 4


@pytest.mark.slow
@pytest.mark.parametrize(("order", "marked"), [(None, []), (20, [2653])])
def test_clearing_times_of_120_faults(order, marked):
    rows = accuracy.clearing_times(None, 40, order)
    assert len(rows) == 120 and [row.fault.bus for row in rows if row.doubtful] == marked
    rows = [row for row in rows if not row.doubtful]
    np.testing.assert_allclose([r.seconds for r in rows], [r.confirmed for r in rows], atol=5.5e-3)


def test_where_a_longer_fault_can_be_safer_each_result_is_at_a_limit_of_the_full_model():
    grid = study.grid("case118", "sm", 0.25)
    (row,) = qbt.screen(grid, [8], order=20, confirm=1).rows
    trials = Trials(core_of(qbt.lift(grid)).dynamics, qbt.Fault(8), 3.0)
    lost = [trials.run(ms) is None for ms in range(170, 215)]
    limits = (170 + np.flatnonzero(np.diff(np.int8(lost)) > 0)) / 1e3
    assert len(limits) == 2 and row.confirmed in limits
    assert abs(limits - row.seconds).min() <= 5.5e-3


@pytest.mark.parametrize(("rate", "doubted"), [(0.01, False), (0.1, True)])
def test_a_growing_mode_marks_the_result(monkeypatch, rate, doubted):
    grid = qbt.swing_model("case9")
    monkeypatch.setattr(SampledForm, "eigenvalues", lambda _: np.array([rate, -1 + 10j]))
    monkeypatch.setattr(_Faults, "_full_model_agrees", lambda *_: False)
    (row,) = qbt.screen(grid, [2], order=3).rows
    assert row.doubtful == ("confirm it" in row.note) == doubted


def test_a_result_in_doubt_is_marked_or_left_to_the_full_model(monkeypatch):
    grid, buses = study.grid("case118", "en", 0.0), [10, 26, 65, 69, 80, 89]
    rows = qbt.screen(grid, buses, order=5, confirm=6).rows
    wrong = [abs(row.seconds - row.confirmed) > 5.5e-3 for row in rows]
    assert any(wrong) and all(row.doubtful for row, off in zip(rows, wrong, strict=True) if off)
    monkeypatch.setattr("qbt.security._screening._ORDER", 5)
    monkeypatch.setattr(_Faults, "reduction_pays", lambda *_: True)
    for row, first in zip(qbt.screen(grid, buses).rows, rows, strict=True):
        assert not row.doubtful and (row.model == "full") == first.doubtful


def test_a_swing_that_the_basis_lacks_is_noticed():
    """These models neither drift nor ring, yet are too hopeful, or miss a slow slip altogether."""
    grid, buses = study.grid("case1354pegase", "sm"), [5461, 2128, 1568, 2457]
    rows = qbt.screen(grid, buses, order=20, confirm=4).rows
    assert all(row.seconds > row.confirmed + 5e-3 and row.doubtful for row in rows)


@pytest.mark.parametrize(
    "fault",
    [qbt.Fault(313, trip=0), qbt.Fault(102, generator=(102, "G2")), qbt.Fault(load=(313, 50))],
)
@pytest.mark.filterwarnings("ignore::qbt.QbtWarning")
def test_a_model_of_full_order_neglects_nothing(fault):
    whole = qbt.lift(qbt.swing_model("three_area.raw", machines="three_area.dyr", governors=False))
    found, local = {}, SampledLocalModels(core_of(whole))
    for order in 3, len(whole.grid.bus):
        model = local.build([fault], order)
        X = search(model, fault, 0.05, 3.0).after
        found[order] = local.neglected(model, fault, X, stages(fault))
    assert found[len(whole.grid.bus)] < 1e-10 and found[3] > 1e-4


def test_a_failed_screening_leaves_a_finished_table_alone(tmp_path):
    grid, path = qbt.swing_model("case9"), tmp_path / "a.csv"
    qbt.screen(grid, csv=path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.warns(qbt.QbtWarning, match="1 of 1 faults failed"):
        qbt.screen(grid, [99], csv=path, horizon=2)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_table_that_is_open_in_a_spreadsheet_loses_nothing(tmp_path, monkeypatch):
    def locked(table, path):
        if path.name in ("a.csv", "a.partial.csv"):
            raise FileLocked(f"{path} is open elsewhere")
        write(table, path)

    write = qbt.Screening.to_csv
    monkeypatch.setattr(qbt.Screening, "to_csv", locked)
    with pytest.warns(qbt.QbtWarning, match=r"open elsewhere. The table is in .*a\.new\.csv"):
        qbt.screen(qbt.swing_model("case9"), csv=tmp_path / "a.csv")
    assert len((tmp_path / "a.new.csv").read_text().splitlines()) == 4


def test_the_journal_notices_any_change_of_the_model():
    def named(case=None, **options):
        return digest(qbt.swing_model(case or five_bus(), **options))

    tap, table = five_bus(), {"x_d": 0.2, "H": 5.0, "R": 0.05}
    tap["branch"][5, 8] += 1e-9
    changes = [table | {"R": 0.04}, table | {"T": 1.0}, table | {"x_d": 0.21}, table]
    found = [named(), named(tap), named(frequency=50), *(named(machines=m) for m in changes)]
    assert len(set(found)) == len(found) and named() == found[0]
    used = qbt.swing_model(five_bus(), coupling="network")
    before = digest(used)
    qbt.screen(used, [35], order=2)
    assert digest(used) == before
