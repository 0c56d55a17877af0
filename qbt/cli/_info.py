"""`qbt info`"""

from dataclasses import asdict
from typing import Any

import numpy as np

from qbt.cli import _common
from qbt.cli._common import DEFAULT_GRID, GridOptions, Json
from qbt.grid.classical._swing_cases import count_oscillators
from qbt.io import _columns as c


def info(case: str, /, *, grid: GridOptions = DEFAULT_GRID, as_json: Json = False) -> None:
    """Describe a case and its swing models.

    Parameters
    ----------
    case
        A name such as case118, or a .raw, .m or .mat file.
    """
    stages = _common.Stages()
    with stages.bars, stages.stage("case, power flow and swing model"):
        swing = grid.build(case)
    report: dict[str, Any] = {"case": swing.name, "oscillators": len(swing.bus)}
    if (network := swing.network) is not None:
        solved, live = network.case, network.topology
        bus = solved.bus[live.buses]
        report |= {
            "model": swing.provenance.recipe["model"],
            "oscillators_en": count_oscillators(network, "en", grid.convention),
            "oscillators_sm": count_oscillators(network, "sm", grid.convention),
            "buses": len(bus),
            "branches": len(live.branches),
            "base_mva": solved.base_mva,
            "load_mw": float(bus[:, c.PD].sum()),
            "generation_mw": float(solved.gen[:, c.PG].sum()),
            "lowest_voltage_pu": float(bus[:, c.VM].min()),
            "highest_voltage_pu": float(bus[:, c.VM].max()),
        }
    report |= {
        "generators": swing.generators,
        "estimated": swing.estimated,
        "motors_estimated": len(swing.bus) - swing.generators,
        "islands": swing.fleet.islands,
        "infinite_buses": int(np.isinf(swing.inertia).sum()),
        "governors": len(swing.controls.at),
        "governors_at_a_limit": int((swing.controls.headroom == 0).sum()),
        "frequency_hz": round(swing.omega_r / (2 * np.pi), 9),
        "total_inertia_s": float(swing.inertia[np.isfinite(swing.inertia)].sum()),
        "total_damping_pu": float(swing.damping.sum()),
        "coupling": swing.coupling.form,
    }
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
