import subprocess
import sys

import numpy as np
import pytest

import qbt

T = np.linspace(0, 1, 11)


def test_each_unit_has_its_axis_and_no_legend_hides_a_curve():
    labels = (
        "angle at bus 1 [rad]",
        "frequency at bus 1 [rad/s]",
        "voltage at bus 2 [pu]",
        "mean angle [rad]",
        "field voltage at bus 1 [pu]",
        "_a $y$",
    )
    figure = qbt.Run(T, np.tile(np.pi * T, (6, 1)), labels, event="a fault").plot()
    assert figure._repr_png_().startswith(b"\x89PNG") and figure.get_suptitle() == "a fault"
    ends = {axes.get_ylabel(): [ln.get_ydata()[-1] for ln in axes.lines] for axes in figure.axes}
    assert ends == {
        "change of angle [degrees]": pytest.approx([180, 180]),
        "change of frequency [Hz]": pytest.approx([0.5]),
        "change of voltage [pu]": [np.pi],
        "change of field voltage [pu]": [np.pi],
        "outputs": [np.pi],
    }
    for axes in figure.axes:
        assert axes.get_legend().get_window_extent().x0 >= axes.get_window_extent().x1
    assert figure.axes[-1].get_legend().get_texts()[0].get_text() == r"_a \$y\$"


def test_of_many_curves_the_largest_are_named(tmp_path):
    run = qbt.Run(T, np.outer(np.arange(30), T), tuple(f"y{k}" for k in range(30)))
    names = [text.get_text() for text in run.plot().axes[0].get_legend().get_texts()]
    assert names == ["y29", "y28", "y27", "y26", "y25", "y24", "24 others"]
    assert run.plot(tmp_path / "a.svg") is None and (tmp_path / "a.svg").stat().st_size


def test_a_figure_is_made_without_pyplot():
    code = (
        "import sys, numpy as np, qbt; qbt.Run(np.arange(2), np.eye(1, 2), ('y',)).plot();"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_grids_run_names_its_event():
    run = qbt.lift(qbt.swing_model("case9")).simulate(T, fault=qbt.Fault(7), clear=0.05)
    assert run.plot().get_suptitle() == "short circuit at bus 7, cleared after 0.05 s"
    assert run.plot(title="mine").get_suptitle() == "mine"
