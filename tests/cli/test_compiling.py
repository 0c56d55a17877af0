"""The command's notice of compiling, and its clock."""

import itertools

from qbt.cli import _compiling


def test_it_speaks_once_and_its_clock_stands_still(monkeypatch, capsys):
    ticks = itertools.count()
    monkeypatch.setattr("qbt.cli._streams.is_own_process", True)
    with monkeypatch.context() as patch:
        patch.setattr(_compiling, "time", type("Time", (), {"perf_counter": ticks.__next__}))
        listener = _compiling._Compilations()
        for _ in range(2):
            listener.on_start(None)
            listener.on_start(None)
            during = listener.clock()
            next(ticks)
            listener.on_end(None)
            listener.on_end(None)
            assert listener.clock() == during + 1
    assert capsys.readouterr().err.count("compiling") == 1
