"""The lower bounds in pyproject.toml are true."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]


def test_every_dependency_has_a_lower_bound():
    for group in PROJECT["dependencies"], *EXTRAS.values():
        assert all(">=" in entry or entry.startswith("qbt-mor[") for entry in group)


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the lowest versions have no wheels here")
def test_the_readme_runs_on_the_lowest_versions(tmp_path):
    def run(program, *arguments):
        done = subprocess.run(
            [program, *arguments], cwd=tmp_path, capture_output=True, encoding="utf-8"
        )
        assert done.returncode == 0, done.stderr
        return done

    run(sys.executable, "-m", "venv", "venv")
    scripts = tmp_path / "venv" / ("Scripts" if sys.platform == "win32" else "bin")
    wanted = [*PROJECT["dependencies"], *EXTRAS["cases"], *EXTRAS["dask"], *EXTRAS["hdf5"]]
    run(scripts / "pip", "install", ROOT, *(entry.replace(">=", "==") for entry in wanted))

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    assert run(scripts / "python", "-c", example).stdout
    command = re.search(r"&& qbt (reduce [^#\n]*)", readme.replace("\\\n", ""))[1]
    done = run(scripts / "qbt", *command.split())
    assert "136 states" in done.stdout and (tmp_path / "r.png").exists()
    remarks = done.stderr.split("qbt: ")
    assert not remarks[0]
    assert all("compiling" in text or "not modelled as written" in text for text in remarks[1:])
    extras = "import distributed, h5py, qbt; qbt.load_case('case30')"
    run(scripts / "python", "-c", extras)
