"""The command `qbt modes`."""

import math
from pathlib import Path
from typing import Any

import qbt
from qbt.cli import _common
from qbt.cli._common import Json
from qbt.cli._grid_options import DEFAULT_GRID, GridOptions, describe_estimates
from qbt.cli._model_files import AS_SAVED, FileKind, SystemOptions, kind_of
from qbt.io._plots import picture_format
from qbt.modal._results import Modes, table_of


def modes(
    case: str,
    /,
    *,
    grid: GridOptions = DEFAULT_GRID,
    stored: SystemOptions = AS_SAVED,
    count: int = 10,
    band: tuple[float, float] | None = None,
    csv: Path | None = None,
    plot: Path | None = None,
    as_json: Json = False,
) -> None:
    """List the least damped swings, and the machines that take most part in them.

    Parameters
    ----------
    case
        A name such as case118, or a .raw, .rawx, .m or .mat file; a model from qbt reduce --save;
        or a quadratic system (.mat, .npz).
    count
        How many modes to list. Growing modes come first, and all of them are listed.
    band
        The lowest and the highest frequency in Hz. The default for a grid is --band 0.1 3.
    csv
        Write the table.
    plot
        Draw each mode's damping against its frequency.
    """
    _common.check_targets([csv, plot], [case, grid.machines])
    if plot:
        picture_format(plot)
    kind = kind_of(case)
    stored.check(case, kind)
    if kind is not FileKind.CASE and grid != DEFAULT_GRID:
        raise qbt.InputError(f"{case} is {kind.value}, which takes no grid flags")

    stages = _common.Stages()
    with stages.bars:
        with stages.stage("reading"):
            model = _opened(case, kind, grid, stored)
        found = qbt.modes(model, count, band=band, progress=stages)
    if kind is FileKind.CASE:
        grid.note_choice(model)
    if csv:
        found.to_csv(csv)
    if plot:
        found.plot(plot)
    if as_json:
        _common.print_json(_report(Path(case).stem, found))
        return
    print(table_of(found, limit=None).text())
    if isinstance(model, qbt.SwingModel) and model.estimated:
        print(f"Machine data is {describe_estimates(model)}.")


def _opened(case: str, kind: FileKind, grid: GridOptions, stored: SystemOptions) -> Any:
    if kind is FileKind.SAVED_MODEL:
        return qbt.load(case)
    if kind is FileKind.SYSTEM:
        return stored.read(case)
    return grid.build_as_described(case)


def _report(name: str, found: Modes) -> dict[str, Any]:
    lowest, highest = found.band
    listed = [
        {
            "frequency": mode.frequency,
            "damping": mode.damping,
            "eigenvalue": [mode.eigenvalue.real, mode.eigenvalue.imag],
            "grows": mode.grows,
            "machines": mode.machines,
        }
        for mode in found
    ]
    band = [lowest, highest if highest < math.inf else None]
    return {"case": name, "band": band, "modes": listed}
