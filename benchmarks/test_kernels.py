"""Kernels against plain NumPy and the paper's route, and against the machine's limits."""

import itertools
import re
from functools import partial

import numba
import numpy as np
import pytest
import scipy.sparse as sp

import qbt
from benchmarks import baselines, study
from benchmarks.examples import chafee_infante
from benchmarks.processes import best
from qbt._threads import serial_blas
from qbt.grid.classical._scenario import ClassicalScenario
from qbt.linalg._lane_kernels import LANES, in_lanes
from qbt.simulation._runge_kutta_kernels import derivative
from qbt.systems._model import core_of

pytestmark = pytest.mark.filterwarnings("ignore::qbt.QbtWarning")


def close(found, wanted):
    return np.linalg.norm(found - wanted) <= 1e-10 * np.linalg.norm(wanted)


@pytest.mark.parametrize(("product", "title"), [("apply", "H(X⊗Y)"), ("apply_mode2", "H⁽²⁾(X⊗Y)")])
def test_products(race, record, benchmark, product, title):
    grid = qbt.swing_model("case118", "sm", convention="pg_sync")
    H = baselines.lifted_matrices(grid, np.zeros(118))[1]
    X, Y = np.random.default_rng(0).standard_normal((2, 472, 72))
    routes = [
        ("NumPy, by the grid's structure", baselines.StructuredHessian(grid, np.zeros(118)), 1),
        ("NumPy, indexing the non-zeros", baselines.IndexedHessian(H), None),
        ("the paper's dense H", baselines.DenseHessian(H.toarray()), 100),
    ]
    rivals = [(name, partial(getattr(route, product), X, Y), goal) for name, route, goal in routes]
    work = f"{title}, case118 SM, 72 columns"
    ours = getattr(qbt.lift(grid, about="flat").hessian, product)
    found, *others = race(work, lambda: ours(X, Y), *rivals, rounds=4, repeats=20)
    assert all(close(found, wanted) for wanted in others)
    fill = best(lambda: np.full(found.shape, 1.0), 100)
    record(work, benchmark.stats.stats.min, "filling the result", fill, 1 / 3)


def test_projection_rate(race, benchmark):
    """The structure needs r(r + 1)/2 pairs on the ω, s and c rows, each against r columns."""
    system = qbt.lift(study.grid("case_ACTIVSg10k", "sm"))
    r = 40
    W, V = np.random.default_rng(0).standard_normal((2, len(system.B), r))
    rows = 3 * len(W) // 4
    pairs = r * (r + 1) // 2
    operations = 2 * rows * pairs * r
    square = np.ones((1000, 1000))
    found, _ = race(
        "WᵀH(V⊗V), order 40, 10,000 buses",
        lambda: system.hessian.project(W, V),
        ("as many operations at the matrix-product rate", lambda: square @ square, 0.5),
        rounds=20,
        repeats=2,
        scale=operations / (2 * len(square) ** 3),
    )
    assert close(found[:, :r], W.T @ system.hessian.apply(V[:, :1], V))


def test_sparse_projection(race):
    A, entries, B, C, N = chafee_infante.matrices()
    system = qbt.QuadraticSystem(A, entries, B, C, N)
    i, j, k, values = map(np.array, zip(*entries, strict=True))
    places = np.tile(i, 2), np.append(1000 * j + k, 1000 * k + j)
    H = sp.csr_array((np.tile(values / 2, 2), places), shape=(1000, 1000**2))
    W, V = np.random.default_rng(0).standard_normal((2, 1000, 20))
    found, wanted = race(
        "WᵀH(V⊗V), Chafee-Infante, order 20",
        lambda: system.hessian.project(W, V),
        ("NumPy, indexing the non-zeros", partial(baselines.IndexedHessian(H).project, W, V), 1),
        rounds=10,
        repeats=10,
    )
    assert close(found, wanted)


def solve_work(network):
    """The multiplications of a solve, without the buses that bear on no machine."""
    return 4 * (len(network.lower.value) + len(network.upper.value) + len(network.pivots))


