"""The swing model in quadratic form, in the frame of its reference angles."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qbt import _memory
from qbt._checks import Array, choice, frozen, real_array
from qbt._errors import InputError, held_warnings
from qbt._memo import Memo
from qbt.grid.classical import _forcing
from qbt.grid.classical._model import Event, GridModel, Statics, lifted_state
from qbt.grid.classical._operators import SwingHessian, SwingStateMatrix
from qbt.grid.classical._ports import read_inputs, read_outputs
from qbt.grid.classical._swing import SwingModel
from qbt.grid.classical._swing_kernels import OneWay, Oscillators, SwingByNetwork, SwingByRows
from qbt.grid.network import _faults
from qbt.grid.network._coupling import NetworkForm
from qbt.grid.network._faults import Fault
from qbt.grid.network._fleet import LIGHT_DAMPING, OUT_OF_STEP
from qbt.grid.reduced._dense_form import DenseGrid
from qbt.grid.reduced._quadratic_form import QuadraticGrid
from qbt.grid.reduced._sampled_form import SampledGrid
from qbt.simulation._runs import Run
from qbt.systems._layout import Layout
from qbt.systems._system import Defaults, Form, Probe, System

_QUADRATIC = Form(QuadraticGrid.of, highest=125)
FORMS = {
    "quadratic": _QUADRATIC,
    "lifted": _QUADRATIC,
    "sampled": Form(SampledGrid.of, highest=400, power=2),
}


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


class LiftedSystem(GridModel, System):
    """A grid with the states (δ − δ₀, ω, sin(δ − δ₀), cos(δ − δ₀) − 1, governors). Made by `lift`.

    `A` is a SciPy `LinearOperator`. `simulate` runs the original trigonometric model, whose
    state is (δ − δ₀, ω, governors).
    """

    defaults, forms = Defaults(alpha=0.5, residuals=(1e-6, 1e-3)), FORMS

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
        n, size = len(angles), grid.controls.size
        self.grid, self.fleet, self.z0 = grid, grid.fleet, np.exp(1j * angles)
        self.governed, self.headroom = grid.controls.at, grid.controls.headroom
        self.A = self.linear = linear or SwingStateMatrix(grid, self.z0)
        self.hessian = self.tensor = SwingHessian(self.linear.coupling, self.linear.m, size)
        self.N, self.bilinear, self.memo = (), (), Memo()
        sizes = dict.fromkeys(("angle", "speed", "sine", "cosine"), n) | {"governor": size}
        self.layout = Layout(sizes, "speed", copies=4)
        self.origin = np.concatenate([angles, np.zeros(2 * n), np.ones(n), np.zeros(size)])
        self.in_equilibrium = grid.angles is not None and np.array_equal(angles, grid.angles)
        # At the equilibrium, F − Re M1 would be the power flow's last mismatch.
        locked = grid.damping * grid.slip / grid.omega_r
        self.net = locked if self.in_equilibrium else grid.power - self.linear.M1.real
        self.inputs, self.input_labels, self.input_scale = read_inputs(grid, inputs)
        self._outputs = read_outputs(grid, outputs)
        self.output_labels = self._outputs.labels
        self.B, self.C = frozen(self.forces(self.inputs)), frozen(self._output_matrix(None))
        self.constant = frozen(self.forces(self.net[:, None])[:, 0])
        self.offset = np.zeros(len(self.C))
        listed = faults if isinstance(faults, Iterable) else [faults]
        keys = {_faults.on_base(fault, self.fleet.base_mva): fault for fault in listed}
        self.faults, self.events = tuple(keys.values()), {key: self._event(key) for key in keys}

    def __repr__(self) -> str:
        sizes = f"oscillators={len(self.z0)}, inputs={self.B.shape[1]}, outputs={len(self.C)}"
        return f"LiftedSystem({self.grid.name!r}, {sizes})"

    def forces(self, power: Array) -> Array:
        """x′ for each column of power at the oscillators."""
        out = np.zeros((len(self.origin), power.shape[1]))
        out[self.layout.rows("speed")] = self.linear.m[:, None] * power
        return out

    def _output_matrix(self, tripped: int | None) -> Array:
        rows = self._outputs.matrix(tripped)
        return np.pad(rows, ((0, 0), (0, len(self.origin) - rows.shape[1])))

    def matrix(self) -> Array:
        return self.linear.dense()

    def quadratic_jacobian(self, x: Array) -> Array:
        _memory.require(8 * len(x) ** 2, "a dense Jacobian", "use a reduced model")
        return 2 * self.hessian.apply(np.eye(len(x)), x[:, None])

    def description(self) -> dict[str, Any]:
        moved = self.origin[: len(self.z0)].any()
        about = "equilibrium" if self.in_equilibrium else "angles" if moved else "flat"
        return {"case": self.grid.name, **self.grid.provenance.recipe, "about": about}

    # Running the trigonometric model

    def on_own_states(self, C: Array) -> Array:
        return np.delete(C, slice(2 * len(self.z0), 4 * len(self.z0)), axis=-1)

    def restrict(self, x: Array | None) -> Array:
        return self.on_own_states(np.zeros(len(self.origin)) if x is None else x)

    def expand(self, X: Array) -> Array:
        return lifted_state(*np.split(X, [len(self.z0), 2 * len(self.z0)]))

    def observer(self) -> sp.coo_array:
        return sp.coo_array(self.on_own_states(self.C))

    def event(self, fault: Fault) -> Event:
        key = _faults.on_base(fault, self.fleet.base_mva)
        return self.events.get(key) or self.memo.get("event", key, lambda: self._event(key))

    def _event(self, fault: Fault) -> Event:
        if self.grid.network is None:
            raise InputError("faults need a network, which a model made from parameters lacks")
        change = self.grid.network.change(self.z0, fault)
        if change.tripped is not None and not self.linear.m[change.tripped]:
            raise InputError(f"the {fault} cannot be run: that unit is an infinite bus")
        C = self.C if change.tripped is None else self._output_matrix(change.tripped)
        return Event(change, C, self.grid.network.megawatts(fault))

    def out_of_step(self, X: Array, tripped: int | None) -> tuple[int, int] | None:
        angles = X[: len(self.z0)]
        if (angles.max(axis=0) - angles.min(axis=0)).max() <= OUT_OF_STEP:
            return None
        away = abs(self.fleet.relative(angles, tripped))
        lost = np.flatnonzero(away.max(axis=0) > OUT_OF_STEP)
        return (int(lost[0]), int(away[:, lost[0]].argmax())) if len(lost) else None

    def centre_speeds(self, tripped: int | None) -> Array:
        return np.pad(
            self.fleet.centres(tripped), ((0, 0), (len(self.z0), self.grid.controls.size))
        )

    def statics(self, island: int, falling: bool, tripped: int | None) -> Statics:
        n, controls, linear = len(self.z0), self.grid.controls, self.linear
        speeds = self.fleet.members()[:, island]
        e = np.append(speeds, np.arange(2 * self.fleet.islands) == 2 * island + falling)
        g = controls.response(np.array([1e-9]), e[:, None])[:, 0]
        damping = self.grid.damping / self.grid.omega_r
        return Statics(
            lambda angles: np.pad(angles, (0, n + controls.size)),
            slice(n, 2 * n),
            linear.m
            * (np.arange(n) != tripped)
            * (controls.C @ g + controls.D @ e - damping * speeds),
            speeds,
            self.fleet.centres(tripped)[island],
            lambda rates: linear.static()(linear.mass * rates[:, None], False)[:, 0].real,
        )

    def valves(self) -> sp.csr_array:
        (n, size), valves = self.grid.controls.C.shape, self.grid.controls.valves
        speeds, angles = valves[:, size : size + n], sp.csr_array((valves.shape[0], n))
        return sp.hstack([angles, speeds, valves[:, :size], valves[:, size + n :]], format="csr")

    def one_way(self) -> Array:
        """What the islands' rises and falls add to x′, in rows; none if no unit is at a limit."""
        n, controls = len(self.z0), self.grid.controls
        if controls.headroom.all():
            return np.zeros((0, len(self.origin)))
        rates = self.forces(controls.D[:, n:].toarray())
        rates[4 * n :] = controls.B[:, n:].toarray()
        return rates.T

    def compiled(self, batch: int, event: Event | None = None) -> SwingByRows | SwingByNetwork:
        A, n = self.linear, len(self.z0)
        rows, columns = (np.array(index) for index in np.nonzero(self.inputs))
        none = np.zeros((0, n), complex)
        p, q, tripped = event.change if event else (none, none, None)
        m, d, net, M1 = (np.array(v) for v in (A.m, A.d, self.net, A.M1))
        inputs, work = (rows, columns, self.inputs[rows, columns]), np.empty((2, n), complex)
        rates = np.array(self.on_own_states(self.one_way()), order="C")
        one_way = OneWay(np.array(self.centre_speeds(tripped)[: len(rates)], order="C"), rates)
        grid = Oscillators(
            m, d, net, M1, inputs, p.copy(), q.copy(), -1 if tripped is None else tripped,
            A.governing, one_way, work[0], work[1],
        )  # fmt: skip
        if isinstance(A.coupling, NetworkForm):
            M = A.coupling.sandwich
            return SwingByNetwork(grid, M, np.empty(len(M.pivots), complex))
        stored = np.require(A.coupling.dense(), requirements=["C", "W"]).view(float)
        return SwingByRows(grid, stored, np.empty((2, 2 * n)), np.empty((2, n)))

    def run_jacobian(self, x: Array, u: Array) -> Array:
        """A in the frame of x, where the sines stand for the angles."""
        n = len(self.z0)
        A = SwingStateMatrix(self.grid, self.z0 * np.exp(1j * x[:n])).dense()
        own = np.r_[2 * n : 3 * n, n : 2 * n, 4 * n : len(A)]
        return A[np.ix_(own, own)]

    # What reduction needs

    def forcing(self, apart: bool = False) -> Array:
        return self.forces(_forcing.power(self, apart))

    def observed(self) -> Array:
        return _forcing.observed(self)

    def kept(self) -> tuple[Array, Array]:
        return self.fleet.members(), self.linear.balance_of_power()

    def project(self, V: Array, W: Array) -> DenseGrid:
        return DenseGrid.of(self, V, W)

    def probes(self) -> list[Probe]:
        return _forcing.probes(self)

    def probe(self, probe: Probe) -> Run | None:
        with held_warnings() as messages:
            run = self.simulate(**probe)
        lost = self.in_equilibrium and any("loses synchronism" in text for text in messages)
        return None if lost else run

    def describe_mode(self, mode: Array) -> str:
        energy = self.fleet.weight * abs(mode[: len(self.z0)]) ** 2 * (self.linear.m > 0)
        leading = np.argsort(-energy)[:5]
        buses = dict.fromkeys(self.grid.bus[leading[energy[leading] > 0.01 * energy.max()]])
        advice = "Check the data of the machines there and the branches near them"
        if self.grid.provenance.recipe.get("convention") == "pg_sync":
            advice = 'Try the convention "physical", or give real machine data'
        elif not self.in_equilibrium:
            advice = 'Try about="equilibrium"'
        elif not self.grid.damping[leading].any():
            advice = "They have D = 0: give them a D that stands for their damper windings"
        elif self.linear.d[leading].max() < LIGHT_DAMPING:
            advice += ", or give them a larger D"
        return f"The buses that take most part are {', '.join(map(str, buses))}. {advice}"
