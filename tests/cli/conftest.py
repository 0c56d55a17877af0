import pytest

from qbt.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(line, *more):
        return main([*line.split(), *map(str, more)]), *capsys.readouterr()

    return call
