"""The flags that say how a case becomes a grid model."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

import qbt
from qbt._checks import choice
from qbt._errors import held_warnings
from qbt.cli._streams import say
from qbt.grid._model_choice import describes_detailed_machines
from qbt.io._files import PathLike

_MODELS = {
    "en": "classical machines (en)",
    "sm": "classical machines and motor loads (sm)",
    "detailed": "detailed machines",
}


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class GridOptions:
    """How a case becomes a swing model.

    Parameters
    ----------
    model
        detailed (a DYR file's machines with their controls and limits), en (classical machines) or
        sm (loads as synchronous motors too). The default is detailed if the DYR file has more than
        classical machines, and else en; qbt reduce and --order take en.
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

    model: str | None = None
    convention: Literal["physical", "pg_sync"] = "physical"
    machines: Path | None = None
    frequency: float | None = None
    governors: Annotated[bool, Parameter(negative="--no-governors")] = True
    q_limits: Annotated[bool | None, Parameter(negative="--no-q-limits")] = None

    def build(self, case: "PathLike | qbt.Case") -> "qbt.SwingModel":
        """Make the swing model of a case with these options. With no --model it is "en"."""
        model = choice("--model", self.model or "en", tuple(_MODELS))
        return qbt.swing_model(case, **vars(replace(self, model=model)))

    def build_as_described(self, case: "PathLike | qbt.Case") -> "qbt.SwingModel":
        """Like `build`, but with no --model take the detailed one if the DYR file describes it."""
        is_open = self.model is None and self.convention == "physical"
        if not (is_open and describes_detailed_machines(self.machines)):
            return self.build(case)
        try:
            return replace(self, model="detailed").build(case)
        except qbt.QbtError as error:
            if not self._builds_classical(case):
                raise
            advice = "--model en takes classical machines instead of detailed ones"
            raise type(error)(str(error), advice=advice) from None

    def describe_choice(self, grid: "qbt.SwingModel") -> str:
        """Name the model, and say why it was taken if no flag asked for it."""
        if not self.chose_detailed(grid):
            return describe_model(grid)
        return f"{describe_model(grid)}, as in the DYR file; --model en takes classical ones"

    def note_choice(self, grid: "qbt.SwingModel") -> None:
        """Say on standard error that the detailed model was taken, if no flag asked for it."""
        if self.chose_detailed(grid):
            say(f"note: the model has {self.describe_choice(grid)}")

    def chose_detailed(self, grid: "qbt.SwingModel") -> bool:
        """Tell whether the model is the detailed one, although no flag asked for it."""
        return self.model is None and grid.provenance.model == "detailed"

    def _builds_classical(self, case: "PathLike | qbt.Case") -> bool:
        try:
            with held_warnings():
                self.build(case)
        except qbt.QbtError:
            return False
        return True


DEFAULT_GRID = GridOptions()


def describe_model(grid: "qbt.SwingModel") -> str:
    """Say what a model has, in a few words."""
    return _MODELS.get(grid.provenance.model or "", "swing parameters")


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
