"""Curves against time, with an axis for each unit and the legend beside it."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt.io._files import PathLike
from qbt.io._plots import figure, literal

#: Matplotlib's colours, without the grey that the unnamed curves have.
COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")
#: Of more curves than colours, this many get a colour and a name.
NAMED_CURVES = 6

#: The units that a picture shows in place of those of files: the factor, and the axis's label.
_SHOWN_UNITS = {
    "rad": (180 / math.pi, "change of angle [degrees]"),
    "rad/s": (1 / (2 * math.pi), "change of frequency [Hz]"),
}
_LABEL = re.compile(r"(?P<name>.*?) ?\[(?P<unit>[^][]*)\]", re.DOTALL)
#: A picture's width, and the height of each panel and of the title with the time axis, in inches.
_WIDTH, _PANEL_HEIGHT, _MARGINS = 10, 2.4, 1.2
_TITLE_LETTERS = 95  # So many fit that width.
_LEGEND_LETTERS = 48  # A longer name would leave little room for the curves.


@dataclass(frozen=True)
class Quantity:
    """The outputs that share an axis, and the factor from their unit to that of the axis."""

    label: str
    factor: float
    rows: list[int]
    names: list[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Panel:
    """The curves of one axis.

    Attributes
    ----------
    label, names
        The label of the axis, and the name of each curve.
    values
        Of shape (curves, samples), in the unit of the axis.
    named
        The curves that get a colour and a line of the legend. The others are grey.
    bold
        The curves that are drawn in black on top.
    """

    label: str
    names: Sequence[str]
    values: Array
    named: Sequence[int]
    bold: Sequence[int] = ()


def quantities(labels: Sequence[str]) -> list[Quantity]:
    """Group outputs by the unit at the end of their labels. Per unit, each kind stands apart."""
    found: dict[str, Quantity] = {}
    for row, label in enumerate(labels):
        match = _LABEL.fullmatch(label)
        name, unit = match.group("name", "unit") if match else (label, "")
        factor, axis = _SHOWN_UNITS.get(unit, (1.0, f"outputs [{unit}]" if unit else "outputs"))
        kind, at_a_bus, _ = name.partition(" at bus ")
        if unit == "pu" and at_a_bus:
            axis = f"change of {kind} [pu]"
        quantity = found.setdefault(axis, Quantity(axis, factor, [], []))
        quantity.rows.append(row)
        quantity.names.append(name)
    return list(found.values())


def largest(sizes: Array) -> list[int]:
    """Choose the curves to name: all if there are colours enough, and else the largest."""
    if len(sizes) <= len(COLOURS):
        return list(range(len(sizes)))
    return np.argsort(-sizes, kind="stable")[:NAMED_CURVES].tolist()


def output_panels(labels: Sequence[str], outputs: Array) -> list[Panel]:
    """Make a panel for each quantity among the outputs of a run."""
    panels = []
    for quantity in quantities(labels):
        values = quantity.factor * outputs[quantity.rows]
        named = largest(np.ptp(values, axis=1))
        panels.append(Panel(label=quantity.label, names=quantity.names, values=values, named=named))
    return panels


def draw_panels(path: PathLike | None, t: Array, panels: Sequence[Panel], title: str) -> Any:
    """Draw the panels above one another. Return the figure, and write it if there is a path."""
    height = _MARGINS + _PANEL_HEIGHT * max(len(panels), 1.4)
    with figure(path, _WIDTH, height) as drawing:
        column = drawing.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, panel in zip(column, panels, strict=True):
            _draw_panel(axes, t, panel)
        column[-1].set_xlabel("time [s]")
        drawing.align_ylabels()
        if title:
            drawing.suptitle("\n".join(map(literal, textwrap.wrap(title, _TITLE_LETTERS))))
    return drawing


def legend_beside(axes: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Put a legend to the right of the axes, where it hides no curve."""
    short = [
        name if len(name) <= _LEGEND_LETTERS else f"{name[: _LEGEND_LETTERS - 3]}..."
        for name in names
    ]
    legend = axes.legend(
        handles,
        [""] * len(handles),  # Matplotlib would drop a name that starts with an underscore.
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        frameon=False,
        fontsize="small",
    )
    for text, name in zip(legend.get_texts(), short, strict=True):
        text.set_text(literal(name))


def _draw_panel(axes: Any, t: Array, panel: Panel) -> None:
    from matplotlib.collections import LineCollection

    handles = [axes.plot(t, panel.values[k], "k", lw=1.8, zorder=3)[0] for k in panel.bold]
    for colour, k in zip(COLOURS, panel.named, strict=False):
        handles += axes.plot(t, panel.values[k], colour, lw=1.2)
    shown = [*panel.bold, *panel.named]
    names = [panel.names[k] for k in shown]
    others = np.delete(panel.values, shown, axis=0)
    if len(others):  # One collection draws thousands of curves far faster than as many lines.
        points = np.stack(np.broadcast_arrays(t, others), axis=-1)
        grey = LineCollection(list(points), colors="0.75", linewidths=0.6, zorder=1)
        handles.append(axes.add_collection(grey))
        names.append(f"{len(others):,} others")
        axes.autoscale_view()
    axes.set_ylabel("\n".join(map(literal, panel.label.split("\n"))))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.margins(x=0)
    axes.grid(color="0.93")
    axes.set_axisbelow(True)
    legend_beside(axes, handles, names)
