"""What a full model offers to reduction."""

from abc import abstractmethod
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import SimulationError
from qbt.simulation._runs import Run
from qbt.systems._contracts import Hessian, StateMatrix
from qbt.systems._memo import Memo
from qbt.systems._model import Model
from qbt.systems._reduced import Record, ReducedModel


class System(Model):
    """A full model: the base of `LiftedSystem` and `QuadraticSystem`."""

    hessian: Hessian
    _linear: StateMatrix
    _memo: Memo
    _blocks = 1  # equal groups of states, which differ in scale and share one basis
    _balanced_block = 0  # the group whose Gramians are balanced

    def _quadratic(self, x: Array) -> Array:
        return self.hessian.apply(x[:, None], x[:, None])[:, 0]

    def _forcing(self, method: str) -> Array:
        """The input matrix of the reachability Gramian."""
        return np.column_stack([self.constant, self.B])

    def _observed(self) -> Array:
        """The output matrix of the observability Gramian, transposed."""
        return self.C.T

    def _kept(self) -> tuple[Array, Array]:
        """Vectors that the "balanced" recipe puts into V and into W, with WᵀV = I."""
        empty = np.zeros((len(self.B), 0))
        return empty, empty

    def _project_blocks(self, V: Array, W: Array) -> ReducedModel:
        """The reduced model for bases that serve each group of states."""
        return self._project(V, W)

    def _project(self, V: Array, W: Array) -> ReducedModel:
        """The reduced model for full-size bases."""
        r = V.shape[1]
        arrays = {
            "A": W.T @ (self.A @ V),
            "H": np.asarray(self.hessian.project(W, V), dtype=float).reshape(r, r, r),
            "B": W.T @ self.B,
            "C": self.C @ V,
            "N": np.reshape([W.T @ (N @ V) for N in self.N], (-1, r, r)),
            "constant": W.T @ self.constant,
            "sentinels": self._sentinels(V),
        }
        return ReducedModel(self._record(-(-r // self._blocks)), arrays | self._common(V, W))

    def _record(self, order: int) -> Record:
        return Record(order, self.input_labels, self.output_labels, self._description())

    def _common(self, V: Array, W: Array) -> dict[str, Array]:
        reference = {"origin": self._origin, "offset": self._offset}
        return reference | {"V": V, "W": W, "singular_values": np.zeros(0)}

    def _sentinels(self, V: Array) -> Array:
        """The s and c rows of V at the oscillators where drift is watched."""
        return np.zeros((0, 2, V.shape[1]))

    def _description(self) -> dict[str, Any]:
        return {}

    def _unstable_part(self, mode: Array) -> str:
        """Who takes part in a mode of the core states, and what to try."""
        states = ", ".join(str(i) for i in np.argsort(-abs(mode))[:5])
        return f"The states that take most part are {states}. Check the signs in A"

    @abstractmethod
    def _probes(self) -> list[dict[str, Any]]:
        """Arguments of `simulate` for the runs on which errors are measured."""

    def _probe(self, probe: dict[str, Any]) -> Run | None:
        """The run of a default probe, or None if it is too violent to measure errors on."""
        try:
            return self.simulate(**probe)
        except SimulationError:
            return None
