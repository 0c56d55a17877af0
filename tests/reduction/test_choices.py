"""The error bound of linear systems, the default shift, and the default method's fallback."""

import json
import math
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import qbt
from benchmarks.examples.public import cavity
from qbt.cli import main
from qbt.reduction._fallback import Fallback
from qbt.reduction._search import Candidate
from tests.grids import quietly

PUBLIC = Path(os.environ.get("QBT_SYSTEMS_DATA", ""))
public = pytest.mark.skipif(not PUBLIC.name, reason="QBT_SYSTEMS_DATA is not set")


def linear_terms(n=20):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(n, n)) - 6 * np.eye(n)
    return {"A": A, "H": None, "B": rng.normal(size=(n, 2)), "C": rng.normal(size=(3, n))}


def responses(model, frequencies):
    A = model.A.toarray() if sp.issparse(model.A) else model.A
    E = np.eye(len(A)) if model.E is None else model.E.toarray()
    return np.array([model.C @ np.linalg.solve(1j * w * E - A, model.B) for w in frequencies])


def largest_gap(first, second):
    return np.linalg.norm(first - second, 2, axis=(1, 2)).max()


def test_the_bound_is_twice_the_truncated_hankel_values(tmp_path):
    terms, E = linear_terms(), np.diag(np.linspace(1, 1.3, 20))
    A, B, C = np.linalg.solve(E, terms["A"]), np.linalg.solve(E, terms["B"]), terms["C"]
    P = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    Q = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
    hankel = np.sort(np.sqrt(abs(np.linalg.eigvals(P @ Q))))[::-1]
    system = qbt.QuadraticSystem(**terms, E=E)
    frequencies = np.linspace(0, 30, 100)
    rom = qbt.reduce(system, 4)
    assert rom.error_bound == pytest.approx(2 * hankel[4:].sum(), rel=1e-4)
    rom.save(tmp_path / "rom.npz")
    assert qbt.load(tmp_path / "rom.npz").error_bound == rom.error_bound
    for order in range(1, 20, 3):
        rom = quietly(qbt.reduce, system, order)
        gap = largest_gap(responses(rom, frequencies), responses(system, frequencies))
        assert gap <= rom.error_bound
    assert qbt.reduce(system, 20).error_bound == 0


@pytest.mark.parametrize(
    ("change", "options"),
    [
        ({"H": [(0, 0, 0, 0.1)]}, {"method": "balanced"}),
        ({"K": [(0, 0, 0, 0.1)]}, {}),
        ({"N": [0.1 * np.eye(20)] * 2}, {"method": "balanced"}),
        ({"x0": np.ones(20)}, {}),
        ({}, {"alpha": 0.1}),
        ({}, {"bandwidth": 1.0}),
        ({}, {"method": "pod"}),
    ],
)
def test_there_is_no_bound_where_the_theorem_fails(change, options):
    system = qbt.QuadraticSystem(**linear_terms() | change)
    assert quietly(qbt.reduce, system, 4, **options).error_bound is None


@pytest.mark.parametrize("options", [{"rank": 1}, {"tau": 1e-3}, {"residual": 1e-2}])
def test_rough_gramians_give_no_bound(options):
    system = qbt.QuadraticSystem(**linear_terms())
    assert qbt.reduce(system, 2, gramians=qbt.gramians(system, **options)).error_bound is None


def test_a_model_and_the_command_show_the_same_errors(tmp_path, capsys):
    terms = linear_terms()
    scipy.io.savemat(tmp_path / "s.mat", {name: terms[name] for name in "ABC"})
    assert main(["reduce", str(tmp_path / "s.mat"), "--order", "4"]) == 0
    printed = capsys.readouterr().out
    system = qbt.QuadraticSystem(**terms, output_labels=["<b>"] * 3)
    rom = qbt.reduce(system, 4, measure=True)
    for shown in printed, repr(rom), rom._repr_html_():
        assert f"{rom.errors.max():.2e}  relative L2, of the worst output" in shown
        assert f"{rom.error_bound:.2e}  times the L2 norm" in shown
    assert "<b>" not in rom._repr_html_()
    assert "not measured" in repr(qbt.reduce(system, 4))


def barely_unstable(speed=1.0):
    rates = np.append(0.003, -np.geomspace(0.02, 50, 59))
    return qbt.QuadraticSystem(speed * np.diag(rates), None, np.ones(60), np.ones(60))