def test_kernels_against_the_machine(record):
    """A kernel that seems to beat the machine has its work counted wrongly."""
    square = np.ones((1000, 1000))
    source, copy = np.ones((2, 50_000_000))
    with serial_blas():
        rate = 2 * len(square) ** 3 / best(lambda: square @ square)
    bandwidth = (source.nbytes + copy.nbytes) / best(lambda: np.copyto(copy, source))
    record("a matrix product of 1 GFLOP, one thread", 1e9 / rate, "copying 1 GB", 1e9 / bandwidth)
    system = study.system(study.grid("case_ACTIVSg10k", "en"))
    models = {"full model, 10,000 buses": system}
    for order, form in itertools.product((40, 100), ("quadratic", "sampled")):
        models[f"{form} form, order {order}"] = qbt.reduce(system, order, form=form)
    calls = 50  # in one compiled loop, so that Python's overhead does not count
    for (name, model), batch in itertools.product(models.items(), (1, 24)):
        if model is system and batch > 1:
            continue  # It runs in lanes, below.
        compiled = core_of(model).dynamics.compiled(batch)
        if model is system:
            work = solve_work(core_of(system).dynamics.lane_coupling().network)
        elif model.settings["form"] == "sampled":
            work = np.dot([1, 2, 1, 1], [product[0].size for product in compiled[:4]])
        else:
            work = compiled.force.size + 2 * compiled.turning.size + compiled.governing[0].size
        X = np.zeros((batch, len(core_of(model).dynamics.rest())))
        arguments = compiled, X, np.zeros((batch, 3)), X.copy()
        with serial_blas():
            seconds = best(partial(repeated, calls, *arguments)) / calls / batch
        title = f"right-hand side, {name}, {batch} at a time"
        record(title, seconds, "its operations at the matrix-product rate", 2 * work / rate)
        assert 2 * work / rate < 1.5 * seconds

    dynamics = core_of(system).dynamics
    lanes = dynamics.in_lanes([ClassicalScenario(dynamics)])
    lanes.place(0, 0)
    work = solve_work(lanes.compiled.network)
    arguments = lanes.compiled, *map(in_lanes, (lanes.size, lanes.input_count, lanes.size))
    seconds = best(partial(repeated, calls, *arguments)) / calls / LANES
    title = f"right-hand side, full model, 10,000 buses, in {LANES} lanes"
    record(title, seconds, "its operations at the matrix-product rate", 2 * work / rate)


@numba.njit
def repeated(count, model, X, U, out):
    for _ in range(count):
        derivative(model, X, U, out)


def test_hot_loops_are_vectorised():
    """Compiles each hot kernel anew, as cached code cannot be inspected, and reads its IR."""
    from qbt._jit import OPTIONS
    from qbt.grid.classical import _hessian_kernels, _swing_kernels
    from qbt.grid.reduced import _reduced_kernels
    from qbt.linalg import _dense_kernels, _sparse_kernels
    from qbt.simulation import _runge_kutta_kernels
    from qbt.systems import _tensor_kernels

    v, M, T, Q = (np.ones((4,) * rank) for rank in (1, 2, 3, 4))
    triangle = _sparse_kernels.Triangle(*np.zeros((2, 1), np.uint32), v + 0j)
    calls = [
        (_hessian_kernels.product, (T, T, T, T, v, 0, 0, Q)),
        (_hessian_kernels._mode2_upper, (T, T, 0, 0, 0, Q)),
        (_hessian_kernels._mode2_lower, (T, T, T, v, 0, 0, M, Q)),
        (_tensor_kernels.add_pairs, (v, v, 1.0, v)),
        (_tensor_kernels._pair_rows, (T, T, 0, 0, 1.0, v)),
        (_dense_kernels._multiply_one, (v, M, v)),
        (_dense_kernels._multiply_two, (M, M, M)),
        (_swing_kernels._phasors, (v, v)),
        (_swing_kernels.phasor_remainders, (v, v, v)),
        (_reduced_kernels._quadratic_features, (v, v, M, v, M)),
        (_reduced_kernels._bilinear, (v, v, v, M, v)),
        (_sparse_kernels._sweep_panels, (triangle, False, M, 1)),
        (_runge_kutta_kernels._combine, (v, T, 0, v, 1, 1.0, v)),
        (_runge_kutta_kernels._error, (v, v, T, 0, 1.0, 1.0, 1.0)),
    ]
    for kernel, arguments in calls:
        fresh = numba.njit(**OPTIONS)(getattr(kernel, "py_func", kernel))
        signature = tuple(map(numba.typeof, arguments))
        fresh.compile(signature)
        code = fresh.inspect_llvm(signature)
        assert re.search(r"fmul[a-z ]* <\d+ x double>", code), kernel.__name__
