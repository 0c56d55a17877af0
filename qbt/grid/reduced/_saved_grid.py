"""The machines and the faults of a reduced grid, as its header and its arrays hold them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.classical._lifting import Lifting
from qbt.grid.classical._scenario import Event, Valves
from qbt.grid.classical._state import LIFTED
from qbt.grid.network._faults import Fault, from_json, on_base, stages, to_json
from qbt.grid.network._fleet import Fleet
from qbt.grid.network._network import Change
from qbt.systems._stored import Header, require_agreement

#: The shapes of the arrays that describe the machines, in every form.
MACHINE_SHAPES = {
    "inertia": "oscillators",
    "island": "oscillators",
    "bus": "oscillators",
    "governed": "units",
    "closing": "units",
    "opening": "units",
    "valves": "units signals",
    "one_way": "sides states",
}

_NO_LIMIT = 1e300  # A saved array must be finite, so this stands for a valve with no limit.


def grid_header(lifting: Lifting, order: int) -> Header:
    """The header of a reduced model of this grid."""
    fleet, events = lifting.fleet, lifting.events.values()
    details = {
        "ids": list(fleet.ids),
        "omega_r": fleet.omega_r,
        "base_mva": fleet.base_mva,
        "faults": [to_json(fault) for fault in lifting.faults],
        "tripped": [event.tripped for event in events],
        "megawatts": [event.megawatts for event in events],
    }
    return Header(
        order=order,
        input_labels=lifting.equations.input_labels,
        output_labels=lifting.equations.output_labels,
        settings=lifting.description(),
        details=details,
    )


def machine_arrays(lifting: Lifting) -> dict[str, Array]:
    """The arrays that describe the machines and do not depend on the basis."""
    fleet, controls = lifting.fleet, lifting.grid.controls
    closing, opening = np.minimum(controls.headroom, _NO_LIMIT).T
    arrays = {
        "inertia": fleet.weight,
        "island": fleet.island,
        "bus": fleet.bus,
        "governed": controls.at,
        "closing": closing,
        "opening": opening,
    }
    return {name: array.astype(float) for name, array in arrays.items()}


def check_machines(header: Header, arrays: Mapping[str, Array], sizes: dict[str, int]) -> None:
    """Refuse machines and faults that do not fit the arrays."""
    details = header.details
    n = sizes["oscillators"]
    islands = len(np.unique(arrays["island"]))
    tripped = [machine for machine in details["tripped"] if machine is not None]
    terms = sum(len(stages(from_json(fault))) for fault in details["faults"])
    require_agreement(
        set(arrays["island"]) == set(range(islands)),
        sizes["sides"] in (0, 2 * islands),
        np.isin([*arrays["governed"], *tripped], range(n)).all(),
        len(details["ids"]) == n,
        sizes["signals"] == sizes["states"] + 2 * islands,
        sizes["full"] >= LIFTED * n,
        sizes.get("terms", 0) == terms,
        sizes.get("trips", 0) == len(tripped),
        len(details["tripped"]) == len(details["faults"]),
        len(_megawatts(details)) == len(details["faults"]),
        details["base_mva"] > 0,
    )


def saved_fleet(header: Header, arrays: Mapping[str, Array]) -> Fleet:
    """The machines."""
    return Fleet(
        weight=arrays["inertia"],
        island=arrays["island"].astype(int),
        bus=arrays["bus"].astype(int),
        ids=header.details["ids"],
        omega_r=header.details["omega_r"],
        base_mva=header.details["base_mva"],
    )


def saved_valves(arrays: Mapping[str, Array]) -> Valves:
    """The governors' valves."""
    headroom = np.column_stack([arrays["closing"], arrays["opening"]])
    return Valves(
        machines=arrays["governed"].astype(int),
        headroom=np.minimum(headroom, _NO_LIMIT),
        rows=arrays["valves"],
    )


def saved_event(header: Header, arrays: Mapping[str, Array], fault: Fault) -> Event:
    """One of the faults that the model was built for."""
    details = header.details
    known = [from_json(fields) for fields in details["faults"]]
    wanted = on_base(fault, details["base_mva"])
    first_term = 0
    trips = 0
    for other, tripped, size in zip(known, details["tripped"], _megawatts(details), strict=True):
        terms = slice(first_term, first_term + len(stages(other)))
        if on_base(other, details["base_mva"]) == wanted:
            change = Change(
                arrays["fault_p"][terms].copy(), arrays["fault_q"][terms].copy(), tripped
            )
            C = arrays["C"] if tripped is None else arrays["fault_C"][trips]
            return Event(fault=fault, change=change, C=C, megawatts=size)
        first_term = terms.stop
        if tripped is not None:
            trips += 1

    others = f"only for: {'; '.join(map(str, known[:5]))}" if known else "nor for any fault"
    raise InputError(
        f"this reduced model was not built for the {fault}, {others}. "
        "Reduce again with it in lift(..., faults=[...]), or in --faults"
    )


def _megawatts(details: Mapping[str, Any]) -> list[float]:
    """Each fault's MW, which a saved model need not have."""
    return [float(size) for size in details.get("megawatts", [0] * len(details["faults"]))]
