"""The picture of a screening: one horizontal bar for each of its most critical rows."""

from collections.abc import Sequence
from dataclasses import dataclass

from qbt.io._files import PathLike
from qbt.io._plots import figure, literal

#: The figure's size in inches. A row is high enough for a line of text, and the frame for the
#: title, the axis and the legend.
_WIDTH = 8
_ROW_HEIGHT = 0.25
_FRAME_HEIGHT = 1.6
#: A bar's text stands this many points off its end, clear of the full model's marker. This share
#: of the axis is added to hold the text of the longest bar.
_TEXT_PADDING = 8
_TEXT_MARGIN = 0.15
#: An unstable event's bar is this many times as long as the longest other one.
_UNSTABLE_LENGTH = 1.2


@dataclass(frozen=True, kw_only=True)
class Bar:
    """One row of the chart.

    Attributes
    ----------
    name
        The text on the axis.
    value
        Where the bar ends, or None if there is no result.
    text
        The text at the end of the bar.
    confirmed
        Where the full model's marker stands, if there is one.
    is_lower_bound
        Whether the true value lies beyond the bar, which is then grey.
    is_unstable
        Whether the event has no meaningful value, being worse than any. Its bar is red, hatched
        and the longest.
    """

    name: str
    value: float | None
    text: str
    confirmed: float | None
    is_lower_bound: bool = False
    is_unstable: bool = False


def draw_bars(path: PathLike, bars: Sequence[Bar], *, start: float, axis: str, title: str) -> None:
    """Write a chart whose bars all begin at the value `start`, with the first one at the top."""
    positions = range(len(bars))
    lengths = [0 if bar.value is None else bar.value - start for bar in bars]
    beyond_all = -_UNSTABLE_LENGTH * (max(map(abs, lengths), default=0) or 1)
    confirmed = {y: bar.confirmed for y, bar in enumerate(bars) if bar.confirmed is not None}
    with figure(path, _WIDTH, _FRAME_HEIGHT + _ROW_HEIGHT * len(bars)) as drawing:
        axes = drawing.subplots()
        for y, bar in enumerate(bars):
            if bar.is_unstable:
                drawn = axes.barh(y, beyond_all, left=start, color="C3", hatch="//")
                box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
                axes.bar_label(drawn, [bar.text], label_type="center", bbox=box)
            else:
                drawn = axes.barh(
                    y, lengths[y], left=start, color="0.8" if bar.is_lower_bound else "C0"
                )
                axes.bar_label(drawn, [bar.text], padding=_TEXT_PADDING)
        if confirmed:
            axes.plot([*confirmed.values()], [*confirmed], "D", color="C1", label="full model")
            drawing.legend(loc="outside lower right")
        axes.set_yticks(positions, [literal(bar.name) for bar in bars])
        axes.set(xlabel=axis, ylim=(len(bars) - 0.4, -0.6))  # 0.6 beyond the outer bars' centres
        axes.margins(x=_TEXT_MARGIN)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.set_title(literal(title))
