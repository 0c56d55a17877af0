"""The command `qbt info`."""

from dataclasses import asdict

from qbt.cli import _common
from qbt.cli._common import Json
from qbt.cli._grid_options import DEFAULT_GRID, GridOptions
from qbt.grid._summary import summary


def info(case: str, /, *, grid: GridOptions = DEFAULT_GRID, as_json: Json = False) -> None:
    """Describe a case and its swing models.

    Parameters
    ----------
    case
        A name such as case118, or a .raw, .rawx, .m or .mat file.
    """
    stages = _common.Stages()
    with stages.bars, stages.stage("case, power flow and swing model"):
        swing = grid.build(case)
    report = summary(swing)
    left_out = {"netted": swing.provenance.netted, "unused": swing.provenance.unused}
    if as_json:
        _common.print_json(report | {k: list(map(asdict, v)) for k, v in left_out.items()})
        return
    _common.print_table(
        (_title(key), f"{value:.7g}" if isinstance(value, float) else value)
        for key, value in report.items()
    )
    fates = {"netted": "netted as negative load", "unused": "not used"}
    rows = [(t.model, t.count, f"{t.mva:,.0f}", fates[k]) for k, v in left_out.items() for t in v]
    if rows:
        print()
        _common.print_table(rows, ("model", "units", "MVA", "in qbt"))


def _title(key: str) -> str:
    *words, last = key.split("_")
    units = {"mw": "[MW]", "mva": "[MVA]", "pu": "[pu]", "hz": "[Hz]", "s": "[s]"}
    special = units | {"en": "(EN)", "sm": "(SM)", "estimated": "with estimated machine data"}
    return " ".join([*words, special.get(last, last)])
