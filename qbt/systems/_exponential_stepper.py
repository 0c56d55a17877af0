"""The stepper of a reduced model: exponential where that is less work, and else the usual one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from qbt._checks import Array, choice
from qbt.simulation._exponential import LinearPart, Remainder, exponential
from qbt.simulation._integrators import INTEGRATORS, MAX_STEPS, Sampling, Trajectories
from qbt.simulation._modal import rounding_error
from qbt.simulation._runge_kutta_kernels import TOO_MANY_STEPS, StepControl
from qbt.simulation._signals import Signal
from qbt.systems._steppers import Stepper, Tolerance

#: Above this rtol, the remainder is evaluated in single precision, which halves what is read from
#: memory. Its rounding is then a thousand times below the tolerance. The linear part stays double.
_SINGLE_RTOL = 1e-4
#: With a smaller atol, products of states that matter could underflow in single precision.
_SINGLE_ATOL = 1e-12

#: Modal coordinates round this much, times their condition, in the course of a run.
_ROUNDING = 1e-14

#: A default run that takes more steps than this has a stiff remainder, and is handed over. It gets
#: more for each radian of its fastest oscillation, and for each segment of its input.
_PATIENCE, _PER_RADIAN, _PER_SEGMENT = 10_000, 30, 30

#: Each knot of the input costs a multistep method some steps, and a one-step method none. So with
#: more knots than this for each unit of |λ| t of the fastest mode, the latter is the cheaper.
_KNOTS_PER_RADIAN = 0.2
#: So few knots never decide.
_FEW_KNOTS = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class ExponentialStepper:
    """Takes the linear part of a model exactly, and leaves all other integrators to `usual`."""

    linear: Callable[[], LinearPart]
    remainder: Callable[[type], Remainder]
    """Makes the rest of the right-hand side, in a given precision."""
    bounds: Array
    usual: Callable[[], Stepper]
    confirms_blow_ups: bool = False
    """Whether `usual` repeats a run that blows up, as a stiff remainder can seem to."""
    only_if_stiff: bool = False
    """Whether the remainder swings as fast as the modes, so that only fast decay gives a gain."""

    def advance(
        self,
        start: Array,
        sampling: Sampling,
        signal: Signal,
        tolerance: Tolerance,
        integrator: str | None = None,
    ) -> Trajectories:
        if integrator is None:
            return self.advance_all(start[None], sampling, [signal], tolerance)
        if choice("integrator", integrator, INTEGRATORS) == "exponential":
            return self.run(start[None], sampling, [signal], tolerance, MAX_STEPS)[0]
        return self.usual().advance(start, sampling, signal, tolerance, integrator)

    def advance_all(
        self, starts: Array, sampling: Sampling, signals: Sequence[Signal], tolerance: Tolerance
    ) -> Trajectories:
        linear = self.linear()
        duration = sampling.t[-1] - sampling.t[0]
        knots = max(len(signal.knots) for signal in signals)
        too_rough = knots > _FEW_KNOTS + _KNOTS_PER_RADIAN * linear.system.sizes[0] * duration
        rounding = _ROUNDING * linear.condition + rounding_error(linear.rates, duration)
        is_stiff = -linear.rates.real.min() > linear.rates.imag.max()
        no_gain = too_rough or (self.only_if_stiff and not is_stiff)
        if no_gain or rounding > tolerance[0]:
            return self.usual().advance_all(starts, sampling, signals, tolerance)

        radians = linear.rates.imag.max() * duration
        limit = min(MAX_STEPS, int(_PATIENCE + _PER_RADIAN * radians + _PER_SEGMENT * knots))
        result, _ = self.run(starts, sampling, signals, tolerance, limit)
        failed = result.status if self.confirms_blow_ups else result.status == TOO_MANY_STEPS
        if failed.any():
            members = np.flatnonzero(failed)
            their_signals = [signals[member] for member in members.tolist()]
            again = self.usual().advance_all(starts[members], sampling, their_signals, tolerance)
            for part in fields(result):
                getattr(result, part.name)[members] = getattr(again, part.name)
        return result

    def run(
        self,
        starts: Array,
        sampling: Sampling,
        signals: Sequence[Signal],
        tolerance: Tolerance,
        limit: int,
    ) -> tuple[Trajectories, Array]:
        """Run a batch by at most `limit` exponential steps, and count each member's."""
        rtol, atol = tolerance
        is_loose = rtol > _SINGLE_RTOL and atol >= _SINGLE_ATOL
        remainder = self.remainder(np.float32 if is_loose else np.float64)
        control = StepControl(rtol, atol, limit)
        return exponential(
            self.linear(), remainder, starts, sampling, signals, self.bounds, control
        )
