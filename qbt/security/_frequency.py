"""How far and how fast the frequency moves after an event."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, number
from qbt._errors import InputError
from qbt._threads import serial_blas
from qbt.grid._contract import FullModel, GridModel, Scenario
from qbt.grid._lift import LiftedSystem
from qbt.grid._runs import grid_signal, snapshots_of
from qbt.grid.network._faults import Fault, checked
from qbt.security._clearing import at_equilibrium
from qbt.security._diagnostics import (
    GrowingSwings,
    LoadRelief,
    NoSteadyState,
    StillFalling,
    Unbraked,
    WrongSide,
)
from qbt.simulation._diagnostics import Diagnostic, reported
from qbt.simulation._integrators import Sampling, Trajectories
from qbt.simulation._lockstep import run_in_lanes
from qbt.systems._reduced import ReducedModel

#: The default duration in seconds. Steam and gas units reach their nadir well within it.
DURATION = 20.0

_SAMPLE = 0.01  # The seconds between samples, which is the resolution of the nadir's time.
_FIRST_SAMPLE = 1e-4  # One more sample, so early that it gives the initial slope.
_SNAPSHOTS = 100  # Of the whole state, for the run's own diagnostics.
_TOLERANCE = 1e-6, 1e-8  # Far below the four decimals of a hertz that are reported.

_NOISE = 1e-6  # A deviation in Hz that counts as none.
_SAME = 1.01  # Two deviations within this factor count as the same.

#: If the machines feel less than this share of an event, the nadir says little of a real grid.
_FELT = 0.5


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """The frequency of the centre of inertia after an event, on the island where it moves most.

    Attributes
    ----------
    nadir : float
        In Hz: the lowest frequency after a loss of generation or a gain of load, the highest after
        a loss of load, and else the farthest from nominal.
    nadir_time : float
        The time of the nadir, in seconds.
    rocof : float
        The rate of change of frequency: the steepest slope in Hz/s, with its sign. It is the
        steepest fall where the nadir is the lowest frequency, and the steepest rise where it is
        the highest.
    settled : float
        The frequency in the steady state, in Hz. It is infinite if nothing stops the frequency, and
        NaN if there is no steady state.
    nominal : float
        The grid's frequency before the event, in Hz.
    t, frequency : ndarray of shape (samples,)
        The whole curve, in seconds and Hz.
    drift : float or None
        A reduced model's drift.
    diagnostics : tuple
        One entry for each warning, as in a `Run`.
    """

    nadir: float
    nadir_time: float
    rocof: float
    settled: float
    nominal: float
    t: Array = field(repr=False)
    frequency: Array = field(repr=False)
    drift: float | None = None
    diagnostics: tuple[Diagnostic, ...] = field(default=(), repr=False)


def frequency_response(
    model: LiftedSystem | ReducedModel,
    event: Fault,
    *,
    clear: float | None = None,
    duration: float = DURATION,
) -> FrequencyResponse:
    """Follow the frequency after the loss of a unit, a step of load, or any other event.

    Parameters
    ----------
    model : LiftedSystem or ReducedModel
        A grid that was lifted about its equilibrium. A reduced one must be built for the event.
    event : Fault
        Usually ``Fault(generator=(bus, id))`` or ``Fault(load=(bus, MW))``.
    clear : float, optional
        The duration of the event's short circuit in seconds, if it has one.
    duration : float
        The seconds to run, from 0.1 to 1000.

    Returns
    -------
    FrequencyResponse
        The nadir, the steepest slope, the settled frequency and the whole curve.

    Raises
    ------
    InputError
        If the model is no grid at its equilibrium, or cannot run the event.
    SimulationError
        If the run blows up.

    Examples
    --------
    >>> import qbt
    >>> system = qbt.lift(qbt.swing_model("case39"))
    >>> response = qbt.frequency_response(system, qbt.Fault(load=(8, 100)))
    >>> response.nadir < response.nominal
    True
    """
    return respond(at_equilibrium(model, "frequency responses"), event, clear, duration)


def checked_duration(duration: float) -> float:
    if not 0.1 <= number("duration", duration) <= 1e3:
        raise InputError(f"duration must be from 0.1 to 1000 seconds, not {duration!r}")
    return float(duration)


def respond(
    model: GridModel, event: Fault, clear: float | None, duration: float
) -> FrequencyResponse:
    """`frequency_response` for the dynamics of a grid."""
    duration = checked_duration(duration)
    scenario = model.scenario(checked(event))
    if model.fleet.omega_r is None:
        raise InputError("this saved model does not know the grid's frequency: reduce it again")
    if clear is not None and number("clear", clear, zero=True) >= duration:
        raise InputError(f"clear is {clear:g} seconds, but the run ends at {duration:g}")
    t = _times(duration)
    signal = grid_signal(None, t, model.input_count, event, clear)
    with serial_blas():
        sampling = Sampling(t, sp.coo_array(scenario.centre_speeds()), _SNAPSHOTS)
        result = scenario.stepper.advance(model.rest(), sampling, signal, _TOLERANCE)
    return _response(model, scenario, event, clear, sampling, result)


def respond_to_all(
    model: FullModel, events: Sequence[Fault], duration: float
) -> list[FrequencyResponse]:
    """`respond` for several lasting changes on a full model, which share its runs."""
    t = _times(duration)
    with serial_blas():
        scenarios = [model.scenario(event) for event in events]
        signals = [grid_signal(None, t, model.input_count, event, None) for event in events]
        speeds = [sp.csr_array(scenario.centre_speeds()) for scenario in scenarios]
        sampling = Sampling(t, sp.coo_array(sum(map(abs, speeds))), _SNAPSHOTS)
        result = run_in_lanes(
            model.in_lanes(scenarios),
            starts=np.tile(model.rest(), (len(events), 1)),
            sampling=sampling,
            signals=signals,
            tolerance=_TOLERANCE,
            variants=list(enumerate(speeds)),
        )
    responses = []
    for k, (event, scenario) in enumerate(zip(events, scenarios, strict=True)):
        own = Trajectories(**{name: array[k : k + 1] for name, array in vars(result).items()})
        responses.append(_response(model, scenario, event, None, sampling, own))
    return responses


def _times(duration: float) -> Array:
    return np.insert(np.linspace(0, duration, round(duration / _SAMPLE) + 1), 1, _FIRST_SAMPLE)


def _response(
    model: GridModel,
    scenario: Scenario,
    event: Fault,
    clear: float | None,
    sampling: Sampling,
    result: Trajectories,
) -> FrequencyResponse:
    """Read the figures from one run, whose samples are the speeds of the centres of inertia."""
    t = sampling.t
    diagnostics = reported(model.diagnose_duration(t))
    with serial_blas():
        snapshots, snapshot_times = snapshots_of(result, sampling)
        diagnostics += reported(scenario.diagnose(snapshots, snapshot_times))
        speeds = result.single()
        drift = None
        if model.trust is not None:
            drifts = model.trust.drift(snapshots)
            drift = float(drifts.max())
            diagnostics += reported(model.trust.diagnose_drift(drifts, snapshot_times))
        island = int(abs(speeds).max(axis=1).argmax())
        settled = scenario.settled_speed(island, bool(speeds[island, -1] < 0), snapshots[:, -1])

    nominal = round(model.fleet.omega_r / math.tau, 9)
    direction = _direction(event, scenario.megawatts)
    curve = _Curve(t, speeds[island] / math.tau, settled / math.tau, direction)
    is_imbalance = event.bus is None and curve.settled != 0  # it is zero at an infinite bus
    if model.is_classical and is_imbalance and not curve.on_wrong_side:
        first_slope = curve.slopes[0] / nominal
        diagnostics += reported(_diagnose_relief(model, scenario, event, island, first_slope))
    diagnostics += reported(curve.diagnose(event, clear or 0.0))
    return FrequencyResponse(
        nadir=float(nominal + curve.deviation[curve.nadir]),
        nadir_time=float(t[curve.nadir]),
        rocof=float(curve.slopes[curve.steepest]),
        settled=float(nominal + curve.settled),
        nominal=nominal,
        t=t,
        frequency=nominal + curve.deviation,
        drift=drift,
        diagnostics=tuple(diagnostics),
    )


def _direction(event: Fault, megawatts: float) -> int:
    """−1 if the event should lower the frequency, +1 if it should raise it, and else 0."""
    if megawatts:  # A unit may be pumping, and a load that is shed may outweigh a lost unit.
        return -1 if megawatts > 0 else 1
    if event.generator:
        return -1
    if event.load:
        return -1 if event.load[1] > 0 else 1
    return 0


class _Curve:
    """The deviation of the frequency in Hz, with the samples of its nadir and steepest slope."""

    def __init__(self, t: Array, deviation: Array, settled: float, direction: int) -> None:
        self.t = t
        self.deviation = deviation
        self.settled = settled
        self.slopes = np.diff(deviation) / np.diff(t)
        self.nadir = (direction * deviation if direction else abs(deviation)).argmax()
        self.steepest = (direction * self.slopes if direction else abs(self.slopes)).argmax()
        self.on_wrong_side = -direction * settled > _NOISE

    def diagnose(self, event: Fault, clear: float) -> list[Diagnostic]:
        """The first reason, if any, why the figures do not mean what they should."""
        duration = self.t[-1]
        if math.isnan(self.settled):
            return [NoSteadyState(event)]
        if math.isinf(self.settled):
            return [Unbraked(event, duration)]
        if self.on_wrong_side:
            return [WrongSide(event)]
        fastest = self.t[abs(self.slopes).argmax()]
        if fastest > clear + max(duration / 2, 2):  # later than any first swing
            return [GrowingSwings(event)]

        deepest, settled = abs(self.deviation[self.nadir]), abs(self.settled)
        settles_farther = settled > _SAME * deepest + _NOISE
        overshoots_late = self.t[self.nadir] > 0.8 * duration and deepest > _SAME * settled + _NOISE
        return [StillFalling(duration)] if settles_farther or overshoots_late else []


def _diagnose_relief(
    model: GridModel, scenario: Scenario, event: Fault, island: int, slope: float
) -> list[Diagnostic]:
    """Compare the event's power with that which brakes the machines at first, at `slope` pu/s."""
    fleet = model.fleet
    spinning = (fleet.island == island) & (np.arange(len(fleet.bus)) != scenario.tripped)
    felt = -2 * fleet.weight[spinning].sum() * fleet.base_mva * slope
    if scenario.megawatts and felt / scenario.megawatts < _FELT:
        return [LoadRelief(event, felt, scenario.megawatts)]
    return []
