"""The projection of a detailed grid's Taylor model."""

import numpy as np

from qbt._checks import Array
from qbt.grid.detailed._lifted import LiftedDetailed, beyond_taylor_model, is_load_step
from qbt.grid.detailed._reduced import ReducedDetailed
from qbt.reduction._stability import probe_duration
from qbt.systems._output_terms import with_inputs
from qbt.systems._reduced import ReducedModel
from qbt.systems._stored import Header, reference_arrays


def project_detailed(system: LiftedDetailed, V: Array, W: Array) -> ReducedModel:
    """Project onto bases with WᵀV = I. The inputs are more columns of V, and the outputs of W."""
    for fault in system.faults:
        if not is_load_step(fault):
            raise beyond_taylor_model(fault)
    taylor, fleet = system.taylor, system.grid.fleet
    r = V.shape[1]
    outputs, inputs = taylor.D.shape
    Z = with_inputs(V, inputs)
    second_order = taylor.term.projected(with_inputs(W, outputs), Z)
    margins = taylor.margins(Z)
    arrays = {
        **reference_arrays(system.equations, V, W),
        "A": W.T @ (taylor.A @ V),
        "H": second_order[:r, :r, :r],
        "N": 2 * np.moveaxis(second_order[:r, :r, r:], 2, 0),
        "G": second_order[:r, r:, r:],
        "B": W.T @ taylor.B,
        "constant": np.zeros(r),
        "C": taylor.C @ V,
        "D": taylor.D,
        "K": second_order[r:],
        "inertia": fleet.weight,
        "island": fleet.island.astype(float),
        "bus": fleet.bus.astype(float),
        "margins": margins.rest,
        "margin_rows": margins.rows,
        "margin_machines": margins.machines.astype(float),
        "margin_held": margins.held.astype(float),
    }
    gains = taylor.settling.tolist()
    own_labels = system.equations.input_labels
    header = Header(
        order=r,
        input_labels=(*own_labels, *(f"load at bus {bus} [pu]" for bus in system.stepped_buses)),
        output_labels=system.equations.output_labels,
        settings={
            "case": system.grid.name,
            "model": "detailed",
            "about": "equilibrium",
            "horizon": probe_duration(system),
            "held": [fleet.name(machine) for machine in taylor.held_machines()],
        },
        details={
            "ids": list(fleet.ids),
            "omega_r": fleet.omega_r,
            "base_mva": fleet.base_mva,
            "inputs": len(own_labels),
            "loads": [*system.inputs.load_buses, *system.stepped_buses],
            "settling": [[None if np.isnan(gain) else gain for gain in row] for row in gains],
            "frames": len(system.origin) - system.grid.plant.frames.start,
        },
    )
    return ReducedModel(ReducedDetailed(header, arrays))
