"""The results of screenings: their rows, and the ranked table of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from qbt.grid.network._faults import Fault
from qbt.io._display import TextTable
from qbt.io._files import PathLike
from qbt.io._tables import write_csv
from qbt.security._bar_chart import Bar, draw_bars
from qbt.security._ranking import fault_ranking, milliseconds, title, unit_ranking

#: A picture shows this many rows, which fill one page.
_PLOTTED_ROWS = 40
#: The sort keys of a fault that is survived for every duration, and of one that failed. Both lie
#: beyond any clearing time in seconds, and unlike infinity they can be told apart.
_RANK_OF_SURVIVED = 1e9
_RANK_OF_FAILED = 2e9

#: The headers of the two CSV files, after the rank. `_fault_cells` and `_unit_cells` fill them.
_FAULT_COLUMNS = "bus,trip,clearing time [s],full model [s],drift,note,name,model,fault"
_UNIT_COLUMNS = (
    "bus,id,name,power [MW],nadir [Hz],time of nadir [s],rate of change [Hz/s],settled [Hz],"
    "full model nadir [Hz],drift,model,note"
)


@dataclass(frozen=True)
class Row:
    """The critical clearing time of one fault, as a row of `qbt.screen`'s result.

    Attributes
    ----------
    fault : Fault
        The fault.
    seconds : float or None
        Its critical clearing time in seconds. It is `math.inf` if every duration searched is
        survived, and None if the search failed.
    confirmed : float or None
        The same on the full model, if the row was among those confirmed.
    drift : float or None
        The drift of the reduced model's runs, which is zero for the full model.
    error : str or None
        Why the fault could not be screened, if so.
    model : str
        "reduced" or "full": the model that gave `seconds`.
    doubtful : bool
        Whether the reduced model's result is in doubt and should be confirmed.
    name : str
        The name of the bus, if the case has one.
    lost_at : float or None
        A duration in seconds, shorter than the clearing time, for which confirming found that
        synchronism is lost too.
    note : str
        What the numbers alone do not say.
    """

    fault: Fault
    seconds: float | None = None
    confirmed: float | None = None
    drift: float | None = None
    error: str | None = None
    model: str = "reduced"
    doubtful: bool = False
    name: str = ""
    lost_at: float | None = None

    def rank(self) -> float:
        """Return the key by which rows are sorted.

        Returns
        -------
        float
            A key that puts the shortest clearing time first and failures last. A confirmed time
            takes precedence.
        """
        seconds = self._best_seconds()
        return _RANK_OF_FAILED if seconds is None else min(seconds, _RANK_OF_SURVIVED)

    @property
    def note(self) -> str:
        """What the numbers alone do not say, in words for a reader; it may be empty."""
        return _note(self, self._remark())

    def _best_seconds(self) -> float | None:
        """Return the full model's clearing time if there is one, and else the first result."""
        return self.seconds if self.confirmed is None else self.confirmed

    def _remark(self) -> str:
        """Explain a clearing time that is infinite, zero, or not the only boundary."""
        seconds = self._best_seconds()
        is_short_circuit = self.fault.bus is not None  # Otherwise there is nothing to clear.
        if seconds == math.inf:
            return "stable for any duration searched" if is_short_circuit else "keeps synchronism"
        if seconds == 0:
            return "stable for no duration" if is_short_circuit else "loses synchronism"
        if self.lost_at:
            return f"lost at {1e3 * self.lost_at:.0f} ms too"
        return ""


