"""The flags that say how a case becomes a grid model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

import qbt
from qbt._checks import choice
from qbt.io._files import PathLike


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class GridOptions:
    """How a case becomes a swing model.

    Parameters
    ----------
    model
        en, the effective network (generators only), or sm, synchronous motors (loads too).
    convention
        How missing machine data is estimated.
    machines
        A DYR file, or a CSV file with the columns bus, id, x_d, H, D, R, T and base_mva.
    frequency
        The grid's frequency in Hz; 60 unless the case says otherwise.
    governors
        Whether to model the governors that the machines' file has.
    q_limits
        Whether the power flow keeps generators within their reactive limits. By default it does
        for a RAW file that was not saved solved, and for no other file.
    """

    model: str = "en"
    convention: Literal["physical", "pg_sync"] = "physical"
    machines: Path | None = None
    frequency: float | None = None
    governors: Annotated[bool, Parameter(negative="--no-governors")] = True
    q_limits: Annotated[bool | None, Parameter(negative="--no-q-limits")] = None

    def build(self, case: "PathLike | qbt.Case") -> "qbt.SwingModel":
        """Make the swing model of a case with these options."""
        choice("--model", self.model, ("en", "sm"))
        return qbt.swing_model(case, **vars(self))


DEFAULT_GRID = GridOptions()


def describe_estimates(grid: "qbt.SwingModel") -> str:
    """Say how much machine data was estimated, in words that follow "Machine data is"."""
    if grid.estimated:
        text = f"estimated for {grid.estimated} of {grid.generators} generators"
        counts = zip(("x_d", "H", "D"), grid.provenance.estimated, strict=True)
        details = [f"{name} for {count}" for name, count in counts if count]
        if details:
            text += f" ({', '.join(details)})"
    else:
        text = f"given for all {grid.generators} generators"
    motors = len(grid.bus) - grid.generators
    if motors:
        text += f", and estimated for {motors} motors"
    return text
