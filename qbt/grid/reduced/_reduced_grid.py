"""What the reduced forms of a grid share: its machines, its faults, and the signs of distrust."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._errors import InputError, warn
from qbt._memo import Memo
from qbt.grid.classical._model import TRUSTED_DRIFT, Event, GridModel
from qbt.grid.network import _faults
from qbt.grid.network._faults import Fault
from qbt.grid.network._fleet import OUT_OF_STEP, Fleet
from qbt.grid.network._network import Change
from qbt.systems._reduced import Record, ReducedModel

if TYPE_CHECKING:
    from qbt.grid.classical._lifted import LiftedSystem


class ReducedGrid(GridModel, ReducedModel):
    """A form says by `basis` where angles and speeds are, and by `drift` when to doubt a run."""

    shapes: ClassVar[dict[str, str]] = ReducedModel.shapes | {
        "inertia": "oscillators",
        "island": "oscillators",
        "bus": "oscillators",
        "governed": "units",
        "closing": "units",
        "opening": "units",
        "valves": "units signals",
        "one_way": "sides states",
    }
    drifting: ClassVar[str] = "s² + c² drifts from 1"

    def __init__(self, record: Record, arrays: Mapping[str, Array]) -> None:
        super().__init__(record, arrays)
        island, bus, self.governed = (arrays[k].astype(int) for k in ("island", "bus", "governed"))
        rest = (record.details[name] for name in ("ids", "omega_r", "base_mva"))
        self.fleet, self._memo = Fleet(arrays["inertia"], island, bus, *rest), Memo()
        self.headroom = np.minimum(np.column_stack([arrays["closing"], arrays["opening"]]), 1e300)

    @classmethod
    def check(cls, record: Record, arrays: Mapping[str, Array]) -> dict[str, int]:
        sizes, details = super().check(record, arrays), record.details
        n, islands = sizes["oscillators"], len(np.unique(arrays["island"]))
        tripped = [k for k in details["tripped"] if k is not None]
        terms = sum(len(_faults.stages(_faults.from_json(fault))) for fault in details["faults"])
        agree(
            set(arrays["island"]) == set(range(islands)) and sizes["sides"] in (0, 2 * islands),
            np.isin([*arrays["governed"], *tripped], range(n)).all() and len(details["ids"]) == n,
            sizes["signals"] == sizes["states"] + 2 * islands and sizes["full"] >= 4 * n,
            sizes.get("terms", 0) == terms and len(details["tripped"]) == len(details["faults"]),
            sizes.get("trips", 0) == len(tripped) and details["base_mva"] > 0,
            len(_sizes(details)) == len(details["faults"]),
        )
        return sizes

    @classmethod
    def made(cls, system: "LiftedSystem", order: int, arrays: dict[str, Array]) -> Self:
        """The model with these arrays, and those that describe the machines."""
        fleet, room = system.fleet, np.minimum(system.headroom, 1e300)
        details = {
            "ids": list(fleet.ids),
            "omega_r": fleet.omega_r,
            "base_mva": fleet.base_mva,
            "faults": [_faults.to_json(fault) for fault in system.faults],
            "tripped": [event.tripped for event in system.events.values()],
            "megawatts": [event.megawatts for event in system.events.values()],
        }
        machines = {"inertia": fleet.weight, "island": fleet.island, "bus": fleet.bus}
        machines |= {"governed": system.governed, "closing": room[:, 0], "opening": room[:, 1]}
        arrays = arrays | {name: array.astype(float) for name, array in machines.items()}
        return cls(replace(system.record(order), details=details), arrays)

    def basis(self, block: int) -> tuple[Array, slice]:
        """The angles (block 0) or the speeds (block 1), as a matrix times some of the states."""
        return self.arrays["V"], slice(block * self.order, (block + 1) * self.order)

    def centre_speeds(self, tripped: int | None) -> Array:
        def rows() -> Array:
            (V, states), found = self.basis(1), np.zeros((self.fleet.islands, len(self.A)))
            found[:, states] = self.fleet.centres(tripped) @ V
            return found

        return self._memo.get("centres", tripped, rows)

    def valves(self) -> Array:
        return self.arrays["valves"]

    def event(self, fault: Fault) -> Event:
        details, base = self.record.details, self.fleet.base_mva
        known, first, trips = [_faults.from_json(fields) for fields in details["faults"]], 0, 0
        wanted = _faults.on_base(fault, base)
        for other, tripped, size in zip(known, details["tripped"], _sizes(details), strict=True):
            terms = slice(first, first := first + len(_faults.stages(other)))
            if _faults.on_base(other, base) == wanted:
                p, q = (self.arrays[name][terms].copy() for name in ("fault_p", "fault_q"))
                C = self.C if tripped is None else self.arrays["fault_C"][trips]
                return Event(Change(p, q, tripped), C, size)
            trips += tripped is not None
        raise InputError(
            f"this reduced model was not built for the {fault}, "
            + (f"only for: {'; '.join(map(str, known[:5]))}" if known else "nor for any fault")
            + ". Reduce again with it in lift(..., faults=[...]), or in --faults"
        )

    def _lookouts(self, tripped: int | None) -> tuple[Array, ...]:
        """The angles against the centres, longest rows first, and a factor of their Gram matrix."""
        rows = self.fleet.relative(self.basis(0)[0], tripped)
        norms = np.linalg.norm(rows, axis=1)
        order = np.argsort(-norms, kind="stable")
        values, vectors = np.linalg.eigh(rows.T @ rows)
        return order, rows[order], norms[order], vectors[:, values > 1e-12 * values[-1]].T

    def out_of_step(self, X: Array, tripped: int | None) -> tuple[int, int] | None:
        """Watches all oscillators, but skips those that provably cannot be far enough out."""
        order, rows, norms, seen = self._memo.get("rows", tripped, lambda: self._lookouts(tripped))
        x = X[self.basis(0)[1]]
        reach = np.linalg.norm(seen @ x, axis=0).max()
        away = abs(rows[: np.count_nonzero(norms * reach > OUT_OF_STEP)] @ x)
        lost = np.flatnonzero(away.max(axis=0, initial=0) > OUT_OF_STEP)
        return (lost[0], order[away[:, lost[0]].argmax()]) if len(lost) else None

    def swing(self, X: Array) -> Array:
        """The norm of the speeds against the centres of inertia, at each time."""
        seen = self._memo.get("rows", None, lambda: self._lookouts(None))[3]
        return np.linalg.norm(seen @ X[self.basis(1)[1]], axis=0)

    def drift(self, X: Array) -> Array:
        """The sentinels' largest |s² + c² − 1| at each time."""
        s, c = (self.arrays["sentinels"][:, part] @ X for part in (0, 1))
        return abs(s * s + c * (c + 2)).max(axis=-2)

    def checked_drift(self, X: Array, t: Array) -> float:
        drift = self.drift(X)
        if drift.max() > TRUSTED_DRIFT:
            warn(
                f"the run left the range in which the reduced model can be trusted: from t = "
                f"{t[np.argmax(drift > TRUSTED_DRIFT)]:.3g}, {self.drifting} by up to "
                f"{drift.max():.2g}; raise the order, or run the full model"
            )
        return float(drift.max())

    def doubts(self, X: Array) -> dict[str, str]:
        signs = (
            ("drift", "left the trusted range", self.drift(X).max() > TRUSTED_DRIFT),
            ("synchronism", "lose synchronism", self.out_of_step(X, None)),
            ("valves", "would take valves past their limits", self.excess(X, None).any()),
        )
        return {name: text for name, text, seen in signs if seen}


def _sizes(details: Mapping[str, Any]) -> list[float]:
    """Each fault's MW, which a saved model need not have."""
    return [float(size) for size in details.get("megawatts", [0] * len(details["faults"]))]


def agree(*conditions: Any) -> None:
    if not all(conditions):
        raise InputError("the sizes do not agree")


def qdeim_rows(V: Array, count: int) -> Array:
    """Rows that together see most of span V: pivoted QR among those of largest norm."""
    strong = np.argsort(-np.einsum("ij,ij->i", V, V), kind="stable")[: 20 * count]
    return strong[scipy.linalg.qr(V[strong].T, mode="r", pivoting=True)[1][:count]]
