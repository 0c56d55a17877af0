"""qbt against dense Kronecker products. Usage: python dense_baseline.py FOLDER."""

import sys
import timeit
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.linalg import solve_continuous_lyapunov

import qbt

folder = Path(sys.argv[1])


def heated_rod(n: int) -> tuple:
    """A, H, B and C of v' = v_xx - v^2 at n points. Heat enters at one end."""
    A = (n + 1) ** 2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    points = np.arange(n)
    H = sp.csr_array((-np.ones(n), (points, points * n + points)), shape=(n, n * n))
    return A, H, (n + 1) ** 2 * np.eye(n, 1), np.ones((1, n)) / n


def third_term_by_kron(n: int) -> np.ndarray:
    """Solve A P1 + P1 A' + B B' = 0, and then A P3 + P3 A' + H (P1 kron P1) H' = 0."""
    A, H, B, _ = heated_rod(n)
    A, H = A.toarray(), H.toarray()
    P1 = solve_continuous_lyapunov(A, -B @ B.T)
    return solve_continuous_lyapunov(A, -H @ np.kron(P1, P1) @ H.T)


def third_term_by_qbt(n: int) -> np.ndarray:
    """The same term. qbt computes both Gramians, so it does twice the baseline's work."""
    R3 = qbt.gramians(qbt.QuadraticSystem(*heated_rod(n))).reachability_terms[3]
    return R3 @ R3.T


sizes = [20, 30, 45, 70]  # The Kronecker product has n^4 entries: 190 MB at n = 70.
for n in sizes:
    dense = third_term_by_kron(n)
    difference = np.linalg.norm(third_term_by_qbt(n) - dense) / np.linalg.norm(dense)
    print(f"{n} states: the terms differ by {difference:.0e}")
    assert difference < 1e-5

figure = Figure(figsize=(7, 3), layout="constrained")
axes = figure.subplots()
for name, solve, states in [
    ("np.kron", third_term_by_kron, sizes),
    ("qbt", third_term_by_qbt, [*sizes, 150, 300]),
]:
    seconds = [min(timeit.repeat(lambda f=solve, n=n: f(n), number=1, repeat=2)) for n in states]
    axes.loglog(states, seconds, "o-", label=name)
axes.set_xticks([20, 50, 100, 300], ["20", "50", "100", "300"])
axes.set_xticks([], minor=True)
axes.set(title="The third term of a Gramian", xlabel="states", ylabel="seconds")
figure.legend(loc="outside right upper")
figure.savefig(folder / "dense_baseline.png")
