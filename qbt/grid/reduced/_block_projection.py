"""The steps of a projection that the quadratic and the sampled form share."""

import itertools

import numpy as np

from qbt._checks import Array
from qbt._errors import warn
from qbt.grid.classical._lifted import LiftedGrid
from qbt.grid.classical._lifting import Lifting
from qbt.grid.classical._state import StateBlocks
from qbt.grid.reduced._grid import ReducedGrid
from qbt.grid.reduced._saved_grid import machine_arrays
from qbt.simulation._integrators import Sampling
from qbt.simulation._signals import as_signal
from qbt.systems._stored import reference_arrays

#: The reduced governor states for each order. Up to twice as many are kept whole, since reducing
#: them would save little.
_GOVERNING = 2

#: The ends, in seconds, of the ever longer runs that look for the steady speed. Each has
#: `_SETTLING_SAMPLES` samples, and has settled if its last fifth stays within `_SETTLED` of
#: the peak.
_SETTLING_TIMES = (0.0, 10.0, 15.0, 30.0, 100.0, 300.0)
_SETTLING_SAMPLES = 101
_SETTLED = 1e-4
_SETTLING_TOLERANCE = 1e-7, 1e-9


def linear_arrays(
    system: LiftedGrid, V: Array, W: Array, stiffness: Array, count: int
) -> tuple[dict[str, Array], StateBlocks]:
    """Project all but the network's force, onto a state of `count` blocks.

    The projected `stiffness` tells the frequencies of the modes, which the governors must answer.
    """
    lifting = system.lifting
    full, linear, controls = lifting.blocks, lifting.linear, lifting.grid.controls
    n, r = V.shape
    G = _governor_basis(system, V, W, stiffness)
    blocks = StateBlocks(r, G.shape[1], count)
    speeds, governors = blocks.speed, blocks.governor

    def on_columns(C: Array) -> Array:
        parts = [C[:, rows] @ V for rows in full.leading(count)]
        return np.hstack([*parts, C[:, full.governor] @ G])

    def on_rows(B: Array) -> Array:
        parts = [W.T @ B[rows] for rows in full.leading(count)]
        return np.vstack([*parts, G.T @ B[full.governor]])

    A = np.zeros((blocks.size, blocks.size))
    A[blocks.angle, speeds] = np.eye(r)
    A[speeds, speeds] = -W.T @ (linear.d[:, None] * V)
    A[speeds, governors] = W.T @ (linear.m[:, None] * (controls.C @ G))
    A[governors, speeds] = G.T @ (controls.B[:, :n] @ V)
    A[governors, governors] = G.T @ (controls.A @ G)

    size = controls.size
    valves = np.zeros((len(controls.at), blocks.size))
    valves[:, speeds] = controls.valves[:, size : size + n] @ V
    valves[:, governors] = controls.valves[:, :size] @ G
    by_rises_and_falls = controls.valves[:, size + n :].toarray()

    equations = lifting.equations
    trips = [event for event in lifting.events.values() if event.tripped is not None]
    after_trips = [on_columns(event.C) for event in trips]
    arrays = {
        **reference_arrays(equations, V, W),
        **machine_arrays(lifting),
        "A": A,
        "B": on_rows(equations.B),
        "C": on_columns(equations.C),
        "constant": on_rows(equations.constant[:, None])[:, 0],
        "governor_basis": G,
        "valves": np.hstack([valves, by_rises_and_falls]),
        "one_way": on_rows(lifting.one_way().T).T,
        "fault_C": np.reshape(after_trips, (len(trips), len(equations.C), blocks.size)),
    }
    return arrays, blocks


