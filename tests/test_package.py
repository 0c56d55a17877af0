"""Being a good guest, the layout, and installation."""

import ast
import graphlib
import inspect
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
from collections import defaultdict, namedtuple
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import qbt
from benchmarks import study
from benchmarks.processes import python

ROOT = Path(__file__).parents[1]
LAYERS = [
    "io linalg",
    "simulation",
    "systems",
    "reduction",
    "grid",
    "security modal",
    "interop",
    "cli",
]


def test_import_loads_nothing_heavy():
    code = "import sys, qbt; print({'numpy', 'scipy', 'numba', 'pymor'} & set(sys.modules))"
    assert python("-c", code) == "set()\n"


def test_every_public_name_is_documented():
    """`test_docs.py` holds the reference to the same names."""
    for module in qbt, qbt.interop:
        for name in module.__all__:
            assert getattr(module, name).__doc__, name


def test_public_docstrings_list_every_parameter():
    found = [getattr(module, name) for module in (qbt, qbt.interop) for name in module.__all__]
    functions = [item for item in found if inspect.isfunction(item)]
    for cls in (item for item in found if inspect.isclass(item)):
        members = inspect.getmembers(cls, inspect.isfunction)
        functions += [f for name, f in members if name[0] != "_" and f.__module__[:4] == "qbt."]
    for function in functions:
        listed = re.findall(r"^[\w, *]+(?= :|$)", inspect.getdoc(function) or "", re.MULTILINE)
        wanted = inspect.signature(function).parameters.keys() - {"self"}
        if function.__qualname__.split(".")[0] not in ("Case", "QuadraticOperator"):
            assert wanted <= set(re.findall(r"\w+", " ".join(listed))), function


def test_imports_run_one_way():
    height = {folder: k for k, layer in enumerate(LAYERS) for folder in layer.split()}
    for path in (ROOT / "qbt").glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("qbt."):
                used, own = node.module.split(".")[1], path.relative_to(ROOT / "qbt").parts[0]
                assert used == own or height.get(used, -1) < height[own], (path, node.module)


def test_no_import_goes_in_a_circle():
    """Imports within functions and under TYPE_CHECKING count too."""
    paths = {path.relative_to(ROOT).with_suffix("").parts: tree for path, _, tree in sources()}
    trees = {".".join(parts).removesuffix(".__init__"): tree for parts, tree in paths.items()}
    graph = defaultdict(set)
    for module, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    graph[module].add(submodule if submodule in trees else node.module)
            elif isinstance(node, ast.Import):
                graph[module].update(alias.name for alias in node.names)
    assert len(graph) > 100
    graphlib.TopologicalSorter(graph).prepare()


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path, _, tree in sources():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(path.name)
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}


def test_the_studies_and_the_command_know_no_kind_of_grid_model():
    """They may name the classes that users pass, and reach the rest through the contract."""
    for path, package, tree in sources():
        if package in ("security", "cli"):
            for node in ast.walk(tree):
                inner = r"qbt\.grid\.(classical|reduced|detailed)"
                if isinstance(node, ast.ImportFrom) and re.match(inner, node.module):
                    assert [alias.name for alias in node.names] == ["SwingModel"], path


def test_models_show_only_what_the_reference_lists():
    common = "A B C D E N constant input_labels output_labels rhs jacobian simulate"
    reduced = "order error errors error_bound settings singular_values H G K V W save export_mat"
    general = qbt.QuadraticSystem([[-1]], None, [[1]], [[1]])
    lifted = qbt.lift(qbt.swing_model("case9"))
    for model, own in [
        (general, "hessian"),
        (lifted, "hessian grid faults"),
        (qbt.reduce(general, 1), reduced),
        (qbt.reduce(lifted, 3), reduced),
    ]:
        assert {name for name in dir(model) if name[0] != "_"} == {*common.split(), *own.split()}


def sources():
    """Each file's package ("" at the top level) and its syntax tree."""
    for path in sorted((ROOT / "qbt").rglob("*.py")):
        parts = path.relative_to(ROOT / "qbt").parts
        yield path, parts[0] * (len(parts) > 1), ast.parse(path.read_text(encoding="utf-8"))


def names_in(tree):
    fields = ("id", "attr", "name", "arg")
    found = (getattr(node, field, None) for node in ast.walk(tree) for field in fields)
    return {name for name in found if isinstance(name, str)}


def test_the_general_packages_know_nothing_of_grids():
    """But for the names of `ensemble`'s arguments and `Run`'s fields, which they only pass on."""
    words = r"grid|oscillat|fault(?<!default)|island|swing|sentinel|inertia|governor|angle|slip"
    for path, package, tree in sources():
        if package in ("simulation", "systems", "reduction grid", "reduction", "interop"):
            found = {name for name in names_in(tree) if re.search(words, name.lower())}
            assert found <= ({"angles"} if path.name in ("_runs.py", "_ensemble.py") else set()), (
                path
            )
            splits = r"split\([^)]*, 4\)|reshape\(4,|// 4\b(?! \+ 1)"
            assert not re.search(splits, ast.unparse(tree)), path


