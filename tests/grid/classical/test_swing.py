"""Swing models, and the two forms of their coupling."""

import numpy as np
import pytest
import scipy.sparse as sp

import qbt
from qbt.linalg._sparse_lu import SparseLU
from tests.grids import five_bus, reference, relative, two_islands

FORMS = pytest.mark.parametrize("form", ["rows", "network"])


@FORMS
@pytest.mark.filterwarnings("ignore:.*DC line")
@pytest.mark.parametrize(
    "key", sorted({k.rpartition("/")[0] for k in reference("swing_parameters")})
)
def test_parameters_match_pg_sync_models(key, form):
    grid = qbt.swing_model(*key.split("/"), convention="pg_sync", coupling=form)
    found = dict(zip(("hs", "hc"), grid.coupling.rows(), strict=True))
    found |= {name: getattr(grid, name) for name in ("inertia", "damping", "power", "equilibrium")}
    for name, values in found.items():
        np.testing.assert_allclose(values, reference("swing_parameters")[f"{key}/{name}"], 0, 1e-7)


@pytest.mark.parametrize("model", ["en", "sm"])
@pytest.mark.parametrize("case", [five_bus(), two_islands(), "case300", "case24_ieee_rts"])
def test_the_equilibrium_balances_the_power(case, model):
    grid = qbt.swing_model(case, model)
    (hs, hc), gap = grid.coupling.rows(), np.subtract.outer(grid.equilibrium, grid.equilibrium)
    np.testing.assert_allclose(
        (hc * np.sin(gap) - hs * np.cos(gap)).sum(axis=1), grid.power, atol=1e-7
    )


def test_physical_convention():
    grid = qbt.swing_model("case9", "sm", frequency=50)
    np.testing.assert_array_equal(grid.bus, [1, 2, 3, 5, 7, 9])
    assert grid.mechanical_power[3] == -0.9
    assert grid.inertia[3] == pytest.approx(0.04 * np.hypot(90, 30))
    assert grid.omega_r == pytest.approx(100 * np.pi)


@FORMS
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("width", [1, 3, 19])
def test_coupling_contract(form, transpose, width):
    coupling, rng = (
        qbt.swing_model(two_islands(), "sm", coupling=form).coupling,
        np.random.default_rng(0),
    )
    hs, hc = coupling.rows()
    z, shift = np.exp(1j * rng.normal(size=(2, len(hs))))
    M, Z = z.conj()[:, None] * (1j * hc - hs) * z, rng.normal(size=(len(hs), width, 2)) @ [1, 1j]
    assert coupling.form == form and relative(hs, hs.T) > 1e-3
    M, rotated = M.T if transpose else M, coupling.rotated(z)
    assert relative(rotated.apply(Z, transpose), M @ Z) < 1e-12
    solved = rotated.factorize(9 + shift)(Z, transpose)
    assert relative((np.diag(9 + shift) - M.imag) @ solved, Z) < 1e-11


@pytest.mark.parametrize("zeros", [0, 12])
def test_selected_inversion(zeros):
    rng = np.random.default_rng(1)
    pattern = sp.random_array((80, 80), density=0.04, rng=rng).toarray() != 0
    matrix = ((pattern | pattern.T) + 3 * np.eye(80)) * (rng.normal(size=(80, 80, 2)) @ [1, 1j])
    matrix[range(zeros), range(zeros)] = 0
    lu = SparseLU.of(sp.csr_array(matrix), "the matrix")
    assert (lu.rows != lu.columns).any() == bool(zeros)
    assert relative(lu.inverse_diagonal(), np.linalg.inv(matrix).diagonal()) < 1e-9


def test_the_cheaper_form_is_chosen():
    assert [qbt.swing_model("case300", model).coupling.form for model in ("en", "sm")] == [
        "rows",
        "network",
    ]


def pair(power, damping=(1, 1)):
    return qbt.SwingModel.from_parameters(
        [2, 3], damping, power, [[9, 2], [2, 9]], np.zeros((2, 2)), 100
    )


def test_model_from_parameters():
    np.testing.assert_allclose(pair([1, -1]).equilibrium, [0, -np.pi / 6])
    np.testing.assert_allclose(pair([1, -1], [0, 0]).equilibrium, [0, -np.pi / 6])
    with pytest.raises(qbt.ConvergenceError, match="no synchronous state"):
        qbt.lift(pair([3, -3]))
    with pytest.raises(qbt.InputError, match="oscillator 2"):
        pair([1, -1], [1, -1])


def test_unbalanced_power_keeps_its_rotation():
    system, t = qbt.lift(pair([1.01, -1], [20, 20]), about="flat"), np.linspace(0, 30, 31)
    full, reduced = system.simulate(t), qbt.reduce(system, 2).simulate(t)
    assert np.diff(full.outputs[0])[-1] == pytest.approx(100 * 0.01 / 40)
    assert qbt.l2_error(reduced, full) < 1e-4