def test_a_barely_unstable_system_gets_a_small_shift():
    system, t = barely_unstable(), np.linspace(0, 30, 301)
    with pytest.warns(qbt.QbtWarning, match="unstable.*probes end at 31.8 s"):
        rom = qbt.reduce(system, 6, measure=True)
    rates = system.A.diagonal()
    exact = (np.expm1(np.outer(t, rates)) / rates).sum(axis=1)

    def error(model):
        return np.linalg.norm(model.simulate(t, [1]).outputs[0] - exact) / np.linalg.norm(exact)

    assert error(rom) < error(quietly(qbt.reduce, system, 6, alpha=0.5)) / 5
    assert error(rom) / 2 < rom.error < 20 * error(rom)


@pytest.mark.parametrize("speed", [0.1, 1e4])
def test_the_shift_follows_the_unit_of_time(speed):
    alphas = [quietly(qbt.gramians, barely_unstable(each)).alpha for each in (1.0, speed)]
    assert alphas[1] == pytest.approx(speed * alphas[0])


@pytest.mark.parametrize(
    ("asked", "balanced", "lower", "wanted"),
    [
        (0.11, 0.35, 0.22, ("empirical", 30)),
        (0.5, 0.35, 0.22, ("empirical", 20)),
        (math.inf, 0.2, 0.22, ("balanced", 30)),
        (math.inf, math.inf, math.inf, ("balanced", 30)),
    ],
)
def test_the_fallback_chooses_by_measured_error(asked, balanced, lower, wanted):
    errors = {("empirical", 30): asked, ("balanced", 30): balanced, ("empirical", 20): lower}

    def make(method, order):
        model = SimpleNamespace(method=method, order=order)
        return Candidate(model, [], unstable=method == "empirical" and order > 20)

    def measure(found):
        return errors.get((found.model.method, found.model.order), math.inf)

    found = Fallback(make=make, measure=measure, order=30, full_order=100).best("empirical")
    assert (found.model.method, found.model.order) == wanted
    assert bool(found.warnings) == (wanted != ("empirical", 30))


@public
@pytest.mark.parametrize("name", ["iss", "cdplayer", "beam"])
def test_the_bound_holds_on_public_systems(name):
    system = qbt.load_system(PUBLIC / f"{name}.mat")
    frequencies = np.append(0, np.geomspace(1e-2, 1e4, 40))
    full = responses(system, frequencies)
    for order in 10, 40, 100:
        rom = quietly(qbt.reduce, system, order)
        assert largest_gap(responses(rom, frequencies), full) <= rom.error_bound
    if name == "beam":
        hankel = np.sort(scipy.io.loadmat(PUBLIC / "beam.mat")["hsv"].ravel())[::-1]
        assert qbt.reduce(system, 20).error_bound == pytest.approx(2 * hankel[20:].sum(), rel=1e-3)


@public
@pytest.mark.parametrize("name", ["iss", "cdplayer", "beam"])
def test_the_command_reduces_public_systems_as_they_are(name, capsys):
    assert main(["reduce", str(PUBLIC / f"{name}.mat"), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert max(report["errors"]) <= 1e-3 and report["error_bound"] > 0


@public
def test_the_terms_of_the_cavity_are_not_dropped():
    with pytest.raises(qbt.InputError, match=r"no matrix C among .* Cv \(8 × 722\)"):
        qbt.load_system(PUBLIC / "cavity_722.mat")
    with pytest.raises(qbt.InputError, match=r"also has J .* L2 .* fv_conv .* L1 "):
        qbt.load_system(PUBLIC / "cavity_722.mat", C="Cv")


@public
def test_the_brazilian_grid_gets_a_shift_that_suits_it():
    system = quietly(qbt.load_system, PUBLIC / "bips98_606.mat")
    run = {"t": np.linspace(0, 10, 251), "u": np.ones(4)}
    with pytest.warns(qbt.QbtWarning, match=r"unstable, with the eigenvalue \+0.002945"):
        rom = qbt.reduce(system, 40)
    assert qbt.l2_error(rom.simulate(**run), system.simulate(**run)) <= 4.6e-3


@public
@pytest.mark.slow
def test_the_cavity_gets_the_best_of_the_models_that_were_tried():
    """At order 30 the default blows up on a training run, and "balanced" is far off."""
    system = cavity(722, gain=1.0)
    rom = quietly(qbt.reduce, system, 30, measure=True)
    for order in 20, 30:
        assert (
            rom.error <= quietly(qbt.reduce, system, order, method="empirical", measure=True).error
        )
