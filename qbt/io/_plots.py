"""Pictures, drawn without pyplot so that no backend or global figure is touched."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from qbt._errors import InputError
from qbt.io._files import PathLike, check_writable, write_whole

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


def picture_format(path: PathLike) -> str:
    """Refuse, before long work, a picture that cannot be written."""
    suffix = check_writable(path).suffix[1:].lower() or "png"
    if suffix not in _FORMATS:
        raise InputError(f"cannot plot to {path}: use one of .{', .'.join(_FORMATS)}")
    return suffix


@contextmanager
def figure(path: PathLike, width: float, height: float) -> Iterator[Any]:
    """A figure that is written, whole, when the block ends."""
    from matplotlib.figure import Figure

    suffix, drawing = picture_format(path), Figure(figsize=(width, height), layout="constrained")
    yield drawing
    for axes in drawing.axes:
        axes.spines[["top", "right"]].set_visible(False)
    with write_whole(path) as file:
        drawing.savefig(file, format=suffix, dpi=110)


def literal(label: str) -> str:
    """A user's label, safe from Matplotlib's mathematics."""
    return label.replace("$", r"\$")


def axis_label(labels: Sequence[str]) -> str:
    """The one label, or else the units that the labels have."""
    units = dict.fromkeys(label[label.rindex("[") + 1 : -1] for label in labels if "[" in label)
    if len(labels) == 1:
        return literal(labels[0])
    return literal(f"outputs [{', '.join(units)}]") if units else "outputs"
