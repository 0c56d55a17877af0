"""qbt in another program's process: what pyMOR would do to it, and what it would do to qbt."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
REDUCTIONS = """
import warnings, qbt
warnings.simplefilter("ignore", qbt.QbtWarning)
def reductions():
    for options in {"solver": "adi"}, {"solver": "dense"}, {"method": "pod"}:
        model = qbt.reduce(qbt.lift(qbt.swing_model("case14", "sm")), 5, **options)
        yield model.simulate([0, 0.5, 1], [0.01]).outputs.tobytes()
"""


def run(folder, *arguments, launcher=(), **environment):
    """Run Python in `folder`, check that it ends without complaint, and return what it printed."""
    path = os.pathsep.join([str(folder), str(ROOT)])
    done = subprocess.run(
        [*launcher, sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path} | environment,
        capture_output=True,
        encoding="utf-8",
        timeout=1800,  # only a deadlock takes so long, even if all kernels must be compiled
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_pymors_start_up_is_left_out_and_pymor_still_works(tmp_path):
    for name in "pymor_defaults", "mpi4py":
        (tmp_path / f"{name}.py").write_text(f"print('{name} ran'); raise ImportError", "utf-8")
    code = """
import atexit, random, sys, threading, warnings
import numba, scipy.sparse.linalg

hooks = []
register = atexit.register
def noting_register(hook, *rest):
    hooks.append(hook.__module__)
    return register(hook, *rest)
atexit.register = noting_register
finders = sys.meta_path
finders_before = list(finders)

# The host draws numbers while two threads import. However they interleave, its stream is whole.
drawn = []
random.seed(1)
importers = [threading.Thread(target=__import__, args=["qbt.interop"]) for _ in range(2)]
for importer in importers:
    importer.start()
while any(importer.is_alive() for importer in importers):
    drawn.append(random.random())
    importers[0].join(0.001)
stream = random.Random(1)
assert drawn == [stream.random() for _ in drawn]
assert random.getstate() == stream.getstate()
assert sys.meta_path is finders
assert sys.meta_path == finders_before
assert not [hook for hook in hooks if "pymor" in hook]
assert "IPython" not in sys.modules
print("the host's turn")

import pymor
from pymor.basic import NumpyVectorSpace, new_rng, set_defaults
set_defaults({"pymor.algorithms.pod.pod.rtol": 0.1})
warnings.simplefilter("error")
with new_rng(0):
    NumpyVectorSpace(3).random()
assert len(NumpyVectorSpace(3).random(2)) == 2
assert pymor.config.version.startswith("20")
"""
    ours, hosts = run(tmp_path, "-c", code, PYMOR_DEFAULTS="missing.py").split("the host's turn\n")
    assert (ours, hosts) == ("", "mpi4py ran\n")


def test_a_defaults_file_does_not_reach_the_json(tmp_path):
    (tmp_path / "pymor_defaults.py").write_text("print('it ran'); d = {}", "utf-8")
    out = run(tmp_path, "-m", "qbt", "reduce", "case39", "--order", "10", "--json")
    assert json.loads(out)["order"] == 10


def test_the_hosts_pymor_defaults_change_no_bit(tmp_path):
    code = f"""{REDUCTIONS}
from pymor.bindings.scipy import ScipyLSMRSolver
from pymor.core.defaults import set_defaults
ADI = "pymor.solvers.matrix_equations.adi.ADILyapunovSolver."
POD = "pymor.algorithms.pod.pod."
before = list(reductions())
set_defaults({{
    ADI + "adi_tol": 0.5,
    ADI + "adi_maxiter": 1,
    ADI + "adi_shifts": "wachspress_shifts",
    ADI + "shifted_system_solver": ScipyLSMRSolver(maxiter=1),
    POD + "rtol": 0.5,
    POD + "atol": 1e3,
    POD + "l2_err": 1e3,
    POD + "method": "qr_svd",
    POD + "orth_tol": 0.0,
    "pymor.algorithms.svd_va.scipy_svd.atol": 1e3,
    "pymor.bindings.scipy.svd_lapack_driver.driver": "gesdd",
}})
print([found == wanted for found, wanted in zip(reductions(), before)])
"""
    assert run(tmp_path, "-c", code) == "[True, True, True]\n"


@pytest.mark.parametrize("host_uses_mpi", [False, True])
def test_every_mpi_rank_returns(tmp_path, host_uses_mpi):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if not (mpiexec and importlib.util.find_spec("mpi4py")):
        pytest.skip("needs mpi4py and mpiexec")
    code = f"""{REDUCTIONS}
import os, pickle, sys
if {host_uses_mpi}:
    from mpi4py import MPI
    MPI.pickle.__init__(lambda *_: b"the host's", pickle.loads)
list(reductions())
import qbt.interop
if {host_uses_mpi}:
    assert MPI.pickle.dumps(1) == b"the host's"
    MPI.COMM_WORLD.Barrier()
else:
    assert "mpi4py" not in sys.modules
os.write(1, b"done ")
"""
    assert run(tmp_path, "-c", code, launcher=[mpiexec, "-n", "2"]) == "done done "
