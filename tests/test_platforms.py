"""Damaged caches, memory limits, locked files, narrow encodings and Ctrl-C."""

import errno
import io
import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks.processes import python
from qbt import _jit, _memory, cli
from qbt.io._files import FileLocked, write_whole


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, encoding="utf-8")


def test_the_digest_sees_every_option_and_every_kernel(tmp_path):
    digests = [_jit._digest(tmp_path, _jit.OPTIONS)]
    for name in "a_kernels.py", "a/b_kernels.py", "a/b/c/d_kernels.py":
        write(tmp_path, {name: "pass"})
        digests.append(_jit._digest(tmp_path, _jit.OPTIONS))
    for change in {"fastmath": {"nsz"}}, {"nogil": False}, {"boundscheck": True}:
        digests.append(_jit._digest(tmp_path, _jit.OPTIONS | change))
    assert len(set(digests)) == 7


def double(x):
    return 2 * x


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[: len(data) // 3] + bytes(64) + data[len(data) // 3 + 64 :],
    ],
    ids=["empty", "truncated", "corrupt"],
)
def test_a_damaged_cache_heals(tmp_path, monkeypatch, suffix, damage):
    def hits():
        double.__qualname__ = "double"
        compiled = _jit.kernel(double)
        assert compiled(21) == 42
        return sum(compiled.stats.cache_hits.values())

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert hits() == 0
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert (hits(), hits()) == (0, 1)


@pytest.mark.parametrize("part", ["serialize.dumps", "caching.IndexDataCacheFile.flush"])
def test_kernels_outlive_a_move_of_numbas_private_parts(tmp_path, monkeypatch, part):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.delattr(f"numba.core.{part}")
        compiled = runpy.run_path(_jit.__file__)["kernel"](double)
    assert compiled(21) == 42 and list(tmp_path.rglob("*.nbi"))


# Each entry has a process's groups, a line of its mounts, and the limit files.
CONTROL_GROUPS = {
    "v2": (
        "0::/job/step/task",
        "/ /sys/fs/cgroup rw - cgroup2 none rw",
        {
            "sys/fs/cgroup/job/memory.max": "500",
            "sys/fs/cgroup/job/step/memory.max": "900",
            "sys/fs/cgroup/job/step/task/memory.max": "max",
            "sys/fs/cgroup/other/memory.max": "1",
        },
    ),
    "v1": (
        "5:cpu:/other\n4:memory:/job/step",
        "/ /cg rw shared:1 - cgroup none rw,memory",
        {
            "cg/job/memory.limit_in_bytes": "500",
            "cg/job/step/memory.limit_in_bytes": "9223372036854771712",
            "cg/other/memory.limit_in_bytes": "1",
        },
    ),
    "container": (
        "4:memory:/box/job",
        "/box /cg ro - cgroup none rw,memory",
        {"cg/memory.limit_in_bytes": "900", "cg/job/memory.limit_in_bytes": "500"},
    ),
    "no proc": ("", "", {"sys/fs/cgroup/memory.max": "500\n"}),
}


@pytest.mark.parametrize("layout", CONTROL_GROUPS)
def test_nested_control_groups(tmp_path, layout):
    groups, mount, limits = CONTROL_GROUPS[layout]
    write(tmp_path, {"proc/self/cgroup": groups, "proc/self/mountinfo": f"3 2 0:9 {mount}"})
    write(tmp_path, limits)
    assert min(_memory._cgroup_limits(tmp_path)) == 500


def test_the_memory_of_windows(monkeypatch):
    def fill(status):
        assert status[0] == len(bytes(status)) == 64
        status[1:] = 8000, 1, 12000, 1, 2**47, 1, 0

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr("ctypes.windll", windll, raising=False)
    monkeypatch.setattr(_memory, "sys", SimpleNamespace(platform="win32"))
    assert _memory.capacity.__wrapped__() == 8000


def test_a_locked_file_is_waited_for_and_then_named(tmp_path, monkeypatch):
    target = tmp_path / "a.csv"
    replace = Path.replace
    refusals = iter([True, True, False])  # and after these, it refuses for good

    def locked(draft, target):
        if next(refusals, True):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(draft, target)

    monkeypatch.setattr(Path, "replace", locked)
    with write_whole(target) as file:
        file.write(b"first")
    with pytest.raises(FileLocked, match=r"a\.csv.*spreadsheet"), write_whole(target) as file:
        file.write(b"second")
    assert target.read_bytes() == b"first"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize(("encoding", "wanted"), [("cp1252", "Deltaomega é"), ("utf-8", "Δω é")])
def test_what_a_console_cannot_encode_is_spelled(monkeypatch, encoding, wanted):
    def command(_):
        print("Δω é", end="")
        return 0

    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(cli, "_run", command)
    assert cli.main([]) == 0
    assert stream.buffer.getvalue().decode(encoding) == wanted
    assert stream.errors == "strict"


def test_help_in_an_ascii_pipe():
    assert "--order" in python("-m", "qbt", "reduce", "--help", PYTHONIOENCODING="ascii")


@pytest.mark.parametrize(
    "strike",
    [
        "sys.addaudithook(lambda kind, data: kind == 'import' and data[0] == 'numpy' and press())",
        "cli._run = lambda _: weakref.finalize(set(), press) and time.sleep(3600)",
        "cli._run = lambda _: type('A', (), {'a': type('B', (), {'__set_name__': press})()})",
    ],
    ids=["import", "callback", "wrapped"],
)
def test_ctrl_c_gives_one_line(strike):
    code = f"""
import atexit, runpy, signal, sys, time, weakref
from qbt import cli
signal.signal(signal.SIGINT, signal.default_int_handler)
def press(*_): signal.raise_signal(signal.SIGINT)
{strike}
atexit.register(press)
runpy.run_module("qbt", run_name="__main__")
"""
    command = [sys.executable, "-c", code, "reduce", "case9"]
    # The limit is met only if the interrupt is lost, and the command sleeps on.
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, timeout=600)
    assert (done.returncode, done.stderr) == (130, f"qbt: interrupted{os.linesep}".encode())