@dataclass(frozen=True)
class UnitRow:
    """The frequency after the loss of one unit, as a row of `qbt.screen_units`' result.

    The four figures of the frequency are those of `FrequencyResponse`, or None if the run failed.

    Attributes
    ----------
    fault : Fault
        The event.
    name : str
        The name of the bus, if the case has one.
    megawatts : float
        The power that is lost, in MW.
    nadir : float or None
        The lowest frequency in Hz, or after a loss of load the highest.
    nadir_time : float or None
        The time of the nadir, in seconds.
    rocof : float or None
        The steepest rate of change of the frequency in the event's direction, in Hz/s.
    settled : float or None
        The frequency of the steady state, in Hz.
    confirmed : float or None
        The full model's nadir in Hz, if the row was among those confirmed.
    drift : float or None
        The drift of the reduced model's run, or None for the full model.
    error : str or None
        Why the event could not be screened, if so.
    model : str
        "reduced" or "full": the model that gave the figures.
    doubtful : bool
        Whether the reduced model's result is in doubt and should be confirmed.
    remarks : str
        The part of `note` that sums up the run's warnings.
    lost : bool
        Whether synchronism is lost or there is no steady state, so that the figures mean little.
    note : str
        What the numbers alone do not say.
    """

    fault: Fault
    name: str
    megawatts: float
    nadir: float | None = None
    nadir_time: float | None = None
    rocof: float | None = None
    settled: float | None = None
    confirmed: float | None = None
    drift: float | None = None
    error: str | None = None
    model: str = "reduced"
    doubtful: bool = False
    remarks: str = field(default="", repr=False)
    lost: bool = False

    def rank(self) -> float:
        """Return the key by which rows are sorted.

        Returns
        -------
        float
            A key that puts losses of synchronism first (the largest unit leading), then the others
            from the lowest nadir up, and failures last. A confirmed nadir takes precedence.
        """
        if self.lost:
            return -abs(self.megawatts)
        return self.confirmed or self.nadir or math.inf

    @property
    def note(self) -> str:
        """What the numbers alone do not say, in words for a reader; it may be empty."""
        return _note(self, self.remarks)


@dataclass(frozen=True, repr=False)
class Screening:
    """A ranked table of faults or of losses of units, from `qbt.screen` or `qbt.screen_units`.

    Attributes
    ----------
    name : str
        The name of the grid.
    longest : float
        The longest fault that was searched, or the duration of each unit's run, in seconds.
    rows : tuple of Row or tuple of UnitRow
        The results, the most critical first. Every row has `fault`, `name`, `confirmed`, `drift`,
        `doubtful`, `model`, `error` and `note`. That of a fault adds `seconds` and `lost_at`; that
        of a unit adds `megawatts`, `nadir`, `nadir_time`, `rocof`, `settled` and `lost`. For their
        meanings and units, see `help(screening.rows[0])`.
    resumed : int
        The number of rows that were taken from the journal of an earlier run.
    scope : str
        What the default choice of faults has left out, in words; it may be empty.

    Examples
    --------
    >>> import qbt
    >>> screening = qbt.screen(qbt.swing_model("case9"))
    >>> sorted(row.fault.bus for row in screening.rows)
    [1, 2, 3]
    >>> screening.rows[0].seconds <= screening.rows[-1].seconds
    True
    """

    name: str
    longest: float
    rows: tuple[Any, ...]
    resumed: int = field(default=0, kw_only=True, compare=False)
    scope: str = field(default="", kw_only=True, compare=False)

    def __repr__(self) -> str:
        return ranking(self).text()

    def _repr_html_(self) -> str:
        return ranking(self).html()

    def to_csv(self, path: PathLike) -> None:
        """Write the ranked table, with a line for each row.

        Parameters
        ----------
        path : str or path-like
            The CSV file, which is written whole or not at all.

        Raises
        ------
        QbtError
            If the file cannot be written.
        """
        _write_ranked(path, [_fault_cells(row) for row in self.rows], _FAULT_COLUMNS)

    def plot(self, path: PathLike) -> None:
        """Draw the 40 most critical rows as bars.

        A diamond marks the full model's result, and a question mark a row that is in doubt.

        Parameters
        ----------
        path : str or path-like
            The picture, whose suffix (such as .png or .pdf) chooses the format.

        Raises
        ------
        QbtError
            If the format is unknown, or the file cannot be written.
        """
        bars = [_fault_bar(row, self.longest) for row in self.rows[:_PLOTTED_ROWS]]
        self._draw(path, bars, start=0.0, axis="critical clearing time [ms]")

    def _draw(self, path: PathLike, bars: list[Bar], *, start: float, axis: str) -> None:
        """Draw the bars under a title that says how many of the rows they are."""
        heading = f"{self.name}: the worst {len(bars)} of {len(self.rows)}"
        if self.scope:
            heading += " (generator buses only)"
        draw_bars(path, bars, start=start, axis=axis, title=heading)


