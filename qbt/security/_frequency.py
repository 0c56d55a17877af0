"""How far and how fast the frequency moves after an event."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, number
from qbt._errors import InputError, warn
from qbt._threads import serial_blas
from qbt.grid.classical._model import Event, GridModel
from qbt.grid.network._faults import Fault, checked, stages, switches
from qbt.security._clearing import at_equilibrium
from qbt.simulation._integrators import Sampling
from qbt.simulation._signals import as_signal
from qbt.systems._model import evaluate

DURATION = 20.0
_SAMPLE, _LOOKS = 0.01, 100
_TOLERANCE = 1e-6, 1e-8
_FELT = 0.5  # the share of an event's power below which the nadir says little of a real grid


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """The frequency of the centre of inertia, in Hz, on the island where it moves most.

    `nadir` is the lowest that it gets after a loss of generation or a gain of load, the highest
    after a loss of load, and else the farthest from `nominal`. It comes at `nadir_time` seconds.
    `rocof` is the steepest slope in Hz/s, with its sign. `settled` is where it ends, or infinite.
    """

    nadir: float
    nadir_time: float
    rocof: float
    settled: float
    nominal: float
    t: Array = field(repr=False)
    frequency: Array = field(repr=False)
    drift: float | None = None


def checked_duration(duration: float) -> float:
    if not 0.1 <= number("duration", duration) <= 1e3:
        raise InputError(f"duration must be from 0.1 to 1000 seconds, not {duration!r}")
    return float(duration)


def frequency_response(
    model: GridModel, event: Fault, *, clear: float | None = None, duration: float = DURATION
) -> FrequencyResponse:
    """The response of a lifted or reduced grid to `event`, over `duration` seconds.

    The event is usually `Fault(generator=(bus, id))` or `Fault(load=(bus, MW))`. If it has a short
    circuit too, that lasts `clear` seconds.
    """
    model, duration = at_equilibrium(model, "frequency responses"), checked_duration(duration)
    happening, m = model.event(checked(event)), model.B.shape[1]
    if model.fleet.omega_r is None:
        raise InputError("this saved model does not know the grid's frequency: reduce it again")
    if clear is not None and number("clear", clear, zero=True) >= duration:
        raise InputError(f"clear is {clear:g} seconds, but the run ends at {duration:g}")
    t = np.insert(np.linspace(0, duration, round(duration / _SAMPLE) + 1), 1, 1e-2 * _SAMPLE)
    model.judge_duration(t)
    signal = as_signal(None, t, m).beside(switches(event, clear, t))
    with serial_blas():
        centres, compiled = model.centre_speeds(happening.tripped), model.compiled(1, happening)
        sampling = Sampling(t, sp.coo_array(centres), _LOOKS)
        result = model.advance(model.restrict(None), sampling, signal, _TOLERANCE, None, compiled)
        looks = model.inspected(result, sampling, happening.tripped)
        speeds, drift = result.single(), model.checked_drift(looks, sampling.snapshot_times)
        island = abs(speeds).max(axis=1).argmax()
        u = np.append(np.zeros(m), stages(event))
        final = _settled_speed(model, happening, u, int(island), speeds[island, -1] < 0)
    hertz, nominal = speeds[island] / (2 * np.pi), round(model.fleet.omega_r / (2 * np.pi), 9)
    final, slopes = final / (2 * np.pi), np.diff(hertz) / np.diff(t)
    fall = 1 if event.generator else np.sign(event.load[1]) if event.load else 0
    at, steepest = (-fall * hertz if fall else abs(hertz)).argmax(), abs(slopes).argmax()
    farther = abs(final) > 1.01 * abs(hertz[at]) + 1e-6
    late = t[at] > 0.8 * duration and abs(hertz[at]) > 1.01 * abs(final) + 1e-6
    if event.bus is None and final and not fall * final > 1e-6:  # zero at an infinite bus
        _check_felt_power(model, event, int(island), slopes[0] / nominal)
    if math.isnan(final):
        warn(f"the grid has no steady state after the {event}, so the frequency does not settle")
    elif math.isinf(final):
        warn(
            f"after the {event}, no governor and no damping stops the frequency, so the nadir is "
            f"only where it is after {duration:g} s. Give governors, or the droops R"
        )
    elif fall * final > 1e-6:
        warn(
            f"after the {event}, the frequency settles on the other side of nominal: with no "
            "exciters, the change of voltage moves the loads by more than the event itself"
        )
    elif t[steepest] > (clear or 0) + max(duration / 2, 2):
        warn(f"the swings grow after the {event}, so the figures depend on the duration")
    elif farther or late:
        warn(f"the frequency has not reached its nadir after {duration:g} s: raise the duration")
    return FrequencyResponse(
        float(nominal + hertz[at]), float(t[at]), float(slopes[steepest]),
        float(nominal + final), nominal, t, nominal + hertz, drift,
    )  # fmt: skip


def _check_felt_power(model: GridModel, fault: Fault, island: int, slope: float) -> None:
    """Compare the event's power with that which brakes the machines at first, at `slope` pu/s."""
    fleet, event = model.fleet, model.event(fault)
    spinning = (fleet.island == island) & (np.arange(len(fleet.bus)) != event.tripped)
    felt = -2 * fleet.weight[spinning].sum() * fleet.base_mva * slope
    if event.megawatts and felt / event.megawatts < _FELT:
        warn(
            f"the machines feel only {felt:,.0f} MW of the {event.megawatts:,.0f} MW of the "
            f"{fault}: with no exciters, the change of voltage moves the loads by the rest. "
            "The real frequency would move much further"
        )


def _settled_speed(model: GridModel, event: Event, u: Array, island: int, falling: bool) -> float:
    """The common speed at which all powers balance, by a chord method with Anderson's mixing."""
    statics, compiled = model.statics(island, falling, event.tripped), model.compiled(1, event)
    if model.fleet.weight[model.fleet.island == island].max() > 1e15 * model.fleet.weight.min():
        return 0.0  # an infinite bus
    drag = statics.drag
    if not drag.any():
        return -math.inf if falling else math.inf
    by_drag, y = statics.solve(drag), np.zeros(len(drag) + 1)
    points, steps = list[Array](), list[Array]()
    for _ in range(60):
        rates = evaluate(compiled, statics.state(y[:-1]), u)[statics.speeds] + y[-1] * drag
        moved = statics.solve(rates)
        speed = -(statics.centre @ moved) / (statics.centre @ by_drag)
        step = np.append(statics.solve(rates + speed * drag), speed)
        step[:-1] -= statics.rigid * (statics.centre @ step[:-1])
        if not np.isfinite(step).all():
            break
        if abs(step).max() < 1e-8:
            return float(y[-1] + speed)
        points, steps = [*points[-9:], y + step], [*steps[-9:], step]
        mixing = np.linalg.lstsq(np.diff(steps, axis=0).T, step)[0]
        y = points[-1] - mixing @ np.diff(points, axis=0)
    return math.nan
