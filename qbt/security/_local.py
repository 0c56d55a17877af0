"""A small sampled model for a few events, cheap enough to make for each task of a screening."""

from collections.abc import Callable, Sequence

import numpy as np

from qbt._checks import Array
from qbt.grid.classical import _forcing
from qbt.grid.classical._lifted import LiftedSystem
from qbt.grid.network._coupling import NetworkForm
from qbt.grid.network._faults import Fault
from qbt.grid.network._fleet import LIGHT_DAMPING
from qbt.grid.reduced._sampled_form import SampledGrid
from qbt.linalg._compression import TAU
from qbt.linalg._lyapunov import Lyapunov
from qbt.systems._model import evaluate

ALPHA = 2.0  # synchronism is decided within a second, and this shift takes a third of the steps
_RESIDUAL = 1e-2
_EFFORT = 0.5


def local_model(
    whole: LiftedSystem,
    faults: Sequence[Fault],
    order: int,
    suffices: Callable[[SampledGrid], bool] | None = None,
) -> SampledGrid:
    """Galerkin projection, in the inner product of the inertia, on one reachability Gramian.

    Every oscillator decides synchronism, so there is no output to balance against. The model
    shares the factorizations of `whole`. Its rough fit is kept if that `suffices`.
    """
    grid, n = whole.grid, len(whole.z0)
    system = LiftedSystem(
        grid, grid.equilibrium, np.zeros((n, 1)), "coi_angle", faults, whole.linear
    )
    V0, W0 = system.kept()
    if order >= n:
        return SampledGrid.of(system, np.eye(n), np.eye(n))
    root = np.sqrt(grid.fleet.weight)[:, None]
    power = np.hstack([_forces(system, fault) for fault in faults])
    lyapunov = Lyapunov(system.linear, ALPHA, "adi", TAU, system.layout.blocks)
    speeds = system.layout.rows("speed")
    R = lyapunov.solve(system.forces(power), False, _RESIDUAL, 4 * order, speeds)[0]
    parts = [_scaled(grid.fleet.relative(R), root)]
    if any(fault.bus is None or fault.generator or fault.load for fault in faults):
        # A lasting change ends in a steady state, far beyond the Gramian's short memory.
        drag = system.linear.mass[:, 0] * system.statics(0, True, None).drag
        lasting = np.hstack([_scaled(power, 1.0), _scaled(drag[:, None], 1.0)])
        lasting -= root**2 * V0 @ ((W0 / root**2).T @ lasting)  # what accelerates a whole island
        steady = system.linear.static()(lasting, False).real
        parts.append(3 * _scaled(grid.fleet.relative(steady), root))
    Z = np.hstack(parts) * (system.linear.m > 0)[:, None]
    values, vectors = np.linalg.eigh((root * Z).T @ (root * Z))
    keep = np.flatnonzero(values > 1e-14 * values[-1])[::-1][: max(order - V0.shape[1], 0)]
    rest = Z @ (vectors[:, keep] / np.sqrt(values[keep]))
    V, W = np.hstack([V0, rest]), np.hstack([W0, root**2 * rest])
    V = V @ np.linalg.inv(np.linalg.cholesky(V.T @ V).T)
    return SampledGrid.of(system, V, W @ np.linalg.inv(V.T @ W), _EFFORT, suffices)


def _scaled(Z: Array, weights: Array | float) -> Array:
    """So that the longest column has the weighted norm one."""
    return Z / np.linalg.norm(weights * Z, axis=0).max(initial=1e-300)


def _forces(system: LiftedSystem, fault: Fault) -> Array:
    """The fault's power, and that which the far-swinging machines put on themselves and others.

    The latter stands in for the Gramian's higher terms.
    """
    columns, m = [], system.linear.m
    for change in _forcing.fault_power(system, fault):
        moved, tripped = _forcing.most_moved(system, change.real), system.event(fault).tripped
        moved = moved if tripped is None else np.array([moved[0], tripped])
        units = np.zeros((len(m), len(moved)))
        units[moved, range(len(moved))] = 1
        parts = np.column_stack(
            [change.real, change.imag, units, system.linear.coupling.apply(units).real]
        )
        parts /= np.sqrt(m @ parts**2) + 1e-300
        rates = abs(m * change.real)[moved] if tripped is None else np.ones(2)
        columns.append(parts * np.concatenate([[1, 0.3], *[0.3 * rates / (rates[0] or 1)] * 2]))
    return np.hstack(columns)


def neglected(whole: LiftedSystem, model: SampledGrid, fault: Fault, X: Array, on: Array) -> float:
    """About the largest angle that a local model leaves out at the states X, in rad.

    It is what an oscillator's own spring and damper yield, at the rate α, to the acceleration that
    the full equations give it and the reduced ones do not. `on` marks the fault's terms that act.
    """
    (V, speeds), linear, event = model.basis(1), whole.linear, whole.event(fault)
    full, reduced = whole.compiled(1, event), model.compiled(1, model.event(fault))
    missed = np.zeros(len(V))
    for x in X.T:
        state = np.append(
            x[: speeds.stop].reshape(2, -1) @ V.T, model.arrays["governor_basis"] @ x[speeds.stop :]
        )
        wanted = evaluate(full, state, np.append(np.zeros(whole.B.shape[1]), on))
        found = evaluate(reduced, x, np.append(np.zeros(model.B.shape[1]), on))
        missed = np.maximum(missed, abs(wanted[len(V) : 2 * len(V)] - V @ found[speeds]))
    if event.tripped is not None:
        missed[event.tripped] = 0.0
    return float(
        (missed / (abs(linear.m * linear.M1.imag) + ALPHA * (abs(linear.d) + ALPHA))).max()
    )


def full_run_cost(system: LiftedSystem) -> float:
    """About the work of one second of the full model, in updates of a sparse solve."""
    linear, n = system.linear, len(system.z0)
    coupling = linear.coupling.lu.entries if isinstance(linear.coupling, NetworkForm) else n * n / 4
    swings = np.sqrt(abs(linear.m * linear.M1.imag)).max()
    steps = max(linear.d.max() / 3.3, 2 * swings)
    return 6 * steps * (coupling + 8 * n + len(linear.governing[3]) / 2 + 200)


def local_model_cost(system: LiftedSystem) -> float:
    """About the work of making and using one local model, in the same unit."""
    network = system.grid.network
    return 5e7 + 5e3 * len(system.z0) + (200 * network.form.lu.entries if network else 0)


def is_ringing(system: LiftedSystem) -> bool:
    """Whether the machines that hold most of the inertia are lightly damped."""
    weight = system.fleet.weight * (system.linear.m > 0)
    return bool(weight @ system.linear.d < LIGHT_DAMPING * weight.sum())
