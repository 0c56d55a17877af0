"""The swing model in quadratic form, in the frame of its reference angles."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qbt import _memory
from qbt._checks import Array, choice, frozen, real_array
from qbt._errors import InputError
from qbt.grid import _faults
from qbt.grid._coupling import NetworkForm
from qbt.grid._faults import Fault
from qbt.grid._operators import SwingHessian, SwingStateMatrix
from qbt.grid._ports import read_inputs, read_outputs
from qbt.grid._reduced_grid import ReducedGrid
from qbt.grid._swing import SwingModel
from qbt.grid._swing_kernels import Oscillators, SwingByNetwork, SwingByRows
from qbt.simulation._runs import Run
from qbt.simulation._signals import Signal, Steps
from qbt.systems._memo import Memo
from qbt.systems._model import lifted_state
from qbt.systems._pairs import project_products
from qbt.systems._system import System

_WATCHED = 4  # oscillators that join the outputs for each fault
_FAULT_TIME = 0.2  # seconds; only ranks the oscillators by how far a fault moves them
_QUADRATURE_WEIGHT = 0.3  # of a fault's reactive change, beside its active one


def lift(
    grid: SwingModel,
    *,
    about: str | ArrayLike = "equilibrium",
    inputs: Any = None,
    outputs: Any = None,
    faults: Iterable[Fault] = (),
) -> "LiftedSystem":
    """Write a swing model as a quadratic system that starts at zero.

    `about` is "equilibrium", "flat" or angles. `inputs` is an (oscillators, m) array or a list
    of buses; `outputs` a (p, oscillators) or (p, 2 · oscillators) array, or a list of names such
    as "angle:89" and "coi_frequency". Reduced models of the result can run the listed `faults`.
    """
    if not isinstance(grid, SwingModel):
        raise InputError(f"lift takes the result of swing_model, not {type(grid).__name__}")
    if not isinstance(about, str):
        angles = real_array("about", about, grid.bus.shape)
    elif choice("about", about, ("equilibrium", "flat")) == "flat":
        angles = np.zeros(len(grid.bus))
    else:
        angles = grid.equilibrium
    return LiftedSystem(grid, angles, inputs, outputs, faults)


class LiftedSystem(System):
    """A grid with the states (δ − δ₀, ω, sin(δ − δ₀), cos(δ − δ₀) − 1). Made by `lift`.

    `A` is a SciPy `LinearOperator`. `simulate` runs the original trigonometric model.
    """

    _blocks, _balanced_block, _is_grid = 4, 1, True

    def __init__(
        self,
        grid: SwingModel,
        angles: Array,
        inputs: Any,
        outputs: Any,
        faults: Iterable[Fault],
        linear: SwingStateMatrix | None = None,
    ) -> None:
        """`linear` is that of another system about the same angles, to share factorizations."""
        n = len(angles)
        self.grid, self._z0 = grid, np.exp(1j * angles)
        self._m, self._d = grid.omega_r / (2 * grid.inertia), grid.damping / (2 * grid.inertia)
        if linear is None:
            linear = SwingStateMatrix(grid.coupling.rotated(self._z0), self._m, self._d)
        self.A = self.linear = linear
        self._coupling, self._M1 = linear._coupling, linear._M1[:, 0]
        self.hessian, self.N, self.memo = SwingHessian(self._coupling, self._m), (), Memo()
        self.origin = np.concatenate([angles, np.zeros(2 * n), np.ones(n)])
        self._in_equilibrium = np.array_equal(angles, grid._angles)  # type: ignore[arg-type]
        # At the equilibrium, F − Re M1 would be the power flow's last mismatch.
        locked = grid.damping * grid._slip / grid.omega_r
        self._net = locked if self._in_equilibrium else grid.power - self._M1.real
        self._default_input = inputs is None
        self._inputs, self.input_labels = read_inputs(grid, inputs)
        observed, self.output_labels = read_outputs(grid, outputs)
        self.B, self.C = frozen(self._forces(self._inputs)), np.pad(observed, ((0, 0), (0, 2 * n)))
        self.constant = frozen(self._forces(self._net[:, None])[:, 0])
        self.offset = np.zeros(len(frozen(self.C)))
        listed = faults if isinstance(faults, Iterable) else [faults]
        self.faults = tuple(dict.fromkeys(map(_faults.checked, listed)))
        self._changes = {f: _faults.low_rank_change(grid, self._z0, f) for f in self.faults}

    def __repr__(self) -> str:
        sizes = f"oscillators={len(self._m)}, inputs={self.B.shape[1]}, outputs={len(self.C)}"
        return f"LiftedSystem({self.grid.name!r}, {sizes})"

    def _forces(self, power: Array) -> Array:
        n = len(self._m)
        return np.pad(self._m[:, None] * power, ((n, 2 * n), (0, 0)))

    def _matrix(self) -> Array:
        return self.linear.dense()

    def quadratic_jacobian(self, x: Array) -> Array:
        _memory.require(8 * len(x) ** 2, "a dense Jacobian", "use a reduced model")
        return 2 * self.hessian.apply(np.eye(len(x)), x[:, None])

    # Running the trigonometric model, whose state is (δ − δ₀, ω)

    def restrict(self, x: Array | None) -> Array:
        return np.zeros(2 * len(self._m)) if x is None else x[: len(x) // 2]

    def expand(self, X: Array) -> Array:
        return lifted_state(*np.split(X, 2))

    def observer(self) -> sp.coo_array:
        return sp.coo_array(self.C[:, : 2 * len(self._m)])

    def switches(self, fault: Any, clear: float | None, t: Array) -> Signal:
        return _faults.switches(fault, clear, t)

    def slipped(self, X: Array) -> bool:
        angles = _faults.from_centre(X[: len(self._m)], self.grid.inertia, self.grid.island)
        return bool(max(angles.max(), -angles.min()) > _faults.SLIP)

    def _change(self, fault: Fault) -> tuple[Array, Array]:
        return self._changes.get(fault) or self.memo.get(
            "fault", fault, lambda: _faults.low_rank_change(self.grid, self._z0, fault)
        )

    def compiled(self, lanes: int, fault: Any) -> SwingByRows | SwingByNetwork:
        n = len(self._m)
        rows, columns = (np.array(index) for index in np.nonzero(self._inputs))
        p, q = (np.zeros((0, n), complex),) * 2 if fault is None else self._change(fault)
        m, d, net, M1 = (np.array(v) for v in (self._m, self._d, self._net, self._M1))
        inputs, work = (rows, columns, self._inputs[rows, columns]), np.empty((2, n), complex)
        grid = Oscillators(m, d, net, M1, inputs, p.copy(), q.copy(), work[0], work[1])
        if isinstance(self._coupling, NetworkForm):
            M = self._coupling.sandwich
            return SwingByNetwork(grid, M, np.empty(len(M.pivots), complex))
        stored = np.require(self._coupling.dense(), requirements=["C", "W"]).view(float)
        return SwingByRows(grid, stored, np.empty((2, 2 * n)), np.empty((2, n)))

    def run_jacobian(self, x: Array, u: Array) -> Array:
        n = len(self._m)
        stiffness = self._coupling.rotated(np.exp(1j * x[:n])).dense().imag
        stiffness = self._m[:, None] * (stiffness - np.diag(stiffness.sum(axis=1)))
        return np.block([[np.zeros((n, n)), np.eye(n)], [stiffness, -np.diag(self._d)]])

    # What reduction needs

    def _fault_power(self, fault: Fault) -> list[Array]:
        """The change of conj(z) · Mz at the reference point, before and after clearing."""
        (p, q), after = self._changes[fault], _faults.stages(fault)
        return [q[part].sum(axis=1) @ p[part] for part in (~after, after) if part.any()]

    def _forcing(self, method: str) -> Array:
        if method == "ritschel":
            power = [self.grid.power, -self._M1.real] + [self._inputs] * (not self._default_input)
        else:
            power = [self._net, self._inputs]
        for fault in self.faults:
            for change in self._fault_power(fault):
                power += [change.real, _QUADRATURE_WEIGHT * change.imag]
        return self._forces(np.column_stack(power))

    def _observed(self) -> Array:
        """The outputs, and the angles that each fault moves most, which decide synchronism."""
        n, watched = len(self._m), set()
        for fault in self.faults:
            for change in self._fault_power(fault):
                moved = self._m * abs(change.real) / (2 + self._d * _FAULT_TIME)
                order = np.argsort(-moved, kind="stable")[:_WATCHED]
                watched |= set(order[moved[order] >= 0.1 * moved.max()].tolist())
        angles = np.zeros((4 * n, len(watched)))
        members, centres = self._kept()
        for column, i in enumerate(sorted(watched)):
            angles[:n, column] = -centres @ members[i]
            angles[i, column] += 1
        return np.hstack([self.C.T, angles])

    def _kept(self) -> tuple[Array, Array]:
        """Each island's rigid rotation, and its centre of inertia."""
        members = (self.grid.island[:, None] == np.unique(self.grid.island)).astype(float)
        weights = self.grid.inertia[:, None] * members
        return members, weights / weights.sum(axis=0)

    def description(self) -> dict[str, Any]:
        angles = self.origin[: len(self._m)]
        about = "equilibrium" if self._in_equilibrium else "angles" if angles.any() else "flat"
        return {"case": self.grid.name, **self.grid.recipe, "about": about}

    def _unstable_part(self, mode: Array) -> str:
        energy = self.grid.inertia * abs(mode[: len(self._m)]) ** 2
        leading = np.argsort(-energy)[:5]
        buses = dict.fromkeys(self.grid.bus[leading[energy[leading] > 0.01 * energy.max()]])
        advice = "Check the data of the machines there and the branches near them"
        if self.grid.recipe.get("convention") == "pg_sync":
            advice = 'Try the convention "physical", or give real machine data'
        elif not self._in_equilibrium:
            advice = 'Try about="equilibrium"'
        return f"The buses that take most part are {', '.join(map(str, buses))}. {advice}"

    def _sentinels(self, V: Array) -> Array:
        s, c = np.split(V, 4)[2:]
        watched = _telling_rows(np.hstack([s, c]), -(-V.shape[1] // 4))
        return np.stack([s[watched], c[watched]], axis=1)

    def _project_blocks(self, V: Array, W: Array) -> ReducedGrid:
        n, r = V.shape
        mW, MV = self._m[:, None] * W, self._coupling.apply(V)
        A = np.zeros((4, r, 4, r))
        A[0, :, 1] = A[2, :, 1] = np.eye(r)
        A[1, :, 1] = -W.T @ (self._d[:, None] * V)
        A[1, :, 2] = mW.T @ (MV.imag - self._M1.imag[:, None] * V)
        A[1, :, 3] = -mW.T @ (MV.real + self._M1.real[:, None] * V)
        force = project_products(mW, [V], [MV.imag], -1.0) - project_products(mW, [V], [MV.real])

        def tested(X: Array) -> Array:
            return (W.T @ X.reshape(4, n, -1)).reshape(4 * r, -1)

        watched = V[_telling_rows(V, r)]
        sentinels = np.zeros((len(watched), 2, 4, r))
        sentinels[:, 0, 2] = sentinels[:, 1, 3] = watched
        extended = np.column_stack([np.ones(n), V])
        terms = [term for change in self._changes.values() for term in zip(*change, strict=True)]
        fault_p = [(mW.T * p.real) @ extended + 1j * ((mW.T * p.imag) @ extended) for p, _ in terms]
        arrays = {
            "A": A.reshape(4 * r, 4 * r),
            "B": tested(self.B),
            "C": (self.C.reshape(-1, n) @ V).reshape(-1, 4 * r),
            "constant": tested(self.constant)[:, 0],
            "force": force,
            "turning": project_products(W, [V], [V]),
            "sentinels": sentinels.reshape(-1, 2, 4 * r),
            "inertia": self.grid.inertia,
            "island": self.grid.island.astype(float),
            "fault_p": np.array(fault_p, complex).reshape(-1, r, r + 1),
            "fault_q": np.array([q @ extended for _, q in terms], complex).reshape(-1, r + 1),
        }
        record = replace(self.record(r), faults=tuple(map(_faults.to_json, self.faults)))
        model = ReducedGrid(record, arrays | self._common(V, W))
        return model if self._in_equilibrium else model._at_rest(W.T @ self.grid._slip)

    def _probes(self) -> list[dict[str, Any]]:
        """Steps and pulses on up to three groups of inputs, and each fault; see docs/method.md."""
        t, m = np.linspace(0, 5, 251), self.B.shape[1]
        grid, stiffness = self.grid, abs(self._M1.imag)
        capacity = np.max([abs(grid.mechanical_power), abs(grid.power), 0.1 * stiffness], axis=0)
        capacity[capacity == 0] = 1
        probes: list[dict[str, Any]] = []
        for group in range(min(m, 3)):
            loading = (abs(self._inputs) / capacity[:, None]).max(axis=0)
            u = np.divide(np.arange(m) % 3 == group, loading, out=np.zeros(m), where=loading > 0)
            u /= max(1.0, (abs(self._inputs @ u) / capacity).max())
            probes.append({"t": t, "u": Steps([0], [0.1 * u])})
            probes.append({"t": t, "u": Steps([0, 0.15], [-0.5 * u, 0 * u])})
        return probes + [{"t": t, "fault": fault, "clear": 0.05} for fault in self.faults]

    def _probe(self, probe: dict[str, Any]) -> Run | None:
        run = self.simulate(**probe, states=True)
        if self._in_equilibrium and self.slipped(run.angles - self.origin[: len(self._m), None]):
            return None
        return Run(run.t, run.outputs, run.labels)


def _telling_rows(V: Array, count: int) -> Array:
    """Rows that together see most of span V: pivoted QR among those of largest norm."""
    strong = np.argsort(-np.einsum("ij,ij->i", V, V), kind="stable")[: 20 * count]
    return strong[scipy.linalg.qr(V[strong].T, mode="r", pivoting=True)[1][:count]]
