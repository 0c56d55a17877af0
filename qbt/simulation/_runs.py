"""The result of a run, and the measures that compare two."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.io._curves import draw_panels, output_panels
from qbt.io._files import PathLike
from qbt.io._tables import write_csv
from qbt.simulation._diagnostics import Diagnostic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Run:
    """A model's response, as `simulate` returns it. Time runs along the last axis.

    Attributes
    ----------
    t : ndarray of shape (samples,)
        The times, in seconds for a grid.
    outputs : ndarray of shape (p, samples)
        The outputs, in the units that their labels give.
    labels : tuple of str
        The name of each output.
    states : ndarray of shape (n, samples), or None
        The state of the full model, after ``simulate(..., states=True)``. A reduced model gives
        its approximation of that state.
    angles, frequencies : ndarray of shape (oscillators, samples), or None
        A grid's absolute angles in rad and its frequency deviations in rad/s, with the states.
    drift : float or None
        How far a reduced grid has moved from the range in which it can be trusted.
    diagnostics : tuple
        One entry for each warning that the run gave. Its ``kind`` names the finding, and its
        ``str`` is the text of the warning.
    event : str
        What happened to a grid, in words. It is empty for a run that has only inputs.
    """

    t: Array = field(repr=False)
    outputs: Array = field(repr=False)
    labels: tuple[str, ...]
    states: Array | None = field(default=None, repr=False)
    angles: Array | None = field(default=None, repr=False)
    frequencies: Array | None = field(default=None, repr=False)
    drift: float | None = None
    diagnostics: tuple[Diagnostic, ...] = field(default=(), repr=False)
    event: str = field(default="", repr=False, kw_only=True)

    def plot(self, path: PathLike | None = None, *, title: str | None = None) -> "Figure | None":
        """Draw the outputs against time, with an axis for each unit.

        Angles are shown in degrees, and frequencies in Hz. Of more than nine curves on one axis,
        the six that move most are named, and the others are grey.

        Parameters
        ----------
        path : str or path, optional
            The picture, whose suffix (such as .png or .pdf) chooses the format.
        title : str, optional
            The title. The default is the run's `event`.

        Returns
        -------
        matplotlib.figure.Figure or None
            With no path, the figure, which a notebook shows. It is not registered with pyplot.

        Raises
        ------
        QbtError
            If the file cannot be written.

        Examples
        --------
        >>> import numpy as np, qbt
        >>> system = qbt.lift(qbt.swing_model("case9"), outputs=["angle:2", "coi_frequency"])
        >>> figure = system.simulate(np.linspace(0, 2, 201), [0.1]).plot()
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['change of angle [degrees]', 'change of frequency [Hz]']
        """
        panels = output_panels(self.labels, self.outputs)
        drawing = draw_panels(path, self.t, panels, self.event if title is None else title)
        return drawing if path is None else None

    def to_csv(self, path: PathLike) -> None:
        """Write the times and the outputs, with one row for each sample.

        Parameters
        ----------
        path : str or path
            The file, which is written whole or not at all.

        Raises
        ------
        QbtError
            If the file cannot be written.
        """
        rows = np.vstack([self.t, self.outputs]).T.tolist()
        write_csv(path, ("time [s]", *self.labels), rows)


def l2_error(run: Run, reference: Run, *, relative: bool = True) -> float:
    """Measure the L2 error of a run's outputs ŷ against a reference y.

    Parameters
    ----------
    run, reference : Run
        Two runs with the same times and the same outputs.
    relative : bool
        Whether to return ‖ŷ − y‖ / ‖y‖, over all outputs and samples. If not, the result is
        (∫ |ŷ − y|² dt)^½.

    Returns
    -------
    float
        The error.

    Raises
    ------
    InputError
        If the runs do not match, or a relative error is asked against outputs that are all zero.

    Examples
    --------
    >>> import numpy as np, qbt
    >>> system = qbt.QuadraticSystem([[-1.0]], None, [[1.0]], [[1.0]])
    >>> t = np.linspace(0, 5, 51)
    >>> round(qbt.l2_error(system.simulate(t, [1.1]), system.simulate(t, [1.0])), 6)
    0.1
    """
    difference = _difference(run, reference)
    if not relative:
        squares = (difference**2).sum(axis=0)
        return float(np.sqrt(np.trapezoid(squares, run.t)))
    if not reference.outputs.any():
        raise InputError("the reference's outputs are all zero: pass relative=False")
    return float(np.linalg.norm(difference) / np.linalg.norm(reference.outputs))


def max_error(run: Run, reference: Run) -> float:
    """Find the largest difference between the outputs of two runs.

    Parameters
    ----------
    run, reference : Run
        Two runs with the same times and the same outputs.

    Returns
    -------
    float
        The largest absolute difference over all outputs and samples, in the outputs' units.

    Raises
    ------
    InputError
        If the runs do not match.
    """
    return float(abs(_difference(run, reference)).max())


def _difference(run: Run, reference: Run) -> Array:
    if not (isinstance(run, Run) and isinstance(reference, Run)):
        raise InputError("an error is measured between two runs, as simulate returns them")
    if run.outputs.shape != reference.outputs.shape or not np.array_equal(run.t, reference.t):
        raise InputError("the two runs must have the same times and the same outputs")
    if run.labels != reference.labels and sorted(run.labels) == sorted(reference.labels):
        raise InputError("the two runs have their outputs in different orders")
    return run.outputs - reference.outputs
