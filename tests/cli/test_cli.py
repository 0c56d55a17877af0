import json
import re
import sys

import numpy as np
import pytest
import scipy.io
from matplotlib.image import imread

import qbt
from benchmarks.examples import burgers
from tests.grids import DATA, five_bus_text

MODEL = DATA / "format_1_grid.npz"


def has_ink(path):
    return imread(path)[..., :3].std() > 0.05


def test_the_readmes_command(run):
    status, out, err = run("reduce case118 --plot case118.png")
    assert (status, err) == (0, "") and has_ink("case118.png")
    assert all(word in out for word in ("54 oscillators", "step", "pulse", "Gramians", "54 of 54"))


@pytest.mark.parametrize("method", ["balanced", "ritschel", "pod"])
def test_json_is_alone_on_standard_output(run, method):
    status, out, _ = run(f"reduce case39 --model sm --order 20 --method {method} --json")
    report = json.loads(out)
    assert (status, report["oscillators"], report["method"]) == (0, 29, method)
    assert report["error"] == pytest.approx(max(probe["error"] for probe in report["probes"]))


def test_save_and_simulate(run):
    line = "reduce case39 --tol 1e-2 --inputs 30,31 --outputs 30 coi_frequency"
    line += " --fault 16:16-17 --save m"
    assert run(line)[0] == run("simulate m --u -1,0.5 --until 0.1 --csv a.csv --plot a.png")[0] == 0
    table, rom = np.loadtxt("a.csv", delimiter=",", skiprows=1).T, qbt.load("m")
    wanted = rom.simulate(table[0], qbt.Steps([0, 0.1], [[-1, 0.5], [0, 0]])).outputs
    np.testing.assert_array_equal(table[1:], wanted)
    assert rom.error <= 1e-2 and has_ink("a.png")
    assert "angle at bus 30 [rad]" in run("simulate m --fault 16:16-17 --clear 0.05")[1]


def test_info_with_machines(run, tmp_path):
    (tmp_path / "five.m").write_text(five_bus_text())
    (tmp_path / "m.csv").write_text("bus;x_d;H;D\n10;0,1;5;2\n")
    report = json.loads(run("info five.m --machines m.csv --json")[1])
    assert [report[key] for key in ("buses", "oscillators_sm", "estimated", "load_mw")] == [
        5,
        5,
        2,
        230,
    ]
    status, out, err = run("info case_RTS_GMLC")
    assert status == 0 and "load [MW]" in out and err.startswith("qbt: warning: ")


def test_screen(run, tmp_path):
    status, out, _ = run(
        "screen case39 --buses 38,31 16:16-17 --confirm 1 --csv a.csv --plot a.png"
    )
    assert status == 0 and has_ink("a.png") and "bus 16 and trip of branch (16, 17)" in out
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 4


