"""Systems from .mat and .npz files, and the forms of H that have the same shape."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import qbt
from qbt.cli import main
from tests.grids import relative

RNG = np.random.default_rng(4)
A, E, H = RNG.normal(size=(3, 3)), np.diag([1.0, 2, 3]), RNG.normal(size=(3, 9))
B, C, D = RNG.normal(size=(3, 2)), RNG.normal(size=(1, 3)), RNG.normal(size=(1, 2))
N, X0 = RNG.normal(size=(2, 3, 3)), RNG.normal(size=3)
TERMS = {"A": A, "H": H, "N": N, "B": B, "C": C, "D": D, "E": E, "x0": X0}
CELL = np.empty(2, object)
CELL[:] = [sp.csc_array(term) for term in N]


def assert_whole(system):
    x, u = np.array([0.3, -1, 2]), np.array([0.7, -0.4])
    wanted = np.linalg.solve(E, A @ x + H @ np.kron(x, x) + u @ (N @ x) + B @ u)
    assert relative(system.rhs(0, x - X0, u), wanted) < 1e-12
    assert relative(system.simulate([0], u).outputs[:, 0], C @ X0 + D @ u) < 1e-12


def written(path, variables):
    variables = {name: value for name, value in variables.items() if value is not None}
    scipy.io.savemat(path, variables) if path.suffix == ".mat" else np.savez(path, **variables)
    return path


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(
    "variables",
    [
        TERMS,
        TERMS | {"H": None, "Q": H, "n": 3, "h": 0.25, "note": "text"},
        TERMS | {"N": np.hstack(N)},
        TERMS | {"N": np.stack(N, axis=2)},
        TERMS | {"N": 3, "N1": N[0], "N2": N[1]},
        {name.swapcase(): value for name, value in TERMS.items()},
    ],
)
def test_dense_layouts(tmp_path, suffix, variables):
    assert_whole(qbt.load_system(written(tmp_path / f"system{suffix}", variables)))


def test_sparse_matrices_and_cells_in_a_struct(tmp_path):
    sparse = {name: sp.csc_array(TERMS[name]) for name in "AHBCDE"}
    assert_whole(
        qbt.load_system(written(tmp_path / "s.mat", {"sys": TERMS | sparse | {"N": CELL}}))
    )


def test_sparse_matrices_by_their_parts(tmp_path):
    a, h = sp.csc_array(A), sp.coo_array(H)
    parts = {
        f"A_{part}": getattr(a, part) for part in ("data", "indices", "indptr", "shape", "format")
    }
    parts |= {f"H_{part}": getattr(h, part) for part in ("data", "row", "col", "shape")}
    assert_whole(qbt.load_system(written(tmp_path / "s.npz", TERMS | parts | dict.fromkeys("AH"))))


def test_version_7_3(tmp_path):
    with h5py.File(tmp_path / "s.mat", "w", userblock_size=512) as file:
        for name, value in (TERMS | {"N": np.stack(N, axis=2)}).items():
            if name in "AHBE":
                matrix, group = sp.csc_array(value), file.create_group(name)
                group.attrs["MATLAB_sparse"] = len(value)
                group["data"], group["ir"], group["jc"] = matrix.data, matrix.indices, matrix.indptr
            else:
                file[name] = np.atleast_2d(value).T
    assert_whole(qbt.load_system(tmp_path / "s.mat"))


def test_m_is_the_mass_matrix(tmp_path):
    assert_whole(qbt.load_system(written(tmp_path / "s.mat", TERMS | {"E": None, "M": E})))
    assert_whole(qbt.load_system(written(tmp_path / "s.mat", TERMS | {"M": E})))


@pytest.mark.parametrize("storage", [np.array, sp.csc_array])
def test_compressed_h(tmp_path, storage):
    tensor = H.reshape(3, 3, 3)
    pairs = [(j, k) for j in range(3) for k in range(j + 1)]  # the order of x[j] * x[: j + 1]
    columns = [tensor[:, j, k] + (tensor[:, k, j] if j != k else 0) for j, k in pairs]
    compressed = storage(np.column_stack(columns))
    assert_whole(qbt.load_system(written(tmp_path / "s.mat", TERMS | {"H": compressed})))


@pytest.mark.parametrize(
    "extra",
    [
        {"M": 2 * E},
        {"convection": A.T},
        {"Q": 2 * H},
        {"F": np.ones((3, 6))},
        {"J": np.ones((2, 3))},
        {"fv": np.ones(3)},
        {"N3": N[0].T},
        {"y0": 1.0},
        {"more": {"cubic": np.ones((3, 27))}},
    ],
)
def test_a_further_term_is_refused_until_it_is_ignored(tmp_path, extra):
    path, (name,) = written(tmp_path / "s.mat", TERMS | extra), extra
    with pytest.raises(qbt.InputError, match=f"also has {name}.*ignore"):
        qbt.load_system(path)
    assert_whole(qbt.load_system(path, ignore=[name]))


def test_other_variables_of_the_systems_size_are_named(tmp_path):
    harmless = {"hsv": np.ones(3), "S": A.T, "R": A.T, "L1": 0 * A, "t": np.arange(7)}
    assert_whole(qbt.load_system(written(tmp_path / "s.mat", TERMS | harmless)))
    with pytest.warns(qbt.QbtWarning, match=r"also has mesh \(3 × 2\), which"):
        assert_whole(qbt.load_system(written(tmp_path / "s.mat", TERMS | {"mesh": B + 1})))


def test_a_missing_matrix_lists_what_the_file_holds(tmp_path):
    path = written(tmp_path / "s.mat", {"fem": {"stiffness": -A, "load": B}, "note": "text"})
    listed = r"no matrix A among fem.stiffness \(3 × 3\), fem.load \(3 × 2\), note;"
    with pytest.raises(qbt.InputError, match=listed):
        qbt.load_system(path)
    system = qbt.load_system(path, A="-fem.stiffness", B="fem.load", C="fem.load.T")
    assert relative(system.A.toarray(), A) == relative(system.C, B.T) == 0
    for terms, message in [({"A": "K"}, "no variable K among"), ({"Z": "note"}, "no term Z")]:
        with pytest.raises(qbt.InputError, match=message):
            qbt.load_system(path, **terms)


def test_one_of_several_systems_is_chosen_by_its_a(tmp_path):
    path = written(tmp_path / "s.mat", {"small": {"A": -1, "B": 1, "C": 1}, "large": TERMS})
    with pytest.raises(qbt.InputError, match="several systems"):
        qbt.load_system(path)
    assert_whole(qbt.load_system(path, A="large.A"))


def test_the_constant_of_opinf_is_not_taken_for_c(tmp_path):
    with pytest.raises(qbt.InputError, match="no matrix C"):
        qbt.load_system(written(tmp_path / "s.npz", {"c": X0, "A": A, "H": H, "B": B}))


def test_the_command_never_takes_a_system_for_a_grid(tmp_path, capsys):
    path = str(written(tmp_path / "s.mat", {"K": E, "B": B, "bus": 7, "old": A}))
    assert main(["reduce", path]) == 1
    assert "no matrix A among K (3 × 3)" in capsys.readouterr().err
    assert main(["reduce", path, "--variables", "A=-K,C=B.T", "--ignore", "old"]) == 0
    assert main(["reduce", "case9", "--variables", "C=B.T"]) == 1


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("s.mat", {"B": None}, "s.mat: there is no matrix B"),
        ("s.mat", {"E": 0 * E}, "E is singular"),
        ("s.mat", {"N": N[0]}, "one matrix for each"),
        ("s.npz", {"A": sp.csr_array(A)}, "A is a pickled object.*A_indptr"),
        ("s.npz", {"A": None, "A_data": A.ravel()}, "lacks a part"),
    ],
)
def test_wrong_files_are_named(tmp_path, name, change, message):
    with pytest.raises(qbt.InputError, match=message):
        qbt.load_system(written(tmp_path / name, TERMS | change))


@pytest.mark.parametrize("name", ["s.mat", "s.npz", "s.txt"])
def test_missing_and_damaged_files(tmp_path, name):
    for _ in range(2):
        with pytest.raises(qbt.InputError, match=name):
            qbt.load_system(tmp_path / name)
        (tmp_path / name).write_text("no such file")


def quadratic(H, n):
    system = qbt.QuadraticSystem(np.zeros((n, n)), H, np.ones(n), np.ones(n))
    return system.rhs(0, [2, 5, 7, 11][:n]).tolist()


FOUR = [(0, 1, 2, 1.0), (1, 1, 0, 2.0), (2, 0, 0, 1.0), (2, 2, 1, 2.0)]  # valid when transposed too


def test_a_reduced_model_is_not_taken_for_a_system(tmp_path):
    system = qbt.QuadraticSystem(-np.diag([1.0, 2, 3]), None, np.ones((3, 1)), np.ones((1, 3)))
    qbt.reduce(system, 2).export_mat(tmp_path / "rom.mat")
    with pytest.raises(qbt.InputError, match="this is a reduced model"):
        qbt.load_system(tmp_path / "rom.mat")


def test_forms_of_h_that_can_be_told_apart():
    assert quadratic([[0, 1, 0, 0], [0, 0, 0, -1.0]], 2) == [10, -25]
    assert quadratic(((0, 2, 0, 0), (3, 0, 0, 0)), 2) == [20, 12]
    arrays = [np.array(part) for part in zip(*FOUR, strict=True)]
    for given in FOUR, tuple(FOUR), arrays, tuple(arrays):
        assert quadratic(given, 3) == [35, 20, 74]
    halves = [(*entry[:3], entry[3] / 2) for entry in FOUR]
    for given in tuple(zip(*halves, strict=True)), tuple(map(list, halves)), np.array(halves):
        assert quadratic(given, 3) == [17.5, 10, 37]
    with pytest.raises(qbt.InputError, match="entry 3 of H"):
        quadratic([*FOUR[:3], (3, 0, 0, 1.0)], 3)


@pytest.mark.parametrize(
    ("given", "n"),
    [
        ([[0, 0, 1, 2.0], [1, 0, 0, 3.0]], 2),
        (np.array([[0, 0, 1, 2], [1, 0, 0, 3]]), 2),
        (tuple(map(list, FOUR)), 3),
        (tuple(zip(*FOUR, strict=True)), 3),
    ],
)
def test_ambiguous_forms_of_h_are_not_silent(given, n):
    with pytest.warns(qbt.QbtWarning, match="H is read as .* but could be"):
        quadratic(given, n)
