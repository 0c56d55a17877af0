"""The Hessian's products against dense and sparse routes, and against the machine's limits."""

import re
import time

import numba
import numpy as np
import pytest
import scipy.sparse as sp

import qbt
from benchmarks import baselines, study
from benchmarks.examples import chafee_infante


def close(found, wanted):
    return np.linalg.norm(found - wanted) <= 1e-10 * np.linalg.norm(wanted)


def best(call, rounds=7):
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


@pytest.mark.parametrize(("product", "title"), [("apply", "H(X⊗Y)"), ("apply_mode2", "H⁽²⁾(X⊗Y)")])
def test_products(race, record, benchmark, product, title):
    grid = qbt.swing_model("case118", "sm", convention="pg_sync")
    H = baselines.lifted_matrices(grid, np.zeros(118))[1]
    X, Y = np.random.default_rng(0).standard_normal((2, 472, 72))
    routes = qbt.lift(grid, about="flat").hessian, baselines.DenseHessian(H.toarray())
    ours, dense = (getattr(route, product) for route in routes)
    work = f"{title}, case118 SM, 72 columns"
    found, wanted = race(
        work, lambda: ours(X, Y), ("dense H", lambda: dense(X, Y), 100), repeats=20
    )
    assert close(found, wanted)
    fill = best(lambda: np.full(found.shape, 1.0), 100)
    record(work, benchmark.stats.stats.min, "filling the result", fill, 1 / 3)
    sparse = getattr(baselines.KronHessian(H), product)
    assert close(sparse(X[:, :2], Y), found[:, : 2 * 72])
    seconds = 12 * best(lambda: sparse(X[:, :6], Y), 2)
    record(work, benchmark.stats.stats.min, "sparse H and kron (a twelfth, times 12)", seconds)


def test_projection_rate(race, benchmark):
    """The structure needs r(r + 1)/2 pairs on the ω, s and c rows, each against r columns."""
    system, r = qbt.lift(study.grid("case_ACTIVSg10k", "sm")), 40
    W, V = np.random.default_rng(0).standard_normal((2, len(system.B), r))
    needed, square = 2 * (3 * len(W) // 4) * r * r * (r + 1) // 2, np.ones((1000, 1000))
    found, _ = race(
        "WᵀH(V⊗V), order 40, 10,000 buses",
        lambda: system.hessian.project(W, V),
        ("as many operations at the matrix-product rate", lambda: square @ square, 0.5),
        rounds=20,
        repeats=2,
        scale=needed / 2e9,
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
        ("sparse H and kron", lambda: W.T @ (H @ np.kron(V, V)), 100),
        rounds=2,
        repeats=10,
    )
    assert close(found, wanted)


def test_machine_limits(benchmark, capsys):
    square, long = np.ones((2000, 2000)), np.ones((2, 50_000_000))
    benchmark.pedantic(lambda: square @ square, rounds=5)
    rate, bandwidth = 16 / benchmark.stats.stats.min, 0.8 / best(lambda: np.copyto(*long))
    with capsys.disabled():
        print(f"\nmatrix products: {rate:.0f} GFLOP/s; copying memory: {bandwidth:.0f} GB/s")


def test_hot_loops_are_vectorised():
    """Compiles each hot kernel anew, as cached code cannot be inspected, and reads its IR."""
    from qbt._jit import OPTIONS
    from qbt.grid import _hessian_kernels, _sparse_kernels, _swing_kernels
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
        (_tensor_kernels._multiply_one, (v, M, v)),
        (_tensor_kernels._multiply_two, (M, M, M)),
        (_swing_kernels._phasors, (v, v)),
        (_swing_kernels._reduced_features, (v, v, M, v, M)),
        (_sparse_kernels._sweep_panels, (triangle, False, M, 1)),
        (_runge_kutta_kernels._combine, (v, T, 0, v, 1, 1.0, v)),
        (_runge_kutta_kernels._error, (v, v, T, 0, 1.0, 1.0, 1.0)),
    ]
    for kernel, arguments in calls:
        fresh, signature = (
            numba.njit(**OPTIONS)(kernel.py_func),
            tuple(map(numba.typeof, arguments)),
        )
        fresh.compile(signature)
        code = fresh.inspect_llvm(signature)
        assert re.search(r"fmul[a-z ]* <\d+ x double>", code), kernel.__name__