def test_progress_bars_on_a_terminal(run, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    status, out, err = run("reduce case9 --json")
    assert status == 0 and json.loads(out)["order"] <= 3 and "Gramians" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reduce case119", "near names"),
        ("reduce", "CASE"),
        ("frobnicate", "frobnicate"),
        ("reduce case9 --order x", "--order"),
        ("reduce case9 --order 0", "order must be"),
        ("reduce case9 --order 2 --tol 0.1", "not both"),
        ("reduce case9 --model xx", "--model"),
        ("reduce case9 --inputs 5", "only in the SM model"),
        ("reduce case9 --fault a", "cannot read the fault"),
        ("reduce case9 --plot nowhere/a.png", "does not exist"),
        ("reduce case9 --plot a.xyz", "use one of"),
        ("reduce case9 --plot a.png --save a.png", "already"),
        ("reduce case9 --machines none.csv", "cannot read none.csv"),
        ("reduce case300 --model sm --convention pg_sync", "unstable"),
        ("simulate none.npz", "cannot read"),
        ("simulate MODEL --u 1,2", "needs 1 number"),
        ("simulate MODEL --samples 100000000000000", "GB of memory"),
        ("screen case9 --scheduler tcp://127.0.0.1:1", r'pip install ".[dask]"'),
    ],
)
def test_mistakes_get_one_message(run, line, message, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, out, err = run("", *(MODEL if word == "MODEL" else word for word in line.split()))
    assert status != 0 and out == ""
    assert err.startswith("qbt: error: ") and message in err and err.count("qbt: ") == 1


def test_the_estimated_columns_are_named(run, tmp_path):
    (tmp_path / "m.csv").write_text("bus,x_d,H\n1,0.06,23\n2,0.12,6\n3,0.18,\n")
    status, out, _ = run("screen case9 --model SM --machines m.csv --buses 8")
    assert status == 0 and "3 of 3 generators (H for 1, D for 3)" in out


def test_a_long_run_is_sampled_as_densely_and_a_late_end_is_remarked(run):
    status, _, err = run("simulate --duration 20 --until 150 --csv y.csv", MODEL)
    assert status == 0 and "--until is 150 seconds" in err
    assert len(np.loadtxt("y.csv", delimiter=",", skiprows=1)) == 2001


def test_raw_and_dyr_files(run, tmp_path):
    pair = "three_area.raw --machines three_area.dyr --model en"
    status, out, err = run(f"info {pair}")
    assert status == 0 and err.count("qbt: warning") == 1
    assert re.search(r"REGCA1 +1 +220 +netted as negative load", out)
    assert json.loads(run(f"info {pair} --no-governors --json")[1])["governors"] == 0
    line = f"reduce {pair} --inputs 301 --outputs frequency:102/G2 coi_frequency --form sampled"
    report = json.loads(
        run(f"{line} --faults unit:102/G1 :111-113/2 load:313=20 --save a --json")[1]
    )
    assert len(report["errors"]) == 2 and max(report["errors"]) <= 1e-3
    assert "(BIRCH G)" in run("simulate a --fault load:313=20MW")[1]
    status, out, _ = run(f"screen {pair} --units --buses 102 301 --csv a.csv --plot a.png")
    assert status == 0 and has_ink("a.png") and "full model gave 3 of 3" in out
    assert re.search(r"3 +loss of unit 301/1 \(MARSH G\) +560 +5\d\.\d+", out)


@pytest.mark.parametrize(
    "line",
    [
        "--inputs 30 31 case39",
        "--inputs 30,31 case39",
        "--inputs 30, 31 case39",
        "case39 --inputs=30 31",
        "--input 30 --input 31 case39",
    ],
)
def test_lists_take_commas_and_spaces(run, line):
    assert run(f"reduce {line} --order 4 --save m")[0] == 0
    spellings = "--u -1 .5 m", "m --u -1,.5", "m --u=-1, 0.5 --until 9"
    assert len({run(f"simulate {text}")[1] for text in spellings} - {""}) == 1


def test_a_system_file_in_and_matlab_out(run):
    A, _, B, C, N = burgers.matrices(20)
    scipy.io.savemat("system.mat", {"A": A, "B": B, "C": C, "N": N[0]})
    status, out, _ = run("reduce system.mat --order 6 --save rom.mat --plot a.png")
    assert status == 0 and "20 states" in out and has_ink("a.png")
    assert scipy.io.loadmat("rom.mat")["A"].shape == (6, 6)
    assert "no grid" in run("reduce system.mat --inputs 3")[2]


def test_the_picture_of_a_reduction_has_the_runs_of_the_faults(run):
    line = "reduce case39 --order 8 --outputs 30 coi_frequency --faults 16 unit:31 --plot a.svg"
    assert run(line)[0] == 0
    with open("a.svg", encoding="utf-8") as file:
        drawn = file.read()
    words = "step, u1", "pulse", "short circuit at bus 16", "loss of unit 31", "[degrees]", "[Hz]"
    assert all(word in drawn for word in words)


def test_a_detailed_grid_is_reduced_saved_and_run(run):
    line = "reduce three_area.raw --machines three_area.dyr --model detailed --order 20"
    ports = "--inputs load:313 --outputs coi_frequency voltage:313 --faults load:113=5"
    status, out, _ = run(f"{line} {ports} --save a.npz --plot a.png")
    assert status == 0 and "8 machines" in out and "load step of 5 MW" in out and has_ink("a.png")
    assert "voltage at bus 313" in run("simulate a.npz --fault load:113=5")[1]