@dataclass(frozen=True, repr=False)
class UnitScreening(Screening):
    """A `Screening` whose rows are losses of units.

    Attributes
    ----------
    nominal : float
        The grid's nominal frequency, in Hz.
    """

    nominal: float = 60.0

    def to_csv(self, path: PathLike) -> None:
        """Write the ranked table of units; see `Screening.to_csv`."""
        _write_ranked(path, [_unit_cells(row) for row in self.rows], _UNIT_COLUMNS)

    def plot(self, path: PathLike) -> None:
        """Draw the nadirs as bars from the nominal frequency; see `Screening.plot`.

        A loss of synchronism has the longest bar, in red. A star marks a row that has a note.
        """
        bars = [_unit_bar(row) for row in self.rows[:_PLOTTED_ROWS]]
        axis = "nadir [Hz]"
        if any(row.remarks and not row.lost for row in self.rows[:_PLOTTED_ROWS]):
            axis += "   (* see the note in the table)"
        self._draw(path, bars, start=self.nominal, axis=axis)


def ranking(screening: Screening) -> TextTable:
    """Return the table that is shown of a screening, with the notes on the whole of it."""
    rows = screening.rows
    notes = [screening.scope] if screening.scope else []
    if screening.resumed:
        notes.append(f"Resumed: {screening.resumed} of {len(rows)} rows are from an earlier run.")
    if isinstance(screening, UnitScreening):
        return unit_ranking(screening.name, rows, notes)
    return fault_ranking(screening.name, rows, notes, screening.longest)


def _needs_confirming(row: Row | UnitRow) -> bool:
    """Tell whether a row has a result that is in doubt, and that the full model has not settled."""
    return row.doubtful and row.confirmed is None and row.error is None


def _note(row: Row | UnitRow, remark: str) -> str:
    """Return the cause of a failure, or else the remark and any doubt."""
    if row.error is not None:
        return f"failed: {row.error}"
    parts = [remark] if remark else []
    if _needs_confirming(row):
        parts.append("doubtful: confirm it")
    return "; ".join(parts)


def _write_ranked(path: PathLike, lines: Sequence[Sequence[object]], columns: str) -> None:
    """Write the lines of a table, numbered from one."""
    numbered = ([rank, *cells] for rank, cells in enumerate(lines, start=1))
    write_csv(path, ["rank", *columns.split(",")], numbered)


def _fault_cells(row: Row) -> list[object]:
    """Return the cells of a fault's line in the CSV file."""
    results = [row.seconds, row.confirmed, row.drift, row.note]
    return [row.fault.bus, row.fault.trip, *results, row.name, row.model, row.fault]


def _unit_cells(row: UnitRow) -> list[object]:
    """Return the cells of a unit's line in the CSV file."""
    bus, unit_id = _bus_and_id(row.fault)
    figures = [row.megawatts, row.nadir, row.nadir_time, row.rocof, row.settled]
    return [bus, unit_id, row.name, *figures, row.confirmed, row.drift, row.model, row.note]


def _bus_and_id(fault: Fault) -> tuple[object, object]:
    """Return the bus of a lost unit or of a changed load, and the unit's id if it is given."""
    if fault.generator:
        bus, *ids = fault.generator
        return bus, ids[0] if ids else None
    if fault.load:
        return fault.load[0], None
    return None, None


def _fault_bar(row: Row, longest: float) -> Bar:
    """Return a fault's bar, in ms. An infinite clearing time ends at the longest searched."""

    def position(seconds: float | None) -> float | None:
        return None if seconds is None else 1e3 * min(seconds, longest)

    return Bar(
        name=_short_title(row),
        value=position(row.seconds),
        text=row.note if row.seconds == 0 else _marked(row, milliseconds(row.seconds, longest)),
        confirmed=position(row.confirmed),
        is_lower_bound=row.seconds == math.inf,
    )


def _unit_bar(row: UnitRow) -> Bar:
    """Return a unit's bar, in Hz."""
    if row.lost:
        cause = "no steady state" if math.isnan(row.settled or 0) else "loses synchronism"
        return Bar(
            name=_short_title(row),
            value=None,
            text=_marked(row, cause),
            confirmed=None,
            is_unstable=True,
        )
    text = _marked(row, "failed" if row.nadir is None else f"{row.nadir:.3f}")
    if row.remarks:
        text += " *"
    return Bar(name=_short_title(row), value=row.nadir, text=text, confirmed=row.confirmed)


def _marked(row: Row | UnitRow, text: str) -> str:
    """Add a question mark to the text of a row that needs confirming."""
    return f"{text} ?" if _needs_confirming(row) else text


def _short_title(row: Row | UnitRow) -> str:
    """Return the title without the opening words that all bars of a chart would share."""
    return title(row).removeprefix("short circuit at ").removeprefix("loss of ")
