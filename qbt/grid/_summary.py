"""The figures that describe a grid, as `qbt info` reports them."""

from dataclasses import asdict
from typing import Any

import numpy as np

from qbt.grid.classical._swing import SwingModel
from qbt.grid.classical._swing_cases import count_oscillators
from qbt.grid.detailed._model import DetailedModel
from qbt.grid.devices._models import kind_of
from qbt.io import _columns as c


def summary(swing: SwingModel) -> dict[str, Any]:
    """The figures by their JSON keys, which end in their units."""
    report: dict[str, Any] = {"case": swing.name, "oscillators": len(swing.bus)}
    if (network := swing.network) is not None:
        solved = network.case
        live = network.topology
        convention = swing.provenance.recipe.get("convention", "physical")
        bus = solved.bus[live.buses]
        report |= {
            "model": swing.provenance.model,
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
        "netted": [asdict(tally) for tally in swing.provenance.netted],
        "unused": [asdict(tally) for tally in swing.provenance.unused],
    }
    return report


def detailed_summary(detailed: SwingModel, classical: SwingModel) -> dict[str, Any]:
    """The figures of a detailed grid, with what became of each record and each moved limit.

    The `classical` model of the same files knows which valves stand at a limit, and which records
    belong to no generator.
    """
    assert isinstance(detailed, DetailedModel)
    known = {row.model for row in detailed.treatments}
    strays = [tally for tally in classical.provenance.unused if tally.model not in known]
    records = [asdict(row) for row in detailed.treatments]
    records += [
        asdict(tally) | {"how": "not used: it belongs to no unit", "as_written": False}
        for tally in strays
    ]
    exciters = int(np.isfinite(detailed.set_points).sum())
    running = {"exciter": exciters, "stabilizer": exciters, "governor": detailed.governed}
    unused = [
        tally
        for tally in classical.provenance.unused
        if tally in strays or not running.get(kind_of(tally.model) or "")
    ]
    return summary(detailed) | {
        "governors": detailed.governed,
        "governors_at_a_limit": summary(classical)["governors_at_a_limit"],
        "unused": [asdict(tally) for tally in unused],
        "exciters": exciters,
        "states": len(detailed.plant.tape.rest),
        "records": records,
        "moved_limits": [asdict(limit) for limit in detailed.widened],
    }
