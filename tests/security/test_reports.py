"""What a screening says of itself, and how the command meets limits and failures."""

import itertools
import os
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

import qbt
from qbt._errors import warn
from qbt.cli import main
from qbt.cli._common import Stages
from qbt.cli._streams import say
from qbt.security import _campaign
from qbt.security._frequency import _Curve, _direction
from qbt.security._tables import UnitRow, UnitScreening
from tests.grids import DATA


def test_the_default_says_what_it_leaves_out(capsys):
    assert "Only the 3 buses" in repr(qbt.screen(qbt.swing_model("case9")))
    found = qbt.screen(qbt.swing_model("case9"), "all")
    assert sorted(row.fault.bus for row in found.rows) == [*range(1, 10)] and not found.scope
    assert main(["screen", "case9", "--buses", "all"]) == 0
    assert capsys.readouterr().out.count("short circuit at") == 9


def test_a_resumed_screening_says_so_and_warns_again(tmp_path, monkeypatch):
    screened = _campaign.screened
    monkeypatch.setattr(
        _campaign,
        "screened",
        lambda grid: replace(screened(grid), check_stability=lambda *_: warn("it grows")),
    )
    for resumed in 0, 3:
        with pytest.warns(qbt.QbtWarning, match="it grows"):
            found = qbt.screen(qbt.swing_model("case9"), csv=tmp_path / "a.csv")
        assert found.resumed == resumed and ("Resumed: 3 of 3" in str(found)) == bool(resumed)


def test_an_interrupt_says_what_was_saved(tmp_path, monkeypatch, capsys):
    def interrupt(self, stage, done, total):
        if stage == "screening" and done:
            raise KeyboardInterrupt

    monkeypatch.setattr(Stages, "__call__", interrupt)
    assert main(["screen", "case9"]) == 130 and "Nothing was saved" in capsys.readouterr().err
    assert main(["screen", "case9", "--csv", str(tmp_path / "a.csv")]) == 130
    rows = len((tmp_path / "a.partial.csv").read_text().splitlines()) - 1
    said = capsys.readouterr().err
    assert f"holds {rows} finished" in said and "to resume" in said


@pytest.mark.parametrize(("megawatts", "wanted"), [(100, -0.5), (-100, 0.8)])
def test_the_rate_of_change_has_the_events_direction(megawatts, wanted):
    direction = _direction(qbt.Fault(generator=1), megawatts)
    curve = _Curve(np.arange(4.0), np.array([0, -0.5, 0.3, 0]), 0.0, direction)
    assert curve.slopes[curve.steepest] == pytest.approx(wanted)


def test_lost_synchronism_has_the_longest_bar_and_names_stay_text(tmp_path):
    lost = UnitRow(qbt.Fault(generator=1), "東京<b>", 90, nadir=59.99, settled=59.99, lost=True)
    found = UnitScreening("grid", 20, (lost, UnitRow(qbt.Fault(generator=2), "大阪", 50, nadir=59)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found.plot(tmp_path / "a.png")
    assert [w.category for w in caught if issubclass(w.category, UserWarning)] == [qbt.QbtWarning]
    red, _, blue, _ = imread(tmp_path / "a.png").T
    assert np.ptp((red - blue > 0.4).nonzero()[0]) > np.ptp((blue - red > 0.4).nonzero()[0])
    assert "東京&lt;b&gt;" in found._repr_html_() and "59.0000" in repr(found)


def test_huge_sizes_are_refused(capsys):
    path = DATA / "format_1_grid.npz"
    rom = qbt.load(path)
    for members in np.broadcast_to(0.1, (10**7, 1)), itertools.repeat([0.1]):
        with pytest.raises(qbt.InputError, match="1,000,000 members"):
            qbt.ensemble(rom, [0, 1], members)
    with pytest.raises(qbt.InputError, match="limit of 100,000 s"):
        qbt.ensemble(rom, [0, 1e9], [[0.1]])
    assert main(["simulate", str(path), "--duration", "1e9"]) == 1
    assert "limit of 100,000 s" in capsys.readouterr().err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_or_closed_standard_output(capsys, monkeypatch):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        for stream, cause in (full, "cannot write to standard output"), (None, "is closed"):
            patch.setattr(sys, "stdout", stream)
            assert main(["info", "case9"]) == 1 and cause in capsys.readouterr().err


def test_messages_wrap_at_words_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "24")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    say("warning: give --no-governors here")
    assert capsys.readouterr().err == "qbt: warning: give\n  --no-governors here\n"
