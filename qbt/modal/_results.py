"""A list of modes, as a table, a CSV file and a picture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

from qbt.io._display import SHOWN_ROWS, TextTable
from qbt.io._files import PathLike
from qbt.io._plots import figure, literal
from qbt.io._tables import write_csv
from qbt.modal._selection import HEAVIEST_DAMPING

_CSV_COLUMNS = "rank,frequency [Hz],damping ratio,real part [1/s],imaginary part [rad/s],machines"
_MACHINES_IN_A_LINE = 3  # as many as fit into a terminal's line
#: The picture's width in inches, and the heights of its frame and of each line of its key.
_WIDTH, _FRAME_HEIGHT, _LINE_HEIGHT = 10, 1.2, 0.25
_FEWEST_LINES = 12  # The axes need this height, however short the key is.


@dataclass(frozen=True)
class Mode:
    """One mode of a model's linearization, as an item of `qbt.modes`'s result.

    Attributes
    ----------
    eigenvalue : complex
        λ in 1/s. Of a conjugate pair, it is the one with the positive imaginary part.
    machines : dict of str to float
        The machines that take most part, as "BUS" or "BUS/ID", each with its share. The largest
        comes first, and the shares of all machines would sum to one. It is empty if the model is
        no grid.
    grows : bool
        Whether the real part is positive by more than rounding could make it.
    """

    eigenvalue: complex
    machines: dict[str, float]
    grows: bool

    @property
    def frequency(self) -> float:
        """The frequency in Hz, Im λ / 2π."""
        return self.eigenvalue.imag / math.tau

    @property
    def damping(self) -> float:
        """The damping ratio, −Re λ / |λ|. It is negative if the mode grows."""
        return -self.eigenvalue.real / abs(self.eigenvalue)


@dataclass(frozen=True, repr=False)
class Modes(Sequence[Mode]):
    """The sequence of modes that `qbt.modes` returns. It prints as a table.

    Attributes
    ----------
    name : str
        The name of the grid, or "" if there is none.
    band : tuple of float
        The lowest and the highest frequency, in Hz, between which swings were sought.
    """

    _modes: tuple[Mode, ...]
    name: str
    band: tuple[float, float]

    def __len__(self) -> int:
        return len(self._modes)

    @overload
    def __getitem__(self, index: int) -> Mode: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Mode]: ...

    def __getitem__(self, index: int | slice) -> Mode | Sequence[Mode]:
        return self._modes[index]

    def __repr__(self) -> str:
        return table_of(self, SHOWN_ROWS).text()

    def _repr_html_(self) -> str:
        return table_of(self, SHOWN_ROWS).html()

    def to_csv(self, path: PathLike) -> None:
        """Write a table with a line for each mode.

        Parameters
        ----------
        path : str or path
            The file, which is written whole or not at all.

        Raises
        ------
        QbtError
            If the file cannot be written.
        """
        rows = []
        for rank, mode in enumerate(self, 1):
            parts = mode.eigenvalue.real, mode.eigenvalue.imag
            rows.append((rank, mode.frequency, mode.damping, *parts, _machines(mode)))
        write_csv(path, _CSV_COLUMNS.split(","), rows)

    def plot(self, path: PathLike) -> None:
        """Draw each mode's damping against its frequency, with a key that names the machines.

        Parameters
        ----------
        path : str or path
            A .png, .pdf, .svg or .jpg file, which is written whole or not at all.

        Raises
        ------
        QbtError
            If the file cannot be written.
        """
        lines = max(min(len(self), SHOWN_ROWS), _FEWEST_LINES)
        with figure(path, _WIDTH, _FRAME_HEIGHT + _LINE_HEIGHT * lines) as drawing:
            axes = drawing.subplots()
            axes.axhline(0, color="0.6", linewidth=1)
            for rank, mode in enumerate(self, 1):
                _draw(axes, rank, mode)
            axes.set(xlabel="frequency [Hz]", ylabel="damping ratio [%]")
            axes.set_title(_title(self), parse_math=False)
            if self:
                drawing.legend(loc="outside right upper", frameon=False)


def table_of(modes: Modes, limit: int | None) -> TextTable:
    """Return the table of the first `limit` modes, or of all."""
    header = ["mode", "frequency [Hz]", "damping [%]", "eigenvalue [1/s]"]
    rows = [
        [str(rank), f"{mode.frequency:#.4g}", _percent(mode), _pair(mode.eigenvalue)]
        for rank, mode in enumerate(modes, 1)
    ]
    if any(mode.machines for mode in modes):
        header.append("machines")
        for row, mode in zip(rows, modes, strict=True):
            row.append(_machines(mode, _MACHINES_IN_A_LINE))
    return TextTable(
        title=_title(modes),
        header=header if rows else (),
        rows=rows,
        notes=[_verdict(modes)],
        limit=limit,
    )


def _title(modes: Modes) -> str:
    lowest, highest = modes.band
    title = f"Least damped modes of {modes.name}" if modes.name else "Least damped modes"
    if highest < math.inf:
        return f"{title}, from {lowest:g} to {highest:g} Hz"
    return f"{title}, from {lowest:g} Hz" if lowest else title


def _verdict(modes: Modes) -> str:
    if not modes:
        return f"No mode grows, and none in the band has a damping below {HEAVIEST_DAMPING:.0%}."
    growing = sum(mode.grows for mode in modes)
    if not growing:
        return "No mode grows, at any frequency."
    subject = "The first mode grows" if growing == 1 else f"The first {growing:,} modes grow"
    return f"{subject}, so the model is unstable."


def _percent(mode: Mode) -> str:
    """Write the damping in per cent, with a minus sign only if the mode grows."""
    percent = 100 * mode.damping
    return f"{percent if mode.grows else abs(percent):.2f}"


def _pair(eigenvalue: complex) -> str:
    if not eigenvalue.imag:
        return f"{eigenvalue.real:+#.4g}"
    return f"{eigenvalue.real:+#.4g} ± {eigenvalue.imag:#.4g}i"


def _machines(mode: Mode, count: int | None = None) -> str:
    leading = list(mode.machines.items())[:count]
    return ", ".join(f"{name} ({share:.0%})" for name, share in leading)


def _draw(axes: Any, rank: int, mode: Mode) -> None:
    """Draw one mode. The first few get a number, and a line in the key."""
    point = mode.frequency, 100 * mode.damping
    (marker,) = axes.plot(*point, "X" if mode.grows else "o", color="C3" if mode.grows else "C0")
    if rank <= SHOWN_ROWS:
        axes.annotate(str(rank), point, xytext=(4, 4), textcoords="offset points")
        who = _machines(mode, _MACHINES_IN_A_LINE) or _pair(mode.eigenvalue)
        marker.set_label(literal(f"{rank}: {mode.frequency:#.3g} Hz, {who}"))
