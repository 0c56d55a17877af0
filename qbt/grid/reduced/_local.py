"""Small sampled models for a few faults each, cheap enough to make for each task of a screening."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from qbt._checks import Array
from qbt.grid._contract import GridModel
from qbt.grid.classical import _forcing
from qbt.grid.classical._lifted import LiftedGrid
from qbt.grid.classical._lifting import Lifting
from qbt.grid.network._faults import Fault
from qbt.grid.reduced._block_basis import BlockBasis
from qbt.grid.reduced._forms import lifted_grid
from qbt.grid.reduced._grid import ReducedGrid, ReducedSwing
from qbt.grid.reduced._sampled_form import fit_sampled
from qbt.reduction._stability import check_stability
from qbt.reduction.methods._local import local_bases, unit_longest
from qbt.systems._steppers import evaluate

#: The shift of the Gramian. Synchronism is decided within a second, and with this shift ADI takes a
#: third of the steps that it takes with the usual one.
ALPHA = 2.0

#: A local model sees only its own faults, so half the usual training states are enough.
_EFFORT = 0.5


@dataclass(frozen=True, eq=False)
class SampledLocalModels:
    """Makes local models of one grid, which share its factorizations. It meets `LocalModels`."""

    whole: LiftedGrid

    def build(
        self,
        faults: Sequence[Fault],
        order: int,
        suffices: Callable[[GridModel], bool] | None = None,
    ) -> ReducedSwing:
        grid = self.whole.grid
        n = len(grid.bus)
        lifting = Lifting(
            grid,
            grid.equilibrium,
            inputs=np.zeros((n, 1)),
            outputs="coi_angle",
            faults=faults,
            linear=self.whole.lifting.linear,
        )
        system = lifted_grid(lifting)
        if order >= n:
            return fit_sampled(system, np.eye(n), np.eye(n)).dynamics

        def relative(angles: Array) -> Array:
            return np.where(lifting.linear.m[:, None] > 0, grid.fleet.relative(angles), 0.0)

        def rough_suffices(rough: ReducedGrid) -> bool:
            return suffices is not None and suffices(rough.dynamics)

        power = np.hstack([_driving_power(lifting, fault) for fault in faults])
        lasting = any(fault.bus is None or fault.generator or fault.load for fault in faults)
        V, W = local_bases(
            system,
            lifting.accelerations(power),
            order,
            alpha=ALPHA,
            weights=grid.fleet.weight,
            without_kept=relative,
            steady_states=_steady_angles(system, power) if lasting else None,
        )
        return fit_sampled(system, V, W, _EFFORT, rough_suffices).dynamics

    def neglected(self, model: GridModel, fault: Fault, X: Array, acting: Array) -> float:
        """About the largest angle, in rad, that a local model leaves out at the states X.

        It is what an oscillator's own spring and damper yield, at the rate α, to the acceleration
        that the full equations give it and the reduced ones do not.
        """
        full, reduced = self.whole.dynamics, cast(ReducedSwing, model)
        basis = cast(BlockBasis, reduced.coordinates)
        event = full.event(fault)
        full_rhs = full.compiled(1, event)
        reduced_rhs = reduced.compiled(1, reduced.event(fault))
        full_inputs = np.append(np.zeros(full.input_count), acting)
        reduced_inputs = np.append(np.zeros(reduced.input_count), acting)

        speeds = basis.speeds()
        missed = np.zeros(len(speeds.matrix))
        for x in X.T:
            wanted = evaluate(full_rhs, basis.expand_blocks(x), full_inputs)[full.blocks.speed]
            found = speeds.matrix @ evaluate(reduced_rhs, x, reduced_inputs)[speeds.states]
            missed = np.maximum(missed, abs(wanted - found))
        if event.tripped is not None:
            missed[event.tripped] = 0.0
        linear = self.whole.lifting.linear
        resistance = abs(linear.m * linear.M1.imag) + ALPHA * (abs(linear.d) + ALPHA)
        return float((missed / resistance).max())

    # benchmarks/constants/screening.py compares the two estimates below with measured times.

    def full_run_cost(self) -> float:
        full, linear = self.whole.dynamics, self.whole.lifting.linear
        network, rows = full.lane_coupling()
        updates = len(network.lower.value) + len(network.upper.value) + len(network.pivots)
        # This is one lane's share. An update in all eight lanes costs little more than in one.
        one_rhs = updates / 6 + rows.size / 8 + 0.7 * full.blocks.size + 100

        # Dormand-Prince is stable up to hλ = −3.3, resolves a swing with two steps to the radian,
        # and takes six right-hand sides for a step.
        fastest_swing = np.sqrt(abs(linear.m * linear.M1.imag)).max()
        steps = max(linear.d.max() / 3.3, 2 * fastest_swing)
        return 6 * steps * one_rhs

    def build_cost(self) -> float:
        grid = self.whole.grid
        factor_entries = grid.network.form.lu.entries if grid.network else 0
        return 5e7 + 5e3 * len(grid.bus) + 200 * factor_entries


def check_for_screening(system: LiftedGrid, duration: float, reduces: bool) -> None:
    """Check the operating point, unless that would outlast a screening on the full model."""
    if reduces or system.linear.is_small:
        check_stability(system, ALPHA, duration)


def _driving_power(lifting: Lifting, fault: Fault) -> Array:
    """The fault's power, and that which the far-swinging machines put on themselves and others.

    The latter stands in for the Gramian's higher terms. Like the fault's reactive part, it acts
    through the sines of the angles, and so it has the same weight.
    """
    m, weight = lifting.linear.m, _forcing.QUADRATURE_WEIGHT
    tripped = lifting.event(fault).tripped
    columns = []
    for change in _forcing.fault_power(lifting, fault):
        moved = _forcing.most_moved(lifting, change.real)
        accelerations = abs(m * change.real)[moved]
        if tripped is not None:
            moved = np.array([moved[0], tripped])
            accelerations = np.ones(2)
        on_themselves = np.zeros((len(m), len(moved)))
        on_themselves[moved, range(len(moved))] = 1
        on_others = lifting.linear.coupling.apply(on_themselves).real

        parts = np.column_stack([change.real, change.imag, on_themselves, on_others])
        parts /= np.sqrt(m @ parts**2) + 1e-300
        shares = weight * accelerations / (accelerations[0] or 1)
        columns.append(parts * np.concatenate([[1, weight], shares, shares]))
    return np.hstack(columns)


def _steady_angles(system: LiftedGrid, power: Array) -> Array:
    """The angles at which the network carries the power, and the governors' answer to it."""
    linear = system.lifting.linear
    inertia = system.grid.fleet.weight[:, None]
    rigid, balance = system.kept()
    drag = linear.mass[:, 0] * system.dynamics.statics(0, True, None).drag
    lasting = np.hstack([unit_longest(power), unit_longest(drag[:, None])])
    lasting -= inertia * rigid @ ((balance / inertia).T @ lasting)  # this turns a whole island
    return linear.synchronising_solver()(lasting, False).real
