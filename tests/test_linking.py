"""A kernel is the same code, whether a process compiled it or loaded it from the cache."""

import hashlib
import re
import warnings
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core.codegen import JITCPUCodegen

import qbt
from benchmarks import processes, study
from qbt import _jit
from qbt._linking import KernelCompiler
from qbt.simulation._modal_kernels import add_scaled


def adding_twice(source, target):
    add_scaled(2.0, source, target)


def test_a_kernel_shares_no_function_with_other_code(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    compiled = _jit.kernel(adding_twice)
    target = np.ones(3)
    compiled(np.arange(3.0), target)
    assert target.tolist() == [1, 3, 5]
    (code,) = compiled.inspect_llvm().values()
    assert re.findall(r"^define (\w+) .*add_scaled", code, re.MULTILINE) == ["internal"]


def test_kernels_outlive_a_move_of_numbas_optimiser(monkeypatch):
    """The library that qbt is given lacks the method, as it might in a later Numba."""
    create = JITCPUCodegen.create_library
    libraries = iter([SimpleNamespace(enable_object_caching=lambda: None)])
    monkeypatch.setattr(
        JITCPUCodegen, "create_library", lambda *given: next(libraries, None) or create(*given)
    )
    assert numba.njit(pipeline_class=KernelCompiler)(lambda x: 2 * x)(21) == 42


def fingerprints():
    """A digest of each kind of result."""
    warnings.simplefilter("ignore", qbt.QbtWarning)
    t = study.T[:51]
    levels = np.random.default_rng(0).uniform(-0.1, 0.1, (30, 3))
    classical = study.system(study.grid("case118", "sm"))
    grid = qbt.swing_model("three_area.raw", "detailed", machines="three_area.dyr")
    detailed = qbt.lift(grid, inputs=["load:313"], outputs=["coi_frequency", "voltage:313"])
    models = {
        "classical": classical,
        "quadratic": qbt.reduce(classical, 15),
        "sampled": qbt.reduce(classical, 15, form="sampled"),
        "detailed": detailed,
        "reduced detailed": qbt.reduce(detailed, 20),
    }
    results = {}
    for name, model in models.items():
        inputs = levels[:, : len(model.input_labels)]
        results[name] = model.simulate(t, inputs[0]).outputs
        results[f"{name}, dopri5"] = model.simulate(t, inputs[0], integrator="dopri5").outputs
        results[f"{name}, ensemble"] = qbt.ensemble(model, t, inputs).outputs
    return {name: hashlib.sha256(y.tobytes()).hexdigest() for name, y in results.items()}


@pytest.mark.slow
def test_the_first_process_and_later_ones_give_the_same_bits(tmp_path):
    first, second = (processes.call(fingerprints, NUMBA_CACHE_DIR=str(tmp_path)) for _ in "12")
    assert first == second