def test_no_package_reads_anothers_underscore_names():
    defined, used = defaultdict(set), []
    for path, package, tree in sources():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined[node.name].add(package)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[node.id].add(package)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[node.attr].add(package)
            elif isinstance(node, ast.Attribute):
                used.append((path, package, node.attr))
            elif isinstance(node, ast.ImportFrom) and "._" in (node.module or ""):
                used += [(path, package, alias.name) for alias in node.names]
    for path, package, name in used:
        if re.match("_[^_]", name) and defined[name] and not hasattr(namedtuple("Any", ""), name):
            assert package in defined[name], (path, name)


def test_pymor_is_imported_in_two_places():
    for path, package, tree in sources():
        modules = [getattr(node, "module", None) or "" for node in ast.walk(tree)]
        if any(module.startswith("pymor") for module in modules):
            assert package == "interop" or path.name == "_pymor.py", path


def test_kept_arrays_are_read_only():
    general = qbt.QuadraticSystem([[-1]], [[1]], [[1]], [[1]], [[[1]]], E=[[2]], D=[[1]], x0=[0.1])
    lifted = qbt.lift(qbt.swing_model("case9"))
    for model in general, lifted, qbt.reduce(lifted, 3), qbt.reduce(general, 1, method="balanced"):
        for array in model.A, model.B, model.C, model.D, model.E, model.constant, *model.N:
            stored = array.data if scipy.sparse.issparse(array) else array
            assert not (isinstance(stored, np.ndarray) and stored.flags.writeable)


def test_nothing_is_printed_and_no_global_state_changes():
    code = """
import logging, random, sys, warnings
import numba, numpy as np, scipy.linalg, threadpoolctl
logging.basicConfig(level=logging.DEBUG, stream=sys.stdout)
logging.getLogger("numba").setLevel(logging.ERROR)
logging.getLogger("pymor").setLevel(logging.DEBUG)
logging.addLevelName(25, "SUCCESS")
sys.stderr = sys.stdout

def state():
    loggers = logging.root, logging.getLogger("pymor")
    loggers = [(l.level, l.handlers[:], l.propagate) for l in loggers], logging.getLevelName(25)
    threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    seeds = random.getstate(), np.random.get_state()[1].tolist()
    return loggers, threads, seeds, np.geterr(), numba.config.NUMBA_NUM_THREADS

before = state()
import qbt
warnings.simplefilter("ignore", qbt.QbtWarning)
system = qbt.lift(qbt.swing_model("case14", "sm"))
for options in {"solver": "adi"}, {"solver": "dense"}, {"method": "pod"}:
    qbt.reduce(system, 5, **options).simulate([0, 1], [0.01])
print(state() == before)
"""
    assert python("-c", code) == "True\n"


def test_threads_and_repeats_give_the_same_bits():
    def work(system):
        return qbt.reduce(system, 12).simulate(study.T, **study.STEP).outputs

    grid = study.grid("case118", "sm")
    shared, wanted = study.system(grid), work(study.system(grid))
    systems = [shared, shared, study.system(grid), pickle.loads(pickle.dumps(shared))]
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(work, systems):
            np.testing.assert_array_equal(found, wanted)
    np.testing.assert_array_equal(work(pickle.loads(pickle.dumps(shared))), wanted)


@pytest.mark.slow
def test_the_first_run_says_that_it_compiles_and_does_not_count_that(tmp_path):
    command = [sys.executable, "-m", "qbt", "reduce", "case9", "--json"]
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(command, env=cold, cwd=ROOT, capture_output=True, text=True) for _ in "12"
    )
    assert first.stderr.count("compiling") == 1 and "compiling" not in second.stderr
    assert json.loads(first.stdout)["seconds"]["full model"] >= 0


def test_a_second_run_compiles_nothing():
    command = "-m", "qbt", "reduce", "case118"
    python(*command)
    log = python(*command, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log and "data saved" not in log


def test_kernels_work_with_no_writable_cache():
    code = """
import numpy as np, numba.core.caching as caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
import qbt
print(qbt.QuadraticSystem([[-1]], [[3]], [[1]], [[1]]).rhs(0, [2]))
"""
    assert python("-c", code) == "[10.]\n"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(tmp_path, source):
    def run(*command):
        return subprocess.run(
            command, cwd=tmp_path, check=True, capture_output=True, text=True
        ).stdout

    run(sys.executable, "-m", "venv", "venv")
    scripts = tmp_path / "venv" / "bin"
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(scripts / "pip", "wheel", "--no-deps", ROOT)
        target = next(tmp_path.glob("qbt_mor-*.whl"))
    run(scripts / "pip", "install", target)
    assert "54 oscillators" in run(scripts / "qbt", "reduce", "case118", "--plot", "a.png")
    assert (tmp_path / "a.png").exists() and list(tmp_path.glob("venv/lib/*/*/qbt/py.typed"))
    shutil.rmtree(tmp_path / "venv")
