"""The picture of `qbt reduce`: both models' runs, their differences, and the singular values."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import qbt
from qbt.io._curves import COLOURS, Quantity, largest, legend_beside, quantities
from qbt.io._plots import figure, literal

#: More runs of faults would make the columns too narrow for a screen. The worst are shown.
_SHOWN_FAULTS = 4
#: In inches: the width of a run's column, of the legends and of the singular values, and the height
#: of a quantity with its difference, and of the titles.
_COLUMN, _LEGENDS, _VALUES, _ROW, _TITLES = 3.3, 2.8, 3.2, 3.3, 1.5
_HEADING_LETTERS, _LABEL_LETTERS = 38, 22  # So many fit a column's width, and an axis's height.


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """One probe, as both models ran it."""

    words: str
    is_fault: bool
    full: "qbt.Run"
    reduced: "qbt.Run"

    @property
    def error(self) -> float:
        """The relative L2 error of all outputs together."""
        return qbt.l2_error(self.reduced, self.full)


def shown_runs(runs: Sequence[Comparison]) -> list[Comparison]:
    """Choose the first step and pulse, the worst run of all, and the runs of the faults."""
    ranked = sorted(range(len(runs)), key=lambda k: -runs[k].error)
    of_inputs = [k for k, run in enumerate(runs) if not run.is_fault]
    of_faults = [k for k in ranked if runs[k].is_fault]
    return [runs[k] for k in sorted({*of_inputs[:2], ranked[0], *of_faults[:_SHOWN_FAULTS]})]


def plot_comparison(
    path: Path, rom: "qbt.ReducedModel", runs: Sequence[Comparison], title: str
) -> None:
    """Draw a column for each run that is shown, with a pair of axes for each unit."""
    shown = shown_runs(runs)
    groups = quantities(rom.output_labels)
    widths = _COLUMN * len(shown) + _LEGENDS, _VALUES
    with figure(path, sum(widths), _ROW * len(groups) + _TITLES) as drawing:
        left, right = drawing.subfigures(1, 2, width_ratios=widths)
        cells = left.subplots(
            2 * len(groups),
            len(shown),
            sharex="col",
            squeeze=False,
            height_ratios=[2, 1] * len(groups),
        )
        for quantity, tops, bottoms in zip(groups, cells[::2], cells[1::2], strict=True):
            _draw_quantity(quantity, shown, tops, bottoms)
        for run, top, bottom in zip(shown, cells[0], cells[-1], strict=True):
            heading = _wrapped(run.words, _HEADING_LETTERS)
            top.set_title(f"{heading}\nrelative L2 error {run.error:.1e}", fontsize="medium")
            bottom.set_xlabel("time [s]")
        left.align_ylabels()
        _draw_singular_values(right.add_subplot(right.add_gridspec(len(groups))[0]), rom)
        drawing.suptitle(literal(title))


def _draw_quantity(
    quantity: Quantity, runs: Sequence[Comparison], tops: Sequence[Any], bottoms: Sequence[Any]
) -> None:
    """Draw the outputs of one unit in each run, and below them the reduced model's errors."""
    sizes = np.max([abs(run.full.outputs[quantity.rows]).max(axis=1) for run in runs], axis=0)
    chosen = largest(sizes)
    rows = [quantity.rows[k] for k in chosen]
    for run, top, bottom in zip(runs, tops, bottoms, strict=True):
        t = run.full.t
        full, reduced = (quantity.factor * one.outputs[rows] for one in (run.full, run.reduced))
        handles = []
        for colour, exact, approximate in zip(COLOURS, full, reduced, strict=False):
            handles += top.plot(t, exact, colour, lw=3, alpha=0.5)
            bottom.plot(t, approximate - exact, colour, lw=1)
        handles.append(top.plot(t, reduced.T, "k--", lw=1)[0])
        for axes in top, bottom:
            axes.ticklabel_format(axis="y", scilimits=(-3, 4), useOffset=False)
    tops[0].set_ylabel(_wrapped(quantity.label, _LABEL_LETTERS))
    bottoms[0].set_ylabel("reduced − full")
    legend_beside(tops[-1], handles, [*(quantity.names[k] for k in chosen), "reduced model"])


def _draw_singular_values(axes: Any, rom: "qbt.ReducedModel") -> None:
    values = rom.singular_values[: max(60, 4 * rom.order + 10)]
    used = len(rom.B) if rom.settings["method"] == "pod" else rom.order
    used -= rom.settings.get("kept", 0)
    index = np.arange(1, len(values) + 1)
    if len(values):
        label = "kept, beside the rigid rotation" if rom.settings.get("kept") else "kept"
        axes.semilogy(index[:used], values[:used], "o", ms=4, label=label)
        axes.semilogy(index[used:], values[used:], ".", color="0.6", label="truncated")
        axes.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(0, -0.15))
    bound = "no error bound" if rom.error_bound is None else f"error bound {rom.error_bound:.1e}"
    axes.set_title(f"singular values\n({bound})", fontsize="medium")
    axes.set_xlabel("index")


def _wrapped(text: str, letters: int) -> str:
    return "\n".join(map(literal, textwrap.wrap(text, letters)))
