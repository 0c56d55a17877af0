import json
import os
import pickle

import numpy as np
import pytest
import scipy.io

import qbt
from tests.grids import DATA, quietly, relative, three_area

T = np.linspace(0, 1, 21)
FAULT = qbt.Fault(5, trip=(5, 6))


def grid_system(faults=(FAULT,)):
    return qbt.lift(
        qbt.swing_model("case9", "sm"), inputs=[2], outputs=[2, "coi_frequency"], faults=faults
    )


def general_system():
    A, H = [[-1, 0.5], [0, -2]], [(0, 0, 1, 0.3), (1, 0, 0, -0.2)]
    return qbt.QuadraticSystem(
        A, H, [1, 1], [1, 0], [np.eye(2)], x0=[0.1, 0], output_labels=["=1+1"]
    )


@pytest.fixture(scope="module")
def rom():
    return qbt.reduce(grid_system(), 5, measure=True)


@pytest.mark.filterwarnings("ignore:the reduced model .* is unstable")
def test_loaded_and_unpickled_models_run_identically(rom, tmp_path):
    models = rom, qbt.reduce(grid_system(()), 4, method="pod"), qbt.reduce(general_system(), 2)
    for model in models:
        model.save(tmp_path / "model")
        scenario = {"u": [0.1], "states": True} | (
            {"fault": FAULT, "clear": 0.05} if model is rom else {}
        )
        for twin in qbt.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
            found, wanted = twin.simulate(T, **scenario), model.simulate(T, **scenario)
            np.testing.assert_array_equal(found.outputs, wanted.outputs)
            np.testing.assert_array_equal(found.states, wanted.states)
            assert (twin.error, twin.settings, found.labels) == (
                model.error,
                model.settings,
                wanted.labels,
            )
    assert rom.error > 0 and rom.settings["case"] == "case9"


def test_format_version_1_still_opens():
    """Both samples have full order, so they must follow the full models."""
    grid, dense = qbt.load(DATA / "format_1_grid.npz"), qbt.load(DATA / "format_1_dense.npz")
    scenario = {
        "u": [0.1],
        "fault": FAULT,
        "clear": 0.05,
        "frequencies": np.arange(6) / 9,
        "states": True,
    }
    for model, system, given in (
        (grid, grid_system(), scenario),
        (dense, general_system(), {"u": [0.2], "states": True}),
    ):
        found, wanted = model.simulate(T, **given), system.simulate(T, **given)
        assert qbt.l2_error(found, wanted) < 1e-6 and relative(found.states, wanted.states) < 1e-6
        assert (model.input_labels, found.labels) == (system.input_labels, wanted.labels)
        assert model.settings["method"] == "balanced" and model.error < 1e-6


def test_a_pod_model_of_version_1_still_opens():
    model = qbt.load(DATA / "format_1_pod.npz")
    found, wanted = (each.simulate(T, [0.1], states=True) for each in (model, grid_system()))
    assert qbt.l2_error(found, wanted) < 1e-3 and found.drift < 1e-3 and model.errors is None
    assert relative(found.angles, wanted.angles) < 1e-3


@pytest.mark.parametrize("kind", ["grid", "sampled"])
def test_format_version_2_still_opens(kind):
    """The samples have full order, governors, and the loss of a unit."""
    model, event = qbt.load(DATA / f"format_2_{kind}.npz"), qbt.Fault(generator=(102, "G2"))
    system = qbt.lift(three_area(), inputs=[301], outputs=["coi_frequency"])
    found, wanted = (quietly(each.simulate, T, [0.1], fault=event) for each in (model, system))
    assert qbt.l2_error(found, wanted) < 1e-6 and model.errors.max() < 1e-6


def test_the_general_model_of_version_2_still_opens():
    model = qbt.load(DATA / "format_2_dense.npz")
    system = qbt.QuadraticSystem([[-1]], [[0.3]], [[1]], [[1]], E=[[2]], D=[[0.5]])
    assert qbt.l2_error(model.simulate(T, [1]), system.simulate(T, [1])) < 1e-6


