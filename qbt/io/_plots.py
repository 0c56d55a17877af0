"""Pictures, drawn without pyplot so that no backend or global figure is touched."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from qbt._errors import InputError
from qbt.io._files import PathLike, check_writable, write_whole

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
_DOTS_PER_INCH = 110  # A figure of ten inches then fits a laptop's screen.


def picture_format(path: PathLike) -> str:
    """Return the format that a path asks for, or refuse a picture that cannot be written."""
    suffix = check_writable(path).suffix[1:].lower() or "png"
    if suffix not in _FORMATS:
        raise InputError(f"cannot plot to {path}: use one of .{', .'.join(_FORMATS)}")
    return suffix


@contextmanager
def figure(path: PathLike, width: float, height: float) -> Iterator[Any]:
    """Yield a figure of this size in inches, and write it whole when the block ends."""
    from matplotlib.figure import Figure

    suffix = picture_format(path)
    drawing = Figure(figsize=(width, height), layout="constrained")
    yield drawing
    for axes in drawing.axes:
        axes.spines[["top", "right"]].set_visible(False)
    with write_whole(path) as file:
        drawing.savefig(file, format=suffix, dpi=_DOTS_PER_INCH)


def literal(label: str) -> str:
    """Escape a user's label, so that Matplotlib does not read it as a formula."""
    return label.replace("$", r"\$")


def axis_label(labels: Sequence[str]) -> str:
    """Label an axis with the name of its only curve, or else with the units of its curves."""
    if len(labels) == 1:
        return literal(labels[0])
    units = dict.fromkeys(_unit(label) for label in labels if "[" in label)
    if not units:
        return "outputs"
    return literal(f"outputs [{', '.join(units)}]")


def _unit(label: str) -> str:
    """Return the unit at the end of a label such as "angle [rad]"."""
    return label[label.rindex("[") + 1 : -1]