def fault_arrays(lifting: Lifting, W: Array, Z: Array) -> dict[str, Array]:
    """Project the faults' terms p qᵀ, for phasors z = 1 + Z ẑ."""
    changes = [event.change for event in lifting.events.values()]
    terms = [term for change in changes for term in zip(change.p, change.q, strict=True)]
    n, r = W.shape
    P = np.zeros((len(terms), r, Z.shape[1] + 1), complex)
    Q = np.zeros((len(terms), Z.shape[1] + 1), complex)
    if terms:
        Z = np.column_stack([np.ones(n), Z])
    for k, (p, q) in enumerate(terms):  # in real parts, so that Z is never copied as complex
        scaled = lifting.linear.m * p
        P[k] = (W.T * scaled.real) @ Z + 1j * ((W.T * scaled.imag) @ Z)
        Q[k] = q.real @ Z + 1j * (q.imag @ Z)
    return {"fault_p": P, "fault_q": Q}


def adjust_steady_state(model: ReducedGrid, lifting: Lifting) -> ReducedGrid:
    """The paper's adjustment away from an equilibrium: δ̂′ = ω̂ − ω̂ₛ, with the steady speed ω̂ₛ."""
    if lifting.in_equilibrium:
        return model
    steady = _steady_speeds(model)
    if steady is None:
        warn(
            f"the reduced model of order {model.header.order} does not settle from its reference "
            "point, so its angles have no steady-state adjustment, and may drift in long runs"
        )
        return model
    constant = model.arrays["constant"].copy()
    constant[model.form.basis.angles().states] = lifting.grid.slip @ model.arrays["W"] - steady
    return model.with_data(model.header, model.arrays | {"constant": constant})


def _steady_speeds(model: ReducedGrid) -> Array | None:
    x = model.dynamics.rest()
    peak = 0.0
    for start, stop in itertools.pairwise(_SETTLING_TIMES):
        t = np.linspace(start, stop, _SETTLING_SAMPLES)
        no_input = as_signal(None, t, model.equations.input_count)
        result = model.simulate.stepper(1).advance(x, Sampling(t), no_input, _SETTLING_TOLERANCE)
        X = result.samples[0]
        if np.isnan(X).any():
            return None
        x = X[-1]
        speeds = X[:, model.form.basis.speeds().states]
        peak = max(peak, abs(speeds).max())
        last = speeds[-(_SETTLING_SAMPLES // 5) :]
        if abs(last - speeds[-1]).max() <= _SETTLED * peak:
            return last.mean(axis=0)
    return None


def _governor_basis(system: LiftedGrid, V: Array, W: Array, stiffness: Array) -> Array:
    n, r = V.shape
    controls = system.grid.controls
    if not controls.size:
        return np.zeros((0, 0))
    count = _GOVERNING * r
    if controls.size <= 2 * count or r == n:
        count = controls.size
    points, speeds = _sampled_swings(system, W, stiffness)
    return controls.basis(system.lifting.fleet.rigid_rotations(), V @ speeds, points, count)


def _sampled_swings(system: LiftedGrid, W: Array, stiffness: Array) -> tuple[Array, Array]:
    """Points s along the band of the swings, and the reduced speeds there under random forcing."""
    squares, shapes = np.linalg.eig(stiffness)
    count = max(4 * len(stiffness), 100)  # twice the columns that are sought, and never few

    # The points keep 0.3/s from the undamped modes, so that no resonance dominates. They reach a
    # tenth beyond the fastest mode, and crowd at low frequencies, where governors answer most.
    fastest = np.sqrt(abs(squares).max())
    s = 0.3 + 1.1j * fastest * np.linspace(0, 1, count) ** 1.5

    forces = W.T @ system.forcing()[system.lifting.blocks.speed]
    forces /= np.maximum(np.linalg.norm(forces, axis=0), 1e-300)
    rng = np.random.default_rng(0)
    mixed = forces @ rng.standard_normal((forces.shape[1], count))
    mixed += 1e-3 * rng.standard_normal(mixed.shape)  # a little of every direction
    return s, shapes @ (np.linalg.solve(shapes, mixed) * s / (s**2 - squares[:, None]))
