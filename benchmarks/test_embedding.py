"""Stiff reduced runs against SciPy, and the memory of a large finite-element reduction."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qbt
from benchmarks.examples import burgers, chafee_infante

ACCURACY = 1e-8  # of the output, relative to its largest value

LARGE = """
import resource, time
import numpy as np
import qbt
from benchmarks.examples import plate

system, start = plate.system(317), time.perf_counter()
rom = qbt.reduce(system, 12)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
t, u = np.linspace(0, 5, 51), lambda t: np.sin(t) ** 2
print(qbt.l2_error(rom.simulate(t, u), system.simulate(t, u, rtol=1e-6, atol=1e-8)))
"""


def scipy_run(rom, t, u, method):
    """Plain NumPy on the model's arrays, with the exact Jacobian and no checks."""
    r, b = len(rom.A), rom.B[:, 0]
    A, H, N = rom.A, rom.H.reshape(r * r, r), rom.N[0]

    def rhs(time, x):
        return (A + (H @ x).reshape(r, r)) @ x + u(time) * (N @ x + b)

    def jacobian(time, x):
        return A + 2 * (H @ x).reshape(r, r) + u(time) * N

    def run(rtol):
        options = {"jac": jacobian, "rtol": rtol, "atol": rtol / 100}
        return rom.C @ solve_ivp(rhs, t[[0, -1]], np.zeros(r), method, t, **options).y

    return run


@pytest.mark.parametrize("example", [burgers, chafee_infante], ids=["Burgers", "Chafee-Infante"])
@pytest.mark.parametrize("equal", ["accuracy", "tolerance"])
def test_stiff_reduced_run(race, example, equal):
    rom = qbt.reduce(qbt.QuadraticSystem(*example.matrices(example.SIZES[0])), 14)
    t, u = np.linspace(0, example.DURATION, 401), example.INPUTS[0]
    exact = scipy_run(rom, t, u, "Radau")(1e-11)

    def accurate(outputs):
        return abs(outputs - exact).max() <= ACCURACY * abs(exact).max()

    def timed(run):
        """At qbt's default tolerance, or at the loosest that is accurate."""
        ladder = 10 ** -np.arange(3, 12, 0.5)
        rtol = 1e-8 if equal == "tolerance" else next(r for r in ladder if accurate(run(r)))
        return lambda: run(rtol)

    target = 10 if equal == "accuracy" else None
    found, *_ = race(
        f"{example.__name__.split('.')[-1]}, order 14, equal {equal}",
        timed(lambda rtol: rom.simulate(t, u, rtol=rtol, atol=rtol / 100).outputs),
        *((name, timed(scipy_run(rom, t, u, name)), target) for name in ("LSODA", "BDF", "Radau")),
        rounds=3,
        repeats=3,
    )
    assert accurate(found)


@pytest.mark.large
def test_a_finite_element_model_of_100_000_states(record):
    command, root = [sys.executable, "-c", LARGE], Path(__file__).parents[1]
    done = subprocess.run(command, cwd=root, check=True, capture_output=True, text=True)
    seconds, peak, error = map(float, done.stdout.split())
    gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
    work = f"reduce 100,489 states with E ({seconds:.0f} s, error {error:.0e})"
    record(work, gigabytes, "the limit", 4.0, 1, "GB")
    assert error < 1e-3
