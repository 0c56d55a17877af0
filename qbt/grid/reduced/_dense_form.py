"""A grid projected with one basis for its whole state, as POD gives it."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.classical._model import Event, Statics
from qbt.grid.reduced._reduced_grid import ReducedGrid, qdeim_rows
from qbt.systems._reduced import ReducedModel

if TYPE_CHECKING:
    from qbt.grid.classical._lifted import LiftedSystem


class DenseGrid(ReducedGrid):
    kind = "dense grid"
    shapes: ClassVar[dict[str, str]] = ReducedGrid.shapes | {"sentinels": "sentinels 2 states"}

    @classmethod
    def of(cls, system: "LiftedSystem", V: Array, W: Array) -> "DenseGrid":
        if system.faults:
            raise InputError("POD models do not run faults: use balanced truncation")
        if len(system.one_way()):
            raise InputError(
                "POD models have no governors that stand at a limit: use balanced truncation, "
                "or leave the governors out"
            )
        s, c = (V[system.layout.rows(name)] for name in ("sine", "cosine"))
        order, sides = -(-V.shape[1] // 4), 2 * system.fleet.islands
        watched, own = qdeim_rows(np.hstack([s, c]), order), system.on_own_states(V.T).T
        arrays = {
            "sentinels": np.stack([s[watched], c[watched]], axis=1),
            "valves": np.pad(system.valves()[:, : len(own)] @ own, ((0, 0), (0, sides))),
            "one_way": np.zeros((0, V.shape[1])),
        }
        return cls.made(system, order, system.projected(V, W) | arrays)

    def basis(self, block: int) -> tuple[Array, slice]:
        n = len(self.fleet.bus)
        return self.V[block * n : (block + 1) * n], slice(None)

    def compiled(self, batch: int, event: Event | None = None) -> Any:
        return ReducedModel.compiled(self, batch)

    def statics(self, island: int, falling: bool, tripped: int | None) -> Statics:
        raise InputError("POD models do not run faults: use balanced truncation")

    def bounds(self, size: int) -> Array:
        # A diverging model oscillates ever faster, and would crawl on long before overflow.
        return np.full(size, 1e5 * np.sqrt(len(self.origin)))
