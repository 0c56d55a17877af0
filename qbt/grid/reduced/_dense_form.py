"""A grid projected with one basis for its whole state, as POD gives it. It runs no faults."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.classical._lifted import LiftedGrid
from qbt.grid.classical._scenario import Event
from qbt.grid.classical._state import LIFTED, StateBlocks
from qbt.grid.classical._swing_kernels import OneWay
from qbt.grid.reduced._form import IDENTITY_DRIFTING, Reading, identity_drift
from qbt.grid.reduced._grid import ReducedGrid
from qbt.grid.reduced._saved_grid import MACHINE_SHAPES, grid_header, machine_arrays
from qbt.linalg._qdeim import qdeim_rows
from qbt.systems._dense import (
    DENSE_SHAPES,
    DenseTerm,
    WholeBasis,
    projected_arrays,
)
from qbt.systems._dense_stepper import DenseRhs, DenseStepper
from qbt.systems._reduced import ReducedModel
from qbt.systems._steppers import Stepper
from qbt.systems._stored import Header, check_arrays, stored_equations
from qbt.systems._tensor_kernels import DenseQuadratic

#: The root mean square of the full states at which a run has blown up. A diverging model oscillates
#: ever faster, and would crawl on long before it overflows.
_BLOWN_UP = 1e5


def project_dense(system: LiftedGrid, V: Array, W: Array) -> ReducedModel:
    """The Petrov-Galerkin projection onto bases of the whole lifted state."""
    lifting, blocks = system.lifting, system.lifting.blocks
    if lifting.faults:
        raise InputError("POD models do not run faults: use balanced truncation")
    if len(lifting.one_way()):
        raise InputError(
            "POD models have no governors that stand at a limit: use balanced truncation, "
            "or leave the governors out"
        )
    order = math.ceil(V.shape[1] / LIFTED)
    sines, cosines = V[blocks.sine], V[blocks.cosine]
    sentinels = qdeim_rows(np.hstack([sines, cosines]), order)
    unlifted = blocks.without_trigonometry(V.T).T
    valves = system.dynamics.valves.rows[:, : len(unlifted)] @ unlifted
    arrays = {
        **projected_arrays(lifting.equations, lifting.hessian, V, W),
        **machine_arrays(lifting),
        "sentinels": np.stack([sines[sentinels], cosines[sentinels]], axis=1),
        "valves": np.pad(valves, ((0, 0), (0, 2 * lifting.fleet.islands))),
        "one_way": np.zeros((0, V.shape[1])),
    }
    return ReducedModel(ReducedGrid(DenseForm, grid_header(lifting, order), arrays))


@dataclass(frozen=True, eq=False)
class _WholeGridBasis(WholeBasis):
    blocks: StateBlocks

    def angles(self) -> Reading:
        return Reading(self.V[self.blocks.angle], slice(None))

    def speeds(self) -> Reading:
        return Reading(self.V[self.blocks.speed], slice(None))

    def test_speeds(self) -> Reading:
        return Reading(self.W[self.blocks.speed], slice(None))

    def whole(self, name: str) -> Array:
        return self.V if name == "V" else self.W


class DenseForm:
    """The form with a dense H. It meets `GridForm`."""

    kind: ClassVar[str] = "dense grid"
    drifting: ClassVar[str] = IDENTITY_DRIFTING

    def __init__(self, header: Header, arrays: Mapping[str, Array]) -> None:
        blocks = StateBlocks.of_lifted(len(arrays["bus"]), len(arrays["origin"]))
        self.basis = _WholeGridBasis(arrays["V"], arrays["W"], blocks)
        self.equations = stored_equations(header, arrays, DenseTerm(arrays["H"]))
        self._rhs = DenseRhs(self.equations, arrays["H"])
        self._arrays = arrays

    @staticmethod
    def check(header: Header, arrays: Mapping[str, Array]) -> dict[str, int]:
        shapes = DENSE_SHAPES | MACHINE_SHAPES | {"sentinels": "sentinels 2 states"}
        return check_arrays(header, arrays, shapes)

    def compiled(
        self, batch: int, event: Event | None, one_way: OneWay, until_lost: bool
    ) -> DenseQuadratic:
        return self._rhs.compiled(batch)

    def stepper_of(self, compiled: DenseQuadratic) -> Stepper:
        bounds = np.full(self.basis.size, _BLOWN_UP * np.sqrt(self.basis.blocks.size))
        usual = DenseStepper(rhs=self._rhs, compiled=compiled, bounds=bounds, stiff_after=math.inf)
        return self._rhs.stepper(usual)

    def drift(self, X: Array) -> Array:
        return identity_drift(self._arrays["sentinels"], X)

    def nonlinear_arrays(self) -> dict[str, Array]:
        return {"H": DenseTerm(self._arrays["H"]).matrix()}

    def eigenvalues(self) -> Array:
        return self._rhs.eigenvalues