@pytest.mark.parametrize(("form", "key"), [("quadratic", "H"), ("sampled", "remainder")])
def test_a_file_is_what_its_name_promises(tmp_path, form, key):
    rom = qbt.reduce(grid_system(), 5, form=form)
    rom.save(tmp_path / "rom.mat")
    content = scipy.io.loadmat(tmp_path / "rom.mat")
    assert key in content and np.array_equal(content["A"], rom.A)
    assert qbt.l2_error(qbt.load(tmp_path / "rom.mat").simulate(T, [1]), rom.simulate(T, [1])) == 0
    rom.export_mat(tmp_path / "rom.mat")
    with pytest.raises(qbt.InputError, match="not a model saved by qbt"):
        qbt.load(tmp_path / "rom.mat")
    with pytest.warns(qbt.QbtWarning, match="is a NumPy archive"):
        rom.save(tmp_path / "rom.csv")


def rewritten(path, header=None, **arrays):
    content = dict(np.load(DATA / "format_1_grid.npz")) | arrays
    content["header"] = json.dumps(json.loads(str(content["header"])) | (header or {}))
    np.savez(path, **{name: value for name, value in content.items() if value is not None})


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "cannot read"),
        (lambda path: path.write_text("hello"), "not a model saved by qbt"),
        (lambda path: np.savez(path, x=1), "not a model saved by qbt"),
        (lambda path: rewritten(path, {"version": 4}), "version 4, newer .* upgrade"),
        (lambda path: rewritten(path, {"order": 9}), "damaged"),
        (lambda path: rewritten(path, {"faults": []}), "damaged"),
        (lambda path: rewritten(path, force=None), "'force' is missing"),
        (lambda path: rewritten(path, force=np.ones((6, 6, 5))), "force has the wrong shape"),
        (lambda path: rewritten(path, offset=np.full(2, np.nan)), "offset has wrong values"),
        (lambda path: rewritten(path, A=np.array([{}])), "damaged"),
    ],
)
def test_wrong_files(tmp_path, write, message):
    write(tmp_path / "a.npz")
    with pytest.raises(qbt.InputError, match=message):
        qbt.load(tmp_path / "a.npz")


def test_damage_is_never_silent(tmp_path):
    content, rng = (DATA / "format_1_grid.npz").read_bytes(), np.random.default_rng(0)
    wanted, refused = qbt.load(DATA / "format_1_grid.npz").simulate(T, [0.1]).outputs, 0
    for at in rng.integers(len(content), size=100):
        for damaged in content[:at], content[:at] + bytes([content[at] ^ 16]) + content[at + 1 :]:
            (tmp_path / "a").write_bytes(damaged)
            try:
                np.testing.assert_array_equal(
                    qbt.load(tmp_path / "a").simulate(T, [0.1]).outputs, wanted
                )
            except qbt.QbtError:
                refused += 1
    assert refused > 180


def test_a_failed_write_loses_nothing(rom, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(qbt.QbtError, match="No space left"):
        rom.save(tmp_path / "a")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_mat_export(tmp_path):
    model, x = qbt.reduce(general_system(), 2), np.array([0.3, -0.7])
    model.export_mat(tmp_path / "a.mat")
    m = scipy.io.loadmat(tmp_path / "a.mat")
    rate = (
        m["A"] @ x
        + m["H"] @ np.kron(x, x)
        + 2 * (m["N"][:, :, 0] @ x + m["B"][:, 0])
        + m["constant"][:, 0]
    )
    np.testing.assert_allclose(rate, model.rhs(0, x, [2]))


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    run = general_system().simulate(T, [-1])
    run.to_csv(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[0] == "time [s],'=1+1"
    np.testing.assert_array_equal(
        np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)[:, 1], run.outputs[0]
    )
