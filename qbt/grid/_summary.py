"""The figures that describe a grid, as `qbt info` reports them."""

from typing import Any

import numpy as np

from qbt.grid.classical._swing import SwingModel
from qbt.grid.classical._swing_cases import count_oscillators
from qbt.io import _columns as c


def summary(swing: SwingModel) -> dict[str, Any]:
    """The figures by their JSON keys, which end in their units."""
    report: dict[str, Any] = {"case": swing.name, "oscillators": len(swing.bus)}
    if (network := swing.network) is not None:
        solved = network.case
        live = network.topology
        convention = swing.provenance.recipe["convention"]
        bus = solved.bus[live.buses]
        report |= {
            "model": swing.provenance.recipe["model"],
            "oscillators_en": count_oscillators(network, "en", convention),
            "oscillators_sm": count_oscillators(network, "sm", convention),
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
    return report
